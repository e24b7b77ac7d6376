"""The mixture of two Poisson distributions."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
from scipy import special

from countmodels._cext.families import poisson_mixture as compiled
from countmodels._utils._typing import Array
from countmodels.distributions.families._family import (
    MIN_START_SHAPE,
    START_OVERDISPERSION_FACTOR,
    Family,
)
from countmodels.distributions.families._poisson import Poisson

# Above this mean, a difference of two Poisson counts is normal to seven digits.
_NORMAL_APPROXIMATION_MEAN = 1e6
# Below this overlap of the components, the higher one always gives the larger count.
_MIN_OVERLAP = 1e-20
_MAX_WEIGHT = 1 - 1e-6
_MAX_START_RELATIVE_STD = 0.8
_MODE_TIE_TOLERANCE = 1e-12


class PoissonMixture(Family):
    """With probability `weight`, the component whose mean is 1 - `gap` times the other's.

    The weight is that of the lower component, which prevents label switching. Either shape at 0
    gives the Poisson distribution, and a gap of 1 the zero-inflated Poisson.
    """

    title = "Poisson mixture"
    has_transform = True
    supports_qml = True
    kernel = compiled.PoissonMixture
    shape_upper_bounds: ClassVar = {"mixture.weight": _MAX_WEIGHT, "mixture.gap": 1.0}

    @staticmethod
    def estimate_start_shapes(counts: Array, mean: float) -> list[float]:
        """Start at equal weights and half the marginal overdispersion; dynamics explain some."""
        overdispersion = START_OVERDISPERSION_FACTOR * (float(counts.var()) - mean) / mean**2
        overdispersion = max(overdispersion, MIN_START_SHAPE / max(mean, 1))
        relative_std = min(np.sqrt(overdispersion), _MAX_START_RELATIVE_STD)
        return [0.5, 2 * relative_std / (1 + relative_std)]

    @property
    def _means(self) -> tuple[Array, Array]:
        weight, gap = self.shapes
        high = self.mean / (1 - weight * gap)
        return (1 - gap) * high, high

    def _average(self, statistic: Callable[[Poisson], Array]) -> Array:
        weight = self.shapes[0]
        low, high = self._means
        return weight * statistic(Poisson(low)) + (1 - weight) * statistic(Poisson(high))

    def _average_over_pairs(
        self, statistic: Callable[[Poisson], Array], cross_term: Array
    ) -> Array:
        """Average over two independent counts: `statistic` in one component, else `cross_term`."""
        weight = self.shapes[0]
        low, high = self._means
        within = weight**2 * statistic(Poisson(low)) + (1 - weight) ** 2 * statistic(Poisson(high))
        return within + 2 * weight * (1 - weight) * cross_term

    @property
    def excess(self) -> Array:
        weight, gap = self.shapes
        return weight * (1 - weight) * (gap / (1 - weight * gap)) ** 2

    def cdf(self, k: Array) -> Array:
        return self._average(lambda component: component.cdf(k))

    def sf(self, k: Array) -> Array:
        return self._average(lambda component: component.sf(k))

    def laplace_transform(self, s: Array | float) -> Array:
        return self._average(lambda component: component.laplace_transform(s))

    def mean_absolute_deviation(self, k: Array) -> Array:
        return self._average(lambda component: component.mean_absolute_deviation(k))

    def sum_squared_pmf(self) -> Array:
        low, high = np.sqrt(self._means)
        cross_term = np.exp(-((high - low) ** 2)) * special.i0e(2 * low * high)
        return self._average_over_pairs(Poisson.sum_squared_pmf, cross_term)

    def gini_mean_difference(self) -> Array:
        return self._average_over_pairs(
            Poisson.gini_mean_difference, _compute_skellam_mean_absolute(*self._means)
        )

    def mode(self) -> Array:
        """Return the higher of at most two local modes, by searching from each side.

        The pmf increases from k to k + 1 if the posterior mean of the component mean, given k,
        exceeds k + 1. That mean increases with k, so the search can jump to it.
        """
        weight, gap = self.shapes
        low, high = self._means

        def step_towards_mode(k: Array) -> Array:
            with np.errstate(invalid="ignore"):
                log_odds = special.logit(weight) + special.xlog1py(k, -gap) + gap * high
            return np.maximum(np.ceil(high - gap * high * special.expit(log_odds)) - 1, 0)

        lower_mode, upper_mode = np.maximum(np.ceil([low, high]) - 1, 0)
        while ((next_lower := step_towards_mode(lower_mode)) > lower_mode).any():
            lower_mode = np.maximum(lower_mode, next_lower)
        while ((next_upper := step_towards_mode(np.maximum(upper_mode - 1, 0))) < upper_mode).any():
            upper_mode = np.minimum(upper_mode, next_upper)
        return np.where(
            self.logpmf(upper_mode) > self.logpmf(lower_mode) + _MODE_TIE_TOLERANCE,
            upper_mode,
            lower_mode,
        )


def _compute_skellam_mean_absolute(low: Array, high: Array) -> Array:
    """E|H - L| for independent Poisson counts, from the Skellam distribution of H - L."""
    shift = high - low
    product = np.sqrt(low * high)
    overlap = np.exp(-((np.sqrt(high) - np.sqrt(low)) ** 2))
    # P(H > L), and the terms that remain when the sum over the positive differences telescopes.
    prob_greater = np.ones(shift.shape)
    overlap_mask = (overlap > _MIN_OVERLAP) & (low <= _NORMAL_APPROXIMATION_MEAN)
    prob_greater[overlap_mask] = special.chndtr(2 * high[overlap_mask], 2, 2 * low[overlap_mask])
    remainder = overlap * (high * special.i0e(2 * product) + product * special.i1e(2 * product))
    scale = np.sqrt(2 * np.maximum(low + high, _NORMAL_APPROXIMATION_MEAN))
    score = shift / scale
    normal = shift * special.erf(score) + scale * np.exp(-(score**2)) / np.sqrt(np.pi)
    return np.where(
        low > _NORMAL_APPROXIMATION_MEAN, normal, shift * (2 * prob_greater - 1) + 2 * remainder
    )
