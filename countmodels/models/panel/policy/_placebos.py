"""The variance of a synthetic control's error, from placebo donors and from moving windows.

Each placebo donor is predicted from the other donors. A `ShockModel` of all prediction errors that
the intervention cannot affect gives a working variance for each entity's log ratio. The placebos'
log ratios, standardized by it, then correct its scale.
"""

from typing import NamedTuple

import numpy as np

from countmodels._utils._typing import Array
from countmodels.models.panel.policy._donor_weights import DonorPool, WeightOptions
from countmodels.models.panel.policy._ratios import RatioEstimates
from countmodels.models.panel.policy._shocks import ShockModel, divide_or_zero

_MAX_PLACEBOS = 100
# The range of the degrees of freedom of the working variance.
_MIN_PRIOR_DF = 2
_MAX_PRIOR_DF = 10
_SLOPE_PRIOR_VARIANCE = 0.25
# The number of periods at which the treated entities' observed correlation has half the weight.
_CORRELATION_PRIOR_PERIODS = 10


class PlaceboAnalysis(NamedTuple):
    """The predictions for the treated entities and then the placebos, whose rows are `indices`.

    `estimates` follows the same order. `total` pools the treated entities, and `period_variances`
    is the variance of their relative errors in each period from `start`, less the Poisson variance.
    """

    indices: Array
    weights: Array
    means: Array
    estimates: RatioEstimates
    total: RatioEstimates
    period_variances: Array


def _compute_mean_correlation(weights: Array, residuals: Array) -> float:
    """Return the mean correlation between the errors of the treated entities.

    Shared donors imply a lower bound. `residuals`, of the periods before the intervention, raise it
    if the treated entities have shocks in common.
    """
    if len(weights) == 1:
        return 0.0

    def average_off_diagonal(covariance: Array) -> float:
        std = np.sqrt(np.diag(covariance))
        products = np.outer(std, std).sum() - np.trace(covariance)
        return float(divide_or_zero(covariance.sum() - np.trace(covariance), products))

    implied = average_off_diagonal(weights @ weights.T + np.eye(len(weights)))
    observed = average_off_diagonal(residuals @ residuals.T)
    period_count = residuals.shape[1]
    reliability = period_count / (period_count + _CORRELATION_PRIOR_PERIODS)
    return implied + reliability * max(observed - implied, 0)


def _compute_period_variances(model: ShockModel, means: Array, start: int) -> Array:
    reference_weights = np.zeros_like(means)
    reference_weights[:, :start] = means[:, :start] / means[:, :start].sum(axis=1, keepdims=True)
    periods = np.arange(means.shape[1])
    variances = np.column_stack(
        [
            model.compute_variances((periods == t) - reference_weights, means)
            for t in periods[start:]
        ]
    )
    return np.maximum(variances - divide_or_zero(1, means[:, start:]), 0)


def _build_estimates(
    observed: Array, expected: Array, variances: Array, df: float
) -> RatioEstimates:
    """`variances` include the Poisson variance of `expected`, which that of `observed` replaces."""
    excess_variances = np.maximum(variances - divide_or_zero(1, expected), 0)
    variances = excess_variances + 1 / np.maximum(observed, 1)
    return RatioEstimates(observed, expected, variances, np.full(len(observed), df))


def _calibrate_variance(
    statistics: Array, adjustments: Array, prior_df: float
) -> tuple[float, float, float]:
    """Regress the placebos' standardized errors on their standardized `adjustments`.

    An adjustment is the log ratio of the synthetic control to the donors' common trend. Its slope
    is positive if the weights capture only a part of the factors, and negative if they fit noise.
    Return the residual variance, the slope's posterior mean square and the degrees of freedom.
    """
    placebo_df = max(len(statistics) - 1, 0)
    df = placebo_df + prior_df

    def estimate_scale(residuals: Array, leverage: float) -> float:
        mean_square = (residuals**2).sum() / max(len(residuals) - leverage, 1)
        return float((placebo_df * mean_square + prior_df) / df)

    initial_scale = estimate_scale(statistics, 0)
    precision = adjustments @ adjustments / initial_scale + 1 / _SLOPE_PRIOR_VARIANCE
    slope = adjustments @ statistics / initial_scale / precision
    leverage = 1 - 1 / (_SLOPE_PRIOR_VARIANCE * precision)
    scale = estimate_scale(statistics - slope * adjustments, leverage)
    return scale, slope**2 + 1 / precision, df


