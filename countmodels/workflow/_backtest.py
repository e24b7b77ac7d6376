"""Rolling-origin out-of-sample evaluation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels._utils._exceptions import InputError, WorkflowWarning, warn
from countmodels._utils._parallel import ParallelOptions
from countmodels._utils._report import format_frame_html, format_label
from countmodels._utils._typing import Label, Seed
from countmodels._utils._validation import (
    validate_choice,
    validate_element_count,
    validate_integer,
    validate_probability,
)
from countmodels.core._backtest_runner import (
    BacktestOptions,
    BacktestRunner,
    HasBacktestRunner,
)
from countmodels.core._count_model import CountModel
from countmodels.core._count_results import CountResults
from countmodels.data._layout import Layout
from countmodels.forecast._backtest_columns import BACKTEST_COLUMNS
from countmodels.graphics._workflow import plot_forecasts
from countmodels.storage._archive import Saved, write_archive
from countmodels.storage._files import PathLike
from countmodels.storage._format import LoadOptions, get_version_stamp
from countmodels.storage._frames import deserialize_frame, serialize_frame
from countmodels.storage._panel import deserialize_layout, serialize_layout
from countmodels.workflow._attempts import (
    get_count_specification,
)
from countmodels.workflow._folds import (
    OBSERVED_UPPER_COLUMN,
    ProcessBacktestRunner,
)
lazy from countmodels.models.panel._model import PanelPoisson
lazy from countmodels.models.pooled._model import PooledLevel

_TABLE_NAMES = ("forecasts", "fits", "failures")


def compute_forecast_errors(forecasts: pd.DataFrame) -> pd.Series:
    """Return counts minus means. A censored count is the mean clipped to its interval."""
    counts = forecasts["observed"]
    means = forecasts["mean"]
    if OBSERVED_UPPER_COLUMN in forecasts:
        counts = np.minimum(np.maximum(means, counts), forecasts[OBSERVED_UPPER_COLUMN])
    return counts - means


def compute_losses(forecasts: pd.DataFrame) -> pd.DataFrame:
    """Return the losses of the forecasts whose count was observed."""
    scored = forecasts[forecasts["observed"].notna() & forecasts["mean"].notna()]
    errors = compute_forecast_errors(scored)
    observed_upper = scored.get(OBSERVED_UPPER_COLUMN, scored["observed"])
    covered = (
        (observed_upper >= scored["lower"]) & (scored["observed"] <= scored["upper"])
    ).astype(float)
    covered = covered.where(scored["lower"].notna())
    scores = scored.loc[:, "log":]
    return pd.DataFrame(
        {"absolute": errors.abs(), "squared": errors**2, **scores, "coverage": covered}
    )


def resolve_group_levels(by: str | Sequence[str], layout: Layout, *extra_names: str) -> list[str]:
    """Return the index levels that the user's `by` refers to."""
    valid_names = [*extra_names, "series", *layout.modes]
    names = [
        validate_choice("by", name, valid_names) for name in ([by] if isinstance(by, str) else by)
    ]
    levels = [level for name in names for level in (layout.modes if name == "series" else [name])]
    return list(dict.fromkeys(levels))


