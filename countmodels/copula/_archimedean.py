"""Archimedean copulas, numerically stable from independence to strong dependence."""

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import optimize, special
from statsmodels.distributions.copula.api import FrankCopula

from countmodels._utils._typing import Array
from countmodels.copula._continuous import CopulaFamily

# Theta is floored at these values, since the formulas are singular at independence.
_MIN_CLAYTON_THETA = 1e-12
_MIN_FRANK_THETA = 1e-7
_MIN_FRANK_SAMPLING_THETA = 1e-6
# With many series, even 1e-9 is far from independence where all of them are large.
_MIN_MULTIVARIATE_FRANK_THETA = 1e-30
_MIN_MULTIVARIATE_FRANK_SAMPLING_THETA = 1e-9
# Keeps theta finite at a Kendall's tau of 1.
_MIN_TAU_COMPLEMENT = 1e-9
# `_log1mexp` switches between its two formulas here.
_LOG1MEXP_CUTOFF = 0.5


class Clayton(CopulaFamily):
    lower = 0.0
    upper = 200.0

    @staticmethod
    def _compute_terms(u: Array, params: Array) -> tuple[float, Array, Array]:
        """Return theta, -sum log(u), and log(1 + sum(u^-theta - 1))."""
        theta = max(params[0], _MIN_CLAYTON_THETA)
        neg_logs = -np.log(u).T
        total = theta * neg_logs[0]
        for exponent in theta * neg_logs[1:]:
            low = np.minimum(total, exponent)
            high = np.maximum(total, exponent)
            total = high + np.log1p(-np.exp(low - high) * np.expm1(-low))
        return theta, neg_logs.sum(axis=0), total

    def logpdf(self, u: Array, params: Array) -> Array:
        theta, neg_log_sum, total = self._compute_terms(u, params)
        constant = np.log1p(theta * np.arange(self.size)).sum()
        return constant + (1 + theta) * neg_log_sum - (self.size + 1 / theta) * total

    def cdf(self, u: Array, params: Array) -> Array:
        theta, _, total = self._compute_terms(u, params)
        return np.exp(-total / theta)

    def sample(self, count: int, params: Array, rng: np.random.Generator) -> Array:
        # Each series is drawn given those before it, which matter only through their `total`.
        theta = max(params[0], _MIN_CLAYTON_THETA)
        neg_logs = rng.exponential(size=(self.size, count))
        total = theta * neg_logs[0]
        for k in range(1, self.size):
            increment = neg_logs[k] * theta / (1 + k * theta)
            neg_logs[k] = np.logaddexp(0, total + np.log(np.expm1(increment))) / theta
            total += increment
        return np.exp(-neg_logs.T)

    def tau(self, params: Array) -> Array:
        return params / (params + 2)

    def from_tau(self, tau: Array) -> Array:
        mean_tau = tau.mean(keepdims=True)
        return 2 * mean_tau / np.maximum(1 - mean_tau, _MIN_TAU_COMPLEMENT)


class Gumbel(CopulaFamily):
    lower = 1.0
    upper = 100.0

    @staticmethod
    def _compute_log_norm(logs: Array, theta: float) -> Array:
        return np.logaddexp.reduce(theta * logs, axis=1) / theta

    def _compute_coefficients(self, theta: float) -> Array:
        """Return the last generator derivative's coefficients (>= 0) of norm^1, norm^2, ..."""
        coefficients = np.ones(1)
        for order in range(1, self.size):
            coefficients = (
                np.r_[0, coefficients]
                + np.r_[coefficients * (order * theta - np.arange(1, order + 1)), 0]
            )
        return coefficients

    def logpdf(self, u: Array, params: Array) -> Array:
        theta = params[0]
        neg_logs = -np.log(u)
        logs = np.log(neg_logs)
        log_norm = self._compute_log_norm(logs, theta)
        norm = np.exp(log_norm)
        marginal_terms = (neg_logs + (theta - 1) * logs).sum(axis=1)
        polynomial = polyval(norm, self._compute_coefficients(theta))
        return marginal_terms - norm + (1 - self.size * theta) * log_norm + np.log(polynomial)

    def cdf(self, u: Array, params: Array) -> Array:
        return np.exp(-np.exp(self._compute_log_norm(np.log(-np.log(u)), params[0])))

    def sample(self, count: int, params: Array, rng: np.random.Generator) -> Array:
        # The norm of -log(u) is a gamma mixture, and is split uniformly on the simplex.
        shapes = np.arange(self.size, 0, -1)
        weights = (self._compute_coefficients(params[0])[::-1] * special.gamma(shapes)).cumsum()
        norm = rng.gamma(shapes[np.searchsorted(weights / weights[-1], rng.uniform(size=count))])
        cuts = np.sort(rng.uniform(size=(count, self.size - 1)), axis=1)
        return np.exp(-norm[:, None] * np.diff(cuts, prepend=0, append=1) ** (1 / params[0]))

    def tau(self, params: Array) -> Array:
        return 1 - 1 / params

    def from_tau(self, tau: Array) -> Array:
        return 1 / np.maximum(1 - tau.mean(keepdims=True), _MIN_TAU_COMPLEMENT)