def _estimate_constraint_bias(
    pool: DonorPool, targets: Array, options: WeightOptions, expected: Array
) -> Array:
    """Return the change in each log `expected` total when the weights may be negative."""
    ridge_options = options._replace(weight_type="ridge")
    totals = [pool.predict(index, ridge_options).means[pool.start :].sum() for index in targets]
    return np.log(totals / expected)


def analyze_placebos(pool: DonorPool, targets: Array, options: WeightOptions) -> PlaceboAnalysis:
    """Predict `targets` and the placebo donors, and estimate the variance of each log ratio."""
    start = pool.start
    placebo_count = _MAX_PLACEBOS if len(pool.donor_indices) > 1 else 0
    indices = np.r_[targets, pool.list_similar_donors(targets, placebo_count)]
    treated = slice(len(targets))
    weights, means = map(np.array, zip(*(pool.predict(k, options) for k in indices), strict=True))
    counts = pool.counts[indices]
    observed = counts[:, start:].sum(axis=1)
    expected = means[:, start:].sum(axis=1)

    untreated_means = means.copy()
    untreated_means[treated, start:] = 0
    residuals = (counts - means) * (untreated_means > 0)
    # A placebo's scale, like that of a treated entity, must not depend on its later errors.
    model = ShockModel.from_residuals(
        residuals, untreated_means, is_centered=False, scale_period_count=start
    )
    # Concentrated or extrapolating weights pass on more of the donors' shocks.
    noise_factors = 1 + (weights**2).sum(axis=1)
    model = model.scale_series(noise_factors / noise_factors.mean())
    contrasts = np.hstack(
        [
            -means[:, :start] / means[:, :start].sum(axis=1, keepdims=True),
            divide_or_zero(means[:, start:], expected[:, None]),
        ]
    )
    working_variances = model.compute_variances(contrasts, means)
    trends = pool.trends[indices]
    trend_totals = trends[:, start:].sum(axis=1) / trends[:, :start].sum(axis=1)
    trend_totals *= counts[:, :start].sum(axis=1)
    adjustments = np.log(np.where(expected > 0, divide_or_zero(expected, trend_totals), 1))
    statistics = _build_estimates(observed, expected, working_variances, 1).compute_statistics()
    valid_mask = np.isfinite(statistics) & (np.arange(len(indices)) >= len(targets))
    prior_df = min(_MIN_PRIOR_DF + start / (means.shape[1] - start), _MAX_PRIOR_DF)
    scale, slope_square, df = _calibrate_variance(
        statistics[valid_mask], (adjustments / np.sqrt(working_variances))[valid_mask], prior_df
    )
    variances = scale * working_variances + slope_square * adjustments**2
    variances[treated] += _estimate_constraint_bias(pool, targets, options, expected[treated]) ** 2
    estimates = _build_estimates(observed, expected, variances, df)

    correlation = _compute_mean_correlation(weights[treated], residuals[treated, :start])
    shares = divide_or_zero(expected[treated], expected[treated].sum())
    stds = shares * np.sqrt(variances[treated])
    total_variance = (1 - correlation) * (stds**2).sum() + correlation * stds.sum() ** 2
    total = _build_estimates(
        observed[treated].sum(keepdims=True),
        expected[treated].sum(keepdims=True),
        np.array([total_variance]),
        df,
    )
    treated_model = model.scale_series(variances / working_variances).select_series(treated)
    period_variances = _compute_period_variances(treated_model, means[treated], start)
    return PlaceboAnalysis(indices, weights, means, estimates, total, period_variances)