def compute_mean_losses(forecasts: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    table = compute_losses(forecasts)
    keys = [table.index.get_level_values(name) for name in by] or [np.full(len(table), "all")]
    groups = table.groupby(keys, sort=False)
    # A score that some forecasts lack has no average.
    means = groups.mean().mask(table.isna().groupby(keys, sort=False).any())
    means["squared"] **= 0.5
    if set(by) - {"horizon"}:
        means = means.drop(columns="joint_log", errors="ignore")
    return means.rename(columns={"absolute": "mae", "squared": "rmse"}).assign(n=groups.size())


@dataclass(frozen=True, repr=False, eq=False)
class Backtest:
    """The outcome of `backtest`.

    Attributes
    ----------
    forecasts : DataFrame
        A row for each horizon, forecast period and series: the count, the forecast's mean, median
        and interval, and its scores. A period's `joint_log` is repeated in each of its rows.
        If counts are censored, `observed` is the lower limit and `observed_upper` the upper.
    fits : DataFrame
        A row for each fit, by its last training period: the estimates, and any `warnings`.
    failures : DataFrame
        The origins whose forecasts are absent or have no scores, and why.
    alpha : float

    Examples
    --------
    >>> late = cm.datasets.load_flights_daily().set_index("date")["late"]
    >>> model = cm.INGARCH(late, family="negbin")
    >>> cm.backtest(model, "2013-12-01").forecasts[["observed", "mean"]].head(2).round()
                        observed  mean
    horizon date
    1       2013-12-01     105.0  70.0
            2013-12-02      82.0  75.0
    """

    forecasts: pd.DataFrame
    fits: pd.DataFrame
    failures: pd.DataFrame
    alpha: float
    _layout: Layout

    def __repr__(self) -> str:
        return f"<Backtest: {len(self.forecasts):,} forecasts from {len(self.fits):,} fits>"

    def _repr_html_(self) -> str:
        return format_frame_html(repr(self), self.summary())

    def save(self, path: PathLike) -> None:
        """Write a file that `countmodels.load` opens, in this release and every later one.

        Parameters
        ----------
        path : str, path or binary file
            The file.
        """
        tables = {name: serialize_frame(getattr(self, name)) for name in _TABLE_NAMES}
        settings = {"alpha": self.alpha, "layout": serialize_layout(self._layout)}
        write_archive(path, get_version_stamp() | {"workflow": "Backtest"} | tables | settings)

    def summary(self, by: str | Sequence[str] = "horizon") -> pd.DataFrame:
        """The mean errors and scores, and the intervals' coverage.

        Lower scores are better. A censored count is covered if its censoring interval overlaps the
        prediction interval. Its error is the mean's distance from the censoring interval, so
        compare the log score.

        Parameters
        ----------
        by : str or list of str
            Any of "horizon", "series" and the names of modes.

        Returns
        -------
        DataFrame
            By group: the MAE and RMSE of the mean, the mean scores, the coverage, and the number of
            forecasts.
        """
        return compute_mean_losses(
            self.forecasts, resolve_group_levels(by, self._layout, "horizon")
        )

    def plot(self, horizon: int = 1, series: Label = None, ax: Axes | None = None) -> Figure:
        """Plot the forecasts at one horizon against the counts.

        Parameters
        ----------
        horizon : int
            How many periods ahead they were made.
        series : label, optional
            Of several, the one to show; by default the first.
        ax : Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        Figure
            The figure drawn in.
        """
        table = select_horizon(self.forecasts, horizon)
        layout = self._layout
        name = layout.name
        if layout.modes:
            labels = table.index.droplevel(0)
            label = labels[0] if series is None else series
            if label not in labels.unique().tolist():
                label = layout.columns[layout.get_series_index(label)]
            table = table[labels.isin([label])]
            name = format_label(label)
        title = f"{name}: forecasts at horizon {horizon}"
        return plot_forecasts(
            table.set_axis(table.index.get_level_values(0)), title, 1 - self.alpha, ax
        )


def get_layout(outcome: Backtest) -> Layout:
    return outcome._layout  # noqa: SLF001


def read_backtest(state: Saved, options: LoadOptions) -> Backtest:
    forecasts, fits, failures = (deserialize_frame(state[name]) for name in _TABLE_NAMES)
    return Backtest(forecasts, fits, failures, state["alpha"], deserialize_layout(state["layout"]))


def select_horizon(forecasts: pd.DataFrame, horizon: int) -> pd.DataFrame:
    if validate_integer("horizon", horizon, 1) not in forecasts.index.get_level_values(0):
        raise InputError(f"There are no forecasts at horizon {horizon}.")
    return forecasts.xs(horizon)


def select_shared_forecasts(backtests: Sequence[Backtest]) -> list[pd.DataFrame]:
    """Return the rows in which every backtest has a forecast of the same observed count."""
    return select_shared_counts(
        [outcome.forecasts for outcome in backtests], "backtests", "forecast", "start"
    )


def select_shared_counts(
    forecast_tables: Sequence[pd.DataFrame], source_noun: str, row_noun: str, extent_noun: str
) -> list[pd.DataFrame]:
    """Return the rows in which all the tables have a "mean", and the same count "observed".

    The nouns, for messages, name the tables' sources, their rows, and what sets their periods.
    """
    tables = [table.dropna(subset=["observed", "mean"]) for table in forecast_tables]
    has_same_levels = all(table.index.nlevels == tables[0].index.nlevels for table in tables)
    rows = (
        reduce(lambda a, b: a[a.isin(b)], (table.index for table in tables))
        if has_same_levels
        else []
    )
    if len(rows) == 0:
        raise InputError(
            f"The {source_noun} share no {row_noun}. Give them the same series and {extent_noun}."
        )
    shared = [table.loc[rows] for table in tables]
    bounds = [table.filter(["observed", OBSERVED_UPPER_COLUMN]) for table in shared]
    if not all(table.equals(bounds[0]) for table in bounds):
        raise InputError(f"The {source_noun}' counts differ. Run them on the same series.")
    if any(len(table) > len(rows) for table in tables):
        warn(f"Only the {len(rows):,} {row_noun}s that all share are compared.", WorkflowWarning)
    return shared


def _build_runner(model: object) -> BacktestRunner:
    if isinstance(model, HasBacktestRunner):
        return model._build_backtest_runner()  # noqa: SLF001
    return ProcessBacktestRunner(get_count_specification(model, "backtest"))


def backtest(
    model: CountModel[CountResults] | PanelPoisson | PooledLevel,
    start: Label,
    horizon: int = 1,
    refit_every: int | None = 1,
    *,
    window: int | None = None,
    alpha: float = 0.05,
    fit_options: Mapping[str, object] | None = None,
    repetitions: int | None = None,
    rng: Seed = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
    stride: int = 1,
) -> Backtest:
    """Forecast each period from `start` on, using only the counts before each forecast's origin.

    Each fit infers its formula's centres and levels from its own periods, and starts from the
    first fit's estimates. Covariates and exposure in the forecast periods are taken as known. The
    first fit's periods resolve a family or copula that was left as None. Forecasts are made at
    the estimates, as with ``parameter_uncertainty=False``.

    Parameters
    ----------
    model : count model
        On all the data, training and test. A `PooledLevel` forecasts the series that have begun,
        and between fits is updated as by `append`.
    start : date or int
        The first period to forecast.
    horizon : int
        Forecast 1 to this many periods ahead.
    refit_every : int or None
        The number of origins between fits; None fits once.
    window : int, optional
        Fit to this many of the latest periods. By default the window expands.
    alpha : float
        Intervals have a probability of at least 1 - alpha.
    fit_options : mapping, optional
        For `fit`.
    repetitions : int, optional
        The number of simulated paths.
    rng : int or Generator, optional
        The seed. Results do not depend on `n_jobs`.
    n_jobs : int
        The number of threads, or -1 for all cores.
    progress : bool, optional
        Show a progress bar. By default, only for long work on a terminal or in a notebook.
    stride : int
        The number of periods between origins. With `horizon`, each period is forecast once.

    Returns
    -------
    Backtest
        Every forecast with its scores, and a summary.

    Examples
    --------
    >>> late = cm.datasets.load_flights_daily().set_index("date")["late"]
    >>> model = cm.INGARCH(late, family="negbin")
    >>> cm.backtest(model, "2013-12-01", horizon=2).summary().round(1)
              mae  rmse  log  ranked_probability  coverage   n
    horizon
    1        47.4  59.9  5.5                34.5       1.0  31
    2        50.9  62.8  5.6                36.4       1.0  30
    """
    runner = _build_runner(model)
    time = runner.time
    horizon = validate_integer("horizon", horizon, 1)
    alpha = validate_probability("alpha", alpha)
    start_index = time.resolve_row(start)
    period_count = len(time)
    if not runner.hold_back < start_index < period_count:
        raise InputError(
            f"start={start!r} must leave periods to fit before it and to forecast from it on. The "
            f"sample runs from {time.describe_row(runner.hold_back)} to {time.describe_row(-1)}."
        )
    if window is not None and validate_integer("window", window, 1) > start_index:
        raise InputError(
            f"window must be at most {start_index}, the number of periods before start, got "
            f"{window}."
        )
    origins = range(start_index, period_count, validate_integer("stride", stride, 1))
    forecast_count = len(origins) * min(horizon, period_count) * runner.series_count
    hint = "Use a later start, a shorter horizon or a longer stride."
    validate_element_count(forecast_count * len(BACKTEST_COLUMNS), "That backtest", hint)
    refit_interval = (
        period_count if refit_every is None else validate_integer("refit_every", refit_every, 1)
    )
    options = BacktestOptions(
        horizon=horizon,
        refit_interval=refit_interval,
        window=window,
        alpha=alpha,
        fit_options=fit_options,
        repetitions=repetitions,
        rng=rng,
        workers=ParallelOptions(n_jobs, progress),
    )
    tables = runner.run_folds(origins, options)
    return Backtest(tables.forecasts, tables.fits, tables.failures, alpha, tables.layout)
