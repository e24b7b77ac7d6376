"""Vectorized count distributions: the interface that forecasts and diagnostics use."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import numpy as np
from scipy import special

from countmodels._utils._typing import Array
from countmodels._utils._validation import iter_chunks

# The largest count up to which float64 represents every integer.
MAX_EXACT_COUNT = 2.0**53
# Keeps rounding error in probability * path count from selecting the next order statistic.
RANK_TOLERANCE = 1e-9
# The mode search excludes this probability in each tail, and refines a grid of this many intervals.
_MODE_SEARCH_TAIL = 1e-4
_MODE_GRID_INTERVALS = 32
_MODE_TIE_DECIMALS = 12
# An upper tail above this is computed as a complement, without loss of precision.
_MIN_COMPLEMENT_TAIL = 0.1
_MAX_GEOMETRIC_RATIO = 1 - 1e-16
# Stands for log(0) where -inf would give NaN.
_MIN_LOG_PROBABILITY = -1e300
# The kernel density estimate behind an empirical mode: the quantiles that bound its grid, its
# minimum bandwidth, and the grid's size and extent beyond the upper quartile, in bandwidths.
_KDE_LOWER_PROBABILITY = 0.001
_KDE_UPPER_PROBABILITY = 0.98
_KDE_MIN_BANDWIDTH = 1.5
_KDE_BANDWIDTHS_PER_IQR = 4
_KDE_GRID_SIZE = 200
_KDE_GRID_EXTENT = 8


class Distribution(ABC):
    """One distribution per period and series. Arguments broadcast to (periods, series)."""

    mean: Array
    # Whether any probability is a proportion of simulated counts, and so is coarse in the tails.
    is_empirical = False
    # The largest count that a conditional distribution allows.
    trials: Array | float = np.inf

    @property
    def truncated_mass(self) -> float:
        """The maximum probability that a finite pmf table omits."""
        return 0.0

    @property
    @abstractmethod
    def var(self) -> Array: ...

    @abstractmethod
    def logpmf(self, k: Array) -> Array: ...

    @abstractmethod
    def cdf(self, k: Array) -> Array: ...

    def pmf(self, k: Array) -> Array:
        return np.exp(self.logpmf(k))

    def interval_logprob(self, low: Array, high: Array) -> Array:
        """Return log P(low <= Y <= high). `high` may be infinite."""
        upper_cdf = np.where(high < np.inf, self.cdf(np.where(high < np.inf, high, 0)), 1)
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(upper_cdf - self.cdf(low - 1), 0))

    def quantile(self, q: float) -> Array:
        """Return the smallest count with cdf >= `q`, by bisection within Cantelli's bounds."""
        std = np.sqrt(self.var)
        lower = np.maximum(np.floor(self.mean - std * np.sqrt((1 - q) / q)) - 1, -1)
        upper = np.minimum(np.ceil(self.mean + std * np.sqrt(q / (1 - q))) + 1, MAX_EXACT_COUNT)
        while (upper - lower > 1).any():
            middle = np.ceil((lower + upper) / 2)
            is_reached = self.cdf(middle) >= q
            lower = np.where(is_reached, lower, middle)
            upper = np.where(is_reached, middle, upper)
        return upper

    def mode(self) -> Array:
        """Return the mode, by successive grid refinement. Zero is checked separately."""
        low = self.quantile(_MODE_SEARCH_TAIL)
        high = self.quantile(1 - _MODE_SEARCH_TAIL)
        fractions = np.linspace(0, 1, _MODE_GRID_INTERVALS + 1)[:, None, None]
        while True:
            grid = np.round(low + (high - low) * fractions)
            # Rounding lets the smaller count win an exact tie.
            best_index = np.round(self.logpmf(grid), _MODE_TIE_DECIMALS).argmax(axis=0)[None]
            mode = np.take_along_axis(grid, best_index, 0)[0]
            if not (high - low > _MODE_GRID_INTERVALS).any():
                zero = np.zeros_like(mode)
                return np.where(self.logpmf(zero) > self.logpmf(mode), zero, mode)
            low = np.take_along_axis(grid, np.maximum(best_index - 1, 0), 0)[0]
            next_index = np.minimum(best_index + 1, _MODE_GRID_INTERVALS)
            high = np.take_along_axis(grid, next_index, 0)[0]


