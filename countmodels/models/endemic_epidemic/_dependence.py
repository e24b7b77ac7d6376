"""The Gaussian copula that joins the series within a period."""

from functools import cache
from typing import Protocol, override

import numpy as np
from numpy.random import Generator
from scipy import optimize

from countmodels._cext.endemic_epidemic import factor_copula as kernel
from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.copula._latent import LatentIntervals
from countmodels.copula._rectangle import MAX_DIMENSION, is_definite
from countmodels.copula._structures import CorrelationStructure, build_correlation_structure
from countmodels.data._layout import Layout
from countmodels.estimation._maximize import Solution
from countmodels.estimation._parameter_space import ParameterBlock, ParameterSpace, Role
from countmodels.models.multivariate_ingarch._two_stage import LatentIntervalModel, fit_copula

_MAX_CORRELATIONS = 300
_MAX_COMMON_CORRELATION = 0.99
# Each expansion of the root's bracket multiplies an end by the factor and adds the increment.
_BRACKET_FACTOR = 1.2
_BRACKET_INCREMENT = 0.002
_CORRELATION_TOLERANCE = 1e-8


class Dependence(Protocol):
    block: ParameterBlock

    def build_corr(self, params: Array) -> Array: ...

    def is_valid(self, params: Array) -> bool: ...

    def compute_log_dependence(self, intervals: LatentIntervals, params: Array) -> Array:
        """Return each period's joint log-probability less the sum of the marginal ones."""

    def compute_derivatives(
        self, latent: LatentIntervalModel, params: Array
    ) -> tuple[Array, Array]:
        """Differentiate the log-dependence in each log mean and dispersion, and in `params`."""

    def estimate(
        self, intervals: LatentIntervals, space: ParameterSpace, maxiter: int
    ) -> Solution: ...

    def draw_normal_scores(
        self, params: Array, shape: tuple[int, ...], rng: Generator
    ) -> Array: ...


def _estimate_by_moments(intervals: LatentIntervals) -> float:
    """Estimate the correlation from the latent means' cross-products and explained variance."""
    _, means, latent_variances = intervals.moments
    products, explained_products = (
        (x.sum(axis=1) ** 2 - (x**2).sum(axis=1)).sum() for x in (means, 1 - latent_variances)
    )
    return float(products / explained_products) if explained_products > 0 else 0.0


class CommonFactorDependence(Dependence):
    """One correlation for all pairs, which is not negative. Its cost is linear in the series."""

    block = ParameterBlock(Role.COPULA, ["copula.r"], 0, _MAX_COMMON_CORRELATION)

    def __init__(self, size: int) -> None:
        self._size = size

    @override
    def build_corr(self, params: Array) -> Array:
        return np.where(np.eye(self._size), 1, params[0])

    @override
    def is_valid(self, params: Array) -> bool:
        return True

    @override
    def compute_log_dependence(self, intervals: LatentIntervals, params: Array) -> Array:
        joint = kernel.evaluate_rectangles(intervals.lower, intervals.upper, params[0], False)[0]
        return joint - intervals.moments[0].sum(axis=1)

    @override
    def compute_derivatives(
        self, latent: LatentIntervalModel, params: Array
    ) -> tuple[Array, Array]:
        limits = latent.intervals.lower, latent.intervals.upper
        _, correlation_scores, limit_gradient = kernel.evaluate_rectangles(*limits, params[0], True)
        limit_gradient = limit_gradient - kernel.evaluate_rectangles(*limits, 0, True)[2]
        return np.array(
            [(limit_gradient * limit_derivative).sum(axis=0) for limit_derivative in latent.moves]
        ), correlation_scores[:, None]

    @override
    def estimate(self, intervals: LatentIntervals, space: ParameterSpace, maxiter: int) -> Solution:
        @cache
        def compute_score(r: float) -> float:
            return float(
                kernel.evaluate_rectangles(intervals.lower, intervals.upper, r, False)[1].sum()
            )

        lower_bound = float(space.lower[0])
        upper_bound = float(space.upper[0])
        low = high = min(max(_estimate_by_moments(intervals), lower_bound), upper_bound)
        # Each value costs an integral for every period, so the bracket starts narrow.
        while high < upper_bound and compute_score(high) > 0:
            low = high
            high = min(_BRACKET_FACTOR * high + _BRACKET_INCREMENT, upper_bound)
        while low > lower_bound and compute_score(low) < 0:
            high = low
            low = max(low / _BRACKET_FACTOR - _BRACKET_INCREMENT, lower_bound)
        if compute_score(low) > 0 > compute_score(high):
            correlation = optimize.brentq(compute_score, low, high, xtol=_CORRELATION_TOLERANCE)
        else:
            correlation = high if compute_score(high) >= 0 else low
        params = np.array([correlation])
        return Solution(
            params, float(self.compute_log_dependence(intervals, params).sum()), True, 0
        )

    @override
    def draw_normal_scores(self, params: Array, shape: tuple[int, ...], rng: Generator) -> Array:
        scores = rng.standard_normal(shape)
        scores *= np.sqrt(1 - params[0])
        scores += np.sqrt(params[0]) * rng.standard_normal((*shape[:-1], 1))
        return scores


class StructuredDependence(Dependence):
    """Any other structure, whose cost grows with the cube of the number of series."""

    def __init__(self, structure: CorrelationStructure) -> None:
        self.structure = structure
        self.block = ParameterBlock(Role.COPULA, structure.names, structure.lower, structure.upper)

    @override
    def build_corr(self, params: Array) -> Array:
        return self.structure.matrix(params)

    @override
    def is_valid(self, params: Array) -> bool:
        return is_definite(self.build_corr(params))

    @override
    def compute_log_dependence(self, intervals: LatentIntervals, params: Array) -> Array:
        return intervals.log_dependence(self.build_corr(params))

    @override
    def compute_derivatives(
        self, latent: LatentIntervalModel, params: Array
    ) -> tuple[Array, Array]:
        return latent.compute_derivatives(self.structure, params)[1:]

    @override
    def estimate(self, intervals: LatentIntervals, space: ParameterSpace, maxiter: int) -> Solution:
        return fit_copula(intervals, self.structure, space, "exact", maxiter)

    @override
    def draw_normal_scores(self, params: Array, shape: tuple[int, ...], rng: Generator) -> Array:
        cholesky_factor = np.linalg.cholesky(self.build_corr(params))
        return (
            rng.standard_normal(shape).reshape(-1, len(cholesky_factor)) @ cholesky_factor.T
        ).reshape(shape)


def build_dependence(copula: str, layout: Layout) -> Dependence | None:
    if copula == "independent":
        return None
    if copula == "equicorrelation" and layout.size > 1:
        return CommonFactorDependence(layout.size)
    correlation_dims = {"unstructured": [layout.size], "tensor": layout.shape}.get(copula, [])
    if (
        layout.size > MAX_DIMENSION
        or sum(k * (k - 1) // 2 for k in correlation_dims) > _MAX_CORRELATIONS
    ):
        raise InputError(
            f"copula={copula!r} is too large for {layout.size:,} series. Use 'equicorrelation'."
        )
    structure = build_correlation_structure(copula, layout)
    return None if structure is None else StructuredDependence(structure)
