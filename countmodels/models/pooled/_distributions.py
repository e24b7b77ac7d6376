"""Each series' conditional distribution: an initial dispersion, and a grid posterior around it."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from countmodels._cext.pooled.distributions import score_distributions
from countmodels._utils._typing import Array
from countmodels.models.pooled._grid import DISTRIBUTION_GRID, DISTRIBUTION_GRID_SHAPE
from countmodels.models.pooled._weights import BASE_PRIOR_WEIGHT, compute_posterior

# The distributions are scored on this many of the latest counts, with this discount factor.
_MAX_SCORED_COUNTS = 300
_DISCOUNT_FACTOR = 0.993
_EM_ITERATIONS = 10
# The kernel's `batch_size` when it scores a whole sample.
BATCH_SIZE = 8
# The prior of the dispersion: its weight in periods, which halves with each observed count up to a
# limit, its squared coefficient of variation, and a Poisson pseudo-count.
_PRIOR_PERIODS = 2
_PRIOR_DECAY = 0.5
_MAX_PRIOR_DECAY_STEPS = 200
_PRIOR_OVERDISPERSION = 0.05
_PRIOR_PSEUDO_COUNT = 0.3
# Errors are clipped near this many standard deviations, in this many iterations.
_CLIP_SCORE = 4
_CLIP_ITERATIONS = 4
# An index of dispersion this close to 1 is treated as Poisson.
_POISSON_TOLERANCE = 1e-4
_EPSILON = 1e-9


class DispersionIndex(NamedTuple):
    """The index of dispersion, and the mean at which it holds."""

    dispersion: Array
    reference_mean: Array

    def evaluate(
        self, means: Array, multiplier: Array | float = 1, power: Array | float = 0.5
    ) -> Array:
        """Return the index at `means`, shape (series, periods)."""
        scaled_index = (self.dispersion * multiplier)[:, None]
        relative = (means / self.reference_mean[:, None]) ** np.reshape(power, (-1, 1))
        return np.where(scaled_index > 1, 1 + (scaled_index - 1) * relative, scaled_index)


def estimate_initial_dispersion(
    counts: Array, means: Array, overall_mean: Array
) -> DispersionIndex:
    """Estimate from clipped squared errors, with a prior from `overall_mean` for short series."""
    scored_mask = ~np.isnan(means)
    remaining_counts = np.cumsum(scored_mask[:, ::-1], axis=1)[:, ::-1]
    weights = (
        np.r_[0, _DISCOUNT_FACTOR ** np.arange(_MAX_SCORED_COUNTS), 0][
            np.minimum(remaining_counts, _MAX_SCORED_COUNTS + 1)
        ]
        * scored_mask
    )
    weighted_mask = weights.any(axis=0)
    weights = weights[:, weighted_mask]
    means = np.nan_to_num(means[:, weighted_mask])
    counts = counts[:, weighted_mask]
    squares = np.nan_to_num(counts - means) ** 2
    total = (weights * means).sum(axis=1)
    reference_mean = ((weights * means**2).sum(axis=1) + _EPSILON * overall_mean) / (
        total + _EPSILON
    )
    prior_weight = (
        _PRIOR_PERIODS
        * _PRIOR_DECAY ** np.minimum(remaining_counts[:, 0], _MAX_PRIOR_DECAY_STEPS)
        * overall_mean
    )
    clip_limits: Array | float = np.inf
    for _ in range(_CLIP_ITERATIONS):
        numerator = (weights * np.minimum(squares, clip_limits)).sum(axis=1) + prior_weight * (
            1 + _PRIOR_OVERDISPERSION * overall_mean
        )
        dispersion = DispersionIndex(
            (numerator + _PRIOR_PSEUDO_COUNT) / (total + prior_weight + _PRIOR_PSEUDO_COUNT),
            reference_mean,
        )
        dispersion_index = dispersion.evaluate(means)
        clip_limits = (
            _CLIP_SCORE * np.sqrt(means * dispersion_index) + _CLIP_SCORE * dispersion_index + 1
        ) ** 2
    return dispersion


def allocate_loglikes(series_count: int) -> Array:
    return np.zeros((series_count, DISTRIBUTION_GRID_SHAPE[0], len(DISTRIBUTION_GRID.wide_weights)))


def add_loglikes(
    counts: Array, means: Array, dispersion: DispersionIndex, loglikes: Array, batch_size: int
) -> None:
    """Add the discounted log-likelihoods of the latest counts to `loglikes`, in place."""
    score_distributions(
        counts,
        means,
        *dispersion,
        *DISTRIBUTION_GRID,
        _DISCOUNT_FACTOR,
        _MAX_SCORED_COUNTS,
        batch_size,
        loglikes,
    )


def compute_full_loglikes(counts: Array, means: Array, dispersion: DispersionIndex) -> Array:
    """Return the undiscounted log-likelihoods of all counts, shape (series, distributions)."""
    loglikes = allocate_loglikes(len(counts))
    score_distributions(
        counts, means, *dispersion, *DISTRIBUTION_GRID, 1, counts.shape[1], BATCH_SIZE, loglikes
    )
    return loglikes.reshape(len(counts), -1)


def compute_distribution_prior(marginal_weights: Array) -> Array:
    """Return the product of the marginal weights of each power, tail and dispersion."""
    powers, tails, dispersions = (
        weights / weights.sum()
        for weights in np.split(marginal_weights, np.cumsum(DISTRIBUTION_GRID_SHAPE)[:2])
    )
    return np.einsum("i,j,k->ijk", powers, tails, dispersions).ravel()


def compute_distribution_posterior(loglikes: Array, marginal_weights: Array) -> Array:
    return compute_posterior(
        loglikes.reshape(len(loglikes), -1), compute_distribution_prior(marginal_weights)
    )


def estimate_marginal_weights(loglikes: Array) -> Array:
    """Run EM from equal weights, which also act as a prior worth a few series."""
    marginal_weights = base = np.repeat(
        1 / np.array(DISTRIBUTION_GRID_SHAPE), DISTRIBUTION_GRID_SHAPE
    )
    flat = loglikes.reshape(len(loglikes), -1)
    likelihoods = compute_posterior(flat, np.ones(1))
    for _ in range(_EM_ITERATIONS):
        prior = compute_distribution_prior(marginal_weights)
        totals = (prior * ((1 / (likelihoods @ prior)) @ likelihoods)).reshape(
            DISTRIBUTION_GRID_SHAPE
        )
        marginal_totals = np.concatenate(
            [totals.sum(axis=axes) for axes in ((1, 2), (0, 2), (0, 1))]
        )
        marginal_weights = (marginal_totals + BASE_PRIOR_WEIGHT * base) / (
            len(flat) + BASE_PRIOR_WEIGHT
        )
    return marginal_weights


def _compute_katz_cdf(counts: Array, means: Array, dispersion_index: Array) -> Array:
    probabilities = np.empty(counts.shape)
    is_underdispersed = dispersion_index < 1 - _POISSON_TOLERANCE
    overdispersion = np.maximum(dispersion_index[~is_underdispersed] - 1, _POISSON_TOLERANCE)
    size = means[~is_underdispersed] / overdispersion
    probabilities[~is_underdispersed] = stats.nbinom.cdf(
        counts[~is_underdispersed], size, 1 / (1 + overdispersion)
    )
    counts = counts[is_underdispersed]
    success_probability = 1 - dispersion_index[is_underdispersed]
    trials = np.floor(means[is_underdispersed] / success_probability)
    last_trial_probability = means[is_underdispersed] - trials * success_probability
    probabilities[is_underdispersed] = stats.binom.cdf(counts, trials, success_probability)
    probabilities[is_underdispersed] -= last_trial_probability * stats.binom.pmf(
        counts, trials, success_probability
    )
    return probabilities


def compute_map_cdf(
    counts: Array, means: Array, dispersion: DispersionIndex, weights: Array
) -> Array:
    """Return the CDF of the distribution with the largest weight; NaN where there is no mean."""
    narrow, wide, wide_weight, twice_power = DISTRIBUTION_GRID.table[:, weights.argmax(axis=1)]
    probabilities = np.where(np.isnan(means), np.nan, 0)
    scored_mask = ~np.isnan(means)
    for multiplier, weight in ((narrow, 1 - wide_weight), (wide, wide_weight)):
        weight = np.broadcast_to(weight[:, None], means.shape)
        component_mask = scored_mask & (weight > 0)
        dispersion_index = dispersion.evaluate(means, multiplier, twice_power / 2)
        probabilities[component_mask] += weight[component_mask] * _compute_katz_cdf(
            counts[component_mask], means[component_mask], dispersion_index[component_mask]
        )
    return probabilities
