"""States of the endemic-epidemic recursion, and simulations from them.

A state holds the kernel's four rows as "memory". After recent missing values it also holds a
lead-in: the memory before the first, and the rates and counts since.

A forecast keeps each unit's level constant. A state may instead hold "levels" for each period,
of which the last stays; or be marked "adapts", so that they follow the simulated counts.
"""

from typing import TYPE_CHECKING

import numpy as np
from numpy.random import Generator

from countmodels._cext.endemic_epidemic import recursion as kernel
from countmodels._utils._typing import Array
from countmodels._utils._validation import iter_chunks, validate_element_count
from countmodels.data._panel import Covariates
from countmodels.distributions._predictive import Paths
from countmodels.models.endemic_epidemic._equation import NetworkEquation
from countmodels.process._checks import translate_overflow_error
from countmodels.process._missing_values import Periods
from countmodels.process._protocols import State
from countmodels.process._simulators import MeanSimulator

if TYPE_CHECKING:
    from countmodels._cext.endemic_epidemic.recursion import _Dynamics

# Missing counts are drawn again if they lie within this many periods of a forecast.
_MAX_LEAD_IN_PERIODS = 8


def compute_state_before(equation: NetworkEquation, params: Array, row: int) -> State:
    means = equation.build_means(params)
    sample = equation.sample
    state = {"memory": means.compute_state(row)}
    stop = row - sample.start_row
    earliest = max(stop - _MAX_LEAD_IN_PERIODS, 0)
    missing_rows = np.flatnonzero(np.isnan(sample.history[1 + earliest : 1 + stop]).any(axis=1))
    if len(missing_rows):
        rows = slice(earliest + missing_rows[0], stop)
        state["lead_memory"] = means.compute_state(sample.start_row + rows.start)
        state["lead_rates"] = means.rates[:, rows] * means.compute_components()[3, rows]
        state["lead_known"] = sample.history[1:][rows].copy()
    return state


def compute_levels(memory: Array, dynamics: _Dynamics) -> Array:
    levels = (dynamics["shrinkage"] + memory[2]) / (dynamics["shrinkage"] + memory[3])
    return levels if dynamics["adapts"] else np.ones(len(levels))


def build_network_simulator(
    equation: NetworkEquation, params: Array, state: State, covariates: Covariates
) -> MeanSimulator:
    parameters = equation.parameters
    dependence = equation.dependence
    steps = len(covariates)
    weights = equation.build_weights(params)
    dynamics = parameters.build_kernel_dynamics(params)
    offset = Periods.from_covariates(covariates).offset
    rates = parameters.compute_rates(params, Covariates(covariates.exog, offset, covariates.index))
    levels = state.get("levels", compute_levels(state["memory"], dynamics)[None])
    dynamics["adapts"] &= "adapts" in state
    if not dynamics["adapts"]:
        rates *= levels[np.minimum(np.arange(steps), len(levels) - 1)]
    lead_in_counts = np.empty((0, offset.shape[1]))
    start = state["memory"]
    if "lead_known" in state:
        lead_in_counts = state["lead_known"]
        start = state["lead_memory"]
        rates = np.concatenate([state["lead_rates"], rates], axis=1)

    def simulate_chunk(path_count: int, rng: Generator | None) -> Paths:
        shape = (path_count, *rates.shape[1:])
        has_scores = dependence is not None and rng is not None
        if dependence is not None and rng is not None:
            counts = dependence.draw_normal_scores(params[parameters.copula], shape, rng)
        else:
            counts = np.empty(shape)
        # The kernel object cannot be pickled, so the closures must not capture it.
        kernel_weights = weights.build_kernel_weights()
        with translate_overflow_error():
            means = kernel.simulate(
                rates,
                lead_in_counts,
                start,
                dynamics,
                kernel_weights,
                *parameters.get_variance_params(params),
                counts,
                has_scores,
                rng,
            )
        return Paths(counts[:, -steps:], means[:, -steps:])

    def draw(path_count: int, rng: Generator | None) -> Paths:
        validate_element_count(path_count * offset.size, "That simulation", "Use fewer steps.")
        if not len(lead_in_counts):
            return simulate_chunk(path_count, rng)
        path_chunks = iter_chunks(path_count, offset.size + lead_in_counts.size)
        chunk_results = [
            np.array(simulate_chunk(chunk.stop - chunk.start, rng)) for chunk in path_chunks
        ]
        return Paths(*np.concatenate(chunk_results, axis=1))

    def compute_mean() -> Array:
        return draw(1, None).means[0]

    def compute_variance() -> Array:
        return equation.build_distribution_from_means(params, compute_mean()).var

    exact_step_count = steps if len(parameters.regressions) == 1 else int(not len(lead_in_counts))
    return MeanSimulator(
        draw,
        lambda means: equation.build_distribution_from_means(params, means),
        exact_step_count,
        compute_mean,
        compute_variance if exact_step_count >= steps else None,
        compute_mean,
    )
