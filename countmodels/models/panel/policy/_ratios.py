"""Intervals and tests for the ratio of an observed total to an expected total.

The observed total is Poisson, and the error of the expected total is lognormal. The signed root of
the profile deviance is referred to Student's t. For large totals this is the Wald interval of the
log ratio. Unlike that interval, it is accurate for small totals, and exists for a total of 0.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from countmodels._utils._typing import Array

_NEWTON_ITERATIONS = 50
# An interval of the log ratio that is wider than this is unbounded in effect.
_MAX_LOG_ERROR = 300


class RatioLimits(NamedTuple):
    """Arrays whose first axis is the lower and the upper limit."""

    ratio: Array
    events_avoided: Array


class RatioEstimates(NamedTuple):
    """Arrays with one element for each ratio. `variance` is that of the log ratio."""

    observed: Array
    expected: Array
    variance: Array
    df: Array

    def select(self, indices: Array | slice | list[int]) -> RatioEstimates:
        return RatioEstimates(*(values[indices] for values in self))

    @property
    def ratio(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.observed / self.expected

    @property
    def lognormal_variance(self) -> Array:
        """The part of `variance` that the Poisson noise of the observed total does not explain."""
        poisson_variance = 1 / np.maximum(self.observed, 1)
        return np.maximum(self.variance - poisson_variance, 1e-9 * poisson_variance)

    def _compute_deviance(self, mean: Array) -> Array:
        """Return the profile deviance of the ratio under which the total has the fitted `mean`."""
        poisson_deviance = 2 * special.kl_div(self.observed, mean)
        return poisson_deviance + self.lognormal_variance * (self.observed - mean) ** 2

    def compute_statistics(self) -> Array:
        """Return the t statistics for a ratio of 1. They are NaN where `expected` is 0."""
        variance = self.lognormal_variance
        log_scale = np.log(np.where(self.expected > 0, variance * self.expected, np.nan))
        mean = special.wrightomega(log_scale + variance * self.observed) / variance
        deviance = np.maximum(self._compute_deviance(mean), 0)
        return np.sign(self.observed - self.expected) * np.sqrt(deviance)

    def compute_pvalues(self) -> Array:
        return 2 * special.stdtr(self.df, -np.abs(self.compute_statistics()))

    def compute_limits(self, alpha: float) -> RatioLimits:
        """Return the limits of the intervals with level 1 - `alpha`."""
        critical_deviance = special.stdtrit(self.df, alpha / 2) ** 2
        variance = self.lognormal_variance
        total = np.maximum(self.observed, 1)
        # The deviance is convex in the mean, so Newton's method converges from outside each root.
        relative_deviance = np.minimum(critical_deviance / total, _MAX_LOG_ERROR)
        normal_distance = np.sqrt(critical_deviance / variance)
        mean = np.stack(
            [
                np.maximum(total * np.exp(-1 - relative_deviance / 2), total - normal_distance),
                total + np.minimum(normal_distance, critical_deviance + 2 * total),
            ]
        )
        for _ in range(_NEWTON_ITERATIONS):
            derivative = 2 * (mean - self.observed) * (1 / mean + variance)
            excess = np.maximum(self._compute_deviance(mean) - critical_deviance, 0)
            step = excess / derivative
            mean = mean - step
            if not (np.abs(step) > 1e-11 * mean).any():
                break
        mean[0, self.observed == 0] = 0
        log_error = np.clip(variance * (self.observed - mean), -_MAX_LOG_ERROR, _MAX_LOG_ERROR)
        untreated_mean = np.where(self.expected > 0, self.expected, np.nan) * np.exp(log_error)
        return RatioLimits(mean / untreated_mean, (untreated_mean - mean)[::-1])

    def to_columns(self, alpha: float) -> dict[str, Array]:
        limits = self.compute_limits(alpha)
        return {
            "ratio": self.ratio,
            "lower": limits.ratio[0],
            "upper": limits.ratio[1],
            "pvalue": self.compute_pvalues(),
            "std_err": np.sqrt(self.lognormal_variance + 1 / np.maximum(self.observed, 1)),
            "observed": self.observed,
            "expected": self.expected,
            "avoided": self.expected - self.observed,
            "avoided_lower": limits.events_avoided[0],
            "avoided_upper": limits.events_avoided[1],
        }
