"""The Conway-Maxwell-Poisson family, parameterized by its mean (Huang, 2017)."""

from typing import ClassVar

import numpy as np

from countmodels._cext.families import cmp as compiled
from countmodels._utils._typing import Array
from countmodels.distributions.families._family import (
    MIN_START_SHAPE,
    START_DISPERSION_POWER,
    Family,
    compute_dispersion_index,
)

# Counts with only two adjacent values would drive the shape to infinity.
_MAX_SHAPE = 1e4
_MAX_START_SHAPE = 20
_MIN_DISPERSION_INDEX = 1e-3


class ConwayMaxwellPoisson(Family):
    """A shape of 1 is Poisson, 0 is geometric, and more than 1 is underdispersed."""

    title = "Conway-Maxwell-Poisson"
    kernel = compiled.ConwayMaxwellPoisson
    shape_upper_bounds: ClassVar = {"shape": _MAX_SHAPE}
    is_quadratic = False

    @staticmethod
    def estimate_start_shapes(counts: Array, mean: float) -> list[float]:
        dispersion_index = max(compute_dispersion_index(counts, mean), _MIN_DISPERSION_INDEX)
        shape = dispersion_index**-START_DISPERSION_POWER
        return [float(np.clip(shape, MIN_START_SHAPE, _MAX_START_SHAPE))]

    @property
    def var(self) -> Array:
        shape, shapes, (means,) = self._build_kernel_inputs(self.mean)
        return compiled.ConwayMaxwellPoisson().tabulate_variance(shapes, means).reshape(shape)