class Frank(CopulaFamily):
    """The bivariate Frank copula. Negative dependence is the reflection of positive."""

    lower = -300.0
    upper = 300.0

    @staticmethod
    def _compute_terms(u: Array, params: Array) -> tuple[float, Array, Array, Array]:
        theta = max(abs(params[0]), _MIN_FRANK_THETA)
        v = u[:, 1] if params[0] >= 0 else 1 - u[:, 1]
        low = np.minimum(u[:, 0], v)
        high = np.maximum(u[:, 0], v)
        scaled_difference = theta * (high - low)
        numerator = -np.expm1(-theta * high) - np.exp(-scaled_difference) * np.expm1(
            -theta * (1 - high)
        )
        return theta, low, scaled_difference, np.log(numerator / -np.expm1(-theta))

    def logpdf(self, u: Array, params: Array) -> Array:
        theta, _, scaled_difference, log_ratio = self._compute_terms(u, params)
        return np.log(theta / -np.expm1(-theta)) - scaled_difference - 2 * log_ratio

    def cdf(self, u: Array, params: Array) -> Array:
        theta, low, _, log_ratio = self._compute_terms(u, params)
        value = low - log_ratio / theta
        return value if params[0] >= 0 else u[:, 0] - value

    def sample(self, count: int, params: Array, rng: np.random.Generator) -> Array:
        theta = max(abs(params[0]), _MIN_FRANK_SAMPLING_THETA)
        u, w = rng.uniform(size=(2, count))
        base = np.log1p(-w) - theta * u
        v = (np.logaddexp(base, np.log(w)) - np.logaddexp(base, np.log(w) - theta)) / theta
        return np.column_stack([u, v if params[0] >= 0 else 1 - v])

    def tau(self, params: Array) -> Array:
        return np.sign(params) * FrankCopula().tau(abs(params[0]))

    def from_tau(self, tau: Array) -> Array:
        mean_tau = tau.mean()

        def compute_residual(theta: float) -> float:
            return float(self.tau(np.array([theta]))[0] - abs(mean_tau))

        magnitude = (
            self.upper
            if compute_residual(self.upper) <= 0
            else optimize.brentq(compute_residual, 0, self.upper)
        )
        return np.array([np.sign(mean_tau) * magnitude])


def _log1mexp(x: Array | float) -> Array:
    """Return log(1 - exp(-x)), accurately for small and large `x`."""
    large_x_value = np.log1p(-np.exp(-np.maximum(x, _LOG1MEXP_CUTOFF)))
    return np.where(x > _LOG1MEXP_CUTOFF, large_x_value, np.log(-np.expm1(-x)))


class MultivariateFrank(Frank):
    """The Frank copula of three or more series, which allows only positive dependence."""

    lower = 0.0

    def _compute_neg_log_h(self, u: Array, params: Array) -> tuple[float, Array]:
        """Return theta and -log(h), where the cdf is -log(1 - h) / theta."""
        theta = max(params[0], _MIN_MULTIVARIATE_FRANK_THETA)
        marginal_terms = _log1mexp(theta * u).sum(axis=1)
        return theta, (self.size - 1) * _log1mexp(theta) - marginal_terms

    def _compute_eulerian_numbers(self) -> Array:
        """Return P's coefficients: the last generator derivative is P(h) h / (1 - h)^size."""
        coefficients = np.ones(1)
        for order in range(2, self.size):
            k = np.arange(order)
            coefficients = (k + 1) * np.r_[coefficients, 0] + (order - k) * np.r_[0, coefficients]
        return coefficients

    def logpdf(self, u: Array, params: Array) -> Array:
        theta, neg_log_h = self._compute_neg_log_h(u, params)
        constant = (self.size - 1) * np.log(theta / -np.expm1(-theta))
        polynomial = np.log(polyval(np.exp(-neg_log_h), self._compute_eulerian_numbers()))
        return constant - theta * u.sum(axis=1) + polynomial - self.size * _log1mexp(neg_log_h)

    def cdf(self, u: Array, params: Array) -> Array:
        theta, neg_log_h = self._compute_neg_log_h(u, params)
        return -_log1mexp(neg_log_h) / theta

    def sample(self, count: int, params: Array, rng: np.random.Generator) -> Array:
        # The series share a logarithmic frailty, which is a geometric mixture. NumPy's
        # logseries sampler fails once 1 - exp(-theta) rounds to 1.
        theta = max(params[0], _MIN_MULTIVARIATE_FRANK_SAMPLING_THETA)
        rate = -_log1mexp(theta * (1 - rng.uniform(size=count)))
        frailty = 1 + np.floor(rng.exponential(size=count) / rate)
        neg_logs = rng.exponential(size=(count, self.size)) / frailty[:, None]
        return -_log1mexp(neg_logs - _log1mexp(theta)) / theta
