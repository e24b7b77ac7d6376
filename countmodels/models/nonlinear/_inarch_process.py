"""A Poisson process whose mean is a user-defined function of the last count."""

from collections.abc import Callable
from functools import cache, partial
from typing import override

import numpy as np
from numpy.random import Generator

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_element_count
from countmodels.data._panel import Covariates
from countmodels.distributions._predictive import Paths
from countmodels.distributions.families._poisson import Poisson
from countmodels.estimation._differences import compute_numerical_derivatives
from countmodels.estimation._estimator import (
    Estimator,
    FisherScoring,
    Likelihood,
    MaximumLikelihood,
)
from countmodels.estimation._maximize import FitOptions, Solution
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.nonlinear._likelihood import INVALID_MEAN_HINT
from countmodels.process._checks import check_stationarity, validate_no_overflow
from countmodels.process._dynamics import LinearDynamics
from countmodels.process._lagged import LaggedSample, MarkovProcess
from countmodels.process._protocols import FitWarning, Simulator, State, compute_independent_logpmf
from countmodels.process._simulators import MeanSimulator
from countmodels.process._specification_checks import check_specification

# Stationarity is judged by the mean's growth at this count.
LARGE_COUNT = 1e6


class NonlinearINARCHProcess(MarkovProcess, Likelihood):
    warm_refits = True

    def __init__(
        self,
        sample: LaggedSample,
        space: ParameterSpace,
        mean: Callable[[Array, Array], Array],
        default_start: Array,
    ) -> None:
        self.sample = sample
        self.space = space
        self.mean = mean
        self._default_start = default_start

    def _compute_means(self, last_counts: Array, params: Array) -> Array:
        """Return the means, with NaN after a missing count and where the function is invalid."""
        observed_mask = ~np.isnan(last_counts)
        means = np.full(last_counts.shape, np.nan)
        with np.errstate(all="ignore"):
            values = np.asarray(self.mean(last_counts[observed_mask], params.copy()), float)
        if values.shape not in ((), (observed_mask.sum(),)):
            raise InputError(
                f"mean= must return one value for each count, got shape {values.shape} for "
                f"{observed_mask.sum()} counts."
            )
        means[observed_mask] = np.where((values >= 0) & (values < np.inf), values, np.nan)
        return means

    def _compute_valid_means(self, last_counts: Array, params: Array) -> Array:
        means = self._compute_means(last_counts, params)
        invalid_mask = np.isnan(means) & ~np.isnan(last_counts)
        if invalid_mask.any():
            raise InputError(
                "The mean is negative or not finite after a count of "
                f"{last_counts[invalid_mask][0]:g}. {INVALID_MEAN_HINT}"
            )
        return means

    @override
    def build_lagged_distribution(
        self, params: Array, previous: Array, covariates: Covariates
    ) -> Poisson:
        return Poisson(self._compute_valid_means(previous[:, :, 0], params))

    @override
    def build_likelihood(self) -> Likelihood:
        return self

    @override
    def loglikeobs(self, params: Array) -> Array:
        return compute_independent_logpmf(self.build_distribution(params), self.sample.counts)

    @override
    def loglike(self, params: Array) -> float:
        """Return the log-likelihood, which is minus infinity if a mean is not valid."""
        distribution = Poisson(self._compute_means(self.sample.lagged_counts[:, :, 0], params))
        total = distribution.logpmf(self.sample.counts).sum(where=self.sample.likelihood_mask)
        return float(total) if np.isfinite(total) else -np.inf

    def _compute_jacobian(self, params: Array) -> Array:
        means = partial(self._compute_means, self.sample.lagged_counts[:, 0, 0])
        return np.column_stack(compute_numerical_derivatives(means, params, self.space))

    def compute_mean_jacobian(self, params: Array) -> Array:
        return np.column_stack([np.ones(len(self.sample.counts)), self._compute_jacobian(params)])

    def _standardize(self, params: Array) -> tuple[Array, Array]:
        """Return the residuals and the mean's Jacobian, divided by the standard deviation."""
        means = self.build_distribution(params).mean
        likelihood_mask = self.sample.likelihood_mask
        std = np.sqrt(np.maximum(means, 1e-300))
        residuals = np.where(likelihood_mask, (self.sample.counts - means) / std, 0)
        return residuals, np.where(likelihood_mask, self._compute_jacobian(params) / std, 0)

    @override
    def score_obs(self, params: Array) -> Array:
        residuals, jacobian = self._standardize(params)
        return residuals * jacobian

    @override
    def information(self, params: Array) -> Array:
        jacobian = self._standardize(params)[1]
        return jacobian.T @ jacobian

    @override
    def build_estimator(self, options: FitOptions) -> Estimator:
        def search(space: ParameterSpace, start: Array | None) -> Solution:
            # This raises a specific error for an invalid start; the likelihood is just zero.
            self.build_distribution(
                space.make_feasible(self._default_start) if start is None else start
            )
            return FisherScoring(self, self._default_start, options)(space, start)

        return MaximumLikelihood(self, search)

    @override
    def list_warnings(self, params: Array, space: ParameterSpace) -> list[FitWarning]:
        hint = "Use INGARCH with family='negbin'."
        warning_list = check_stationarity(self.build_dynamics(params), space)
        return warning_list + check_specification(
            self, params, space, self.build_distribution(params).__getitem__, hint
        )

    @override
    def build_simulator(self, params: Array, state: State, covariates: Covariates) -> Simulator:
        return MeanSimulator(partial(self._simulate_paths, params, state, len(covariates)), Poisson)

    def _simulate_paths(
        self, params: Array, state: State, steps: int, paths: int, rng: Generator
    ) -> Paths:
        validate_element_count(paths * steps, "That simulation", "Use fewer steps.")

        def compute_next_means(last_counts: Array) -> Array:
            values = self._compute_valid_means(np.asarray(last_counts, float), params)
            validate_no_overflow(values)
            return values[()]

        last_counts = np.full(paths, self.sample.get_validated_history(state, 1).item())
        next_means: Callable[..., Array] = compute_next_means
        if paths == 1:
            # One long path calls the user's function once for each distinct count.
            last_counts = last_counts[0]
            next_means = cache(compute_next_means)
        counts, means = np.empty((2, steps, paths))
        for step in range(steps):
            means[step] = mean = next_means(last_counts)
            counts[step] = last_counts = rng.poisson(mean)
        return Paths(counts.T[:, :, None], means.T[:, :, None])

    def build_dynamics(self, params: Array) -> LinearDynamics:
        with np.errstate(all="ignore"):
            mean = np.asarray(self.mean(np.array([LARGE_COUNT]), params.copy()), float)
        growth = np.maximum(np.nan_to_num(mean), 0).reshape(1, 1) / LARGE_COUNT
        return LinearDynamics(1, {1: growth}, {}, exact=False)

    def compute_level(self, params: Array, covariates: Covariates) -> Array:
        return self._compute_valid_means(np.zeros(1), params)

    @override
    def describe_options(self) -> dict[str, str]:
        return {"Family": "Poisson", "Mean": getattr(self.mean, "__name__", "a function")}
