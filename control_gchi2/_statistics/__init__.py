"""From whitened residuals to the number that is compared with a threshold."""