class ConditionalDistribution(Distribution):
    """The distribution of each count given its past, with the methods that diagnostics use."""

    # Below this, `cdf` and `sf` lose precision to underflow.
    _min_tail_probability = 1e-280

    @abstractmethod
    def __getitem__(self, rows: slice | Array) -> ConditionalDistribution: ...

    @abstractmethod
    def sf(self, k: Array) -> Array: ...

    def laplace_transform(self, s: Array | float) -> Array:
        """E exp(-s Y): the generating function at exp(-s). `s` is a number or (nodes, 1, 1)."""
        values = self.truncated_laplace_transform(0, np.inf, np.ravel(s))
        return values if np.ndim(s) else values[0]

    def laplace_residuals(self, counts: Array, nodes: Array) -> Array:
        """Return exp(-s y) minus its mean, as (nodes, periods, series); 0 if y is missing."""
        s = nodes[:, None, None]
        return np.where(np.isnan(counts), 0, np.exp(-s * counts) - self.laplace_transform(s))

    def sum_laplace_residuals(self, counts: Array, nodes: Array) -> Array:
        """Sum the Laplace transform residuals over time."""
        blocks = iter_chunks(len(nodes), 8 * counts.size)
        return np.vstack([self.laplace_residuals(counts, nodes[k]).sum(axis=1) for k in blocks])

    def truncated_mean(self, low: Array | float, high: Array | float) -> Array:
        """Return E[Y | low <= Y <= high].

        Censored counts need this and `truncated_laplace_transform`. A subclass without them must
        override the Laplace transform and `mean_absolute_deviation`.
        """
        raise NotImplementedError

    def truncated_laplace_transform(
        self, low: Array | float, high: Array | float, nodes: Array
    ) -> Array:
        """Return E[exp(-s Y) | low <= Y <= high], as (nodes, periods, series)."""
        raise NotImplementedError

    @abstractmethod
    def sum_squared_pmf(self) -> Array:
        """P(Y = Y') for an independent copy Y': the sum of squared probabilities."""

    @abstractmethod
    def gini_mean_difference(self) -> Array:
        """E|Y - Y'| for an independent copy Y'."""

    def mean_absolute_deviation(self, k: Array) -> Array:
        """E|Y - k|."""
        cdf = self.cdf(k)
        return self.mean - k + 2 * np.where(cdf == 0, 0, cdf * (k - self.truncated_mean(0, k)))

    def _compute_log_tail(self, tail: Array, first_count: Array, direction: int) -> Array:
        """Where the tail underflows, sum it as a geometric series from its first term."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            log_tail = np.log(tail)
            underflow_mask = (tail < self._min_tail_probability) & (first_count >= 0)
            if not underflow_mask.any():
                return log_tail
            log_first_term = self.logpmf(first_count)
            ratio = np.nan_to_num(np.exp(self.logpmf(first_count + direction) - log_first_term))
            log_sum = log_first_term - np.log1p(-np.minimum(ratio, _MAX_GEOMETRIC_RATIO))
            return np.where(underflow_mask, log_sum, log_tail)

    def logcdf(self, k: Array) -> Array:
        return self._compute_log_tail(self.cdf(k), k, -1)

    def logsf(self, k: Array) -> Array:
        return self._compute_log_tail(self.sf(k), k + 1, 1)

    def normal_scores(self, k: Array, *fractions: Array | float) -> list[Array]:
        """The normal quantile of F(k - 1) + fraction * P(k), taken from the nearer tail."""
        log_below = self.logcdf(k - 1)
        log_pmf = self.logpmf(k)
        with np.errstate(divide="ignore", invalid="ignore"):
            # Tails are expensive, and subtraction loses precision only for a small one.
            upper_tail = -np.expm1(np.logaddexp(log_below, log_pmf))
            is_large = upper_tail > _MIN_COMPLEMENT_TAIL
            log_above = np.where(
                is_large, np.log(upper_tail), self.logsf(np.where(is_large, -1, k))
            )
        return [
            compute_normal_score(log_below, log_pmf, log_above, fraction) for fraction in fractions
        ]


def compute_normal_score(
    log_below: Array, log_within: Array, log_above: Array, fraction: Array | float
) -> Array:
    """Return the normal quantile at `fraction` of an interval's probability.

    The other arguments are the log-probabilities below, within and above the interval.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        lower = np.logaddexp(log_below, log_within + np.log(fraction))
        upper = np.logaddexp(log_above, log_within + np.log1p(-np.asarray(fraction)))
        score = special.ndtri_exp(np.minimum(lower, upper))
    return np.where(lower < upper, score, -score)


class Mixture(Distribution):
    """Components lie along the first axis of `components.mean`. Weights may vary by period."""

    def __init__(self, components: Distribution, weights: Array) -> None:
        self._components = components
        self._weights = weights.reshape(len(weights), -1, 1)
        self.mean = self._average(components.mean)

    def _average(self, values: Array) -> Array:
        return (values * self._weights).sum(axis=-3)

    def _add_component_axis(self, k: Array) -> Array:
        k = np.asarray(k)
        return k[..., None, :, :] if k.ndim >= 2 else k

    @property
    def var(self) -> Array:
        return self._average(self._components.var + (self._components.mean - self.mean) ** 2)

    def logpmf(self, k: Array) -> Array:
        terms = self._components.logpmf(self._add_component_axis(k))
        # SciPy's logsumexp costs ten times as much at this size.
        with np.errstate(divide="ignore", invalid="ignore"):
            terms = terms + np.log(self._weights)
            max_term = np.maximum(terms.max(axis=-3, keepdims=True), _MIN_LOG_PROBABILITY)
            return np.log(np.exp(terms - max_term).sum(axis=-3)) + max_term[..., 0, :, :]

    def cdf(self, k: Array) -> Array:
        return self._average(self._components.cdf(self._add_component_axis(k)))


