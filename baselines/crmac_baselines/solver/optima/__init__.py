"""The best policies: at a price or within a limit, for an episode or for the long run."""
