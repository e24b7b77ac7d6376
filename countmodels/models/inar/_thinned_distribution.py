"""The distribution of thinned past counts plus an innovation."""

from functools import cached_property

import numpy as np
from scipy import fft

from countmodels._cext.inar import thinning as kernel
from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels._utils._validation import MAX_ELEMENTS, iter_chunks, validate_element_count
from countmodels.distributions._distribution import ConditionalDistribution
from countmodels.distributions._tables import (
    TABLE_TAIL_TOLERANCE,
    TabulatedDistribution,
    compute_initial_width,
    find_unique_rows,
)
from countmodels.models.inar._innovations import Innovation, PoissonInnovation
from countmodels.models.inar._operators import ThinningOperator

# The largest counts for kernels of linear and of quadratic cost.
MAX_COUNT = 100_000
MAX_CONVOLVED_COUNT = 1000
USE_INGARCH_HINT = "INGARCH models have no such limit, and suit large counts better."
# A table whose truncated mass is below the threshold grows to at most this many elements.
_MAX_TAIL_ELEMENTS = 4_000_000
_TAIL_MASS_THRESHOLD = 1e-6
_MAX_TABLE_WIDTH = 1_000_000
_MAX_EVALUATED_COUNT = 20 * MAX_COUNT
# The kernel's rounding error, per unit of width * log(width).
_ROUNDING_ERROR = 2e-15


def build_univariate_term(
    thinning: ThinningOperator, innovation: Innovation, lag_count: int, max_count: float
) -> kernel.UnivariateTransition:
    return kernel.UnivariateTransition(
        thinning.name,
        thinning.shape,
        innovation.name,
        lag_count,
        int(max_count),
        innovation.table_size,
    )


