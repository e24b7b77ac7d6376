"""Zero inflation of another family."""

from typing import ClassVar

import numpy as np

from countmodels._utils._typing import Array
from countmodels.distributions.families._family import Family

MAX_INFLATION = 1 - 1e-6


class ZeroInflated(Family):
    """Zero with probability `inflation`, the last shape; otherwise a count from `count_family`.

    That count's mean is the one that gives the stated mean overall.
    """

    count_family: ClassVar[type[Family]]

    @property
    def inflation(self) -> Array:
        return self.shapes[-1]

    @property
    def _count_distribution(self) -> Family:
        return self.count_family(self.mean / (1 - self.inflation), *self.shapes[:-1])

    @property
    def excess(self) -> Array:
        return (self._count_distribution.excess + self.inflation) / (1 - self.inflation)

    def cdf(self, k: Array) -> Array:
        count_cdf = self._count_distribution.cdf(k)
        return np.where(k >= 0, self.inflation, 0) + (1 - self.inflation) * count_cdf

    def sf(self, k: Array) -> Array:
        count_sf = self._count_distribution.sf(k)
        return np.where(k < 0, self.inflation, 0) + (1 - self.inflation) * count_sf

    def laplace_transform(self, s: Array | float) -> Array:
        return self.inflation + (1 - self.inflation) * self._count_distribution.laplace_transform(s)

    def sum_squared_pmf(self) -> Array:
        inflation = self.inflation
        count_distribution = self._count_distribution
        cross_term = 2 * inflation * (1 - inflation) * count_distribution.pmf(np.zeros(()))
        return (
            inflation**2 + cross_term + (1 - inflation) ** 2 * count_distribution.sum_squared_pmf()
        )

    def gini_mean_difference(self) -> Array:
        inflation = self.inflation
        return (
            2 * inflation * self.mean
            + (1 - inflation) ** 2 * self._count_distribution.gini_mean_difference()
        )

    def mean_absolute_deviation(self, k: Array) -> Array:
        count_deviation = self._count_distribution.mean_absolute_deviation(k)
        return self.inflation * k + (1 - self.inflation) * count_deviation
