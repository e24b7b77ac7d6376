"""The binomial family."""

import numpy as np
from scipy import special

from countmodels._cext.families import binomial as compiled
from countmodels._utils._typing import Array
from countmodels.distributions.families._bounded import BoundedFamily


class Binomial(BoundedFamily):
    title = "Binomial"
    kernel = compiled.Binomial

    @staticmethod
    def estimate_start_shapes(counts: Array, mean: float) -> list[float]:
        return []

    def _compute_tail(self, k: Array, upper: bool) -> Array:
        k = np.floor(k)
        beta = special.betainc if upper else special.betaincc
        tail = beta(np.maximum(k, 0) + 1, np.maximum(self.trials - k, 1), self.success_probability)
        return np.where(k < 0, float(upper), np.where(k >= self.trials, float(not upper), tail))

    def cdf(self, k: Array) -> Array:
        return self._compute_tail(k, upper=False)

    def sf(self, k: Array) -> Array:
        return self._compute_tail(k, upper=True)

    def laplace_transform(self, s: Array | float) -> Array:
        return np.exp(special.xlog1py(self.trials, self.success_probability * np.expm1(-s)))
