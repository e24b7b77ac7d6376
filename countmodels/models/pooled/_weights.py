"""Weights on a grid of variants: the panel's empirical Bayes prior, and each series' posterior."""

import numpy as np

from countmodels._utils._typing import Array

# The base prior counts as this many series.
BASE_PRIOR_WEIGHT = 5
_EM_ITERATIONS = 15
# A smaller relative likelihood could become subnormal, which is slow.
_MIN_RELATIVE_LOGLIKE = -200


def _compute_relative_likelihoods(loglikes: Array) -> Array:
    return np.exp(np.maximum(loglikes - loglikes.max(axis=1, keepdims=True), _MIN_RELATIVE_LOGLIKE))


def compute_posterior(loglikes: Array, prior: Array) -> Array:
    """Return the posterior weights from `loglikes`, shape (series, variants)."""
    weights = _compute_relative_likelihoods(loglikes) * prior
    return weights / weights.sum(axis=1, keepdims=True)


def estimate_prior(loglikes: Array, base: Array) -> Array:
    """Run EM from the weights `base`. Stopping early keeps the prior smooth."""
    likelihoods = _compute_relative_likelihoods(loglikes)
    prior = base
    for _ in range(_EM_ITERATIONS):
        totals = prior * ((1 / (likelihoods @ prior)) @ likelihoods)
        prior = (totals + BASE_PRIOR_WEIGHT * base) / (len(loglikes) + BASE_PRIOR_WEIGHT)
    return prior
