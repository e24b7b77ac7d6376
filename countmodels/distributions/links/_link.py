"""The link protocol."""

from abc import abstractmethod
from typing import Protocol

import numpy as np

from countmodels._cext.links import link as compiled
from countmodels._utils._typing import Array

# The minimum intercept where the predictor must be positive.
MIN_POSITIVE_INTERCEPT = 1e-8


class Link(Protocol):
    """Maps a linear predictor to a mean, and past counts to the predictor's scale."""

    name: str
    kernel: compiled.Link
    # Whether the mean is the predictor itself, so that forecast moments follow linear recursions.
    is_linear: bool
    # Whether every predictor gives a positive mean. If not, no term may be negative.
    allows_negative: bool
    takes_offset: bool

    @abstractmethod
    def mean(self, predictor: Array, offset: Array) -> Array: ...

    @abstractmethod
    def predictor(self, mean: Array, offset: Array) -> Array:
        """The inverse of `mean`."""

    @abstractmethod
    def mean_derivative(self, mean: Array, trials: Array | float = np.inf) -> Array:
        """Return the derivative of the mean with respect to the predictor."""

    @abstractmethod
    def feedback(self, counts: Array, offset: Array) -> Array:
        """Return z: `counts` transformed to the scale on which they enter later predictors."""

    @property
    def min_intercept(self) -> float:
        return -np.inf if self.allows_negative else MIN_POSITIVE_INTERCEPT

    @property
    def min_coefficient(self) -> float:
        return -np.inf if self.allows_negative else 0.0
