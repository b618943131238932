"""Designing an observer, and its residual as a linear filter of the noises."""
