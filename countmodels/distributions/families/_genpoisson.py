"""The generalised Poisson family (Consul and Jain, 1973), parameterized by its mean."""

from typing import ClassVar

import numpy as np

from countmodels._cext.families import genpoisson as compiled
from countmodels._utils._typing import Array
from countmodels.distributions.families._family import (
    MIN_START_SHAPE,
    START_DISPERSION_POWER,
    Family,
    compute_dispersion_index,
)


class GeneralizedPoisson(Family):
    """Never underdispersed, since a negative dispersion gives no valid distribution."""

    title = "Generalised Poisson"
    has_transform = True
    kernel = compiled.GeneralizedPoisson
    shape_upper_bounds: ClassVar = {"dispersion": np.inf}

    @staticmethod
    def estimate_start_shapes(counts: Array, mean: float) -> list[float]:
        """Start below the marginal overdispersion, since the dynamics explain some of it."""
        dispersion_index = compute_dispersion_index(counts, mean)
        return [max(dispersion_index ** (START_DISPERSION_POWER / 2) - 1, MIN_START_SHAPE)]

    @property
    def scale(self) -> Array:
        return (1 + self.shapes[0]) ** 2

    def laplace_transform(self, s: Array | float) -> Array:
        return np.exp(-self.mean * np.vectorize(compiled.laplace_exponent)(self.shapes[0], s))
