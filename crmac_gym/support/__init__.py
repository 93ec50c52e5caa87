"""Array types, and reading what users pass in."""
