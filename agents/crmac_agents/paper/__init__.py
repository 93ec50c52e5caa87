"""The paper's four result figures, and the two losses that it reports."""
