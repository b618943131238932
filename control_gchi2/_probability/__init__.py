"""Mixtures, tails of quadratic forms and Markov chains, on plain arrays."""
