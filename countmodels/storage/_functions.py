"""Whether the functions that a loaded model calls are those that it was saved with.

Code is not saved, only its name. So a fingerprint records what it computes.
"""

import types
from collections.abc import Mapping

import numpy as np

from countmodels._utils._exceptions import StorageWarning, warn
from countmodels._utils._typing import Array, Options
from countmodels._utils._validation import format_names
from countmodels.data._design import Design, FormulaDesign
from countmodels.process._protocols import HasUserFunction, Process
from countmodels.storage._archive import Saved

# The mean of a `NonlinearINARCH` is evaluated at these lagged counts.
_PROBE_COUNTS = np.array([0.0, 1, 2, 3, 5, 10, 30, 100])
# Fingerprints that agree within these tolerances come from the same function.
_RELATIVE_TOLERANCE = 1e-6
_ABSOLUTE_TOLERANCE = 1e-8


def _filter_user_functions(values: Mapping[str, object]) -> dict[str, object]:
    functions = {
        key: item
        for key, item in values.items()
        if callable(item) or isinstance(item, types.ModuleType)
    }
    return {name: value for name, value in functions.items() if value is not np}


def get_user_functions(process: Process, options: Options) -> dict[str, object]:
    return _filter_user_functions(
        getattr(process.sample.panel.design, "namespace", {})
    ) | _filter_user_functions(options)


def compute_design_fingerprint(design: Design) -> Array | None:
    components = []
    if isinstance(design, FormulaDesign) and _filter_user_functions(design.namespace):
        for values in (design.evaluate(design.reference), design.evaluate_offset(design.reference)):
            if values is not None:
                weights = 2 + np.cos(np.arange(len(values)))
                components.append(
                    weights @ np.nan_to_num(values, neginf=0).reshape(len(values), -1)
                )
    return np.concatenate(components) if components else None


def compute_fingerprint(process: Process, options: Options, params: Array) -> Array | None:
    design_values = compute_design_fingerprint(process.sample.panel.design)
    components = [] if design_values is None else [design_values]
    if isinstance(process, HasUserFunction):
        components.append(process.probe_function(params))
    elif callable(function := options.get("mean")):
        with np.errstate(all="ignore"):
            components.append(
                np.asarray(function(_PROBE_COUNTS.copy(), params.copy()), float).ravel()
            )
    return np.concatenate(components) if components else None


def check_functions(state: Saved, process: Process, params: Array, llf: float | None) -> None:
    """Warn if a function has changed. Format 1 has no fingerprint, so `llf` is compared."""
    functions = get_user_functions(process, state["options"])
    saved = state["fingerprint"]
    if not functions:
        return
    if saved is not None:
        actual = compute_fingerprint(process, state["options"], params)
    elif llf is not None and process.sample.panel.has_data:
        saved = np.array(llf)
        actual = np.array(process.build_likelihood().loglike(params))
    else:
        main_names = [
            name
            for name, function in functions.items()
            if getattr(function, "__module__", None) == "__main__"
        ]
        if main_names:
            warn(
                f"The saved model calls {format_names(main_names)}, which cannot be checked. Make "
                "sure that it is the function that was fitted.",
                StorageWarning,
            )
        return
    _compare_fingerprints(functions, saved, actual)


def check_design(design: FormulaDesign, saved: Array | None) -> None:
    if saved is not None:
        _compare_fingerprints(
            _filter_user_functions(design.namespace), saved, compute_design_fingerprint(design)
        )


def _compare_fingerprints(
    functions: Mapping[str, object], saved: Array, actual: Array | None
) -> None:
    if (
        actual is None
        or actual.shape != saved.shape
        or not np.allclose(actual, saved, _RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE, equal_nan=True)
    ):
        warn(
            f"{format_names(functions)} gives other values than when the model was saved, so these "
            "results are wrong. Pass the original as load(path, namespace={name: function}).",
            StorageWarning,
        )
