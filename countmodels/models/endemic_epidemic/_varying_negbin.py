"""The negative binomial distribution with a dispersion for each count."""

import numpy as np

from countmodels._cext.endemic_epidemic import varying_negbin as kernel
from countmodels._utils._typing import Array
from countmodels.distributions._distribution import ConditionalDistribution
from countmodels.distributions.families._negbin import NegativeBinomial

# Clipping the log mean keeps the dispersion finite at a mean of zero.
_MAX_ABS_LOG_MEAN = 200


def compute_power_dispersion(log_means: Array, dispersion: Array, power: float) -> Array:
    """Return d such that mean + d * mean^2 equals mean + dispersion * mean^power."""
    if power == 2:
        return dispersion + np.zeros(log_means.shape)
    return dispersion * np.exp(
        (power - 2) * np.clip(log_means, -_MAX_ABS_LOG_MEAN, _MAX_ABS_LOG_MEAN)
    )


class VaryingNegativeBinomial(NegativeBinomial):
    """Its one shape is an array like the mean."""

    @classmethod
    def from_power_variance(
        cls, mean: Array, dispersion: Array, power: float
    ) -> VaryingNegativeBinomial:
        with np.errstate(divide="ignore", invalid="ignore"):
            return cls(mean, compute_power_dispersion(np.log(mean), dispersion, power))

    def __getitem__(self, rows: slice | Array) -> VaryingNegativeBinomial:
        return type(self)(self.mean[rows], self.excess[rows])

    def logpmf(self, k: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            log_means = np.log(self.mean)
        arrays = np.broadcast_arrays(np.asarray(k, float), self.mean, log_means, self.excess)
        counts, means, log_means, dispersions = (array.ravel() for array in arrays)
        return kernel.compute_terms(counts, means, log_means, dispersions)[0].reshape(
            arrays[0].shape
        )

    def sum_laplace_residuals(self, counts: Array, nodes: Array) -> Array:
        return ConditionalDistribution.sum_laplace_residuals(self, counts, nodes)
