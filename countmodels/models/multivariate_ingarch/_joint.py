"""The joint likelihood of a pair of series, and its maximum under a bound on the dependence."""

from collections.abc import Callable
from typing import override

import numpy as np
from scipy import optimize

from countmodels._utils._typing import Array
from countmodels.copula._structures import Exchangeable
from countmodels.distributions.families._poisson import Poisson
from countmodels.distributions.links import LINKS
from countmodels.estimation._maximize import Solution
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.multivariate_ingarch._margins import MarginalLikelihood
from countmodels.models.multivariate_ingarch._pair_distributions import (
    IndependentPair,
    compute_hermite_laplace,
)
from countmodels.models.multivariate_ingarch._two_stage import LatentIntervalModel

# The largest log-bound whose exponential is finite.
MAX_LOG_BOUND = 700
# A log-magnitude this close to the log-bound is on the bound.
LOG_BOUND_TOLERANCE = 1e-6
# Finite-difference steps. The absolute one is for a dependence of at most `_SMALL_DEPENDENCE`.
_RELATIVE_STEP = 1e-6
_ABSOLUTE_STEP = 1e-7
_SMALL_DEPENDENCE = 1e-2
_SLACK_STEP = 1e-7
# SLSQP starts from this fraction of the feasible dependence, so as to be inside its bound.
_START_DEPENDENCE_FRACTION = 0.9
# Floors that keep the whitening matrix and the log of the dependence finite.
_MIN_DEPENDENCE_VARIANCE = 1e-4
_MIN_INFORMATION = 1e-12
_MIN_EIGENVALUE = 1e-4
_MIN_DEPENDENCE = 1e-8
# SLSQP needs a finite objective, so the decrease in log-likelihood is capped.
_MAX_LOGLIKE_DECREASE = 1e6
_SLSQP_TOLERANCE = 1e-9
# An estimate within this many standard errors of a bound is set to that bound.
_BOUND_TOLERANCE = 1e-8


class GaussianPair(IndependentPair):
    parameter = "copula.r"
    structure = Exchangeable([parameter], [2])

    @override
    def compute_log_dependence(
        self, counts: Array, means: Array, value: float
    ) -> tuple[Array, Array]:
        latent = LatentIntervalModel(Poisson(means), counts, LINKS["identity"])
        log_dependence, mean_derivatives, value_derivatives = latent.compute_derivatives(
            self.structure, np.array([value])
        )
        return log_dependence, np.hstack([mean_derivatives[0], value_derivatives])

    @override
    def laplace_transform(self, means: Array, value: float, nodes: Array) -> Array:
        return compute_hermite_laplace(means, value, nodes)


