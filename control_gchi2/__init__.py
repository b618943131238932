"""Fault detector thresholds for plants with non-Gaussian noise."""
