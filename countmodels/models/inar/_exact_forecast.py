"""Exact forecast distributions of a linear thinning model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from countmodels._utils._typing import Array
from countmodels.distributions._distribution import Distribution
from countmodels.distributions._tables import (
    TABLE_TAIL_TOLERANCE,
    DenseTableDistribution,
    compute_initial_width,
)
from countmodels.models.inar._innovations import Innovation, PoissonInnovation
from countmodels.models.inar._operators import ThinningOperator
from countmodels.models.inar._thinned_distribution import build_univariate_term
from countmodels.process._checks import validate_no_overflow

# A forecast is simulated above these limits on table elements and thinning-matrix states.
_MAX_TABLE_ELEMENTS = 10_000_000
MAX_STATES = 2048
_MAX_TRUNCATED_MASS = 1e-5
# The largest table width for forecasts that compose generating functions.
_MAX_PGF_WIDTH = 2**21


def build_thinning_matrix(thinning: ThinningOperator, coefficient: float, width: int) -> Array:
    """Return the matrix whose row x is the PMF of 0 to `width` - 1 survivors of x units."""
    term = build_univariate_term(thinning, PoissonInnovation(np.empty((1, 0))), 1, width)
    inputs = np.tile([coefficient, 0.0], (width, 1))
    return np.exp(term.parts(np.arange(width, dtype=float)[:, None], inputs, np.empty(0), width)[0])


class TransitionOperator:
    """Advances a joint PMF by one period: a thinning along each axis, then a convolution."""

    def __init__(self, thinning: ThinningOperator, coefficients: Array, width: int) -> None:
        self.width = width
        self._matrices = [build_thinning_matrix(thinning, a, width) for a in coefficients]
        self.points = np.exp(-1j * np.pi * np.arange(2 * width) / width)

    def build_point_mass(self, counts: Array) -> Array:
        table = np.zeros((self.width,) * len(counts))
        table[tuple(counts.astype(int))] = 1
        return table

    def advance_pmf(self, table: Array, innovation_pgf: Array) -> Array:
        """Return the next period's PMF. `innovation_pgf` is evaluated at `points`."""
        for matrix in self._matrices:
            table = np.tensordot(table, matrix, (0, 0))
        padded_shape = (2 * self.width,) * table.ndim
        product = fft.rfftn(table, padded_shape) * innovation_pgf[..., : self.width + 1]
        return fft.irfftn(product, padded_shape)[(slice(self.width),) * table.ndim]


def tabulate_to_tolerance(
    build: Callable[[int], Array], width: int, max_width: int, tolerance: float, axis_count: int
) -> Array:
    """Double the last `axis_count` axes' width until the truncated mass is below `tolerance`."""
    while True:
        tables = build(width)
        if (
            1 - tables.sum(axis=tuple(range(-axis_count, 0))).min() < tolerance
            or 2 * width > max_width
        ):
            return tables
        width *= 2


