"""Keeping the rate while outputs are missing."""
