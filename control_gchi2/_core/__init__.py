"""The paper, in code: from a plant and its noises to a detector's threshold.

N. Hashemi and J. Ruths, "Generalized chi-squared detector for LTI systems with
non-Gaussian noise", American Control Conference, 2019. Read the files in this order.
Each imports only earlier ones, and none imports a feature.

    process       a linear filter of independent mixtures, and its moments, (5)
    noise         the user's Gaussian mixtures, (6) and (7); its first page will do
    plant         the plant and where its noises enter, (1)
    disturbance   unknown inputs, which the paper does not have; skip it at first
    observer      the observer (2), its gain, and its residual (3) as a process
    residual      Lemmas 2 and 3: the residual is a mixture, which settles
    rate          Lemma 1 and Theorem 1: how often z passes a threshold
    distribution  those results as the user calls them
    bank          Section IV: the detector as a bank of chi-squared detectors
    run           from recorded rows to the residual, and on to z, (4)
    statistic     what is compared with the threshold; for the paper, z itself
    tuning        Remark 2: the threshold for a wanted rate

The plant's symbols are python-control's, which frees F and G for any linear filter.

    The paper      Here           Meaning
    F, G, C        A, B, C, D     the plant; the paper has no D
    eta, v         eta, v         sensor noise and process noise
    R_2, R_1       R, Q           their covariances
    (eta, v)       s              the noises' independent *sources*, stacked
    F - L C        F              the estimation error's dynamics
    (-L, I)        G              from the sources into the error; but in `NoisyPlant`,
                                  G leads into the state, so that v = G s
    C              H              from the error into the residual
    A_1 = I        J              from the sources straight into the residual
    A_k, B_(k-1)   H F^(k-2) G    from the sources k - 1 steps ago into the residual
    mu, Sigma      mean, cov      the healthy residual's moments
    inv(C')        W, `white`     a whitening matrix, W Sigma W' = I; this C is the
                                  paper's calligraphic one, Sigma's Cholesky factor
    rho            w              the whitened residual W (r - mu), so that z = w'w;
                                  W and w differ from the paper's by a rotation
    alpha          threshold, x   an alarm is z > alpha
    A              rate           the false-alarm rate; the paper's A is calligraphic
    p              p, dof         outputs, and the rank of Sigma, which may be less

A mixture's probabilities, means and covariances are always its `weights`, `means` and
`covariances`. The paper has a few misprints, each noted where it is corrected.
"""
