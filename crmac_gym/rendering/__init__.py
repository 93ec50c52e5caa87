"""Renders an env's last slot as text or as a picture."""
