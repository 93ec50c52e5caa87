"""States and actions, and the forms in which an env shows them."""
