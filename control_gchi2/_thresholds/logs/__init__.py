"""Thresholds and verdicts from healthy logs."""
