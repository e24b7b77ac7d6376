"""The beta-binomial family."""

from typing import ClassVar

from countmodels._cext.families import betabinomial as compiled
from countmodels._utils._typing import Array
from countmodels.distributions.families._bounded import BoundedFamily
from countmodels.distributions.families._family import (
    START_DISPERSION_POWER,
    compute_dispersion_index,
)

_MAX_DISPERSION = 1 - 1e-7
_MIN_START_OVERDISPERSION = 0.1
_MAX_START_DISPERSION = 0.5


class BetaBinomial(BoundedFamily):
    """The dispersion is the correlation between two trials of one period."""

    title = "Beta-binomial"
    kernel = compiled.BetaBinomial
    shape_upper_bounds: ClassVar = {"dispersion": _MAX_DISPERSION}

    @staticmethod
    def estimate_start_shapes(counts: Array, mean: float) -> list[float]:
        """Return the starting dispersion, with the largest count as a proxy for the trials."""
        dispersion_index = compute_dispersion_index(counts, mean) ** START_DISPERSION_POWER
        overdispersion = max(dispersion_index - 1, _MIN_START_OVERDISPERSION)
        return [min(overdispersion / (counts.max() + 1), _MAX_START_DISPERSION)]

    @property
    def scale(self) -> Array:
        return 1 + (self.trials - 1) * self.shapes[0]
