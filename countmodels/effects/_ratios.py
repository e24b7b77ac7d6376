"""Rate ratios: the factor by which one more unit of a covariate multiplies the expected count."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from countmodels._utils._typing import Array
from countmodels.data._panel import Covariates, Panel
from countmodels.effects._scenarios import (
    Scenarios,
    build_covariate_index,
    build_dummy_scenarios,
    build_effect_scenarios,
    log_ratio,
    warn_of_no_long_run,
    with_values,
)
from countmodels.effects._spline_effects import (
    ColumnEffect,
    get_param_indices,
    list_reported_effects,
)
from countmodels.process._fit import Fit
from countmodels.process._protocols import CountProcess, HasBaseline

# The immediate ratio is reported only if its log differs from the long-run one by more than these.
_RELATIVE_TOLERANCE = 1e-6
_ABSOLUTE_TOLERANCE = 1e-9
# Series share a ratio if theirs agree to this relative error, which allows for finite differences.
_COMMON_TOLERANCE = 1e-4
_ALL_SERIES_LABEL = "all"


class _LogRatios(NamedTuple):
    """Long-run log ratios, their standard errors and immediate log ratios, each by series."""

    long_run: Array
    standard_error: Array
    immediate: Array


def _build_increment_scenarios(
    panel: Panel, effect: ColumnEffect
) -> tuple[Covariates, Covariates, float]:
    """Return typical covariates before and after an increment, and its size: min(1, range)."""
    typical = panel.covariates.average_periods()
    if effect.variable is not None:
        values = typical.exog[:, :, effect.columns] + effect.increment * np.array(effect.weights)
        return typical, with_values(typical, effect.columns, values), effect.increment
    (covariate,) = effect.columns
    if pair := build_dummy_scenarios(panel, typical, covariate):
        return *pair, 1.0
    increment = min(float(np.ptp(panel.covariates.exog[:, :, covariate])), 1.0) or 1.0
    return (
        typical,
        with_values(typical, [covariate], typical.exog[:, :, [covariate]] + increment),
        increment,
    )


def _compute_long_run_log_ratios(scenarios: Scenarios, effect: ColumnEffect) -> _LogRatios:
    base_row, changed_row, increment = _build_increment_scenarios(scenarios.fit.panel, effect)
    burn_in = scenarios.burn_in or 1
    base = base_row.repeat_first_period(3 * burn_in)
    changed = base_row.repeat_first_period(burn_in).concatenate(
        changed_row.repeat_first_period(2 * burn_in)
    )

    def compute_long_run(base_means: Array, changed_means: Array) -> Array:
        return (
            log_ratio(changed_means[-burn_in:].mean(axis=0), base_means[-burn_in:].mean(axis=0))
            / increment
        )

    def compute_log_ratios(params: Array) -> Array:
        base_means = scenarios.compute_smooth_means(params, base)
        changed_means = scenarios.compute_smooth_means(params, changed)
        return np.array(
            [
                compute_long_run(base_means, changed_means),
                log_ratio(changed_means[burn_in], base_means[burn_in]) / increment,
            ]
        )

    (value, immediate), changes = scenarios.linearize(compute_log_ratios)
    scale = (
        scenarios.compute_calibration_factor(base, changed, compute_long_run)
        if scenarios.burn_in
        else np.nan
    )
    has_standard_error = all(map(scenarios.has_standard_error, effect.columns))
    standard_error = np.linalg.norm(changes[:, 0], axis=0) if has_standard_error else np.nan
    return _LogRatios(scale * value, abs(scale) * (standard_error + 0 * value), immediate)


def _compute_coefficient_log_ratios(
    fit: Fit[CountProcess], process: HasBaseline, covariate: int
) -> _LogRatios:
    param_indices = fit.process.get_covariate_indices(covariate)
    values, jacobian = process.compute_log_ratios(fit.params, covariate)
    cov = fit.cov[np.ix_(param_indices, param_indices)]
    standard_error = np.sqrt(np.maximum((jacobian @ np.nan_to_num(cov) * jacobian).sum(axis=1), 0))
    is_unknown = (jacobian[:, np.isnan(cov.diagonal())] != 0).any(axis=1)
    return _LogRatios(values, np.where(is_unknown, np.nan, standard_error), values)


def _is_common(fit: Fit[CountProcess], effect: ColumnEffect, log_ratios: _LogRatios) -> bool:
    """Return whether one coefficient gives every series the same ratio."""
    values = np.array(log_ratios)
    return len(get_param_indices(fit.process, effect)) == len(effect.columns) and np.allclose(
        values, values[:, :1], _COMMON_TOLERANCE, _ABSOLUTE_TOLERANCE, equal_nan=True
    )


def _merge_common_rows(table: pd.DataFrame, panel: Panel, common_mask: Array) -> pd.DataFrame:
    """Keep one row for each covariate in `common_mask`. Beside others, its series is "all"."""
    series_count = panel.layout.size
    if common_mask.all():
        return table[::series_count].set_axis(table.index.get_level_values(0)[::series_count])
    merged_mask = np.repeat(common_mask, series_count)
    labels = table.index.to_frame(index=False).astype(object)
    labels.iloc[merged_mask, 1:] = _ALL_SERIES_LABEL
    first_mask = np.arange(len(table)) % series_count == 0
    return table.set_axis(pd.MultiIndex.from_frame(labels))[first_mask | ~merged_mask]


def rate_ratios(fit: Fit[CountProcess], alpha: float) -> pd.DataFrame:
    panel = fit.panel
    effects = list_reported_effects(panel.design)
    if effects and isinstance(fit.process, HasBaseline):
        log_ratios = [
            _compute_coefficient_log_ratios(fit, fit.process, effect.columns[0])
            if effect.variable is None
            else _compute_long_run_log_ratios(build_effect_scenarios(fit), effect)
            for effect in effects
        ]
    else:
        scenarios = build_effect_scenarios(fit)
        log_ratios = [_compute_long_run_log_ratios(scenarios, effect) for effect in effects]
        if scenarios.burn_in is None:
            warn_of_no_long_run()
    value, standard_error, immediate = np.concatenate(log_ratios, axis=1)
    critical_values = [
        fit.compute_critical_value(alpha, get_param_indices(fit.process, effect))
        for effect in effects
    ]
    half_width = np.repeat(critical_values, panel.layout.size) * standard_error
    log_columns = {"ratio": value, "lower": value - half_width, "upper": value + half_width}
    if not np.allclose(immediate, value, _RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE):
        log_columns["immediate"] = immediate
    index = build_covariate_index(panel, [effect.name for effect in effects])
    with np.errstate(over="ignore"):
        table = np.exp(pd.DataFrame(log_columns, index))
    common_mask = np.array(
        [_is_common(fit, effect, log_ratios[k]) for k, effect in enumerate(effects)]
    )
    if panel.layout.modes and common_mask.any():
        return _merge_common_rows(table, panel, common_mask)
    return table
