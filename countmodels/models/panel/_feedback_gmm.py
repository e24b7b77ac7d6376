"""GMM for the linear feedback model (Blundell, Griffith and Windmeijer 2002)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from countmodels._utils._exceptions import (
    ConvergenceWarning,
    IdentificationWarning,
    InputError,
    NonStationaryWarning,
    SpecificationWarning,
)
from countmodels._utils._typing import Array
from countmodels.estimation._covariance import select_identified
from countmodels.models.panel._feedback_moments import (
    InstrumentBuilder,
    QuasiDifferences,
    Residuals,
    compute_past_means,
)
from countmodels.models.panel._feedback_sample import (
    FeedbackFit,
    FeedbackSample,
    apply_jackknife,
    compute_effective_df,
    divide_or_zero,
    estimate_conditional_dispersion,
    estimate_dispersion,
    invert_scaled,
    validate_identified,
)

_MAX_ITERATIONS = 100
_MAX_HALVINGS = 20
# The search ends when a step's squared length, in standard errors, is below the tolerance.
_TOLERANCE = 1e-8
_PILOT_TOLERANCE = 1e-2
# One step changes no lag coefficient, and no row's log rate, by more than these.
_MAX_LAG_STEP = 0.5
_MAX_LOG_RATE_STEP = 3
_MIN_CLUSTERS_PER_INSTRUMENT = 5
_MIN_FIRST_STAGE_F = 2
# The largest factor by which weak instruments multiply a lag's variance.
_MAX_VARIANCE_INFLATION = 4
# The floor of an entity's total arrivals, in events, which keeps its forecasts positive.
_MIN_ARRIVAL_TOTAL = 0.5
# The floor of a time factor, relative to the largest one.
_MIN_TIME_FACTOR = 1e-6


class MomentSolution(NamedTuple):
    """A minimum of the GMM criterion. `sensitivity` maps the moments to errors in `params`."""

    params: Array
    residuals: Residuals
    sensitivity: Array
    converged: bool


def _sum_rows(left: Array, right: Array) -> Array:
    """Return the cross products of two (periods, entities, columns) arrays."""
    products: Array = np.tensordot(left, right, axes=([0, 1], [0, 1]))
    return products


@dataclass(frozen=True)
class MomentSystem:
    """The moments `instruments`' residuals. The first instruments are those of the covariates."""

    differences: QuasiDifferences
    weights: Array
    instruments: Array

    def sum_moments(self, residuals: Residuals) -> Array:
        return _sum_rows(self.instruments, residuals.values[..., None])[:, 0]

    def minimize(
        self, start: Array, weight_matrix: Array, free_count: int, tolerance: float
    ) -> MomentSolution:
        """Minimize the criterion in the first `free_count` parameters by damped Gauss-Newton."""
        params = start
        residuals = self.differences.evaluate(params, self.weights)
        for _ in range(_MAX_ITERATIONS):
            moments = self.sum_moments(residuals)
            jacobian = _sum_rows(self.instruments, residuals.jacobian)[:, :free_count]
            information = jacobian.T @ weight_matrix @ jacobian
            sensitivity = -invert_scaled(information) @ jacobian.T @ weight_matrix
            step = sensitivity @ moments
            decrement = step @ information @ step
            if decrement < tolerance:
                return MomentSolution(params, residuals, sensitivity, converged=True)
            step = self._limit_step(np.pad(step, (0, len(params) - free_count)))
            criterion = moments @ weight_matrix @ moments
            for _ in range(_MAX_HALVINGS):
                trial_residuals = self.differences.evaluate(params + step, self.weights)
                trial_moments = self.sum_moments(trial_residuals)
                required_decrease = step[:free_count] @ information @ step[:free_count] / 4
                if trial_moments @ weight_matrix @ trial_moments < criterion - required_decrease:
                    break
                step /= 2
            else:
                break
            params = params + step
            residuals = trial_residuals
        return MomentSolution(params, residuals, sensitivity, converged=False)

    def _limit_step(self, step: Array) -> Array:
        exog = self.differences.exog
        covariate_count = exog.shape[2]
        log_rate_change = np.abs(exog @ step[:covariate_count]).max()
        lag_change = np.abs(step[covariate_count:]).max()
        limited: Array = step / max(
            1, log_rate_change / _MAX_LOG_RATE_STEP, lag_change / _MAX_LAG_STEP
        )
        return limited

    def partial_time_effects(self, residuals: Residuals) -> Array:
        return self.differences.partial_time_effects(self.instruments, self.weights, residuals)

    def sum_cluster_moments(self, residuals: Residuals) -> tuple[Array, Array]:
        """Return the (clusters, instruments) moments, and their Jacobians in the parameters."""
        columns = np.concatenate([residuals.values[..., None], residuals.jacobian], axis=2)
        products = self.partial_time_effects(residuals).transpose(1, 2, 0) @ columns.swapaxes(0, 1)
        sums = self.differences.sample.sum_clusters(products)
        return sums[..., 0], sums[..., 1:]


