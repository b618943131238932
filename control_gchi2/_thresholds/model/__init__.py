"""Rates, run lengths and thresholds of any statistic, from a noise model."""
