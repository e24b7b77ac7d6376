"""Expected counts had some terms been zero, with all else equal, including the innovations.

The terms' contribution, including feedback, is removed from each fitted mean. The standard error of
a total comes from the covariance of the estimates, which already allows for serial dependence.
"""

import numpy as np
from scipy import special, stats

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Labels
from countmodels._utils._validation import validate_probability
from countmodels.data._panel import Panel
from countmodels.distributions._distribution import ConditionalDistribution
from countmodels.effects._impact import (
    Comparison,
    Findings,
    Impact,
    append_grand_total,
    compute_relative_change,
)
from countmodels.effects._long_run import get_dynamics
from countmodels.effects._scenarios import build_effect_scenarios, log_ratio, with_values
from countmodels.estimation._sandwich import HAC_COV_TYPES
from countmodels.process._fit import Fit
from countmodels.process._missing_values import impute_censored
from countmodels.process._panel_covariance import PANEL_COV_TYPE
from countmodels.process._protocols import CountProcess, HasBaseline, HasLatentLevel

# An effect is negligible once it is below this proportion of its maximum.
_NEGLIGIBLE_EFFECT = 1e-3
# Consecutive Fibonacci numbers, whose lattice covers the unit square evenly.
_LATTICE_POINTS = 4181
_LATTICE_STRIDE = 2584
# Caps that prevent overflow when standard errors are very large.
_MAX_LOG_FACTOR = 300
_MAX_RATIO = 1e150
_MAX_LOG_VARIANCE = 20
_MIN_OVERDISPERSION = 1e-9
# Simulated means are noisy, so their threshold for a negligible effect is multiplied by this.
_SIMULATION_NOISE_FACTOR = 50
_SERIAL_COV_TYPES = ("averaged", PANEL_COV_TYPE, *HAC_COV_TYPES)


def _find_term_columns(panel: Panel, terms: Labels) -> list[int]:
    """Return the column indices of `terms` and their interactions."""
    names = panel.design.names
    selected_names = [names[k] for k in panel.get_covariate_indices("terms", terms)]
    if not selected_names:
        raise InputError("terms must name at least one term to remove.")
    return [
        k
        for k, name in enumerate(names)
        if any(f":{selected}:" in f":{name}:" for selected in selected_names)
    ]


def _compare_totals(observed: Array, expected: Array, changes: Array, alpha: float) -> Comparison:
    """Return the totals with intervals for their difference and relative difference.

    `changes`, shape (axes, 2, totals), holds the changes in the log totals with and without the
    terms along each column of the covariance root.
    """
    z1, z2 = special.ndtri(
        (np.outer([1, _LATTICE_STRIDE], range(_LATTICE_POINTS)) % _LATTICE_POINTS + 0.5)
        / _LATTICE_POINTS
    )
    tail_probabilities = [alpha / 2, 1 - alpha / 2]
    limits = np.empty((2, 2, len(observed)))
    for k, (changes_with, changes_without) in enumerate(changes.transpose(2, 1, 0)):
        # The first coordinate moves the ratio alone, so that its limits are Wald's.
        ratio_std = np.linalg.norm(changes_with - changes_without)
        shared_std = changes_without @ (changes_with - changes_without) / max(ratio_std, 1e-300)
        residual_std = np.sqrt(max(changes_without @ changes_without - shared_std**2, 0))
        without = expected[k] * np.exp(
            np.minimum(shared_std * z1 + residual_std * z2, _MAX_LOG_FACTOR)
        )
        if observed[k] > 0:
            ratio = (
                observed[k]
                / max(expected[k], 1e-300)
                * np.exp(np.minimum(ratio_std * z1, _MAX_LOG_FACTOR))
            )
            actual = np.minimum(ratio, _MAX_RATIO) * without
        else:
            # Zeros alone have no finite estimate. Jeffreys' posterior is used for their mean.
            without = expected[k] * np.exp(
                np.minimum(np.linalg.norm(changes_without) * z2, _MAX_LOG_FACTOR)
            )
            actual = special.gammaincinv(0.5, special.ndtr(z1)) * (expected[k] > 0)
        draws = [actual - without, compute_relative_change(actual, without)]
        limits[:, :, k] = np.quantile(draws, tail_probabilities, axis=1, method="hazen").T
        if observed[k] == 0 < expected[k]:
            limits[:, 0, k] = np.minimum(limits[:, 0, k], [-expected[k], -1])
    return Comparison(observed, expected, *limits)


def _compute_prediction_band(
    distribution: ConditionalDistribution, expected: Array, log_variance: Array, alpha: float
) -> Array:
    """Return each count's limits, from a variance-matched binomial or negative binomial."""
    overdispersion = (distribution.var - distribution.mean) / np.maximum(
        distribution.mean, 1e-100
    ) ** 2
    overdispersion = (1 + np.nan_to_num(overdispersion)) * np.exp(
        np.minimum(log_variance, _MAX_LOG_VARIANCE)
    ) - 1
    size = 1 / np.maximum(np.abs(overdispersion), _MIN_OVERDISPERSION)
    mean = np.maximum(expected, 1e-12)
    trials = np.maximum(np.round(size), np.ceil(mean))
    tail_probabilities = np.array([alpha / 2, 1 - alpha / 2])[:, None, None]
    negbin_limits = stats.nbinom.ppf(
        tail_probabilities, size, np.minimum(size / (size + mean), 1 - 1e-16)
    )
    limits = np.where(
        overdispersion >= 0,
        negbin_limits,
        stats.binom.ppf(tail_probabilities, trials, mean / trials),
    )
    return np.fmin(limits, distribution.trials)


