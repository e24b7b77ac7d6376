"""The interface of a copula family for continuous data.

Points `u` are (rows, series), strictly inside the unit cube.
"""

from abc import ABC, abstractmethod

import numpy as np

from countmodels._utils._typing import Array

# Relative finite-difference steps for the first and second derivatives in theta.
_SCORE_STEP = 1e-4
_INFORMATION_STEP = 2e-3


class CopulaFamily(ABC):
    """The defaults suit a family with one parameter, which all pairs of series share."""

    names: tuple[str, ...] = ("copula.theta",)
    lower: float | Array
    upper: float | Array
    # The number of leading parameters that Kendall's tau determines.
    tau_param_count = 1

    def __init__(self, size: int) -> None:
        self.size = size

    @abstractmethod
    def logpdf(self, u: Array, params: Array) -> Array: ...

    @abstractmethod
    def cdf(self, u: Array, params: Array) -> Array: ...

    @abstractmethod
    def sample(self, count: int, params: Array, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def tau(self, params: Array) -> Array:
        """Return Kendall's tau for each pair of series, or their common value."""

    @abstractmethod
    def from_tau(self, tau: Array) -> Array:
        """Return the parameters implied by Kendall's `tau` of each pair."""

    def is_feasible(self, params: Array) -> bool:
        return True

    def scores(self, u: Array, params: Array) -> Array:
        step = _SCORE_STEP * max(abs(params[0]), 1)
        low = np.maximum(params - step, self.lower)
        high = params + step
        return (self.logpdf(u, high) - self.logpdf(u, low))[:, None] / (high - low)

    def compute_scores_and_information(self, u: Array, params: Array) -> tuple[Array, Array, Array]:
        """Return the scores, the observed information and a positive semidefinite information."""
        scores = self.scores(u, params)
        step = _INFORMATION_STEP * max(abs(params[0]), 1)
        score_decrease = scores.sum(axis=0) - self.scores(u, params + step).sum(axis=0)
        return scores, score_decrease[None] / step, scores.T @ scores
