"""Choosing a model's family, lags and seasonal terms."""

from collections import ChainMap
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple, TypedDict, Unpack, cast, overload

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import (
    InputError,
    SeparationWarning,
    TimeIndexWarning,
    collect_warnings,
    warn,
)
from countmodels._utils._typing import Array, Data, Lags, Options, Scope
from countmodels._utils._validation import (
    format_names,
    parse_lags,
    validate_bool,
    validate_choice,
    validate_integer,
)
from countmodels.core._count_model import CountModel
from countmodels.core._count_results import CountResults
from countmodels.core._specification import get_fit, get_specification
from countmodels.data._design import FormulaDesign
from countmodels.data._formula import ComponentFormulas, parse_formula
from countmodels.data._omitted_zeros import (
    build_unknown_covariate_error,
    find_series_with_omitted_zeros,
    restore_omitted_zeros,
)
from countmodels.data._options import DataOptions
from countmodels.data._panel import Panel
from countmodels.data._read import get_caller_scope, read_formula
from countmodels.data.calendar._holidays import parse_holidays
from countmodels.data.calendar._numbers import get_serial_date_hint
from countmodels.distributions.families import FAMILIES
from countmodels.estimation._maximize import FitOptions
from countmodels.models.binary._model import BinaryAR
from countmodels.models.endemic_epidemic._model import EndemicEpidemic
from countmodels.models.inar._model import INAR
from countmodels.models.ingarch._model import INGARCH
from countmodels.models.multivariate_ingarch._tensor_model import TensorINGARCH
from countmodels.models.panel._model import PanelPoisson
from countmodels.models.panel._results import PanelPoissonResults
from countmodels.models.pooled._model import PooledLevel
from countmodels.models.pooled._results import PooledLevelResults
from countmodels.models.structural._model import UnobservedComponents
from countmodels.models.structural._results import UnobservedComponentsResults
from countmodels.process._fit import SelectionRecord, fit_process
from countmodels.process._missing_values import get_missing_mask, warn_missing_counts
from countmodels.process._protocols import CountProcess
from countmodels.workflow._auto_panel import (
    allows_time_effects,
    is_short_and_wide,
    select_panel_model,
)
from countmodels.workflow._auto_structural import (
    TREND_TERM,
    StructuralCandidate,
    reject_running_total,
)
from countmodels.workflow._candidates import Candidate, CandidateEvaluator
from countmodels.workflow._network_search import (
    NetworkCandidate,
    NetworkSearch,
    build_log_exposure_term,
)
from countmodels.workflow._search import StepwiseSearch
from countmodels.workflow._terms import is_confounded_by_trend, list_calendar_cycles

# A longer argument appears by name in the call that repeats the fit.
_MAX_LITERAL_LENGTH = 80
_HOLIDAY_TABLE_NAME = "holidays"
# The improvement in the criterion at which an underdispersed or thinning model replaces
# UnobservedComponents. For lumpy counts, it is UnobservedComponents that needs this lead.
_MIN_CRITERION_IMPROVEMENT = 10


class _AutoFitKeywords(TypedDict, total=False):
    """The keywords of `auto_fit` other than `by`, which determines its return type."""

    time: Data
    exposure: Data
    offset: Data
    family: str | None
    obs_lags: Lags
    mean_lags: Lags
    seasonal: bool
    hold_back: int
    missing: str | None
    fill_value: int | None
    consecutive: bool
    eval_env: Scope
    week_system: str | None
    modes: Data
    weights: Data
    n_jobs: int
    progress: bool | None
    trials: Data
    censored: Data
    holidays: Data
    trend: bool
    subset: Data


_FORMULA_FUNCTION_NAMES = {
    UnobservedComponents: "unobserved_components",
    INGARCH: "ingarch",
    EndemicEpidemic: "endemic_epidemic",
    INAR: "inar",
    BinaryAR: "binary_ar",
    TensorINGARCH: "tensor_ingarch",
    PanelPoisson: "panel_poisson",
}


def _format_call(model_class: type, formula: str, options: Options, cov_type: str) -> str:
    def format_value(name: str, value: object) -> str:
        if name in ("weights", "subset") or (name == "holidays" and not isinstance(value, str)):
            return name
        if isinstance(value, dict):
            return repr(value)
        if isinstance(value, tuple):
            return repr(len(value) if value == tuple(range(1, len(value) + 1)) else list(value))
        return (
            repr(value)
            if isinstance(value, str | int | float | list)
            and len(repr(value)) < _MAX_LITERAL_LENGTH
            else name
        )

    function_name = _FORMULA_FUNCTION_NAMES[model_class]
    arguments = [repr(formula), "data", *(f"{k}={format_value(k, v)}" for k, v in options.items())]
    return f"cmf.{function_name}({', '.join(arguments)}).fit(cov_type={cov_type!r})"