class JointLikelihood:
    """The last parameter is the dependence. An unpaired count adds only its marginal term."""

    def __init__(self, margins: MarginalLikelihood, pair: IndependentPair) -> None:
        self.margins = margins
        self._pair = pair
        self.complete_mask = ~np.isnan(margins.counts.sum(axis=1))
        self._counts = margins.counts[self.complete_mask]

    def compute_means(self, params: Array) -> Array:
        return self.margins.evaluate(params[:-1])[1].mean[self.complete_mask]

    def compute_derivatives(self, counts: Array, means: Array, value: float) -> Array:
        """Return the dependence term's gradient in both nu and `value`, shape (periods, 3)."""
        derivatives = self._pair.compute_log_dependence(counts, means, value)[1]
        derivatives[:, :2] *= self.margins.link.mean_derivative(means)
        return derivatives

    def compute_dependence_terms(self, params: Array) -> Array:
        terms = np.zeros(len(self.complete_mask))
        terms[self.complete_mask] = self._pair.compute_log_dependence(
            self._counts, self.compute_means(params), params[-1]
        )[0]
        return terms

    def loglike(self, params: Array) -> float:
        total = self.margins.loglike(params[:-1])
        if np.isfinite(total):
            total += self.compute_dependence_terms(params).sum()
        return total if np.isfinite(total) else -np.inf

    def _compute_total_derivatives(self, params: Array) -> Array:
        derivatives = np.c_[
            self.margins.compute_derivatives(params[:-1])[0], np.zeros(len(self.complete_mask))
        ]
        derivatives[self.complete_mask] += self.compute_derivatives(
            self._counts, self.compute_means(params), params[-1]
        )
        return derivatives

    def score_obs(self, params: Array) -> Array:
        derivatives = self._compute_total_derivatives(params)
        return np.c_[
            self.margins.evaluate(params[:-1])[0].compute_period_gradients(derivatives[:, :2]),
            derivatives[:, 2],
        ]

    def score(self, params: Array) -> Array:
        filter_pass = self.margins.evaluate(params[:-1])[0]
        derivatives = self._compute_total_derivatives(params)
        return np.append(filter_pass.gradient(derivatives[:, :2]), derivatives[:, 2].sum())

    def information(
        self, params: Array, dependence_information: Array, derivatives: Array | None = None
    ) -> Array:
        """Add the (periods, 3, 3) `dependence_information` to the marginal information.

        The result is the observed information if `derivatives` are given, else the expected.
        """
        filter_pass = self.margins.evaluate(params[:-1])[0]
        weights = self.margins.compute_derivatives(params[:-1], expected=derivatives is None)[2]
        jacobian = np.zeros((len(dependence_information), 3, len(params)))
        jacobian[:, :2, :-1] = filter_pass.jacobian()[self.complete_mask]
        jacobian[:, 2, -1] = 1
        total = np.tensordot(jacobian, dependence_information @ jacobian, ((0, 1), (0, 1)))
        total[:-1, :-1] += filter_pass.information(
            weights, None if derivatives is None else derivatives[:, :2]
        )[0]
        return (total + total.T) / 2

    def score_and_information(self, params: Array) -> tuple[Array, Array]:
        # Each period's term has three arguments, so three differences give all their Hessians.
        # The steps lead away from every bound.
        means = self.compute_means(params)
        value = params[-1]
        base_derivatives = self.compute_derivatives(self._counts, means, value)
        columns = []
        for series in range(2):
            step = _RELATIVE_STEP * np.minimum(means, np.sqrt(means)) * np.eye(2)[series]
            change = base_derivatives - self.compute_derivatives(self._counts, means + step, value)
            columns.append(change / (step / self.margins.link.mean_derivative(means))[:, [series]])
        if abs(value) > _SMALL_DEPENDENCE:
            shift = -_RELATIVE_STEP * value
        else:
            direction = 1 if value < _ABSOLUTE_STEP else -1
            shift = direction * _ABSOLUTE_STEP * min(means.min(), 1)
        columns.append(
            (base_derivatives - self.compute_derivatives(self._counts, means, value + shift))
            / shift
        )
        dependence_information = np.stack(columns, axis=2)
        return self.score(params), self.information(
            params, dependence_information, self._compute_total_derivatives(params)
        )

    def expected_information(self, params: Array) -> Array:
        """Approximate it for solvers by the marginal information and squared dependence scores."""
        dependence_information = np.zeros((len(self._counts), 3, 3))
        dependence_information[:, 2, 2] = (
            self.compute_derivatives(self._counts, self.compute_means(params), params[-1])[:, 2]
            ** 2
        )
        return self.information(params, dependence_information)


