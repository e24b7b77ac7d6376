"""Detectors of a change in the generating function, for monitoring (Hudecová, 2024, 3.4)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from countmodels._utils._typing import Array
from countmodels.process._protocols import CountProcess


class DetectorSums(NamedTuple):
    """A detector's summands, and the number of counts in each. The last axis is time."""

    values: Array
    observation_counts: Array

    def select_periods(self, periods: slice) -> DetectorSums:
        return DetectorSums(self.values[..., periods], self.observation_counts[..., periods])

    def compute_total(self) -> DetectorSums:
        return DetectorSums(
            self.values.sum(axis=-1, keepdims=True),
            self.observation_counts.sum(axis=-1, keepdims=True),
        )

    def compute_running_totals(self) -> DetectorSums:
        return DetectorSums(self.values.cumsum(axis=-1), self.observation_counts.cumsum(axis=-1))

    def add_sums(self, other: DetectorSums) -> DetectorSums:
        return DetectorSums(
            self.values + other.values, self.observation_counts + other.observation_counts
        )


class MonitorReplicate(NamedTuple):
    """A resampled history's summands by period.

    `compute_drift` returns their mean after training. Only an open-ended monitor calls it.
    """

    summands: DetectorSums
    training_length: int
    compute_drift: Callable[[], Array]


class Detector(Protocol):
    def compute_summands(self, process: CountProcess, params: Array, rows: slice) -> DetectorSums:
        """Return the summands of each period in `rows`."""

    def compute_path(self, training_sums: DetectorSums, monitoring_sums: DetectorSums) -> Array:
        """Return the detector path, from the training total and the later running totals."""


def compute_boundary(new_count: Array, training_count: Array | int, gamma: float) -> Array:
    """Return the weight function (1.13) after `training_count` and then `new_count` counts."""
    s = np.maximum(new_count, 1) / training_count
    return (1 + s) * (s / (1 + s)) ** gamma


@dataclass(frozen=True)
class _IntegralDetector:
    """`nodes` and `weights` integrate over u = exp(-node)."""

    nodes: Array
    weights: Array
    gamma: float

    def _integrate_path(self, differences: Array, new_count: Array, training_count: int) -> Array:
        """Integrate the squared `differences`, which (3.22) and (3.25) scale by 1 / sqrt(T)."""
        # A running sum rounds in the same way however many periods come at once.
        integral = np.cumsum(self.weights[:, None] * differences**2, axis=0)[-1]
        return (
            integral / training_count / compute_boundary(new_count, training_count, self.gamma) ** 2
        )


@dataclass(frozen=True)
class ConditionalDetector(_IntegralDetector):
    """Detector (3.25), for any model. If `includes_initial_count`, T includes the initial count."""

    includes_initial_count: bool

    def compute_summands(self, process: CountProcess, params: Array, rows: slice) -> DetectorSums:
        observed = process.sample.observed[rows]
        # Placeholder periods may overflow; only those before them are ever read.
        with np.errstate(all="ignore"):
            residuals = observed.laplace_residuals(
                process.build_distribution(params)[rows], self.nodes
            )
        return DetectorSums(residuals[:, :, 0], ~np.isnan(observed.counts[:, 0]))

    def compute_path(self, training_sums: DetectorSums, monitoring_sums: DetectorSums) -> Array:
        training_count = (
            int(training_sums.observation_counts[0]) + 1
            if self.includes_initial_count
            else int(training_sums.observation_counts[0])
        )
        return self._integrate_path(
            monitoring_sums.values
            - monitoring_sums.observation_counts / training_count * training_sums.values,
            monitoring_sums.observation_counts,
            training_count,
        )


@dataclass(frozen=True)
class MarginalDetector(_IntegralDetector):
    """Detector (3.22), for a binomial INAR(1) with any innovation distribution."""

    coefficient: float

    def _compute_powers(self, counts: Array) -> Array:
        """Return u^y and (1 + a (u - 1))^y, the thinned version; zero for a missing count."""
        logs = np.array([-self.nodes, np.log1p(self.coefficient * np.expm1(-self.nodes))])
        return np.nan_to_num(np.exp(logs[:, :, None] * counts))

    def compute_summands(self, process: CountProcess, params: Array, rows: slice) -> DetectorSums:
        counts = process.sample.panel.counts[rows, 0]
        return DetectorSums(self._compute_powers(counts), ~np.isnan(counts))

    def compute_path(self, training_sums: DetectorSums, monitoring_sums: DetectorSums) -> Array:
        training_count = int(training_sums.observation_counts[0])
        differences = (
            monitoring_sums.values[0] * training_sums.values[1]
            - training_sums.values[0] * monitoring_sums.values[1]
        )
        return self._integrate_path(
            differences / training_count, monitoring_sums.observation_counts, training_count
        )

    def build_pairs_bootstrap(
        self, counts: Array, horizon: int
    ) -> Callable[[np.random.Generator], MonitorReplicate]:
        """Return a function that resamples pairs of the training `counts` (Algorithm 3)."""
        powers, thinned_powers = self._compute_powers(counts)
        innovation_pgf = powers.sum(axis=1) / np.maximum(thinned_powers.sum(axis=1), 1e-300)
        pair_indices = np.flatnonzero(~np.isnan(counts[1:] + counts[:-1])) + 1
        residuals = (
            powers[:, pair_indices] - innovation_pgf[:, None] * thinned_powers[:, pair_indices - 1]
        )
        pool = np.array([residuals, thinned_powers[:, pair_indices]])
        training_count = int((~np.isnan(counts)).sum())

        def draw_replicate(rng: np.random.Generator) -> MonitorReplicate:
            values = pool[:, :, rng.integers(len(pair_indices), size=training_count + horizon)]
            values[0, :, 0] = 0
            return MonitorReplicate(
                DetectorSums(values, np.ones(training_count + horizon)),
                training_count,
                lambda: pool.mean(axis=2),
            )

        return draw_replicate
