"""The innovation distributions: their moments, generating functions and kernel names."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self, override

import numpy as np
from scipy import special

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.distributions.families._family import Family
from countmodels.distributions.families._negbin import NegativeBinomial
from countmodels.distributions.families._poisson import Poisson
from countmodels.distributions.families._zip import ZeroInflatedPoisson

# At this dispersion, the negative binomial PGF equals its Poisson limit in floating point.
_MIN_DISPERSION = 1e-30
# An innovation mean may be below the common shock's mean by this relative rounding error.
_SHOCK_TOLERANCE = 1e-9
# The starting value of the shock's mean, as a proportion of the smaller innovation mean.
_START_SHOCK_PROPORTION = 0.1
_START_GAMMA_VARIANCE = 0.2


def _evaluate_negbin_pgf(rate: Array, dispersion: Array | float) -> Array:
    """Return the negative binomial PGF at u, where `rate` is mean * (u - 1)."""
    dispersion = np.maximum(dispersion, _MIN_DISPERSION)
    return np.exp(special.log1p(-dispersion * rate) / -dispersion)


@dataclass(frozen=True)
class Innovation(ABC):
    """Each series' marginal innovation distribution. `shapes` is (series, shape parameters)."""

    # The value of the `innovation` option, which is also the kernel's name for the distribution.
    name: ClassVar[str]
    # Supplies the shapes' names, bounds, starting values and moment estimates.
    shape_family: ClassVar[type[Family]] = Poisson
    # Whether the mean is a parameter and a kernel input, or else a function of `shapes`.
    is_parametric: ClassVar[bool] = True

    shapes: Array

    @property
    def table_size(self) -> int:
        """The number of probabilities that the kernel reads from `shapes`."""
        return 0

    def select_series(self, series: int) -> Self:
        return replace(self, shapes=self.shapes[[series]])

    @abstractmethod
    def compute_variance(self, mean: Array) -> Array:
        """Return the variances in a new array, with the series along the last axis."""

    @abstractmethod
    def evaluate_pgf(self, mean: Array, u: Array) -> Array:
        """Return the PGF at `u`, with the series along the last axis."""


class _QuadraticVarianceInnovation(Innovation):
    """An innovation whose variance is mean + `overdispersion` * mean^2."""

    @property
    @abstractmethod
    def overdispersion(self) -> Array | float: ...

    @override
    def compute_variance(self, mean: Array) -> Array:
        return mean + self.overdispersion * mean**2


class PoissonInnovation(_QuadraticVarianceInnovation):
    """Has no shape."""

    name = "poisson"

    @property
    @override
    def overdispersion(self) -> float:
        return 0.0

    @override
    def evaluate_pgf(self, mean: Array, u: Array) -> Array:
        return np.exp(mean * (u - 1))


class NegativeBinomialInnovation(_QuadraticVarianceInnovation):
    """The shape is the dispersion."""

    name = "negbin"
    shape_family = NegativeBinomial

    @property
    @override
    def overdispersion(self) -> Array:
        return self.shapes[:, 0]

    @override
    def evaluate_pgf(self, mean: Array, u: Array) -> Array:
        return _evaluate_negbin_pgf(mean * (u - 1), self.overdispersion)


class GeometricInnovation(_QuadraticVarianceInnovation):
    """A negative binomial distribution with a dispersion of 1, so it has no shape."""

    name = "geometric"

    @property
    @override
    def overdispersion(self) -> float:
        return 1.0

    @override
    def evaluate_pgf(self, mean: Array, u: Array) -> Array:
        return _evaluate_negbin_pgf(mean * (u - 1), self.overdispersion)


class ZeroInflatedPoissonInnovation(_QuadraticVarianceInnovation):
    """The shape is the probability of a structural zero."""

    name = "zip"
    shape_family = ZeroInflatedPoisson

    @property
    @override
    def overdispersion(self) -> Array:
        inflation = self.shapes[:, 0]
        return inflation / (1 - inflation)

    @override
    def evaluate_pgf(self, mean: Array, u: Array) -> Array:
        inflation = self.shapes[:, 0]
        return inflation + (1 - inflation) * np.exp(mean * (u - 1) / (1 - inflation))


class NonparametricInnovation(Innovation):
    """The shapes are one series' probabilities of the values 1 to `table_size`."""

    name = "nonparametric"
    is_parametric = False

    @property
    @override
    def table_size(self) -> int:
        return self.shapes.shape[1]

    @override
    def compute_variance(self, mean: Array) -> Array:
        return self.shapes @ np.arange(1, self.table_size + 1) ** 2 - mean**2

    @override
    def evaluate_pgf(self, mean: Array, u: Array) -> Array:
        probabilities = self.shapes[0]
        values = np.polyval(np.r_[probabilities[::-1], 1 - probabilities.sum()], u)
        return np.where(np.isnan(mean), np.nan, values)


