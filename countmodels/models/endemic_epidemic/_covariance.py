"""The covariance of an endemic-epidemic fit.

Each unit's own parameters are eliminated, so a sandwich over periods is needed only for the few
shared ones. It holds however the series depend on each other within a period.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.estimation._count_scores import prepend_zero_rows
from countmodels.estimation._covariance import (
    SANDWICH_COV_TYPES,
    ZERO_LIKELIHOOD_MESSAGE,
    Covariance,
    compute_matrix_root,
    compute_sandwich_adjustment,
    get_submatrix,
    invert_information,
    invert_positive_definite,
)
from countmodels.estimation._parameter_space import ParameterSpace, Role
from countmodels.estimation._sandwich import SandwichParts, Scores
from countmodels.estimation.optimizers._block_newton import BlockArrowheadMatrix
from countmodels.models.endemic_epidemic._equation import NetworkEquation
from countmodels.models.endemic_epidemic._likelihood import NetworkMarginalLikelihood
from countmodels.models.multivariate_ingarch._two_stage import (
    describe_ignored_dependence,
    merge_messages,
)

# A component has vanished if it explains fewer events than this, and a dispersion if it adds less
# than this fraction to the variance.
_VANISHING_THRESHOLD = 1e-3
_FINITE_DIFFERENCE_STEP = 1e-4
# A unit's coordinate with less expected information than this is unidentified.
_MIN_INFORMATION = 1e-12


def find_vanished_params(equation: NetworkEquation, params: Array) -> Array:
    """Mask the intercepts and dispersions whose effect has converged to zero."""
    parameters = equation.parameters
    sample = equation.sample
    vanished_mask = np.zeros(len(params), bool)
    components = equation.build_means(params).compute_components()[:3]
    likelihood_mask = sample.likelihood_mask[sample.start_row :]
    events = components.sum(axis=1, where=likelihood_mask)
    for regression in parameters.regressions:
        explained = (
            events[regression.row]
            if len(regression.intercepts) > 1
            else events[regression.row].sum()
        )
        vanished_mask[regression.intercepts] = explained < _VANISHING_THRESHOLD
    if len(parameters.dispersions):
        distribution = equation.build_distribution_from_means(
            params, np.where(likelihood_mask, components.sum(axis=0), 0)
        )
        excess_variance = (distribution.var - distribution.mean).sum(axis=0)
        poisson_variance = distribution.mean.sum(axis=0)
        is_unpooled = (
            len(parameters.dispersions) > 1 and parameters.structure.dispersion_sd == np.inf
        )
        is_negligible = (
            excess_variance <= _VANISHING_THRESHOLD * poisson_variance
            if is_unpooled
            else excess_variance.sum() < _VANISHING_THRESHOLD * poisson_variance.sum()
        )
        vanished_mask[parameters.dispersions] = is_negligible
    return vanished_mask


def _find_interior_params(equation: NetworkEquation, params: Array, space: ParameterSpace) -> Array:
    """Mask the parameters with standard errors: not those acting through a vanished one."""
    parameters = equation.parameters
    fixed_mask = find_vanished_params(equation, params) | (
        space.get_boundary_mask(params) & ~space.select(Role.MEAN_LAG)
    )
    for regression in parameters.regressions:
        if len(regression.intercepts) and fixed_mask[regression.intercepts].all():
            fixed_mask[regression.coefficient_indices] = True
            fixed_mask[parameters.get_dynamics_indices(regression.name)] = True
    fixed_mask[parameters.power] |= fixed_mask[parameters.dispersions].all()
    index = parameters.dynamics.get("level.log_shrinkage")
    if index is not None and params[index] >= parameters.space.upper[index]:
        fixed_mask[parameters.dynamics["level.discount"]] = True
    return space.free_mask & ~fixed_mask


class _Bread(NamedTuple):
    """The inverse information of the shared coordinates, and of the units' given those."""

    shared: Covariance
    inverses: Array
    loadings: Array


