"""The posterior mode of the unobserved components model, and the coefficients' covariance."""

from dataclasses import dataclass
from typing import NamedTuple, override

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.estimation._covariance import Covariance
from countmodels.estimation._estimator import Estimator, NewtonStep
from countmodels.estimation._maximize import FitOptions, Solution
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.estimation._sandwich import SandwichParts
from countmodels.models.structural._likelihood import StructuralLikelihood
from countmodels.models.structural._posterior import (
    Posterior,
    compute_derivatives,
    solve_coefficients,
)
from countmodels.models.structural._sampling import sample_posterior
from countmodels.models.structural._seasons import is_weekly
from countmodels.models.structural._variance_prior import transform_counts

# The maximum change in a coordinate in one iteration.
_MAX_STEP = 1.5
# The search ends when an iteration gains less than this in the log posterior.
_TOLERANCE = 0.5
_MAX_BACKTRACKS = 3
# After this many iterations, a coordinate is frozen once its step is below the second value, in
# conditional standard deviations.
_FULL_ITERATIONS = 2
_MIN_ACTIVE_STEP = 0.5
# Both tolerances are for this many periods. They scale with the sample, within the range.
_COARSE_PERIODS = 1000
_COARSENESS_RANGE = (0.2, 6)
# The intercept starts at the median of this many counts.
_INITIAL_COUNT = 15
# The starting effect, across its range, of a covariate that selects only zeros.
_SEPARATED_EFFECT = 5
# If the level and the drift move the predictor by more than this over the sample, and by more than
# the second multiple of the irregular standard deviation, a smooth trend is tried too. Its slope
# starts with the third multiple as its standard deviation.
_MIN_TREND_RANGE = 2
_MIN_RELATIVE_TREND_RANGE = 10
_START_SLOPE_RATIO = 0.15
# The coefficients start from fits with these noise standard deviations, in which few counts are
# outliers. The level's standard deviation is the second value times that.
_START_NOISE_STDS = (1.0, 1.0, 0.3)
_START_LEVEL_RATIO = 0.15
_START_YEAR_END_STD = 0.25
# The log prior odds against each window of a gradual step.
_WINDOW_PENALTY = 5
# The search over windows inflates a small effect, so a gradual one needs this z-score.
_MIN_GRADUAL_SCORE = 6


class _Mode(NamedTuple):
    params: Array
    value: float
    converged: bool
    iterations: int


def _start_coefficients(
    posterior: Posterior, params: Array, noise_stds: tuple[float, ...]
) -> Array:
    """Estimate the coefficients under inflated variances, where the likelihood has one mode."""
    equation = posterior.likelihood.equation
    inflated_params = params.copy()
    for noise_std in noise_stds:
        noise_std = max(noise_std, posterior.irregular_std)
        inflated_params[equation.variances.stop - 1] = noise_std
        if equation.structure.trend:
            inflated_params[equation.variances.start] = _START_LEVEL_RATIO * noise_std
        inflated_params, _ = solve_coefficients(posterior, inflated_params, 1)
    return np.r_[inflated_params[equation.coefficients], params[equation.coefficients.stop :]]


def _find_mode(posterior: Posterior, params: Array, maxiter: int) -> _Mode:
    """Alternate a Gauss-Newton step in the coefficients with a BHHH step in the variances."""
    coordinates = posterior.to_coordinates(params)
    base = posterior.evaluate(coordinates, params)
    converged = not len(coordinates)
    coarseness = np.clip(len(base.loglikes) / _COARSE_PERIODS, *_COARSENESS_RANGE)
    iteration = 0
    active = np.arange(len(coordinates))
    while not converged and iteration < maxiter:
        iteration += 1
        params = posterior.take_step(params, base)
        base = start = posterior.evaluate(coordinates, params)
        gradient, direction = np.zeros((2, len(coordinates)))
        gradient[active], curvature = compute_derivatives(
            posterior, coordinates, params, base, active
        )
        direction[active] = np.linalg.solve(curvature, gradient[active])
        direction /= max(np.abs(direction).max() / _MAX_STEP, 1)
        for _ in range(_MAX_BACKTRACKS + 1):
            trial = posterior.evaluate(coordinates + direction, params)
            if trial.value > base.value:
                base = trial
                break
            direction /= 3
        else:
            direction *= 0
        # BHHH overstates the curvature under heavy tails, so a nearly linear gain is extended.
        while (
            base.value - start.value > 0.7 * gradient @ direction > 0
            and np.abs(direction).max() < _MAX_STEP
            and (trial := posterior.evaluate(coordinates + 2 * direction, params)).value
            > base.value
        ):
            base = trial
            direction *= 2
        coordinates = coordinates + direction
        if iteration >= _FULL_ITERATIONS:
            active = active[
                np.abs(direction[active]) * np.sqrt(curvature.diagonal())
                > coarseness * _MIN_ACTIVE_STEP
            ]
        converged = not (base.value - start.value > coarseness * _TOLERANCE and len(active))
    params = posterior.to_params(coordinates, posterior.take_step(params, base))
    params, _ = solve_coefficients(posterior, params)
    return _Mode(params, base.value, converged, iteration)


