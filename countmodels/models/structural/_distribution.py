"""Mixtures of Poisson-lognormal or binomial-logit-normal distributions."""

from functools import cached_property
from typing import override

import numpy as np
from scipy import special

from countmodels._cext.structural import observation as kernel
from countmodels._utils._typing import Array
from countmodels.distributions._binned import BinnedDistribution

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_NODE_WEIGHTS /= _NODE_WEIGHTS.sum()
# Sums over counts leave out this probability in each tail.
_OMITTED_TAIL = 1e-7
_MAX_LOG_MEAN = 300
# A certain zero can be the mode only if it has this probability.
_MIN_MODAL_ZERO = 0.25


class NormalPredictorMixture(BinnedDistribution):
    """Counts whose log mean, or logit, is a mixture of normal distributions.

    `components` is (periods, components, 3): the weight, mean and variance of each. A mean of minus
    infinity is a certain zero. `trials` has one value per period, which is infinite for Poisson.
    """

    def __init__(self, components: Array, trials: Array) -> None:
        self._components = np.ascontiguousarray(components)
        self._trials = np.ascontiguousarray(trials)
        self._has_trials = not np.isinf(trials).all()
        self.trials = trials[:, None]

    @override
    def __getitem__(self, rows: slice | Array) -> NormalPredictorMixture:
        return NormalPredictorMixture(self._components[rows], self._trials[rows])

    @property
    def log_variance(self) -> Array:
        """The variance of each period's predictor in its first component."""
        return self._components[:, 0, 2]

    @cached_property
    def _node_probabilities(self) -> tuple[Array, Array]:
        """Binomial probabilities at quadrature nodes and their weights, as (periods, nodes)."""
        used_mask = self._components[:, :, 0].any(axis=0)
        weights, means, variances = self._components[:, used_mask].transpose(2, 0, 1)[..., None]
        shape = len(weights), -1
        probabilities = special.expit(means + np.sqrt(variances) * _NODES)
        return probabilities.reshape(shape), (weights * _NODE_WEIGHTS).reshape(shape)

    @cached_property
    @override
    def _moments(self) -> Array:
        if self._has_trials:
            probabilities, weights = self._node_probabilities
            means = self.trials * probabilities
            variances = means * (1 - probabilities)
        else:
            weights, log_medians, log_variances = self._components.transpose(2, 0, 1)
            means = np.exp(np.minimum(log_medians + log_variances / 2, _MAX_LOG_MEAN))
            variances = means + means**2 * np.expm1(np.minimum(log_variances, _MAX_LOG_MEAN / 3))
        mean = (weights * means).sum(axis=1, keepdims=True)
        variance = (weights * (variances + (means - mean) ** 2)).sum(axis=1, keepdims=True)
        return np.array([mean, variance])

    @override
    def interval_logprob(self, low: Array, high: Array) -> Array:
        low, high, _ = np.broadcast_arrays(np.ceil(low), np.floor(high), self.trials)
        limits = (np.array(limit, float).reshape(-1, len(self._trials)) for limit in (low, high))
        logprobs = kernel.compute_interval_logprob(self._components, self._trials, *limits)
        return np.where(np.isnan(high), np.nan, logprobs.reshape(low.shape))

    @override
    def logpmf(self, k: Array) -> Array:
        return self.interval_logprob(k, k)

    @override
    def logcdf(self, k: Array) -> Array:
        return self.interval_logprob(np.zeros(1), k)

    @override
    def logsf(self, k: Array) -> Array:
        return self.interval_logprob(np.floor(k) + 1, np.full(1, np.inf))

    @override
    def cdf(self, k: Array) -> Array:
        return np.exp(self.logcdf(k))

    @override
    def sf(self, k: Array) -> Array:
        return np.exp(self.logsf(k))

    @override
    def quantile(self, q: float) -> Array:
        weights = self._components[:, :, 0] * (self._components[:, :, 1] > -np.inf)
        _, predictors, variances = self._components[np.arange(len(weights)), weights.argmax(1)].T
        median = (
            self._trials * special.expit(predictors)
            if self._has_trials
            else np.exp(np.minimum(predictors, _MAX_LOG_MEAN))
        )
        log_std = np.sqrt(variances + 1 / (median + 1))
        start = np.floor(median * np.exp(log_std * special.ndtri(q)))
        return kernel.compute_quantiles(self._components, self._trials, q, start, log_std)[:, None]

    @override
    def mode(self) -> Array:
        """Ignore an improbable zero, whose mass exceeds that of any one of many large counts."""
        components = self._components.copy()
        weights = components[:, :, 0]
        weights[(components[:, :, 1] == -np.inf) & (weights < _MIN_MODAL_ZERO)] = 0
        weights /= weights.sum(axis=1, keepdims=True)
        return BinnedDistribution.mode(NormalPredictorMixture(components, self._trials))

    @override
    def laplace_transform(self, s: Array | float) -> Array:
        """Use E exp(-s Y) = P(no count survives thinning with probability 1 - exp(-s))."""
        thinning = -np.expm1(-np.ravel(s))
        if self._has_trials:
            probabilities, weights = self._node_probabilities
            values = [
                (weights * (1 - survival * probabilities) ** self.trials).sum(1, keepdims=True)
                for survival in thinning
            ]
        else:
            values = [
                NormalPredictorMixture(
                    self._components + np.array([0, np.log(survival), 0]), self._trials
                ).pmf(np.zeros(1))
                for survival in np.maximum(thinning, 1e-300)
            ]
        return np.array(values) if np.ndim(s) else values[0]

    @property
    @override
    def _shape(self) -> tuple[int, ...]:
        return len(self._trials), 1, 1

    @override
    def _compute_support(self) -> Array:
        return np.array([self.quantile(_OMITTED_TAIL), self.quantile(1 - _OMITTED_TAIL)])
