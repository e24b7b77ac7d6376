"""The counts of a matrix INAR, some of whose series may start late or end early."""

from functools import cached_property, partial
from typing import override

import numpy as np

from countmodels._utils._typing import Array
from countmodels.data._panel import Panel
from countmodels.data._spans import find_periods_outside_spans
from countmodels.estimation._moments import compute_column_means
from countmodels.models.matrix_inar._structures import MatrixStructure
from countmodels.process._lagged import LaggedSample

# An imputed value is the average of this many of its series' nearest counts.
_IMPUTATION_WINDOW = 30
# An informative series has this many terms more than its longest lag plus its coefficient count.
_MIN_EXTRA_TERMS = 10
# Absent series are imputed if they would drop more than this proportion of any series' terms.
_MAX_DROPPED_PROPORTION = 0.5


def _find_dependent_counts(structure: MatrixStructure, missing: Array) -> Array:
    """Return the mask of counts whose mean depends on a missing count."""
    mask = np.zeros(missing.shape, bool)
    rows = np.flatnonzero(missing.any(axis=1))
    dependent_mask = structure.find_dependent_series(missing[rows])
    for lag in structure.lags:
        in_range_mask = rows + lag < len(mask)
        mask[rows[in_range_mask] + lag] |= dependent_mask[in_range_mask]
    return mask


def _find_dropped_terms(structure: MatrixStructure, sample: LaggedSample) -> Array:
    return _find_dependent_counts(structure, np.isnan(sample.history))


class MatrixSample(LaggedSample):
    """Drops the terms that depend on a missing count, which leaves the others exact.

    Absent series are imputed instead if they would drop over half of any series' terms.
    """

    def __init__(self, panel: Panel, hold_back: int, structure: MatrixStructure) -> None:
        self._structure = structure
        super().__init__(panel, hold_back, structure.lags, partial(_find_dropped_terms, structure))

    @cached_property
    def absent_mask(self) -> Array:
        """True where a series has not started or has ended, while others are observed."""
        missing = np.isnan(self.panel.counts)
        if not missing.any():
            return missing
        partly_missing_mask = missing & ~missing.all(axis=1, keepdims=True)
        if self.panel.schema.missing == "raise":
            # No other kind of missing value is accepted, even if a backtest truncates the data.
            return partly_missing_mask
        return find_periods_outside_spans(self.panel.counts) | (
            partly_missing_mask & missing.all(axis=0)
        )

    @cached_property
    def dropped_proportions(self) -> Array:
        """For each series, the proportion of its counts whose mean depends on an absent count."""
        if not self.absent_mask.any():
            return np.zeros(self.panel.layout.size)
        observed_mask = ~np.isnan(self.panel.counts[self.hold_back :])
        dropped_mask = (
            observed_mask
            & _find_dependent_counts(self._structure, self.absent_mask)[self.hold_back :]
        )
        return dropped_mask.sum(axis=0) / np.maximum(observed_mask.sum(axis=0), 1)

    @property
    def has_imputed_values(self) -> bool:
        return bool(self.dropped_proportions.max() > _MAX_DROPPED_PROPORTION)

    def _impute_absent_counts(self) -> Array:
        """Return the counts with absent values imputed. A series with no count is imputed as 0."""
        counts = self.panel.counts.copy()
        # A monitor pads future periods with zeros.
        stop = len(counts) - int((counts[::-1] > 0).any(axis=1).argmax())
        for series in np.flatnonzero(self.absent_mask.any(axis=0)):
            series_counts = counts[:, series]
            absent = self.absent_mask[:, series]
            observed_mask = ~np.isnan(series_counts)
            observed_counts = series_counts[:stop][observed_mask[:stop]]
            has_started = np.cumsum(observed_mask) > 0
            leading_mean, trailing_mean = (
                window.sum() / max(len(window), 1)
                for window in (
                    observed_counts[:_IMPUTATION_WINDOW],
                    observed_counts[-_IMPUTATION_WINDOW:],
                )
            )
            series_counts[absent] = np.where(has_started[absent], trailing_mean, leading_mean)
        return counts

    @cached_property
    @override
    def history(self) -> Array:
        return self._impute_absent_counts() if self.has_imputed_values else self.panel.counts

    def compute_last_counts(self, row: int, matrix: Array, innovation_means: Array) -> Array:
        """Return the counts before `row`, extending each ended series by its conditional means.

        `matrix` has the lags' effects side by side, and `innovation_means` the innovations' means.
        """
        counts = self._impute_absent_counts()[:row]
        ended_mask = (self.absent_mask & np.logical_or.accumulate(~np.isnan(self.panel.counts)))[
            :row
        ]
        missing_mask = np.isnan(counts)
        lags = np.array(self.lags)
        counts = np.where(missing_mask, np.nan_to_num(compute_column_means(counts)), counts)
        for t in self.max_lag + np.flatnonzero(ended_mask[self.max_lag :].any(axis=1)):
            means = matrix @ counts[t - lags].ravel() + innovation_means[t]
            counts[t, ended_mask[t]] = np.maximum(means[ended_mask[t]], 0)
        return np.where(missing_mask, np.nan, counts)[row - self.max_lag :]

    @cached_property
    def no_events_mask(self) -> Array:
        return ~(np.fmax.reduce(self.counts) > 0)

    @cached_property
    def informative_mask(self) -> Array:
        """The mask of series that vary, and are long enough to identify their dynamics."""
        min_terms = _MIN_EXTRA_TERMS + self.max_lag + self._structure.lag_term_count
        is_short = self.likelihood_mask.sum(axis=0) < min(min_terms, self.nobs / 2)
        return (np.fmax.reduce(self.counts) > np.fmin.reduce(self.counts)) & ~is_short
