"""The values of ``cov_kwds``, aligned with the rows of a sample."""
