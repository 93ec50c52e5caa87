"""The environments, and the `Problem` and `Batch` that they are built from."""
