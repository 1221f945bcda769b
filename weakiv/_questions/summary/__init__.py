"""What to report of a fit, and the notes that go with it."""
