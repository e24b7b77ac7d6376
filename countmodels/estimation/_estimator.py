"""Likelihoods and estimators, and the maximum likelihood estimator."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.estimation._covariance import (
    SANDWICH_COV_TYPES,
    ZERO_LIKELIHOOD_MESSAGE,
    Covariance,
    compute_sandwich,
    invert_information,
)
from countmodels.estimation._maximize import FitOptions, Solution, maximize
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.estimation._sandwich import SandwichParts
from countmodels.estimation.optimizers._projected_newton import maximize_projected_newton

_RELATIVE_STEP = 1e-5
_MIN_PARAMETER_SCALE = 0.1
_SCORING_TOLERANCE = 1e-10


class Likelihood(Protocol):
    """Only the first two methods are required. The others have slow default implementations."""

    space: ParameterSpace

    @abstractmethod
    def loglikeobs(self, params: Array) -> Array:
        """Return each period's term, which is zero if the period is held back or missing."""

    @abstractmethod
    def score_obs(self, params: Array) -> Array:
        """Return the gradient of each term, shape (periods, parameters)."""

    def loglike(self, params: Array) -> float:
        return float(self.loglikeobs(params).sum())

    def score(self, params: Array) -> Array:
        return self.score_obs(params).sum(axis=0)

    def hessian(self, params: Array) -> Array:
        """Return the Hessian from finite differences of the score, within the bounds."""
        columns = []
        for index, step in enumerate(
            np.diag(_RELATIVE_STEP * np.maximum(np.abs(params), _MIN_PARAMETER_SCALE))
        ):
            low = np.maximum(params - step, np.minimum(self.space.lower, params))
            high = np.minimum(params + step, np.maximum(self.space.upper, params))
            columns.append((self.score(high) - self.score(low)) / (high - low)[index])
        return (np.array(columns) + np.array(columns).T) / 2

    def information(self, params: Array) -> Array:
        """Return the Fisher information."""
        message = "This model has no Fisher information."
        raise NotImplementedError(message)

    def fallback_information(self, params: Array) -> Array:
        """Return a positive semi-definite approximation of the negative Hessian."""
        try:
            return self.information(params)
        except InputError, NotImplementedError:
            # An information that is simulated may exceed the model's limits.
            scores = self.score_obs(params)
            return scores.T @ scores

    def compute_information_and_opg(self, params: Array) -> tuple[Array, Array]:
        """Return the negative Hessian, and the sum of the scores' outer products."""
        if not np.isfinite(self.loglike(params)):
            raise InputError(ZERO_LIKELIHOOD_MESSAGE)
        scores = self.score_obs(params)
        return -self.hessian(params), scores.T @ scores


class Estimator(Protocol):
    """Each method's `space` is `get_search_space`, with any parameters that the user fixed."""

    @abstractmethod
    def get_search_space(self) -> ParameterSpace:
        """Return the region to search, which may be larger than the model's space."""

    @abstractmethod
    def estimate(self, space: ParameterSpace, start: Array | None) -> Solution: ...

    @abstractmethod
    def compute_covariance(
        self, params: Array, space: ParameterSpace, cov_type: str, counts: int
    ) -> Covariance:
        """Return the covariance. The number of observations sets the small-sample adjustment."""

    def compute_adjusted_and_nonrobust(
        self, params: Array, space: ParameterSpace, observation_count: int
    ) -> tuple[Covariance, Covariance]:
        """Return the "adjusted" and "nonrobust" covariances, which may share computation."""
        covariance = partial(self.compute_covariance, params, space, counts=observation_count)
        return covariance(cov_type="adjusted"), covariance(cov_type="nonrobust")

    def get_boundary_mask(self, params: Array, space: ParameterSpace) -> Array:
        return space.get_boundary_mask(params)

    def count_free_params(self, params: Array, space: ParameterSpace) -> int:
        return int(space.free_mask.sum())


class NewtonStep(NamedTuple):
    """The step to the maximum of a local quadratic model, and that model's inverse curvature."""

    step: Array
    inverse_information: Array

    @classmethod
    def from_score(cls, score: Array, inverse_information: Array) -> NewtonStep:
        """Take no step in the parameters whose inverse information is NaN."""
        score = np.where(np.isnan(inverse_information.diagonal()), 0, score)
        return cls(np.nan_to_num(inverse_information) @ score, inverse_information)


