"""The second stage of a tensor fit, and the covariance of both stages together."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from countmodels._utils._typing import Array
from countmodels.copula._estimators import (
    ESTIMATORS,
    AdjustedEstimator,
    CopulaEstimator,
    CopulaLikelihood,
    ExactLikelihood,
)
from countmodels.copula._latent import LatentIntervals
from countmodels.copula._rectangle import is_definite
from countmodels.copula._structures import CorrelationStructure
from countmodels.distributions.families._family import Family
from countmodels.distributions.links._link import Link
from countmodels.estimation._count_scores import prepend_zero_rows
from countmodels.estimation._covariance import (
    SANDWICH_COV_TYPES,
    Covariance,
    check_sandwich_shrinkage,
    compute_sandwich_adjustment,
    embed_submatrix,
    invert_information,
)
from countmodels.estimation._maximize import Solution
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.estimation._sandwich import SandwichParts, Scores
from countmodels.estimation.optimizers._projected_newton import maximize_projected_newton
from countmodels.models.multivariate_ingarch._margins import MarginalLikelihood
from countmodels.process._panel_covariance import PANEL_COV_TYPE

# The relative finite-difference step in a shape.
_SHAPE_STEP = 1e-4
# Starting correlations are multiplied by this factor until their matrix is positive definite.
_SHRINK_FACTOR = 0.9
_MAX_SHRINK_STEPS = 200
# The copula's tolerance in the first fit, and after the integration is planned again.
_COPULA_TOLERANCE = 1e-6
_REFINEMENT_TOLERANCE = 1e-5


class LatentIntervalModel:
    """The latent intervals of a fitted distribution, and their parameter derivatives."""

    def __init__(self, distribution: Family, counts: Array, link: Link) -> None:
        self.distribution = distribution
        self._counts = counts
        self._link = link
        self.intervals = LatentIntervals(distribution, counts)

    @cached_property
    def moves(self) -> list[Array]:
        """The derivatives of the lower and upper limits: in nu, and then in each shape."""
        distribution = self.distribution
        counts = np.nan_to_num(self._counts)
        ends = np.array([counts - 1, counts])
        with np.errstate(divide="ignore", invalid="ignore"):
            log_rates = distribution.log_cdf_rate(ends) + np.log(
                self._link.mean_derivative(distribution.mean, distribution.trials)
            )
        derivatives = [self.intervals.compute_limit_derivatives(log_rates)]
        for k, (shape, limit) in enumerate(
            zip(distribution.shapes, distribution.shape_upper_bounds.values(), strict=True)
        ):
            step = _SHAPE_STEP * (shape + 1 / (1 + np.fmax.reduce(distribution.mean)))
            ends = np.clip([shape - step, shape + step], 0, limit)
            shape_sets = (
                [*distribution.shapes[:k], end, *distribution.shapes[k + 1 :]] for end in ends
            )
            distributions = (
                type(distribution)(distribution.mean, *shapes, trials=distribution.trials)
                for shapes in shape_sets
            )
            lower_intervals, upper_intervals = (
                LatentIntervals(perturbed_distribution, self._counts)
                for perturbed_distribution in distributions
            )
            derivatives.append(
                self.intervals.approximate_limit_derivatives(
                    lower_intervals, upper_intervals, ends[1] - ends[0]
                )
            )
        return derivatives

    def compute_derivatives(
        self, structure: CorrelationStructure, params: Array
    ) -> tuple[Array, Array, Array]:
        """The log-dependence, and its derivatives: in nu and each shape, and in `params`."""
        intervals = self.intervals
        corr = structure.matrix(params)
        log_dependence = []
        marginal_derivatives = []
        copula_scores = []
        for rows in intervals.iter_row_chunks():
            value, gradient, hessian, _ = intervals.evaluate_rectangles(
                corr, rows, with_derivatives=True
            )
            limit_gradient = intervals.compute_limit_gradients(corr, rows, gradient, hessian)
            log_dependence.append(value)
            marginal_derivatives.append(
                [
                    (limit_gradient * limit_derivative[:, rows]).sum(axis=0)
                    for limit_derivative in self.moves
                ]
            )
            copula_scores.append(structure.scores(params, gradient, hessian))
        return (
            np.concatenate(log_dependence),
            np.concatenate(marginal_derivatives, axis=1),
            np.concatenate(copula_scores),
        )


def fit_copula(
    intervals: LatentIntervals,
    structure: CorrelationStructure,
    space: ParameterSpace,
    method: str,
    maxiter: int,
) -> Solution:
    start = space.make_feasible(AdjustedEstimator(intervals, structure).estimate())
    for _ in range(_MAX_SHRINK_STEPS):
        if is_definite(structure.matrix(start)):
            break
        start = np.where(space.free_mask, _SHRINK_FACTOR * start, start)
    else:
        return Solution(start, -np.inf, False, 0)
    estimator = ESTIMATORS[method](intervals, structure)
    if not isinstance(estimator, CopulaLikelihood):
        return Solution(start, 0.0, True, 0)
    solution = maximize_projected_newton(
        estimator, space, start, maxiter, _COPULA_TOLERANCE, slack=estimator.slack
    )
    if isinstance(estimator, ExactLikelihood) and estimator.plan(solution.params):
        refined_solution = maximize_projected_newton(
            estimator, space, solution.params, maxiter, _REFINEMENT_TOLERANCE, slack=estimator.slack
        )
        return replace(
            refined_solution, iterations=solution.iterations + refined_solution.iterations
        )
    return solution


def _get_selected_mask(margins: MarginalLikelihood, length: int) -> Array:
    """Mask which of `length` raw values have derivatives in `margins`."""
    selected_mask = np.ones(length, bool)
    if margins.jacobian_options.selected_mask is not None:
        selected_mask[: margins.equation.size] = margins.jacobian_options.selected_mask
    return selected_mask


def compute_first_stage_bread(
    margins: MarginalLikelihood,
    raw: Array,
    space: ParameterSpace,
    cov_type: str,
    ridge: Array | None,
) -> tuple[Covariance, Array]:
    """Return the inverse information, with the pivots fixed, and each period's score."""
    size = margins.equation.size
    on_boundary = space.get_boundary_mask(raw)
    selected_mask = _get_selected_mask(margins, len(raw))
    free_mask = space.free_mask & ~margins.equation.find_pivots(raw, space)
    free_mask[size:] &= ~on_boundary[size:]
    free_mask &= ~margins.find_inactive_mean_lags(raw)
    scores = margins.compute_period_scores(raw, margins.compute_derivatives(raw))
    if cov_type == "opg":
        information = scores.T @ scores
    elif cov_type == "fisher" or ridge is not None:
        information = margins.expected_information(raw, exact=True)
    else:
        information = margins.score_and_information(raw)[1]
    if ridge is not None:
        information[np.diag_indices(len(information))] += ridge[: len(raw)][selected_mask]
    names = np.array(space.names)[selected_mask].tolist()
    expected = partial(margins.expected_information, raw)
    return invert_information(
        information, expected, names, free_mask[selected_mask], on_boundary[selected_mask]
    ), scores