def _add_terms(formula: str, terms: Sequence[str]) -> str:
    return " + ".join([formula.strip(), *terms]).replace("~ 1 + ", "~ ")


def _fit_network_candidate(
    search: NetworkSearch, selected: NetworkCandidate, user_options: Options
) -> CountResults:
    model = search.outcomes[selected].model
    results = model.fit()
    call = _format_call(
        EndemicEpidemic, str(model.formula), user_options | selected.options, results.cov_type
    )
    get_fit(results).selection_record = SelectionRecord(search.build_table(selected), call)
    return results


def _read_with_zeros(read: Callable[..., Panel], omitted_mask: Array, **options: Data) -> Panel:
    """Read the data again, with zeros for the absent rows of the series in `omitted_mask`."""
    try:
        panel = read(fill_value=0, **options)
        counts = panel.recorded_counts.copy()
        restore_omitted_zeros(counts.T, omitted_mask)
        return Panel(replace(panel.records, counts=counts), panel.design, panel.schema)
    except InputError as error:
        raise build_unknown_covariate_error(error) from None


def _fit_pooled(
    formula: str, data: Data, scope: Scope, parallel_options: Options, **options: Data
) -> PooledLevelResults:
    unsupported_options = {
        name: options.pop(name)
        for name in ("family", "obs_lags", "mean_lags", "modes", "weights", "hold_back")
    }
    if conflicting_names := [
        name for name, value in unsupported_options.items() if value is not None
    ]:
        raise InputError(
            "With by=, each series gets its own smoothing and distribution, so omit "
            f"{format_names(conflicting_names)}. Use modes= for a joint model of a few series, or "
            "fit_many() for a model of your choice."
        )
    return PooledLevel.from_formula(formula, data, eval_env=scope, **options).fit(
        **parallel_options
    )


class _Request(NamedTuple):
    """The user's options: for reading the data, for any model, and those that the search keeps."""

    read_options: Options
    common_options: Options
    search_options: Options
    adds_seasons: bool


def _run_search(request: _Request, panel: Panel) -> tuple[CandidateEvaluator, Candidate]:
    search = StepwiseSearch(
        CandidateEvaluator(panel, request.common_options.get("hold_back", 0)),
        list_calendar_cycles(panel.time),
        request.adds_seasons,
        cast(FormulaDesign, panel.design).namespace,
        **request.search_options,
    )
    return search.evaluator, search.run()


def _fit_selected(
    request: _Request, formula: str, evaluator: CandidateEvaluator, selected: Candidate
) -> CountResults:
    panel = evaluator.panel
    if selected.terms:
        panel = panel.with_time_term(" + ".join(selected.terms))
    options = selected.options | request.common_options
    build: Callable[..., CountModel[CountResults]] = selected.model_class
    model = build(panel, **options)
    process = cast(CountProcess, get_specification(model).process)
    averages_covariance = selected.model_class is INGARCH and not panel.has_trials
    cov_type = "averaged" if averages_covariance else process.get_cov_types()[0]
    # An added term may find periods that are always zero, such as a closed day. That is expected.
    is_baseline_unseparated = selected.terms and not evaluator.is_separated(
        next(iter(evaluator.outcomes))
    )
    expected_warnings = (SeparationWarning,) if is_baseline_unseparated else ()
    fit_options = FitOptions("two_stage" if panel.layout.modes else "ml")
    fit = fit_process(process, fit_options, cov_type, None, expected_warnings)
    full_formula = _add_terms(formula, selected.terms)
    fit.selection_record = SelectionRecord(
        evaluator.build_table(selected),
        _format_call(selected.model_class, full_formula, request.read_options | options, cov_type),
    )
    return cast(CountResults, get_specification(model).results_class(model, fit))


