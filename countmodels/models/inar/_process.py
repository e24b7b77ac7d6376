"""The base class of processes with a thinning coefficient for each series."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import override

import numpy as np

from countmodels._cext.optimizers.regression import Term
from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.data._panel import Covariates
from countmodels.distributions.links._link import MIN_POSITIVE_INTERCEPT
from countmodels.estimation._maximize import Solution
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.inar._equation import ThinningEquation
from countmodels.models.inar._innovations import Innovation
from countmodels.models.inar._likelihood import ProfiledLikelihood, profile_shape
from countmodels.models.inar._thinned_distribution import (
    MAX_CONVOLVED_COUNT,
    MAX_COUNT,
    USE_INGARCH_HINT,
    ThinnedDistribution,
    build_univariate_term,
)
from countmodels.process._checks import (
    check_separation,
    check_stationarity,
    validate_covariate_signs,
)
from countmodels.process._dynamics import LinearDynamics
from countmodels.process._lagged import LaggedSample, MarkovProcess
from countmodels.process._protocols import FitWarning
from countmodels.process._regression import RegressionLikelihood, RegressionProcess
from countmodels.process._specification_checks import check_specification

# Initial parameters before projection. Only a profiled shape keeps this value as its start.
_START_SHAPE = 5.0
# The relative innovation mean below which a fit warns of separation.
_SEPARATION_THRESHOLD = 1e-7


class ThinningProcess(MarkovProcess, RegressionProcess):
    """`has_quadratic_cost` is true if a transition's cost is quadratic in its count."""

    def __init__(
        self,
        sample: LaggedSample,
        equation: ThinningEquation,
        space: ParameterSpace,
        has_quadratic_cost: bool,
    ) -> None:
        self.sample = sample
        self.equation = equation
        self.space = space
        self._count_limit = MAX_CONVOLVED_COUNT if has_quadratic_cost else MAX_COUNT
        if sample.panel.has_data:
            validate_covariate_signs(equation.link, sample.panel, sample.panel.covariates)
            _ = self.max_count

    @abstractmethod
    def build_innovation(self, params: Array) -> Innovation:
        """Return the marginal innovation distribution of each series."""

    @abstractmethod
    def build_dynamics(self, params: Array) -> LinearDynamics: ...

    @abstractmethod
    @override
    def build_lagged_distribution(
        self, params: Array, previous: Array, covariates: Covariates
    ) -> ThinnedDistribution: ...

    @override
    def build_distribution(self, params: Array) -> ThinnedDistribution:
        return self.build_lagged_distribution(
            params, self.sample.lagged_counts, self.sample.panel.covariates
        )

    def _build_thinned_distribution(
        self, params: Array, previous: Array, coefficients: Array, means: Array, offset: Array
    ) -> ThinnedDistribution:
        if self.sample.panel.has_offset:
            coefficients = np.where(offset[:, :, None] == -np.inf, 0, coefficients)
        operator = self.equation.build_operator(params)
        return ThinnedDistribution(
            operator, self.build_innovation(params), previous, coefficients, means
        )

    @cached_property
    def max_count(self) -> int:
        history = self.sample.history
        max_count = np.fmax.reduce(history, axis=None, initial=0)
        if max_count > self._count_limit:
            raise InputError(
                "The count at "
                f"{self.sample.panel.records.describe_location(history > self._count_limit)} "
                f"exceeds this thinning model's limit of {self._count_limit:,}. {USE_INGARCH_HINT}"
            )
        return int(max_count)

    @override
    def build_term(self, params: Array) -> Term:
        operator = self.equation.build_operator(params)
        lag_count = len(self.sample.lags)
        return build_univariate_term(
            operator, self.build_innovation(params), lag_count, self.max_count
        )

    @override
    def build_likelihood(self) -> RegressionLikelihood:
        return ProfiledLikelihood(self) if self.equation.is_profiled else RegressionLikelihood(self)

    def _search_maximum(
        self,
        maximize: Callable[[ParameterSpace, Array, bool], Solution],
        space: ParameterSpace,
        start: Array | None,
    ) -> Solution:
        """`maximize` is like `RegressionLikelihood.maximize`, and keeps the shape fixed."""
        params = space.make_feasible(np.full(len(space), _START_SHAPE)) if start is None else start
        best = maximize(space, params, start is not None)
        if self.equation.is_profiled and space.free_mask[-1]:
            return profile_shape(lambda params: maximize(space, params, True), best)
        return best

    @override
    def validate_params(self, params: Array) -> None:
        space = self.space
        upper = space.upper.copy()
        lower = np.where(space.lower == MIN_POSITIVE_INTERCEPT, 0, space.lower)
        upper[self.equation.thinning_slice] = self.equation.operator_class.max_coefficient
        constraint_upper = np.where(
            (space.constraint_upper > 0) & (space.constraint_upper < 1),
            np.inf,
            space.constraint_upper,
        )
        replace(space, lower=lower, upper=upper, constraint_upper=constraint_upper).validate_params(
            params
        )

    @override
    def list_warnings(self, params: Array, space: ParameterSpace) -> list[FitWarning]:
        thinning_slice = self.equation.thinning_slice
        boundary_mask = space.get_active_constraint_mask(params, stationarity_only=True)
        boundary_mask[thinning_slice] |= (space.free_mask & (params >= space.upper))[thinning_slice]
        sample = self.sample
        distribution = self.build_distribution(params)
        warning_list = check_stationarity(self.build_dynamics(params), space, boundary_mask)
        warning_list += check_separation(
            self.equation.link,
            sample,
            sample.likelihood_mask,
            lambda: distribution.means,
            _SEPARATION_THRESHOLD,
        )
        overdispersion_hint = (
            "Use innovation='negbin' or another thinning, or an INGARCH with family='negbin'."
        )
        return warning_list + check_specification(
            self, params, space, distribution.__getitem__, overdispersion_hint
        )

    @override
    def get_covariate_indices(self, covariate: int) -> list[int]:
        return self.equation.get_terms(np.arange(len(self.space)), 1 + covariate, 1)[0].tolist()