@dataclass(frozen=True)
class ExactForecast:
    """`coefficients` is (series, lags), and `past` ends with the last period.

    The innovations' `means` and `zero_exposure_mask` are (periods, series).
    """

    thinning: ThinningOperator
    innovation: Innovation
    lags: tuple[int, ...]
    coefficients: Array
    past: Array
    means: Array
    zero_exposure_mask: Array

    def _get_lag_rows(self, step: int) -> Array:
        return len(self.past) + step - np.array(self.lags, int)

    def compute_mean(self) -> Array:
        means = np.vstack([self.past, self.means])
        for step, period_mask in enumerate(self.zero_exposure_mask):
            units = means[self._get_lag_rows(step)].T + self.thinning.extra_unit_count
            means[len(self.past) + step] += np.where(
                period_mask, 0, (self.coefficients * units).sum(axis=1)
            )
            validate_no_overflow(means[len(self.past) + step])
        return means[len(self.past) :]

    def compute_var(self) -> Array:
        """Forecast errors are moving averages of uncorrelated one-step errors."""
        steps = len(self.means)
        max_lag = len(self.past)
        a = self.coefficients
        means = np.vstack([self.past, self.compute_mean()])
        variances, weights = np.zeros((2, *means.shape))
        conditional_variances = self.innovation.compute_variance(self.means)
        weights[max_lag] = 1
        for step in range(steps):
            rows = self._get_lag_rows(step)
            weights[max_lag + step] += (a * weights[rows].T).sum(axis=1)
            survivor_variances = self.thinning.compute_variance(a, means[rows].T)
            survivor_variances += self.thinning.compute_coefficient_variance(a) * variances[rows].T
            conditional_variances[step] += survivor_variances.sum(axis=1)
            squared_weights = weights[max_lag : max_lag + step + 1][::-1] ** 2
            variances[max_lag + step] = (squared_weights * conditional_variances[: step + 1]).sum(
                axis=0
            )
        return variances[max_lag:]

    def compute_distribution(self) -> Distribution | None:
        """Return None if the distribution has no closed form, or its tables would be too large."""
        is_random = self.thinning.has_random_coefficient
        if self.zero_exposure_mask.any() or (is_random and self.lags != (1,)):
            return None
        mean = self.compute_mean()
        var = self.compute_var()
        max_width = min(
            _MAX_TABLE_ELEMENTS // mean.size, MAX_STATES if is_random else _MAX_PGF_WIDTH
        )
        width = compute_initial_width(mean, var)
        if is_random:
            width = max(width, compute_initial_width(self.past, np.zeros_like(self.past)))
        if width > max_width:
            return None
        tables = tabulate_to_tolerance(
            self._tabulate_by_transitions if is_random else self._tabulate_by_pgf,
            width,
            max_width,
            TABLE_TAIL_TOLERANCE,
            1,
        )
        return (
            DenseTableDistribution(tables, mean, var)
            if 1 - tables.sum(axis=2).min() < _MAX_TRUNCATED_MASS
            else None
        )

    def _tabulate_by_transitions(self, width: int) -> Array:
        tables = np.empty((*self.means.shape, width))
        for series, coefficient in enumerate(self.coefficients):
            transitions = TransitionOperator(self.thinning, coefficient, width)
            innovation = self.innovation.select_series(series)
            table = transitions.build_point_mass(self.past[-1, [series]])
            for step, mean in enumerate(self.means[:, series]):
                table = tables[step, series] = transitions.advance_pmf(
                    table, innovation.evaluate_pgf(mean, transitions.points)
                )
        return tables

    def _tabulate_by_pgf(self, width: int) -> Array:
        """Units reproduce independently, so generating functions compose."""
        steps, series_count = self.means.shape
        # On twice the width, little probability wraps around to the small counts.
        points = np.exp(-1j * np.pi * np.arange(width + 1) / width)[:, None]
        # descendant_pgfs[j] is the PGF of one unit's descendants j periods later.
        descendant_pgfs, count_pgfs = np.ones((2, steps, width + 1, series_count), complex)
        descendant_pgfs[0] = points
        terms = list(zip(self.lags, self.coefficients.T, strict=True))
        for step in range(1, steps):
            for lag, a in terms:
                if lag <= step:
                    descendant_pgfs[step] *= self.thinning.evaluate_unit_pgf(
                        a, descendant_pgfs[step - lag]
                    )
        for lag, a in terms:
            offspring_pgfs = self.thinning.evaluate_unit_pgf(a, descendant_pgfs)
            for birth_step, parents in enumerate(self.past[len(self.past) - lag :][:steps]):
                count_pgfs[birth_step:] *= offspring_pgfs[: steps - birth_step] ** parents
            if self.thinning.extra_unit_count:
                count_pgfs *= offspring_pgfs.cumprod(axis=0)
        if (self.means == self.means[0]).all():
            count_pgfs *= self.innovation.evaluate_pgf(self.means[0], descendant_pgfs).cumprod(
                axis=0
            )
        else:
            for birth_step, means in enumerate(self.means):
                count_pgfs[birth_step:] *= self.innovation.evaluate_pgf(
                    means, descendant_pgfs[: steps - birth_step]
                )
        return fft.irfft(count_pgfs, axis=1)[:, :width].swapaxes(1, 2)
