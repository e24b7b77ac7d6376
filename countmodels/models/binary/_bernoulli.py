"""The Bernoulli distribution and its links."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special

from countmodels._cext.optimizers import regression as kernel
from countmodels._utils._typing import Array
from countmodels.distributions._distribution import ConditionalDistribution


class Bernoulli(ConditionalDistribution):
    """Stores both probabilities, since either may be too near 1 to give the other accurately."""

    def __init__(self, mean: Array, zero_probability: Array) -> None:
        self.mean = mean
        self.zero_probability = zero_probability

    def __getitem__(self, rows: slice | Array) -> Bernoulli:
        return Bernoulli(self.mean[rows], self.zero_probability[rows])

    @property
    def var(self) -> Array:
        return self.mean * self.zero_probability

    def _select_values(
        self, k: Array, cases: list[Array], values: list[Array | float], default: float
    ) -> Array:
        """Apply `np.select`, with NaN where the count or its mean is missing."""
        return np.select([np.isnan(k + self.mean), *cases], [np.nan, *values], default)

    def logpmf(self, k: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(
                self._select_values(k, [k == 0, k == 1], [self.zero_probability, self.mean], 0)
            )

    def cdf(self, k: Array) -> Array:
        return self._select_values(k, [k < 0, k < 1], [0, self.zero_probability], 1)

    def sf(self, k: Array) -> Array:
        return self._select_values(k, [k < 0, k < 1], [1, self.mean], 0)

    def quantile(self, q: float) -> Array:
        return self._select_values(self.mean, [self.zero_probability < q], [1], 0)

    def mode(self) -> Array:
        return self.quantile(0.5)

    def laplace_transform(self, s: Array | float) -> Array:
        return self.zero_probability + self.mean * np.exp(-s)

    def sum_squared_pmf(self) -> Array:
        return self.mean**2 + self.zero_probability**2

    def gini_mean_difference(self) -> Array:
        return 2 * self.var

    def mean_absolute_deviation(self, k: Array) -> Array:
        return self.zero_probability * np.abs(k) + self.mean * np.abs(k - 1)


@dataclass(frozen=True)
class BinaryLink:
    """The distribution of symmetric noise. A count is 1 if predictor plus noise is positive."""

    term: type[kernel.Term]
    cdf: Callable[[Array], Array]
    quantile: Callable[[Array], Array]
    density: Callable[[Array], Array]
    draw: Callable[..., Array]

    def build_distribution(self, predictor: Array) -> Bernoulli:
        return Bernoulli(self.cdf(predictor), self.cdf(-predictor))


BINARY_LINKS = {
    "logit": BinaryLink(
        kernel.Logit,
        special.expit,
        special.logit,
        lambda x: special.expit(x) * special.expit(-x),
        Generator.logistic,
    ),
    "probit": BinaryLink(
        kernel.Probit,
        special.ndtr,
        special.ndtri,
        lambda x: np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi),
        Generator.standard_normal,
    ),
}
