"""White and filtered Gaussian mixtures."""
