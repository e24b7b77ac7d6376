"""Markov processes, whose conditional distribution depends only on a few lagged counts."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import override

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_element_count
from countmodels.data._panel import Covariates, Panel
from countmodels.distributions._distribution import ConditionalDistribution
from countmodels.estimation._moments import compute_column_means
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.process import _identification as identification
from countmodels.process._protocols import CountProcess, State
from countmodels.process._sample import Sample


def get_missing_lag_mask(sample: LaggedSample) -> Array:
    return np.asarray(np.isnan(sample.lagged_counts).any(axis=2))


class LaggedSample(Sample):
    """A sample conditional on its first counts. `dropped` masks those with a missing lag.

    The state's "counts" are the last ones, oldest first. At zero exposure the count is zero.
    """

    def __init__(
        self,
        panel: Panel,
        hold_back: int,
        lags: tuple[int, ...] = (1,),
        dropped: Callable[[LaggedSample], Array] = get_missing_lag_mask,
    ) -> None:
        self.lags = lags
        self.max_lag = max(lags, default=0)
        self._get_dropped_mask = dropped
        super().__init__(panel, max(hold_back, self.max_lag))

    @cached_property
    def history(self) -> Array:
        panel = self.panel
        if not panel.has_offset:
            return panel.counts
        return np.where(panel.covariates.offset == -np.inf, 0, panel.counts)

    @cached_property
    def lagged_counts(self) -> Array:
        """The lagged counts, shape (periods, series, lags), with NaN before the sample."""
        shape = (*self.history.shape, len(self.lags))
        validate_element_count(math.prod(shape), "The table of lagged counts", "Use fewer lags.")
        previous = np.full(shape, np.nan)
        for column, lag in enumerate(self.lags):
            previous[lag:, :, column] = self.history[:-lag]
        return previous

    @cached_property
    @override
    def counts(self) -> Array:
        counts = np.where(self._get_dropped_mask(self), np.nan, self.panel.counts)
        counts[: self.hold_back] = np.nan
        return counts

    @property
    def is_first_order(self) -> bool:
        """Whether the distribution depends only on the previous count of a single series."""
        panel = self.panel
        return self.lags == (1,) and not (
            panel.layout.modes or panel.design.names or panel.has_offset
        )

    def state(self, row: int) -> State:
        return {"counts": self.history[row - self.max_lag : row].copy()}

    def get_initial_state(self) -> State:
        """Return the initial state, with missing counts imputed by the series' mean."""
        counts = self.state(self.hold_back)["counts"]
        if np.isnan(counts).any():
            rounded_means = np.round(np.nan_to_num(compute_column_means(self.history)))
            counts = np.where(np.isnan(counts), rounded_means, counts)
        return {"counts": counts}

    def get_steady_state(self, value: Array) -> State:
        return {"counts": np.tile(np.round(np.maximum(value, 0)), (self.max_lag, 1))}

    def get_validated_history(self, state: State, steps: int) -> Array:
        """Return the counts of `state`, validating those that the next `steps` periods need."""
        counts = state["counts"]
        for lag in self.lags:
            if np.isnan(counts[self.max_lag - lag : self.max_lag - lag + steps]).any():
                raise InputError(
                    "The next periods depend on a count that is missing, and this model cannot "
                    "impute it. End the data before it and forecast more steps, or use an "
                    "INGARCH model."
                )
        return np.nan_to_num(counts)


class MarkovProcess(CountProcess):
    """The parts of `CountProcess` that follow from a lagged sample."""

    sample: LaggedSample

    @abstractmethod
    def build_lagged_distribution(
        self, params: Array, previous: Array, covariates: Covariates
    ) -> ConditionalDistribution:
        """Return the distribution given the lagged counts `previous`, (periods, series, lags)."""

    @override
    def build_distribution(self, params: Array) -> ConditionalDistribution:
        return self.build_lagged_distribution(
            params, self.sample.lagged_counts, self.sample.panel.covariates
        )

    def build_transition_distribution(
        self, params: Array, counts: Array
    ) -> ConditionalDistribution | None:
        if not self.sample.is_first_order:
            return None
        return self.build_lagged_distribution(
            params, counts[:, :, None], self.sample.panel.covariates
        )

    @override
    def compute_state(self, params: Array, row: int) -> State:
        return self.sample.state(row)

    @override
    def get_initial_state(self, params: Array) -> State:
        return self.sample.get_initial_state()

    def get_steady_state(self, value: Array) -> State:
        return self.sample.get_steady_state(value)

    @override
    def validate_identified(self, space: ParameterSpace) -> None:
        sample = self.sample
        layout = self.sample.panel.layout
        likelihood_mask = self.sample.likelihood_mask
        identification.validate_sample_size(
            space.free_mask.sum(), likelihood_mask.sum(), sample.max_lag, len(likelihood_mask)
        )
        identification.validate_variation(sample.counts, layout.series_names, bool(sample.lags))
        exog, names = identification.select_free_covariates(
            sample.panel, space, self.get_covariate_indices
        )
        if names:
            identification.validate_rank_by_series(exog, names, likelihood_mask, layout)
