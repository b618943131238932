"""The tail of |w|^2 for a whitened residual w. Nothing here knows python-control."""
