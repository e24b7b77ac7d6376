"""The zero-inflated Poisson family."""

from typing import ClassVar

import numpy as np

from countmodels._cext.families import zip as compiled
from countmodels._utils._typing import Array
from countmodels.distributions.families._family import MIN_START_SHAPE
from countmodels.distributions.families._inflated import MAX_INFLATION, ZeroInflated
from countmodels.distributions.families._poisson import Poisson


class ZeroInflatedPoisson(ZeroInflated):
    title = "Zero-inflated Poisson"
    has_transform = True
    supports_qml = True
    kernel = compiled.ZeroInflatedPoisson
    shape_upper_bounds: ClassVar = {"inflation": MAX_INFLATION}
    count_family = Poisson

    @staticmethod
    def estimate_start_shapes(counts: Array, mean: float) -> list[float]:
        return [max(float((counts == 0).mean() - np.exp(-mean)), MIN_START_SHAPE)]

    @staticmethod
    def shape_from_overdispersion(overdispersion: float) -> float:
        return min(overdispersion / (1 + overdispersion), MAX_INFLATION)

    def overdispersion_derivative(self) -> Array:
        return 1 / (1 - self.inflation) ** 2
