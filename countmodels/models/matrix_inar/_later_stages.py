"""Moment estimators of the innovations' dispersions and copula, given the earlier parameters.

Thinnings are independent Poisson counts. So a residual's variance beyond its mean, and its
covariance with another residual, are the innovations' own (Cui, Hu and Guo, Theorem 4.1).
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels._utils._validation import iter_chunks
from countmodels.copula._structures import CorrelationStructure
from countmodels.estimation._covariance import Covariance, invert_information
from countmodels.estimation._maximize import Solution
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.estimation.optimizers._projected_newton import maximize_projected_newton
from countmodels.models.matrix_inar._innovations import (
    HERMITE_TERM_COUNT,
    compute_hermite_coefficients,
    sum_mehler_series,
)
from countmodels.models.matrix_inar._likelihood import MatrixLikelihood

# A correlation estimate with a smaller eigenvalue than this is shrunk.
MIN_EIGENVALUE = 1e-3
# Eigenvalues are clipped above the minimum, since rescaling to a unit diagonal lowers them.
_CLIPPED_EIGENVALUE = 1.5 * MIN_EIGENVALUE
_SHRINKAGE_GRID_SIZE = 101
# The relative finite-difference step. The offset keeps it positive at a mean of zero.
_RELATIVE_STEP = 1e-6
_MEAN_STEP_OFFSET = 1e-3


class EstimatingEquations(NamedTuple):
    """A stage's estimating equations, linearized.

    `terms` is (periods, stage parameters), and `information` the negative Jacobian of their sum in
    the stage's parameters. `response` is its Jacobian in the earlier parameters.
    """

    terms: Array
    information: Array
    response: Array


class DispersionStage:
    """Least squares of the squared residuals, less their means, on the squared innovation means."""

    def __init__(self, likelihood: MatrixLikelihood, params: Array) -> None:
        self._likelihood = likelihood
        self._params = params
        counts, means, innovation_means = likelihood.compute_fitted_means(params)
        self._innovation_means = np.where(np.isnan(counts), 0, np.maximum(innovation_means, 0))
        self._excess_squares = np.nan_to_num((counts - means) ** 2 - means)

    def estimate(self, space: ParameterSpace, maxiter: int) -> Solution:
        products = (self._innovation_means**2 * self._excess_squares).sum(axis=0)
        squares = (self._innovation_means**4).sum(axis=0)
        dispersions = products / np.where(squares > 0, squares, np.inf)
        return Solution(space.make_feasible(dispersions), 0.0, True, 0)

    def build_equations(self, dispersions: Array) -> EstimatingEquations:
        structure = self._likelihood.structure
        weights = self._innovation_means**2
        start = 0
        derivatives = np.zeros(structure.param_indices.shape)
        for block in self._likelihood.iter_blocks():
            periods = slice(start, start := start + len(block.counts))
            design = structure.build_design(self._params, block)
            design[:, structure.lag_term_count :] *= (
                1 + 2 * dispersions * self._innovation_means[periods]
            ).T[:, None]
            derivatives -= (design * weights[periods].T[:, None]).sum(axis=2)
        response = np.zeros((len(dispersions), structure.size + 1))
        np.add.at(
            response, (np.arange(len(dispersions))[:, None], structure.param_indices), derivatives
        )
        terms = weights * (self._excess_squares - dispersions * weights)
        return EstimatingEquations(terms, np.diag((weights**2).sum(axis=0)), response[:, :-1])


class CorrelationStage:
    """Least squares of each pair's mean product of Pearson residuals on its expectation."""

    def __init__(
        self, likelihood: MatrixLikelihood, params: Array, structure: CorrelationStructure
    ) -> None:
        self._structure = structure
        self._innovations = likelihood.innovations
        self._dispersion = likelihood.innovations.get_dispersions(params)
        counts, means, innovation_means = likelihood.compute_fitted_means(params)
        # Least squares may give non-positive means. Such counts are excluded.
        valid_mask = (
            ~np.isnan(counts)
            & (innovation_means > 0)
            & (means > 0)
            & likelihood.sample.informative_mask
        )
        self._innovation_means = np.maximum(innovation_means, 0)
        self._weights = (
            np.where(valid_mask, means + self._dispersion * innovation_means**2, np.inf) ** -0.5
        )
        self._residuals = np.nan_to_num(counts - means) * self._weights
        self._pair_counts = np.maximum(valid_mask.T @ valid_mask.astype(float), 1)
        self._residual_products = self._residuals.T @ self._residuals
        self._exog = likelihood.sample.panel.covariates.exog[likelihood.sample.hold_back :]
        self._innovation_mean_derivatives = (
            likelihood.structure.compute_innovation_mean_derivatives(params, self._exog)
        )

    def _iter_chunks(self) -> Iterator[slice]:
        periods, series_count = self._innovation_means.shape
        return iter_chunks(periods, series_count * max(series_count, HERMITE_TERM_COUNT))

    def _compute_expansion(self, rows: slice, innovation_means: Array, dispersion: Array) -> Array:
        """Return Hermite coefficients, (terms, periods, series), scaled like Pearson residuals."""
        terms = (
            compute_hermite_coefficients(innovation_means[rows], dispersion)
            * self._weights[rows, :, None]
        )
        return np.ascontiguousarray(terms.transpose(2, 0, 1))

    @cached_property
    def _products(self) -> Array:
        products = np.zeros((HERMITE_TERM_COUNT, *self._pair_counts.shape))
        for rows in self._iter_chunks():
            terms = self._compute_expansion(rows, self._innovation_means, self._dispersion)
            products += terms.swapaxes(1, 2) @ terms
        return products

    def compute_implied_corr(self, copula_params: Array) -> Array:
        """Return the average correlations of the counts, given the past."""
        implied = (
            sum_mehler_series(self._products, self._structure.matrix(copula_params))
            / self._pair_counts
        )
        np.fill_diagonal(implied, 1)
        return implied

    def _linearize(self, copula_params: Array) -> tuple[sparse.csr_array, Array]:
        """Return the equations' weights, (parameters, matrix entries), and their information."""
        corr = self._structure.matrix(copula_params)
        series_count = len(self._pair_counts)
        degrees = np.arange(2, HERMITE_TERM_COUNT + 1)[:, None, None]
        derivatives = (
            self._products[0] + sum_mehler_series(degrees * self._products[1:], corr)
        ).ravel()
        directions = self._structure.compute_sparse_derivatives(copula_params).tocoo()
        row, parameter = np.divmod(directions.row, len(copula_params))
        entry = row * series_count + directions.col
        values = np.where(row == directions.col, 0, directions.data * derivatives[entry])
        jacobian = sparse.csr_array(
            (values, (parameter, entry)), (len(copula_params), series_count**2)
        )
        weights = sparse.csr_array(jacobian.multiply(0.5 / self._pair_counts.ravel()))
        return weights, (weights @ jacobian.T).toarray()

    def _compute_moment_residuals(self, copula_params: Array) -> Array:
        residuals = self._residual_products - sum_mehler_series(
            self._products, self._structure.matrix(copula_params)
        )
        np.fill_diagonal(residuals, 0)
        return residuals

    def loglike(self, params: Array) -> float:
        return -float((self._compute_moment_residuals(params) ** 2 / self._pair_counts).sum()) / 4

    def score_and_information(self, params: Array) -> tuple[Array, Array]:
        weights, information = self._linearize(params)
        return weights @ self._compute_moment_residuals(params).ravel(), information

    def expected_information(self, params: Array) -> Array:
        return self._linearize(params)[1]

    def estimate(self, space: ParameterSpace, maxiter: int) -> Solution:
        solution = maximize_projected_newton(
            self, space, space.make_feasible(np.zeros(len(space))), maxiter
        )
        copula_params = self._make_positive_definite(solution.params, space)
        return Solution(copula_params, 0.0, solution.converged, solution.iterations)

    def _make_positive_definite(self, copula_params: Array, space: ParameterSpace) -> Array:
        """Shrink the correlations if needed: pairwise estimates may not be positive definite."""
        structure = self._structure
        eigenvalues, eigenvectors = np.linalg.eigh(structure.matrix(copula_params))
        if eigenvalues[0] > MIN_EIGENVALUE:
            return copula_params
        if self._innovations.copula == "unstructured":
            clipped_matrix = (
                eigenvectors * np.maximum(eigenvalues, _CLIPPED_EIGENVALUE) @ eigenvectors.T
            )
            scale = np.sqrt(clipped_matrix.diagonal())
            copula_params = space.make_feasible(
                structure.average(clipped_matrix / scale / scale[:, None])
            )
        for shrinkage in 1 - np.linspace(0, 1, _SHRINKAGE_GRID_SIZE) ** 2:
            shrunk = np.where(space.free_mask, shrinkage * copula_params, copula_params)
            if np.linalg.eigvalsh(structure.matrix(shrunk))[0] > MIN_EIGENVALUE / 2:
                return shrunk
        raise InputError(
            "The fixed correlations give no positive definite matrix. Use smaller correlations."
        )

    def build_equations(self, copula_params: Array) -> EstimatingEquations:
        """Only the innovation means and dispersions affect the equations' expectation."""
        weights, information = self._linearize(copula_params)
        corr = self._structure.matrix(copula_params)
        innovation_means = self._innovation_means
        dispersion = self._dispersion
        series_count = len(corr)
        covariate_count = self._exog.shape[2]
        mean_step = _RELATIVE_STEP * (innovation_means + _MEAN_STEP_OFFSET)
        dispersion_step = _RELATIVE_STEP * (dispersion + 1 / (1 + innovation_means.max(axis=0)))
        # Entry (i, j) of each is that pair's expectation differentiated in a parameter of series i.
        derivatives = np.zeros((covariate_count + 2, series_count, series_count))
        terms = []
        for rows in self._iter_chunks():
            base = self._compute_expansion(rows, innovation_means, dispersion)
            residuals = self._residuals[rows]
            products = residuals[:, :, None] * residuals[:, None]
            products -= np.einsum("kti,ktj,kij->tij", base, base, _compute_powers(corr))
            terms.append((weights @ products.reshape(len(products), -1).T).T)
            mean_derivative = (
                self._compute_expansion(rows, innovation_means + mean_step, dispersion) - base
            ) / mean_step[rows]
            by_intercept, by_effect = (
                mean_derivative * factor[rows] for factor in self._innovation_mean_derivatives
            )
            expansion_derivatives = [
                by_intercept,
                *(by_effect * self._exog[rows, :, k] for k in range(covariate_count)),
            ]
            if self._innovations.is_negbin:
                expansion_derivatives.append(
                    (
                        self._compute_expansion(
                            rows, innovation_means, dispersion + dispersion_step
                        )
                        - base
                    )
                    / dispersion_step
                )
            for derivative, expansion_derivative in zip(
                derivatives, expansion_derivatives, strict=False
            ):
                derivative += sum_mehler_series(expansion_derivative.swapaxes(1, 2) @ base, corr)
        series_indicator = sparse.kron(
            sparse.identity(series_count), np.ones((series_count, 1)), "csr"
        )
        responses = [
            -2 * (weights.multiply(derivative.ravel()) @ series_indicator).toarray()
            for derivative in derivatives
        ]
        response = np.zeros((len(copula_params), self._innovations.shapes.stop))
        response[:, :series_count] = responses[0]
        for k in range(covariate_count):
            response[:, series_count + k] = responses[1 + k].sum(axis=1)
        if self._innovations.is_negbin:
            response[:, self._innovations.shapes] = responses[-1]
        return EstimatingEquations(np.vstack(terms), information, response)