def _fit_static_pilot(builder: InstrumentBuilder, start: Array) -> MomentSolution:
    """Estimate the covariates' coefficients with the lags fixed at zero."""
    instruments = builder.build_covariate_instruments()
    system = MomentSystem(builder.differences, builder.weights, instruments)
    working_cov = _sum_rows(instruments * builder.variances[..., None], instruments)
    return system.minimize(
        start, invert_scaled(working_cov), instruments.shape[2], _PILOT_TOLERANCE
    )


def _validate_equations(differences: QuasiDifferences) -> None:
    sample = differences.sample
    if not differences.equation_mask.any():
        raise InputError(
            f"obs_lags={list(sample.lags)} needs entities with at least {max(sample.lags) + 2} "
            "consecutive periods and a positive count, but there is none. Use fewer obs_lags."
        )
    if (cluster_count := sample.count_clusters(differences.row_mask)) < 3:
        raise InputError(
            f"GMM with obs_lags needs at least 3 clusters, but the data have {cluster_count}. For "
            "a few long series, use TensorINGARCH."
        )
    names = (*sample.exog_names, *sample.lag_names)
    residuals = differences.evaluate(np.zeros(len(names)), differences.precisions)
    raw_columns = np.concatenate(
        [differences.exog * sample.counts[..., None], sample.lagged_counts], axis=2
    )
    validate_identified(
        residuals.jacobian[differences.equation_mask], (raw_columns**2).sum(axis=(0, 1)), names
    )


def _build_system(
    differences: QuasiDifferences, extra_lag_count: int
) -> tuple[MomentSystem, Array, MomentSolution]:
    """Return the moments, the rows' working variances, and the static pilot fit behind both."""
    sample = differences.sample
    covariate_count = len(sample.exog_names)
    mask = differences.equation_mask
    builder = InstrumentBuilder(differences, compute_past_means(sample, differences.row_mask), 0)
    pilot = _fit_static_pilot(builder, np.zeros(covariate_count + len(sample.lags)))
    scaled_residuals = (pilot.residuals.values * np.sqrt(differences.precisions))[mask]
    dispersion = estimate_dispersion(scaled_residuals, builder.past_means[mask])
    builder = replace(builder, dispersion=dispersion)
    pilot = _fit_static_pilot(builder, pilot.params)
    variances = builder.variances
    variances *= np.mean(pilot.residuals.values[mask] ** 2 / variances[mask]) or 1

    covariate_instruments = builder.build_covariate_instruments()
    lag_instruments = builder.build_lag_instruments(pilot.params[:covariate_count], extra_lag_count)
    instruments = np.concatenate([covariate_instruments, lag_instruments], axis=2)
    partialled = differences.partial_time_effects(instruments, builder.weights, pilot.residuals)
    is_covariate = np.arange(instruments.shape[2]) < covariate_count
    working_cov = _sum_rows(partialled * variances[..., None], partialled)
    selected_mask = is_covariate | select_identified(working_cov, is_covariate)
    if selected_mask.sum() < len(pilot.params):
        raise InputError(
            f"The earlier counts give too few instruments for obs_lags={list(sample.lags)}. Use "
            "fewer obs_lags, or more periods."
        )
    # The lags' moments are made insensitive to the covariates' coefficients. With a block-diagonal
    # weight matrix, only those few moments then need estimated weights.
    jacobian = _sum_rows(instruments, pilot.residuals.jacobian)[:, :covariate_count]
    loadings = np.linalg.solve(jacobian[is_covariate].T, jacobian[~is_covariate].T)
    instruments[..., covariate_count:] -= covariate_instruments @ loadings
    return (
        MomentSystem(differences, builder.weights, instruments[..., selected_mask]),
        variances,
        pilot,
    )


