"""Exact or censored counts, evaluated under their conditional distributions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from countmodels._utils._typing import Array
from countmodels._utils._validation import iter_chunks
from countmodels.distributions._distribution import ConditionalDistribution, compute_normal_score


@dataclass(frozen=True)
class ObservedCounts:
    """Each count lies from `counts` to `upper`, which is None if all are exact.

    A function of a censored count is replaced by its conditional expectation on the censoring
    interval, so residuals keep a mean of zero. Only one series can be censored.
    """

    counts: Array
    upper: Array | None = None

    def __getitem__(self, rows: slice | Array) -> ObservedCounts:
        return ObservedCounts(self.counts[rows], None if self.upper is None else self.upper[rows])

    @cached_property
    def censored_rows(self) -> Array:
        """The rows that are censored."""
        if self.upper is None:
            return np.zeros(0, int)
        return np.flatnonzero(self.upper[:, 0] > self.counts[:, 0])

    @property
    def is_censored(self) -> bool:
        return len(self.censored_rows) > 0

    @property
    def upper_limits(self) -> Array:
        """The upper limits, and NaN where there is no count."""
        return self.counts if self.upper is None else np.maximum(self.counts, self.upper)

    @property
    def _intervals(self) -> tuple[Array, Array]:
        return self.counts[self.censored_rows], self.upper_limits[self.censored_rows]

    def logpmf(self, distribution: ConditionalDistribution) -> Array:
        log_probs = distribution.logpmf(self.counts)
        if self.is_censored:
            log_probs[self.censored_rows] = distribution[self.censored_rows].interval_logprob(
                *self._intervals
            )
        return log_probs

    def impute_censored(self, distribution: ConditionalDistribution) -> Array:
        if not self.is_censored:
            return self.counts
        counts = self.counts.copy()
        counts[self.censored_rows] = distribution[self.censored_rows].truncated_mean(
            *self._intervals
        )
        return np.fmax(counts, self.counts)

    def laplace_residuals(self, distribution: ConditionalDistribution, nodes: Array) -> Array:
        residuals = distribution.laplace_residuals(self.counts, nodes)
        if self.is_censored:
            residuals[:, self.censored_rows] += self._compute_laplace_corrections(
                distribution, nodes
            )
        return residuals

    def sum_laplace_residuals(self, distribution: ConditionalDistribution, nodes: Array) -> Array:
        residual_sums = distribution.sum_laplace_residuals(self.counts, nodes)
        for chunk in (
            iter_chunks(len(nodes), 4 * len(self.censored_rows)) if self.is_censored else ()
        ):
            residual_sums[chunk] += self._compute_laplace_corrections(
                distribution, nodes[chunk]
            ).sum(axis=1)
        return residual_sums

    def _compute_laplace_corrections(
        self, distribution: ConditionalDistribution, nodes: Array
    ) -> Array:
        low, high = self._intervals
        truncated_transform = distribution[self.censored_rows].truncated_laplace_transform(
            low, high, nodes
        )
        return np.nan_to_num(truncated_transform - np.exp(-nodes[:, None, None] * low))

    def _compute_log_upper_tail(self, distribution: ConditionalDistribution) -> Array:
        high = self._intervals[1]
        log_probs = distribution[self.censored_rows].logsf(np.where(high < np.inf, high, 0))
        return np.where(high < np.inf, log_probs, -np.inf)

    def cdf_limits(self, distribution: ConditionalDistribution) -> tuple[Array, Array]:
        """Return the cdf just below each count or censoring interval, and at its upper end."""
        upper_cdf = distribution.cdf(self.counts)
        if self.is_censored:
            upper_cdf[self.censored_rows] = -np.expm1(self._compute_log_upper_tail(distribution))
        return distribution.cdf(self.counts - 1), upper_cdf

    def indicator_at_most(self, distribution: ConditionalDistribution, k: float) -> Array:
        """Return 1{Y <= k}, or its conditional expectation for a censored count."""
        indicator = np.where(self.counts <= k, 1.0, 0.0)
        if self.is_censored:
            censored_distribution = distribution[self.censored_rows]
            low, high = self._intervals
            log_conditional = censored_distribution.interval_logprob(
                low, np.clip(k, low, high)
            ) - censored_distribution.interval_logprob(low, high)
            indicator[self.censored_rows] *= np.exp(log_conditional)
        return indicator

    def normal_scores(self, distribution: ConditionalDistribution, fractions: Array) -> Array:
        scores = distribution.normal_scores(self.counts, fractions)[0]
        if self.is_censored:
            censored_distribution = distribution[self.censored_rows]
            low, high = self._intervals
            log_probs = (
                censored_distribution.logcdf(low - 1),
                censored_distribution.interval_logprob(low, high),
                self._compute_log_upper_tail(distribution),
            )
            scores[self.censored_rows] = compute_normal_score(
                *log_probs, fractions[self.censored_rows]
            )
        return scores
