"""The intervals of latent normal values that give the observed counts."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import special

from countmodels._cext.copula import rectangle as kernel
from countmodels._utils._typing import Array, Data
from countmodels._utils._validation import iter_chunks
from countmodels.copula._rectangle import evaluate_rectangles
from countmodels.distributions._distribution import ConditionalDistribution

_LOG_SQRT_2PI = 0.5 * np.log(2 * np.pi)
# Keeps the precision of an uninformative site away from 0.
_MIN_VARIANCE_REDUCTION = 1e-8


def _normal_logpdf(x: Array) -> Array:
    return -(x**2) / 2 - _LOG_SQRT_2PI


class LatentIntervals:
    """`lower` and `upper` are (periods, series), and unbounded where a count is missing."""

    def __init__(self, distribution: ConditionalDistribution, counts: Array) -> None:
        self.observed_mask = ~np.isnan(counts)
        lower, upper = distribution.normal_scores(np.where(self.observed_mask, counts, 0), 0, 1)
        self.lower = np.where(self.observed_mask, lower, -np.inf)
        self.upper = np.where(
            self.observed_mask, np.maximum(upper, np.nextafter(lower, np.inf)), np.inf
        )

    @cached_property
    def moments(self) -> Array:
        """The log-probability, mean and variance of a standard normal within each interval."""
        return kernel.compute_truncated_moments(self.lower.ravel(), self.upper.ravel()).reshape(
            3, *self.lower.shape
        )

    @cached_property
    def midpoints(self) -> Array:
        """The normal score of the probability halfway through each interval."""
        sign = np.where(self.lower > -self.upper, -1, 1)
        log_cdfs = special.log_ndtr(sign * self.lower), special.log_ndtr(sign * self.upper)
        return sign * special.ndtri_exp(np.logaddexp(*log_cdfs) - np.log(2))

    def iter_row_chunks(self, width: int = 0) -> Iterator[slice]:
        periods, n = self.lower.shape
        return iter_chunks(periods, n * (width or n))

    def evaluate_rectangles(
        self, corr: Array, rows: slice, **options: Data
    ) -> tuple[Array, Array, Array, Array]:
        """Return the outputs of the rectangle kernel, with log P minus its independence value."""
        # Each period shifts the points differently, so that sampling errors cancel in a sum.
        salts = np.arange(len(self.lower), dtype=np.intp)[rows]
        logprobs, gradient, neg_hessian, sampled_mask = evaluate_rectangles(
            self.lower[rows], self.upper[rows], corr, salts, **options
        )
        return logprobs - self.moments[0, rows].sum(axis=1), gradient, neg_hessian, sampled_mask

    def log_dependence(self, corr: Array) -> Array:
        """Return each period's joint log-probability minus the sum of the marginal ones."""
        return self.evaluate_rectangles(corr, slice(None))[0]

    def compute_limit_gradients(
        self, corr: Array, rows: slice, gradient: Array, neg_hessian: Array
    ) -> Array:
        """Return the derivatives of the log dependence in both limits, (2, rows, series).

        Shifting an interval shifts the mean, and scaling it rescales the covariance, so `gradient`
        and `neg_hessian` give two equations for these two unknowns.
        """
        lower = self.lower[rows]
        upper = self.upper[rows]
        _, mean, var = self.moments[:, rows]
        shift_derivative = mean - gradient
        scale_derivative = (
            (neg_hessian * corr).sum(axis=2) - gradient * (gradient @ corr) - (1 - var - mean**2)
        )
        with np.errstate(invalid="ignore"):
            upper_derivative = np.where(
                np.isinf(lower),
                shift_derivative,
                (scale_derivative - lower * shift_derivative) / (upper - lower),
            )
        return np.where(
            self.observed_mask[rows], [shift_derivative - upper_derivative, upper_derivative], 0
        )

    def compute_site_shift(self, limit_derivatives: Array) -> Array:
        """Return the derivative of each interval's site, given `limit_derivatives`."""
        log_mass, mean, var = self.moments
        with np.errstate(invalid="ignore"):
            limit_terms = [
                np.nan_to_num(np.exp(_normal_logpdf(limit) - log_mass) * (limit - mean))
                * derivative
                for limit, derivative in zip(
                    (self.lower, self.upper), limit_derivatives, strict=True
                )
            ]
        return (limit_terms[1] - limit_terms[0]) / np.maximum(1 - var, _MIN_VARIANCE_REDUCTION)

    def compute_midpoint_shift(self, limit_derivatives: Array) -> Array:
        densities = _normal_logpdf(np.array([self.lower, self.upper])) - _normal_logpdf(
            self.midpoints
        )
        return (np.exp(densities) * limit_derivatives).sum(axis=0) / 2

    def compute_limit_derivatives(self, log_rates: Array) -> Array:
        """Return both limits' derivatives, given the log rates of decrease of their cdf values."""
        limits = np.array([self.lower, self.upper])
        with np.errstate(invalid="ignore"):
            return np.where(np.isfinite(limits), -np.exp(log_rates - _normal_logpdf(limits)), 0)

    def approximate_limit_derivatives(
        self, before: LatentIntervals, after: LatentIntervals, step: Array
    ) -> Array:
        with np.errstate(invalid="ignore"):
            limit_derivatives = (
                np.array([after.lower - before.lower, after.upper - before.upper]) / step
            )
        return np.where(np.isfinite(limit_derivatives), limit_derivatives, 0)
