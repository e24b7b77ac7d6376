"""The cumulative absolute errors of several fits, or of several backtests."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels._utils._exceptions import InputError
from countmodels._utils._report import format_frame_html, format_label
from countmodels._utils._typing import Label
from countmodels._utils._validation import format_names, validate_integer
from countmodels.core._count_results import CountResults
from countmodels.core._specification import get_fit
from countmodels.data._layout import Layout
from countmodels.graphics._workflow import plot_curves
from countmodels.workflow._backtest import (
    OBSERVED_UPPER_COLUMN,
    Backtest,
    compute_forecast_errors,
    get_layout,
    resolve_group_levels,
    select_horizon,
    select_shared_counts,
)
from countmodels.workflow._compare import split_fits_and_backtests

_MAX_PANELS = 64
_MAX_PANEL_COLUMNS = 8


@dataclass(frozen=True, repr=False, eq=False)
class CumulativeErrors:
    """The outcome of `cumulative_errors`.

    Attributes
    ----------
    errors : DataFrame
        The absolute errors, with a row for each period and series and a column for each model.

    Examples
    --------
    >>> model = cm.INGARCH([3, 5, 4, 7], obs_lags=0, mean_lags=0)
    >>> cm.cumulative_errors({"four": model.filter([4])}).errors["four"].tolist()
    [1.0, 1.0, 0.0, 3.0]
    """

    errors: pd.DataFrame
    _layout: Layout
    _source: str

    def __repr__(self) -> str:
        return f"<CumulativeErrors of {format_names(self.errors.columns, 6)}, {self._source}>"

    def _repr_html_(self) -> str:
        return format_frame_html(repr(self), self.summary())

    def _subtract_baseline(self, baseline: Label) -> pd.DataFrame:
        if baseline is None:
            return self.errors
        if baseline not in list(self.errors.columns):
            raise InputError(
                f"There is no model {baseline!r}. Choose from {format_names(self.errors.columns)}."
            )
        return self.errors.sub(self.errors[baseline], axis=0)

    def curves(self, by: str | Sequence[str] = (), baseline: Label = None) -> pd.DataFrame:
        """Return the running totals, with a row for each period and a column for each model.

        Parameters
        ----------
        by : str or list of str
            "series", or names of modes, for a row in each of their levels too. By default the
            errors of all the series are added.
        baseline : label, optional
            A model whose errors are subtracted from all the others'.

        Returns
        -------
        DataFrame
            The totals so far.

        Examples
        --------
        >>> model = cm.INGARCH([3, 5, 4, 7], obs_lags=0, mean_lags=0)
        >>> errors = cm.cumulative_errors({"four": model.filter([4]), "five": model.filter([5])})
        >>> errors.curves()["four"].tolist()
        [1.0, 2.0, 2.0, 5.0]
        >>> errors.curves(baseline="five")["four"].tolist()
        [-1.0, 0.0, -1.0, 0.0]
        """
        errors = self._subtract_baseline(baseline)
        levels = resolve_group_levels(by, self._layout)
        totals = errors.groupby(level=[errors.index.names[0], *levels], sort=False).sum()
        return totals.groupby(level=levels, sort=False).cumsum() if levels else totals.cumsum()

    def summary(self, by: str | Sequence[str] = ()) -> pd.DataFrame:
        """Return each model's total absolute error, the last value of its `curves`.

        Parameters
        ----------
        by : str or list of str
            "series", or names of modes, for a row in each of their levels.

        Returns
        -------
        DataFrame
            A column for each model.

        Examples
        --------
        >>> model = cm.INGARCH([3, 5, 4, 7], obs_lags=0, mean_lags=0)
        >>> cm.cumulative_errors({"three": model.filter([3])}).summary().to_dict()
        {'three': {'total': 7.0}}
        """
        if levels := resolve_group_levels(by, self._layout):
            return self.errors.groupby(level=levels, sort=False).sum()
        return self.errors.sum().to_frame("total").T

    def _split_panels(self, by: str | Sequence[str], baseline: Label) -> dict[str, pd.DataFrame]:
        curves = self.curves(by, baseline)
        levels = resolve_group_levels(by, self._layout)
        if not levels:
            return {"All series" if self._layout.modes else str(self._layout.name): curves}
        groups = curves.groupby(level=levels if len(levels) > 1 else levels[0], sort=False)
        curves_by_key = {key: table.droplevel(levels) for key, table in groups}
        order = self._layout.columns.to_frame()[levels].drop_duplicates().to_numpy()
        keys = [tuple(key) if len(levels) > 1 else key[0] for key in order]
        return {format_label(key): curves_by_key[key] for key in keys if key in curves_by_key}

    def plot(
        self,
        by: str | Sequence[str] = (),
        baseline: Label = None,
        series: Label = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the `curves`, with a panel for each level of `by`. A lower curve is better.

        ``by="series"`` is the figure of Cui, Hu and Guo (2026).

        Parameters
        ----------
        by : str or list of str
            "series", or names of modes. By default the errors of all the series are added.
        baseline : label, optional
            A model whose errors are subtracted, which separates curves that nearly coincide.
        series : label, optional
            One series to show alone.
        ax : Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        Figure
            The figure drawn in.

        Examples
        --------
        >>> late = cm.datasets.load_flights_daily()["late"]
        >>> fits = {p: cm.INGARCH(late, obs_lags=p, family="negbin").fit() for p in (1, 2)}
        >>> len(cm.cumulative_errors(fits).plot(baseline=1).axes[0].lines)
        2
        """
        layout = self._layout
        levels = resolve_group_levels(by, self._layout)
        if series is not None and levels:
            raise InputError("Give by= for several panels, or series= for one, but not both.")
        panels = self._split_panels(by if series is None else "series", baseline)
        if series is not None:
            if (
                title := format_label(layout.columns[layout.get_series_index(series)])
            ) not in panels:
                raise InputError(f"The models share no count of {series!r}. Choose another.")
            panels = {title: panels[title]}
        if len(panels) > (_MAX_PANELS if ax is None else 1):
            capacity_text = (
                f"a figure has at most {_MAX_PANELS}" if ax is None else "ax= allows one"
            )
            raise InputError(
                f"The plot requires {len(panels)} panels, but {capacity_text}. Use series=, or a "
                "coarser by=."
            )
        column_count = layout.shape[layout.get_axis(levels[-1])] if len(levels) > 1 else 0
        is_grid = 1 < column_count <= _MAX_PANEL_COLUMNS and len(panels) % column_count == 0
        label = f"Cumulative absolute error, {self._source}"
        if baseline is not None:
            label += f",\nless that of {format_label(baseline)}".replace("$", r"\$")
        return plot_curves(panels, label, column_count if is_grid else None, ax)


