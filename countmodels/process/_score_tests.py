"""Score tests of a fit's conditional variance and of the independence of its series."""

import numpy as np

from countmodels._utils._typing import Array
from countmodels.process._missing_values import get_missing_mask
from countmodels.process._sample import Sample


def compute_dispersion_score(
    sample: Sample, means: Array, variances: Array, param_count: int
) -> float:
    """Return Dean's score statistic for overdispersion, standard normal under the fitted model.

    `means` and `variances` broadcast to (periods, series). Each series is weighted by its inverse
    average variance, if that exceeds 1, so that series of large counts do not hide the others.
    """
    used_mask = sample.likelihood_mask & np.isfinite(variances) & (variances >= 0)
    # A count that follows a missing one has a larger variance than the recursion assigns to it.
    used_mask[1:] &= ~get_missing_mask(sample.panel)[:-1]
    observation_count = int(used_mask.sum())
    if observation_count <= param_count:
        return 0.0
    residuals = np.where(used_mask, sample.approximate_counts - means, 0)
    variances = np.where(used_mask, variances, 0)
    squares = residuals**2 * observation_count / (observation_count - param_count)
    # The skewness of a Poisson count correlates its squared residual with its residual.
    overdispersion = squares - variances - (0 if sample.panel.has_trials else residuals)
    weights = 1 / np.maximum(variances.sum(axis=0) / np.maximum(used_mask.sum(axis=0), 1), 1)
    null_variance = 2 * (variances**2).sum(axis=0) @ weights**2
    return (
        float(overdispersion.sum(axis=0) @ weights / np.sqrt(null_variance))
        if null_variance
        else 0.0
    )


def compute_dependence_score(sample: Sample, means: Array, variances: Array) -> float:
    """Return the score statistic for a common correlation between the series' residuals.

    It is standardized given the residuals' absolute values, so overdispersion does not inflate it.
    """
    used_mask = sample.likelihood_mask & (variances > 0)
    residuals = np.where(used_mask, sample.counts - means, 0)
    residuals /= np.sqrt(np.where(used_mask, variances, 1))
    squares = residuals**2
    cross_products = residuals.sum(axis=1) ** 2 - squares.sum(axis=1)
    null_variance = 2 * (squares.sum(axis=1) ** 2 - (squares**2).sum(axis=1)).sum()
    return float(cross_products.sum() / np.sqrt(null_variance)) if null_variance > 0 else 0.0
