"""Labelled data in any container, as columns that are found by name."""
