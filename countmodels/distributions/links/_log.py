"""The log link."""

import numpy as np

from countmodels._cext.links import log as compiled
from countmodels._utils._typing import Array
from countmodels.distributions.links._link import Link


class Log(Link):
    name = "log"
    kernel = compiled.Log()
    is_linear = False
    allows_negative = True
    takes_offset = True

    def mean(self, predictor: Array, offset: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(predictor + offset)

    def predictor(self, mean: Array, offset: Array) -> Array:
        return np.log(mean) - offset

    def mean_derivative(self, mean: Array, trials: Array | float = np.inf) -> Array:
        return mean

    def feedback(self, counts: Array, offset: Array) -> Array:
        return np.log1p(counts) - offset
