"""Poisson quasi-likelihood coefficients, with a moment estimate of the shape."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import override

import numpy as np

from countmodels._utils._typing import Array
from countmodels.distributions.families._family import Family
from countmodels.distributions.families._poisson import Poisson
from countmodels.estimation._covariance import (
    SANDWICH_COV_TYPES,
    Covariance,
    compute_sandwich,
    invert_information,
)
from countmodels.estimation._estimator import Estimator, NewtonStep
from countmodels.estimation._maximize import FitOptions, Solution
from countmodels.estimation._moments import estimate_overdispersion
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.estimation._sandwich import SandwichParts
from countmodels.models.ingarch._likelihood import INGARCHLikelihood


@dataclass(frozen=True)
class QuasiLikelihood(Estimator):
    likelihood: INGARCHLikelihood
    options: FitOptions
    find_global_maximum: Callable[
        [INGARCHLikelihood, type[Family], FitOptions, ParameterSpace, Array | None], Solution
    ]

    @override
    def get_search_space(self) -> ParameterSpace:
        return self.likelihood.space

    @override
    def estimate(self, space: ParameterSpace, start: Array | None) -> Solution:
        equation = self.likelihood.equation
        sample = self.likelihood.sample
        coefficient_count = equation.shapes.start
        coefficient_space = space.get_leading_subspace(coefficient_count)
        coefficient_start = None if start is None else start[:coefficient_count]
        solution = self.find_global_maximum(
            self.likelihood, Poisson, self.options, coefficient_space, coefficient_start
        )
        params = np.append(solution.params, space.lower[coefficient_count:])
        if space.free_mask[coefficient_count:].any():
            means = self.likelihood.distribution(params).mean
            # A restricted search fixes the coefficients that it moves.
            restrictions = self.options.restrictions
            moved_count = len({name for row in restrictions for name in row.coefficients})
            param_count = coefficient_space.free_mask.sum() + moved_count - len(restrictions)
            residual_df = max(sample.nobs - param_count, 1)
            overdispersion = estimate_overdispersion(
                sample.counts[sample.likelihood_mask], means[sample.likelihood_mask], residual_df
            )
            params[-1] = equation.family.shape_from_overdispersion(overdispersion)
        return replace(solution, params=params)

    def _compute_bread_and_scores(
        self, params: Array, space: ParameterSpace, is_expected: bool = False
    ) -> tuple[Covariance, Array]:
        """Return the coefficients' inverse Poisson information, and each period's score."""
        size = self.likelihood.equation.shapes.start
        objective = self.likelihood.objective(Poisson)
        expected_information = partial(objective.expected_information, params[:size])
        bread = invert_information(
            expected_information()
            if is_expected
            else objective.score_and_information(params[:size])[1],
            expected_information,
            space.names[:size],
            space.free_mask[:size],
            space.get_boundary_mask(params)[:size],
        )
        return bread, objective.score_obs(params[:size])

    def _compute_mean_jacobian(self, params: Array) -> tuple[Family, Array]:
        """Return the distribution of the counts in the likelihood, and its mean's derivatives."""
        equation = self.likelihood.equation
        likelihood_mask = self.likelihood.sample.likelihood_mask[:, 0]
        distribution = equation.distribution_at(
            params, self.likelihood.distribution(params).mean[likelihood_mask, 0]
        )
        jacobian = self.likelihood.objective(Poisson).jacobian(params[: equation.shapes.start])
        mean_derivative = equation.link.mean_derivative(distribution.mean[:, None])
        return distribution, jacobian[likelihood_mask] * mean_derivative

    def _linearize_shape(self, params: Array) -> tuple[Array, Array]:
        """Return each period's direct influence on the shape, and its gradient in the coefficients.

        The shape's estimating equation sets the mean squared Pearson residual.
        """
        sample = self.likelihood.sample
        likelihood_mask = sample.likelihood_mask[:, 0]
        distribution, mean_jacobian = self._compute_mean_jacobian(params)
        mean = distribution.mean
        var = distribution.var
        residual = sample.counts[likelihood_mask, 0] - mean
        squared_pearson = residual**2 / var
        mean_derivative = (
            -(2 * residual + squared_pearson * (1 + 2 * distribution.excess * mean)) / var
        )
        shape_derivative = (
            -(squared_pearson * mean**2 / var).sum() * distribution.overdispersion_derivative()
        )
        equations = np.zeros(len(likelihood_mask))
        equations[likelihood_mask] = squared_pearson - squared_pearson.mean()
        return equations / -shape_derivative, mean_derivative @ mean_jacobian / -shape_derivative

    @override
    def compute_covariance(
        self, params: Array, space: ParameterSpace, cov_type: str, counts: int
    ) -> Covariance:
        bread, scores = self._compute_bread_and_scores(params, space, cov_type in ("fisher", "opg"))
        meat_scores = scores
        if cov_type not in (*SANDWICH_COV_TYPES, "opg"):
            # Poisson scores are not this family's, so every kind of covariance is a sandwich.
            distribution, mean_jacobian = self._compute_mean_jacobian(params)
            meat_scores = mean_jacobian * (np.sqrt(distribution.var) / distribution.mean)[:, None]
        names = space.names[: len(bread.matrix)]
        result = compute_sandwich(bread, meat_scores.T @ meat_scores, names, cov_type, counts)
        if not _has_interior_shape(params, space):
            return replace(result, matrix=_pad_for_shape(result.matrix))
        influence = scores @ np.nan_to_num(bread.matrix)
        shape_scores, shape_gradient = self._linearize_shape(params)
        return _append_shape_covariance(
            result, influence, shape_scores + influence @ shape_gradient
        )

    def compute_sandwich_parts(
        self, params: Array, space: ParameterSpace, by_series: bool
    ) -> SandwichParts:
        bread, scores = self._compute_bread_and_scores(params, space)
        parts = SandwichParts.from_inverse_information(scores, bread)
        if not _has_interior_shape(params, space):
            return replace(
                parts, bread=np.pad(parts.bread, [(0, 1), (0, 0)], constant_values=np.nan)
            )
        shape_scores, shape_gradient = self._linearize_shape(params)
        shape_row = shape_gradient @ np.nan_to_num(bread.matrix)
        matrix = np.block([[parts.bread, np.zeros((len(shape_row), 1))], [shape_row, 1]])
        return replace(parts, scores=np.column_stack([scores, shape_scores]), bread=matrix)

    def compute_inverse_jacobian(self, params: Array, space: ParameterSpace) -> Array:
        bread = self.compute_sandwich_parts(params, space, by_series=False).bread
        return np.pad(bread, [(0, 0), (0, len(params) - bread.shape[1])])

    def compute_newton_step(self, params: Array, space: ParameterSpace) -> NewtonStep:
        bread, scores = self._compute_bread_and_scores(params, space)
        return NewtonStep.from_score(np.append(scores.sum(axis=0), 0), _pad_for_shape(bread.matrix))


def _has_interior_shape(params: Array, space: ParameterSpace) -> bool:
    return bool(space.free_mask[-1] and not space.get_boundary_mask(params)[-1])


def _pad_for_shape(matrix: Array) -> Array:
    return np.pad(matrix, (0, 1), constant_values=np.nan)


def _append_shape_covariance(
    coefficients: Covariance, coefficient_influence: Array, shape_influence: Array
) -> Covariance:
    """Append the shape. Its correlations are the same for every kind of covariance."""
    influence_norms = np.sqrt((coefficient_influence**2).sum(axis=0))
    cross_cov = (
        coefficient_influence.T
        @ shape_influence
        / np.where(influence_norms > 0, influence_norms, 1)
    )
    cross_cov *= np.sqrt(coefficients.matrix.diagonal())
    matrix = np.block(
        [[coefficients.matrix, cross_cov[:, None]], [cross_cov, shape_influence @ shape_influence]]
    )
    return Covariance(matrix, coefficients.notes, coefficients.warnings)
