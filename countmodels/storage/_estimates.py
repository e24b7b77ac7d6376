"""A fit and a monitor as plain state. Every key here is part of the storage format."""

from typing import cast

import numpy as np

from countmodels._utils._typing import Array
from countmodels.estimation._constraints import LinearRestriction
from countmodels.estimation._covariance import Covariance, embed_submatrix, get_submatrix
from countmodels.estimation._maximize import FitOptions, Path, Separation, Solution
from countmodels.estimation._sandwich import Grouping, SandwichOptions
from countmodels.monitoring._detectors import ConditionalDetector, MarginalDetector
from countmodels.monitoring._residuals import ResidualDetector
from countmodels.monitoring._sequential import SequentialTest
from countmodels.process._fit import Fit, ParameterDraw, SelectionRecord
from countmodels.process._protocols import CountProcess, HasLatentLevel, Process
from countmodels.storage._archive import Saved

# With more parameters than this, the saved covariance omits those without a standard error.
_MAX_DENSE_COVARIANCE_SIZE = 1000


def _serialize_solution(solution: Solution) -> Saved:
    """Only a penalty's validation adds "path", and only penalized estimates "separation"."""
    state = {
        "params": solution.params,
        "value": solution.value,
        "converged": solution.converged,
        "iterations": solution.iterations,
    }
    if path := solution.path:
        state["path"] = {
            "strengths": path.strengths,
            "params": path.params,
            "llf": path.llf,
            "scores": path.scores,
            "chosen": path.chosen,
        }
    if separation := solution.separation:
        state["separation"] = {"pivots": separation.pivots, "deviations": separation.deviations}
    return state


def _deserialize_solution(state: Saved) -> Solution:
    saved_path = state.get("path")
    path = saved_path and Path(
        saved_path["strengths"],
        saved_path["params"],
        saved_path["llf"],
        saved_path["scores"],
        saved_path["chosen"],
    )
    saved_separation = state.get("separation")
    separation = saved_separation and Separation(
        saved_separation["pivots"], saved_separation["deviations"]
    )
    return Solution(
        state["params"], state["value"], state["converged"], state["iterations"], path, separation
    )


def _serialize_covariance(covariance: Covariance) -> Saved:
    matrix = covariance.matrix
    state = {"matrix": matrix, "notes": covariance.notes, "doubts": covariance.warnings}
    if len(matrix) > _MAX_DENSE_COVARIANCE_SIZE:
        valid_mask = ~np.isnan(matrix.diagonal())
        state |= {"matrix": get_submatrix(matrix, valid_mask), "known": valid_mask}
    if covariance.df is not None:
        state |= {"df": covariance.df, "use_t": covariance.use_t}
    return state


def _deserialize_covariance(state: Saved) -> Covariance:
    matrix = (
        embed_submatrix(state["matrix"], state["known"]) if "known" in state else state["matrix"]
    )
    return Covariance(
        matrix, state["notes"], state["doubts"], state.get("df"), state.get("use_t", False)
    )


def _serialize_grouping(grouping: Grouping) -> Saved:
    return {"name": grouping.name, "codes": grouping.codes, "levels": grouping.levels}


def _deserialize_grouping(state: Saved) -> Grouping:
    return Grouping(state["name"], state["codes"], state["levels"])


def _serialize_sandwich(sandwich: SandwichOptions) -> Saved:
    return {
        "groups": [_serialize_grouping(grouping) for grouping in sandwich.groups],
        "time": sandwich.time and _serialize_grouping(sandwich.time),
        "maxlags": sandwich.maxlags,
        "kernel": sandwich.kernel,
        "use_correction": sandwich.use_correction,
        "df_correction": sandwich.df_correction,
        "scaling_factor": sandwich.scaling_factor,
    }


def _deserialize_sandwich(cov_type: str, state: Saved) -> SandwichOptions:
    return SandwichOptions(
        cov_type,
        tuple(map(_deserialize_grouping, state["groups"])),
        state["time"] and _deserialize_grouping(state["time"]),
        state["maxlags"],
        state["kernel"],
        state["use_correction"],
        state["df_correction"],
        state["scaling_factor"],
    )


