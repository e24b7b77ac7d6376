"""Forecasts from the end of the sample, and predictions within it."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import ForecastWarning, InputError, collect_warnings, warn
from countmodels._utils._parallel import draw_seed
from countmodels._utils._typing import Array, Label, Seed
from countmodels._utils._validation import validate_bool, validate_element_count, validate_integer
from countmodels.data._columns import as_frame
from countmodels.data._frame_conversion import to_pandas
from countmodels.data._future import FutureInputs, count_future_periods
from countmodels.data._panel import Covariates, Panel
from countmodels.data._read import NewData, read_new_records
from countmodels.distributions._predictive import (
    CheckedPredictive,
    ConcatenatedPredictive,
    PredictiveDistribution,
)
from countmodels.forecast._forecast import Forecast
from countmodels.forecast._one_step import predict_one_step
from countmodels.forecast._parameter_uncertainty import UncertainForecast
from countmodels.process._fit import Fit
from countmodels.process._protocols import CountProcess, HasLatentLevel

_DEFAULT_PATH_COUNT = 10_000
# Wide or long forecasts take fewer paths by default, to stay within this many elements.
_PATH_BUDGET = 10_000_000
_MIN_DEFAULT_PATH_COUNT = 500
# A mean is implausible above factor * maximum count + margin.
_IMPLAUSIBLE_MEAN_FACTOR = 1.5
_IMPLAUSIBLE_MEAN_MARGIN = 3
_TABLE_TYPES = (pd.DataFrame, Mapping)


def resolve_path_count(repetitions: int | None, elements_per_path: int) -> int:
    if repetitions is None:
        return min(
            _DEFAULT_PATH_COUNT, max(_PATH_BUDGET // elements_per_path, _MIN_DEFAULT_PATH_COUNT)
        )
    paths = validate_integer("repetitions", repetitions, 1)
    validate_element_count(
        elements_per_path * paths, "The simulation", "Use fewer steps or repetitions."
    )
    return paths


class Simulation(NamedTuple):
    """The user's simulation options for a forecast. None leaves the choice to the fit."""

    repetitions: int | None
    rng: Seed
    parameter_uncertainty: bool | None = False


def get_covariates_between(panel: Panel, start: int, stop: int, future: FutureInputs) -> Covariates:
    """Return the covariates from row `start`, in the sample or just after it, to `stop`."""
    sample_length = len(panel.time)
    if stop <= sample_length:
        if not future.is_empty:
            raise InputError(
                "exog, offset, exposure and trials are for periods after the sample, but all "
                "requested periods are within it. Use apply() to run the model on other data."
            )
        return panel.covariates[start:stop]
    future_covariates = panel.build_future_covariates(stop - sample_length, future)
    return (
        future_covariates
        if start == sample_length
        else panel.covariates[start:].concatenate(future_covariates)
    )


def predict_from_origin(
    fit: Fit[CountProcess], origin: int, covariates: Covariates, simulation: Simulation
) -> PredictiveDistribution:
    repetitions = resolve_path_count(
        simulation.repetitions, len(covariates) * fit.panel.layout.size
    )
    is_at_end = origin == len(fit.panel.time)
    seed = draw_seed(simulation.rng)
    state = fit.last_state if is_at_end else fit.process.compute_state(fit.params, origin)
    simulator = fit.process.build_simulator(fit.params, state, covariates)
    parameter_uncertainty = simulation.parameter_uncertainty
    if not (
        fit.parameter_uncertainty
        if parameter_uncertainty is None
        else validate_bool("parameter_uncertainty", parameter_uncertainty)
    ):
        return simulator.predict(repetitions, seed)
    if isinstance(fit.process, HasLatentLevel):
        simulator = fit.process.build_uncertain_simulator(fit.params, fit.space, state, covariates)
        return simulator.predict(repetitions, seed)
    draws = (lambda: fit.last_draws) if is_at_end else partial(fit.draw_params_and_states, origin)
    return UncertainForecast(fit, draws, covariates, simulator, repetitions, seed)


def _warn_if_implausible(panel: Panel, covariates: Covariates, means: Array) -> None:
    """Warn of means far above the largest count, allowing for any larger exposure."""
    max_counts = np.fmax.reduce(panel.counts if panel.upper is None else panel.upper, initial=0)
    if not (means > _IMPLAUSIBLE_MEAN_FACTOR * max_counts + _IMPLAUSIBLE_MEAN_MARGIN).any():
        return
    with np.errstate(all="ignore"):
        max_rates = np.fmax.reduce(panel.counts / np.exp(panel.covariates.offset), initial=0)
        implausible_mask = (
            means
            > _IMPLAUSIBLE_MEAN_FACTOR * np.fmax(max_counts, max_rates * np.exp(covariates.offset))
            + _IMPLAUSIBLE_MEAN_MARGIN
        )
    if implausible_mask.any():
        row, series_index = np.unravel_index(
            np.where(implausible_mask, means, 0).argmax(), implausible_mask.shape
        )
        warn(
            f"The forecast of {panel.layout.series_names[series_index]!r} reaches "
            f"{means[row, series_index]:,.0f} at "
            f"{panel.time.format_label(covariates.index[row])}, far above the largest count, "
            f"{max_counts[series_index]:,.0f}. Check that a trend or the future covariates "
            "justify it.",
            ForecastWarning,
        )


