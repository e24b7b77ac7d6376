"""Estimation in two stages: the marginal model by penalised likelihood, and then any copula."""

from dataclasses import dataclass
from typing import override

import numpy as np

from countmodels._utils._typing import Array
from countmodels.copula._latent import LatentIntervals
from countmodels.estimation._covariance import Covariance
from countmodels.estimation._estimator import Estimator
from countmodels.estimation._maximize import FitOptions, Solution
from countmodels.estimation._parameter_space import ParameterSpace, Role
from countmodels.estimation._sandwich import SandwichParts
from countmodels.estimation.optimizers._block_newton import maximize_block_newton
from countmodels.models.endemic_epidemic._covariance import (
    NetworkSandwich,
    find_vanished_params,
)
from countmodels.models.endemic_epidemic._equation import NetworkEquation
from countmodels.models.endemic_epidemic._likelihood import NetworkMarginalLikelihood
from countmodels.models.endemic_epidemic._parameters import DYNAMICS, POWER
from countmodels.process._absorbed_terms import fix_absorbed_params
from countmodels.process._panel_covariance import PANEL_COV_TYPE, PanelLinearization

# Each component's proportion of the counts at the start.
_START_PROPORTIONS = {"endemic": 0.4, "own": 0.3, "neighbors": 0.3}
# How far from its start a coordinate without bounds may go.
_MAX_DISTANCE_FROM_START = 50
# The log background of a unit without cases is fixed this far below its default start.
_ALL_ZERO_LOG_OFFSET = 20
# A vanished log rate or log dispersion restarts this far below its default start.
_RESTART_LOG_OFFSET = 3
_START_DISPERSION = 0.5
# The largest change in a coordinate per iteration. Memories and the variance power get less.
_MAX_STEP = 2.0
_MAX_NONLINEAR_STEP = 0.4


def _compute_start_point(likelihood: NetworkMarginalLikelihood, space: ParameterSpace) -> Array:
    parameters = likelihood.parameters
    coordinates = likelihood.coordinates
    likelihood_mask = ~np.isnan(likelihood.counts)
    params = np.zeros(len(space))
    for name, param_index in parameters.dynamics.items():
        params[param_index] = DYNAMICS[name].start
    params[parameters.dispersions] = _START_DISPERSION
    params[parameters.power] = POWER.start
    params = space.make_feasible(params)
    means = likelihood.build_means(params)
    component_totals = means.rates * np.array(
        [np.ones(likelihood_mask.shape), likelihood.sample.filled_history[:-1], means.inflow[:-1]]
    )
    events = likelihood.counts.sum(axis=0, where=likelihood_mask)
    component_totals = component_totals.sum(axis=1, where=likelihood_mask)
    for regression in parameters.regressions:
        component_total = component_totals[regression.row]
        proportion = _START_PROPORTIONS[regression.name]
        log_scale = (
            np.log(proportion * events.sum() / component_total.sum())
            if component_total.sum() > 0
            else 0
        )
        if len(regression.intercepts) > 1:
            unit_scales = proportion * events / np.maximum(component_total, 1e-300)
            params[regression.intercepts] += np.log(
                np.maximum(unit_scales, np.exp(log_scale - _ALL_ZERO_LOG_OFFSET))
            )
        elif len(regression.intercepts):
            params[regression.intercepts] += log_scale
        else:
            exog = likelihood.sample.covariates.exog[:, :, regression.columns].reshape(
                -1, len(regression.columns)
            )
            params[regression.coefficient_indices] += (
                log_scale * np.linalg.lstsq(exog, np.ones(len(exog)))[0]
            )
    return coordinates.to_point(space.make_feasible(params))


def _compute_max_steps(likelihood: NetworkMarginalLikelihood) -> Array:
    parameters = likelihood.parameters
    max_steps = np.full(likelihood.coordinates.size, _MAX_STEP)
    max_steps[np.flatnonzero(parameters.space.select(Role.MEAN_LAG))] = _MAX_NONLINEAR_STEP
    max_steps[parameters.power] = _MAX_NONLINEAR_STEP
    return max_steps


def _snap_to_bounds(
    likelihood: NetworkMarginalLikelihood, point: Array, space: ParameterSpace
) -> Array:
    """Return the parameters at `point`, exactly on each active bound."""
    coordinates = likelihood.coordinates
    size = likelihood.coordinates.marginal_param_count
    box = coordinates.build_box(space)
    params = coordinates.to_params(point)
    params = np.where(point[:size] <= box.lower[:size], space.lower[:size], params)
    return np.where(point[:size] >= box.upper[:size], space.upper[:size], params)


