"""Warnings of model misspecification."""

from collections.abc import Callable

import numpy as np
from scipy import special

from countmodels._utils._exceptions import SpecificationWarning
from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names, iter_chunks
from countmodels.distributions._distribution import ConditionalDistribution
from countmodels.estimation._moments import compute_column_means
from countmodels.estimation._parameter_space import ParameterSpace, Role
from countmodels.process._checks import REGRESSION_LINK_HINT
from countmodels.process._missing_values import get_missing_mask
from countmodels.process._patterns import detect_leading_zeros, detect_running_totals
from countmodels.process._protocols import CountProcess, FitWarning
from countmodels.process._sample import Sample

# The variance ratio and the z statistic above which overdispersion is reported.
_MIN_VARIANCE_RATIO = 1.5
_MIN_DISPERSION_SCORE = 3.3
_CONTROL_LAGS = 3
# The ratio of observed to expected zeros above which zero inflation is reported.
_MIN_ZERO_RATIO = 1.2
_MIN_PERIODS_PER_LAG = 15
_RANK_TOLERANCE = 1e-9
_NEGATIVE_EFFECT_ALPHA = 0.01
_ZERO_PROBABILITY_NODE = 40.0
_WORKSPACE_ELEMENTS_PER_COUNT = 32
# Returns the conditional distribution for a slice of rows.
DistributionGetter = Callable[[slice], ConditionalDistribution]


def check_specification(
    process: CountProcess,
    params: Array,
    space: ParameterSpace,
    get_distribution: DistributionGetter,
    overdispersion_hint: str,
    may_start_late: bool = True,
) -> list[FitWarning]:
    """Return misspecification warnings. `overdispersion_hint` ends that of overdispersion.

    Leading zeros are normal in an epidemic, so they are checked only if `may_start_late`.
    """
    sample = process.sample
    messages = [
        _check_running_total(sample),
        _check_leading_zeros(sample) if may_start_late else None,
        _check_negative_effects(process, params, space),
        None
        if _can_increase_dispersion(params, space)
        else _check_overdispersion(sample, get_distribution, overdispersion_hint),
    ]
    return [FitWarning(SpecificationWarning, message) for message in messages if message]


def _can_increase_dispersion(params: Array, space: ParameterSpace) -> bool:
    """Return whether dispersion can increase. A Conway-Maxwell-Poisson's peaks at shape 0."""
    named_params = zip(space.get_names(Role.SHAPE), params[space.select(Role.SHAPE)], strict=True)
    return any(
        name.startswith("dispersion") or (name.startswith("shape") and value > 0)
        for name, value in named_params
    )


def _format_series_names(sample: Sample, flagged_mask: Array) -> str:
    return format_names(np.array(sample.panel.layout.series_names)[flagged_mask], 4)


def check_running_total(sample: Sample) -> list[FitWarning]:
    message = _check_running_total(sample)
    return [FitWarning(SpecificationWarning, message)] if message else []


def _check_running_total(sample: Sample) -> str | None:
    flagged_mask = detect_running_totals(sample.approximate_counts)
    if not flagged_mask.any():
        return None
    return (
        f"{_format_series_names(sample, flagged_mask)} never decreases, so it may be a running "
        "total. If so, fit its differences, and sum their forecast with cumulative()."
    )


def _check_leading_zeros(sample: Sample) -> str | None:
    start_indices = detect_leading_zeros(sample.approximate_counts)
    exog = sample.panel.covariates.exog
    for series in start_indices.nonzero()[0]:
        leading_exog, later_exog = np.split(
            exog[:, series % exog.shape[1]], [start_indices[series]]
        )
        is_separated = (leading_exog.max(axis=0) < later_exog.min(axis=0)) | (
            leading_exog.min(axis=0) > later_exog.max(axis=0)
        )
        if not (is_separated & (np.ptp(leading_exog, axis=0) == 0)).any():
            return (
                f"{sample.panel.layout.series_names[series]!r} has only zeros before "
                f"{sample.panel.time.describe_row(start_indices[series])}, so it may start late. "
                "Leading zeros bias the estimates and forecasts: drop those periods, or use "
                "auto_fit()."
            )
    return None


def _check_overdispersion(
    sample: Sample, get_distribution: DistributionGetter, hint: str
) -> str | None:
    """Apply Dean's score test, pooled over series, omitting counts after a missing value."""
    likelihood_mask = sample.likelihood_mask
    sums = np.zeros(4)
    if not likelihood_mask.all():
        likelihood_mask = likelihood_mask.copy()
        likelihood_mask[1:] &= ~get_missing_mask(sample.panel)[:-1]
    # Chunks of rows limit memory use.
    row_chunks = list(
        iter_chunks(len(likelihood_mask), _WORKSPACE_ELEMENTS_PER_COUNT * likelihood_mask.shape[1])
    )
    for rows in row_chunks:
        distribution = get_distribution(rows)
        residuals = (sample.observed[rows].impute_censored(distribution) - distribution.mean)[
            likelihood_mask[rows]
        ]
        variances = distribution.var[likelihood_mask[rows]]
        sums += residuals @ residuals, variances.sum(), residuals.sum(), variances @ variances
    squared_residual_sum, variance_sum, residual_sum, squared_variance_sum = sums
    is_overdispersed = squared_residual_sum > _MIN_VARIANCE_RATIO * variance_sum > 0
    if (
        not is_overdispersed
        or squared_residual_sum - variance_sum - residual_sum
        < _MIN_DISPERSION_SCORE * np.sqrt(2 * squared_variance_sum)
    ):
        return None
    # At a large argument the Laplace transform is P(Y = 0), and needs no pmf table.
    expected_zeros = sum(
        get_distribution(rows)
        .laplace_transform(_ZERO_PROBABILITY_NODE)[likelihood_mask[rows]]
        .sum()
        for rows in row_chunks
    )
    zero_ratio = (sample.observed.upper_limits == 0)[likelihood_mask].sum() / max(expected_zeros, 1)
    zero_clause = ", and they have too many zeros" if zero_ratio > _MIN_ZERO_RATIO else ""
    return (
        "The counts are overdispersed: their variance is "
        f"{squared_residual_sum / variance_sum:.1f} times the model's{zero_clause}. Forecast "
        f"intervals are too narrow, and tests and monitors give false alarms. {hint}"
    )


