"""Distributions stored as pmf tables."""

from functools import cached_property

import numpy as np

from countmodels._utils._typing import Array
from countmodels.distributions._distribution import Distribution

# A table grows until it omits less probability than this, or reaches its size limit.
TABLE_TAIL_TOLERANCE = 1e-11
# A table initially extends this many standard deviations, plus the margin, above the mean.
_INITIAL_WIDTH_STDS = 8
_INITIAL_WIDTH_MARGIN = 16
_MAX_INITIAL_WIDTH = 2.0**60
_MODE_TIE_DECIMALS = 14


def find_unique_rows(values: Array) -> tuple[Array, Array]:
    """Return an index of each unique row, and the inverse mapping. Faster than np.unique."""
    order = np.lexsort(values.T)
    sorted_values = values[order]
    is_new = np.ones(len(values), bool)
    is_new[1:] = (sorted_values[1:] != sorted_values[:-1]).any(axis=1)
    inverse = np.empty(len(values), np.intp)
    inverse[order] = is_new.cumsum() - 1
    return order[is_new], inverse


def compute_initial_width(mean: Array, var: Array) -> int:
    """Return a power of two that covers the bulk of every distribution."""
    std = np.sqrt(np.maximum(var, 0))
    max_count = np.nanmax(mean + _INITIAL_WIDTH_STDS * std, initial=0) + _INITIAL_WIDTH_MARGIN
    return 2 ** int(np.ceil(np.log2(min(max_count, _MAX_INITIAL_WIDTH))))


class TabulatedDistribution(Distribution):
    """A subclass sets `_table`: pmf rows, and each element's row index, or -1 if missing."""

    _table: tuple[Array, Array]

    @cached_property
    def _cumulative(self) -> Array:
        return np.minimum(self._table[0].cumsum(axis=1), 1)

    @property
    def truncated_mass(self) -> float:
        return float(1 - self._cumulative[:, -1].min(initial=1))

    def _expand_rows(self, values: Array) -> Array:
        """Map `values`, with one table row per index of the last axis, to (periods, series)."""
        nan_column = np.full((*values.shape[:-1], 1), np.nan)
        return np.concatenate([values, nan_column], axis=-1)[..., self._table[1]]

    def _look_up(self, table: Array, k: Array, fill_value: float) -> Array:
        k, rows = np.broadcast_arrays(k, self._table[1])
        missing_mask = np.isnan(k) | (rows < 0)
        width = table.shape[1]
        if missing_mask.all():
            return np.full(k.shape, np.nan)
        values = table[rows, np.clip(np.nan_to_num(k), 0, width - 1).astype(np.intp)]
        return np.select([missing_mask, k < 0, k >= width], [np.nan, 0, fill_value], values)

    def pmf(self, k: Array) -> Array:
        return self._look_up(self._table[0], k, 0)

    def logpmf(self, k: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.pmf(k))

    def cdf(self, k: Array) -> Array:
        return self._look_up(self._cumulative, k, 1)

    def sf(self, k: Array) -> Array:
        return 1 - self.cdf(k)

    def quantile(self, q: float) -> Array:
        return self._expand_rows((self._cumulative < q).sum(axis=1))

    def mode(self) -> Array:
        return self._expand_rows(np.round(self._table[0], _MODE_TIE_DECIMALS).argmax(axis=1))

    def tabulated_laplace(self, s: Array | float) -> Array:
        table = self._table[0]
        values = np.exp(-np.reshape(s, (*np.shape(s)[:1], 1)) * np.arange(table.shape[1]))
        return self._expand_rows(values @ table.T)

    def sum_squared_pmf(self) -> Array:
        return self._expand_rows((self._table[0] ** 2).sum(axis=1))

    def gini_mean_difference(self) -> Array:
        return 2 * (self.mean - self._expand_rows(((1 - self._cumulative) ** 2).sum(axis=1)))

    def mean_absolute_deviation(self, k: Array) -> Array:
        clipped_k = np.minimum(k, self._cumulative.shape[1])
        cdf_sum = (
            self._look_up(self._cumulative.cumsum(axis=1), clipped_k - 1, np.nan) + k - clipped_k
        )
        return self.mean - k + 2 * cdf_sum


class DenseTableDistribution(TabulatedDistribution):
    """A distribution given by (periods, series, counts) probabilities and exact moments."""

    def __init__(self, probabilities: Array, mean: Array, var: Array) -> None:
        rows = np.arange(mean.size).reshape(mean.shape)
        self._table = np.maximum(probabilities, 0).reshape(mean.size, -1), rows
        self.mean = mean
        self._var = var

    @property
    def var(self) -> Array:
        return self._var
