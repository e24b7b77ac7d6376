"""Two INAR(1) series with dependent innovations."""

from collections.abc import Iterator
from functools import cached_property
from typing import cast, override

import numpy as np
from numpy.random import Generator

from countmodels._cext.inar import thinning as kernel
from countmodels._utils._exceptions import BoundaryWarning
from countmodels._utils._typing import Array
from countmodels._utils._validation import iter_chunks
from countmodels.data._panel import Covariates
from countmodels.distributions._distribution import ConditionalDistribution
from countmodels.estimation._parameter_space import ParameterBlock, ParameterSpace, Role
from countmodels.models.inar._equation import ThinningEquation
from countmodels.models.inar._innovations import BivariateInnovation, Innovation
from countmodels.models.inar._likelihood import (
    build_mean_columns,
    compute_start_mean_and_intercept,
    get_offsets,
    iter_start_coefficient_sums,
)
from countmodels.models.inar._linear_process import LinearThinningProcess
from countmodels.models.inar._moments import SecondMoments
from countmodels.models.inar._thinned_distribution import MAX_COUNT, ThinnedDistribution
from countmodels.process._lagged import LaggedSample, get_missing_lag_mask
from countmodels.process._protocols import (
    FitWarning,
    MultivariateProcess,
    compute_independent_logpmf,
)
from countmodels.process._regression import RegressionData

# The kernel's inputs: each series' coefficient and mean, an internal slot, and the dependence.
_LINK_MASK = [False, True, False, True, False, False]


def is_any_count_missing(sample: LaggedSample) -> Array:
    missing = get_missing_lag_mask(sample) | np.isnan(sample.panel.counts)
    return np.asarray(missing.any(axis=1, keepdims=True))


