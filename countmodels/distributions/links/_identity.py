"""The identity link."""

import numpy as np

from countmodels._cext.links import identity as compiled
from countmodels._utils._typing import Array
from countmodels.distributions.links._link import Link


class Identity(Link):
    name = "identity"
    kernel = compiled.Identity()
    is_linear = True
    allows_negative = False
    takes_offset = False

    def mean(self, predictor: Array, offset: Array) -> Array:
        return predictor

    def predictor(self, mean: Array, offset: Array) -> Array:
        return mean

    def mean_derivative(self, mean: Array, trials: Array | float = np.inf) -> Array:
        return np.ones_like(mean)

    def feedback(self, counts: Array, offset: Array) -> Array:
        return counts
