"""Detectors as JSON and as C."""