@runtime_checkable
class HasNewtonStep(Protocol):
    """An `Estimator` that supports linear restrictions without `compute_sandwich_parts`."""

    def compute_newton_step(self, params: Array, space: ParameterSpace) -> NewtonStep: ...


# Maps a space and an optional starting point to the maximum in that space.
SearchFunction = Callable[[ParameterSpace, Array | None], Solution]


@dataclass(frozen=True)
class MaximumLikelihood(Estimator):
    """The maximum likelihood estimator, given a `search` for the maximum.

    Parameters from `first_shape_index` on are shapes, which have no standard error on a bound.
    """

    likelihood: Likelihood
    search: SearchFunction
    first_shape_index: int | None = None

    def get_search_space(self) -> ParameterSpace:
        return self.likelihood.space

    def estimate(self, space: ParameterSpace, start: Array | None) -> Solution:
        return self.search(space, start)

    def get_estimable_mask(self, space: ParameterSpace, on_boundary: Array) -> Array:
        """Return the mask of the parameters that have standard errors."""
        free_mask = space.free_mask
        if self.first_shape_index is not None:
            free_mask[self.first_shape_index :] &= ~on_boundary[self.first_shape_index :]
        return free_mask

    def _compute_bread_and_meat(
        self, params: Array, space: ParameterSpace, cov_type: str
    ) -> tuple[Covariance, Array]:
        likelihood = self.likelihood
        on_boundary = self.get_boundary_mask(params, space)
        information, outer_product = likelihood.compute_information_and_opg(params)
        if cov_type == "fisher":
            information = likelihood.information(params)
        elif cov_type == "opg":
            information = outer_product
        fallback = partial(likelihood.fallback_information, params)
        free_mask = self.get_estimable_mask(space, on_boundary)
        return invert_information(
            information, fallback, space.names, free_mask, on_boundary
        ), outer_product

    def compute_covariance(
        self, params: Array, space: ParameterSpace, cov_type: str, counts: int
    ) -> Covariance:
        bread, meat = self._compute_bread_and_meat(params, space, cov_type)
        if cov_type not in SANDWICH_COV_TYPES:
            return bread
        return compute_sandwich(bread, meat, space.names, cov_type, counts)

    def compute_adjusted_and_nonrobust(
        self, params: Array, space: ParameterSpace, observation_count: int
    ) -> tuple[Covariance, Covariance]:
        bread, meat = self._compute_bread_and_meat(params, space, "adjusted")
        return compute_sandwich(bread, meat, space.names, "adjusted", observation_count), bread

    def compute_sandwich_parts(
        self, params: Array, space: ParameterSpace, by_series: bool
    ) -> SandwichParts:
        inverse_information = self.compute_covariance(params, space, "nonrobust", 0)
        scores = self.likelihood.score_obs(params)
        return SandwichParts.from_inverse_information(scores, inverse_information)

    def compute_newton_step(self, params: Array, space: ParameterSpace) -> NewtonStep:
        inverse_information = self.compute_covariance(params, space, "nonrobust", 0).matrix
        return NewtonStep.from_score(self.likelihood.score(params), inverse_information)


@dataclass(frozen=True)
class FisherScoring:
    """A `SearchFunction` from `default_start` that needs no second derivatives."""

    likelihood: Likelihood
    default_start: Array
    options: FitOptions

    def __call__(self, space: ParameterSpace, start: Array | None) -> Solution:
        start = space.make_feasible(self.default_start if start is None else start)
        newton = partial(maximize_projected_newton, tolerance=_SCORING_TOLERANCE)
        return maximize(self, space, start, self.options, newton)

    def loglike(self, params: Array) -> float:
        return self.likelihood.loglike(params)

    def expected_information(self, params: Array) -> Array:
        return self.likelihood.fallback_information(params)

    def score_and_information(self, params: Array) -> tuple[Array, Array]:
        return self.likelihood.score(params), self.expected_information(params)
