"""Detectors: their statistics, their tuning, and running them."""
