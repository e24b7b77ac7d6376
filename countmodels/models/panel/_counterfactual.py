"""The counts of a panel's treated rows, against those expected had some terms been zero."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Labels
from countmodels._utils._validation import format_names, validate_probability
from countmodels.data._layout import Layout
from countmodels.data.calendar._axis import TimeAxis
from countmodels.effects._impact import Comparison, Findings, Impact, append_grand_total
from countmodels.models.panel._feedback_sample import (
    divide_or_zero,
    estimate_conditional_dispersion,
)
from countmodels.models.panel._fit import PanelFit

# The step of a numerical derivative, in standard errors.
_DERIVATIVE_STEP = 1e-4
_MIN_DISPERSION = 1e-9
_MIN_MEAN = 1e-12
_MAX_LOG_FACTOR = 300


class _AffectedCounts(NamedTuple):
    layout: Layout
    recorded_counts: Array
    time: TimeAxis


class _Scenario:
    """The means without the parameters `indices`. Arrays are (periods, affected entities)."""

    def __init__(self, fit: PanelFit, indices: Array) -> None:
        sample = fit.sample
        self._fit = fit
        self._indices = indices
        exog = sample.exog[:, fit.columns[indices]]
        index = sample.index
        treated_mask = exog.any(axis=1) & (fit.means > 0)
        self.entities = np.unique(index.entity_codes[treated_mask])

        def to_grid(values: Array, fill_value: float = np.nan) -> Array:
            return index.to_wide(values, fill_value)[self.entities].swapaxes(0, 1)

        self.counts = to_grid(sample.counts)
        self.means = to_grid(fit.means)
        self._exog = to_grid(exog, 0)
        self._rates = np.nan_to_num(self.means)
        self.affected_mask = to_grid(treated_mask, False)
        if fit.options.obs_lags:
            log_effects = fit.effects.evaluate(index.entity_codes, index.period_codes)
            log_rates = fit.compute_log_rates(sample.exog, sample.offset, log_effects)
            self._rates = np.nan_to_num(to_grid(np.exp(log_rates)))
            self.affected_mask = np.logical_or.accumulate(self.affected_mask) & (self.means > 0)

    def compute_expected(self, params: Array) -> Array:
        """Return the means without the terms, had `params` given the fitted means with them."""
        effects = -self._rates * np.expm1(-self._exog @ params[self._indices])
        if (lags := np.array(self._fit.options.obs_lags)).size:
            coefficients = params[-len(lags) :]
            # The rates change with the lag coefficients, so that the stationary mean does not.
            if (slack := 1 - self._fit.lag_coefficients.sum()) > 0:
                effects *= (1 - coefficients.sum()) / slack
            for period in range(len(effects)):
                lag_mask = lags <= period
                effects[period] += coefficients[lag_mask] @ effects[period - lags[lag_mask]]
        return np.where(self.affected_mask, np.maximum(self.means - effects, _MIN_MEAN), np.nan)


def _compute_band(fit: PanelFit, expected: Array, log_variances: Array, alpha: float) -> Array:
    """Return the limits of each count, from a negative binomial with the residuals' variance."""
    row_mask = fit.means > 0
    df_ratio = max(fit.df_resid, 1) / fit.nobs
    dispersion = estimate_conditional_dispersion(
        fit.sample.counts[row_mask], fit.means[row_mask], df_ratio
    )
    dispersions = (1 + dispersion) * np.exp(np.minimum(log_variances, _MAX_LOG_FACTOR)) - 1
    size = 1 / np.maximum(dispersions, _MIN_DISPERSION)
    probabilities = np.minimum(size / (size + expected), np.nextafter(1, 0))
    tails = np.array([alpha / 2, 1 - alpha / 2])[:, None, None]
    return np.asarray(stats.nbinom.ppf(tails, size, probabilities))


def _select_parameters(fit: PanelFit, terms: Labels) -> Array:
    indices = np.flatnonzero(np.isin(fit.columns, fit.sample.find_term_columns(terms)))
    if not len(indices):
        raise InputError(
            f"terms={terms!r} has no estimated coefficient. Choose from "
            f"{format_names(fit.names[: len(fit.columns)]) or 'none'}."
        )
    if np.isnan(fit.bse[indices][fit.space.free_mask[indices]]).any():
        raise InputError(f"terms={terms!r} have no standard error. See the notes in the summary.")
    return indices


def compute_counterfactual(fit: PanelFit, terms: Labels, alpha: float) -> Impact:
    """Each entity's means are scaled to its observed total, so that no effect is no difference."""
    alpha = validate_probability("alpha", alpha)
    indices = _select_parameters(fit, terms)
    scenario = _Scenario(fit, indices)
    affected_mask = scenario.affected_mask
    observed = scenario.counts.sum(axis=0, where=affected_mask)
    scale = divide_or_zero(observed, scenario.means.sum(axis=0, where=affected_mask))
    period_mask = affected_mask.any(axis=1)

    def compute_log_expected(params: Array) -> Array:
        """Return a row for each affected period, and then one of totals, with a grand total."""
        expected = scenario.compute_expected(params)[period_mask] * np.maximum(scale, _MIN_MEAN)
        totals = append_grand_total(np.nansum(expected, axis=0))
        return np.log(np.vstack([append_grand_total(expected), totals]))

    log_expected = compute_log_expected(fit.params)
    lag_indices = np.arange(len(fit.names) - len(fit.options.obs_lags), len(fit.names))
    active_indices = [k for k in (*indices, *lag_indices) if fit.bse[k] > 0]
    gradients = np.zeros((*log_expected.shape, len(active_indices)))
    axes = np.eye(len(fit.names))[active_indices]
    for k, step in enumerate(_DERIVATIVE_STEP * fit.bse[active_indices]):
        forward, backward = (
            compute_log_expected(fit.params + sign * step * axes[k]) for sign in (1, -1)
        )
        gradients[..., k] = (forward - backward) / (2 * step)
    variances = np.vecdot(gradients @ fit.cov[np.ix_(active_indices, active_indices)], gradients)
    df = fit.compute_df(gradients[-1, -1:] @ axes) if fit.use_t else np.inf
    half_widths = np.minimum(
        -special.stdtrit(df, alpha / 2) * np.sqrt(variances[-1]), _MAX_LOG_FACTOR
    )
    expected = np.exp(log_expected)
    totals = Comparison.from_expected_limits(
        append_grand_total(observed),
        expected[-1],
        expected[-1] * np.exp([-half_widths, half_widths]),
    )
    findings = Findings(
        f"Counterfactual without {', '.join(fit.names[k] for k in indices)}",
        "Totals cover the rows that the terms affect. Their intervals allow for parameter "
        f"uncertainty, with cov_type={fit.covariance.cov_type!r}.",
        alpha,
        np.flatnonzero(period_mask),
        expected[:-1, :-1],
        _compute_band(fit, expected[:-1, :-1], variances[:-1, :-1], alpha),
        totals,
    )
    table = fit.sample.table
    layout = table.build_layout(scenario.entities)
    return Impact(_AffectedCounts(layout, scenario.counts, table.time), findings)