def compute_second_stage_bread(
    estimator: CopulaEstimator, params: Array, space: ParameterSpace
) -> tuple[Covariance, Array]:
    if isinstance(estimator, ExactLikelihood):
        estimator.plan(params)
    scores, information = estimator.equations(params)
    on_boundary = space.get_boundary_mask(params)
    bread = invert_information(
        information,
        lambda: scores.T @ scores,
        space.names,
        space.free_mask & ~on_boundary,
        on_boundary,
    )
    return bread, scores


def compute_cross_stage_jacobian(
    estimator: CopulaEstimator,
    params: Array,
    latent: LatentIntervalModel,
    margins: MarginalLikelihood,
    raw: Array,
) -> Array:
    """Return the second-stage equations' Jacobian, shape (copula parameters, raw values)."""
    nu_shift, *shape_shifts = (
        estimator.shift(limit_derivatives) for limit_derivatives in latent.moves
    )
    shape_jacobians = np.zeros((len(shape_shifts), len(params), margins.equation.series_count))

    def compute_derivatives(rows: slice) -> Array:
        response = estimator.response(params, rows)
        for sums, shift in zip(shape_jacobians, shape_shifts, strict=True):
            sums += np.einsum("tik,ti->ki", response, shift[rows])
        return response * nu_shift[rows, :, None]

    width = (
        max(len(params), margins.equation.series_count)
        if isinstance(estimator, ExactLikelihood)
        else len(params)
    )
    return np.hstack(
        [
            margins.evaluate(raw)[0].compute_vector_jacobian_product(compute_derivatives, width),
            *shape_jacobians,
        ]
    )


