"""The negative binomial family whose variance is proportional to its mean."""

from functools import cached_property
from typing import ClassVar

import numpy as np

from countmodels._cext.families import negbin1 as compiled
from countmodels._utils._typing import Array
from countmodels.distributions.families._family import (
    MIN_START_SHAPE,
    START_DISPERSION_POWER,
    Family,
    compute_dispersion_index,
)
from countmodels.distributions.families._negbin import NegativeBinomial

# Keeps the equivalent NB2 dispersion finite.
_MIN_MEAN = 1e-60


class NegativeBinomial1(Family):
    title = "Negative binomial (NB1)"
    has_transform = True
    kernel = compiled.NegativeBinomial1
    shape_upper_bounds: ClassVar = {"dispersion": np.inf}

    @staticmethod
    def estimate_start_shapes(counts: Array, mean: float) -> list[float]:
        """Start below the marginal overdispersion, since the dynamics explain some of it."""
        dispersion_index = compute_dispersion_index(counts, mean)
        return [max(dispersion_index**START_DISPERSION_POWER - 1, MIN_START_SHAPE)]

    @property
    def scale(self) -> Array:
        return 1 + self.shapes[0]

    @cached_property
    def _as_nb2(self) -> NegativeBinomial:
        """The equivalent NB2, with one dispersion per mean. Only its closed forms are used."""
        return NegativeBinomial(self.mean, self.shapes[0] / np.maximum(self.mean, _MIN_MEAN))

    def cdf(self, k: Array) -> Array:
        return self._as_nb2.cdf(k)

    def sf(self, k: Array) -> Array:
        return self._as_nb2.sf(k)

    def laplace_transform(self, s: Array | float) -> Array:
        return self._as_nb2.laplace_transform(s)

    def sum_squared_pmf(self) -> Array:
        return self._as_nb2.sum_squared_pmf()

    def gini_mean_difference(self) -> Array:
        return self._as_nb2.gini_mean_difference()
