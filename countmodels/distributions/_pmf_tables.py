"""Pmf tables over a wide range of counts."""

import numpy as np
from scipy import interpolate

from countmodels._utils._typing import Array
from countmodels._utils._validation import iter_chunks
from countmodels.distributions._distribution import Distribution

# Probabilities per block. A mixture evaluates about a hundred components for each.
_BLOCK_SIZE = 20_000
# Counts below this are never interpolated, nor are short ranges of counts.
_MIN_INTERPOLATED_COUNT = 256
_MIN_INTERPOLATED_LENGTH = 4096
_INITIAL_NODE_COUNT = 128
# A spline is used only if each node replaces at least this many counts.
_MIN_COUNTS_PER_NODE = 4
_SPLINE_DEGREE = 5
_TOLERANCE = 1e-9
# The tolerance is relaxed for log-probabilities this far below their maximum.
_LOG_PMF_RANGE = 20
_MIN_LOG_PMF = -700


def tabulate_pmf(distribution: Distribution, counts: Array, as_log: bool = False) -> Array:
    """Return the pmf, or its log if `as_log`, as (counts, periods, series)."""
    table = np.empty((len(counts), *distribution.mean.shape))
    block_size = max(_BLOCK_SIZE // distribution.mean.size, 1)
    for start in range(0, len(counts), block_size):
        block_counts = counts[start : start + block_size, None, None]
        table[start : start + block_size] = (
            distribution.logpmf(block_counts) if as_log else distribution.pmf(block_counts)
        )
    return np.maximum(table, _MIN_LOG_PMF) if as_log else table


def _fit_log_pmf_spline(
    distribution: Distribution, low: int, high: int
) -> interpolate.BSpline | None:
    """Fit a spline to the log pmf in sqrt(count), refining it until new nodes agree with it."""
    node_count = _INITIAL_NODE_COUNT
    spline = None
    while node_count < (high - low) / _MIN_COUNTS_PER_NODE:
        nodes = np.unique(np.round(np.linspace(np.sqrt(low), np.sqrt(high), node_count) ** 2))
        log_pmf = tabulate_pmf(distribution, nodes, as_log=True)
        previous_spline = spline
        if np.isnan(log_pmf).any():
            return None
        spline = interpolate.make_interp_spline(np.sqrt(nodes), log_pmf, _SPLINE_DEGREE)
        if previous_spline is not None:
            errors = np.abs(previous_spline(np.sqrt(nodes)) - log_pmf)
            weights = np.minimum(np.exp(log_pmf - log_pmf.max(axis=0) + _LOG_PMF_RANGE), 1)
            # Doubling the nodes divides the error by 2^(degree + 1).
            if (errors * weights).max() < 2 ** (_SPLINE_DEGREE + 1) * _TOLERANCE:
                return spline
        node_count *= 2
    return None


def fill_pmf_table(distribution: Distribution, table: Array, start: int) -> None:
    """Write the probability of each count from `start` on to that row of `table`."""
    low = max(start, _MIN_INTERPOLATED_COUNT)
    is_long = len(table) - low > _MIN_INTERPOLATED_LENGTH and not distribution.is_empirical
    spline = _fit_log_pmf_spline(distribution, low, len(table) - 1) if is_long else None
    if spline is None:
        table[start:] = tabulate_pmf(distribution, np.arange(start, len(table)))
        return
    table[start:low] = tabulate_pmf(distribution, np.arange(start, low))
    for rows in iter_chunks(len(table) - low, distribution.mean.size):
        log_pmf = spline(np.sqrt(np.arange(low + rows.start, low + rows.stop)))
        table[low:][rows] = np.where(log_pmf > _MIN_LOG_PMF + 1, np.exp(log_pmf), 0)
