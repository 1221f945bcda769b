"""From rows to moments and estimates. Data arrays hold a variable in each row."""
