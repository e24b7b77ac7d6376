"""One model for each group of a long table."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import cast

import numpy as np
import pandas as pd
lazy from matplotlib.figure import Figure

from countmodels._utils._exceptions import InputError
from countmodels._utils._parallel import parallel_map
from countmodels._utils._report import format_frame_html
from countmodels._utils._typing import Data, Label, Options
from countmodels._utils._validation import validate_integer, validate_probability
from countmodels.core._base_model import (
    ProcessModel,
    build_formula_model,
    get_formula_parts,
    validate_formula_options,
)
from countmodels.core._count_results import CountResults
from countmodels.core._load import deserialize_results
from countmodels.core._specification import get_fit, serialize_results
from countmodels.data._columns import (
    as_frame,
    as_names,
    get_column,
    get_name_aliases,
    has_column,
    is_name,
)
from countmodels.data._formula import parse_formula
from countmodels.data._read import get_caller_scope
from countmodels.data._records import get_index_dates
from countmodels.data._time_columns import get_time_labels
from countmodels.data._values import is_missing, validate_distinct_levels
from countmodels.data.calendar._axis import TimeAxis
from countmodels.data.calendar._build import (
    SpacingOptions,
    get_axis_name,
    infer_week_system,
    read_axis,
)
from countmodels.data.calendar._components import infer_year_start
from countmodels.data.calendar._context import ParseContext
from countmodels.data.calendar._labels import parse_times
from countmodels.diagnostics._outcomes import DEFAULT_PLOTTED_PARAMS
from countmodels.graphics._workflow import plot_estimates
from countmodels.models.copula_charn._results import CopulaCHARNResults
from countmodels.storage._archive import Saved, write_archive
from countmodels.storage._files import PathLike
from countmodels.storage._format import LoadOptions, get_version_stamp
from countmodels.storage._frames import (
    deserialize_frame,
    deserialize_index,
    serialize_frame,
    serialize_index,
)
from countmodels.workflow._attempts import (
    Attempt,
    report_attempts,
    run_attempt,
    validate_fit_options,
)

_MEAN_COLUMNS = pd.Index(["mean"])


def _split_groups(frame: pd.DataFrame, by: list[str]) -> tuple[pd.Index, list[pd.DataFrame]]:
    """Return the sorted group labels and each group's rows. Missing labels form a group too."""
    keys = pd.DataFrame({name: get_column(frame, name) for name in by})
    for name in by:
        validate_distinct_levels(keys[name].dropna().unique().tolist(), name)
    groups = keys.groupby(by, sort=True, dropna=False, observed=True)
    codes = groups.ngroup().to_numpy()
    sizes = groups.size()
    sorted_frame = frame.take(np.argsort(codes, kind="stable"))
    stop_indices = np.cumsum(sizes.to_numpy())
    return sizes.index, [
        sorted_frame.iloc[end - size : end] for size, end in zip(sizes, stop_indices, strict=True)
    ]


def _stack_indexes(groups: pd.Index, indexes: Sequence[pd.Index], name: str) -> pd.MultiIndex:
    """Concatenate `indexes`, with the labels of `groups` as the outer levels."""
    outer = groups.repeat([len(index) for index in indexes])
    inner = indexes[0].append(list(indexes[1:]))
    levels = [index.get_level_values(k) for index in (outer, inner) for k in range(index.nlevels)]
    return pd.MultiIndex.from_arrays(
        levels, names=[*outer.names, inner.names[0] or name, *inner.names[1:]]
    )


def _forecast_group(
    steps: int, alpha: float | None, task: tuple[CountResults | CopulaCHARNResults, Data]
) -> pd.DataFrame:
    results, exog = task
    forecast = results.get_forecast(steps, exog)
    if alpha:
        return forecast.summary_frame(alpha)
    means = forecast.predicted_mean
    index = get_fit(results).panel.layout.build_long_index(means.index)
    return pd.DataFrame(means.to_numpy().reshape(-1, 1), index, _MEAN_COLUMNS)


