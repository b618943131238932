"""Detectors from healthy logs alone, on a model that is fitted to them."""
