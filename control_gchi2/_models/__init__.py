"""Models of the noise, the observer, its residual and faults."""
