"""The Student distribution that has the critical value of a clustered t statistic.

Satterthwaite's approximation is very conservative when a few clusters dominate: it overstates the
probability of a small variance estimate, and ignores that a dominant cluster's shock enters both
the estimate and its standard error. For normal scores, the exact distribution is a single integral.
"""

import numpy as np
from scipy import special

from countmodels._utils._typing import Array

_SIGNIFICANCE_LEVEL = 0.05
_NODE_COUNT = 12
# Craig's (1991) form of the normal tail is an average over an angle, here at its midpoints.
_SQUARED_COSECANTS = 1 / np.sin((np.arange(_NODE_COUNT) + 0.5) * np.pi / (2 * _NODE_COUNT)) ** 2
# Candidate ratios of the squared critical value to the quadratic form's positive eigenvalue.
_RATIOS = np.geomspace(2, 1e4, 64)
_MIN_EIGENVALUE = 1e-10


def compute_critical_value(score_covariance: Array, cross_covariances: Array) -> float:
    """Return the two-sided 5% critical value of ``u / sqrt(sum(s**2) + remainder)``.

    `u` is standard normal, and has `cross_covariances` with the normal scores `s`. The constant
    `remainder` gives the squared denominator a mean of 1.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(score_covariance)
    rank_mask = eigenvalues > _MIN_EIGENVALUE
    eigenvalues = eigenvalues[rank_mask]
    remainder = max(1 - eigenvalues.sum(), 0)
    # The variance of u splits among the scores' principal components, and an independent part.
    shares = (cross_covariances @ eigenvectors[:, rank_mask]) ** 2 / eigenvalues
    shares /= max(shares.sum(), 1)
    shares = np.append(shares, max(1 - shares.sum(), _MIN_EIGENVALUE))
    scaled = _RATIOS[:, None] * np.append(eigenvalues, 0)
    weights = shares / (1 + scaled)
    positive_eigenvalues = weights.sum(axis=1)
    factors = 1 + _SQUARED_COSECANTS[:, None, None] * scaled
    log_products = np.log(factors).sum(axis=2) + np.outer(_SQUARED_COSECANTS, _RATIOS) * remainder
    log_products += np.log((weights / factors).sum(axis=2) / positive_eigenvalues)
    probabilities = np.maximum(np.exp(-log_products / 2).mean(axis=0), np.finfo(float).tiny)
    log_squares = np.log(_RATIOS * positive_eigenvalues)
    scores = np.log(-np.log(np.minimum(probabilities, 0.5)))
    return float(np.exp(np.interp(np.log(-np.log(_SIGNIFICANCE_LEVEL)), scores, log_squares) / 2))


def match_student_df(critical_value: float, max_df: float) -> float:
    """Return the degrees of freedom, from 1 to `max_df`, that give this 5% `critical_value`."""
    probability = 1 - _SIGNIFICANCE_LEVEL / 2
    if critical_value <= special.stdtrit(max_df, probability):
        return max_df
    return max(float(special.stdtridf(probability, critical_value)), 1)
