"""Rates and run lengths on independent samples, with one file for each method."""
