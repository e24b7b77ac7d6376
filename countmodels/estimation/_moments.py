"""Sample moments of series that may have missing values."""

import numpy as np
from scipy import optimize

from countmodels._utils._typing import Array


def compute_column_means(values: Array) -> Array:
    """Return column means that ignore NaN. An empty column gives NaN without a warning."""
    observed_count = (~np.isnan(values)).sum(axis=0)
    return np.nansum(values, axis=0) / np.where(observed_count > 0, observed_count, np.nan)


def compute_sample_autocorrelations(values: Array, lags: int) -> tuple[Array, Array]:
    """Return each series' autocorrelations and pair counts at lags 1 to `lags`."""
    observed_mask = ~np.isnan(values)
    centred = np.where(observed_mask, values - compute_column_means(values), 0)
    products = [(centred[k:] * centred[:-k]).sum(axis=0) for k in range(1, lags + 1)]
    pair_counts = [(observed_mask[k:] & observed_mask[:-k]).sum(axis=0) for k in range(1, lags + 1)]
    sum_of_squares = (centred**2).sum(axis=0)
    return np.array(products) / np.where(sum_of_squares > 0, sum_of_squares, np.inf), np.array(
        pair_counts
    )


def estimate_overdispersion(counts: Array, means: Array, degrees_of_freedom: float) -> float:
    """Return the overdispersion, at least 0, that equates Pearson's statistic to its df."""
    squares = (counts - means) ** 2 / means

    def compute_pearson_residual(overdispersion: float) -> float:
        return float((squares / (1 + overdispersion * means)).sum() - degrees_of_freedom)

    if compute_pearson_residual(0) <= 0:
        return 0.0
    return optimize.brentq(
        compute_pearson_residual, 0, (squares / means).sum() / degrees_of_freedom, xtol=1e-300
    )
