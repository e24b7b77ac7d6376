"""Forecasts of continuous series."""

from collections.abc import Sequence
from typing import NamedTuple, override

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels._utils._exceptions import InputError
from countmodels._utils._parallel import make_generator
from countmodels._utils._report import format_frame_html
from countmodels._utils._typing import Array, Data, Label, Seed
from countmodels._utils._validation import (
    validate_element_count,
    validate_integer,
    validate_probability,
)
from countmodels.data._future import FutureInputs
from countmodels.data._layout import Layout
from countmodels.forecast._base_forecast import LayoutForecast
from countmodels.graphics._fan import plot_fans
from countmodels.models.copula_charn._process import CHARNProcess
from countmodels.models.copula_charn._residuals import ResidualSample
from countmodels.process._fit import Fit

_MAX_DEFAULT_PANELS = 12


class _Future(NamedTuple):
    """`first` is the next period's exact distribution, as (series, equally likely values).

    `paths` is (steps, series, paths), and the moments are (steps, series).
    """

    first: Array
    paths: Array
    means: Array
    variances: Array


class ContinuousForecast(LayoutForecast[pd.DataFrame]):
    """The distribution of the next periods, from `CopulaCHARNResults.get_forecast`.

    In the first period, each series has the empirical distribution of its residuals, shifted and
    scaled to that period. Later periods come from simulated paths.

    Examples
    --------
    >>> import numpy as np
    >>> values = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 300,
    ...                                                       method="cholesky")
    >>> results = cm.CopulaCHARN(values, margins="parametric").fit()
    >>> results.get_forecast(3).predicted_mean.round(2)
    series     0     1
    300    -0.11  0.03
    301    -0.09 -0.01
    302    -0.09 -0.01
    """

    def __init__(
        self, future: _Future, index: pd.Index, layout: Layout, history: pd.DataFrame
    ) -> None:
        self._future = future
        self._index = index
        self._layout = layout
        self._history = history

    def _repr_html_(self) -> str:
        return format_frame_html(repr(self), self.summary_frame())

    def _get_period_samples(self) -> list[Array]:
        """Return each period's equally likely values, shape (series, values)."""
        return [self._future.first, *self._future.paths[1:]]

    @override
    def _compute_mean(self) -> Array:
        return self._future.means

    @override
    def _compute_variance(self) -> Array:
        return self._future.variances

    @override
    def _compute_quantiles(self, probabilities: Sequence[float]) -> list[Array]:
        quantiles = [
            np.quantile(sample, probabilities, axis=1) for sample in self._get_period_samples()
        ]
        return list(np.stack(quantiles, axis=1))

    @override
    def _compute_cdf(self, thresholds: Array) -> Array:
        periods = zip(self._get_period_samples(), thresholds, strict=True)
        return np.array([(sample <= limits[:, None]).mean(axis=1) for sample, limits in periods])

    @property
    @override
    def paths(self) -> pd.DataFrame:
        """Joint draws through the copula: a row per period and series, and a column per path."""
        paths = self._future.paths
        rows = self._build_long_index()
        columns = pd.RangeIndex(paths.shape[2], name="path")
        return pd.DataFrame(paths.reshape(len(rows), -1), rows, columns, copy=True)

    def plot(
        self,
        alpha: float = 0.05,
        *,
        levels: Sequence[float] | None = None,
        history: int | None = None,
        ax: Axes | None = None,
        series: Label | list[Label] = None,
    ) -> Figure:
        """Plot a fan chart of central intervals, after the last observed periods.

        Parameters
        ----------
        alpha : float
            Without `levels`, there is one band, with the coverage probability 1 - `alpha`.
        levels : list of float, optional
            The coverage probabilities of the bands.
        history : int, optional
            How many observed periods to show; by default four times the forecast's, and at least
            40.
        ax : Axes, optional
            Where to draw; by default in a new figure.
        series : label or list of labels, optional
            The series to show, each in a panel; by default the first 12.

        Returns
        -------
        Figure
            The figure drawn in.

        Examples
        --------
        >>> import numpy as np
        >>> values = np.random.default_rng(0).normal(size=(100, 2))
        >>> forecast = cm.CopulaCHARN(values).fit().get_forecast(5)
        >>> len(forecast.plot(levels=[0.5, 0.9]).axes)
        2
        """
        default_levels = [1 - validate_probability("alpha", alpha)]
        default_count = min(self._layout.size, _MAX_DEFAULT_PANELS)
        series_indices = self._select_series(series, default_count, ax, " Select with series=.")
        return plot_fans(
            self.predicted_mean,
            self._compute_bands(default_levels if levels is None else levels),
            self._select_history(history),
            series_indices,
            column_count=None,
            ax=ax,
            is_continuous=True,
        )


