"""Frames, as text and as pictures."""