def _try_smooth_trend(posterior: Posterior, mode: _Mode, start: Array, maxiter: int) -> _Mode:
    """Search again from a varying slope, since a growth curve can also pass for a random walk."""
    equation = posterior.likelihood.equation
    slope_index = equation.variances.start + 1
    if equation.structure.momentum or not (equation.has_drift and slope_index in posterior.indices):
        return mode
    period_count = len(posterior.likelihood.inputs.offset)
    drift, level_std = mode.params[equation.variances.start - 1 : slope_index]
    trend_range = abs(drift) * period_count + 2 * level_std * np.sqrt(period_count)
    if trend_range < max(_MIN_TREND_RANGE, _MIN_RELATIVE_TREND_RANGE * posterior.irregular_std):
        return mode
    params = posterior.to_params(posterior.prior_mean - 1, start)
    params[slope_index] = _START_SLOPE_RATIO * posterior.irregular_std
    params, _ = solve_coefficients(posterior, params)
    return max(mode, _find_mode(posterior, params, maxiter), key=lambda k: k.value)


def _select_window(posterior: Posterior, mode: _Mode, step_index: int, maxiter: int) -> _Mode:
    """Screen a step's windows at the variances of `mode`, and refit at the best if it is better."""
    likelihood = posterior.likelihood
    equation = likelihood.equation
    lead_index = equation.windows.start + 2 * step_index
    leads, lengths = equation.transitions.list_candidates(
        step_index, likelihood.sample.likelihood_mask[:, 0]
    )

    def screen(params: Array, index: int, value: float) -> tuple[float, Array]:
        params = params.copy()
        params[index] = value
        params = _start_coefficients(posterior, params, _START_NOISE_STDS[-1:])
        params, evaluation = solve_coefficients(posterior, params, 2)
        return evaluation.value - _WINDOW_PENALTY / 2 * (params[lead_index] > 0), params

    abrupt_value = posterior.evaluate_params(mode.params).value
    probes = [(lead_index + 1, length) for length in lengths[1::3]]
    probes += [(lead_index, lead) for lead in leads[1::3]]
    if not any(screen(mode.params, *probe)[0] > abrupt_value for probe in probes):
        return mode
    best_value = abrupt_value
    best_params = mode.params
    for index, values in ((lead_index + 1, lengths), (lead_index, leads)):
        candidates = [screen(best_params, index, value) for value in values]
        best_value, best_params = max([(best_value, best_params), *candidates], key=lambda k: k[0])
    if best_value < abrupt_value + _WINDOW_PENALTY / 2:
        return mode
    gradual_mode = _find_mode(posterior, best_params, maxiter)
    index = 1 + equation.transitions.columns[step_index]
    variance = posterior.evaluate_params(gradual_mode.params).cov[index, index]
    is_large = gradual_mode.params[index] ** 2 > _MIN_GRADUAL_SCORE**2 * variance
    return gradual_mode if is_large and gradual_mode.value > mode.value + _WINDOW_PENALTY else mode