def _describe_intervals(fit: Fit[CountProcess]) -> str:
    has_lags = fit.process.fix_lag_params(fit.space).free_mask.sum() < fit.space.free_mask.sum()
    if fit.cov_type == "cluster":
        return "Intervals allow for parameter uncertainty, and for dependence within clusters."
    if has_lags or fit.cov_type in _SERIAL_COV_TYPES or fit.process.scales_lag_rates:
        return "Intervals allow for serial dependence and for parameter uncertainty."
    return "Intervals allow for parameter uncertainty, and assume independent periods."


def counterfactual(fit: Fit[CountProcess], terms: Labels, alpha: float) -> Impact:
    alpha = validate_probability("alpha", alpha)
    scenarios = build_effect_scenarios(fit)
    process = fit.process
    panel = fit.panel
    hold_back = fit.process.sample.hold_back
    columns = _find_term_columns(panel, terms)
    actual = panel.covariates[hold_back:]
    without = with_values(actual, columns, 0)
    distribution = process.build_distribution(fit.params)[hold_back:]
    counts = process.sample.observed[hold_back:].impute_censored(distribution)
    reference = scenarios.compute_smooth_means(fit.params, actual)
    fitted = reference if isinstance(process, HasLatentLevel) else np.nan_to_num(distribution.mean)

    effect = np.abs(log_ratio(scenarios.compute_smooth_means(fit.params, without), reference))
    effect_threshold = (
        (_SIMULATION_NOISE_FACTOR if scenarios.is_simulated else 1)
        * _NEGLIGIBLE_EFFECT
        * effect.max()
    )
    active_mask = actual.exog[:, :, columns].any(axis=2)
    if isinstance(process, HasLatentLevel):
        # A gradual step may act before its date.
        active_mask |= effect > effect_threshold
    has_started = np.maximum.accumulate(active_mask.any(axis=1, keepdims=True))
    # Untreated series count only where the effect spills over to them.
    reached_mask = active_mask | (has_started & (effect > effect_threshold))
    affected_mask = reached_mask.any(axis=1)
    counted_mask = reached_mask & ~np.isnan(counts)
    if not counted_mask.any():
        raise InputError(f"terms={terms!r} are zero in every period that has a count.")

    def compute_weighted_effect(actual_means: Array, counterfactual_means: Array) -> Array:
        return (fitted * log_ratio(counterfactual_means, actual_means)).sum(
            axis=0, where=counted_mask
        )

    power = scenarios.compute_calibration_factor(actual, without, compute_weighted_effect)
    # Covariates that scale a baseline or the lags' rates act by their ratios.
    is_multiplicative = (
        isinstance(process, HasBaseline | HasLatentLevel) or process.scales_lag_rates
    )
    is_additive = not is_multiplicative and get_dynamics(fit).exact

    def compute_means(params: Array) -> Array:
        """Return the means with and without the terms, given the fitted innovations."""
        actual_means, counterfactual_means = (
            scenarios.compute_smooth_means(params, x) for x in (actual, without)
        )
        if is_additive:
            return np.maximum(
                fitted + np.array([actual_means, counterfactual_means]) - reference, 0
            )
        adjusted_means = fitted * np.exp(log_ratio(actual_means, reference))
        return np.array(
            [
                adjusted_means,
                adjusted_means * np.exp(power * log_ratio(counterfactual_means, actual_means)),
            ]
        )

    def compute_log_means(params: Array) -> Array:
        """Return log means: a row for each affected period, and then one of totals."""
        values = append_grand_total(compute_means(params))
        totals = append_grand_total(values[:, :, :-1].sum(axis=1, where=counted_mask))
        return log_ratio(np.hstack([values[:, affected_mask], totals[:, None]]), np.ones(1))

    _, changes = scenarios.linearize(compute_log_means)
    # The normal limits below then equal those of Student's t, if the fit uses it.
    param_indices = [index for k in columns for index in process.get_covariate_indices(k)]
    changes *= fit.compute_critical_value(alpha, param_indices) / -special.ndtri(alpha / 2)
    if not all(map(scenarios.has_standard_error, columns)):
        raise InputError(f"terms={terms!r} have no standard error. See the notes in the summary.")
    observed, modelled = (values.sum(axis=0, where=counted_mask) for values in (counts, fitted))
    # The fitted means are scaled to the observed total, so that no effect is no difference.
    expected = compute_means(fit.params)[1] * np.exp(log_ratio(observed, modelled) * (observed > 0))
    expected = np.fmin(expected, distribution.trials)
    sums = append_grand_total(np.array([observed, expected.sum(axis=0, where=counted_mask)]))
    expected = np.where(reached_mask | np.isnan(counts), expected, counts)
    changes_with, changes_without = changes[:, :, :-1, :-1].swapaxes(0, 1)
    variance = np.minimum(
        ((changes_with - changes_without) ** 2).sum(axis=0), (changes_without**2).sum(axis=0)
    )
    names = [
        term
        for term, term_columns in panel.design.terms.items()
        if set(term_columns) <= set(columns)
    ]
    findings = Findings(
        f"Counterfactual without {', '.join(names or (panel.design.names[k] for k in columns))}",
        _describe_intervals(fit)
        + (
            ""
            if panel.upper is None
            else "A censored count is replaced by its expectation in its censoring interval."
        ),
        alpha,
        hold_back + np.flatnonzero(affected_mask),
        expected[affected_mask],
        _compute_prediction_band(
            process.build_baseline_distribution(fit.params)[hold_back:][affected_mask],
            expected[affected_mask],
            variance,
            alpha,
        ),
        _compare_totals(sums[0], sums[1], changes[:, :, -1], alpha),
    )
    return Impact(impute_censored(panel, lambda: process.build_distribution(fit.params)), findings)
