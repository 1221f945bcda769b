"""The covariances: which rows may be correlated, and the small-sample factors."""
