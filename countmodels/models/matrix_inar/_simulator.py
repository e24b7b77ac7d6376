"""Paths and forecasts of a matrix INAR."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import override

import numpy as np
from numpy.random import Generator

from countmodels._cext.matrix_inar import simulation as kernel
from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_element_count
from countmodels.distributions._distribution import ConcatenatedDistribution, Distribution
from countmodels.distributions._predictive import (
    PathMixturePredictive,
    Paths,
    PredictiveDistribution,
)
from countmodels.models.matrix_inar._covariances import compute_forecast_variances
from countmodels.models.matrix_inar._innovations import MatrixInnovations
from countmodels.process._checks import translate_overflow_error, validate_no_overflow
from countmodels.process._simulators import LagSimulator


@dataclass(frozen=True)
class MatrixForecaster:
    """Paths and moments over the forecast periods.

    `validate_nonnegative` raises if a coefficient is negative.
    """

    effects: Array
    lags: tuple[int, ...]
    innovations: MatrixInnovations
    params: Array
    innovation_means: Array
    get_past_counts: Callable[[], Array]
    validate_nonnegative: Callable[[], None]

    def draw(self, paths: int, rng: Generator) -> Paths:
        self.validate_nonnegative()
        validate_element_count(
            paths * self.innovation_means.size, "That simulation", "Use fewer steps."
        )
        innovations = self.innovations
        shape = (paths, *self.innovation_means.shape)
        has_scores = innovations.structure is not None
        counts = np.empty(shape)
        if has_scores:
            cholesky_factor = np.linalg.cholesky(innovations.build_corr(self.params))
            counts = (
                rng.standard_normal(shape).reshape(-1, len(cholesky_factor)) @ cholesky_factor.T
            ).reshape(shape)
        with translate_overflow_error():
            means = kernel.simulate(
                self.effects,
                np.array(self.lags, np.intp),
                np.ascontiguousarray(self.get_past_counts()),
                self.innovation_means,
                innovations.get_dispersions(self.params),
                counts,
                has_scores,
                rng,
            )
        return Paths(counts, means)

    def compute_survivor_means(self) -> Array:
        """Return the mean of each period's counts minus the mean of their innovations."""
        max_lag = self.lags[-1]
        survivors = np.empty(self.innovation_means.shape)
        means = np.vstack([self.get_past_counts(), self.innovation_means])
        rows = max_lag - np.array(self.lags)
        matrix = np.hstack(list(self.effects))
        for step in range(len(survivors)):
            survivors[step] = matrix @ means[rows + step].ravel()
            means[max_lag + step] += survivors[step]
            validate_no_overflow(np.abs(means[max_lag + step]))
        return survivors

    def compute_mean(self) -> Array:
        return self.compute_survivor_means() + self.innovation_means

    def _iter_error_covariances(self) -> Iterator[Array]:
        excess_covariance = np.empty(0)
        for step, (mean, innovation_means) in enumerate(
            zip(self.compute_mean(), self.innovation_means, strict=True)
        ):
            if step == 0 or (innovation_means != self.innovation_means[step - 1]).any():
                excess_covariance = self.innovations.compute_excess_covariance(
                    self.params, innovation_means
                )
            yield np.diag(mean) + excess_covariance

    def compute_var(self) -> Array:
        self.validate_nonnegative()
        return compute_forecast_variances(
            self.effects, self.lags, len(self.innovation_means), self._iter_error_covariances()
        )


class _MatrixForecast(PredictiveDistribution):
    """Distributions are exact up to the shortest lag, then mixtures over the survivors' means."""

    def __init__(self, forecaster: MatrixForecaster, paths: int, seed: int) -> None:
        self._forecaster = forecaster
        self._paths = paths
        self._seed = seed

    @cached_property
    def _simulated_paths(self) -> Paths:
        return self._forecaster.draw(self._paths, np.random.default_rng(self._seed))

    @cached_property
    @override
    def mean(self) -> Array:
        return self._forecaster.compute_mean()

    @cached_property
    @override
    def var(self) -> Array:
        return self._forecaster.compute_var()

    @property
    @override
    def paths(self) -> Array:
        return self._simulated_paths.counts

    @cached_property
    @override
    def distribution(self) -> Distribution:  # type: ignore[override]
        forecaster = self._forecaster
        exact_steps = self._forecaster.lags[0]
        build_distribution = partial(forecaster.innovations.build_distribution, forecaster.params)
        exact_survivors, later_survivors = np.split(
            forecaster.compute_survivor_means(), [exact_steps]
        )
        exact = build_distribution(exact_survivors, forecaster.innovation_means[:exact_steps])
        innovation_means = forecaster.innovation_means[exact_steps:]
        if not len(innovation_means):
            return exact
        counts, means = (values[:, exact_steps:] for values in self._simulated_paths)
        mixture = PathMixturePredictive(
            lambda: Paths(counts, np.maximum(means - innovation_means, 0)),
            lambda survivors: build_distribution(
                survivors, innovation_means[: survivors.shape[-2]]
            ),
            0,
            lambda: later_survivors,
        )
        return ConcatenatedDistribution([exact, mixture.distribution])


@dataclass(frozen=True, kw_only=True)
class InnovationSimulator(LagSimulator):
    """For negative binomial innovations, where the mean does not determine the distribution."""

    forecaster: MatrixForecaster

    @override
    def predict(self, paths: int, seed: int) -> PredictiveDistribution:
        return _MatrixForecast(self.forecaster, paths, seed)