def _draw_innovations(fit: Fit[CHARNProcess], steps: int, path_count: int, rng: Seed) -> Array:
    """Draw (series, paths, steps) innovations from the copula and the empirical marginals."""
    sorted_innovations = fit.process.sample.innovations
    generator = make_generator(rng)
    draws = np.empty((len(sorted_innovations), path_count, steps))
    for step in range(steps):
        u = fit.process.family.sample(path_count, fit.params, generator).T
        if step == 0:
            # These match `quantile`, which interpolates.
            probabilities = np.linspace(0, 1, sorted_innovations.shape[1])
            draws[:, :, 0] = [
                np.interp(v, probabilities, series_innovations)
                for v, series_innovations in zip(u, sorted_innovations, strict=True)
            ]
        else:
            # Interpolating would thin the extremes, and a GARCH would compound that loss.
            ranks = np.minimum(
                (u * sorted_innovations.shape[1]).astype(int), sorted_innovations.shape[1] - 1
            )
            draws[:, :, step] = np.take_along_axis(sorted_innovations, ranks, axis=1)
    return draws


def _simulate_paths(sample: ResidualSample, exog: Array, innovations: Array) -> _Future:
    """Simulate the paths with `innovations`. Moments average the paths' conditional moments."""
    series_count, path_count, steps = innovations.shape
    sorted_innovations = sample.innovations
    lags = sample.options.lags
    predictors = [
        margin.build_moment_predictor(series_innovations)
        for margin, series_innovations in zip(sample.margins, innovations, strict=True)
    ]
    paths = np.empty((steps, series_count, path_count))
    means, variances = np.empty((2, steps, series_count))
    for step in range(steps):
        lagged = np.empty((path_count, len(lags), series_count))
        for k, lag in enumerate(lags):
            lagged[:, k] = paths[step - lag].T if lag <= step else sample.panel.counts[step - lag]
        if np.isnan(lagged).any():
            raise InputError("The forecast depends on a missing value. End the data before it.")
        regressors = sample.regressors(
            lagged, np.broadcast_to(exog[step], (path_count, *exog.shape[1:]))
        )
        mean, scale = np.stack(
            [predict(step, x) for predict, x in zip(predictors, regressors, strict=True)], axis=1
        )
        if step == 0:
            first_step_values = mean[:, :1] + scale[:, :1] * sorted_innovations
        paths[step] = mean + scale * innovations[:, :, step]
        expected = mean + scale * sorted_innovations.mean(axis=1, keepdims=True)
        means[step] = expected.mean(axis=1)
        variances[step] = expected.var(axis=1) + (scale**2).mean(axis=1) * sorted_innovations.var(
            axis=1
        )
        if not np.isfinite(variances[step]).all():
            raise InputError(
                f"The forecast overflows at step {step + 1}. Use fewer steps, check exog, or model "
                "the differences of a trending series."
            )
    return _Future(first_step_values, paths, means, variances)


def build_continuous_forecast(
    fit: Fit[CHARNProcess], steps: int, exog: Data, repetitions: int, rng: Seed
) -> ContinuousForecast:
    sample = fit.process.sample
    panel = fit.panel
    series_count = fit.panel.layout.size
    steps = validate_integer("steps", steps, 1)
    path_count = validate_integer("repetitions", repetitions, 1)
    element_count = path_count * series_count * max(steps, len(sample.options.lags))
    validate_element_count(element_count, "The simulation", "Use fewer steps or repetitions.")
    future_covariates = panel.build_future_covariates(steps, FutureInputs(exog))
    with np.errstate(over="ignore", invalid="ignore"):
        future = _simulate_paths(
            sample, future_covariates.exog, _draw_innovations(fit, steps, path_count, rng)
        )
        if sample.options.garch:
            # An ARMA is linear, so its means are exactly the path that has no innovations.
            zero_innovation_future = _simulate_paths(
                sample, future_covariates.exog, np.zeros((series_count, 1, steps))
            )
            future = future._replace(means=zero_innovation_future.means)
    history = panel.layout.label_time_series(panel.counts, panel.time.index)
    return ContinuousForecast(future, future_covariates.index, panel.layout, history)
