"""A test statistic for the dependence between series, and its combination with theirs."""

import numpy as np
from scipy import stats

from countmodels._utils._typing import Array
from countmodels.copula._latent import LatentIntervals
from countmodels.distributions._distribution import ConditionalDistribution


def compute_dependence_statistic(
    distribution: ConditionalDistribution, counts: Array, corr: Array
) -> float:
    """Return the squared distance between the residual correlations and those that `corr` implies.

    Residuals are expected normal scores. Small counts discretize the latent value, which attenuates
    their correlations by a known factor.
    """
    intervals = LatentIntervals(distribution, counts)
    _, scores, latent_variance = intervals.moments
    observed_mask = intervals.observed_mask.astype(float)
    pair_counts = observed_mask.T @ observed_mask
    observation_counts = np.maximum(observed_mask.sum(axis=0), 1)
    scaled = scores / np.sqrt(np.maximum((scores**2).sum(axis=0) / observation_counts, 1e-300))
    attenuation = np.sqrt(np.maximum((1 - latent_variance).sum(axis=0), 0) / observation_counts)
    differences = scaled.T @ scaled - pair_counts * corr * np.outer(attenuation, attenuation)
    return float(np.triu(differences**2 / np.maximum(pair_counts, 1), 1).sum())


def sum_scaled_statistics(statistics: Array) -> Array:
    """Return each row's sum of `statistics`, after dividing each column by its mean."""
    return (statistics / np.maximum(statistics.mean(axis=0), 1e-300)).sum(axis=1)


def combine_statistics(statistics: Array) -> Array:
    """Combine the first column of `statistics` with the scaled sum of the others, by row.

    The observed row is treated like every replicate, so the overall p-value needs no correction.
    """
    marginal_sums = sum_scaled_statistics(statistics[:, 1:])
    ranks = stats.rankdata(-np.c_[statistics[:, 0], marginal_sums], "max", axis=0)
    # The larger p-value only breaks ties.
    return -np.log((ranks.min(axis=1) - 0.5 + 0.5 * ranks.max(axis=1) / len(ranks)) / len(ranks))