class ManyResults[ResultsT: CountResults | CopulaCHARNResults](Mapping[Label, ResultsT]):
    """The outcome of `fit_many`: a mapping from each fitted group's label to its results.

    Examples
    --------
    >>> flights = cm.datasets.load_flights()
    >>> late = flights.groupby(["date", "airport"])["late"].sum().reset_index()
    >>> fits = cm.fit_many(cm.INGARCH, "late ~ 1", late, "airport", "date", family="negbin")
    >>> fits["JFK"].params.round(2)
    Intercept     1.53
    obs.L1        0.17
    mean.L1       0.79
    dispersion    0.22
    dtype: float64
    """

    def __init__(
        self,
        groups: pd.Index,
        fits: list[Attempt[ResultsT]],
        failures: dict[str, pd.DataFrame],
        by: list[str],
        parallel: tuple[int, bool | None],
    ) -> None:
        self._groups = groups
        self._fits = fits
        self._failures = failures
        self._by = by
        self._parallel = parallel

    def __repr__(self) -> str:
        return f"<ManyResults: {len(self):,} fitted, {len(self._failures['fit']):,} failed>"

    def _repr_html_(self) -> str:
        return format_frame_html(repr(self), self.statistics)

    def __len__(self) -> int:
        return len(self._fits)

    def __iter__(self) -> Iterator[Label]:
        return iter(self._groups)

    def __getitem__(self, group: Label) -> ResultsT:
        position = self._groups.get_loc(group)
        if not isinstance(position, int | np.integer):
            raise KeyError(group)
        return self._fits[position].value

    @property
    def failures(self) -> pd.DataFrame:
        """The groups that failed in the fit or in the latest forecast: the `stage` and `error`."""
        return pd.concat(
            [table for table in self._failures.values() if len(table)] or [self._failures["fit"]]
        )

    @cached_property
    def params(self) -> pd.DataFrame:
        """A row for each group and parameter: `coef`, `std err` and `on_boundary`."""
        fits = [get_fit(outcome.value) for outcome in self._fits]
        columns = {
            "coef": np.concatenate([fit.params for fit in fits]),
            "std err": np.concatenate([fit.bse for fit in fits]),
            "on_boundary": np.concatenate([fit.on_boundary for fit in fits]),
        }
        return pd.DataFrame(
            columns, _stack_indexes(self._groups, [fit.space.index for fit in fits], "parameter")
        )

    @cached_property
    def statistics(self) -> pd.DataFrame:
        """A row for each group: `nobs`, `llf`, `aic`, `bic`, `converged` and its `warnings`."""
        names = ["nobs", "llf", "aic", "bic", "converged"]
        rows = [
            [*(getattr(outcome.value, name) for name in names), outcome.warnings]
            for outcome in self._fits
        ]
        return pd.DataFrame(rows, self._groups, [*names, "warnings"])

    def forecast(
        self, steps: int = 1, exog: Data = None, alpha: float | None = None
    ) -> pd.DataFrame:
        """Forecast every group, with the `mean` for each future period.

        Parameters
        ----------
        steps : int
            Counted from each group's own last period.
        exog : DataFrame, optional
            Future covariates and exposure: for each group if it has the `by` columns, and otherwise
            the same for all.
        alpha : float, optional
            If given, add the other columns of `Forecast.summary_frame`, which takes longer.

        Returns
        -------
        DataFrame
            The forecasts, by group and period.
        """
        future_exogs = [exog] * len(self)
        if exog is not None and all(has_column(as_frame(exog), name) for name in self._by):
            labels, frames = _split_groups(as_frame(exog), self._by)
            future_exogs = [frames[k] if k >= 0 else None for k in labels.get_indexer(self._groups)]
        forecast_group = partial(
            _forecast_group,
            validate_integer("steps", steps, 1),
            alpha and validate_probability("alpha", alpha),
        )
        tasks = [
            (outcome.value, future_exog)
            for outcome, future_exog in zip(self._fits, future_exogs, strict=True)
        ]
        attempts = parallel_map(partial(run_attempt, forecast_group), tasks, *self._parallel)
        self._failures["forecast"] = _tabulate_failures(self._groups, attempts, "forecast")
        report_attempts(attempts, "forecasts")
        tables = [outcome.value for outcome in attempts if outcome.error is None]
        successful_groups = self._groups[[outcome.error is None for outcome in attempts]]
        index = _stack_indexes(successful_groups, [table.index for table in tables], "time")
        values = pd.DataFrame(
            np.concatenate([table.to_numpy() for table in tables]), index, tables[0].columns
        )
        return values.astype(tables[0].dtypes)

    def save(self, path: PathLike) -> None:
        """Write a file that `countmodels.load` opens, in this release and every later one.

        Parameters
        ----------
        path : str, path or binary file
            The file.
        """
        state = {
            "groups": serialize_index(self._groups),
            "fits": [
                {"state": serialize_results(outcome.value), "warnings": outcome.warnings}
                for outcome in self._fits
            ],
            "failures": {stage: serialize_frame(table) for stage, table in self._failures.items()},
            "by": self._by,
            "parallel": self._parallel,
        }
        write_archive(path, get_version_stamp() | {"workflow": "ManyResults"} | state)

    def plot(self, names: list[str] | None = None) -> Figure:
        """Plot a histogram of each parameter over the groups.

        Parameters
        ----------
        names : list of str, optional
            The parameters; by default the first 12.

        Returns
        -------
        Figure
            The figure drawn in.
        """
        estimates = self.params["coef"]
        table = estimates.unstack()[estimates.index.unique("parameter")]
        return plot_estimates(
            table.iloc[:, :DEFAULT_PLOTTED_PARAMS] if names is None else table[names]
        )


