"""Draws from the asymptotic normal distribution of the estimates, kept in the valid region."""

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.estimation._covariance import compute_matrix_root
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.process._protocols import CountProcess, HasBaseline, HasDynamics

_ANTITHETIC_PAIR_COUNT = 32
# A standard error this many times its parameter's scale indicates a divergent estimate.
_MAX_RELATIVE_STD = 30
# An invalid draw is shrunk towards the estimates by this factor, at most this many times.
_SHRINKAGE_FACTOR = 0.7
_MAX_SHRINKAGE_STEPS = 12


def remove_divergent_directions(process: CountProcess, params: Array, root: Array) -> Array:
    """Return the covariance `root` without the directions that affect only vanished means."""
    scales = np.ones(len(params))
    exog = process.sample.panel.covariates.exog
    for covariate in range(exog.shape[2]):
        scales[process.get_covariate_indices(covariate)] = 1 / (np.ptp(exog[:, :, covariate]) or 1)
    unbounded_mask = process.space.lower == -np.inf
    scales = np.maximum(scales, np.abs(params))[unbounded_mask, None]
    scaled_root = root[unbounded_mask] / scales
    if np.linalg.norm(scaled_root) < _MAX_RELATIVE_STD:
        return root
    directions, singular_values, _ = np.linalg.svd(scaled_root, full_matrices=False)
    divergent_directions = directions[:, singular_values > _MAX_RELATIVE_STD]
    root = root.copy()
    root[unbounded_mask] = scales * (
        scaled_root - divergent_directions @ (divergent_directions.T @ scaled_root)
    )
    return root


def _draw_normal_scores(size: int) -> Array:
    """Return antithetic normal draws, with identity sample covariance if `size` allows."""
    scores = np.random.default_rng(0).standard_normal((_ANTITHETIC_PAIR_COUNT, size))
    if 0 < size <= _ANTITHETIC_PAIR_COUNT:
        left, _, right = np.linalg.svd(scores, full_matrices=False)
        scores = left @ right * np.sqrt(_ANTITHETIC_PAIR_COUNT)
    return np.vstack([scores, -scores])


def _project_onto_constraints(
    space: ParameterSpace, params: Array, root: Array, scores: Array
) -> Array:
    """Return the most likely perturbation that meets the constraints that `scores` violate."""
    constraint_matrix = np.vstack([-root, root, space.constraint_matrix @ root])
    slack = np.r_[
        params - space.lower,
        space.upper - params,
        space.constraint_upper - space.constraint_matrix @ params,
    ]
    active_mask = np.zeros(len(slack), bool)
    projected_scores = scores
    while (violated_mask := (constraint_matrix @ projected_scores > slack) & ~active_mask).any():
        active_mask |= violated_mask
        projected_scores = (
            scores
            - np.linalg.lstsq(
                constraint_matrix[active_mask],
                constraint_matrix[active_mask] @ scores - slack[active_mask],
            )[0]
        )
    return root @ projected_scores


def _is_stationary(process: CountProcess, params: Array) -> bool:
    """Return whether the process is stationary. A unit root about a baseline is accepted."""
    if isinstance(process, HasBaseline) or not isinstance(process, HasDynamics):
        return True
    return process.build_dynamics(params).is_stationary


def draw_parameters(
    process: CountProcess, params: Array, space: ParameterSpace, cov: Array
) -> list[Array]:
    """Return deterministic draws. An invalid or explosive draw is shrunk towards `params`."""
    root = compute_matrix_root(cov)
    root = remove_divergent_directions(process, params, root[:, root.any(axis=0)])
    must_be_stationary = _is_stationary(process, params)
    draws = []

    def is_valid(draw: Array) -> bool:
        try:
            process.validate_params(draw)
        except InputError:
            return False
        return not must_be_stationary or _is_stationary(process, draw)

    for scores in _draw_normal_scores(root.shape[1]):
        perturbation = _project_onto_constraints(space, params, root, scores)
        candidates = (
            _clip_to_bounds(
                process.space,
                space,
                process.perturb_params(params, perturbation * _SHRINKAGE_FACTOR**k),
            )
            for k in range(_MAX_SHRINKAGE_STEPS)
        )
        draws.append(next(filter(is_valid, candidates), params))
    return draws


def _clip_to_bounds(model_space: ParameterSpace, space: ParameterSpace, params: Array) -> Array:
    """Clip to `space` and the lower bounds of `model_space`, which least squares may exceed."""
    return np.clip(params, np.maximum(space.lower, model_space.lower), space.upper)
