"""Poisson quasi-likelihood for the means of many series, and then their shapes and copula."""

from dataclasses import dataclass, replace
from typing import Protocol, override

import numpy as np
from scipy import linalg, sparse

from countmodels._utils._typing import Array
from countmodels.estimation._covariance import SANDWICH_COV_TYPES, Covariance
from countmodels.estimation._estimator import Estimator
from countmodels.estimation._maximize import Solution
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.estimation._sandwich import HasSandwichParts, SandwichParts
from countmodels.models.multivariate_ingarch._two_stage import merge_messages
from countmodels.process._panel_covariance import PANEL_COV_TYPE

_SANDWICH_NOTE = (
    "With estimator='qml', standard errors use the sandwich estimator for any cov_type."
)


class StageEstimator(Estimator, HasSandwichParts, Protocol):
    def estimate_given_means(self, space: ParameterSpace) -> Solution:
        """Estimate the shapes and the copula. `space` fixes the means' parameters."""


def _join_blocks(first: Array, second: Array) -> Array:
    """Return the block-diagonal matrix, with a row of NaN for each that a block has."""
    matrix = linalg.block_diag(np.nan_to_num(first), np.nan_to_num(second))
    matrix[np.r_[np.isnan(first).all(axis=1), np.isnan(second).all(axis=1)]] = np.nan
    return matrix


@dataclass(frozen=True)
class QuasiLikelihood(Estimator):
    """`poisson` estimates the first `mean_size` parameters, and `full` the others given those."""

    poisson: StageEstimator
    full: StageEstimator
    mean_size: int

    @override
    def get_search_space(self) -> ParameterSpace:
        return self.full.get_search_space()

    def _fix_means(self, params: Array, space: ParameterSpace) -> ParameterSpace:
        return space.fix_params(slice(self.mean_size), params[: self.mean_size])

    @override
    def estimate(self, space: ParameterSpace, start: Array | None) -> Solution:
        size = self.mean_size
        means = self.poisson.estimate(
            space.get_leading_subspace(size), None if start is None else start[:size]
        )
        solution = self.full.estimate_given_means(self._fix_means(means.params, space))
        return replace(
            solution,
            converged=means.converged and solution.converged,
            iterations=means.iterations + solution.iterations,
        )

    @override
    def compute_covariance(
        self, params: Array, space: ParameterSpace, cov_type: str, counts: int
    ) -> Covariance:
        size = self.mean_size
        is_sandwich = cov_type in (*SANDWICH_COV_TYPES, PANEL_COV_TYPE)
        cov_type = cov_type if is_sandwich else "adjusted"
        means = self.poisson.compute_covariance(
            params[:size], space.get_leading_subspace(size), cov_type, counts
        )
        shapes = self.full.compute_covariance(
            params, self._fix_means(params, space), cov_type, counts
        )
        matrix = _join_blocks(means.matrix, shapes.matrix[size:, size:])
        matrix[:, np.isnan(matrix.diagonal())] = np.nan
        notes, warnings = merge_messages([means, shapes])
        return Covariance(matrix, notes if is_sandwich else [*notes, _SANDWICH_NOTE], warnings)

    def compute_sandwich_parts(
        self, params: Array, space: ParameterSpace, by_series: bool
    ) -> SandwichParts:
        size = self.mean_size
        means = self.poisson.compute_sandwich_parts(
            params[:size], space.get_leading_subspace(size), by_series
        )
        shapes = self.full.compute_sandwich_parts(params, self._fix_means(params, space), by_series)
        scores = [means.scores, shapes.scores]
        return SandwichParts(
            sparse.hstack(scores, "csr") if by_series else np.hstack(scores),
            _join_blocks(means.bread, shapes.bread[size:]),
            list(dict.fromkeys(means.notes + shapes.notes)),
            means.warnings + shapes.warnings,
        )
