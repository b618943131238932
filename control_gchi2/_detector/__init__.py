"""The detector: making it, and running it."""
