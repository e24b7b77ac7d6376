"""Calibration and proper scores (Czado, Gneiting and Held, 2009).

Counts are (periods, series), with NaN where they are not in the likelihood.
"""

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.distributions._distribution import ConditionalDistribution, Distribution
from countmodels.distributions._observed import ObservedCounts
from countmodels.distributions._tabulated import TableCachedDistribution
from countmodels.estimation._moments import compute_column_means

_MAX_THRESHOLDS = 200
# Frequency bins end at twice this quantile of the counts, plus this margin.
_RANGE_QUANTILE = 0.99
_RANGE_MARGIN = 5
# The ranked probability score sums the cdf between these two tails.
_LOWER_TAIL_PROBABILITY = 1e-7
_UPPER_TAIL_PROBABILITY = 1e-6
_MAX_EXACT_WIDTH = 512
_APPROXIMATION_BINS = 200


def compute_pit_densities(lower_cdf: Array, upper_cdf: Array, bins: int) -> Array:
    """Return the non-randomised PIT histogram: each count is uniform on (F(y - 1), F(y))."""
    width = np.maximum(upper_cdf - lower_cdf, 1e-300)
    inner_cdf = [
        compute_column_means(np.clip((k / bins - lower_cdf) / width, 0, 1)) for k in range(1, bins)
    ]
    end_cdf = np.zeros(lower_cdf.shape[1]), np.ones(lower_cdf.shape[1])
    return np.diff([end_cdf[0], *inner_cdf, end_cdf[1]], axis=0) * bins


def marginal_calibration(
    distribution: ConditionalDistribution, observed: ObservedCounts
) -> tuple[Array, Array]:
    """Return thresholds, and at each the mean predictive cdf minus the empirical cdf."""
    counts = observed.counts
    max_count = int(np.nanmax(counts))
    if max_count <= _MAX_THRESHOLDS:
        thresholds = np.arange(max_count + 1)
    else:
        probabilities = np.linspace(0, 1, _MAX_THRESHOLDS)
        thresholds = np.unique(np.nanquantile(counts, probabilities).astype(np.int64))
    differences = []
    for threshold in thresholds.tolist():
        k = np.where(np.isnan(counts), np.nan, threshold)
        differences.append(
            compute_column_means(
                distribution.cdf(k) - observed.indicator_at_most(distribution, threshold)
            )
        )
    return thresholds, np.array(differences)


def tabulate_frequencies(
    distribution: ConditionalDistribution,
    observed: ObservedCounts,
    series_indices: list[int],
    bins: int,
) -> pd.DataFrame:
    """Return observed and expected frequencies in equal bins, indexed by their lowest count.

    The first and last bins are open-ended, so both columns add up to the number of counts.
    """
    observed_mask = ~np.isnan(observed.counts[:, series_indices])
    if not observed_mask.any():
        raise InputError(
            "The selected series has no counts in the likelihood. Choose another series."
        )
    counts = observed.counts[:, series_indices][observed_mask]
    # Cap the range, so that an outlier does not put all other counts in one bin.
    max_count = int(min(counts.max(), 2 * np.quantile(counts, _RANGE_QUANTILE) + _RANGE_MARGIN))
    min_count = int(counts.min()) if counts.min() > max_count / 2 else 0
    width = -(-(max_count + 1 - min_count) // bins)
    starts = np.arange(min_count, max(max_count, min_count + 1) + 1, width)
    cumulative = [np.zeros(2)]
    for start in starts[1:].tolist():
        k = np.where(np.isnan(observed.counts), np.nan, start - 1)
        cdfs = observed.indicator_at_most(distribution, start - 1), distribution.cdf(k)
        cumulative.append(
            np.array([values[:, series_indices][observed_mask].sum() for values in cdfs])
        )
    bin_frequencies = np.diff([*cumulative, np.full(2, len(counts))], axis=0).clip(0)
    return pd.DataFrame(bin_frequencies, pd.Index(starts, name="count"), ["observed", "expected"])


def compute_proper_scores(
    distribution: ConditionalDistribution, observed: ObservedCounts
) -> dict[str, Array]:
    """Return negatively oriented scores. Only the log score stays proper under censoring."""
    counts = observed.counts
    logpmf = observed.logpmf(distribution)
    if observed.is_censored:
        undefined_names = "quadratic", "spherical", "ranked_probability", "dawid_sebastiani"
        return {"log": -logpmf} | dict.fromkeys(undefined_names, np.full(counts.shape, np.nan))
    sum_squared_pmf = distribution.sum_squared_pmf()
    var = np.where(np.isnan(counts), np.nan, distribution.var)
    return {
        "log": -logpmf,
        "quadratic": sum_squared_pmf - 2 * np.exp(logpmf),
        "spherical": -np.exp(logpmf) / np.sqrt(sum_squared_pmf),
        "ranked_probability": distribution.mean_absolute_deviation(counts)
        - distribution.gini_mean_difference() / 2,
        "dawid_sebastiani": (counts - distribution.mean) ** 2 / var + np.log(var),
    }


def compute_ranked_probability_score(distribution: Distribution, counts: Array) -> Array:
    """Compute the score from the cdf. A side wider than `_MAX_EXACT_WIDTH` is binned."""
    if (
        isinstance(distribution, TableCachedDistribution)
        and (exact := distribution.ranked_probability(counts)) is not None
    ):
        return exact
    low = distribution.quantile(_LOWER_TAIL_PROBABILITY)
    high = distribution.quantile(1 - _UPPER_TAIL_PROBABILITY) + 1
    split = np.clip(np.nan_to_num(counts), low, high)
    total = np.abs(counts - split)
    for start, stop, target in ((low, split, 0), (split, high, 1)):
        width = int(np.nanmax(stop - start, initial=1))
        bins = width if width <= _MAX_EXACT_WIDTH else _APPROXIMATION_BINS
        edges = np.floor(start + np.arange(bins + 1)[:, None, None] * (stop - start) / bins + 1e-9)
        middles = (edges[:-1] + edges[1:] - 1) / 2
        values = distribution.cdf(np.floor(middles))
        if (np.diff(edges, axis=0) > 1).any():
            values = (values + distribution.cdf(np.ceil(middles))) / 2
        total += (np.diff(edges, axis=0) * (values - target) ** 2).sum(axis=0)
    return total
