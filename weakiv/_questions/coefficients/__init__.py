"""What are the coefficients? The tests, their sets and their bootstraps."""
