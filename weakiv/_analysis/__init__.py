"""From a fit and the user's arguments to a result: validate, delegate and explain."""
