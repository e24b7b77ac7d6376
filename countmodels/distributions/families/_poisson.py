"""The Poisson family."""

import numpy as np
from scipy import special

from countmodels._cext.families import poisson as compiled
from countmodels._utils._typing import Array
from countmodels.distributions.families._family import Family

# Temme's expansion replaces SciPy above this mean, this many standard deviations into the tail.
_TEMME_MIN_MEAN = 1e5
_TEMME_MIN_STDS = 4
# Below this magnitude, x - log(1 + x) is summed as a series up to this power.
_SERIES_LIMIT = 0.01
_SERIES_MAX_POWER = 9


def compute_poisson_tail(k: Array, mean: Array, upper: bool) -> Array:
    """P(Y > k), or P(Y <= k). Far above a large mean, SciPy stops its series too soon."""
    k, mean = np.broadcast_arrays(k, mean)
    tail = np.array((special.pdtrc if upper else special.pdtr)(np.maximum(k, 0), mean))
    is_far = (k - mean) ** 2 > _TEMME_MIN_STDS**2 * mean
    far_tail_mask = (mean > _TEMME_MIN_MEAN) & (k > mean) & is_far & (k < 2 * mean)
    if far_tail_mask.any():
        upper_tail = _compute_temme_tail(np.floor(k[far_tail_mask]) + 1, mean[far_tail_mask])
        tail[far_tail_mask] = upper_tail if upper else 1 - upper_tail
    return np.where(k < 0, 1.0 if upper else 0.0, tail)


def _compute_temme_tail(a: Array, x: Array) -> Array:
    """The incomplete gamma function P(a, x) for x < a, by Temme's uniform expansion."""
    relative_difference = (x - a) / a
    series = sum(
        (-relative_difference) ** power / power for power in range(2, _SERIES_MAX_POWER + 1)
    )
    direct_value = relative_difference - np.log1p(relative_difference)
    eta = -np.sqrt(2 * np.where(relative_difference > -_SERIES_LIMIT, series, direct_value))
    correction = (1 / relative_difference - 1 / eta - 1 / (540 * a)) / np.sqrt(2 * np.pi * a)
    return special.ndtr(eta * np.sqrt(a)) - np.exp(-a * eta**2 / 2) * correction


class Poisson(Family):
    title = "Poisson"
    has_transform = True
    supports_qml = True
    kernel = compiled.Poisson

    @staticmethod
    def estimate_start_shapes(counts: Array, mean: float) -> list[float]:
        return []

    def cdf(self, k: Array) -> Array:
        return compute_poisson_tail(k, self.mean, upper=False)

    def sf(self, k: Array) -> Array:
        return compute_poisson_tail(k, self.mean, upper=True)

    def laplace_transform(self, s: Array | float) -> Array:
        return np.exp(self.mean * np.expm1(-s))

    def sum_squared_pmf(self) -> Array:
        return special.i0e(2 * self.mean)

    def gini_mean_difference(self) -> Array:
        return 2 * self.mean * (special.i0e(2 * self.mean) + special.i1e(2 * self.mean))

    def mean_absolute_deviation(self, k: Array) -> Array:
        # E(mean - Y; Y <= k) telescopes to one term.
        return (k - self.mean) * (2 * self.cdf(k) - 1) + 2 * self.mean * self.pmf(k)

    def log_cdf_rate(self, k: Array) -> Array:
        return self.logpmf(k)
