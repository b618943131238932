"""Faults, what they do to a residual, and simulating them."""
