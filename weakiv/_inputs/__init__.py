"""The one place where user data and formulas are read, and the only one that uses patsy."""
