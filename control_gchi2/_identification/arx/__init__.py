"""A predictor and its detector, from logs alone."""