def _compute_windmeijer_derivative(
    solution: MomentSolution,
    weighted_moments: Array,
    cluster_moments: Array,
    cluster_jacobians: Array,
) -> Array:
    """Return the derivative of the two-step estimates in the one-step ones (Windmeijer).

    The arguments hold only the lags' moments, which come last. `weighted_moments` is the weight
    matrix times the two-step moments, and the clusters' values are at the one-step estimates.
    """
    cov_derivative = cluster_moments.T @ (weighted_moments @ cluster_jacobians)
    cov_derivative += np.tensordot(cluster_moments @ weighted_moments, cluster_jacobians, axes=1)
    derivative: Array = -solution.sensitivity[:, -len(weighted_moments) :] @ cov_derivative
    return derivative


def _compute_first_stage_f(cluster_jacobians: Array, lag_weights: Array) -> float:
    """Return the smallest effective F statistic of the lags.

    `cluster_jacobians` is (clusters, lag instruments, lags). Each lag is conditional on the others.
    """
    jacobian = cluster_jacobians.sum(axis=0)
    directions = invert_scaled(jacobian.T @ lag_weights @ jacobian)
    projected = cluster_jacobians @ directions
    totals = projected.sum(axis=0)
    deviations = projected - totals / len(projected)
    signals = (totals * (lag_weights @ totals)).sum(axis=0)
    noises = (deviations * (lag_weights @ deviations)).sum(axis=(0, 1))
    return float(divide_or_zero(signals, noises).min())


def _widen_for_weak_instruments(influences: Array, leverages: Array, df: Array) -> Array:
    """Return a covariance whose 95% intervals for the lags are as long as Fieller's.

    Fieller's interval inverts the test of a lag's moment, so it allows for the sampling error in
    the Jacobian. The lags are the last columns of `influences`. `leverages` is (clusters, lags),
    and each column sums to 1. The added variance also reaches the parameters correlated with a lag.
    """
    cov: Array = influences.T @ influences
    lag_slice = slice(-leverages.shape[1], None)
    variances = cov.diagonal()[lag_slice]
    active_mask = leverages != 0
    deviations = special.stdtrit(df[lag_slice], 0.975) * (
        leverages - active_mask / active_mask.sum(axis=0)
    )
    curvatures = np.maximum(1 - (deviations**2).sum(axis=0), 1e-12)
    cross_terms = divide_or_zero((deviations * influences[:, lag_slice]).sum(0) ** 2, variances)
    ratios = np.minimum((cross_terms + curvatures) / curvatures**2, _MAX_VARIANCE_INFLATION)
    return cov + (cov[:, lag_slice] * divide_or_zero(ratios - 1, variances)) @ cov[lag_slice]


