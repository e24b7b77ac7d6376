"""The three estimators of a matrix INAR's mean, each followed by its later stages."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, override

import numpy as np
from scipy import sparse

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_element_count
from countmodels.estimation._count_scores import prepend_zero_rows
from countmodels.estimation._covariance import (
    SANDWICH_COV_TYPES,
    Covariance,
    compute_sandwich,
    invert_information,
)
from countmodels.estimation._estimator import Estimator
from countmodels.estimation._maximize import FitOptions, Solution, maximize
from countmodels.estimation._moments import compute_column_means
from countmodels.estimation._parameter_space import ParameterSpace, Role
from countmodels.estimation._sandwich import SandwichParts
from countmodels.estimation.optimizers._projected_newton import maximize_projected_newton
from countmodels.models.matrix_inar._criteria import Criterion, DelaporteCriterion
from countmodels.models.matrix_inar._innovations import USE_ML_HINT
from countmodels.models.matrix_inar._later_stages import (
    CorrelationStage,
    DispersionStage,
    extend_covariance,
)
from countmodels.models.matrix_inar._likelihood import MatrixLikelihood
from countmodels.models.matrix_inar._projection import UnrestrictedFit
from countmodels.models.matrix_inar._unidentified_params import fix_unidentified_params
from countmodels.process._absorbed_terms import fix_absorbed_params
from countmodels.process._panel_covariance import PANEL_COV_TYPE, PanelLinearization

_ZERO_MEAN_TOLERANCE = 1e-6
_RESTART_DISPERSION = 10.0
_MAX_RESTARTS = 3
# The slice of a stage's parameters, and its estimator given the earlier parameters.
_Stage = tuple[slice, Callable[[Array], DispersionStage | CorrelationStage]]
# A restart is kept if it increases the log-likelihood by more than this.
_MIN_RESTART_INCREASE = 1e-3
# Each series' starting lag coefficients have this sum, and its intercept explains the remainder.
_START_PERSISTENCE = 0.3
_START_WINDOW = 2000
_MIN_START_MEAN = 0.01
# The leading entry of A is at least this fraction of its largest entry when A is rescaled.
_MIN_LEADING_RATIO = 1e-7


class _StageCovariances(NamedTuple):
    """All the stages' `covariance`, the first one's `bread`, and each period's `influence`."""

    covariance: Covariance
    bread: Covariance
    influence: Array


