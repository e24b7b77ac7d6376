"""The posterior of the variance parameters, with the coefficients integrated out."""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import lapack, null_space

from countmodels._utils._typing import Array
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.structural._coefficient_prior import CoefficientPrior
from countmodels.models.structural._equation import MAX_AUTOCORRELATION
from countmodels.models.structural._likelihood import StructuralLikelihood
from countmodels.models.structural._variance_prior import (
    DEPENDENCE_PARAMETERS,
    build_variance_priors,
)

# The maximum change in any period's predictor in one Gauss-Newton step.
_MAX_PREDICTOR_STEP = 3
_DIFFERENCE_STEP = 0.04
# The coefficients have converged when a step is below this many standard errors.
_COEFFICIENT_TOLERANCE = 0.01
_MAX_COEFFICIENT_STEPS = 12


class Evaluation(NamedTuple):
    """The log posterior near some parameters, and the coefficients' normal approximation there.

    `value` includes the gain from `step`, the Gauss-Newton step of the coefficients.
    """

    value: float
    loglikes: Array
    step: Array
    cov: Array


class Posterior:
    """Its coordinates are the logs, or the logit, of the variance parameters free in `space`."""

    def __init__(
        self, likelihood: StructuralLikelihood, space: ParameterSpace, is_for_effect: bool = False
    ) -> None:
        self.likelihood = likelihood
        self._space = space
        self._is_for_effect = is_for_effect
        equation = likelihood.equation
        free_mask = space.free_mask
        self._coefficient_prior = CoefficientPrior(likelihood, is_for_effect)
        priors, self.irregular_std = build_variance_priors(
            likelihood, self._coefficient_prior.is_confounded
        )
        self.indices = np.arange(len(space))[equation.variances][free_mask[equation.variances]]
        names = [space.names[index] for index in self.indices]
        self.prior_mean, self.prior_std = np.reshape([priors[name] for name in names], (-1, 2)).T
        self._logit_mask = np.array([name == "transient.ar" for name in names], bool)

        # Whether the prior also has a point mass on no drift and no transient. A ramp gets none: it
        # rests on the lowest frequencies, where a drift is hardest to detect.
        self.has_point_mass = (
            self._coefficient_prior.is_confounded
            and not self._coefficient_prior.has_trending_covariate
            and "level.sd" in names
        )

        # Maps a change in the free centred coefficients to the change in all coefficients.
        size = equation.coefficients.stop
        self._free_mask = free_mask[:size]
        uncentring = np.eye(size)
        uncentring[0, 1 : 1 + len(likelihood.centre)] = -likelihood.centre
        self._basis = (uncentring if free_mask[0] else np.eye(size))[:, self._free_mask]
        if space.equality_matrix is not None:
            self._basis = self._basis @ null_space(space.equality_matrix[:, :size] @ self._basis)
        # The same change in the kernel's coefficients.
        self._kernel_basis = np.linalg.solve(uncentring, self._basis)

    def restrict_to_independence(self, params: Array) -> tuple[Posterior, Array]:
        """Return the posterior without drift or transients, and `params` in its support."""
        equation = self.likelihood.equation
        indices = [k for k in self.indices if self._space.names[k] in DEPENDENCE_PARAMETERS]
        values = equation.get_variances(params)
        params = params.copy()
        params[indices] = 0
        if (noise_index := equation.variances.stop - 1) in self.indices:
            transient_variance = values["transient.sd"] ** 2 / (1 - values["transient.ar"] ** 2)
            params[noise_index] = np.sqrt(values["noise.sd"] ** 2 + transient_variance)
        space = self._space.fix_params(indices, 0)
        return Posterior(self.likelihood, space, self._is_for_effect), params

    def to_coordinates(self, params: Array) -> Array:
        """Return the coordinates of `params`, within four standard deviations of the prior mean."""
        values = params[self.indices]
        with np.errstate(all="ignore"):
            logits = special.logit(values / MAX_AUTOCORRELATION)
            coordinates = np.where(self._logit_mask, logits, np.log(values))
        margin = 4 * self.prior_std
        return np.clip(coordinates, self.prior_mean - margin, self.prior_mean + margin)

    def to_params(self, coordinates: Array, params: Array) -> Array:
        """Return `params` with the variance parameters at `coordinates`."""
        params = params.copy()
        params[self.indices] = np.where(
            self._logit_mask, MAX_AUTOCORRELATION * special.expit(coordinates), np.exp(coordinates)
        )
        return params

    def evaluate(self, coordinates: Array, params: Array) -> Evaluation:
        return self.evaluate_params(
            self.to_params(coordinates, params),
            -(((coordinates - self.prior_mean) / self.prior_std) ** 2).sum() / 2,
        )

    def evaluate_params(self, params: Array, log_prior: float = 0) -> Evaluation:
        """Integrate the coefficients out by Laplace's method, as restricted likelihood does."""
        loglikes, score, information = self.likelihood.run_filter(params)
        coefficients = params[: len(score)].copy()
        coefficients[0] = 0
        basis = self._kernel_basis
        log_density, precision = self._coefficient_prior.evaluate(coefficients)
        gradient = (score - precision * coefficients) @ basis
        information = basis.T @ (information + np.diag(precision)) @ basis
        value = loglikes.sum() + log_prior + log_density
        if not len(gradient):
            return Evaluation(value, loglikes, 0 * score, np.zeros(2 * score.shape))
        factor, failed = lapack.dpotrf(information)
        if failed or not np.isfinite(value):
            return Evaluation(-np.inf, loglikes, 0 * score, np.full(2 * score.shape, np.nan))
        cov = lapack.dpotrs(factor, np.eye(len(factor)))[0]
        step = cov @ gradient
        value += gradient @ step / 2 - np.log(factor.diagonal()).sum()
        return Evaluation(value, loglikes, self._basis @ step, self._basis @ cov @ self._basis.T)

    def take_step(self, params: Array, evaluation: Evaluation) -> Array:
        """Return `params` with the coefficients moved by the damped step of `evaluation`."""
        change = np.abs(self.likelihood.inputs.design @ evaluation.step).max()
        params = params.copy()
        params[: len(evaluation.step)] += evaluation.step / max(change / _MAX_PREDICTOR_STEP, 1)
        return params


