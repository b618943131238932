"""Plots. They read results through their attributes, and compute nothing."""
