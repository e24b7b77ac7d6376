"""Simulated series: from either end of the sample, or from the stationary state."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.random import Generator

from countmodels._utils._parallel import make_generator
from countmodels._utils._typing import Array, Labelled, Seed
from countmodels._utils._validation import validate_choice, validate_element_count, validate_integer
from countmodels.data._future import FutureInputs
from countmodels.data._layout import Layout
from countmodels.data._panel import Covariates
from countmodels.forecast._forecast import label_paths
from countmodels.forecast._predict import get_covariates_between
from countmodels.process._fit import Fit
from countmodels.process._protocols import CountProcess, validate_dynamics
from countmodels.process._simulators import build_sample_simulator


def _validate_path_count(layout: Layout, repetitions: int | None, period_count: int) -> int:
    path_count = 1 if repetitions is None else validate_integer("repetitions", repetitions, 1)
    element_count = path_count * period_count * layout.size
    validate_element_count(element_count, "The simulation", "Use fewer periods or repetitions.")
    return path_count


def _label_simulation(
    layout: Layout, paths: Array, index: pd.Index, repetitions: int | None
) -> Labelled:
    if repetitions is None:
        return layout.label_time_series(paths[0].astype(np.int64), index)
    return label_paths(paths, index, layout)


def simulate_from_fit(
    fit: Fit[CountProcess],
    periods: int | None,
    anchor: str,
    future: FutureInputs,
    repetitions: int | None,
    rng: Seed,
    complete_fit: Callable[[int], Fit[CountProcess]],
) -> Labelled:
    """Simulate from `anchor`. `complete_fit` adds the leads for so many steps after the sample."""
    process = fit.process
    panel = fit.panel
    sample_length = len(fit.panel.time)
    periods = sample_length if periods is None else validate_integer("nsimulations", periods, 1)
    path_count = _validate_path_count(panel.layout, repetitions, periods)
    random_generator = make_generator(rng)
    start = 0 if validate_choice("anchor", anchor, ("start", "end")) == "start" else sample_length
    covariates = get_covariates_between(panel, start, start + periods, future)
    if start:
        completed_fit = complete_fit(periods)
        process = completed_fit.process
        state = fit.last_state if completed_fit is fit else process.compute_state(fit.params, start)
        simulator = process.build_simulator(fit.params, state, covariates)
        paths = simulator.simulate(path_count, random_generator)
    else:
        state = process.get_initial_state(fit.params)
        paths = build_sample_simulator(process, fit.params, state, covariates)(
            path_count, random_generator
        )
    return _label_simulation(panel.layout, paths, covariates.index, repetitions)


def simulate_after_burn_in(
    process: CountProcess, params: Array, covariates: Covariates, path_count: int, rng: Generator
) -> Array:
    """Simulate paths, discarding a burn-in if the process is stationary."""
    linear_process = validate_dynamics(process)
    dynamics = linear_process.build_dynamics(params)
    level = linear_process.compute_level(params, covariates[:1])
    burn_in = dynamics.burn_in if dynamics.is_stationary else 0
    _validate_path_count(process.sample.panel.layout, path_count, burn_in + len(covariates))
    state = linear_process.get_steady_state(
        dynamics.compute_fixed_point(level) if burn_in else level
    )
    extended_covariates = covariates.repeat_first_period(burn_in).concatenate(covariates)
    paths = process.build_simulator(params, state, extended_covariates).simulate(path_count, rng)
    return paths[:, burn_in:]


def simulate_stationary(
    process: CountProcess, params: Array, repetitions: int | None, rng: Seed
) -> Labelled:
    """Simulate the periods of the process's panel, whose counts are ignored."""
    layout = process.sample.panel.layout
    covariates = process.sample.panel.covariates
    random_generator = make_generator(rng)
    path_count = _validate_path_count(layout, repetitions, len(covariates))
    paths = simulate_after_burn_in(process, params, covariates, path_count, random_generator)
    return _label_simulation(layout, paths, covariates.index, repetitions)
