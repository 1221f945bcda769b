"""Statistics, p-values and sets, as functions of moments."""