class EqualWeightMixture(Distribution):
    """An equally weighted mixture of arbitrary distributions."""

    def __init__(self, components: Sequence[Distribution]) -> None:
        self._components = components
        self.is_empirical = any(component.is_empirical for component in components)
        self.mean = np.mean([component.mean for component in components], axis=0)

    @property
    def truncated_mass(self) -> float:
        return max(component.truncated_mass for component in self._components)

    @cached_property
    def var(self) -> Array:
        return np.mean(
            [component.var + (component.mean - self.mean) ** 2 for component in self._components],
            axis=0,
        )

    def logpmf(self, k: Array) -> Array:
        log_sum = reduce(np.logaddexp, (component.logpmf(k) for component in self._components))
        return log_sum - np.log(len(self._components))

    def cdf(self, k: Array) -> Array:
        total = reduce(np.add, (component.cdf(k) for component in self._components))
        return total / len(self._components)


class Empirical(Distribution):
    """The empirical distribution of simulated counts, shape (paths, periods, series)."""

    is_empirical = True

    def __init__(self, paths: Array) -> None:
        self._sorted = np.sort(paths, axis=0)
        self.mean = paths.mean(axis=0)

    @property
    def var(self) -> Array:
        return self._sorted.var(axis=0)

    def cdf(self, k: Array) -> Array:
        k = k + np.zeros(self.mean.shape)
        cumulative_counts = np.empty(k.shape)
        for period, series in np.ndindex(self.mean.shape):
            draws = self._sorted[:, period, series]
            cumulative_counts[..., period, series] = np.searchsorted(
                draws, k[..., period, series], "right"
            )
        return cumulative_counts / len(self._sorted)

    def logpmf(self, k: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.cdf(k) - self.cdf(k - 1))

    def quantile(self, q: float) -> Array:
        return self._sorted[max(int(np.ceil(q * len(self._sorted) - RANK_TOLERANCE)) - 1, 0)]

    def mode(self) -> Array:
        modes = np.empty(self.mean.shape)
        for index in np.ndindex(modes.shape):
            modes[index] = _estimate_smoothed_mode(self._sorted[:, index[0], index[1]])
        return modes


def _estimate_smoothed_mode(draws: Array) -> float:
    """Estimate the mode of sorted `draws`. With many distinct values, the raw mode is noisy."""
    values, frequencies = np.unique(draws, return_counts=True)
    probabilities = np.array([_KDE_LOWER_PROBABILITY, 0.25, 0.75, _KDE_UPPER_PROBABILITY])
    low, lower_quartile, upper_quartile, high = draws[(probabilities * len(draws)).astype(int)]
    bandwidth = (upper_quartile - lower_quartile) / _KDE_BANDWIDTHS_PER_IQR
    if bandwidth < _KDE_MIN_BANDWIDTH:
        return values[frequencies.argmax()]
    high = min(high, upper_quartile + _KDE_GRID_EXTENT * bandwidth)
    grid = np.unique(np.round(np.linspace(low, high, _KDE_GRID_SIZE)))
    density = np.exp(-(((grid[:, None] - values) / bandwidth) ** 2) / 2) @ frequencies
    zero_count = frequencies[0] if values[0] == 0 else 0
    return (
        0 if zero_count > density.max() / bandwidth / np.sqrt(2 * np.pi) else grid[density.argmax()]
    )


class ConcatenatedDistribution(Distribution):
    """Distributions for consecutive blocks of periods, concatenated."""

    def __init__(self, segments: Sequence[Distribution]) -> None:
        self._segments = segments
        self.is_empirical = any(segment.is_empirical for segment in segments)
        self._ends = np.cumsum([len(segment.mean) for segment in segments])[:-1]
        self.mean = np.concatenate([segment.mean for segment in segments])

    @property
    def truncated_mass(self) -> float:
        return max(segment.truncated_mass for segment in self._segments)

    def _map_segments(self, k: Array, method: Callable[[Distribution, Array], Array]) -> Array:
        blocks = np.split(k + np.zeros(self.mean.shape), self._ends, axis=-2)
        values = [
            method(segment, block) for segment, block in zip(self._segments, blocks, strict=True)
        ]
        return np.concatenate(values, axis=-2)

    @property
    def var(self) -> Array:
        return np.concatenate([segment.var for segment in self._segments])

    def logpmf(self, k: Array) -> Array:
        return self._map_segments(k, lambda segment, block: segment.logpmf(block))

    def cdf(self, k: Array) -> Array:
        return self._map_segments(k, lambda segment, block: segment.cdf(block))

    def pmf(self, k: Array) -> Array:
        return self._map_segments(k, lambda segment, block: segment.pmf(block))

    def quantile(self, q: float) -> Array:
        return np.concatenate([segment.quantile(q) for segment in self._segments])

    def mode(self) -> Array:
        return np.concatenate([segment.mode() for segment in self._segments])
