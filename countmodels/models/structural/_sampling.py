"""Importance sampling of the variance parameters."""

from typing import NamedTuple

import numpy as np
from scipy import special

from countmodels._utils._typing import Array
from countmodels.models.structural._posterior import Evaluation, Posterior, compute_derivatives

# Importance sampling has two rounds. Each filters about this many periods, within these bounds on
# the draws.
_SAMPLING_PERIODS = 16_000
_MIN_DRAWS = 24
_MAX_DRAWS = 48
# The prior probability that the counts are independent about their trend and seasons.
_INDEPENDENCE_PROBABILITY = 0.3
# That hypothesis is not sampled if its log posterior is this far below the mode's.
_MAX_INDEPENDENCE_DEFICIT = 12


class PosteriorSample(NamedTuple):
    """Parameter vectors that differ in their variances, and the log marginal likelihood."""

    weights: Array
    params: Array
    evaluations: list[Evaluation]
    log_evidence: float


def draw_normal_scores(count: int, size: int, seed: int) -> Array:
    """Return a Latin hypercube sample of standard normal vectors."""
    quantiles = special.ndtri((np.arange(count) + 0.5) / count)
    return np.random.default_rng(seed).permuted(np.tile(quantiles, (size, 1)), axis=1).T


def _sample_adaptively(
    posterior: Posterior, params: Array, base: Evaluation, draw_count: int
) -> PosteriorSample:
    """Sample in two rounds of `draw_count`, starting at `params`, whose evaluation is `base`.

    The first proposal is normal at `params`, and the second matches the first round's moments.
    The weights take both rounds as one sample from the mixture of the two.
    """
    mean = posterior.to_coordinates(params)
    if not len(mean):
        return PosteriorSample(np.ones(1), params[None], [base], base.value)
    cov = np.linalg.inv(compute_derivatives(posterior, mean, params, base, np.arange(len(mean)))[1])
    proposals = []
    draws = np.empty((0, len(mean)))
    evaluations: list[Evaluation] = []
    for seed in range(2):
        root = np.linalg.cholesky(cov)
        proposals.append((mean, root))
        new_draws = mean + draw_normal_scores(draw_count, len(mean), seed) @ root.T
        evaluations += [posterior.evaluate(draw, params) for draw in new_draws]
        draws = np.vstack([draws, new_draws])
        log_densities = [
            -(np.linalg.solve(factor, (draws - centre).T) ** 2).sum(axis=0) / 2
            - np.log(factor.diagonal()).sum()
            for centre, factor in proposals
        ]
        values = np.array([evaluation.value for evaluation in evaluations])
        log_weights = values - np.logaddexp.reduce(log_densities)
        # Truncated importance sampling (Ionides, 2008).
        weights = np.minimum(special.softmax(log_weights), len(draws) ** -0.5)
        weights /= weights.sum()
        mean = weights @ draws
        cov = (cov + 1.5 * (draws - mean).T * weights @ (draws - mean)) / 2
    return PosteriorSample(
        weights,
        np.array([posterior.to_params(draw, params) for draw in draws]),
        evaluations,
        np.logaddexp.reduce(log_weights) - np.log(draw_count * posterior.prior_std.prod()),
    )


def sample_posterior(posterior: Posterior, params: Array) -> PosteriorSample:
    """Sample around the mode `params`, and at any point mass of the prior."""
    base = posterior.evaluate(posterior.to_coordinates(params), params)
    draw_count = int(np.clip(_SAMPLING_PERIODS / len(base.loglikes), _MIN_DRAWS, _MAX_DRAWS))
    sample = _sample_adaptively(posterior, params, base, draw_count)
    if not posterior.has_point_mass:
        return sample
    posterior, params = posterior.restrict_to_independence(params)
    restricted_base = posterior.evaluate(posterior.to_coordinates(params), params)
    if restricted_base.value < base.value - _MAX_INDEPENDENCE_DEFICIT:
        return sample
    restricted = _sample_adaptively(posterior, params, restricted_base, _MIN_DRAWS // 2)
    log_masses = np.log([1 - _INDEPENDENCE_PROBABILITY, _INDEPENDENCE_PROBABILITY])
    log_masses += [sample.log_evidence, restricted.log_evidence]
    masses = special.softmax(log_masses)
    return PosteriorSample(
        np.r_[masses[0] * sample.weights, masses[1] * restricted.weights],
        np.r_[sample.params, restricted.params],
        sample.evaluations + restricted.evaluations,
        np.logaddexp.reduce(log_masses),
    )
