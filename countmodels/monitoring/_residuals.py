"""A detector for each of several series: the running sum of its Pearson residuals."""

from dataclasses import dataclass

import numpy as np

from countmodels._utils._exceptions import (
    InputError,
    SmallSampleWarning,
    SpecificationWarning,
    warn,
)
from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names
from countmodels.diagnostics._familywise import MIN_OBSERVATIONS
from countmodels.diagnostics._linearized import (
    FiniteDifferencePlan,
    LinearizedRegression,
    compute_pearson_residuals,
)
from countmodels.monitoring._detectors import DetectorSums, MonitorReplicate, compute_boundary
from countmodels.process._protocols import CountProcess
from countmodels.process._sample import Sample

# Few or no events in training do not show that the mean is zero. So each variance is raised by
# this many events over the training periods, as in Agresti and Coull's interval for a proportion.
_PSEUDO_EVENTS = 4


def warn_of_unused_counts(sample: Sample, stop: int) -> None:
    """Warn of counts that the monitor cannot use because they depend on a series that ended."""
    if (start := stop - MIN_OBSERVATIONS) < sample.hold_back:
        return
    observed_mask = ~np.isnan(sample.panel.counts[start:stop])
    unused_mask = observed_mask.all(axis=0) & np.isnan(sample.counts[start:stop]).all(axis=0)
    if unused_mask.any():
        warn(
            "The monitor cannot use the latest counts of "
            f"{format_names(np.array(sample.panel.layout.series_names)[unused_mask], 6)}, as their "
            "conditional distribution depends on missing counts. Remove any series that has "
            "ended, or use TensorINGARCH.",
            SpecificationWarning,
        )


@dataclass(frozen=True)
class ResidualDetector:
    """Paths are (series, periods), in units of `limits`, and positive for a rise.

    `floors` are added to the variances, and are NaN for a series that is not monitored. The values
    that are summed are the residuals and their squares.
    """

    variance_floors: Array
    critical_values: Array
    gamma: float

    @classmethod
    def from_sample(cls, sample: Sample, gamma: float) -> ResidualDetector:
        observation_counts = sample.likelihood_mask.sum(axis=0)
        short_mask = observation_counts < MIN_OBSERVATIONS
        if short_mask.all():
            raise InputError(f"A monitor needs a series with at least {MIN_OBSERVATIONS} periods.")
        if short_mask.any():
            names = format_names(np.array(sample.panel.layout.series_names)[short_mask], 6)
            warn(
                f"The monitor excludes {names}, with fewer than {MIN_OBSERVATIONS} training "
                "periods. Refit when there are more.",
                SmallSampleWarning,
            )
        return cls(
            _PSEUDO_EVENTS / np.where(short_mask, np.nan, observation_counts),
            np.ones(len(observation_counts)),
            gamma,
        )

    @property
    def monitored_mask(self) -> Array:
        return ~np.isnan(self.variance_floors)

    def _compute_pearson(
        self, process: CountProcess, params: Array, rows: slice
    ) -> tuple[Array, Array]:
        # Placeholder periods may overflow; only those before them are ever read.
        with np.errstate(all="ignore"):
            distribution = process.build_distribution(params)[rows]
        return compute_pearson_residuals(
            distribution, process.sample.counts[rows], np.nan_to_num(self.variance_floors, nan=1)
        )

    def _compute_floor_proportion(self, scales: Array) -> Array:
        """Return the variance floor as a proportion of each variance."""
        return np.nan_to_num(self.variance_floors)[:, None] * scales**2

    def compute_summands(self, process: CountProcess, params: Array, rows: slice) -> DetectorSums:
        residuals, scales = self._compute_pearson(process, params, rows)
        return DetectorSums(
            np.array([residuals, residuals**2 + self._compute_floor_proportion(scales)]), scales > 0
        )

    def compute_path(self, training_sums: DetectorSums, monitoring_sums: DetectorSums) -> Array:
        training_count = np.where(
            self.monitored_mask[:, None], training_sums.observation_counts, np.nan
        )
        differences = (
            monitoring_sums.values[0]
            - monitoring_sums.observation_counts / training_count * training_sums.values[0]
        )
        scales = np.sqrt(training_sums.values[1]) * self.critical_values[:, None]
        return differences / (
            scales
            * compute_boundary(monitoring_sums.observation_counts, training_count, self.gamma)
        )

    def build_replicate(
        self,
        process: CountProcess,
        params: Array,
        true_params: Array,
        differences: FiniteDifferencePlan | None,
        training_length: int,
        rng: np.random.Generator,
    ) -> MonitorReplicate:
        """Build a replicate from counts drawn at `true_params`.

        With `differences`, a scoring step refits `params` first.
        """
        if differences is None:
            residuals, scales = self._compute_pearson(process, params, slice(None))
        else:
            floors = np.nan_to_num(self.variance_floors, nan=1)
            regression = LinearizedRegression(process, params, differences, floors, training_length)
            residuals = regression.residuals
            scales = regression.scales

        def compute_drift() -> Array:
            means = process.build_distribution(true_params).mean.T
            true_residuals = np.where(scales > 0, process.sample.counts.T - means, 0) * scales
            drift = (residuals - true_residuals)[:, training_length:].mean(axis=1)
            return np.array([drift, np.zeros(len(drift))])

        # The added events are not in the simulated counts, so noise represents them.
        floor_proportion = self._compute_floor_proportion(scales)
        noisy = residuals + np.sqrt(floor_proportion) * rng.standard_normal(floor_proportion.shape)
        summands = DetectorSums(np.array([noisy, residuals**2 + floor_proportion]), scales > 0)
        return MonitorReplicate(summands, training_length, compute_drift)
