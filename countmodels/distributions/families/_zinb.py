"""The zero-inflated negative binomial family."""

from typing import ClassVar

import numpy as np

from countmodels._cext.families import zinb as compiled
from countmodels._utils._typing import Array
from countmodels.distributions.families._family import MIN_START_SHAPE
from countmodels.distributions.families._inflated import MAX_INFLATION, ZeroInflated
from countmodels.distributions.families._negbin import NegativeBinomial


class ZeroInflatedNegativeBinomial(ZeroInflated):
    title = "Zero-inflated neg. binomial"
    has_transform = True
    supports_qml = True
    kernel = compiled.ZeroInflatedNegativeBinomial
    shape_upper_bounds: ClassVar = {"dispersion": np.inf, "inflation": MAX_INFLATION}
    count_family = NegativeBinomial

    @staticmethod
    def estimate_start_shapes(counts: Array, mean: float) -> list[float]:
        """Start the inflation at half the excess zeros, since either shape can explain them."""
        excess_zeros = float((counts == 0).mean() - np.exp(-mean))
        positive = counts[counts > 0]
        dispersion = NegativeBinomial.estimate_start_shapes(positive, float(positive.mean()))
        return [*dispersion, max(excess_zeros / 2, MIN_START_SHAPE)]
