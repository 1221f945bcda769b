"""`IVResults`, with a file for each topic of its methods."""
