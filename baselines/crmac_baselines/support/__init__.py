"""Holds general tools: threads, progress bars, stored files, conic programs and episodes."""
