"""Choosing lags, links and families by an information criterion."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import cast

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels._utils._exceptions import InputError, WorkflowWarning, warn
from countmodels._utils._parallel import parallel_map
from countmodels._utils._report import format_frame_html
from countmodels._utils._typing import Options
from countmodels._utils._validation import (
    parse_lags,
    validate_choice,
    validate_integer,
    validate_option_names,
)
from countmodels.core._count_model import CountModel
from countmodels.core._count_results import CountResults
from countmodels.core._load import deserialize_results
from countmodels.core._specification import Specification, serialize_results
from countmodels.graphics._workflow import plot_ranking
from countmodels.process._lagged import LaggedSample
from countmodels.process._protocols import CountProcess
from countmodels.storage._archive import Saved, write_archive
from countmodels.storage._files import PathLike
from countmodels.storage._format import LoadOptions, get_version_stamp
from countmodels.storage._frames import deserialize_frame, serialize_frame
from countmodels.workflow._attempts import (
    get_count_specification,
    report_attempts,
    run_attempt,
    validate_fit_options,
)
from countmodels.workflow._compare import compute_criteria, find_shared_rows

_MAX_CANDIDATES = 10_000
_MAX_ORDER = 400
_DEFAULT_MAX_LAG = 3


@dataclass(frozen=True, repr=False, eq=False)
class Selection:
    """The outcome of `select_order`.

    Attributes
    ----------
    table : DataFrame
        A row for each candidate, best first. Any that did not converge come last.
    best : results
        The best candidate's fit, on the common sample.
    options : dict
        Its values of the options that were searched.
    failures : DataFrame
        The candidates that could not be fitted, and why.
    ic : str

    Examples
    --------
    >>> late = cm.datasets.load_flights_daily().set_index("date")["late"]
    >>> model = cm.INGARCH(late, family="negbin")
    >>> cm.select_order(model, obs_lags=[1, 2, [1, 7]]).options
    {'obs_lags': (1, 7)}
    """

    table: pd.DataFrame
    best: CountResults
    options: Options
    failures: pd.DataFrame
    ic: str

    def __repr__(self) -> str:
        return f"<Selection by {self.ic} among {len(self.table)}: {self.options}>"

    def _repr_html_(self) -> str:
        return format_frame_html(repr(self), self.table)

    def save(self, path: PathLike) -> None:
        """Write a file that `countmodels.load` opens, in this release and every later one.

        Parameters
        ----------
        path : str, path or binary file
            The file.
        """
        tables = {"table": serialize_frame(self.table), "failures": serialize_frame(self.failures)}
        best = {"best": serialize_results(self.best), "options": self.options, "ic": self.ic}
        write_archive(path, get_version_stamp() | {"workflow": "Selection"} | tables | best)

    def plot(self, top: int = 20, ax: Axes | None = None) -> Figure:
        """Plot each candidate's criterion minus that of the best.

        Parameters
        ----------
        top : int
            How many candidates to show.
        ax : Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        Figure
            The figure drawn in.
        """
        top_rows = self.table.head(validate_integer("top", top, 1))
        labels = [_format_label(row) for row in top_rows[list(self.options)].to_dict("records")]
        differences = pd.Series(top_rows[self.ic].to_numpy() - top_rows[self.ic].iloc[0], labels)
        return plot_ranking(differences, self.ic.upper(), ax)


def read_selection(state: Saved, options: LoadOptions) -> Selection:
    best = cast(CountResults, deserialize_results(state["best"], options))
    table = deserialize_frame(state["table"])
    failures = deserialize_frame(state["failures"])
    return Selection(table, best, state["options"], failures, state["ic"])


def _format_label(options: Mapping[str, object]) -> str:
    display_options = {k: (list(v) or 0) if isinstance(v, tuple) else v for k, v in options.items()}
    return ", ".join(f"{name}={value}" for name, value in display_options.items())


def _build_lag_grid(
    model_options: Options, grid: Options, max_lag: int | None, seasonal: int | Sequence[int]
) -> Options:
    name = next(
        (option for option in ("obs_lags", "ar_lags", "order") if option in model_options),
        "obs_lags",
    )
    if name not in model_options or name in grid or (name == "order" and np.size(seasonal)):
        raise InputError(
            f"max_lag= and seasonal= replace {name}=, and require a model that has such lags. "
            f"Name the options to search, from {', '.join(model_options)}."
        )
    max_order = validate_integer("max_lag", _DEFAULT_MAX_LAG if max_lag is None else max_lag, 1)
    if max_order > _MAX_ORDER:
        raise InputError(
            f"max_lag must be at most {_MAX_ORDER}, got {max_order:,}. Use seasonal= for long lags."
        )
    if name == "order":
        return {name: list(product(range(max_order + 1), (0, 1)))} | grid
    seasonal_lag_sets = [
        (),
        *((lag,) for lag in parse_lags("seasonal", np.atleast_1d(seasonal).tolist())),
    ]
    orders = range(1 if name == "obs_lags" else 0, max_order + 1)
    grid = {
        name: [
            {*range(1, p + 1), *seasonal_lags}
            for p in orders
            for seasonal_lags in seasonal_lag_sets
        ]
    } | grid
    return grid | {
        k: [0, 1] for k in ("mean_lags", "ma_lags") if k in model_options and k not in grid
    }


def _list_candidates(
    model_options: Options, grid: Options, max_lag: int | None, seasonal: int | Sequence[int]
) -> list[Options]:
    validate_option_names(grid, [name for name in model_options if name != "hold_back"])
    if max_lag is not None or np.size(seasonal) or not grid:
        grid = _build_lag_grid(model_options, grid, max_lag, seasonal)
    for name, values in grid.items():
        if not isinstance(values, list | tuple | range) or not values:
            raise InputError(f"{name} must be a list of the values to try, got {values!r}.")
        if name.endswith("_lags"):
            grid[name] = list(dict.fromkeys(parse_lags(name, lags) for lags in values))
    candidate_count = math.prod(len(values) for values in grid.values())
    if candidate_count > _MAX_CANDIDATES:
        raise InputError(
            f"The grid must have at most {_MAX_CANDIDATES:,} candidates, got {candidate_count:,}. "
            "Try fewer values."
        )
    return [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]


def _fit_candidate(
    specification: Specification[CountProcess],
    hold_back: int,
    fit_options: Options,
    options: Options,
) -> CountResults:
    model_options = specification.reset_options | options | {"hold_back": hold_back}
    model = specification.model_class(specification.process.sample.panel, **model_options)
    return model.fit(**fit_options)


def select_order(
    model: CountModel[CountResults],
    ic: str = "bic",
    *,
    max_lag: int | None = None,
    seasonal: int | Sequence[int] = (),
    fit_options: Mapping[str, object] | None = None,
    n_jobs: int = 1,
    progress: bool | None = None,
    **grid: Sequence[object],
) -> Selection:
    """Fit every combination of some options, all on the same periods, and rank them.

    Parameters
    ----------
    model : count model
        It gives the data, the formula and the options that are not searched.
    ic : {"bic", "aic"}
        The information criterion.
    max_lag : int, optional
        Try lags 1 to p for each p up to this, and for INGARCH both with and without a mean lag.
        `GLARMA` and `LatentARMA` try AR orders from 0, with and without an MA lag.
        It is 3 if nothing else is to be searched, or if `seasonal` is given.
    seasonal : int or list of int
        Also try each of those lag sets with each of these lags.
    fit_options : mapping, optional
        For `fit`.
    n_jobs : int
        The number of threads, or -1 for all cores.
    progress : bool, optional
        Show a progress bar. By default, only for long work on a terminal or in a notebook.
    **grid : list
        The values to try for any option of the model, such as ``family=["poisson", "negbin"]`` or
        ``obs_lags=[1, 2, [1, 12]]``.

    Returns
    -------
    Selection
        The ranked table, and the best fit.

    Examples
    --------
    >>> late = cm.datasets.load_flights_daily().set_index("date")["late"]
    >>> model = cm.INGARCH(late, family="negbin")
    >>> chosen = cm.select_order(model, max_lag=2, mean_lags=[0, 1])
    >>> chosen.table[["obs_lags", "mean_lags", "bic"]].round(1)
      obs_lags mean_lags     bic
    0     (1,)      (1,)  3843.2
    1     (1,)        ()  3846.1
    2   (1, 2)      (1,)  3849.1
    3   (1, 2)        ()  3851.9
    """
    specification = get_count_specification(model, "select_order")
    validate_choice("ic", ic, ("bic", "aic"))
    candidates = _list_candidates(specification.options, grid, max_lag, seasonal)
    hold_back = specification.options["hold_back"]
    # Markov models condition on their longest lag. INGARCH models need hold nothing back.
    if isinstance(specification.process.sample, LaggedSample):
        lags = [lag for options in candidates for lag in options.get("obs_lags", ())]
        hold_back = max([hold_back, *lags])
    fit = partial(
        _fit_candidate, specification, hold_back, validate_fit_options(type(model), fit_options)
    )
    attempts = parallel_map(partial(run_attempt, fit), candidates, n_jobs, progress)
    report_attempts(attempts, "candidates")
    fits = {
        _format_label(candidate): (candidate, outcome)
        for candidate, outcome in zip(candidates, attempts, strict=True)
        if not outcome.error
    }
    row_indices = find_shared_rows({label: outcome.value for label, (_, outcome) in fits.items()})
    rows = [
        options
        | compute_criteria(outcome.value, row_indices[label])
        | {"converged": outcome.value.converged, "warnings": outcome.warnings}
        for label, (options, outcome) in fits.items()
    ]
    table = pd.DataFrame(rows).sort_values(
        ["converged", ic], ascending=[False, True], kind="stable"
    )
    options, best = list(fits.values())[table.index[0]]
    if best.warnings:
        warn(f"The best candidate gave warnings. {best.warnings}", WorkflowWarning)
    failure_rows = [
        candidate | {"error": outcome.error}
        for candidate, outcome in zip(candidates, attempts, strict=True)
        if outcome.error
    ]
    failures = pd.DataFrame(failure_rows, columns=[*options, "error"])
    return Selection(table.reset_index(drop=True), best.value, options, failures, ic)
