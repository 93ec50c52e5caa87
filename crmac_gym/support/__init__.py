"""Array types, checks of what users pass in, settings files, and old import paths."""
