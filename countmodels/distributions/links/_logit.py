"""The logit link, for a count of successes. Its offset is the log of the trials."""

import numpy as np
from scipy import special

from countmodels._cext.links import logit as compiled
from countmodels._utils._typing import Array
from countmodels.data._panel import offset_to_trials
from countmodels.distributions.links._link import Link

# Keeps the logit finite where the mean equals the trials.
_MAX_PROBABILITY = 1 - 1e-9


class Logit(Link):
    name = "logit"
    kernel = compiled.Logit()
    is_linear = False
    allows_negative = True
    takes_offset = True

    def mean(self, predictor: Array, offset: Array) -> Array:
        return offset_to_trials(offset) * special.expit(predictor)

    def predictor(self, mean: Array, offset: Array) -> Array:
        return special.logit(np.minimum(mean / np.exp(offset), _MAX_PROBABILITY))

    def mean_derivative(self, mean: Array, trials: Array | float = np.inf) -> Array:
        if np.isinf(trials).any():
            raise TypeError("trials must be finite for the derivative of the logit link.")
        return mean * (1 - mean / np.maximum(trials, 1))

    def feedback(self, counts: Array, offset: Array) -> Array:
        return np.log((counts + 0.5) / (offset_to_trials(offset) - counts + 0.5))
