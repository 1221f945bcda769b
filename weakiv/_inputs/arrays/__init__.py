"""Columns of numbers: as a user's arrays hold them, and as a sample does."""
