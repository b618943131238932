"""Thresholds and verdicts from healthy recordings."""
