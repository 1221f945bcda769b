"""The rows in some form, reduced to a triangular factor and to moments."""