def _compute_powers(corr: Array) -> Array:
    return np.cumprod(np.broadcast_to(corr, (HERMITE_TERM_COUNT, *corr.shape)), axis=0)


def extend_covariance(
    earlier: Covariance,
    influence: Array,
    equations: EstimatingEquations,
    stage_params: Array,
    space: ParameterSpace,
) -> tuple[Covariance, Array]:
    """Return the covariance and each period's influence, extended by the stage with `space`.

    The new estimates' error comes from their own equations and from the earlier estimates' error.
    """
    terms, information, response = equations
    on_boundary = space.get_boundary_mask(stage_params)
    estimated_mask = space.free_mask & ~on_boundary
    bread = invert_information(
        information, lambda: information, space.names, estimated_mask, on_boundary
    )
    inverse = np.nan_to_num(bread.matrix)
    earlier_matrix = np.nan_to_num(earlier.matrix)
    direct_influence = terms @ inverse
    sensitivity = inverse @ response
    direct_cross = influence.T @ direct_influence
    cross = earlier_matrix @ sensitivity.T + direct_cross
    stage_block = (
        sensitivity @ cross + direct_cross.T @ sensitivity.T + direct_influence.T @ direct_influence
    )
    matrix = np.block([[earlier_matrix, cross], [cross.T, (stage_block + stage_block.T) / 2]])
    undefined_mask = np.isnan(np.r_[earlier.matrix.diagonal(), bread.matrix.diagonal()])
    matrix[undefined_mask] = np.nan
    matrix[:, undefined_mask] = np.nan
    covariance = Covariance(matrix, earlier.notes, earlier.warnings + bread.warnings)
    return covariance, np.hstack([influence, direct_influence + influence @ sensitivity.T])