def _compute_bread(
    likelihood: NetworkMarginalLikelihood, point: Array, box: ParameterSpace, interior_mask: Array
) -> _Bread:
    """Invert the information, clearing unidentified coordinates from `interior_mask` in place."""
    expected = likelihood.score_and_block_information(point)[1]
    interior_mask[likelihood.unit_indices] &= expected.blocks.diagonal(0, 1, 2) > _MIN_INFORMATION
    observed_information: BlockArrowheadMatrix = likelihood.compute_observed_information(
        point, box, interior_mask
    ).restrict_to(interior_mask)
    shared_mask = interior_mask[likelihood.shared_indices]
    if np.linalg.eigvalsh(observed_information.blocks).min(initial=1) > 0:
        inverses, loadings, schur_complement = observed_information.compute_schur_complement()
        is_local_maximum = (
            invert_positive_definite(get_submatrix(schur_complement, shared_mask)) is not None
        )
    else:
        is_local_maximum = False
    if not is_local_maximum:
        inverses, loadings, schur_complement = expected.restrict_to(
            interior_mask
        ).compute_schur_complement()
    names = np.array(box.names)[likelihood.shared_indices]
    boundary_mask = box.get_boundary_mask(point)[likelihood.shared_indices]
    observed = schur_complement if is_local_maximum else np.full(schur_complement.shape, np.nan)
    shared_covariance = invert_information(
        observed, lambda: schur_complement, names.tolist(), shared_mask, boundary_mask
    )
    interior_mask[likelihood.shared_indices] = ~np.isnan(shared_covariance.matrix.diagonal())
    return _Bread(shared_covariance, inverses, loadings)


def _compute_copula_influence(
    equation: NetworkEquation,
    likelihood: NetworkMarginalLikelihood,
    params: Array,
    space: ParameterSpace,
    marginal_influence: Array,
) -> tuple[Array, Covariance]:
    """Return each period's influence on the copula, given `marginal_influence`."""
    copula_indices = equation.parameters.copula
    point = likelihood.coordinates.to_point(params)
    latent = equation.build_latent_model(params)
    size = len(copula_indices)

    def compute_gradient(copula_params: Array) -> tuple[Array, Array]:
        derivatives, copula_scores = equation.compute_dependence_derivatives(latent, copula_params)
        return np.r_[
            likelihood.compute_period_scores(point, derivatives).sum(axis=0),
            copula_scores.sum(axis=0),
        ], copula_scores

    copula_params = params[copula_indices]
    copula_space = space.get_subspace(slice(copula_indices[0], None))
    interior_mask = copula_space.free_mask & ~copula_space.get_boundary_mask(copula_params)
    curvature = np.zeros((size, len(point) + size))
    base_gradient, scores = compute_gradient(copula_params)
    for k in np.flatnonzero(interior_mask):
        # Towards independence, where the correlations stay valid.
        step = np.eye(size)[k] * (
            _FINITE_DIFFERENCE_STEP
            if copula_params[k] < _FINITE_DIFFERENCE_STEP
            else -_FINITE_DIFFERENCE_STEP
        )
        curvature[k] = (compute_gradient(copula_params + step)[0] - base_gradient) / step[k]
    cross_hessian = curvature[:, : len(point)]
    information = -curvature[:, len(point) :]
    information = (information + information.T) / 2
    bread = invert_information(
        information, lambda: scores.T @ scores, copula_space.names, interior_mask, ~interior_mask
    )
    return (scores + marginal_influence @ cross_hessian.T) @ np.nan_to_num(bread.matrix), bread


def _compute_unit_covariances(
    likelihood: NetworkMarginalLikelihood, bread: _Bread, scores: Array, cov_type: str
) -> Array:
    """Return each unit's covariance given the shared coordinates.

    `scores` has shape (periods, units, coordinates per unit).
    """
    if cov_type not in SANDWICH_COV_TYPES or not likelihood.unit_indices.size:
        return bread.inverses
    meat = np.einsum("tij,tik->ijk", scores, scores)
    meat[:, -1, -1] += likelihood.prior_precision
    robust = bread.inverses @ meat @ bread.inverses
    if cov_type == "robust":
        return robust
    # One unit's scores are few, so they may raise its standard errors but not lower them.
    variance_deficit = np.maximum((bread.inverses - robust).diagonal(0, 1, 2), 0)
    return robust + variance_deficit[..., None] * np.eye(variance_deficit.shape[1])


