"""The recursion over a sample, at given parameters."""

from functools import cached_property

import numpy as np

from countmodels._cext.endemic_epidemic import recursion as kernel
from countmodels._utils._typing import Array
from countmodels.data._panel import Covariates, Panel
from countmodels.models.endemic_epidemic._parameters import NetworkParameters
from countmodels.models.endemic_epidemic._weights import Network, NetworkWeights
from countmodels.process._missing_values import Periods, get_missing_mask
from countmodels.process._recursion import START_LENGTHS
from countmodels.process._sample import Sample


class NetworkSample(Sample):
    """Means begin at `start_row`, and the row before it starts the recursion."""

    def __init__(self, panel: Panel, hold_back: int) -> None:
        super().__init__(panel, max(hold_back, 1))
        self.start_row = max(panel.design.max_lag, 1)

    @cached_property
    def history(self) -> Array:
        """The recursion's input counts: zero at zero exposure, and NaN where missing."""
        rows = slice(self.start_row - 1, None)
        counts = self.panel.counts[rows]
        history = np.where(get_missing_mask(self.panel, rows), np.nan, np.nan_to_num(counts))
        for series in np.flatnonzero(np.isnan(history[0])):
            initial_counts = counts[~np.isnan(counts[:, series]), series][
                : START_LENGTHS["backcast"]
            ]
            history[0, series] = initial_counts.sum() / max(len(initial_counts), 1)
        return np.ascontiguousarray(history)

    @cached_property
    def has_missing_values(self) -> bool:
        return bool(np.isnan(self.history).any())

    @cached_property
    def filled_history(self) -> Array:
        return np.nan_to_num(self.history) if self.has_missing_values else self.history

    @cached_property
    def covariates(self) -> Covariates:
        exog, offset, _ = Periods.from_panel(self.panel, slice(self.start_row, None))
        return Covariates(
            np.ascontiguousarray(exog), offset, self.panel.time.index[self.start_row :]
        )

    def pad_rows(self, values: Array, fill: float = 0) -> Array:
        """Prepend `fill` for the rows before the recursion starts."""
        return np.concatenate([np.full((self.start_row, *values.shape[1:]), fill), values])


class NetworkMeans:
    """Arrays over time begin at the sample's `start_row`."""

    def __init__(
        self,
        sample: NetworkSample,
        parameters: NetworkParameters,
        network: Network,
        params: Array,
        previous_means: NetworkMeans | None = None,
    ) -> None:
        """Reuse the weights of `previous_means`, of the same sample, if the decay is equal."""
        self._sample = sample
        self._network = network
        self.decay = parameters.get_value(params, "decay")
        self.rates = parameters.compute_rates(params, sample.covariates)
        self._recursion = parameters.build_kernel_dynamics(params)
        if previous_means is not None and previous_means.decay == self.decay:
            self.weights: NetworkWeights = previous_means.weights
            self.inflow: Array = previous_means.inflow
        else:
            self.weights = network.compute_weights(self.decay)
            self.inflow = self.weights.compute_inflow(sample.filled_history)

    def _build_filter(self, derivatives: kernel.Derivatives | None = None) -> kernel.Filter:
        sample = self._sample
        kernel_weights = self.weights.build_kernel_weights() if sample.has_missing_values else None
        return kernel.Filter(
            self.rates, sample.history, self.inflow, self._recursion, kernel_weights, derivatives
        )

    def build_derivative_filter(self, terms: Array, centers_and_scales: Array) -> kernel.Filter:
        self.weights = self._network.with_decay_derivatives(self.weights)
        sample = self._sample
        decay_derivatives = (
            self.inflow
            if self.weights.decay_derivatives is None
            else sample.filled_history @ self.weights.decay_derivatives
        )
        return self._build_filter(
            kernel.Derivatives(terms, centers_and_scales, sample.covariates.exog, decay_derivatives)
        )

    @cached_property
    def values(self) -> Array:
        means = np.empty(self.rates.shape[1:])
        self._build_filter().advance(means)
        return means

    def compute_components(self) -> Array:
        """Return each mean's three components and their level, shape (4, periods, series)."""
        components = np.empty((4, *self.rates.shape[1:]))
        self._build_filter().advance(np.empty(components.shape[1:]), parts=components)
        return components

    def compute_state(self, row: int) -> Array:
        """Return the kernel's state just before `row` of the panel."""
        mean_filter = self._build_filter()
        mean_filter.advance(np.empty((row - self._sample.start_row, self.rates.shape[2])))
        return mean_filter.state
