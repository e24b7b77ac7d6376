"""Joint distributions for a pair of counts with Poisson margins. Arrays are (periods, 2)."""

from typing import ClassVar

import numpy as np
from scipy import special

from countmodels._cext.multivariate_ingarch import pairs as kernel
from countmodels._utils._typing import Array
from countmodels.distributions.families._poisson import Poisson

# E exp(-Y) = exp(-DAMPING * mean) for a Poisson count.
DAMPING = -np.expm1(-1.0)
# The relative amount by which a common shock may exceed a mean through rounding.
_SHOCK_TOLERANCE = 1e-9
# Mehler's expansion stops at the first power of the correlation below this tolerance.
_HERMITE_TOLERANCE = 1e-5
_MAX_HERMITE_TERMS = 80
# The sum over counts spans this many standard deviations each side of the mean, plus a margin.
_SUPPORT_STD_COUNT = 6
_SUPPORT_MARGIN = 6
_POINTS_PER_STD = 4
# The normal density underflows beyond this score.
_MAX_NORMAL_SCORE = 38


def compute_poisson_laplace(means: Array, nodes: Array) -> Array:
    """Return the Poisson Laplace transforms at `nodes`, shape (2, periods, nodes)."""
    return np.exp(means.T[:, :, None] * np.expm1(-nodes))


class IndependentPair:
    """Independence, and the base of pairs with one parameter that is 0 at independence."""

    parameter: ClassVar[str | None] = None

    def compute_log_dependence(
        self, counts: Array, means: Array, value: float
    ) -> tuple[Array, Array]:
        """Return log(joint pmf / marginal pmfs), and its gradient in both means and `value`."""
        return np.zeros(len(counts)), np.zeros((len(counts), 3))

    def laplace_transform(self, means: Array, value: float, nodes: Array) -> Array:
        """The sum over periods of E exp(-s Y1 - t Y2), for s and t among the nodes."""
        first_transform, second_transform = compute_poisson_laplace(means, nodes)
        return first_transform.T @ second_transform

    def compute_log_bound(self, min_means: Array) -> Array:
        """Return the log of the largest valid parameter, for means of at least `min_means`."""
        return np.full(len(min_means), np.inf)

    def compute_observed_log_bound(self, means: Array) -> Array:
        """Return the log of the published bound on the parameter's magnitude, at `means`."""
        return self.compute_log_bound(means.ravel())


class MultiplicativePair(IndependentPair):
    """Lakshminarayana, Pandit and Rao's distribution, as used by Cui and Zhu (2018)."""

    parameter = "delta"

    def compute_log_dependence(
        self, counts: Array, means: Array, value: float
    ) -> tuple[Array, Array]:
        expected = np.exp(-DAMPING * means)
        deviations = np.exp(-counts) - expected
        product = deviations.prod(axis=1)
        factor = np.maximum(1 + value * product, 0)
        gradient = np.c_[value * DAMPING * expected * deviations[:, ::-1], product]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(factor), gradient / factor[:, None]

    def laplace_transform(self, means: Array, value: float, nodes: Array) -> Array:
        transforms = compute_poisson_laplace(means, nodes)
        tilted = compute_poisson_laplace(means, nodes + 1) - transforms * np.exp(
            -DAMPING * means.T[:, :, None]
        )
        return transforms[0].T @ transforms[1] + value * tilted[0].T @ tilted[1]

    def compute_log_bound(self, min_means: Array) -> Array:
        return DAMPING * min_means

    def compute_observed_log_bound(self, means: Array) -> Array:
        return -np.log(-np.expm1(-DAMPING * means)).sum(axis=1)


class CommonShockPair(IndependentPair):
    """Two independent counts plus a shared one, whose mean is the covariance (Liu, 2012)."""

    parameter = "covariance"

    def compute_log_dependence(
        self, counts: Array, means: Array, value: float
    ) -> tuple[Array, Array]:
        specific_means = np.maximum(means - value, 0)
        joint_logpmf, *shifted_logpmfs = (
            kernel.common_shock_logpmf(np.subtract(counts, shift, order="C"), specific_means, value)
            for shift in ((0, 0), (1, 0), (0, 1), (1, 1))
        )
        with np.errstate(invalid="ignore", over="ignore"):
            first_ratio, second_ratio, both_ratio = np.exp(shifted_logpmfs - joint_logpmf)
        gradient = np.c_[
            np.c_[first_ratio, second_ratio] - counts / means,
            both_ratio - first_ratio - second_ratio + 1,
        ]
        log_dependence = joint_logpmf - Poisson(means).logpmf(counts).sum(axis=1)
        return np.where(
            means.min(axis=1) >= value * (1 - _SHOCK_TOLERANCE), log_dependence, -np.inf
        ), gradient

    def laplace_transform(self, means: Array, value: float, nodes: Array) -> Array:
        first_transform, second_transform = compute_poisson_laplace(
            np.maximum(means - value, 0), nodes
        )
        return (
            first_transform.T @ second_transform * np.exp(value * np.expm1(-nodes - nodes[:, None]))
        )

    def compute_log_bound(self, min_means: Array) -> Array:
        return np.log(np.maximum(min_means, 1e-300))


def compute_hermite_laplace(means: Array, correlation: float, nodes: Array) -> Array:
    """`laplace_transform` for a Gaussian copula, by Mehler's expansion in Hermite polynomials.

    Summing by parts leaves one term for each count's threshold. A large std uses a stride.
    """
    log_correlation = np.log(max(abs(correlation), _HERMITE_TOLERANCE))
    term_count = int(np.clip(np.log(_HERMITE_TOLERANCE) / log_correlation, 1, _MAX_HERMITE_TERMS))
    coefficients = []
    for mean in means.T[:, :, None]:
        std = np.sqrt(mean)
        stride = np.maximum(np.floor(std / _POINTS_PER_STD), 1)
        length = int(((2 * _SUPPORT_STD_COUNT * std + _SUPPORT_MARGIN) / stride).max())
        counts = np.maximum(np.floor(mean - _SUPPORT_STD_COUNT * std), 0) + stride * np.arange(
            length
        )
        scores = np.clip(
            special.ndtri(special.pdtr(counts, mean)), -_MAX_NORMAL_SCORE, _MAX_NORMAL_SCORE
        )
        polynomials = [
            np.zeros_like(scores),
            stride * np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi),
        ]
        for k in range(1, term_count):
            polynomials.append(
                (scores * polynomials[-1] - np.sqrt(k - 1) * polynomials[-2]) / np.sqrt(k)
            )
        differences = np.exp(-counts[:, :, None] * nodes) * np.expm1(-nodes)
        coefficients.append(np.stack(polynomials[1:], axis=1) @ differences)
    order = np.arange(1, term_count + 1)
    weighted = coefficients[0] * (correlation**order / order)[:, None]
    dependence_term = np.tensordot(weighted, coefficients[1], ((0, 1), (0, 1)))
    return IndependentPair().laplace_transform(means, 0, nodes) + dependence_term