def maximize_with_dependence_bound(
    likelihood: JointLikelihood,
    space: ParameterSpace,
    start: Array,
    compute_log_bounds: Callable[[Array], Array],
    maxiter: int,
) -> Solution:
    """Run SLSQP on whitened parameters. The bounds depend on the means; several may be active."""

    def clip_dependence(params: Array) -> Array:
        params = space.make_feasible(params)
        if space.free_mask[-1]:
            dependence_bound = np.exp(min(compute_log_bounds(params).min(), MAX_LOG_BOUND))
            params[-1] = np.clip(params[-1], -dependence_bound, dependence_bound)
        return params

    start = clip_dependence(start)
    if space.free_mask[-1]:
        start[-1] *= _START_DEPENDENCE_FRACTION
    start_loglike = likelihood.loglike(start)
    free_mask = space.free_mask
    if not np.isfinite(start_loglike):
        return Solution(start, -np.inf, False, 0)
    information = likelihood.expected_information(start)[np.ix_(free_mask, free_mask)]
    if free_mask[-1]:
        information[-1, -1] += 1 / max(start[-1] ** 2, _MIN_DEPENDENCE_VARIANCE)
    scale = 1 / np.sqrt(np.maximum(information.diagonal(), _MIN_INFORMATION))
    eigenvalues, eigenvectors = np.linalg.eigh(information * scale * scale[:, None])
    whitening_matrix = np.zeros((len(start), len(eigenvalues)))
    whitening_matrix[free_mask] = (
        scale[:, None] * eigenvectors / np.sqrt(np.maximum(eigenvalues, _MIN_EIGENVALUE))
    )
    param_scale = np.linalg.norm(whitening_matrix[free_mask], axis=1)

    def to_params(steps: Array) -> Array:
        return space.make_feasible(start + whitening_matrix @ steps)

    def compute_slack(params: Array) -> Array:
        return np.minimum(compute_log_bounds(params), MAX_LOG_BOUND) - np.log(
            max(abs(params[-1]), _MIN_DEPENDENCE)
        )

    def compute_slack_jacobian(steps: Array) -> Array:
        # Along each parameter, since a step in a whitened direction could cross a bound.
        params = to_params(steps)
        step_sizes = np.ones(len(start))
        step_sizes[free_mask] = _SLACK_STEP * np.minimum(
            param_scale, np.maximum(np.abs(params[free_mask]), 1)
        )
        changes = np.array(
            [compute_slack(params + step) for step in np.diag(step_sizes)[free_mask]]
        ) - compute_slack(params)
        return (changes.T / step_sizes[free_mask]) @ whitening_matrix[free_mask]

    bounds = [(bound - start)[free_mask] / param_scale for bound in (space.lower, space.upper)]
    bounded_mask = np.isfinite(bounds).any(axis=0)
    constraint_matrix = (whitening_matrix[free_mask] / param_scale[:, None])[bounded_mask]
    bounds = [limits[bounded_mask] for limits in bounds]
    with np.errstate(all="ignore"):
        result = optimize.minimize(
            lambda steps: min(
                start_loglike - likelihood.loglike(to_params(steps)), _MAX_LOGLIKE_DECREASE
            ),
            np.zeros(len(eigenvalues)),
            jac=lambda steps: -np.nan_to_num(likelihood.score(to_params(steps))) @ whitening_matrix,
            method="SLSQP",
            constraints=[
                *(
                    [optimize.LinearConstraint(constraint_matrix, *bounds)]
                    if len(constraint_matrix)
                    else []
                ),
                {
                    "type": "ineq",
                    "fun": lambda steps: compute_slack(to_params(steps)),
                    "jac": compute_slack_jacobian,
                },
            ],
            options={"maxiter": maxiter, "ftol": _SLSQP_TOLERANCE},
        )
    params = to_params(result.x)
    for bound in (space.lower, space.upper):
        params[free_mask] = np.where(
            np.abs(params - bound)[free_mask] < _BOUND_TOLERANCE * param_scale,
            bound[free_mask],
            params[free_mask],
        )
    params = clip_dependence(params)
    is_feasible = (
        compute_log_bounds(params).min()
        > np.log(max(abs(params[-1]), 1e-300)) - LOG_BOUND_TOLERANCE
    )
    return Solution(
        params, likelihood.loglike(params), bool(result.success and is_feasible), result.nit
    )
