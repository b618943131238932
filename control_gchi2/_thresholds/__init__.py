"""Thresholds and rates: from a model, from logs, and under missing data."""
