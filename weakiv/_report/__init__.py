"""Tables and plots. No statistic is computed here."""