class BivariateINARProcess(LinearThinningProcess, MultivariateProcess):
    def __init__(
        self,
        sample: LaggedSample,
        equation: ThinningEquation,
        innovation_class: type[BivariateInnovation],
    ) -> None:
        self._innovation_class = innovation_class
        self.innovation_name = innovation_class.name
        dependence_block = ParameterBlock(Role.SHAPE, [innovation_class.parameter_name], 0)
        space = equation.build_space(
            sample.panel.design.names, equation.build_lag_block(), dependence_block
        )
        self._dependence_index = equation.thinning_slice.stop
        self._is_bounded_by_intercepts = (
            innovation_class.is_bounded_by_means and equation.link.is_linear
        )
        if self._is_bounded_by_intercepts:
            # The shock is a part of each innovation, so its mean is below both intercepts.
            constraint_matrix = -np.eye(2, len(space))
            constraint_matrix[:, self._dependence_index] = 1
            space = space.with_constraints(constraint_matrix, 0)
        super().__init__(sample, equation, space, has_quadratic_cost=True)

    def _build_joint_innovation(self, params: Array) -> BivariateInnovation:
        return self._innovation_class(params[self._dependence_index])

    @override
    def build_innovation(self, params: Array) -> Innovation:
        return self._build_joint_innovation(params).build_marginals()

    @override
    def build_term(self, params: Array, max_count: int | None = None) -> kernel.BivariateTransition:
        thinning = self.equation.build_operator(params)
        joint_innovation = self._build_joint_innovation(params)
        max_count = self.max_count if max_count is None else max_count
        return kernel.BivariateTransition(
            thinning.name, thinning.shape, joint_innovation.kernel_name, max_count
        )

    @cached_property
    def _regression(self) -> RegressionData:
        sample = self.sample
        periods = np.flatnonzero(self.sample.likelihood_mask[:, 0])
        data = np.column_stack([sample.counts[periods], sample.lagged_counts[periods, :, 0]])
        series_columns = [
            [*build_mean_columns(sample, periods, j, 2 * j + 1), (2 * j, 1.0)] for j in range(2)
        ]
        columns = [
            *(column for term in zip(*series_columns, strict=True) for column in term),
            (5, 1.0),
        ]
        span = slice(len(columns))
        offset = get_offsets(sample, periods, {1: 0, 3: 1})
        return RegressionData.from_periods(
            span, periods, data, columns, self.equation.link, _LINK_MASK, offset
        )

    @override
    def build_regressions(self, params: Array) -> list[RegressionData]:
        return [self._regression]

    @override
    def iter_start_params(self, data: RegressionData) -> Iterator[Array]:
        first_starts, second_starts = (
            list(iter_start_coefficient_sums(self.sample, j)) for j in range(2)
        )
        for coefficients in [(a, second_starts[0]) for a in first_starts] + [
            (first_starts[0], b) for b in second_starts[1:]
        ]:
            start = np.zeros(self._dependence_index + 1)
            means_and_intercepts = [
                compute_start_mean_and_intercept(self.equation, self.sample, j, a)
                for j, a in enumerate(coefficients)
            ]
            means, start[:2] = np.transpose(means_and_intercepts)
            start[self.equation.thinning_slice] = coefficients
            start[-1] = self._innovation_class.compute_start_dependence(
                means, self.sample.panel.has_offset
            )
            yield start

    @override
    def compute_moment_conditions(self, params: Array, moments: SecondMoments) -> Array:
        return moments.product - self._build_joint_innovation(params).compute_covariance(
            moments.means
        )

    @override
    def estimate_moment_shape(self, mean_params: Array, moments: SecondMoments) -> float:
        dependence = self._innovation_class.estimate_dependence(moments.product, moments.means)
        upper_bound = mean_params[:2].min() if self._is_bounded_by_intercepts else np.inf
        return min(dependence, upper_bound)

    @override
    def list_warnings(self, params: Array, space: ParameterSpace) -> list[FitWarning]:
        warning_list = super().list_warnings(params, space)
        if space.get_boundary_mask(params)[self._dependence_index]:
            direction = "more strongly" if params[self._dependence_index] else "negatively"
            message = (
                f"{space.names[self._dependence_index]} is on its bound: "
                f"innovation={self.innovation_name!r} cannot be {direction} dependent. "
                "BivariateINGARCH with joint='gaussian' allows any correlation."
            )
            warning_list.append(FitWarning(BoundaryWarning, message))
        return warning_list

    @override
    def _draw_paths(
        self, params: Array, past: Array, covariates: Covariates, paths: int, rng: Generator
    ) -> Array:
        means = self.equation.compute_innovation_means(params, covariates)
        joint_innovation = self._build_joint_innovation(params)
        joint_innovation.validate_means(means[np.isfinite(covariates.offset)])
        return self.equation.draw_paths(
            params,
            past,
            covariates,
            paths,
            rng,
            innovation=joint_innovation.kernel_name,
            shapes=np.full((2, 1), joint_innovation.dependence),
        )

    @override
    def joint_logpmf(
        self, params: Array, distribution: ConditionalDistribution, counts: Array
    ) -> Array:
        if np.isnan(counts).any():
            return compute_independent_logpmf(distribution, counts)
        distribution = cast(ThinnedDistribution, distribution)
        data = np.hstack([counts, distribution.previous[:, :, 0]])
        inputs = np.stack([distribution.coefficients[:, :, 0], distribution.means], axis=2).reshape(
            -1, 4
        )
        # A simulated lag may be far larger than any observed count.
        term = self.build_term(params, int(min(data.max(), MAX_COUNT)))
        return term.logpmf(
            data, np.ascontiguousarray(inputs), np.array([0, params[self._dependence_index]])
        )

    @override
    def evaluate_innovation_pgf(self, params: Array, means: Array, points: Array) -> Array:
        joint_innovation = self._build_joint_innovation(params)
        joint_innovation.validate_means(means)
        return joint_innovation.evaluate_pgf(means[None], points, points[: len(points) // 2 + 1])[0]

    def sum_joint_laplace_transform(self, params: Array, rows: Array, nodes: Array) -> Array:
        distribution = self.build_distribution(params)[rows]
        joint_innovation = self._build_joint_innovation(params)
        points = np.exp(-nodes)
        first_transform, second_transform = distribution.compute_survivor_laplace_transform(
            nodes[:, None, None]
        ).T
        if (distribution.means == distribution.means[0]).all():
            return (
                first_transform.T
                @ second_transform
                * joint_innovation.evaluate_pgf(distribution.means[:1], points, points)[0]
            )
        total = np.zeros((len(nodes),) * 2)
        for chunk in iter_chunks(len(first_transform), len(nodes) ** 2):
            total += np.einsum(
                "ti,tj,tij->ij",
                first_transform[chunk],
                second_transform[chunk],
                joint_innovation.evaluate_pgf(distribution.means[chunk], points, points),
            )
        return total

    @override
    def compute_autocorrelations(self, params: Array, nlags: int) -> Array:
        return self.get_coefficients(params).T ** np.arange(nlags + 1)[:, None]

    def compute_stationary_cov(self, params: Array) -> Array:
        """Return the stationary covariance matrix (Fan and Wang's Proposition 2.4)."""
        matrix = np.diag(self.compute_stationary_variances(params))
        innovation_covariance = self._build_joint_innovation(params).compute_covariance(
            self.compute_typical_innovation_means(params)
        )
        matrix[0, 1] = matrix[1, 0] = innovation_covariance / (
            1 - self.get_coefficients(params).prod()
        )
        return matrix
