"""Comparing fitted models on the periods that they share."""

from collections.abc import Mapping
from functools import reduce

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError, WorkflowWarning, warn
from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names
from countmodels.core._count_results import CountResults
from countmodels.core._specification import get_fit
from countmodels.data.calendar._labels import describe
from countmodels.models.matrix_inar._process import MatrixProcess
from countmodels.workflow._attempts import run_attempt
from countmodels.workflow._backtest import Backtest, compute_mean_losses, select_shared_forecasts


def _tabulate_count_bounds(results: CountResults, series_names: list[str]) -> pd.DataFrame:
    """Return the lower and upper bounds of the likelihood's counts, in `series_names` order."""
    sample = get_fit(results).process.sample
    panel = get_fit(results).panel
    model_series_names = panel.layout.series_names if panel.layout.modes else series_names[:1]
    if sorted(model_series_names) != sorted(series_names):
        raise InputError(
            f"The models must have the same series, got {format_names(series_names)} and "
            f"{format_names(model_series_names)}."
        )
    bounds = sample.counts, sample.observed.upper_limits
    tables = [
        pd.DataFrame(bound, panel.time.index, model_series_names)[series_names] for bound in bounds
    ]
    return pd.concat(tables, axis=1).dropna(how="all")


def _warn_of_composite_likelihoods[NameT](fits: Mapping[NameT, CountResults]) -> None:
    """Warn of composite likelihoods, unless all `fits` omit the same copula."""
    copulas = {
        name: process.innovations.copula
        for name, results in fits.items()
        if isinstance(process := get_fit(results).process, MatrixProcess) and process.is_composite
    }
    if copulas and (len(copulas) < len(fits) or len(set(copulas.values())) > 1):
        warn(
            f"The likelihood of {format_names(copulas, 3)} omits the copula, so llf, AIC and BIC "
            "do not reflect it. Assess a MatrixINAR's copula by its estimates and their standard "
            "errors.",
            WorkflowWarning,
        )


def find_shared_rows[NameT](fits: Mapping[NameT, CountResults]) -> dict[NameT, Array]:
    """Return each fit's row indices of the periods in which all model the same counts."""
    _warn_of_composite_likelihoods(fits)
    series_names = get_fit(next(iter(fits.values()))).panel.layout.series_names
    tables = {name: _tabulate_count_bounds(results, series_names) for name, results in fits.items()}
    periods = reduce(lambda a, b: a[a.isin(b)], (table.index for table in tables.values()))
    values = np.array([table.loc[periods] for table in tables.values()])
    mismatch_mask = (np.fmax.reduce(values) > np.fmin.reduce(values)).any(axis=1)
    if mismatch_mask.any():
        raise InputError(
            f"The models' counts differ at {describe(periods[mismatch_mask.argmax()])}, so their "
            "likelihoods cannot be compared. Fit them to the same series."
        )
    periods = periods[(np.isnan(values) == np.isnan(values[0])).all(axis=(0, 2))]
    if len(periods) == 0:
        raise InputError("The models share no period. Fit them to the same dates.")
    if any(len(table) > len(periods) for table in tables.values()):
        trimmed = [name for name, table in tables.items() if len(table) > len(periods)]
        warn(
            f"This compares the {len(periods):,} periods that all models share, "
            f"{describe(periods[0])} to {describe(periods[-1])}. That trims "
            f"{format_names(trimmed, 5)}.",
            WorkflowWarning,
        )
    return {name: get_fit(fit).panel.time.index.get_indexer(periods) for name, fit in fits.items()}


def compute_criteria(results: CountResults, rows: Array) -> dict[str, float]:
    llf = results.model.loglikeobs(get_fit(results).params)[rows].sum()
    param_count = results.df_model
    information_criteria = {
        "aic": 2 * param_count - 2 * llf,
        "bic": np.log(len(rows)) * param_count - 2 * llf,
    }
    return {"nobs": len(rows), "parameters": param_count, "llf": llf, **information_criteria}


def _compute_mean_scores(results: CountResults, rows: Array) -> dict[str, float]:
    table = results.scores(average=False)
    series_count = get_fit(results).panel.layout.size
    score_indices = (
        (rows - results.model.hold_back)[:, None] * series_count + np.arange(series_count)
    ).ravel()
    return table.iloc[score_indices].mean().to_dict()


def split_fits_and_backtests[NameT](
    models: Mapping[NameT, CountResults] | Mapping[NameT, Backtest],
) -> tuple[dict[NameT, CountResults], dict[NameT, Backtest]]:
    """Split `models` into fits and backtests. Exactly one of the two is empty."""
    items = list(models.items()) if isinstance(models, Mapping) else []
    backtests = {name: value for name, value in items if isinstance(value, Backtest)}
    fits = {name: value for name, value in items if isinstance(value, CountResults)}
    if not items or len(items) not in (len(backtests), len(fits)):
        raise InputError("Pass a mapping from names to fitted count models, or to backtests.")
    return fits, backtests


def compare[NameT](models: Mapping[NameT, CountResults] | Mapping[NameT, Backtest]) -> pd.DataFrame:
    """Tabulate criteria and scores, with one row for each named fit or backtest.

    Only the periods that all of them share are used, and a `WorkflowWarning` says if that trimmed
    any. Estimates are not changed. Lower is better for the criteria and the scores.

    Parameters
    ----------
    models : mapping
        Names to results of count models, all of the same series; or names to backtests.

    Returns
    -------
    DataFrame
        For fits: `nobs`, `parameters`, `llf`, `aic`, `bic` and the mean in-sample scores. For
        backtests: the columns of `Backtest.summary`, over all horizons and series.

    Examples
    --------
    >>> late = cm.datasets.load_flights_daily()["late"]
    >>> fits = {name: cm.INGARCH(late, family=name).fit() for name in ["negbin", "negbin1"]}
    >>> cm.compare(fits)[["llf", "aic", "log"]].round(2)
                 llf      aic   log
    negbin  -1909.82  3827.64  5.23
    negbin1 -1908.71  3825.43  5.23
    """
    fits, backtests = split_fits_and_backtests(models)
    rows = {}
    if backtests:
        for name, table in zip(
            backtests, select_shared_forecasts(list(backtests.values())), strict=True
        ):
            rows[name] = compute_mean_losses(table, []).iloc[0]
        return pd.DataFrame.from_dict(rows, "index").astype({"n": int})
    for name, row_indices in find_shared_rows(fits).items():
        scores = run_attempt(_compute_mean_scores, fits[name], row_indices)
        if scores.error:
            warn(f"{name!r} has no scores. {scores.error}", WorkflowWarning)
        rows[name] = compute_criteria(fits[name], row_indices) | (scores.value or {})
    return pd.DataFrame.from_dict(rows, "index")
