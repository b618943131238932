"""Recordings as users bring them, turned into plain arrays."""