def compute_derivatives(
    posterior: Posterior, coordinates: Array, params: Array, base: Evaluation, indices: Array
) -> tuple[Array, Array]:
    """Return the gradient by forward differences, and the BHHH approximation of the curvature,
    in the coordinates at `indices`.
    """
    steps = _DIFFERENCE_STEP * np.eye(len(coordinates))[indices]
    evaluations = [posterior.evaluate(coordinates + step, params) for step in steps]
    gradient = np.array([evaluation.value - base.value for evaluation in evaluations])
    scores = np.array([evaluation.loglikes - base.loglikes for evaluation in evaluations])
    scores = np.nan_to_num(scores - scores.mean(axis=1, keepdims=True)) / _DIFFERENCE_STEP
    curvature = scores @ scores.T + np.diag(posterior.prior_std[indices] ** -2)
    return np.where(np.isfinite(gradient), gradient, 0) / _DIFFERENCE_STEP, curvature


def solve_coefficients(
    posterior: Posterior, params: Array, max_steps: int = _MAX_COEFFICIENT_STEPS
) -> tuple[Array, Evaluation]:
    """Take Gauss-Newton steps in the coefficients, at fixed variances."""
    for _ in range(max_steps):
        evaluation = posterior.evaluate_params(params)
        params = posterior.take_step(params, evaluation)
        if not (evaluation.step**2 > _COEFFICIENT_TOLERANCE**2 * evaluation.cov.diagonal()).any():
            break
    return params, evaluation