@dataclass(frozen=True)
class TwoStageSandwich:
    """The covariances of the public parameters. `raw` and `space` hold both stages.

    `ridge` is the curvature that a penalty adds to each raw value.
    """

    margins: MarginalLikelihood
    raw: Array
    space: ParameterSpace
    structure: CorrelationStructure | None
    method: str
    cov_type: str
    ridge: Array | None = None

    @property
    def _marginal_raw(self) -> Array:
        return self.raw[: len(self.raw) - (len(self.structure.names) if self.structure else 0)]

    @cached_property
    def _selected_mask(self) -> Array:
        return _get_selected_mask(self.margins, len(self.raw))

    @cached_property
    def _first_stage(self) -> tuple[Covariance, Array]:
        space = self.space.get_leading_subspace(len(self._marginal_raw))
        return compute_first_stage_bread(
            self.margins, self._marginal_raw, space, self.cov_type, self.ridge
        )

    @cached_property
    def _stages(self) -> tuple[list[Covariance], Array]:
        """Each stage's bread, and each period's influence on the selected raw values."""
        margins = self.margins
        bread, scores = self._first_stage
        influence = scores @ np.nan_to_num(bread.matrix)
        if self.structure is None:
            return [bread], influence
        marginal_raw = self._marginal_raw
        copula_params = self.raw[len(marginal_raw) :]
        latent = LatentIntervalModel(
            margins.evaluate(marginal_raw)[1], margins.counts, margins.link
        )
        estimator = ESTIMATORS[self.method](latent.intervals, self.structure)
        copula_bread, copula_scores = compute_second_stage_bread(
            estimator, copula_params, self.space.get_trailing_subspace(len(marginal_raw))
        )
        jacobian = compute_cross_stage_jacobian(
            estimator, copula_params, latent, margins, marginal_raw
        )
        copula_scores = copula_scores + influence @ jacobian.T
        copula_influence = copula_scores @ np.nan_to_num(copula_bread.matrix)
        return [bread, copula_bread], np.hstack([influence, copula_influence])

    def _to_param_changes(self, changes: Array) -> Array:
        """Map changes in the leading selected raw values to the selected public parameters."""
        changes = np.pad(changes, [(0, 0), (0, self._selected_mask.sum() - changes.shape[1])])
        return self.margins.equation.to_param_changes(self.raw, changes, self._selected_mask)

    @cached_property
    def _public_mask(self) -> Array:
        equation = self.margins.equation
        return equation.to_raw(np.ones(len(self.raw) - len(equation.leading_indices), bool), False)

    def _find_undefined_params(self, breads: list[Covariance]) -> Array:
        """Mask the selected public parameters to which `breads` give no standard error."""
        selected_mask = self._selected_mask
        variances = np.concatenate([bread.matrix.diagonal() for bread in breads])
        nan_mask = np.ones(selected_mask.sum(), bool)
        nan_mask[: len(variances)] = np.isnan(variances)
        pivot_mask = self.margins.equation.find_pivots(self.raw, self.space)
        return (nan_mask & ~pivot_mask[selected_mask])[self._public_mask[selected_mask]]

    def _build_covariance(self, matrix: Array, breads: list[Covariance]) -> Covariance:
        nan_mask = self._find_undefined_params(breads)
        matrix[nan_mask] = np.nan
        matrix[:, nan_mask] = np.nan
        matrix = embed_submatrix(matrix, self._selected_mask[self._public_mask])
        return Covariance(matrix, *merge_messages(breads))

    def compute_inverse_information(self) -> Array:
        """Return the first stage's inverse information, with NaN for the copula."""
        bread = self._first_stage[0]
        half = self._to_param_changes(np.nan_to_num(bread.matrix))
        return self._build_covariance(self._to_param_changes(half.T), [bread]).matrix

    def _compute_adjustment(self) -> Array:
        bread, scores = self._first_stage
        rank = np.count_nonzero(bread.matrix.diagonal() > 0)
        # With fewer periods than parameters, the few nonzero ratios hold the whole trace.
        is_wide = self.cov_type == PANEL_COV_TYPE and rank >= len(scores)
        return compute_sandwich_adjustment(
            bread.matrix,
            scores.T @ scores,
            int(self.margins.sample.likelihood_mask.sum()),
            self.margins.equation.series_count,
            (lambda ratios: ratios.sum() / rank) if is_wide else np.mean,
        )

    def compute_covariance(self) -> Covariance:
        """Return the covariance of `cov_type`; for "panel", the sandwich that it starts from."""
        breads, influence = self._stages
        size = len(breads[0].matrix)
        warnings = []
        if self.cov_type in (*SANDWICH_COV_TYPES, PANEL_COV_TYPE):
            changes = self._to_param_changes(influence)
            if self.cov_type == "robust":
                warnings = check_sandwich_shrinkage(
                    (influence[:, :size] ** 2).sum(axis=0),
                    breads[0].matrix.diagonal(),
                    np.array(self.space.names)[self._selected_mask][:size].tolist(),
                )
            else:
                changes = np.vstack([changes, self._to_param_changes(self._compute_adjustment().T)])
            matrix = changes.T @ changes
        else:
            matrix = influence.T @ influence
            matrix[:size] = 0
            matrix[:, :size] = 0
            matrix[:size, :size] = np.nan_to_num(breads[0].matrix)
            matrix = self._to_param_changes(self._to_param_changes(matrix).T)
            if self.structure is not None:
                warnings = [describe_ignored_dependence(self.cov_type)]
        covariance = self._build_covariance(matrix, breads)
        return replace(covariance, warnings=covariance.warnings + warnings)

    def compute_parts(self, by_series: bool) -> SandwichParts:
        """Return each period's influence or, if `by_series`, each count's first-stage score."""
        sample = self.margins.sample
        if by_series:
            breads = [self._first_stage[0]]
            scores: Scores = prepend_zero_rows(
                self.margins.compute_count_scores(self._marginal_raw),
                sample.first * self.margins.equation.series_count,
            )
            changes = self._to_param_changes(np.nan_to_num(breads[0].matrix))
        else:
            breads, influence = self._stages
            scores = sample.pad_leading_rows(influence)
            changes = self._to_param_changes(np.eye(influence.shape[1]))
        changes[:, self._find_undefined_params(breads)] = np.nan
        bread = np.full((self._public_mask.sum(), len(changes)), np.nan)
        bread[self._selected_mask[self._public_mask]] = changes.T
        return SandwichParts(scores, bread, *merge_messages(breads))


def merge_messages(stages: list[Covariance]) -> tuple[list[str], list[str]]:
    """Return the distinct notes, and the warnings, of the stages' covariances."""
    notes = list(dict.fromkeys(note for stage in stages for note in stage.notes))
    return notes, [text for stage in stages for text in stage.warnings]


def describe_ignored_dependence(cov_type: str) -> str:
    return (
        f"With cov_type={cov_type!r}, the first stage's standard errors ignore the dependence "
        "between the series. Use the default, or cov_type='robust'."
    )
