"""After an alarm: which fault, since when, and how large."""
