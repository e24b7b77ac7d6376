"""Moments and scores of a count distribution, from its cdf over bins of adjacent counts."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from countmodels._utils._typing import Array
from countmodels._utils._validation import iter_chunks
from countmodels.distributions._distribution import ConditionalDistribution

# Adjacent counts are binned if there are more than this many.
_MAX_BINS = 128
_MIN_DENSITY = 1e-30
# Limits the change in the log density across one bin.
_MAX_LOG_DENSITY_CHANGE = 2
# An interval with less probability than this is replaced by its end nearest to the bulk.
_MIN_INTERVAL_PROBABILITY = 1e-9
# The approximate number of temporary arrays per bin, besides one per mixture component.
_TEMPORARY_ARRAY_COUNT = 16


class CountBins(NamedTuple):
    """Bins of counts, as (bins, periods, 1): the probability, mean and length of each."""

    probabilities: Array
    means: Array
    lengths: Array

    @property
    def variances(self) -> Array:
        return (self.lengths**2 - 1) / 12

    def compute_moments(self) -> Array:
        mean = (self.probabilities * self.means).sum(axis=0)
        return np.array(
            [mean, (self.probabilities * ((self.means - mean) ** 2 + self.variances)).sum(0)]
        )

    def laplace_transform(self, nodes: Array) -> Array:
        sd = np.sqrt(self.variances)
        sides = [np.maximum(self.means + k * sd, 0) for k in (-1, 1)] if sd.any() else [self.means]
        transforms = [
            [(self.probabilities * np.exp(-s * side)).sum(axis=0) for s in nodes] for side in sides
        ]
        return np.mean(transforms, axis=0)

    def compute_pair_statistics(self) -> Array:
        """Return P(Y = Y') and E|Y - Y'| for an independent copy Y'."""
        probabilities = self.probabilities
        lengths = self.lengths
        between = (
            2 * probabilities * self.means * (2 * probabilities.cumsum(axis=0) - probabilities - 1)
        )
        within = probabilities**2 * 4 * self.variances / lengths
        return np.array([probabilities**2 / lengths, between + within]).sum(axis=1)


class BinnedDistribution(ConditionalDistribution):
    """Sums over counts are exact, unless the support has more counts than there are bins."""

    @abstractmethod
    def __getitem__(self, rows: slice | Array) -> Self: ...

    @property
    @abstractmethod
    def _shape(self) -> tuple[int, ...]:
        """The numbers of periods, series and mixture components."""

    @abstractmethod
    def _compute_support(self) -> Array:
        """Return the smallest and largest counts of non-negligible probability."""

    def compute_bin_edges(
        self, low: Array | float, high: Array | float, max_bins: int = _MAX_BINS
    ) -> Array:
        """Return the bin edges from `low` to `high`, evenly spaced in the cube root."""
        min_count, max_count = np.clip(self._compute_support(), low, high)
        bin_count = int(min(np.nanmax(max_count - min_count, initial=0) + 1, max_bins))
        steps = np.arange(bin_count + 1)[:, None, None]
        roots = (
            np.cbrt(min_count) + (np.cbrt(max_count + 1) - np.cbrt(min_count)) * steps / bin_count
        )
        return np.maximum(min_count + steps, np.rint(roots**3))

    def build_bins(self, edges: Array, high: Array | float) -> CountBins:
        probabilities = np.maximum(np.diff(self.cdf(np.minimum(edges - 1, high)), axis=0), 0)
        probabilities[0] += _MIN_INTERVAL_PROBABILITY * (
            probabilities.sum(axis=0) < _MIN_INTERVAL_PROBABILITY
        )
        lengths = np.diff(edges, axis=0)
        bins = CountBins(
            probabilities / probabilities.sum(axis=0), edges[:-1] + (lengths - 1) / 2, lengths
        )
        if not np.nanmax(lengths, initial=1) > 1:
            return bins
        # Within a bin, the log pmf has the gradient estimated from the adjacent bins.
        log_densities = np.log(np.maximum(probabilities / lengths, _MIN_DENSITY))
        gradients = np.gradient(log_densities, axis=0) / np.gradient(bins.means, axis=0)
        max_gradients = _MAX_LOG_DENSITY_CHANGE / lengths
        shifts = np.clip(gradients, -max_gradients, max_gradients) * bins.variances
        return bins._replace(means=bins.means + shifts)

    def _iter_chunks(self) -> Iterator[slice]:
        """Iterate over short chunks of periods, to limit memory use."""
        return iter_chunks(
            self._shape[0],
            _MAX_BINS * (_TEMPORARY_ARRAY_COUNT + self._shape[2]),
        )

    def _reduce_bins(
        self,
        statistic: Callable[[CountBins], Array],
        low: Array | float = 0,
        high: Array | float = np.inf,
    ) -> Array:
        low, high = (np.broadcast_to(end, self._shape[:2]) for end in (low, high))
        row_chunks = ((self[k], low[k], high[k]) for k in self._iter_chunks())
        chunk_statistics = [
            statistic(
                distribution.build_bins(
                    distribution.compute_bin_edges(chunk_low, chunk_high), chunk_high
                )
            )
            for distribution, chunk_low, chunk_high in row_chunks
        ]
        return np.concatenate(chunk_statistics, axis=-2)

    @cached_property
    def _moments(self) -> Array:
        return self._reduce_bins(CountBins.compute_moments)

    @cached_property
    def mean(self) -> Array:  # type: ignore[override]
        return self._moments[0]

    @property
    def var(self) -> Array:
        return self._moments[1]

    def truncated_mean(self, low: Array | float, high: Array | float) -> Array:
        return self._reduce_bins(CountBins.compute_moments, low, high)[0]

    def truncated_laplace_transform(
        self, low: Array | float, high: Array | float, nodes: Array
    ) -> Array:
        return self._reduce_bins(lambda bins: bins.laplace_transform(nodes), low, high)

    @cached_property
    def _pair_statistics(self) -> Array:
        return self._reduce_bins(CountBins.compute_pair_statistics)

    def sum_squared_pmf(self) -> Array:
        return self._pair_statistics[0]

    def gini_mean_difference(self) -> Array:
        return self._pair_statistics[1]