def _estimate_effects(
    differences: QuasiDifferences, solution: MomentSolution
) -> tuple[Array, Array, Array, Array]:
    """Return the entities' factors and total arrivals, the time factors and the fitted means."""
    sample = differences.sample
    coefficients, lag_coefficients = np.split(solution.params, [len(sample.exog_names)])
    period_mask = differences.row_mask.any(axis=1)
    time_factors = solution.residuals.time_factors * period_mask
    time_factors *= np.sign(time_factors.sum())
    time_factors = np.maximum(time_factors / time_factors.max(), _MIN_TIME_FACTOR)
    time_factors[~period_mask] = time_factors[period_mask].mean()
    if not differences.time_effects:
        period_mask[:] = True
    row_mask = sample.complete_mask & period_mask[:, None]
    rates = np.exp(sample.exog @ coefficients + sample.offset) * time_factors[:, None]
    feedback = sample.lagged_counts @ lag_coefficients
    totals = ((sample.counts - feedback) * row_mask).sum(axis=0)
    # An entity that lacks a complete row has its stationary arrival rate.
    incomplete_mask = ~row_mask.any(axis=0)
    stationary_totals = (1 - lag_coefficients.sum()) * sample.counts.sum(axis=0)
    totals = np.maximum(np.where(incomplete_mask, stationary_totals, totals), _MIN_ARRIVAL_TOTAL)
    totals *= sample.counts.any(axis=0)
    rate_totals = (rates * np.where(incomplete_mask, sample.observed_mask, row_mask)).sum(axis=0)
    entity_factors = divide_or_zero(totals, rate_totals)
    means = np.where(row_mask, np.maximum(feedback + rates * entity_factors, 0), np.nan)
    return entity_factors, totals, np.where(period_mask, time_factors, np.nan), means


def _list_warnings(
    sample: FeedbackSample, solution: MomentSolution, first_stage_f: float
) -> tuple[tuple[str, type[Warning]], ...]:
    lag_sum = solution.params[len(sample.exog_names) :].sum()
    time_factors = solution.residuals.time_factors
    if not solution.converged:
        message = "GMM did not converge. Use fewer obs_lags or covariates, or a pre-sample."
        return ((message, ConvergenceWarning),)
    if first_stage_f < _MIN_FIRST_STAGE_F:
        message = (
            f"The instruments of obs_lags are weak (first-stage F = {first_stage_f:.2f}), so the "
            "estimates may be biased and their intervals too narrow. Use more periods, fewer "
            "obs_lags, or a pre-sample."
        )
        return ((message, IdentificationWarning),)
    if lag_sum >= 1:
        message = (
            f"The lag coefficients sum to {lag_sum:.3f}, so the counts are not stationary. Look "
            "for a trend that the formula lacks, or use a pre-sample."
        )
        return ((message, NonStationaryWarning),)
    if time_factors.min() < 0 < time_factors.max():
        message = (
            f"In some period the counts fall faster than lag coefficients that sum to "
            f"{lag_sum:.3f} allow, so its arrival rate is set to zero. Use obs_lags=0."
        )
        return ((message, SpecificationWarning),)
    return ()