def _fit_short_panel(
    request: _Request, formula: str, data: Data, scope: Scope, panel: Panel
) -> PanelPoissonResults:
    data_options = {
        "entity" if name == "modes" else name: value for name, value in request.read_options.items()
    }
    build = partial(PanelPoisson.from_formula, formula, data, eval_env=scope, **data_options)
    results, options, table = select_panel_model(build, panel, request.search_options["obs_lags"])
    call = _format_call(PanelPoisson, formula, data_options | options, results.cov_type)
    get_fit(results).selection_record = SelectionRecord(table, call)
    return results


def _fit_univariate(
    request: _Request, formula: str, panel: Panel, structural: StructuralCandidate, call: str
) -> CountResults:
    """Fit `structural`, whose call is `call`, unless the request or the counts need another."""
    is_binary = not (panel.has_trials or np.nanmax(panel.approximate_counts, initial=0) > 1)
    needs_search = is_binary or any(value is not None for value in request.search_options.values())
    if not needs_search:
        reject_running_total(panel)
        needs_search = structural.has_levelled_off()
    is_underdispersed = not needs_search and structural.may_be_underdispersed()
    other_rows: list[dict[str, object]] = []
    is_lumpy = not needs_search and structural.is_lumpy()
    if needs_search or is_underdispersed or is_lumpy:
        if TREND_TERM not in panel.design.terms and structural.needs_trend_term():
            panel = panel.with_time_term(TREND_TERM)
            formula = _add_terms(formula, [TREND_TERM])
        evaluator, selected = _run_search(request, panel)
        is_specialized = selected.family == "cmp" or selected.model_class is INAR
        improvement = structural.criterion - evaluator.outcomes[selected].criterion
        if (
            needs_search
            or (is_specialized and improvement > _MIN_CRITERION_IMPROVEMENT)
            or (is_lumpy and improvement > -_MIN_CRITERION_IMPROVEMENT)
        ):
            results = _fit_selected(request, formula, evaluator, selected)
            structural.allow_for_drift(get_fit(results))
            return results
        other_rows = pd.DataFrame(evaluator.build_table(None)).to_dict("records")
    fit = fit_process(
        structural.process, FitOptions("map"), "averaged", solution=structural.fit.solution
    )
    rows = sorted([structural.table_row | {"chosen": True}, *other_rows], key=itemgetter("hqic"))
    fit.selection_record = SelectionRecord(
        {name: [row[name] for row in rows] for name in rows[0]}, call
    )
    return UnobservedComponentsResults(structural.model, fit)


