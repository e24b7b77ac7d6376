"""Reference thinning probabilities, by direct summation over SciPy's distributions."""

from functools import reduce

import numpy as np
from scipy import special, stats

THINNINGS = ["binomial", "poisson", "negbin", "modified_negbin", "random_negbin"]


def compute_thinning_pmf(thinning, a, x, k, shape=5):
    if a == 0 or (x == 0 and thinning in THINNINGS[:3]):
        return (k == 0) * 1.0
    if thinning == "random_negbin":
        return stats.betanbinom.pmf(k, x + 1, shape + 1, a * shape)
    if thinning == "binomial":
        return stats.binom.pmf(k, x, a)
    if thinning == "poisson":
        return stats.poisson.pmf(k, a * x)
    return stats.nbinom.pmf(k, x + (thinning == "modified_negbin"), 1 / (1 + a))


def compute_innovation_pmf(innovation, k, mean, shape=None):
    if innovation == "zip":
        return shape * (k == 0) + (1 - shape) * stats.poisson.pmf(k, mean / (1 - shape))
    if innovation == "poisson":
        return stats.poisson.pmf(k, mean)
    shape = 1 if innovation == "geometric" else shape
    return stats.nbinom.pmf(k, 1 / shape, 1 / (1 + shape * mean))


def compute_transition_probability(
    thinning, innovation, y, previous, coefficients, mean, shape=None
):
    k = np.arange(y + 1)
    thinning_pmfs = [
        compute_thinning_pmf(thinning, a, x, k) for a, x in zip(coefficients, previous, strict=True)
    ]
    return reduce(np.convolve, thinning_pmfs, compute_innovation_pmf(innovation, k, mean, shape))[y]


def compute_bivariate_innovation_pmf(innovation, i, j, means, dependence):
    if innovation == "poisson":
        idiosyncratic_means = np.subtract(means, dependence)
        pmf = stats.poisson.pmf
        shocks = range(np.max(i) + 1)
        return sum(
            pmf(s, dependence)
            * pmf(i - s, idiosyncratic_means[0])
            * pmf(j - s, idiosyncratic_means[1])
            for s in shocks
        )
    total = compute_innovation_pmf("negbin", i + j, sum(means), dependence)
    means = np.array(means, float)
    return (
        total * special.comb(i + j, i) * (means[0] ** i) * (means[1] ** j) / sum(means) ** (i + j)
    )


def compute_bivariate_transition_probability(thinning, innovation, y, previous, params):
    i = np.arange(y[0] + 1)
    j = np.arange(y[1] + 1)
    first_pmf = compute_thinning_pmf(thinning, params[2], previous[0], y[0] - i)
    second_pmf = compute_thinning_pmf(thinning, params[3], previous[1], y[1] - j)
    return (
        first_pmf
        @ compute_bivariate_innovation_pmf(innovation, i[:, None], j, params[:2], params[4])
        @ second_pmf
    )
