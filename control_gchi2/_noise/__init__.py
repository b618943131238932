"""Gaussian-mixture noise: the model, and the ways to obtain one."""
