"""The shocks that series share, as a Gaussian copula with their recent errors' correlations.

A path weights the recent periods at random, and in the same way for every series. So no matrix of
correlations is formed, and any sum of series has the variance that its past errors had.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from countmodels._utils._typing import Array
from countmodels._utils._validation import iter_chunks
from countmodels.models.pooled._fit import PooledFit

RECENT_PERIODS = 128
# A shorter sample is padded with noise, to avoid strong spurious correlations.
_MIN_PERIODS = 16
_MIN_NORM = 1e-300
_EPSILON = 1e-9
# The number of temporary arrays per series, which sets the size of a chunk.
_WORKSPACE_ARRAYS = 8
_MAX_RESIDUAL = 6
# A series whose residuals have a smaller range, such as a run of zeros, is independent.
_MIN_RESIDUAL_RANGE = 0.3
# A count's correlation with its normal score is about 1 / sqrt(1 + coefficient / mean).
_ATTENUATION_COEFFICIENT = 0.21
_MIN_EFFECTIVE_MEAN = 0.03
# The common shock's autocorrelation is kept above this many standard errors, up to a maximum.
_CRITICAL_SCORE = 2
_MAX_PERSISTENCE = 0.95
# With fewer antithetic pairs, rescaling the normal scores would distort their distribution.
_MIN_RESCALED_PAIRS = 50


class Shocks(NamedTuple):
    """Each series' `loadings` on the recent periods have length 1.

    `common` is the direction of the panel's mean error, whose autocorrelation is `persistence`.
    """

    loadings: Array
    common: Array
    persistence: float


def _normalize_rows(rows: Array) -> Array:
    return rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), _MIN_NORM)


def _compute_standardized_errors(fit: PooledFit, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return standardized errors, with noise where missing, and each series' mean / dispersion."""
    period_count = min(fit.means.shape[1], RECENT_PERIODS)
    errors = rng.standard_normal((len(fit.means), max(period_count, _MIN_PERIODS)))
    effective_means = np.empty(len(errors))
    for rows in iter_chunks(len(errors), _WORKSPACE_ARRAYS * period_count):
        means = fit.means[rows, -period_count:].astype(float)
        dispersion = fit.states[rows].dispersion_index
        dispersion_index = dispersion.evaluate(means)
        observed_mask = ~np.isnan(means)
        residuals = np.clip(
            (fit.table.counts[rows, -period_count:] - means) / np.sqrt(means * dispersion_index),
            -_MAX_RESIDUAL,
            _MAX_RESIDUAL,
        )
        residuals = np.nan_to_num(residuals)
        observation_counts = np.maximum(observed_mask.sum(axis=1), 1)
        scale = np.sqrt((residuals**2).sum(axis=1) / observation_counts)[:, None]
        has_variation = np.ptp(residuals, axis=1, keepdims=True) > _MIN_RESIDUAL_RANGE
        errors[rows, -period_count:] = np.where(
            observed_mask & has_variation,
            residuals / np.maximum(scale, _EPSILON),
            errors[rows, -period_count:],
        )
        effective_means[rows] = (
            np.nan_to_num(means / dispersion_index).sum(axis=1) / observation_counts
        )
    return _normalize_rows(errors), effective_means


def _project_on_group(errors: Array, groups: Array, common: Array | None) -> Array:
    """Project each row on the sum of the others in its group, apart from `common`."""
    group_sums = pd.DataFrame(errors).groupby(groups).transform("sum").to_numpy() - errors
    if common is not None:
        group_sums -= np.outer(group_sums @ common, common)
    group_sums = _normalize_rows(group_sums) * (
        np.linalg.norm(group_sums, axis=1, keepdims=True) > _EPSILON
    )
    return np.einsum("it,it->i", errors, group_sums)[:, None] * group_sums


def estimate_shocks(fit: PooledFit, rng: np.random.Generator) -> Shocks:
    errors, effective_means = _compute_standardized_errors(fit, rng)
    labels = fit.table.labels
    common = _normalize_rows(errors.sum(axis=0))
    shared_component = _project_on_group(errors, np.zeros(len(errors), int), None)
    for level in range(labels.nlevels) if labels.nlevels > 1 else ():
        shared_component += _project_on_group(errors, labels.codes[level], common)
    # A sparse count follows its normal score loosely, which would weaken the correlations.
    attenuation_correction = (
        np.sqrt(1 + _ATTENUATION_COEFFICIENT / np.maximum(effective_means, _MIN_EFFECTIVE_MEAN)) - 1
    )
    # Kept if it is significant, and then corrected for the bias of a short sample.
    autocorrelation = common[1:] @ common[:-1]
    period_count = len(common)
    persistence = (
        min(autocorrelation + (1 + 3 * autocorrelation) / period_count, _MAX_PERSISTENCE)
        if autocorrelation > _CRITICAL_SCORE / period_count**0.5
        else 0
    )
    loadings = _normalize_rows(errors + attenuation_correction[:, None] * shared_component)
    if len(loadings) + 1 < len(common):
        # A few series span fewer directions, and so need fewer random numbers.
        basis = np.linalg.qr(np.vstack([common, loadings]).T)[0]
        loadings = loadings @ basis
        common = common @ basis
    return Shocks(loadings, common, float(persistence))


def draw_period_weights(
    common: Array, persistence: float, steps: int, pair_count: int, rng: np.random.Generator
) -> Array:
    """Draw standard normal weights, shape (steps, recent periods, pairs of paths)."""
    weights = rng.standard_normal((steps, len(common), pair_count))
    innovations = common @ weights
    ar_state = innovations[0]
    for step in range(1, steps):
        ar_state = persistence * ar_state + np.sqrt(1 - persistence**2) * innovations[step]
        weights[step] += np.outer(common, ar_state - innovations[step])
    return weights


def compute_normal_scores(loadings: Array, weights: Array, paths: int) -> Array:
    """Return scores, (series, steps, paths), in antithetic pairs whose variance is exactly 1."""
    steps, _, pair_count = weights.shape
    scores = np.empty((len(loadings), steps, paths))
    first_half = scores[..., :pair_count]
    np.matmul(loadings, weights, out=first_half.swapaxes(0, 1))
    if pair_count >= _MIN_RESCALED_PAIRS:
        first_half *= np.sqrt(pair_count / np.einsum("ihp,ihp->ih", first_half, first_half))[
            ..., None
        ]
    np.negative(first_half[..., : paths - pair_count], out=scores[..., pair_count:])
    return scores