def _fit_least_squares(sample: Sample) -> tuple[Array, Array, Array]:
    """Regress each series on the covariates and its own lags.

    Return the coefficients and their classical variances, shape (series, covariates), and each
    period's influence on the coefficients.
    """
    counts = sample.panel.approximate_counts
    exog = sample.panel.covariates.exog
    likelihood_mask = sample.likelihood_mask
    centred = np.nan_to_num(counts - compute_column_means(counts))
    max_lag = min(_CONTROL_LAGS, len(counts) // _MIN_PERIODS_PER_LAG)
    lagged_counts = [np.pad(centred, [(lag, 0), (0, 0)])[:-lag] for lag in range(1, max_lag + 1)]
    covariates = np.broadcast_to(exog - exog.mean(axis=0), (*counts.shape, exog.shape[2]))
    design = (
        np.dstack([covariates, np.ones(counts.shape), *lagged_counts]) * likelihood_mask[..., None]
    ).swapaxes(0, 1)
    design_norms = np.maximum(np.linalg.norm(design, axis=1), 1e-150)[:, None]
    weights = np.linalg.pinv(design / design_norms, _RANK_TOLERANCE) / design_norms.swapaxes(1, 2)
    coefficients = weights @ (centred * likelihood_mask).T[..., None]
    residuals = (centred * likelihood_mask).T - (design @ coefficients)[..., 0]
    df_resid = np.maximum(likelihood_mask.sum(axis=0) - design.shape[2], 1)
    covariate_weights = weights[:, : exog.shape[2]]
    variances = (covariate_weights**2).sum(axis=2) * ((residuals**2).sum(axis=1) / df_resid)[
        :, None
    ]
    return coefficients[:, : exog.shape[2], 0], variances, covariate_weights * residuals[:, None]


def _compute_t_values(coefficients: Array, variances: Array, influence: Array) -> Array:
    """Return t statistics, using the larger of the classical and Newey-West variances."""
    hac_variances = (influence**2).sum(axis=-1)
    max_lag = int(influence.shape[-1] ** (1 / 3))
    for lag in range(1, max_lag + 1):
        products = (influence[..., lag:] * influence[..., :-lag]).sum(axis=-1)
        hac_variances += 2 * (1 - lag / (max_lag + 1)) * products
    return coefficients / np.sqrt(np.maximum(np.maximum(hac_variances, variances), 1e-300))


def _check_negative_effects(
    process: CountProcess, params: Array, space: ParameterSpace
) -> str | None:
    """Report coefficients at the bound 0 whose least-squares estimate is significantly negative."""
    sample = process.sample
    names = process.sample.panel.design.names
    if not (names and (at_zero := space.free_mask & (space.lower == 0) & (params == 0)).any()):
        return None
    zero_masks = [at_zero[process.get_covariate_indices(k)] for k in range(len(names))]
    if not any(zero_mask.any() for zero_mask in zero_masks):
        return None
    coefficients, variances, influence = _fit_least_squares(sample)
    scale = 1 / np.sqrt(np.where(variances > 0, variances, np.inf))
    pooled_t_values = _compute_t_values(
        (coefficients * scale).sum(axis=0),
        (variances > 0).sum(axis=0),
        (influence * scale[..., None]).sum(axis=0),
    )
    series_t_values = _compute_t_values(coefficients, variances, influence)
    df_resid = max(sample.nobs - len(names) - _CONTROL_LAGS - 1, 1)
    flagged_names = []
    for k, zero_mask in enumerate(zero_masks):
        statistics = (
            series_t_values[zero_mask, k]
            if len(zero_mask) == len(series_t_values)
            else pooled_t_values[k] + np.zeros(int(zero_mask.any()))
        )
        if (
            statistics
            < special.stdtrit(
                df_resid, _NEGATIVE_EFFECT_ALPHA / len(names) / max(len(statistics), 1)
            )
        ).any():
            flagged_names.append(names[k])
    if not flagged_names:
        return None
    return (
        f"The data indicate a negative effect of {format_names(flagged_names, 6)}, but under the "
        "identity link a covariate cannot lower the mean, so its estimate is on the bound 0. "
        f"{REGRESSION_LINK_HINT}"
    )