class ThinnedDistribution(TabulatedDistribution, ConditionalDistribution):
    """`previous` and `coefficients` are (periods, series, lags); `means` are the innovations'."""

    _min_tail_probability = 1e-9

    def __init__(
        self,
        thinning: ThinningOperator,
        innovation: Innovation,
        previous: Array,
        coefficients: Array,
        means: Array,
    ) -> None:
        self.thinning = thinning
        self.innovation = innovation
        self.previous, self.coefficients = np.broadcast_arrays(previous, coefficients)
        self.means = np.broadcast_to(means, previous.shape[:2])
        self.mean = (self.coefficients * (previous + thinning.extra_unit_count)).sum(axis=2) + means

    def __getitem__(self, rows: slice | Array) -> ThinnedDistribution:
        arrays = self.previous[rows], self.coefficients[rows], self.means[rows]
        return ThinnedDistribution(self.thinning, self.innovation, *arrays)

    @property
    def var(self) -> Array:
        survivors = self.thinning.compute_variance(self.coefficients, self.previous).sum(axis=2)
        return survivors + self.innovation.compute_variance(self.means)

    @cached_property
    def _kernel_arguments(self) -> list[tuple[Array, Array, Array]]:
        """For each series: the periods with a mean, their lagged counts and kernel inputs."""
        arguments = []
        for series in range(self.mean.shape[1]):
            valid_periods = np.flatnonzero(~np.isnan(self.mean[:, series]))
            inputs = self.coefficients[valid_periods, series]
            if self.innovation.is_parametric:
                inputs = np.column_stack([inputs, self.means[valid_periods, series]])
            arguments.append(
                (valid_periods, self.previous[valid_periods, series], np.ascontiguousarray(inputs))
            )
        return arguments

    def _build_term(self, max_count: float) -> kernel.UnivariateTransition:
        max_count = max(max_count, np.nanmax(self.previous, initial=0))
        if max_count > _MAX_EVALUATED_COUNT:
            raise InputError(
                f"The distribution reaches counts of {max_count:,.0f}, above the limit of "
                f"{_MAX_EVALUATED_COUNT:,} for thinning models. {USE_INGARCH_HINT}"
            )
        return build_univariate_term(
            self.thinning, self.innovation, self.previous.shape[2], max_count
        )

    def logpmf(self, k: Array) -> Array:
        """For one count per period and series, use the kernel, which is accurate in the tails."""
        if np.shape(k) != self.mean.shape or self._kernel_arguments[0][2].shape[1] == 0:
            return super().logpmf(k)
        log_probabilities = np.full(self.mean.shape, np.nan)
        term = self._build_term(np.nanmax(k, initial=0))
        for series, (valid_periods, previous, inputs) in enumerate(self._kernel_arguments):
            data = np.column_stack([k[valid_periods, series], previous])
            log_probabilities[valid_periods, series] = term.logpmf(
                data, inputs, self.innovation.shapes[series]
            )
        return np.where(k < 0, -np.inf, log_probabilities)

    def _convolve_components(
        self, series: int, previous: Array, inputs: Array, width: int
    ) -> Array:
        term = self._build_term(width)
        table = np.empty((len(inputs), width))
        for rows in iter_chunks(len(table), width * (2 + previous.shape[1])):
            shapes = self.innovation.shapes[series]
            total, *components = np.exp(term.parts(previous[rows], inputs[rows], shapes, width))
            for component in components:
                product = fft.rfft(total, 2 * width) * fft.rfft(component, 2 * width)
                total = fft.irfft(product)[:, :width]
            table[rows] = total
        return np.maximum(table, 0, out=table)

    @cached_property
    def _table(self) -> tuple[Array, Array]:  # type: ignore[override]
        rows = np.full(self.mean.shape, -1)
        arguments = []
        row_count = 0
        for series, (valid_periods, previous, inputs) in enumerate(self._kernel_arguments):
            unique_indices, inverse_indices = find_unique_rows(
                np.column_stack([previous, inputs, np.zeros(len(valid_periods))])
            )
            rows[valid_periods, series] = row_count + inverse_indices
            row_count = row_count + len(unique_indices)
            arguments.append((series, previous[unique_indices], inputs[unique_indices]))
        width = compute_initial_width(self.mean, self.var)
        validate_element_count(row_count * width, "The table of probabilities", USE_INGARCH_HINT)
        while True:
            table = np.concatenate(
                [
                    self._convolve_components(*series_arguments, width)
                    for series_arguments in arguments
                ]
            )
            truncated_mass = 1 - table.sum(axis=1).min(initial=1)
            next_size = 2 * table.size
            # The kernel's rounding error grows with the counts.
            is_converged = truncated_mass < TABLE_TAIL_TOLERANCE + _ROUNDING_ERROR * width * np.log(
                width
            )
            if (
                is_converged
                or next_size
                > (_MAX_TAIL_ELEMENTS if truncated_mass < _TAIL_MASS_THRESHOLD else MAX_ELEMENTS)
                or width > _MAX_TABLE_WIDTH
            ):
                return table, rows
            width *= 2

    @cached_property
    def _survivors(self) -> ThinnedDistribution:
        zero_innovation = PoissonInnovation(self.innovation.shapes[:, :0])
        means = np.where(np.isfinite(self.means), 0.0, np.nan)
        return ThinnedDistribution(
            self.thinning, zero_innovation, self.previous, self.coefficients, means
        )

    def compute_survivor_laplace_transform(self, s: Array | float) -> Array:
        if self.thinning.has_random_coefficient:
            return self._survivors.tabulated_laplace(s)
        unit_pgfs = self.thinning.evaluate_unit_pgf(self.coefficients, np.exp(-s)[..., None])
        return (unit_pgfs ** (self.previous + self.thinning.extra_unit_count)).prod(axis=-1)

    def laplace_transform(self, s: Array | float) -> Array:
        return self.compute_survivor_laplace_transform(s) * self.innovation.evaluate_pgf(
            self.means, np.exp(-s)
        )