@dataclass(frozen=True)
class NetworkEstimator(Estimator):
    equation: NetworkEquation
    options: FitOptions

    @override
    def get_search_space(self) -> ParameterSpace:
        equation = self.equation
        space = equation.parameters.space
        return fix_absorbed_params(space, equation.absorbed_indices, self.options.fixed)

    def _fit_marginals(self, space: ParameterSpace, start: Array | None) -> Solution:
        likelihood = self.equation.build_marginal_likelihood(space.free_mask)
        default_point = _compute_start_point(likelihood, space)
        box = likelihood.coordinates.build_box(space)
        point = default_point
        if start is not None:
            # On the log scale, a vanished parameter has zero gradient and could not recover.
            vanished_indices = np.flatnonzero(
                find_vanished_params(self.equation, start) & space.free_mask
            )
            point = likelihood.coordinates.to_point(start)
            point[vanished_indices] = default_point[vanished_indices] - _RESTART_LOG_OFFSET
            if likelihood.prior_precision:
                point[-1] = point[likelihood.parameters.dispersions].mean()
        lower = np.where(
            box.lower == -np.inf,
            np.minimum(default_point, point) - _MAX_DISTANCE_FROM_START,
            box.lower,
        )
        upper = np.where(
            box.upper == np.inf,
            np.maximum(default_point, point) + _MAX_DISTANCE_FROM_START,
            box.upper,
        )
        box = ParameterSpace.from_bounds(box.names, lower, upper)
        all_zero_indices = self.equation.find_all_zero_intercepts()
        box = box.fix_params(
            all_zero_indices[space.free_mask[all_zero_indices]],
            default_point[all_zero_indices[space.free_mask[all_zero_indices]]],
        )
        intercept_indices = np.concatenate(
            [regression.intercepts for regression in likelihood.parameters.regressions]
        )
        point = box.make_feasible(point)
        max_steps = _compute_max_steps(likelihood)
        solution = maximize_block_newton(
            likelihood, box, point, max_steps, intercept_indices, self.options.maxiter
        )
        params = _snap_to_bounds(likelihood, solution.params, space)
        return Solution(params, solution.value, solution.converged, solution.iterations)

    @override
    def estimate(self, space: ParameterSpace, start: Array | None) -> Solution:
        equation = self.equation
        marginal_solution = self._fit_marginals(space, start)
        if equation.dependence is None:
            return marginal_solution
        marginal_param_count = len(marginal_solution.params)
        if not np.isfinite(marginal_solution.value):
            return Solution(
                np.r_[marginal_solution.params, space.lower[marginal_param_count:]],
                -np.inf,
                False,
                0,
            )
        intervals = LatentIntervals(
            equation.build_distribution(marginal_solution.params), equation.sample.counts
        )
        copula_solution = equation.dependence.estimate(
            intervals, space.get_trailing_subspace(marginal_param_count), self.options.maxiter
        )
        return Solution(
            np.r_[marginal_solution.params, copula_solution.params],
            marginal_solution.value + copula_solution.value,
            marginal_solution.converged and copula_solution.converged,
            marginal_solution.iterations + copula_solution.iterations,
        )

    @override
    def get_boundary_mask(self, params: Array, space: ParameterSpace) -> Array:
        return space.get_boundary_mask(params) | (
            find_vanished_params(self.equation, params) & space.free_mask
        )

    @override
    def compute_covariance(
        self, params: Array, space: ParameterSpace, cov_type: str, counts: int
    ) -> Covariance:
        equation = self.equation
        sandwich = NetworkSandwich(equation, params, space)
        if cov_type != PANEL_COV_TYPE:
            return sandwich.compute_covariance(cov_type, counts)
        # The components compete for the counts, so the likelihood may be flatter than expected.
        linearization = PanelLinearization(
            equation.sample, equation.build_distribution, params, space, True
        )
        return linearization.compute_covariance(
            sandwich.compute_covariance("adjusted", counts), sandwich.compute_inverse_information()
        )

    def compute_sandwich_parts(
        self, params: Array, space: ParameterSpace, by_series: bool
    ) -> SandwichParts:
        return NetworkSandwich(self.equation, params, space).compute_parts(by_series)
