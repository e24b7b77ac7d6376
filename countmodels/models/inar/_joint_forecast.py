"""Joint PMF tables of one future period or of the stationary state, with standard errors."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import special

from countmodels._utils._exceptions import InputError
from countmodels._utils._report import format_frame_html
from countmodels._utils._typing import Array, Label, Labelled
from countmodels._utils._validation import validate_integer, validate_probability
from countmodels.data._future import FutureInputs
from countmodels.distributions._tables import compute_initial_width
from countmodels.forecast._predict import get_covariates_between
from countmodels.models.inar._exact_forecast import (
    MAX_STATES,
    TransitionOperator,
    tabulate_to_tolerance,
)
from countmodels.models.inar._linear_process import LinearThinningProcess
from countmodels.process._fit import Fit

_MAX_ITERATIONS = 20_000
_MAX_BIVARIATE_STATES = 1024
# The stationary PMF has converged if one iteration changes it by less than this in L1 norm.
_STATIONARY_TOLERANCE = 1e-11
# Limits the variance that sets the initial table width, as a multiple of a geometric variance.
_MAX_VARIANCE_RATIO = 4
# The finite-difference step, in standard errors.
_RELATIVE_STEP = 1e-5


class CountDistribution:
    """The exact distribution of one period's counts, either forecast or stationary.

    Attributes
    ----------
    pmf : Series or DataFrame
        Probabilities by count. For a pair, rows are the first series and columns the second.
    truncated_mass : float
        The probability of counts beyond the end of the table.

    Examples
    --------
    >>> counts = cm.INAR.simulate_from({"Intercept": 1, "obs.L1": 0.5}, 500, rng=0)
    >>> results = cm.INAR(counts).fit()
    >>> results.stationary_distribution().pmf.head(3).round(3)
    y
    0    0.130
    1    0.266
    2    0.271
    Name: probability, dtype: float64
    """

    pmf: Labelled
    truncated_mass: float

    def __init__(
        self,
        table: Array,
        names: pd.Index,
        rebuild: Callable[[Array], Array],
        params: Array,
        covariance: Callable[[], Array],
    ) -> None:
        self._table = np.maximum(table, 0)
        self._names = names
        self._rebuild = rebuild
        self._params = params
        self._covariance = covariance
        self.pmf = self._label_table(self._table)
        self.truncated_mass = max(1 - float(table.sum()), 0.0)

    def __repr__(self) -> str:
        return (
            f"<CountDistribution: counts 0 to {len(self._table) - 1}, "
            f"truncated_mass={self.truncated_mass:.2g}>"
        )

    def _repr_html_(self) -> str:
        return format_frame_html(repr(self), pd.DataFrame(self.pmf))

    def __getstate__(self) -> dict[str, object]:
        """Store the derivatives instead of the callables, which reference the model."""
        state = vars(self) | {"_slopes": self._slopes}
        return {name: value for name, value in state.items() if not callable(value)}

    def _build_axes(self) -> list[pd.Index]:
        return [pd.RangeIndex(len(self._table), name=name) for name in self._names]

    def _label_table(self, values: Array) -> Labelled:
        if values.ndim == 1:
            return pd.Series(values, self._build_axes()[0], name="probability", copy=True)
        return pd.DataFrame(values, *self._build_axes(), copy=True)

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        """The table's Jacobian in the parameters with positive variance, and their covariance.

        The attribute's name is part of the pickle format.
        """
        matrix = self._covariance()
        indices = np.flatnonzero(matrix.diagonal() > 0)
        derivatives = []
        for index in indices:
            # A backward difference respects upper bounds. Use it unless it crosses zero.
            step = np.zeros(len(matrix))
            step[index] = _RELATIVE_STEP * np.sqrt(matrix[index, index])
            step *= 1 if 0 <= self._params[index] < step[index] else -1
            derivatives.append((self._rebuild(self._params + step) - self._table) / step[index])
        jacobian = np.reshape(derivatives, (len(indices), *self._table.shape))
        return jacobian, matrix[np.ix_(indices, indices)]

    def conf_int(self, alpha: float = 0.05, series: Label = None) -> pd.DataFrame:
        """Return delta-method standard errors and intervals (Fan and Wang's Theorem 5.1).

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 - `alpha`.
        series : label, optional
            For a pair, the series whose marginal probabilities to return.

        Returns
        -------
        DataFrame
            A row for each count, or pair of counts.
        """
        jacobian, covariance = self._slopes
        table = self._table
        axes = self._build_axes()
        if series is not None:
            if series not in self._names:
                raise InputError(f"There is no series {series!r}. Use {list(self._names)}.")
            axis = self._names.get_loc(series)
            other_axes = tuple(k - table.ndim for k in range(table.ndim) if k != axis)
            jacobian = jacobian.sum(axis=other_axes)
            table = table.sum(axis=other_axes)
            axes = [axes[axis]]
        jacobian = jacobian.reshape(len(jacobian), table.size)
        values = table.ravel()
        standard_errors = np.sqrt(np.maximum((jacobian * (covariance @ jacobian)).sum(axis=0), 0))
        half_width = special.ndtri(1 - validate_probability("alpha", alpha) / 2) * standard_errors
        columns = {"probability": values, "std err": standard_errors}
        limits = {
            "lower": np.maximum(values - half_width, 0),
            "upper": np.minimum(values + half_width, 1),
        }
        index = axes[0] if len(axes) == 1 else pd.MultiIndex.from_product(axes)
        return pd.DataFrame(columns | limits, index)


def _build_distribution(
    fit: Fit[LinearThinningProcess],
    tabulate: Callable[[Array, TransitionOperator], Array],
    min_width: int,
    tolerance: float,
) -> CountDistribution:
    """Build the distribution from `tabulate(params, transitions)`, at least `min_width` wide."""
    process = fit.process
    names = fit.panel.layout.columns
    max_width = MAX_STATES if len(names) == 1 else _MAX_BIVARIATE_STATES
    if process.sample.lags != (1,) or min_width > max_width:
        raise InputError(
            "An exact joint distribution requires a first-order model with counts below "
            f"{max_width:,}, got obs_lags={list(process.sample.lags)} and counts up to about "
            f"{min_width:,}. Use get_forecast()."
        )

    def build_table(params: Array, width: int) -> Array:
        operator = process.equation.build_operator(params)
        coefficients = process.get_coefficients(params)
        return tabulate(params, TransitionOperator(operator, coefficients[:, 0], width))

    tolerance = validate_probability("tolerance", tolerance)
    table = tabulate_to_tolerance(
        partial(build_table, fit.params), min_width, max_width, tolerance, len(names)
    )
    return CountDistribution(
        table, names, partial(build_table, width=len(table)), fit.params, lambda: fit.cov
    )


def compute_forecast_distribution(
    fit: Fit[LinearThinningProcess], step: int, future: FutureInputs, tolerance: float
) -> CountDistribution:
    process = fit.process
    length = len(fit.panel.time)
    stop = length + validate_integer("step", step, 1)
    covariates = get_covariates_between(fit.panel, length, stop, future)
    forecast = process.build_exact_forecast(fit.params, fit.last_state, covariates)
    if forecast.zero_exposure_mask.any():
        raise InputError(
            "An exact joint distribution requires a positive exposure, got 0. Use get_forecast()."
        )

    def tabulate(params: Array, transitions: TransitionOperator) -> Array:
        means = process.equation.compute_innovation_means(params, covariates)
        table = transitions.build_point_mass(forecast.past[-1])
        pgf = np.empty(0)
        for row, period_means in enumerate(means):
            if row == 0 or (period_means != means[row - 1]).any():
                pgf = process.evaluate_innovation_pgf(params, period_means, transitions.points)
            table = transitions.advance_pmf(table, pgf)
        return table

    min_width = max(
        compute_initial_width(forecast.compute_mean(), forecast.compute_var()),
        compute_initial_width(forecast.past, forecast.past),
    )
    return _build_distribution(fit, tabulate, min_width, tolerance)


def compute_stationary_distribution(
    fit: Fit[LinearThinningProcess], mean: Array, tolerance: float
) -> CountDistribution:
    """Iterate to the fixed point from `mean`. The table omits one period's truncated mass."""
    process = fit.process

    def tabulate(params: Array, transitions: TransitionOperator) -> Array:
        table = transitions.build_point_mass(np.round(mean))
        pgf = process.evaluate_innovation_pgf(
            params, process.compute_typical_innovation_means(params), transitions.points
        )
        for _ in range(_MAX_ITERATIONS):
            previous = table / table.sum()
            table = transitions.advance_pmf(previous, pgf)
            if np.abs(table / table.sum() - previous).sum() < _STATIONARY_TOLERANCE:
                return table
        raise InputError(
            "The process is too persistent: its stationary distribution did not converge in "
            f"{_MAX_ITERATIONS:,} iterations. Use simulate()."
        )

    variance = np.minimum(
        process.compute_stationary_variances(fit.params), _MAX_VARIANCE_RATIO * mean * (1 + mean)
    )
    return _build_distribution(fit, tabulate, compute_initial_width(mean, variance), tolerance)
