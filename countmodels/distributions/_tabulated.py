"""A forecast distribution with a cached pmf table, from which its quantiles are computed."""

from collections.abc import Sequence
from functools import cached_property
from typing import TypeGuard

import numpy as np

from countmodels._cext.families.mixtures import tabulate
from countmodels._utils._typing import Array
from countmodels.distributions._distribution import Distribution
from countmodels.distributions.families._family import Family
from countmodels.distributions.families._negbin import NegativeBinomial
from countmodels.distributions.families._poisson import Poisson

# Beyond these widths bisection is faster. The first is for a pmf with a recurrence.
_MAX_RECURRENCE_WIDTH = 8192
_MAX_WIDTH = 512
_MAX_TABLE_SIZE = 2_000_000
# The table's cdf is accurate to well within the first value, if it reaches the second.
_CDF_TOLERANCE = 1e-10
_MIN_TABLE_MASS = 1 - 1e-7
# A table's width is mean + a * std + b * var / mean, which covers all but 1e-9 of a normal or a
# geometric tail.
_NORMAL_TAIL_FACTOR = 6
_GEOMETRIC_TAIL_FACTOR = 15
_MIN_MEAN = 1e-300
_MODE_TIE_TOLERANCE = 1e-12


def _is_tabulable(distribution: Distribution) -> TypeGuard[Family]:
    """Return whether the variance gives a table width, and shapes are constant over time."""
    if not isinstance(distribution, Family):
        return False
    return (
        distribution.is_quadratic
        and not distribution.is_bounded
        and all(shape.ndim < 2 for shape in distribution.shapes)
    )


class TableCachedDistribution(Distribution):
    """A pmf table that falls back to the `exact` distribution.

    That distribution is a concatenation of `mixtures`, each given as components and weights.
    """

    def __init__(self, exact: Distribution, mixtures: Sequence[tuple[Distribution, Array]]) -> None:
        self._exact = exact
        self._mixtures = mixtures
        self.mean = exact.mean

    @property
    def truncated_mass(self) -> float:
        return self._exact.truncated_mass

    @property
    def var(self) -> Array:
        return self._exact.var

    def logpmf(self, k: Array) -> Array:
        return self._exact.logpmf(k)

    def cdf(self, k: Array) -> Array:
        return self._exact.cdf(k)

    def interval_logprob(self, low: Array, high: Array) -> Array:
        return self._exact.interval_logprob(low, high)

    @cached_property
    def _table(self) -> Array | None:
        """(periods, series, counts), unless that would be too large."""
        width = 1.0
        tables = []
        for components, _ in self._mixtures:
            if not _is_tabulable(components):
                return None
            mean = components.mean
            var = components.var
            max_count = (
                mean
                + _NORMAL_TAIL_FACTOR * np.sqrt(var)
                + _GEOMETRIC_TAIL_FACTOR * var / np.maximum(mean, _MIN_MEAN)
            )
            width = np.maximum(width, max_count.max() + 1)
            max_width = (
                _MAX_RECURRENCE_WIDTH
                if type(components) in (Poisson, NegativeBinomial)
                else _MAX_WIDTH
            )
            if not width <= min(max_width, _MAX_TABLE_SIZE / self.mean.size):
                return None
        for components, weights in self._mixtures:
            assert isinstance(components, Family)
            means = components.mean.reshape(len(weights), -1, series := self.mean.shape[1])
            shapes = components.shape_table(series)
            period_weights = weights.reshape(len(weights), -1) + np.zeros(means.shape[:2])
            tables.append(tabulate(components.kernel(), shapes, means, period_weights, int(width)))
        return np.concatenate(tables)

    @cached_property
    def _cumulative(self) -> Array | None:
        if self._table is None:
            return None
        cumulative = self._table.cumsum(axis=2)
        return cumulative if cumulative[..., -1].min() > _MIN_TABLE_MASS else None

    def quantile(self, q: float) -> Array:
        if (cumulative := self._cumulative) is not None and q < _MIN_TABLE_MASS - _CDF_TOLERANCE:
            quantiles = (cumulative >= q - _CDF_TOLERANCE).argmax(axis=2)
            if (quantiles == (cumulative >= q + _CDF_TOLERANCE).argmax(axis=2)).all():
                return quantiles.astype(float)
        return self._exact.quantile(q)

    def mode(self) -> Array:
        if self._table is None or self._cumulative is None:
            return self._exact.mode()
        # The smaller count wins a tie.
        max_pmf = self._table.max(axis=2, keepdims=True)
        return (self._table >= max_pmf * (1 - _MODE_TIE_TOLERANCE)).argmax(axis=2).astype(float)

    def ranked_probability(self, counts: Array) -> Array | None:
        """Return the ranked probability score of `counts`, or None without a table."""
        if (cumulative := self._cumulative) is None:
            return None
        width = cumulative.shape[2]
        errors = cumulative - (np.arange(width) >= counts[..., None])
        return (errors**2).sum(axis=2) + np.maximum(counts - width, 0)
