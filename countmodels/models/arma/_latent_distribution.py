"""The distribution of a count that is its marginal quantile at a latent normal score."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from countmodels._utils._typing import Array
from countmodels.distributions._binned import BinnedDistribution
from countmodels.distributions.families._family import Family

# Sums run over the counts within this many standard deviations of the score.
_SUPPORT_STD_COUNT = 7.0
# The maximum number of bins for derivatives.
_DERIVATIVE_BINS = 32
# Above this log cdf, a threshold is computed from the survival function.
_UPPER_TAIL_LOG_CDF = -1e-3
# Replaces a quantile that overflows: the largest integer that float64 represents exactly.
_MAX_EXACT_COUNT = 2.0**53


class LatentScoreMixture(NamedTuple):
    """Gaussian mixtures. Each field is (periods, 1, components), or has one component."""

    weights: Array
    means: Array
    sd: Array

    def select_rows(self, rows: slice | Array) -> LatentScoreMixture:
        return LatentScoreMixture(*(field[rows] for field in self))

    def standardize_values(self, values: Array) -> Array:
        return (values[..., None] - self.means) / self.sd

    def cdf(self, values: Array, sign: int = 1) -> Array:
        """Return the cdf at `values`, or the survival function if `sign` is -1."""
        return (self.weights * special.ndtr(sign * self.standardize_values(values))).sum(axis=-1)

    def interval_logprob(self, low: Array, high: Array) -> Array:
        low = self.standardize_values(low)
        high = self.standardize_values(high)
        with np.errstate(divide="ignore", invalid="ignore"):
            is_above = low > -high
            log_far_tail = special.log_ndtr(np.where(is_above, -high, low))
            log_near_tail = special.log_ndtr(np.where(is_above, -low, high))
            log_probs = np.where(
                high <= low,
                -np.inf,
                log_near_tail + np.log(-np.expm1(log_far_tail - log_near_tail)),
            )
            return special.logsumexp(log_probs + np.log(self.weights), axis=-1)

    def compute_effective_support(self) -> Array:
        """Return the lower and upper bounds of the values with non-negligible probability."""
        mean = (self.weights * self.means).sum(axis=-1)
        var = (self.weights * (self.sd**2 + (self.means - mean[..., None]) ** 2)).sum(axis=-1)
        return mean + np.multiply.outer([-_SUPPORT_STD_COUNT, _SUPPORT_STD_COUNT], np.sqrt(var))


class LatentDistribution(BinnedDistribution):
    """Probabilities are exact. So are moments, unless the support has more counts than bins."""

    def __init__(self, marginal: Family, scores: LatentScoreMixture) -> None:
        self._marginal = marginal
        self._scores = scores
        self.trials = marginal.trials

    def __getitem__(self, rows: slice | Array) -> LatentDistribution:
        subset = LatentDistribution(self._marginal[rows], self._scores.select_rows(rows))
        if "_moments" in vars(self):
            subset._moments = self._moments[:, rows]
        return subset

    def _compute_upper_threshold(self, k: Array) -> Array:
        """Return the latent threshold between `k` and `k + 1`, computed from the nearer tail."""
        is_infinite = np.asarray(k) == np.inf
        k = np.where(is_infinite, 0, k)
        log_cdf = self._marginal.logcdf(k)
        is_high = log_cdf > _UPPER_TAIL_LOG_CDF
        scores = special.ndtri_exp(np.minimum(log_cdf, 0))
        if is_high.any():
            log_sf = self._marginal.logsf(np.where(is_high, k, -1))
            scores = np.where(is_high, -special.ndtri_exp(np.minimum(log_sf, 0)), scores)
        return np.where(is_infinite, np.inf, scores)

    def cdf(self, k: Array) -> Array:
        return np.minimum(self._scores.cdf(self._compute_upper_threshold(k)), 1)

    def sf(self, k: Array) -> Array:
        return np.minimum(self._scores.cdf(self._compute_upper_threshold(k), -1), 1)

    def interval_logprob(self, low: Array, high: Array) -> Array:
        thresholds = (
            self._compute_upper_threshold(np.ceil(low) - 1),
            self._compute_upper_threshold(high),
        )
        return np.minimum(self._scores.interval_logprob(*thresholds), 0)

    def logpmf(self, k: Array) -> Array:
        return self.interval_logprob(k, k)

    def _compute_support(self) -> Array:
        support = self._marginal.quantile_from_normal_score(
            self._scores.compute_effective_support()
        )
        return np.where(support < 0, _MAX_EXACT_COUNT, support)

    @property
    def _shape(self) -> tuple[int, ...]:
        return (*self._marginal.mean.shape, self._scores.weights.shape[-1])

    def compute_mean_differences(self, distributions: Iterable[LatentDistribution]) -> Array:
        """Return mean differences as (periods, distributions). Shared bins keep them smooth."""
        row_chunks = list(self._iter_chunks())
        edges = [self[k].compute_bin_edges(0, np.inf, _DERIVATIVE_BINS) for k in row_chunks]

        def compute_mean(distribution: LatentDistribution) -> Array:
            bins = (
                distribution[k].build_bins(chunk_edges, np.inf)
                for k, chunk_edges in zip(row_chunks, edges, strict=True)
            )
            return np.concatenate([chunk_bins.compute_moments()[0] for chunk_bins in bins])

        return np.hstack(list(map(compute_mean, distributions))) - compute_mean(self)