def _tabulate_fitted_values(results: CountResults) -> pd.DataFrame:
    """Return the counts and fitted means in the format of `Backtest.forecasts`."""
    sample = get_fit(results).process.sample
    index = sample.panel.time.index[sample.hold_back :]
    index = sample.panel.layout.build_long_index(index.rename(index.name or "time"))
    values = {
        "observed": sample.counts[sample.hold_back :],
        "mean": results.fittedvalues.to_numpy(),
    }
    if sample.panel.upper is not None:
        values[OBSERVED_UPPER_COLUMN] = sample.observed.upper_limits[sample.hold_back :]
    return pd.DataFrame({name: column.ravel() for name, column in values.items()}, index)


def cumulative_errors[NameT](
    models: Mapping[NameT, CountResults] | Mapping[NameT, Backtest], horizon: int = 1
) -> CumulativeErrors:
    """Accumulate the absolute errors of several models' means over time.

    Only the counts that all of them predict are used, and a `WorkflowWarning` says if that trimmed
    any.

    Parameters
    ----------
    models : mapping
        Names to results of count models, all of the same series; or names to backtests. A fit's
        errors are its residuals, and a backtest's are out of sample.
    horizon : int
        For backtests, how many periods ahead the forecasts were made.

    Returns
    -------
    CumulativeErrors
        The errors, with their running totals and a plot.

    Examples
    --------
    >>> late = cm.datasets.load_flights_daily()["late"]
    >>> models = {p: cm.INGARCH(late, obs_lags=p, family="negbin") for p in (1, 2)}
    >>> tests = {p: cm.backtest(model, -30, refit_every=None) for p, model in models.items()}
    >>> cm.cumulative_errors(tests).curves().shape
    (30, 2)
    """
    fits, backtests = split_fits_and_backtests(models)
    if backtests:
        tables = [select_horizon(backtest.forecasts, horizon) for backtest in backtests.values()]
        tables = select_shared_counts(tables, "backtests", "forecast", "start")
        layout = get_layout(next(iter(backtests.values())))
        source = f"{horizon} ahead"
    else:
        if validate_integer("horizon", horizon, 1) > 1:
            raise InputError(
                f"horizon must be 1 for fits, whose errors are one step ahead, got {horizon}. For "
                "longer horizons, pass backtests."
            )
        tables = select_shared_counts(
            list(map(_tabulate_fitted_values, fits.values())), "fits", "count", "dates"
        )
        layout = get_fit(next(iter(fits.values()))).panel.layout
        source = "in sample"
    errors = pd.concat([compute_forecast_errors(table).abs() for table in tables], axis=1)
    names = pd.Index(list(models), name="model", tupleize_cols=False)
    return CumulativeErrors(errors.set_axis(names, axis=1), layout, source)
