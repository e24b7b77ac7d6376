"""The thinning operators: their moments, generating functions and kernel names."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, override

import numpy as np

from countmodels._utils._typing import Array


@dataclass(frozen=True)
class ThinningOperator(ABC):
    """Maps a count x to the total offspring of x + `extra_unit_count` units, each with mean `a`.

    Only an operator that `has_random_coefficient` reads `shape`.
    """

    # The value of the `thinning` option, which is also the kernel's name for the operator.
    name: ClassVar[str]
    # c in the variance of one unit's offspring, a + c a^2.
    curvature: ClassVar[int]
    extra_unit_count: ClassVar[int] = 0
    max_coefficient: ClassVar[float] = np.inf
    # Whether all units share a random `a`, so that their offspring are dependent.
    has_random_coefficient: ClassVar[bool] = False

    shape: float

    @abstractmethod
    def evaluate_unit_pgf(self, a: Array, u: Array) -> Array:
        """Return the PGF of one unit's offspring at `u`, for a fixed coefficient `a`."""

    def compute_unit_variance(self, a: Array) -> Array:
        return a + self.curvature * a**2

    def compute_coefficient_variance(self, a: Array) -> Array:
        return np.zeros_like(a)

    def compute_coefficient_weight(self, units: Array) -> Array:
        """Return the multiplier of the coefficient's variance in the survivors' variance."""
        return units * (units + self.curvature)

    def compute_variance(self, a: Array, count: Array) -> Array:
        """Return the variance of the survivors of `count`."""
        units = count + self.extra_unit_count
        weight = self.compute_coefficient_weight(units)
        return self.compute_unit_variance(a) * units + self.compute_coefficient_variance(a) * weight


class BinomialThinning(ThinningOperator):
    """Each unit survives with probability `a`."""

    name = "binomial"
    curvature = -1
    max_coefficient = 1

    @override
    def evaluate_unit_pgf(self, a: Array, u: Array) -> Array:
        return 1 + a * (u - 1)


class PoissonThinning(ThinningOperator):
    """Each unit's offspring count is Poisson."""

    name = "poisson"
    curvature = 0

    @override
    def evaluate_unit_pgf(self, a: Array, u: Array) -> Array:
        return np.exp(a * (u - 1))


class NegativeBinomialThinning(ThinningOperator):
    """Each unit's offspring count is geometric."""

    name = "negbin"
    curvature = 1

    @override
    def evaluate_unit_pgf(self, a: Array, u: Array) -> Array:
        return 1 / (1 - a * (u - 1))


class ModifiedNegativeBinomialThinning(NegativeBinomialThinning):
    """Has one extra unit, so that a count of zero can have offspring."""

    name = "modified_negbin"
    extra_unit_count = 1


class RandomNegativeBinomialThinning(ModifiedNegativeBinomialThinning):
    """The coefficient is redrawn in each period, from a beta prime distribution with `shape`."""

    name = "random_negbin"
    has_random_coefficient = True

    @override
    def compute_coefficient_variance(self, a: Array) -> Array:
        return a * (1 + a) / (self.shape - 1)


THINNING_OPERATORS: frozendict[str, type[ThinningOperator]] = frozendict(
    {
        operator_class.name: operator_class
        for operator_class in (
            BinomialThinning,
            PoissonThinning,
            NegativeBinomialThinning,
            ModifiedNegativeBinomialThinning,
            RandomNegativeBinomialThinning,
        )
    }
)
