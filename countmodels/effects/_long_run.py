"""Long-run moments and impulse responses, with covariates at their averages."""

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError, SimulationWarning, warn
from countmodels._utils._typing import Array, Labelled
from countmodels._utils._validation import MAX_LAG, validate_element_count, validate_integer
from countmodels.estimation._moments import compute_sample_autocorrelations
from countmodels.forecast._simulate import simulate_after_burn_in
from countmodels.process._dynamics import LinearDynamics
from countmodels.process._fit import Fit
from countmodels.process._lagged import LaggedSample
from countmodels.process._protocols import (
    CountProcess,
    HasAutocorrelations,
    HasBaseline,
    validate_dynamics,
)

# Moments without a closed form come from one seeded run of this many counts.
_LONG_RUN_COUNTS = 1_000_000
_BATCH_COUNT = 50
_RESPONSE_PATHS = 200_000
_MIN_LONG_RUN_PERIODS = 20_000
# A simulated moment is reported as imprecise above this error per order, given this many events.
_MAX_RELATIVE_ERROR = 0.02
_MIN_CHECKED_EVENTS = 1e4
_MAX_RESPONSE_COUNTS = 50 * _RESPONSE_PATHS
_MIN_RESPONSE_PATHS = 500


def get_dynamics(fit: Fit[CountProcess]) -> LinearDynamics:
    return validate_dynamics(fit.process).build_dynamics(fit.params)


def build_response_dynamics(process: CountProcess, params: Array) -> LinearDynamics:
    """Return the dynamics of the responses. With a baseline, they are those of the counts."""
    if isinstance(process, HasBaseline):
        return process.build_count_dynamics(params)
    return validate_dynamics(process).build_dynamics(params)


def compute_typical_level(fit: Fit[CountProcess]) -> Array:
    return validate_dynamics(fit.process).compute_level(
        fit.params, fit.panel.covariates.average_periods()
    )


