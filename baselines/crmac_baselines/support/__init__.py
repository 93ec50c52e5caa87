"""Threads, progress, stored files and conic programs."""