@overload
def auto_fit(
    formula: str, data: Data, *, by: str | Sequence[str], **options: Unpack[_AutoFitKeywords]
) -> PooledLevelResults: ...
@overload
def auto_fit(
    formula: str, data: Data, *, by: None = None, **options: Unpack[_AutoFitKeywords]
) -> CountResults: ...
def auto_fit(
    formula: str,
    data: Data,
    *,
    time: Data = None,
    exposure: Data = None,
    offset: Data = None,
    family: str | None = None,
    obs_lags: Lags = None,
    mean_lags: Lags = None,
    seasonal: bool = True,
    hold_back: int = 0,
    missing: str | None = None,
    fill_value: int | None = None,
    consecutive: bool = False,
    eval_env: Scope = 0,
    week_system: str | None = None,
    modes: Data = None,
    weights: Data = None,
    by: str | Sequence[str] | None = None,
    n_jobs: int = 1,
    progress: bool | None = None,
    trials: Data = None,
    censored: Data = None,
    holidays: Data = None,
    trend: bool = True,
    subset: Data = None,
) -> CountResults | PooledLevelResults:
    """Fit counts with the formula's terms, and with the trend, seasons and dynamics that they show.

    One series gets `UnobservedComponents`, whose effects and forecasts allow for trend, drift,
    seasons, outliers and serial correlation. The exponential of a coefficient is its rate ratio.

    With `family` or lags, or if the counts are binary, underdispersed, very lumpy or clearly a
    thinning process, it gets an `INGARCH` with ``link="multiplicative"``, an `INAR` or a
    `BinaryAR`, selected by the Hannan-Quinn criterion. A formula with covariates then gains
    ``trend()``, and their standard errors are widened for any drift.

    Several series get a `TensorINGARCH` with that link. It chooses the family, the lags,
    which series share their seasons and dynamics, whether there are spillovers, and the copula.
    The formula's terms are common to all. If one of them is slow, such as a step, the formula gains
    ``trend()``. Standard errors allow for persistent and shared shocks.

    At least 20 series, with at most 30 periods and no more periods than series, get a
    `PanelPoisson` unless they have seasons, `trials`, a `family` or `mean_lags`.

    With `weights` they get an `EndemicEpidemic`, whose endemic component has the formula's terms.
    It chooses each component's seasons, the decay, memory, adaptive levels, family and copula.

    With `by`, any number of unrelated series get a `PooledLevel`, which is built for forecasting.

    Parameters
    ----------
    formula : str
        The counts and the terms of interest, such as ``"cases ~ step('2020-03')"``.
    data : DataFrame or mapping of columns
        The counts, dates and covariates.
    time : str, list of str or array, optional
        The dates, or the columns that hold them. By default the index, if it has dates.
    exposure : str or array, optional
        A multiplier of the mean, such as a population.
    offset : str or array, optional
        Added to the log of the mean.
    family : str, optional
        As in `INGARCH`. By default it is chosen.
    obs_lags, mean_lags : int or list of int, optional
        As in `INGARCH`. By default they are chosen.
    seasonal : bool
        Try terms for the calendar's day, week and year, unless the formula has `season` or
        `fourier`.
    hold_back : int
        Leading periods that add nothing to the likelihood.
    missing : {"raise", "skip"}, optional
        By default periods with no count are zeros if the table has small counts but no zero, and
        are otherwise skipped. Either gives a warning.
    fill_value : int, optional
        The count for dates, or cells of a long frame, that have no row.
    consecutive : bool
        Take the rows as consecutive periods, however their dates are spaced.
    eval_env : int, mapping or patsy.EvalEnvironment
        Where names that are not columns are found: so many calls above the caller, or here.
    week_system : {"iso", "mmwr"}, optional
        How weeks are numbered, where the labels cannot tell.
    modes : list of str, optional
        The columns of a long frame that label its series. For a wide one, write ``"a + b ~ 1"``.
    weights : matrix, edge list, graph or mapping, optional
        The adjacency of the series, as in `EndemicEpidemic`.
    by : str or list of str, optional
        The columns of a long frame that label unrelated series, such as items and stores.
    n_jobs : int
        With `by`, the number of threads, or -1 for all cores.
    progress : bool, optional
        With `by`, show a progress bar. By default, only for long work.
    trials : int, str or array, optional
        For a binomial family, the maximum of each count.
    censored : bool, str or array, optional
        True reads counts such as "<5" as censoring intervals. Or give each count's upper bound.
    holidays : str, DataFrame, Series or mapping, optional
        A country code such as "US" or "DE-BY", or a table of dates and names. Models other than
        `UnobservedComponents` get the term ``holiday()``.
    trend : bool
        Allow for trend and drift. False asserts that the level is stable.
    subset : array_like of bool, or index labels, optional
        The rows of `data` to fit, as in `from_formula`.

    Returns
    -------
    CountResults, PanelPoissonResults, or PooledLevelResults with `by`
        Its `selection` lists what was tried, and its summary gives the call that repeats the fit.

    Examples
    --------
    >>> clinic = cm.datasets.load_semmelweis()
    >>> options = {"time": "month", "exposure": "births", "missing": "skip"}
    >>> results = cm.auto_fit("deaths ~ step('1847-06')", clinic, **options)
    >>> type(results.model).__name__
    'UnobservedComponents'
    >>> ratio = results.rate_ratios().loc["step('1847-06')"]
    >>> list(ratio.index), bool(ratio["ratio"] < 0.5)
    (['ratio', 'lower', 'upper'], True)
    """
    scope = get_caller_scope(eval_env)
    trend = validate_bool("trend", trend)
    calendar = None if holidays is None else parse_holidays(holidays)
    user_formula = formula
    if calendar is not None:
        # The models other than UnobservedComponents take the holidays as a term.
        scope = ChainMap({_HOLIDAY_TABLE_NAME: calendar}, dict(scope))
        argument = repr(calendar) if isinstance(calendar, str) else _HOLIDAY_TABLE_NAME
        formula = _add_terms(formula, [f"holiday({argument})"])
    read_options = {"time": time, "exposure": exposure, "offset": offset, "fill_value": fill_value}
    read_options |= {"week_system": week_system, "modes": modes}
    bound_options = {"trials": trials, "censored": None if censored is False else censored}
    bound_options = {name: value for name, value in bound_options.items() if value is not None}
    if bound_options and (by is not None or weights is not None):
        raise InputError(
            f"With by= or weights=, the model does not support {format_names(bound_options)}. Use "
            "fit_many() with INGARCH, which fits each series."
        )
    if by is not None:
        return _fit_pooled(
            formula,
            data,
            scope,
            {"n_jobs": n_jobs, "progress": progress},
            by=by,
            family=family,
            obs_lags=obs_lags,
            mean_lags=mean_lags,
            weights=weights,
            hold_back=hold_back or None,
            seasonal=seasonal,
            missing=missing,
            consecutive=consecutive,
            subset=subset,
            **read_options,
        )
    read_options = {
        name: value for name, value in read_options.items() if value is not None
    } | bound_options
    read_options |= (
        {"consecutive": consecutive} if validate_bool("consecutive", consecutive) else {}
    )
    data_options = DataOptions(missing=missing or "skip", **read_options)

    def read(
        component_formulas: ComponentFormulas = (), text: str | None = None, **changes: Data
    ) -> Panel:
        return read_formula(
            text or formula,
            data,
            scope,
            replace(data_options, **changes),
            parts=component_formulas,
            subset=subset,
        )

    panel = read()
    if missing is None and fill_value is None and not panel.is_censored:
        omitted_mask = find_series_with_omitted_zeros(panel.recorded_counts.T)
        if omitted_mask.any():
            read = partial(_read_with_zeros, read, omitted_mask)
            panel = read()
            read_options["fill_value"] = 0
    if subset is not None:
        read_options["subset"] = subset
    if missing is None:
        warn_missing_counts(panel)
    if missing == "skip" or get_missing_mask(panel).any():
        read_options["missing"] = "skip"
    has_seasons = any(
        use.called and use.name in ("season", "fourier") for use in parse_formula(formula).uses
    )
    adds_seasons = validate_bool("seasonal", seasonal) and not has_seasons
    if adds_seasons and panel.time.dated and (hint := get_serial_date_hint(panel.time.index)):
        warn(f"The periods are plain numbers, so no season is tried.{hint}", TimeIndexWarning)
    is_short_panel = (
        modes is not None
        and is_short_and_wide(panel)
        and (weights is None and family is None)
        and not (bound_options or hold_back or (adds_seasons and list_calendar_cycles(panel.time)))
        and not (mean_lags is not None and parse_lags("mean_lags", mean_lags))
    )
    has_time_effects = is_short_panel and allows_time_effects(panel)
    if panel.layout.modes and trend and not has_time_effects and is_confounded_by_trend(panel):
        panel = panel.with_time_term(TREND_TERM)
        formula = _add_terms(formula, [TREND_TERM])
    if weights is not None:
        if obs_lags is not None or mean_lags is not None:
            raise InputError(
                "obs_lags and mean_lags cannot be used with weights, where the memory option "
                "replaces lags. Omit them."
            )
        exposure_panel = None
        shared_options = {"weights": weights} | ({"hold_back": hold_back} if hold_back else {})
        if exposure_term := build_log_exposure_term(panel):
            component_formulas = (("neighbors", f"~ {exposure_term}"),)
            with collect_warnings():
                exposure_panel = read(component_formulas)
        network_search = NetworkSearch(panel, exposure_panel, shared_options)
        return _fit_network_candidate(
            network_search,
            network_search.run(family, adds_seasons, seasonal),
            read_options | shared_options,
        )
    common_options = {"hold_back": hold_back} if validate_integer("hold_back", hold_back) else {}
    search_options = {
        "family": None if family is None else validate_choice("family", family, FAMILIES),
        "obs_lags": None if obs_lags is None else parse_lags("obs_lags", obs_lags),
        "mean_lags": None if mean_lags is None else parse_lags("mean_lags", mean_lags),
    }
    request = _Request(read_options, common_options, search_options, adds_seasons)
    if is_short_panel:
        # Results of the other models have more members, and code that is typed needs those.
        return cast(CountResults, _fit_short_panel(request, formula, data, scope, panel))
    if panel.layout.modes:
        return _fit_selected(request, formula, *_run_search(request, panel))
    structural_options = common_options | {
        name: value
        for name, value, default in (
            ("trend", trend, True),
            ("seasonal", adds_seasons, True),
            ("holidays", calendar, None),
        )
        if value is not default
    }
    with collect_warnings():
        structural_panel = panel if calendar is None else read(text=user_formula)
    structural = StructuralCandidate(structural_panel, structural_options)
    call = _format_call(
        UnobservedComponents, user_formula, read_options | structural_options, "averaged"
    )
    return _fit_univariate(request, formula, panel, structural, call)
