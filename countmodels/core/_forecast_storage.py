"""Forecasts that can be pickled: each is made again from its fit, its covariates and its seed."""

import copy
from functools import partial

from countmodels.core._specification import (
    HasSpecification,
    build_results_state,
    get_fit,
    results_from_state,
)
from countmodels.data._panel import Covariates
from countmodels.forecast._forecast import Forecast
from countmodels.forecast._predict import Request, Simulation, build_forecast
from countmodels.process._fit import Fit
from countmodels.process._protocols import CountProcess
from countmodels.storage._archive import Saved
from countmodels.storage._estimates import serialize_count_fit
from countmodels.storage._format import pin_pickle_module, to_picklable
from countmodels.storage._frames import deserialize_index, serialize_index


def _reduce_forecast(
    model: HasSpecification[CountProcess], fit: Fit[CountProcess], request: Request
) -> tuple[object, ...]:
    covariates = request.covariates
    simulation_options = request.simulation
    saved_request = {
        "first": request.first,
        "origin": request.origin,
        "exog": covariates.exog,
        "offset": covariates.offset,
        "index": serialize_index(covariates.index),
        "repetitions": simulation_options.repetitions,
        "rng": simulation_options.rng,
        "parameter_uncertainty": simulation_options.parameter_uncertainty,
    }
    return forecast_from_state, (
        to_picklable(build_results_state(model, serialize_count_fit(fit))),
        saved_request,
    )


def build_picklable_forecast(
    model: HasSpecification[CountProcess], fit: Fit[CountProcess], request: Request
) -> Forecast:
    return build_forecast(fit, request, partial(_reduce_forecast, model, fit))


@pin_pickle_module
def forecast_from_state(state: Saved, saved_request: Saved) -> Forecast:
    results = results_from_state(state)
    covariates = Covariates(
        saved_request["exog"], saved_request["offset"], deserialize_index(saved_request["index"])
    )
    # Copy the generator, so that copying a forecast does not advance the original's stream.
    simulation_options = Simulation(
        saved_request["repetitions"],
        copy.deepcopy(saved_request["rng"]),
        saved_request["parameter_uncertainty"],
    )
    request = Request(
        saved_request["first"], saved_request["origin"], covariates, simulation_options
    )
    return build_picklable_forecast(results.model, get_fit(results), request)
