"""The Bellman step, and the policies that act on its values."""
