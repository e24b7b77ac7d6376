"""The negative binomial family."""

from typing import ClassVar

import numpy as np
from scipy import special

from countmodels._cext.families import negbin as compiled
from countmodels._utils._typing import Array
from countmodels.distributions.families._family import (
    MIN_START_SHAPE,
    START_OVERDISPERSION_FACTOR,
    Family,
)
from countmodels.distributions.families._poisson import compute_poisson_tail

_MIN_DISPERSION = 1e-30
# Below this product of the dispersion with the mean and the count, a tail is numerically Poisson.
_POISSON_LIMIT_TOLERANCE = 1e-13
# Outside these odds, a tail is computed from the complementary incomplete beta function.
_MIN_DIRECT_ODDS = 1e-4
_MAX_DIRECT_ODDS = 1e4
# The trapezoidal rule's step and range, in log tan(t / 2).
_QUADRATURE_STEP = 0.22
_QUADRATURE_LIMIT = 30


class NegativeBinomial(Family):
    title = "Negative binomial"
    has_transform = True
    supports_qml = True
    kernel = compiled.NegativeBinomial
    shape_upper_bounds: ClassVar = {"dispersion": np.inf}

    @staticmethod
    def estimate_start_shapes(counts: Array, mean: float) -> list[float]:
        """Start at half the marginal overdispersion, since the dynamics explain some of it."""
        excess_variance = (
            float(counts @ counts) / len(counts) - (counts.sum() / len(counts)) ** 2 - mean
        )
        dispersion = START_OVERDISPERSION_FACTOR * excess_variance / mean**2
        return [max(dispersion, MIN_START_SHAPE / max(mean, 1))]

    @property
    def excess(self) -> Array:
        return self.shapes[0]

    @staticmethod
    def shape_from_overdispersion(overdispersion: float) -> float:
        return overdispersion

    def overdispersion_derivative(self) -> float:
        return 1.0

    @property
    def _dispersion(self) -> Array:
        """The dispersion, floored where it is numerically Poisson so that its inverse is finite."""
        return np.maximum(self.excess, _MIN_DISPERSION)

    def _compute_tail(self, k: Array, upper: bool) -> Array:
        k, mean, dispersion = np.broadcast_arrays(k, self.mean, self._dispersion)
        odds = dispersion * mean
        size = 1 / dispersion
        next_count = np.maximum(k, 0) + 1
        tail = np.empty(k.shape)
        # Each form loses precision when its argument is near 1.
        poisson_mask = (odds < _POISSON_LIMIT_TOLERANCE) & (
            dispersion * next_count < _POISSON_LIMIT_TOLERANCE
        )
        negbin_mask = ~poisson_mask & ~(k < 0)
        direct_mask = negbin_mask & (odds < _MAX_DIRECT_ODDS if upper else odds > _MIN_DIRECT_ODDS)
        complement_mask = negbin_mask & ~direct_mask
        tail[poisson_mask] = compute_poisson_tail(k[poisson_mask], mean[poisson_mask], upper)
        upper_args = (next_count, size, odds / (1 + odds))
        lower_args = (size, next_count, 1 / (1 + odds))
        direct_args, complement_args = (
            (upper_args, lower_args) if upper else (lower_args, upper_args)
        )
        tail[direct_mask] = special.betainc(*(argument[direct_mask] for argument in direct_args))
        tail[complement_mask] = special.betaincc(
            *(argument[complement_mask] for argument in complement_args)
        )
        return np.where(k < 0, 1.0 if upper else 0.0, tail)

    def cdf(self, k: Array) -> Array:
        return self._compute_tail(k, upper=False)

    def sf(self, k: Array) -> Array:
        return self._compute_tail(k, upper=True)

    def laplace_transform(self, s: Array | float) -> Array:
        dispersion = self._dispersion
        return np.exp(np.log1p(self.mean * (-dispersion * np.expm1(-s))) / -dispersion)

    def _integrate_parseval(self) -> tuple[Array, Array]:
        """Integrals of the squared characteristic function, by trapezoids in log tan(t / 2).

        Unlike a sum over counts, this costs the same at any variance.
        """
        dispersion = self._dispersion
        var = self.var
        min_log_tangent = -_QUADRATURE_LIMIT - 0.5 * np.log1p(np.nanmax(var, initial=0))
        squared_pmf_sum = np.zeros_like(var)
        difference = np.zeros_like(var)
        for tangent in np.exp(np.arange(min_log_tangent, _QUADRATURE_LIMIT, _QUADRATURE_STEP)):
            sine_squared = tangent**2 / (1 + tangent**2)
            log_squared_modulus = np.log1p(4 * dispersion * var * sine_squared) / -dispersion
            squared_pmf_sum += np.exp(log_squared_modulus) * 2 * sine_squared / tangent
            difference -= np.expm1(log_squared_modulus) / tangent
        return squared_pmf_sum * _QUADRATURE_STEP / np.pi, difference * _QUADRATURE_STEP / np.pi

    def sum_squared_pmf(self) -> Array:
        return self._integrate_parseval()[0]

    def gini_mean_difference(self) -> Array:
        return self._integrate_parseval()[1]

    def mean_absolute_deviation(self, k: Array) -> Array:
        # E(mean - Y; Y <= k) telescopes to one term.
        shortfall = self.mean * (1 + self.excess * k) * self.pmf(k)
        return (k - self.mean) * (2 * self.cdf(k) - 1) + 2 * shortfall

    def log_cdf_rate(self, k: Array) -> Array:
        dispersion = self.excess
        return (
            self.logpmf(k)
            + np.log1p(dispersion * np.maximum(k, 0))
            - np.log1p(dispersion * self.mean)
        )
