"""Isolated huge counts, which are clipped as data-entry errors unless something explains them."""

import numpy as np

from countmodels._utils._typing import Array

# A count is an outlier above `factor` times the series' next largest, plus this margin.
MIN_OUTLIER_FACTOR = 10.0
_OUTLIER_MARGIN = 20
# A series with fewer nonzero counts has no scale to judge by.
_MIN_NONZERO_COUNTS = 6
# Spikes recur in a panel if this many of its series, and this proportion, have one.
_MIN_RECURRENCES = 3
_MIN_RECURRING_PROPORTION = 0.01
# Spikes up to this multiple of the recurring ones are kept.
_RECURRENCE_TOLERANCE = 3
# A covariate explains a spike if it is this many standard deviations from its other values.
_MIN_COVARIATE_SCORE = 4
_EPSILON = 1e-9


def _compute_references(
    counts: Array, exposures: Array, exog: Array, previous_max: Array | float
) -> tuple[Array, Array]:
    """Return each series' largest count, and the count to compare it with; inf if there is none.

    `counts` and `exposures` are (series, periods), and `exog` is (series, covariates,
    periods). The reference is the next largest count or `previous_max`, scaled up if the peak's
    exposure is above the average.
    """
    filled_counts = np.nan_to_num(counts)
    series_indices = np.arange(len(counts))
    peak_indices = filled_counts.argmax(axis=1)
    peaks = filled_counts[series_indices, peak_indices]
    has_scale = ((filled_counts > 0).sum(axis=1) >= _MIN_NONZERO_COUNTS) | (previous_max > 1)
    filled_counts[series_indices, peak_indices] = 0
    references = np.where(has_scale, np.maximum(filled_counts.max(axis=1), previous_max), np.inf)
    for index in np.flatnonzero(peaks > MIN_OUTLIER_FACTOR * references + _OUTLIER_MARGIN):
        peak = peak_indices[index]
        other_mask = ~np.isnan(counts[index]) & (exposures[index] > 0)
        other_mask[peak] = False
        if not other_mask.any():
            continue
        other_exog = exog[index][:, other_mask]
        deviations = np.abs(exog[index, :, peak] - other_exog.mean(axis=1))
        is_explained = deviations > _MIN_COVARIATE_SCORE * other_exog.std(axis=1) + _EPSILON
        exposure_ratio = max(exposures[index, peak] / exposures[index, other_mask].mean(), 1)
        references[index] = np.inf if is_explained.any() else exposure_ratio * references[index]
    return peaks, references


def estimate_outlier_factor(counts: Array, exposures: Array, exog: Array) -> float:
    """Return the factor for `clip_outliers`, raised to keep spikes that recur in the panel."""
    peaks, references = _compute_references(counts, exposures, exog, 0)
    ratios = np.sort((peaks - _OUTLIER_MARGIN) / references)[::-1]
    rank = max(_MIN_RECURRENCES, int(_MIN_RECURRING_PROPORTION * len(counts)))
    if len(ratios) < rank or ratios[rank - 1] <= MIN_OUTLIER_FACTOR:
        return MIN_OUTLIER_FACTOR
    return float(_RECURRENCE_TOLERANCE * ratios[rank - 1])


def clip_outliers(
    counts: Array, exposures: Array, exog: Array, factor: float, previous_max: Array | float = 0
) -> Array:
    """Clip each series at `factor` times its reference count, plus a margin."""
    references = _compute_references(counts, exposures, exog, previous_max)[1]
    return np.minimum(counts, (factor * references + _OUTLIER_MARGIN)[:, None])
