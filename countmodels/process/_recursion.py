"""The initialization and the simulator that all INGARCH processes share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels._utils._validation import iter_chunks, validate_element_count
from countmodels.data._panel import Covariates, Panel, offset_to_trials
from countmodels.distributions._distribution import ConditionalDistribution
from countmodels.distributions._predictive import MixtureComponents, Paths, build_row_distribution
from countmodels.distributions.links._link import Link
from countmodels.process._checks import (
    translate_overflow_error,
    validate_covariate_signs,
    validate_offset,
)
from countmodels.process._missing_values import Periods, with_lead_in
from countmodels.process._protocols import State
from countmodels.process._sample import Sample
from countmodels.process._simulators import MeanSimulator

# The number of leading periods whose average starts the recursion.
START_LENGTHS = {"backcast": 10, "first": 1, "stationary": 0}
RecursionRunner = Callable[[State, Periods, int, Generator | None], Paths]


class RecursiveSample(Sample):
    def __init__(self, panel: Panel, hold_back: int, link: Link, initialization: str) -> None:
        validate_offset(link, panel)
        super().__init__(panel, hold_back)
        self.link = link
        self.initialization = initialization
        if panel.has_data:
            validate_covariate_signs(link, panel, panel.covariates)

    @cached_property
    def z(self) -> Array:
        return self.link.feedback(self.panel.approximate_counts, self.panel.covariates.offset)

    @cached_property
    def presample(self) -> Array:
        """Each series' z and nu before the sample; NaN if they depend on the parameters."""
        z = self.z
        length = START_LENGTHS[self.initialization]
        if length == 0:
            return np.full(z.shape[1], np.nan)
        initial_values = z[:length].sum(axis=0) / min(length, len(z))
        for series in np.isnan(initial_values).nonzero()[0]:
            observed_values = z[~np.isnan(z[:, series]), series]
            if len(observed_values) == 0:
                name = self.panel.layout.series_names[series]
                raise InputError(
                    f"{name!r} has no observed count to initialize the recursion. Remove it."
                )
            initial_values[series] = observed_values[:length].mean()
        return initial_values


class PathGenerator(NamedTuple):
    """A process at fixed parameters. `run` takes each count as its mean if it has no generator.

    Where `is_linear`, that gives the exact means. `variance` gives their variances, if it can.
    `run_many` is a faster `run` for the many paths of a forecast, with other random numbers.
    `propagate` replaces those paths if no count is observed.
    """

    run: RecursionRunner
    distribution_at: Callable[..., ConditionalDistribution]
    obs_lags: Sequence[int]
    is_linear: bool
    variance: Callable[[Array], Array] | None = None
    has_trials: bool = False
    run_many: RecursionRunner | None = None
    propagate: Callable[[State, Periods], MixtureComponents | None] | None = None


@dataclass(frozen=True)
class RecursiveSimulator(MeanSimulator):
    recursion: PathGenerator = field(kw_only=True)
    state: State = field(kw_only=True)

    def with_periods(self, periods: Periods) -> MeanSimulator:
        """Return a simulator from this state over `periods`, which may be partly observed."""
        return _build_simulator(self.recursion, self.state, periods)


def build_recursive_simulator(
    sample: RecursiveSample, recursion: PathGenerator, state: State, covariates: Covariates
) -> RecursiveSimulator:
    validate_covariate_signs(sample.link, sample.panel, covariates)
    return _build_simulator(recursion, state, Periods.from_covariates(covariates))


def _build_simulator(
    recursion: PathGenerator, state: State, periods: Periods
) -> RecursiveSimulator:
    start_state, all_periods = with_lead_in(state, periods)
    steps = len(periods.offset)
    trials = offset_to_trials(periods.offset) if recursion.has_trials else None

    def draw(paths: int, rng: Generator | None, run: RecursionRunner = recursion.run) -> Paths:
        validate_element_count(paths * periods.offset.size, "The simulation", "Use fewer steps.")
        with translate_overflow_error():
            if all_periods is periods:
                return run(start_state, all_periods, paths, rng)
            path_chunks = [
                np.array(
                    [
                        values[:, -steps:]
                        for values in run(start_state, all_periods, chunk.stop - chunk.start, rng)
                    ]
                )
                for chunk in iter_chunks(paths, all_periods.offset.size)
            ]
        return Paths(*np.concatenate(path_chunks, axis=1))

    def compute_plug_in_mean() -> Array:
        return draw(1, None).means[0]

    def compute_variance() -> Array:
        if known_steps < steps and recursion.variance:
            return recursion.variance(compute_plug_in_mean())
        return build_row_distribution(recursion.distribution_at, trials, compute_plug_in_mean()).var

    known_steps = min(recursion.obs_lags, default=steps) if all_periods is periods else 0
    has_exact_variance = all_periods.known is None and recursion.variance is not None
    can_propagate = all_periods.known is None and known_steps < steps
    return RecursiveSimulator(
        draw,
        recursion.distribution_at,
        known_steps,
        compute_plug_in_mean if known_steps >= steps or recursion.is_linear else None,
        compute_variance if known_steps >= steps or has_exact_variance else None,
        compute_plug_in_mean,
        trials,
        recursion.run_many and partial(draw, run=recursion.run_many),
        recursion.propagate and partial(recursion.propagate, state, periods)
        if can_propagate
        else None,
        recursion=recursion,
        state=state,
    )