def read_many(state: Saved, options: LoadOptions) -> ManyResults[CountResults]:
    fits = [
        Attempt(
            cast(CountResults, deserialize_results(fit_state["state"], options)),
            None,
            fit_state["warnings"],
        )
        for fit_state in state["fits"]
    ]
    failures = {stage: deserialize_frame(table) for stage, table in state["failures"].items()}
    return ManyResults(
        deserialize_index(state["groups"]), fits, failures, state["by"], state["parallel"]
    )


def _tabulate_failures(
    groups: pd.Index, attempts: Sequence[Attempt[object]], stage: str
) -> pd.DataFrame:
    failed_indices = [k for k, outcome in enumerate(attempts) if outcome.error is not None]
    return pd.DataFrame(
        {"stage": stage, "error": [attempts[k].error for k in failed_indices]},
        groups[failed_indices],
    )


def _fit_group[ResultsT: CountResults | CopulaCHARNResults](
    model_class: type[ProcessModel[ResultsT]],
    formula: str,
    options: Options,
    fit_options: Options,
    scope: Mapping[str, object],
    shared_axis: TimeAxis | None,
    task: tuple[Label, pd.DataFrame],
) -> ResultsT:
    label, frame = task
    if is_missing(np.array(label, dtype=object, ndmin=1)).any():
        raise InputError(
            f"These {len(frame)} rows have a missing group label. Give every row a label."
        )
    time = options.get("time")
    if shared_axis is not None and frame[time].max() < (last_period := shared_axis.index[-1]):
        # A table without its zeros also lacks those at the end of a series.
        label_row = frame.iloc[-1:][list(as_names(options.get("modes") or []))]
        zeros = {
            use.name: options["fill_value"]
            for use in parse_formula(formula).response_uses
            if not use.called
        }
        frame = pd.concat([frame, label_row.assign(**{str(time): last_period}, **zeros)])
    frequency = None if shared_axis is None or not shared_axis.regular else shared_axis.step
    results = build_formula_model(model_class, formula, frame, scope, options, frequency).fit(
        **fit_options
    )
    # Standard errors are computed here, so that their warnings stay with the group.
    _ = get_fit(results).bse
    return results


def _parse_shared_time(
    frame: pd.DataFrame, options: Options
) -> tuple[pd.DataFrame, Options, TimeAxis | None]:
    """Parse the dates once, which is faster and infers day-month order from all rows.

    With `fill_value`, a sparse series does not determine its frequency, so all use the table's time
    axis.
    """
    if options["time"] is None:
        return frame, options, None
    raw_labels = get_time_labels(frame, options["time"])
    week_system = options.get("week_system")
    name = get_axis_name(raw_labels)
    year_start = infer_year_start(raw_labels, week_system)
    try:
        dates = parse_times(raw_labels, ParseContext(str(name), None, week_system, year_start))
    except InputError:
        return frame, options, None
    options = options | {
        "time": name,
        "week_system": week_system or infer_week_system(raw_labels, dates),
    }
    frame = frame.assign(**{str(name): dates})
    spacing = SpacingOptions(bool(options.get("consecutive")), has_fill_value=True)
    if options.get("fill_value") is None:
        return frame, options, None
    try:
        return frame, options, read_axis(dates, spacing, None)[0]
    except InputError:
        return frame, options, TimeAxis(dates.unique().sort_values(), regular=False)


