"""Numerical methods on plain arrays, which know nothing of plants or detectors.

Foundations:

    linalg.py       linear algebra that does not depend on units
    roots.py        the guarded root finder behind every search for a threshold
    dynamics.py     a discrete linear system, and running it over long records
    gains.py        Kalman gains, pole placement, and the stability of an observer
    mixture.py      a Gaussian mixture, its algebra, and merging its modes
    mixture_fit.py  fitting a mixture to samples
    approximate.py  a mixture for a SciPy distribution or a data sheet's figures

The false-alarm rate P(|w|^2 > x) of a whitened residual w:

    series.py       w as a sum of independent mixtures, and its transform
    contour.py      the rate as an integral of that transform, for up to three outputs
    quadratic.py    the rate of a Gaussian w, such as one mode of a mixture
    conditional.py  the rate for any number of outputs, by sampling the modes

Statistics with memory:

    window_sum.py   the sum of |w|^2 over a window of correlated Gaussian samples
    chains.py       rates and run lengths on independent samples
    budgets.py      the largest linear function of w that keeps such a statistic quiet
"""
