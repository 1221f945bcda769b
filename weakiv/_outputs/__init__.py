"""The immutable objects that tests, sets, bootstraps and diagnostics return."""