def serialize_fit(fit: Fit[Process]) -> Saved:
    options = fit.options
    settings = options and {
        "estimator": options.estimator,
        "method": options.method,
        "maxiter": options.maxiter,
        "fixed": options.fixed,
        "options": options.extra,
        "restrictions": [
            {"coefficients": row.coefficients, "value": row.value} for row in options.restrictions
        ],
    }
    return {
        "names": list(fit.space.names),
        "solution": _serialize_solution(fit.solution),
        "settings": settings,
        "cov_type": fit.cov_type,
        "cov_kwds": fit.sandwich and _serialize_sandwich(fit.sandwich),
        "use_t": fit.requested_use_t,
        "parameter_uncertainty": fit.parameter_uncertainty,
        "notes": fit.notes,
        # These depend on the counts, which may not be saved.
        "llf": fit.llf,
        "nobs": fit.nobs,
        "observation_count": fit.observation_count,
        "on_boundary": fit.on_boundary,
        "covariance": _serialize_covariance(fit.covariance),
    }


def serialize_count_fit(fit: Fit[CountProcess], without_counts: bool = False) -> Saved:
    """Serialize `fit`, with "choice" after `auto_fit`, and "last_draws" if without counts."""
    state = serialize_fit(fit) | {"last_state": fit.last_state}
    if fit.selection_record:
        state["choice"] = {"table": fit.selection_record.table, "call": fit.selection_record.call}
    needs_draws = fit.parameter_uncertainty and not isinstance(fit.process, HasLatentLevel)
    if needs_draws and (without_counts or not fit.panel.has_data):
        state["last_draws"] = [
            {"params": draw.params, "state": draw.state} for draw in fit.last_draws
        ]
    return state


def deserialize_fit(process: Process, state: Saved) -> Fit[Process]:
    solution = _deserialize_solution(state["solution"])
    settings = state["settings"]
    options = settings and FitOptions(
        settings["estimator"],
        settings["method"],
        settings["maxiter"],
        settings["fixed"],
        settings["options"],
        tuple(
            LinearRestriction(row["coefficients"], row["value"])
            for row in settings.get("restrictions", ())
        ),
    )
    cov_kwds = state.get("cov_kwds")
    sandwich = cov_kwds and _deserialize_sandwich(state["cov_type"], cov_kwds)
    fit = Fit(process, solution, options, state["cov_type"], state["notes"], sandwich)
    fit.llf = state["llf"]
    fit.nobs = state["nobs"]
    fit.observation_count = state.get("observation_count", fit.nobs * fit.panel.layout.size)
    fit.on_boundary = state["on_boundary"]
    fit.requested_use_t = state["use_t"]
    fit.parameter_uncertainty = state["parameter_uncertainty"]
    fit.covariance = _deserialize_covariance(state["covariance"])
    if "last_state" in state:
        cast(Fit[CountProcess], fit).last_state = state["last_state"]
    if "choice" in state:
        fit.selection_record = SelectionRecord(state["choice"]["table"], state["choice"]["call"])
    if "last_draws" in state:
        draws = [ParameterDraw(draw["params"], draw["state"]) for draw in state["last_draws"]]
        cast(Fit[CountProcess], fit).last_draws = draws
    return fit


def serialize_monitor(test: SequentialTest, values: Array) -> Saved:
    """One series has the nodes and weights of an integral, and several have floors and limits."""
    detector = test.detector
    if isinstance(detector, ResidualDetector):
        detector_state = {"floors": detector.variance_floors, "limits": detector.critical_values}
    else:
        detector_state = {"nodes": detector.nodes, "weights": detector.weights}
    return {
        "params": test.params,
        "detector": detector_state | {"gamma": detector.gamma, "training": test.training_length},
        "coefficient": detector.coefficient if isinstance(detector, MarginalDetector) else None,
        "critical_value": test.critical_value,
        "alpha": test.alpha,
        "values": values,
        "open_ended": test.open_ended,
    }


def _deserialize_detector(
    process: Process, state: Saved
) -> ConditionalDetector | MarginalDetector | ResidualDetector:
    saved = state["detector"]
    if "limits" in saved:
        return ResidualDetector(saved["floors"], saved["limits"], saved["gamma"])
    integral = saved["nodes"], saved["weights"], saved["gamma"]
    if state["coefficient"] is None:
        return ConditionalDetector(*integral, process.sample.hold_back > 0)
    return MarginalDetector(*integral, state["coefficient"])


def deserialize_monitor(process: Process, state: Saved) -> tuple[SequentialTest, Array]:
    test = SequentialTest(
        state["params"],
        _deserialize_detector(process, state),
        state["detector"]["training"],
        state["critical_value"],
        state["alpha"],
        state["open_ended"],
    )
    return test, state["values"]
