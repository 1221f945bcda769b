"""Bootstrap processes, their draws, and the tests built on them."""