class NetworkSandwich:
    """The covariances at `params`, which share one bread."""

    def __init__(self, equation: NetworkEquation, params: Array, space: ParameterSpace) -> None:
        self._equation = equation
        self._params = params
        self._space = space
        self._likelihood = likelihood = equation.build_marginal_likelihood(space.free_mask)
        coordinates = likelihood.coordinates
        self._point = point = coordinates.to_point(params)
        if not np.isfinite(likelihood.loglike(point)):
            raise InputError(ZERO_LIKELIHOOD_MESSAGE)
        interior_mask = _find_interior_params(equation, params, space)
        self._free_mask = np.append(
            interior_mask[: coordinates.marginal_param_count],
            [interior_mask[likelihood.unit_indices[:, -1]].any()]
            if likelihood.prior_precision
            else [],
        ).astype(bool)
        self._bread = _compute_bread(
            likelihood, point, coordinates.build_box(space), self._free_mask
        )
        self._inverse_shared = np.nan_to_num(self._bread.shared.matrix)

    def _expand_shared_steps(self, steps: Array) -> Array:
        """Extend `steps` in the shared coordinates with the units' induced steps."""
        likelihood = self._likelihood
        full_steps = np.empty((len(steps), len(self._point)))
        full_steps[:, likelihood.shared_indices] = steps
        full_steps[:, likelihood.unit_indices] = -np.tensordot(steps, self._bread.loadings, (1, 2))
        return full_steps

    def _to_efficient_scores(self, scores: Array) -> Array:
        likelihood = self._likelihood
        return scores[:, likelihood.shared_indices] - np.tensordot(
            scores[:, likelihood.unit_indices], self._bread.loadings, 2
        )

    def _to_steps(self, scores: Array) -> Array:
        """Multiply each row of `scores` by the inverse information of all the coordinates."""
        unit_indices = self._likelihood.unit_indices
        scores = scores * self._free_mask
        steps = self._expand_shared_steps(self._to_efficient_scores(scores) @ self._inverse_shared)
        steps[:, unit_indices] += np.einsum(
            "ijk,tik->tij", self._bread.inverses, scores[:, unit_indices]
        )
        return steps

    @cached_property
    def _scores(self) -> Array:
        derivatives = self._likelihood.compute_derivatives(self._point)
        return self._likelihood.compute_period_scores(self._point, derivatives) * self._free_mask

    @cached_property
    def _stages(self) -> tuple[list[Covariance], Array]:
        """Each stage's bread, and each period's influence on the copula."""
        if self._equation.dependence is None:
            return [self._bread.shared], np.empty((len(self._scores), 0))
        influence, bread = _compute_copula_influence(
            self._equation,
            self._likelihood,
            self._params,
            self._space,
            self._to_steps(self._scores),
        )
        return [self._bread.shared, bread], influence

    def _find_undefined_params(self, breads: list[Covariance]) -> Array:
        size = self._likelihood.coordinates.marginal_param_count
        undefined_mask = np.ones(len(self._params), bool)
        undefined_mask[:size] = ~self._free_mask[:size]
        if len(breads) > 1:
            undefined_mask[size:] = np.isnan(breads[1].matrix.diagonal())
        return undefined_mask

    def _compute_shared_sandwich(self, cov_type: str, observation_count: int) -> Array:
        """Return the covariance of the shared coordinates, and then the copula's parameters."""
        likelihood = self._likelihood
        inverse_shared = self._inverse_shared
        block = (slice(len(inverse_shared)),) * 2
        efficient_scores = self._to_efficient_scores(self._scores)
        influence = np.hstack([efficient_scores @ inverse_shared, self._stages[1]])
        covariance = influence.T @ influence
        if cov_type not in SANDWICH_COV_TYPES:
            covariance[block[0]] = 0
            covariance[:, block[0]] = 0
            covariance[block] = inverse_shared
            return covariance
        meat = efficient_scores.T @ efficient_scores
        if likelihood.prior_precision:
            # The units' dispersions are themselves draws from their prior.
            prior_loadings = self._bread.loadings[:, -1] + np.eye(len(inverse_shared))[-1]
            meat += likelihood.prior_precision * prior_loadings.T @ prior_loadings
        covariance[block] = inverse_shared @ meat @ inverse_shared
        if cov_type == "adjusted":
            # A shock that all series share inflates a few directions, and leaves the rest.
            adjustment = compute_sandwich_adjustment(
                self._bread.shared.matrix,
                meat,
                observation_count,
                len(likelihood.unit_indices),
                np.median,
            )
            covariance[block] += adjustment @ adjustment.T
            # Only the periods inform such directions, so correct the degrees of freedom.
            shared_count = self._free_mask[likelihood.shared_indices].sum()
            covariance *= 1 + min(shared_count / 2 / self._equation.sample.nobs, 1)
        return covariance

    def _assemble(self, shared_covariance: Array, unit_covariances: Array) -> Array:
        """Return the parameters' covariance, from the shared part and the units' given that."""
        coordinates = self._likelihood.coordinates
        unit_indices = self._likelihood.unit_indices
        root, copula_root = np.hsplit(
            compute_matrix_root(shared_covariance).T, [len(self._inverse_shared)]
        )
        changes = coordinates.to_param_changes(self._params, self._expand_shared_steps(root))
        changes = np.hstack([changes, copula_root])
        matrix = changes.T @ changes
        derivatives = coordinates.compute_param_derivatives(self._params)[unit_indices]
        matrix[unit_indices[:, None], unit_indices[..., None]] += (
            unit_covariances * derivatives[:, None] * derivatives[..., None]
        )
        return matrix

    def compute_inverse_information(self) -> Array:
        """Return the inverse information of the marginal parameters."""
        return self._assemble(self._inverse_shared, self._bread.inverses)

    def compute_covariance(self, cov_type: str, observation_count: int) -> Covariance:
        likelihood = self._likelihood
        breads = self._stages[0]
        matrix = self._assemble(
            self._compute_shared_sandwich(cov_type, observation_count),
            _compute_unit_covariances(
                likelihood, self._bread, self._scores[:, likelihood.unit_indices], cov_type
            ),
        )
        undefined_mask = self._find_undefined_params(breads)
        matrix[undefined_mask] = np.nan
        matrix[:, undefined_mask] = np.nan
        notes, warnings = merge_messages(breads)
        if cov_type not in SANDWICH_COV_TYPES and len(breads) > 1:
            warnings.append(describe_ignored_dependence(cov_type))
        return Covariance(matrix, notes, warnings)

    def compute_parts(self, by_series: bool) -> SandwichParts:
        """Return each period's scores or, if `by_series`, each count's first-stage score."""
        sample = self._equation.sample
        likelihood = self._likelihood
        changes = likelihood.coordinates.to_param_changes(
            self._params, self._to_steps(np.eye(len(self._point)))
        )
        copula_size = len(self._equation.parameters.copula)
        if by_series:
            breads = [self._bread.shared]
            scores: Scores = prepend_zero_rows(
                likelihood.compute_count_scores(self._point),
                sample.start_row * sample.panel.layout.size,
            )
            bread = np.pad(changes.T, [(0, copula_size), (0, 0)])
        else:
            breads, copula_influence = self._stages
            scores = sample.pad_rows(np.hstack([self._scores, copula_influence]))
            bread = linalg.block_diag(changes.T, np.eye(copula_size))
        bread[self._find_undefined_params(breads)] = np.nan
        return SandwichParts(scores, bread, *merge_messages(breads))
