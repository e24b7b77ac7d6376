"""Warnings about the way in which past counts and means drive a recursion."""

from collections.abc import Callable

import numpy as np
from scipy import special

from countmodels._utils._exceptions import IdentificationWarning, SpecificationWarning
from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names
from countmodels.distributions._distribution import Distribution
from countmodels.process._dynamics import LinearDynamics
from countmodels.process._missing_values import get_missing_mask
from countmodels.process._protocols import FitWarning
from countmodels.process._recursion import RecursiveSample

# A smaller mean-lag coefficient has little effect, even if it is unidentified.
_MIN_SUSPECT_COEFFICIENT = 0.5
# The p-values above which past counts are not significant. Obs and mean lags that cancel arise
# spuriously, so they need a smaller p-value.
_SIGNIFICANCE_LEVEL = 0.015
_CANCELLING_SIGNIFICANCE_LEVEL = 1e-4
# Cumulative effects can fit low-frequency noise, so their critical value is multiplied by this.
_CUMULATIVE_EFFECT_FACTOR = 3
# An exposure is reported if it shifts the feedback, and the next log mean, by more than these.
_MIN_FEEDBACK_SHIFT = np.log(10)
_MIN_LOG_MEAN_SHIFT = 0.2


def _accumulate_effects(lag_effects: list[Array], dynamics: LinearDynamics) -> Array:
    """Return the cumulative effect on each period of `lag_effects`, one array per obs lag."""
    total = np.zeros(lag_effects[0].shape)
    combined = dynamics.combined_matrices
    for lag, lag_effect in zip(dynamics.obs, lag_effects, strict=False):
        total[lag - 1 :] += lag_effect[: len(lag_effect) - lag + 1]
    for row in range(1, len(total)) if dynamics.is_stationary else []:
        total[row] += sum(
            coefficients @ total[row - lag] for lag, coefficients in combined.items() if lag <= row
        )
    return total


def check_mean_lag_identification(
    sample: RecursiveSample,
    dynamics: LinearDynamics,
    distribution: Distribution,
    obs_param_count: int,
    likelihood_ratio: Callable[[], float] | None = None,
) -> list[FitWarning]:
    """Warn of large mean lags, which are unidentified if past counts have no effect.

    A statistic of the one-step effect of past counts is confirmed by the `likelihood_ratio` against
    no lags or, if that is None, by their cumulative effect.
    """
    zero = np.zeros((dynamics.size,) * 2)
    mean_lag_coefficients = (mean_lag_matrix := sum(dynamics.mean.values(), zero)).diagonal()
    suspect_mask = np.abs(mean_lag_coefficients) > _MIN_SUSPECT_COEFFICIENT
    if not suspect_mask.any():
        return []
    link = sample.link
    offset = sample.panel.covariates.offset
    obs = sum(dynamics.obs.values(), zero)
    likelihood_mask = sample.likelihood_mask & (distribution.mean > 0)
    with np.errstate(all="ignore"):
        innovations = np.where(
            likelihood_mask, sample.z - link.feedback(distribution.mean, offset), 0
        )
        precision = np.where(
            likelihood_mask,
            link.mean_derivative(distribution.mean, distribution.trials) ** 2 / distribution.var,
            0,
        )
        pearson_statistic = np.where(
            likelihood_mask,
            (sample.approximate_counts - distribution.mean) ** 2 / distribution.var,
            0,
        ).sum(axis=0)
    is_shared = (
        np.ptp(mean_lag_coefficients) == 0 or np.count_nonzero(mean_lag_matrix) > dynamics.size
    )

    def compute_statistic(effects: Array) -> Array:
        """Return each series' statistic, pooled if the series share their mean effects."""
        series_statistics = (precision[1:] * effects).sum(axis=0) / np.maximum(
            pearson_statistic / sample.nobs, 1
        )
        return np.full(dynamics.size, series_statistics.sum()) if is_shared else series_statistics

    cancelling_mask = (np.trace(obs) if is_shared else obs.diagonal()) * mean_lag_coefficients < 0
    df = max(obs_param_count // (1 if is_shared else dynamics.size), 1)
    critical_value = special.chdtri(
        df, np.where(cancelling_mask, _CANCELLING_SIGNIFICANCE_LEVEL, _SIGNIFICANCE_LEVEL)
    )
    lag_effects = [innovations[:-1] @ matrix.T for matrix in dynamics.obs.values() or [zero]]
    suspect_mask &= compute_statistic(np.square(lag_effects).sum(axis=0)) < critical_value
    if suspect_mask.any() and likelihood_ratio:
        suspect_mask &= ~(likelihood_ratio() > critical_value)
    elif suspect_mask.any():
        suspect_mask &= (
            compute_statistic(_accumulate_effects(lag_effects, dynamics) ** 2)
            < _CUMULATIVE_EFFECT_FACTOR * critical_value
        )
    if not suspect_mask.any():
        return []
    if sample.panel.layout.modes:
        names = format_names(np.array(sample.panel.layout.series_names)[suspect_mask], 4)
        subject = f"The mean effect of {names}"
        hint = "mean_effects='none'"
    else:
        subject = " + ".join(f"mean.L{lag}" for lag in dynamics.mean)
        hint = "mean_lags=0, or auto_fit()"
    message = (
        f"{subject} ({mean_lag_coefficients[suspect_mask][0]:.2f}) is not identified, since past "
        "counts have no significant effect. It may be spurious, and it can make other standard "
        f"errors far too small. Use {hint}."
    )
    return [FitWarning(IdentificationWarning, message)]


def check_log_feedback(
    sample: RecursiveSample, dynamics: LinearDynamics, distribution: Distribution
) -> list[FitWarning]:
    """Warn where log(1 + y) approximates the log mean poorly, which biases the recursion."""
    panel = sample.panel
    if sample.link.name != "log" or not (panel.has_offset or np.isnan(panel.counts).any()):
        return []
    obs = np.abs(sum(dynamics.obs.values(), np.zeros((dynamics.size,) * 2)).diagonal())
    fit_warnings = []
    means = np.maximum(distribution.mean, 1e-100)
    hint = "Use link='multiplicative'."
    missing_mask = get_missing_mask(panel)[:-1] & sample.likelihood_mask[1:]
    if missing_mask.any():
        # A missing count is imputed by the log of its mean, with this bias.
        imputation_bias = np.log1p(1 / means) - np.minimum(
            distribution.var / (1 + means) ** 2 / 2, np.log1p(means)
        )
        precision = means**2 / np.maximum(distribution.var, 1e-100)
        if (
            ((obs * imputation_bias[:-1]) ** 2 * precision[1:]).sum(axis=0, where=missing_mask) > 1
        ).any():
            message = f"Under the log link, this many missing counts bias the estimates. {hint}"
            fit_warnings.append(FitWarning(SpecificationWarning, message))
    if panel.has_offset:
        offset = np.where(
            sample.likelihood_mask,
            panel.covariates.offset,
            panel.covariates.average_periods().offset,
        )
        typical_means = means * np.exp(np.median(offset, axis=0) - offset)
        shift = np.log1p(1 / means) - np.log1p(1 / typical_means)
        if (
            small_exposure_mask := sample.likelihood_mask
            & (shift > _MIN_FEEDBACK_SHIFT)
            & (obs * shift > _MIN_LOG_MEAN_SHIFT)
        ).any():
            message = (
                f"The exposure at {panel.records.describe_location(small_exposure_mask)} is so "
                "small that, under the log link, even a count of zero there shifts the following "
                f"means. {hint}"
            )
            fit_warnings.append(FitWarning(SpecificationWarning, message))
    return fit_warnings
