"""Saving and loading, as JSON."""
