"""Simulators driven by conditional means or by lagged counts, and simulation of the sample."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import override

import numpy as np
from numpy.random import Generator

from countmodels._utils._typing import Array
from countmodels.data._panel import Covariates
from countmodels.distributions._distribution import ConditionalDistribution, Distribution
from countmodels.distributions._predictive import (
    MixtureComponents,
    PathMixturePredictive,
    Paths,
    PredictiveDistribution,
    SimulatedPredictive,
    build_row_distribution,
)
from countmodels.process._checks import validate_no_overflow
from countmodels.process._protocols import CountProcess, Simulator, State


@dataclass(frozen=True)
class MeanSimulator(Simulator):
    """Simulates a process whose conditional mean determines each period's distribution.

    `plug_in_mean` takes each count as its mean, and so is smooth in the parameters. Forecasts use
    any `draw_many` in place of `draw`. The other fields are those of `PathMixturePredictive`.
    """

    draw: Callable[[int, Generator], Paths]
    distribution_at: Callable[..., ConditionalDistribution]
    known_steps: int = 1
    exact_mean: Callable[[], Array] | None = None
    exact_var: Callable[[], Array] | None = None
    plug_in_mean: Callable[[], Array] | None = None
    trials: Array | None = None
    draw_many: Callable[[int, Generator], Paths] | None = None
    propagate: Callable[[], MixtureComponents | None] | None = None

    def draw_forecast_paths(self, paths: int, rng: Generator) -> Paths:
        return (self.draw_many or self.draw)(paths, rng)

    @override
    def simulate(self, paths: int, rng: Generator) -> Array:
        return self.draw(paths, rng).counts

    @override
    def iter_path_distributions(
        self, paths: int, rng: Generator
    ) -> Iterator[ConditionalDistribution]:
        period_means = enumerate(self.draw_forecast_paths(paths, rng).means.swapaxes(0, 1))
        return (
            build_row_distribution(self.distribution_at, self.trials, means, slice(t, t + 1))
            for t, means in period_means
        )

    @override
    def predict(self, paths: int, seed: int) -> PredictiveDistribution:
        def draw() -> Paths:
            return self.draw_forecast_paths(paths, np.random.default_rng(seed))

        exact_inputs = self.known_steps, self.exact_mean, self.exact_var
        return PathMixturePredictive(
            draw, self.distribution_at, *exact_inputs, self.trials, self.propagate
        )


@dataclass(frozen=True)
class LagSimulator(Simulator):
    """Simulates a Markov process from the counts `past`, which end with the last period.

    `distribution_given` takes lagged counts as (rows, series, lags), and those rows' covariates.
    """

    draw: Callable[[int, Generator], Array]
    distribution_given: Callable[[Array, Covariates], ConditionalDistribution]
    lags: tuple[int, ...]
    past: Array
    covariates: Covariates
    exact_distribution: Callable[[], Distribution | None] = lambda: None
    exact_mean: Callable[[], Array] | None = None

    @override
    def simulate(self, paths: int, rng: Generator) -> Array:
        return self.draw(paths, rng)

    @override
    def iter_path_distributions(
        self, paths: int, rng: Generator
    ) -> Iterator[ConditionalDistribution]:
        counts = np.hstack([np.tile(self.past, (paths, 1, 1)), self.draw(paths, rng)])
        period_lags = get_lagged_counts(counts, self.lags, len(self.covariates)).swapaxes(0, 1)
        return (
            self.distribution_given(lagged_counts, self.covariates[t:].repeat_first_period(paths))
            for t, lagged_counts in enumerate(period_lags)
        )

    @override
    def predict(self, paths: int, seed: int) -> PredictiveDistribution:
        steps = len(self.covariates)
        exact_steps = min((*self.lags, steps))
        exact_distribution = self.distribution_given(
            get_lagged_counts(self.past, self.lags, exact_steps), self.covariates[:exact_steps]
        )
        validate_no_overflow(exact_distribution.mean)
        draw = partial(self.draw, paths, np.random.default_rng(seed))
        return SimulatedPredictive(
            draw, exact_distribution, steps, self.exact_distribution, self.exact_mean
        )


def get_lagged_counts(counts: Array, lags: tuple[int, ...], steps: int) -> Array:
    """Return the lags of the first `steps` future periods of `counts`, (..., periods, series)."""
    rows = max(lags, default=0) + np.arange(steps)[:, None] - np.array(lags, int)
    return counts[..., rows, :].swapaxes(-1, -2)


def build_sample_simulator(
    process: CountProcess, params: Array, state: State, covariates: Covariates
) -> Callable[[int, Generator], Array]:
    """Return a function that simulates the sample, keeping the counts that are held back."""
    sample = process.sample
    initial_counts = np.nan_to_num(sample.panel.counts[: min(sample.hold_back, len(covariates))])
    remaining_covariates = covariates[len(initial_counts) :]
    simulator = (
        process.build_simulator(params, state, remaining_covariates)
        if len(remaining_covariates)
        else None
    )

    def simulate(paths: int, rng: Generator) -> Array:
        counts = np.empty((paths, len(covariates), initial_counts.shape[1]))
        counts[:, : len(initial_counts)] = initial_counts
        if simulator is not None:
            counts[:, len(initial_counts) :] = simulator.simulate(paths, rng)
        return counts

    return simulate