INNOVATIONS: frozendict[str, type[Innovation]] = frozendict(
    {
        innovation_class.name: innovation_class
        for innovation_class in (
            PoissonInnovation,
            NegativeBinomialInnovation,
            GeometricInnovation,
            ZeroInflatedPoissonInnovation,
            NonparametricInnovation,
        )
    }
)


@dataclass(frozen=True)
class BivariateInnovation(ABC):
    """The joint distribution of two innovations. Arrays of means have the series last."""

    # The value of the `innovation` option, which names the marginal distributions.
    name: ClassVar[str]
    kernel_name: ClassVar[str]
    # The name of `dependence` among the model's parameters.
    parameter_name: ClassVar[str]
    # Whether `dependence` must be at most each innovation mean.
    is_bounded_by_means: ClassVar[bool] = False

    dependence: float

    @staticmethod
    @abstractmethod
    def compute_start_dependence(means: Array, has_offset: bool) -> float:
        """Return the optimizer's starting value, given the two starting `means`."""

    @staticmethod
    @abstractmethod
    def estimate_dependence(residual_products: Array, means: Array) -> float:
        """Return the moment estimate from each period's residual product and `means`."""

    @abstractmethod
    def build_marginals(self) -> Innovation: ...

    @abstractmethod
    def compute_covariance(self, means: Array) -> Array: ...

    @abstractmethod
    def _evaluate_shifted_pgf(self, rate: Array, u_shifted: Array, v_shifted: Array) -> Array:
        """Return the PGF from u - 1, v - 1 and `rate`, their sum weighted by the means."""

    def evaluate_pgf(self, means: Array, u: Array, v: Array) -> Array:
        """Return the joint PGF on a grid, shape (rows, u, v), for `means` of shape (rows, 2)."""
        u_shifted = u[:, None] - 1
        v_shifted = v - 1
        rate = means[:, :1, None] * u_shifted + means[:, 1:, None] * v_shifted
        return self._evaluate_shifted_pgf(rate, u_shifted, v_shifted)

    def validate_means(self, means: Array) -> None:
        if self.is_bounded_by_means and (means < self.dependence * (1 - _SHOCK_TOLERANCE)).any():
            raise InputError(
                f"An innovation mean of {np.nanmin(means):.4g} is below the {self.parameter_name}, "
                f"{self.dependence:.4g}, so the joint distribution is undefined. Use "
                "innovation='negbin'."
            )


class CommonShockInnovation(BivariateInnovation):
    """Poisson counts that both include one Poisson shock, whose mean is `dependence`."""

    name = "poisson"
    kernel_name = "common_shock"
    parameter_name = "covariance"
    is_bounded_by_means = True

    @staticmethod
    @override
    def compute_start_dependence(means: Array, has_offset: bool) -> float:
        # An offset can make any period's mean arbitrarily small.
        return 0.0 if has_offset else _START_SHOCK_PROPORTION * means.min()

    @staticmethod
    @override
    def estimate_dependence(residual_products: Array, means: Array) -> float:
        return min(residual_products.mean(), means.min())

    @override
    def build_marginals(self) -> Innovation:
        return PoissonInnovation(np.empty((2, 0)))

    @override
    def compute_covariance(self, means: Array) -> Array:
        return np.full(means.shape[:-1], self.dependence)

    @override
    def _evaluate_shifted_pgf(self, rate: Array, u_shifted: Array, v_shifted: Array) -> Array:
        return np.exp(rate + self.dependence * u_shifted * v_shifted)


class SharedGammaInnovation(BivariateInnovation):
    """Poisson counts whose means share one gamma factor, whose variance is `dependence`."""

    name = "negbin"
    kernel_name = "shared_gamma"
    parameter_name = "dispersion"

    @staticmethod
    @override
    def compute_start_dependence(means: Array, has_offset: bool) -> float:
        return _START_GAMMA_VARIANCE

    @staticmethod
    @override
    def estimate_dependence(residual_products: Array, means: Array) -> float:
        return residual_products.sum() / means.prod(axis=1).sum()

    @override
    def build_marginals(self) -> Innovation:
        return NegativeBinomialInnovation(np.full((2, 1), self.dependence))

    @override
    def compute_covariance(self, means: Array) -> Array:
        return self.dependence * (means[..., 0] * means[..., 1])

    @override
    def _evaluate_shifted_pgf(self, rate: Array, u_shifted: Array, v_shifted: Array) -> Array:
        return _evaluate_negbin_pgf(rate, self.dependence)


BIVARIATE_INNOVATIONS: frozendict[str, type[BivariateInnovation]] = frozendict(
    {
        innovation_class.name: innovation_class
        for innovation_class in (CommonShockInnovation, SharedGammaInnovation)
    }
)
