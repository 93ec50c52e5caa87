"""States and actions, their layout, and their encodings as Gymnasium spaces."""
