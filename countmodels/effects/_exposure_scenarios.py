"""The design under a permanent or a one-period change in a variable, and the ratios it causes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data
from countmodels._utils._validation import format_names, validate_element_count
from countmodels.data._design import Design, FormulaDesign
from countmodels.data._panel import Covariates
from countmodels.data._variable_terms import VariableTerms
from countmodels.effects._scenarios import Scenarios, log_ratio, warn_of_no_long_run
from countmodels.process._fit import Fit
from countmodels.process._protocols import CountProcess

# The default values are equally spaced between these quantiles of the variable.
_DEFAULT_PROBABILITIES = (0.01, 0.99)
_DEFAULT_VALUE_COUNT = 40


class ExposureDesign(NamedTuple):
    """The design's `columns`: at `reference` in `base`, and their `changes` for each of `values`.

    `changes` is (values, 1 + lags, columns). Its first row is for a permanent change, and the
    others are for the periods at `lags` from a change that lasts one period.
    """

    variable: str
    values: Array
    reference: float
    lags: Array
    columns: list[int]
    base: Array
    changes: Array


def _parse_numbers(option: str, values: Data, max_ndim: int) -> Array:
    try:
        numbers = np.array(values, float)
    except TypeError, ValueError:
        numbers = np.array(np.nan)
    if numbers.ndim > max_ndim or not numbers.size or not np.isfinite(numbers).all():
        kind = "one or more finite numbers" if max_ndim else "a finite number"
        raise InputError(f"{option} must be {kind}, got {values!r}.")
    return numbers


def _select_values(observed: Array, values: Data, reference: Data) -> tuple[Array, float]:
    distinct_values = np.unique(observed)
    is_indicator = len(distinct_values) <= 2
    if reference is None:
        reference = distinct_values[0] if is_indicator else np.median(observed)
    reference = float(_parse_numbers("reference", reference, 0))
    if values is None and is_indicator:
        values = distinct_values[distinct_values != reference]
    elif values is None and len(distinct_values) <= _DEFAULT_VALUE_COUNT:
        values = distinct_values
    elif values is None:
        lower, upper = np.quantile(observed, _DEFAULT_PROBABILITIES)
        values = np.linspace(lower, upper, _DEFAULT_VALUE_COUNT)
    return np.unique(_parse_numbers("values", values, 1)), reference


def _select_other_values(
    design: FormulaDesign, variable: str, names: list[str], at: Mapping[str, Data] | None
) -> dict[str, Data]:
    """Return a value for each of the `names` that interact with `variable`."""
    at = {} if at is None else at
    if not isinstance(at, Mapping) or not set(at) <= set(names) or any(map(np.ndim, at.values())):
        raise InputError(
            f"at must map variables that interact with {variable!r} "
            f"({format_names(names) or 'there are none'}) to single values, got {at!r}."
        )
    other_values = dict(at)
    for name in names:
        if name.endswith("()"):
            raise InputError(
                f"{variable!r} interacts with the time term {name}, so its effect differs between "
                "periods. Put that term in a column of the data, and give its value in at=."
            )
        column = design.reference.columns.get(name, np.empty(0, object))
        if name not in at:
            if column.dtype.kind not in "if" or design.formula.is_in_factor(name):
                raise InputError(
                    f"{variable!r} interacts with the categorical {name!r}. Select its level with "
                    f"at={{{name!r}: level}}."
                )
            other_values[name] = float(np.nanmean(column))
    return other_values


def build_exposure_design(
    design: Design, variable: str, values: Data, reference: Data, at: Mapping[str, Data] | None
) -> ExposureDesign:
    if not isinstance(design, FormulaDesign):
        raise InputError("get_exposure_response() requires a model with a formula. Use cmf.")
    names = [name for name in design.inputs if design.reference.columns[name].dtype.kind in "bif"]
    if variable not in names or not (terms := VariableTerms(design, variable)).columns:
        raise InputError(
            f"covariate must be a numeric column in the formula's terms "
            f"({format_names(names) or 'there are none'}), got {variable!r}."
        )
    observed = design.reference.columns[variable].ravel()
    values, reference = _select_values(observed.astype(float), values, reference)
    if observed.dtype == bool and not np.isin([*values, reference], (0, 1)).all():
        raise InputError(f"{variable!r} is boolean, so values and reference must be 0 or 1.")
    other_values = _select_other_values(design, variable, terms.other_names, at)
    input_lags = design.input_lags[variable]
    lags = np.arange(min(input_lags[0], 0), max(input_lags[-1], 0) + 1)
    # Each value has three spans of the lags: two around its pulse, and one of permanent change.
    span = len(lags) + max(design.max_lag, design.max_lead)
    validate_element_count(
        3 * span * len(values) * len(terms.columns), "The response", "Pass fewer values."
    )

    def evaluate_paths(levels: Array) -> Array:
        paths = np.full((len(levels), 3 * span), reference)
        paths[:, span - lags[-1] - 1 - lags[0]] = levels
        paths[:, 2 * span :] = levels[:, None]
        columns = {name: np.full(paths.size, value) for name, value in other_values.items()}
        columns[variable] = paths.ravel().astype(bool if observed.dtype == bool else float)
        return terms.evaluate(columns).reshape(*paths.shape, -1)

    exog = evaluate_paths(np.r_[reference, values])
    rows = np.r_[3 * span - 1 + lags[0], span - lags[-1] - 1 - lags[0] + lags]
    base = exog[0, rows[0]]
    if not np.isfinite(exog[:, rows]).all():
        raise InputError(
            f"A term of {variable!r} is not finite at reference={reference:g} or at one of the "
            "values. Pass values in its domain."
        )
    if not np.allclose(evaluate_paths(np.array([reference]))[0, rows], base):
        raise InputError(
            f"A term of {variable!r} depends on the whole column, as I(x - x.mean()) does, so it "
            "cannot be evaluated at other values. Use center() or standardize()."
        )
    changes = exog[1:, rows] - base
    return ExposureDesign(variable, values, reference, lags, terms.columns, base, changes)


def compute_dynamic_ratios(fit: Fit[CountProcess], exposure: ExposureDesign, alpha: float) -> Array:
    """Return the ratios and limits, (values, 1 + lags, series, 3), including any feedback.

    The other covariates are at their averages.
    """
    scenarios = Scenarios(fit)
    if scenarios.burn_in is None:
        warn_of_no_long_run()
    burn_in = scenarios.burn_in or 1
    lag_count = len(exposure.lags)
    base = fit.panel.covariates.average_periods().repeat_first_period(3 * burn_in + lag_count)
    base.exog[:, :, exposure.columns] = exposure.base

    def build_scenario(changes: Array) -> Covariates:
        """Return a burn-in, the response to a pulse, and then a permanent change."""
        exog = base.exog.copy()
        exog[burn_in : burn_in + lag_count, :, exposure.columns] += changes[1:, None]
        exog[burn_in + lag_count :, :, exposure.columns] += changes[0]
        return replace(base, exog=exog)

    def compute_long_run(base_means: Array, means: Array) -> Array:
        return log_ratio(means[-burn_in:].mean(axis=0), base_means[-burn_in:].mean(axis=0))

    changed_scenarios = list(map(build_scenario, exposure.changes))

    def compute_log_ratios(params: Array) -> Array:
        base_means = scenarios.compute_smooth_means(params, base)
        log_ratios = []
        for scenario in changed_scenarios:
            means = scenarios.compute_smooth_means(params, scenario)
            by_lag = log_ratio(means, base_means)[burn_in : burn_in + lag_count]
            log_ratios.append([compute_long_run(base_means, means), *by_lag])
        return np.array(log_ratios)

    log_ratios, changes = scenarios.linearize(compute_log_ratios)
    standard_errors = np.linalg.norm(changes, axis=0)
    if not all(map(scenarios.has_standard_error, exposure.columns)):
        standard_errors[:] = np.nan
    indices = [k for column in exposure.columns for k in fit.process.get_covariate_indices(column)]
    half_widths = fit.compute_critical_value(alpha, indices) * standard_errors
    limits = log_ratios[..., None] + half_widths[..., None] * np.array([0, -1, 1])
    for value_limits, scenario in zip(limits, changed_scenarios, strict=True):
        value_limits[0] *= (
            scenarios.compute_calibration_factor(base, scenario, compute_long_run)
            if scenarios.burn_in
            else np.nan
        )
    with np.errstate(over="ignore"):
        return np.exp(limits)