def fit_many[ResultsT: CountResults | CopulaCHARNResults](
    model_class: type[ProcessModel[ResultsT]],
    formula: str,
    data: Data,
    by: str | Sequence[str],
    time: str | Sequence[str] | None = None,
    *,
    fit_options: Mapping[str, object] | None = None,
    n_jobs: int = 1,
    progress: bool | None = None,
    **options: Data,
) -> ManyResults[ResultsT]:
    """Fit the same formula to each group of rows.

    A group that cannot be fitted is listed in `failures`, and does not stop the others.

    Parameters
    ----------
    model_class : class
        Such as `INGARCH`.
    formula : str
        A patsy formula, such as ``"cases ~ rain"``.
    data : DataFrame
        A long table.
    by : str or list of str
        The columns that identify the groups.
    time : str or list of str, optional
        The columns of dates.
    fit_options : mapping, optional
        For `fit`.
    n_jobs : int
        The number of threads, or -1 for all cores. Also used for forecasts.
    progress : bool, optional
        Show a progress bar. By default, only for long work on a terminal or in a notebook.
    **options
        Model options. `offset`, `exposure`, `trials` and `censored` name columns, or are one
        value for all. With `fill_value`, each series is also filled up to the last date in the
        data, on the calendar of the whole table.

    Returns
    -------
    ManyResults
        A mapping from each group's label to its results, with tables of them all.

    Examples
    --------
    >>> flights = cm.datasets.load_flights()
    >>> late = flights.groupby(["date", "airport"])["late"].sum().reset_index()
    >>> fits = cm.fit_many(cm.INGARCH, "late ~ 1", late, "airport", "date", family="negbin")
    >>> fits.forecast(1).round()
                        mean
    airport date
    EWR     2014-01-01  50.0
    JFK     2014-01-01  53.0
    LGA     2014-01-01  22.0
    """
    if not (isinstance(model_class, type) and issubclass(model_class, ProcessModel)):
        raise InputError(f"model_class must be a class such as cm.INGARCH, got {model_class!r}.")
    validate_formula_options(model_class, options)
    frame = as_frame(data)
    by = as_names(by)
    options = options | {"time": time}
    for name in ("time", "offset", "exposure", "trials", "censored"):
        if np.ndim(options.get(name, 0)) and not is_name(options[name]):
            raise InputError(f"{name} must name a column, so that it is split with the groups.")
    if frame.empty:
        raise InputError("There are no counts: the data is empty. Pass at least one row.")
    parsed_formula = parse_formula(formula, get_formula_parts(model_class, options))
    scope = parsed_formula.capture_namespace(get_caller_scope(), get_name_aliases(frame))
    frame, options, shared_axis = _parse_shared_time(frame, options)
    groups, frames = _split_groups(frame, by)
    if time is None and get_index_dates(frame.index) is None:
        # Row numbers of the whole table say nothing about a group's periods.
        frames = [group_frame.reset_index(drop=True) for group_frame in frames]
    fit_options = validate_fit_options(model_class, fit_options)
    fit = partial(_fit_group, model_class, formula, options, fit_options, scope, shared_axis)
    attempts = parallel_map(
        partial(run_attempt, fit), list(zip(groups, frames, strict=True)), n_jobs, progress
    )
    report_attempts(attempts, "series", "statistics")
    fits = [outcome for outcome in attempts if outcome.error is None]
    success_mask = [outcome.error is None for outcome in attempts]
    failures = _tabulate_failures(groups, attempts, "fit")
    return ManyResults(groups[success_mask], fits, {"fit": failures}, by, (n_jobs, progress))
