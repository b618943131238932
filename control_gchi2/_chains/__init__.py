"""Rates and run lengths of detectors with memory, on independent samples."""