@dataclass(frozen=True)
class MatrixEstimator(Estimator):
    """Maximum likelihood estimates the dispersions with the mean; least squares, after it."""

    likelihood: MatrixLikelihood
    options: FitOptions

    @property
    def _is_maximum_likelihood(self) -> bool:
        return self.options.estimator == "ml"

    @property
    def _first_stage_size(self) -> int:
        shapes = self.likelihood.innovations.shapes
        return shapes.stop if self._is_maximum_likelihood else shapes.start

    def _build_later_stages(self) -> list[_Stage]:
        likelihood = self.likelihood
        innovations = self.likelihood.innovations
        stages: list[_Stage] = []
        if innovations.is_negbin and not self._is_maximum_likelihood:
            stages.append((innovations.shapes, partial(DispersionStage, likelihood)))
        if innovations.structure is not None:
            stage = partial(CorrelationStage, likelihood, structure=innovations.structure)
            stages.append((innovations.dependence, stage))
        return stages

    @override
    def get_search_space(self) -> ParameterSpace:
        likelihood = self.likelihood
        space = fix_absorbed_params(
            likelihood.space, likelihood.absorbed_indices, self.options.fixed
        )
        if self._is_maximum_likelihood:
            return space
        unbounded = space.free_mask & (np.arange(len(space)) < self._first_stage_size)
        return replace(space, lower=np.where(unbounded, -np.inf, space.lower))

    def _fit_unrestricted(self) -> UnrestrictedFit:
        return UnrestrictedFit(self.likelihood.structure, self.likelihood.iter_blocks)

    def _build_criterion(self) -> Criterion | DelaporteCriterion:
        if self.options.estimator == "proj":
            return self._fit_unrestricted().distance
        return (
            self.likelihood.build_criterion()
            if self._is_maximum_likelihood
            else self.likelihood.least_squares_criterion
        )

    def _compute_start_params(self, space: ParameterSpace) -> Array:
        """Return starting values whose lag coefficients sum to `_START_PERSISTENCE`."""
        structure = self.likelihood.structure
        counts = self.likelihood.sample.counts
        params = np.zeros(len(space))
        start_index = structure.lags[-1] - 1
        params[: structure.layout.size] = (1 - _START_PERSISTENCE) * np.maximum(
            compute_column_means(counts[start_index:][:_START_WINDOW]), _MIN_START_MEAN
        )
        for tables in structure.tables.values():
            for letter, table in tables.items():
                diagonal_indices = (
                    table.param_indices.diagonal()
                    if table.is_square
                    else table.param_indices.ravel()
                )
                is_scale_factor = structure.is_bilinear and letter == "A"
                params[diagonal_indices[diagonal_indices >= 0]] = (
                    _START_PERSISTENCE
                    if is_scale_factor
                    else _START_PERSISTENCE / len(structure.lags)
                )
        params = space.make_feasible(np.nan_to_num(params, nan=_MIN_START_MEAN))
        if len(space) > structure.size:
            shape_space = space.get_trailing_subspace(structure.size)
            solution = DispersionStage(self.likelihood, params).estimate(shape_space, 0)
            params[structure.size :] = solution.params
        return params

    def _estimate_first_stage(self, space: ParameterSpace, start: Array | None) -> Solution:
        criterion = self._build_criterion()
        structure = self.likelihood.structure
        options = self.options
        start = self._compute_start_params(space) if start is None else start
        # An entry that is fixed at zero leaves the factors' scale free.
        scalable_mask = space.free_mask | (space.lower == 0)
        products = [
            factor_pair
            for factor_pair in structure.get_factor_indices()
            if scalable_mask[np.r_[factor_pair][1:]].all()
        ]
        if not products or (options.fixed and len(structure.lags) == 1):
            return maximize(criterion, space, start, options, maximize_projected_newton)
        # A's largest entry sets the scale during the search, so a small first one cannot stall it.
        lower = space.lower.copy()
        upper = space.upper.copy()
        unidentified_mask = structure.find_unlinked_params(self.likelihood.sample.informative_mask)
        start = start.copy()
        for a_indices, b_indices in products:
            leading_index = a_indices[0]
            lower[leading_index] = lower[b_indices].min()
            upper[leading_index] = np.inf
            if unidentified_mask[leading_index]:
                lower[leading_index] = upper[leading_index] = start[leading_index] = 0

        def select_pivots(point: Array) -> Array:
            pivots = [a_entries[np.abs(point[a_entries]).argmax()] for a_entries, _ in products]
            return np.isin(np.arange(len(point)), pivots)

        relaxed_space = space.as_box(lower, upper)
        solution = maximize(
            criterion,
            relaxed_space,
            start,
            options,
            partial(maximize_projected_newton, held=select_pivots),
        )
        params = solution.params.copy()
        for a_indices, b_indices in products:
            value = params[a_indices[0]]
            scale = np.copysign(
                max(abs(value), _MIN_LEADING_RATIO * np.abs(params[a_indices]).max()), value
            )
            params[a_indices] /= scale
            params[b_indices] *= scale
            params[a_indices[0]] = 1
        return replace(solution, params=params)

    def _restart_zero_intercepts(self, solution: Solution, space: ParameterSpace) -> Solution:
        """An intercept at zero is a local maximum, since the dispersion has no effect there.

        So overdispersed series that converge there are restarted, with rare and large innovations.
        """
        series_count = self.likelihood.structure.layout.size
        shapes = self.likelihood.innovations.shapes
        for _ in range(_MAX_RESTARTS):
            counts, means, _ = self.likelihood.compute_fitted_means(start := solution.params.copy())
            excess_variance = np.nan_to_num(compute_column_means((counts - means) ** 2 - means))
            restart_mask = (start[:series_count] < _ZERO_MEAN_TOLERANCE) & (excess_variance > 0)
            restart_mask &= space.free_mask[:series_count] & space.free_mask[shapes]
            if not restart_mask.any():
                break
            start[:series_count][restart_mask] = np.sqrt(
                excess_variance[restart_mask] / _RESTART_DISPERSION
            )
            start[shapes][restart_mask] = _RESTART_DISPERSION
            candidate = self._estimate_first_stage(space, start)
            if not candidate.is_better_than(
                replace(solution, value=solution.value + _MIN_RESTART_INCREASE)
            ):
                break
            solution = candidate
        return solution

    @override
    def estimate(self, space: ParameterSpace, start: Array | None) -> Solution:
        size = self._first_stage_size
        space = fix_unidentified_params(self.likelihood, space)
        start = None if start is None else np.where(space.free_mask, start, space.lower)
        has_dispersions = size > self.likelihood.structure.size
        solution = self._estimate_first_stage(
            space.get_leading_subspace(size), None if start is None else start[:size]
        )
        if has_dispersions and start is None and solution.converged:
            solution = self._restart_zero_intercepts(solution, space.get_leading_subspace(size))
        params = np.pad(solution.params, (0, len(space) - size))
        if not np.isfinite(solution.value):
            return replace(solution, params=params)
        converged = solution.converged
        iterations = solution.iterations
        if has_dispersions:
            self._zero_unidentified_dispersions(params, space)
        for stage_slice, stage in self._build_later_stages():
            stage_solution = stage(params).estimate(
                space.get_subspace(stage_slice), self.options.maxiter
            )
            params[stage_slice] = stage_solution.params
            converged = converged and stage_solution.converged
            iterations = iterations + stage_solution.iterations
        return Solution(params, solution.value, converged, iterations)

    def _zero_unidentified_dispersions(self, params: Array, space: ParameterSpace) -> None:
        """Set the dispersion to 0 where the innovation mean is zero, since it is unidentified."""
        shapes = self.likelihood.innovations.shapes
        innovation_means = self.likelihood.structure.compute_innovation_means(
            params, self.likelihood.sample.panel.covariates.exog
        )
        params[shapes][
            space.free_mask[shapes] & (innovation_means.max(axis=0) < _ZERO_MEAN_TOLERANCE)
        ] = 0

    def _build_criterion_and_scores(
        self, params: Array
    ) -> tuple[Criterion | DelaporteCriterion, Iterator[Array]]:
        if self.options.estimator == "proj":
            unrestricted = self._fit_unrestricted()
            return unrestricted.distance, unrestricted.iter_scores(params)
        criterion = self._build_criterion()
        if self._is_maximum_likelihood and not np.isfinite(criterion.loglike(params)):
            raise InputError(
                "A mean is negative at these parameters, so standard errors are undefined. "
                f"{USE_ML_HINT}"
            )
        return criterion, criterion.iter_scores(params)

    def _compute_bread(
        self,
        criterion: Criterion | DelaporteCriterion,
        params: Array,
        space: ParameterSpace,
        effective_cov_type: str,
        outer_product: Array,
    ) -> Covariance:
        if not self._is_maximum_likelihood or effective_cov_type == "fisher":
            information = criterion.fisher_information(params)
        else:
            information = (
                outer_product
                if effective_cov_type == "opg"
                else criterion.score_and_information(params)[1]
            )
        on_boundary = space.get_boundary_mask(params)
        shape_mask = space.select(Role.SHAPE)
        estimated_mask = space.free_mask & ~(shape_mask & on_boundary)
        expected_information = partial(criterion.expected_information, params)
        return invert_information(
            information, expected_information, space.names, estimated_mask, on_boundary
        )

    def _compute_stages(
        self, params: Array, space: ParameterSpace, cov_type: str, counts: int, keeps_scores: bool
    ) -> _StageCovariances:
        stages = self._build_later_stages()
        size = self._first_stage_size
        sample = self.likelihood.sample
        space = fix_unidentified_params(self.likelihood, space)
        criterion, scores = self._build_criterion_and_scores(params[:size])
        if keeps_scores := keeps_scores or bool(stages):
            validate_element_count(
                len(sample.counts) * len(params), "The scores", "Use fewer periods."
            )
            scores = iter(score_blocks := list(scores))
        is_likelihood = self._is_maximum_likelihood and not stages
        effective_cov_type = (
            cov_type if is_likelihood or cov_type in SANDWICH_COV_TYPES else "robust"
        )
        outer_product = np.zeros((size, size))
        for block in scores if effective_cov_type in (*SANDWICH_COV_TYPES, "opg") else []:
            outer_product += block @ block.T
        bread = self._compute_bread(
            criterion,
            params[:size],
            space.get_leading_subspace(size),
            effective_cov_type,
            outer_product,
        )
        influence = np.empty((0, size))
        if effective_cov_type not in SANDWICH_COV_TYPES:
            return _StageCovariances(bread, bread, influence)
        covariance = compute_sandwich(
            bread,
            outer_product,
            space.names[:size],
            effective_cov_type,
            counts,
            sample.panel.layout.size,
        )
        if not self._is_maximum_likelihood:
            # Series of different sizes make the sandwich differ from its bread by design.
            note = "Least-squares standard errors use the sandwich estimator for any cov_type."
            covariance = Covariance(covariance.matrix, [*covariance.notes, note], bread.warnings)
        elif effective_cov_type != cov_type:
            note = "With a copula, standard errors use the sandwich estimator for any cov_type."
            covariance = replace(covariance, notes=[*covariance.notes, note])
        if keeps_scores:
            influence = np.hstack(score_blocks).T @ np.nan_to_num(bread.matrix)
        for stage_slice, stage in stages:
            equations = stage(params).build_equations(params[stage_slice])
            covariance, influence = extend_covariance(
                covariance,
                influence,
                equations,
                params[stage_slice],
                space.get_subspace(stage_slice),
            )
        return _StageCovariances(covariance, bread, influence)

    @override
    def compute_covariance(
        self, params: Array, space: ParameterSpace, cov_type: str, counts: int
    ) -> Covariance:
        if cov_type != PANEL_COV_TYPE:
            return self._compute_stages(params, space, cov_type, counts, False).covariance
        adjusted, bread, _ = self._compute_stages(params, space, "adjusted", counts, False)
        likelihood = self.likelihood
        linearization = PanelLinearization(
            likelihood.sample, likelihood.build_distribution, params, space
        )
        return linearization.compute_covariance(adjusted, bread.matrix)

    def compute_sandwich_parts(
        self, params: Array, space: ParameterSpace, by_series: bool
    ) -> SandwichParts:
        """Return each period's influence or, if `by_series`, each count's first-stage score."""
        sample = self.likelihood.sample
        covariance, bread, influence = self._compute_stages(params, space, "robust", 0, True)
        if by_series and self.options.estimator != "proj":
            blocks = self._build_criterion().iter_count_scores(params[: self._first_stage_size])
            scores = prepend_zero_rows(
                sparse.vstack(list(blocks), "csr"), sample.hold_back * sample.panel.layout.size
            )
            parts = SandwichParts.from_inverse_information(scores, bread)
            padding = [(0, len(params) - len(parts.bread)), (0, 0)]
            return replace(parts, bread=np.pad(parts.bread, padding, constant_values=np.nan))
        identity = np.eye(len(params))
        identity[np.isnan(covariance.matrix.diagonal())] = np.nan
        influence = np.pad(influence, [(sample.hold_back, 0), (0, 0)])
        return SandwichParts(influence, identity, bread.notes, bread.warnings)