@dataclass(frozen=True)
class StructuralEstimator(Estimator):
    likelihood: StructuralLikelihood
    options: FitOptions

    @override
    def get_search_space(self) -> ParameterSpace:
        return self.likelihood.space

    def _build_start(self, posterior: Posterior, space: ParameterSpace) -> Array:
        params = posterior.to_params(
            posterior.prior_mean, space.make_feasible(np.zeros(len(space)))
        )
        inputs = self.likelihood.inputs
        # From a small scale, the filter would take the few weeks at the year's end for outliers.
        if "year_end.sd" in space.names and is_weekly(self.likelihood.equation.period_days):
            index = space.names.index("year_end.sd")
            params[index] = min(max(params[index], _START_YEAR_END_STD), space.upper[index])
        # From no effect, the filter would take such zeros for a closure.
        for column, sign in enumerate(self.likelihood.separation_signs, 1):
            if sign and space.free_mask[column]:
                params[column] = sign * _SEPARATED_EFFECT / np.ptp(inputs.design[:, column])
        if space.free_mask[0]:
            residuals = (
                transform_counts(self.likelihood)[0]
                - inputs.design @ params[: inputs.design.shape[1]]
            )
            # Zeros may be closures, and otherwise the Gauss-Newton steps correct for them.
            params[0] = np.median(residuals[inputs.observations[:, 1] > 0][:_INITIAL_COUNT])
        return _start_coefficients(posterior, params, _START_NOISE_STDS)

    @override
    def estimate(self, space: ParameterSpace, start: Array | None) -> Solution:
        posterior = Posterior(self.likelihood, space)
        equation = self.likelihood.equation
        params = self._build_start(posterior, space)
        if start is not None:
            params[posterior.indices] = start[posterior.indices]
        maxiter = self.options.maxiter
        mode = _try_smooth_trend(posterior, _find_mode(posterior, params, maxiter), params, maxiter)
        free_windows = space.free_mask[equation.windows].reshape(-1, 2).all(axis=1)
        for step_index in np.flatnonzero(free_windows).tolist():
            if equation.transitions.onsets[step_index]:
                mode = _select_window(posterior, mode, step_index, maxiter)
        value = self.likelihood.loglike(mode.params)
        return Solution(mode.params, value, mode.converged, mode.iterations)

    @override
    def get_boundary_mask(self, params: Array, space: ParameterSpace) -> Array:
        return np.zeros(len(params), bool)

    def compute_sandwich_parts(
        self, params: Array, space: ParameterSpace, by_series: bool
    ) -> SandwichParts:
        raise InputError(
            "UnobservedComponents has no HC, HAC or cluster cov_type: its standard errors come "
            "from a posterior, not from scores that sum to zero. The default already allows for "
            "serial dependence, through the latent level. For a sandwich, use INGARCH."
        )

    def compute_newton_step(self, params: Array, space: ParameterSpace) -> NewtonStep:
        """Return the Gauss-Newton step of the coefficients, given the other parameters."""
        evaluation = Posterior(self.likelihood, space).evaluate_params(params)
        padding = (0, len(params) - len(evaluation.step))
        return NewtonStep(
            np.pad(evaluation.step, padding),
            np.pad(evaluation.cov, padding, constant_values=np.nan),
        )

    @override
    def compute_covariance(
        self, params: Array, space: ParameterSpace, cov_type: str, counts: int
    ) -> Covariance:
        """Return the posterior mean squared error. "nonrobust" conditions on the variances."""
        posterior = Posterior(self.likelihood, space)
        coefficients = self.likelihood.equation.coefficients
        matrix = np.zeros((len(params), len(params)))
        valid_mask = space.free_mask
        if cov_type == "nonrobust":
            matrix[coefficients, coefficients] = posterior.evaluate_params(params).cov
            valid_mask[coefficients.stop :] = False
        else:
            weights, draws, evaluations, _ = sample_posterior(posterior, params)
            matrix[coefficients, coefficients] = sum(
                weight * (evaluation.cov + np.outer(evaluation.step, evaluation.step))
                for weight, evaluation in zip(weights, evaluations, strict=True)
                if weight > 0
            )
            errors = draws - params
            matrix += errors.T * weights @ errors
            valid_mask[coefficients.stop :] = False
            valid_mask[posterior.indices] = True
        return Covariance(np.where(np.outer(valid_mask, valid_mask), matrix, np.nan))
