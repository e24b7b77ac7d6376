"""Forecasts that allow for parameter uncertainty: a mixture over drawn parameters."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from operator import attrgetter
from typing import cast

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.data._panel import Covariates
from countmodels.distributions._distribution import Distribution, EqualWeightMixture
from countmodels.distributions._predictive import (
    PathMixturePredictive,
    Paths,
    PredictiveDistribution,
)
from countmodels.process._fit import Fit, ParameterDraw
from countmodels.process._protocols import CountProcess, HasBaseline, Simulator
from countmodels.process._simulators import MeanSimulator

# A draw whose forecast variance exceeds that at the estimates by this factor has diverged.
_MAX_VARIANCE_RATIO = 1e4


def _simulate_counts(simulator: Simulator, path_count: int, rng: np.random.Generator) -> Array:
    return simulator.simulate(path_count, rng)


def _draw_forecast_paths(simulator: Simulator, path_count: int, rng: np.random.Generator) -> Paths:
    return cast(MeanSimulator, simulator).draw_forecast_paths(path_count, rng)


def _predict_distribution(simulator: Simulator, path_count: int, seed: int) -> Distribution:
    return simulator.predict(path_count, seed).distribution


class UncertainForecast(PredictiveDistribution):
    """A mixture over parameter draws, whose mean is that of the plug-in forecast.

    The point estimates replace a draw that diverges, both in the paths and in the distribution.
    `_evaluate_draw` defines divergence.
    """

    def __init__(
        self,
        fit: Fit[CountProcess],
        draws: Callable[[], list[ParameterDraw]],
        covariates: Covariates,
        plug_in_simulator: Simulator,
        path_count: int,
        seed: int,
    ) -> None:
        self._process = fit.process
        self._draws = draws
        self._covariates = covariates
        self._plug_in_simulator = plug_in_simulator
        self._path_count = path_count
        self._seed = seed

    @cached_property
    def mean(self) -> Array:
        return self._plug_in_simulator.predict(self._path_count, self._seed).mean

    @cached_property
    def _simulators(self) -> list[Simulator]:
        # Estimates that define no distribution raise here, although their draws would be valid.
        self._plug_in_simulator.simulate(1, np.random.default_rng(0))
        process = self._process
        covariates = self._covariates
        draws = self._draws()
        simulators = [process.build_simulator(*draw, covariates) for draw in draws]
        if not isinstance(process, HasBaseline):
            return simulators
        # The exponential of a normal error is too large on average, so the baseline is corrected.
        average = np.mean([simulator.predict(1, 0).mean for simulator in simulators], axis=0)
        ratio = np.divide(self.mean, average, np.ones(average.shape), where=self.mean > 0)
        covariates = replace(covariates, offset=covariates.offset + np.log(ratio))
        return [process.build_simulator(*draw, covariates) for draw in draws]

    @cached_property
    def _plug_in_distribution(self) -> Distribution:
        """The distribution at the point estimates, from as many paths as one draw has."""
        path_count = self._path_count // len(self._simulators) + 1
        return self._plug_in_simulator.predict(path_count, self._seed).distribution

    def _is_variance_excessive(self, variance: Array) -> bool:
        # The limit is never below the ratio, so most forecasts need no plug-in distribution.
        if not (variance > _MAX_VARIANCE_RATIO).any():
            return False
        plug_in = self._plug_in_distribution
        return bool((variance > _MAX_VARIANCE_RATIO * (plug_in.var + plug_in.mean + 1)).any())

    def _evaluate_draw[T](
        self, evaluate: Callable[[], T], get_variance: Callable[[T], Array]
    ) -> T | None:
        """Return `evaluate()`, or None if the draw diverges.

        A draw diverges if its simulation overflows, or if its variance in any period and series
        exceeds `_MAX_VARIANCE_RATIO` times the plug-in forecast's variance + mean + 1.
        """
        try:
            forecast = evaluate()
            variance = get_variance(forecast)
        except InputError:
            return None
        return None if self._is_variance_excessive(variance) else forecast

    def _simulate_draws[T](
        self,
        simulate: Callable[[Simulator, int, np.random.Generator], T],
        get_variance: Callable[[T], Array],
    ) -> list[T]:
        """Return one batch of paths from `simulate` for each draw."""
        rng = np.random.default_rng(self._seed)
        batches = []
        for simulator, path_count in self._allocate_paths():
            batch = self._evaluate_draw(partial(simulate, simulator, path_count, rng), get_variance)
            if batch is None:
                batch = simulate(self._plug_in_simulator, path_count, rng)
            batches.append(batch)
        return batches

    def _allocate_paths(self) -> list[tuple[Simulator, int]]:
        """Return each simulator that is allocated any paths, with its path count."""
        sizes = map(len, np.array_split(np.arange(self._path_count), len(self._simulators)))
        return [
            (simulator, size)
            for simulator, size in zip(self._simulators, sizes, strict=True)
            if size
        ]

    @cached_property
    def _mixture(self) -> PathMixturePredictive | None:
        """The mixture over simulated means; None unless a mean determines its distribution."""
        if not isinstance(self._plug_in_simulator, MeanSimulator):
            return None

        def simulate() -> Paths:
            path_batches = self._simulate_draws(
                _draw_forecast_paths, lambda paths: paths.counts.var(axis=0)
            )
            return Paths(*map(np.concatenate, zip(*path_batches, strict=True)))

        is_centred = isinstance(self._process, HasBaseline)
        mean = (lambda: self.mean) if is_centred else None
        return PathMixturePredictive(
            simulate,
            self._plug_in_simulator.distribution_at,
            0,
            mean,
            None,
            self._plug_in_simulator.trials,
        )

    @cached_property
    def paths(self) -> Array:
        if self._mixture is not None:
            return self._mixture.paths
        return np.concatenate(
            self._simulate_draws(_simulate_counts, lambda counts: counts.var(axis=0))
        )

    @cached_property
    def distribution(self) -> Distribution:  # type: ignore[override]
        if self._mixture is not None:
            return self._mixture.distribution
        distributions = [
            self._evaluate_draw(
                partial(_predict_distribution, *allocation, seed), attrgetter("var")
            )
            or self._plug_in_distribution
            for seed, allocation in enumerate(self._allocate_paths(), self._seed)
        ]
        return EqualWeightMixture(distributions)