class Request(NamedTuple):
    """Rows from `first` on are requested, and use no count from `origin` on.

    The covariates start at the earlier of the two, and run to the end.
    """

    first: int
    origin: int
    covariates: Covariates
    simulation: Simulation
    future: FutureInputs = FutureInputs()


def build_forecast(
    fit: Fit[CountProcess], request: Request, recipe: Callable[[Request], tuple[object, ...]]
) -> Forecast:
    """Build the forecast for `request`. `recipe` maps the seeded request to its pickle form."""
    first_row, origin, covariates, simulation, _ = request
    panel = fit.panel
    simulation = simulation._replace(
        rng=draw_seed(None) if simulation.rng is None else simulation.rng
    )
    seeded_request = request._replace(
        simulation=simulation._replace(rng=copy.deepcopy(simulation.rng))
    )
    start = min(first_row, origin)
    distributions = []
    if start < origin:
        distributions += predict_one_step(
            fit.process, fit.params, start, origin, simulation.repetitions, simulation.rng
        )
    if origin < start + len(covariates):
        future_covariates = covariates[origin - start :] if start < origin else covariates
        distributions.append(predict_from_origin(fit, origin, future_covariates, simulation))
    distribution = (
        distributions[0] if len(distributions) == 1 else ConcatenatedPredictive(distributions)
    )
    history = None
    if panel.has_data:
        history = panel.layout.label_time_series(panel.recorded_counts, panel.time.index)
        distribution = CheckedPredictive(
            distribution, partial(_warn_if_implausible, panel, covariates)
        )
    bound_recipe = partial(recipe, seeded_request)
    return Forecast(
        distribution, covariates.index, panel.layout, history, bound_recipe, first_row - start
    )


def build_forecast_request(
    fit: Fit[CountProcess], steps: Label, future: FutureInputs, simulation: Simulation
) -> Request:
    panel = fit.panel
    sample_length = len(fit.panel.time)
    if isinstance(steps := to_pandas(steps), _TABLE_TYPES):
        if future.exog is not None:
            raise InputError(
                "steps is a frame of future covariates, so exog must be None. Pass only one frame."
            )
        future = future._replace(exog=as_frame(steps))
        period_count = count_future_periods(future.exog, panel.records, panel.schema)
        # The frame's last periods only supply leads.
        steps = max(period_count + min([0, *panel.design.covariate_lags.values()]), 1)
    elif not isinstance(steps, int | float | np.number):
        steps = panel.time.count_steps_to(steps)
    covariates = get_covariates_between(
        panel, sample_length, sample_length + validate_integer("steps", steps, 1), future
    )
    return Request(sample_length, sample_length, covariates, simulation, future)


def _is_training_frame(panel: Panel, frame: pd.DataFrame) -> bool:
    """Return whether `frame` repeats the sample. Raise InputError if only its counts do."""
    if not panel.has_data or len(frame) < len(panel.time):
        return False
    try:
        with collect_warnings():
            records = read_new_records(panel, None, NewData(frame))
    except InputError:
        records = None
    if records is None or panel.design.formula is None:
        # Without the counts, only a covariate that varies can identify the sample.
        columns = panel.records.columns
        return bool(panel.design.inputs) and all(
            name in frame
            and np.array_equal(frame[name], columns[name].ravel())
            and frame[name].nunique() > 2
            for name in panel.design.inputs
        )
    if not np.array_equal(cast(Array, records.counts), panel.recorded_counts, equal_nan=True):
        return False
    for name in panel.design.inputs:
        if not pd.DataFrame(records.columns[name]).equals(
            pd.DataFrame(panel.records.columns[name])
        ):
            raise InputError(
                f"The frame has the sample's counts, but other values of {name!r}. Use "
                "counterfactual(), apply() for other data, or forecast() for later periods."
            )
    return True


def build_prediction_request(
    fit: Fit[CountProcess],
    start: Label,
    end: Label,
    dynamic: Label,
    future: FutureInputs,
    simulation: Simulation,
) -> Request:
    if isinstance(start := to_pandas(start), _TABLE_TYPES) and end is None and dynamic is False:
        if not _is_training_frame(fit.panel, as_frame(start)):
            return build_forecast_request(fit, start, future, simulation)
        start = None
    time = fit.panel.time
    sample_length = len(fit.panel.time)
    hold_back = fit.process.sample.hold_back
    first_row = hold_back if start is None else time.resolve_row(start)
    stop = max(sample_length, first_row + 1) if end is None else time.resolve_row(end) + 1
    if isinstance(dynamic, bool | np.bool_):
        origin = first_row if dynamic else sample_length
    elif isinstance(dynamic, int | np.integer):
        origin = first_row + int(dynamic)
    else:
        origin = time.resolve_row(dynamic)
    origin = min(origin, sample_length, stop)
    if min(first_row, origin) < hold_back or stop <= first_row:
        raise InputError(
            f"Predictions can start at {time.describe_row(hold_back)} or later, and cannot end "
            "before they start. Change start, end or dynamic."
        )
    covariates = get_covariates_between(fit.panel, min(first_row, origin), stop, future)
    return Request(first_row, origin, covariates, simulation, future)