def fit_feedback_gmm(
    sample: FeedbackSample,
    *,
    time_effects: bool = True,
    predetermined: bool = False,
    extra_lag_count: int = 1,
    two_step: bool = True,
    jackknife: bool = True,
) -> FeedbackFit:
    """Estimate the linear feedback model by GMM on forward quasi-differences.

    `predetermined` allows the covariates to respond to past counts. `extra_lag_count` is the number
    of lagged counts beyond `sample.lags` that are instruments. The second step is skipped if there
    are too few clusters to estimate its weights. The covariance is clustered and has Windmeijer's
    correction; `jackknife` adds the leave-one-cluster-out correction, effective degrees of
    freedom and an allowance for weak instruments. The caller emits the warnings that the fit lists.
    """
    differences = QuasiDifferences(sample, time_effects, predetermined)
    _validate_equations(differences)
    system, variances, pilot = _build_system(differences, extra_lag_count)
    covariate_count = len(sample.exog_names)
    param_count = len(pilot.params)
    instrument_count = system.instruments.shape[2]
    cluster_count = sample.count_clusters(differences.row_mask)
    lag_slice = slice(covariate_count, None)

    def compute_influences(solution: MomentSolution, moments: Array, jacobians: Array) -> Array:
        influences: Array = moments @ solution.sensitivity.T
        if jackknife:
            return apply_jackknife(influences, -solution.sensitivity @ jacobians)
        return influences

    partialled = system.partial_time_effects(pilot.residuals)
    working_cov = _sum_rows(partialled * variances[..., None], partialled)
    covariate_weights = invert_scaled(working_cov[:covariate_count, :covariate_count])
    lag_weights = invert_scaled(working_cov[lag_slice, lag_slice])
    solution = system.minimize(
        pilot.params, linalg.block_diag(covariate_weights, lag_weights), param_count, _TOLERANCE
    )
    moments, jacobians = system.sum_cluster_moments(solution.residuals)
    influences = compute_influences(solution, moments, jacobians)
    first_stage_f = _compute_first_stage_f(jacobians[:, lag_slice, lag_slice], lag_weights)

    hansen_df = instrument_count - param_count
    hansen_statistic = np.nan
    min_cluster_count = _MIN_CLUSTERS_PER_INSTRUMENT * (instrument_count - covariate_count)
    if hansen_df > 0 and cluster_count >= min_cluster_count:
        lag_weights = invert_scaled(moments[:, lag_slice].T @ moments[:, lag_slice])
        weight_matrix = linalg.block_diag(covariate_weights, lag_weights)
        second = system.minimize(solution.params, weight_matrix, param_count, _TOLERANCE)
        lag_moments = system.sum_moments(second.residuals)[lag_slice]
        hansen_statistic = float(lag_moments @ lag_weights @ lag_moments)
        if two_step:
            derivative = _compute_windmeijer_derivative(
                second, lag_weights @ lag_moments, moments[:, lag_slice], jacobians[:, lag_slice]
            )
            solution = second
            moments, jacobians = system.sum_cluster_moments(second.residuals)
            influences = compute_influences(second, moments, jacobians) + influences @ derivative.T

    if jackknife:
        row_influences = system.partial_time_effects(solution.residuals) @ solution.sensitivity.T
        entity_variances = (row_influences**2 * variances[..., None]).sum(axis=0)
        df = compute_effective_df(sample.sum_clusters(entity_variances))
        leverages = -np.einsum("kl,ilk->ik", solution.sensitivity, jacobians)[:, lag_slice]
        cov = _widen_for_weak_instruments(influences, leverages, df)
    else:
        df = np.full(param_count, cluster_count - 1.0)
        cov = influences.T @ influences * cluster_count / (cluster_count - 1)

    entity_factors, arrival_totals, time_factors, means = _estimate_effects(differences, solution)
    row_mask = differences.row_mask
    dispersion = estimate_conditional_dispersion(
        sample.counts[row_mask], means[row_mask], differences.equation_mask.sum() / row_mask.sum()
    )
    total_variances = np.nansum(means + dispersion * means**2, axis=0)
    return FeedbackFit(
        names=(*sample.exog_names, *sample.lag_names),
        params=solution.params,
        cov=cov,
        df=df,
        entity_factors=entity_factors,
        entity_factor_shapes=divide_or_zero(
            arrival_totals**2, np.maximum(total_variances, arrival_totals)
        ),
        time_factors=time_factors,
        fitted_means=means,
        dispersion=dispersion,
        nobs=int(row_mask.sum()),
        cluster_count=cluster_count,
        converged=solution.converged,
        warnings=_list_warnings(sample, solution, first_stage_f),
        instrument_count=instrument_count,
        hansen_statistic=hansen_statistic,
        hansen_df=hansen_df,
        hansen_pvalue=float(special.chdtrc(hansen_df, hansen_statistic)),
        first_stage_f=first_stage_f,
    )