def _simulate_long_run(fit: Fit[CountProcess], moment: int) -> Array:
    """Simulate a long series, and warn if batch estimates of `moment` (1 or 2) disagree."""
    period_count = max(_LONG_RUN_COUNTS // fit.panel.layout.size, _MIN_LONG_RUN_PERIODS)
    covariates = fit.panel.covariates.average_periods().repeat_first_period(period_count)
    counts = simulate_after_burn_in(
        fit.process, fit.params, covariates, 1, np.random.default_rng(0)
    )[0]
    batches = counts[: period_count - period_count % _BATCH_COUNT].reshape(
        _BATCH_COUNT, -1, counts.shape[1]
    )
    batch_moments = ((batches - counts.mean(axis=0)) ** moment if moment > 1 else batches).mean(
        axis=1
    )
    relative_error = (
        batch_moments.std(axis=0)
        / np.sqrt(_BATCH_COUNT)
        / np.maximum(batch_moments.mean(axis=0), 1e-300)
    )
    if (
        imprecise_mask := (relative_error > _MAX_RELATIVE_ERROR * moment)
        & (counts.sum(axis=0) > _MIN_CHECKED_EVENTS)
    ).any():
        warn(
            "The result is imprecise: its simulated moment has a relative standard error of "
            f"{relative_error[imprecise_mask].max():.0%} or more, since the process is very "
            "persistent or has a heavy tail. Moments are exact under link='multiplicative'.",
            SimulationWarning,
        )
    return counts


def stationary_mean(fit: Fit[CountProcess]) -> Array:
    dynamics = get_dynamics(fit)
    dynamics.validate_stationary("stationary mean")
    if dynamics.exact:
        return dynamics.compute_fixed_point(compute_typical_level(fit))
    return _simulate_long_run(fit, 1).mean(axis=0)


def acf(fit: Fit[CountProcess], nlags: int) -> Labelled:
    dynamics = build_response_dynamics(fit.process, fit.params)
    dynamics.validate_stationary("autocorrelation function")
    if (nlags := validate_integer("nlags", nlags, 1)) > MAX_LAG:
        raise InputError(f"nlags must be at most {MAX_LAG:,}, got {nlags:,}.")
    if isinstance(fit.process, HasAutocorrelations):
        values = fit.process.compute_autocorrelations(fit.params, nlags)
    elif dynamics.exact and dynamics.size == 1:
        values = dynamics.compute_autocorrelations(nlags)
    else:
        values = np.r_[
            np.ones((1, dynamics.size)),
            compute_sample_autocorrelations(_simulate_long_run(fit, 2), nlags)[0],
        ]
    return fit.panel.layout.label_time_series(values, pd.RangeIndex(nlags + 1, name="lag"))


def compute_ma_matrices(
    obs: dict[int, Array], combined: dict[int, Array], shape: tuple[int, ...], steps: int
) -> Array:
    """Return the responses to unit innovations, shape (..., steps + 1, series, series).

    `obs` holds the obs matrices by lag, and `combined` their sums with the mean matrices. Each has
    the `shape` (..., series, series).
    """
    responses = np.zeros((steps + 1, *shape))
    responses[0] = np.eye(shape[-1])
    for step in range(1, steps + 1):
        responses[step] = obs.get(step, 0)
        for lag, matrices in combined.items():
            if lag < step:
                responses[step] += matrices @ responses[step - lag]
    return np.moveaxis(responses, 0, -3)


def _compute_responses(fit: Fit[CountProcess], steps: int) -> Array:
    """Return impulse responses. A nonlinear Markov process is simulated for each impulse."""
    process = fit.process
    sample = fit.process.sample
    dynamics = build_response_dynamics(fit.process, fit.params)
    series_count = dynamics.size
    if dynamics.exact or not (steps and dynamics.obs and isinstance(sample, LaggedSample)):
        if series_count == 1:
            return dynamics.compute_impulse_responses(steps)
        shape = (series_count, series_count)
        return compute_ma_matrices(dynamics.obs, dynamics.combined_matrices, shape, steps)
    covariates = fit.panel.covariates.average_periods().repeat_first_period(steps)
    path_count = min(
        _RESPONSE_PATHS, max(_MAX_RESPONSE_COUNTS // (steps * series_count), _MIN_RESPONSE_PATHS)
    )
    means = []
    for impulse in np.eye(series_count + 1, series_count):
        state = validate_dynamics(process).get_steady_state(np.nanmean(sample.history, axis=0))
        state["counts"][-1] += impulse
        means.append(
            process.build_simulator(fit.params, state, covariates).predict(path_count, 0).mean
        )
    return np.r_[np.eye(series_count)[None], np.stack(means[:-1], axis=2) - means[-1][:, :, None]]


def impulse_responses(fit: Fit[CountProcess], steps: int) -> Labelled:
    layout = fit.panel.layout
    index = pd.RangeIndex(validate_integer("steps", steps) + 1, name="step")
    validate_element_count(
        len(index) * layout.size**2, "The table of responses", "Use fewer steps."
    )
    responses = _compute_responses(fit, steps).reshape(-1, layout.size)
    if not layout.modes:
        return layout.label_time_series(responses, index)
    return pd.DataFrame(responses, layout.build_long_index(index), layout.columns)


def decompose_mean_by_source(fit: Fit[CountProcess], with_other: bool) -> pd.DataFrame:
    """Decompose the stationary mean of a matrix of series by source.

    "other" is the contribution of series in both another row and another column.
    """
    layout = fit.panel.layout
    if len(layout.modes) != 2:
        raise InputError(
            "The decomposition requires series in rows and columns (2 modes), got "
            f"{len(layout.modes)} modes."
        )
    contributions = get_dynamics(fit).coefficient_sum * stationary_mean(fit)
    other_row, other_column = (
        k[:, None] != k for k in np.divmod(np.arange(layout.size), layout.shape[1])
    )
    masks = {
        "row": other_row & ~other_column,
        "column": other_column & ~other_row,
        "own": ~other_row & ~other_column,
    }
    if with_other:
        masks["other"] = other_row & other_column
    components = {name: contributions.sum(axis=1, where=mask) for name, mask in masks.items()}
    return pd.DataFrame(components | {"new": compute_typical_level(fit)}, layout.columns)
