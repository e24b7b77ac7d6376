"""The versioned state of a model, for files and for pickle.

Results add "results" to it, and a monitor "monitor". A workflow's outcome has a "workflow".
Change a key or its meaning only with a new FORMAT and a migration.
"""

import builtins
import importlib
import types
from collections.abc import Callable, Container, Mapping
from typing import NamedTuple

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Options
from countmodels._version import __version__
from countmodels.data._formula import parse_formula, resolve_lazy_import, select_nonempty_formulas
from countmodels.data._panel import Panel
from countmodels.storage import _archive
from countmodels.storage._archive import Saved
from countmodels.storage._panel import deserialize_panel, serialize_panel
from countmodels.storage._trust import FormulaValidator

FORMAT = 11
# Options that files before format 7 may lack, with the values that their absence meant.
_FORMAT_6_OPTIONS: dict[str, Options] = {
    "BivariateINGARCH": {"family": "poisson"},
    "MatrixINAR": {"link": "identity", "innovation": "poisson", "copula": "independent"},
}


def pin_pickle_module[FunctionT: Callable[..., object]](function: FunctionT) -> FunctionT:
    """Pickles name the function that restores them, so its module is part of the format too."""
    function.__module__ = "countmodels.base._storage"
    return function


def get_version_stamp() -> Saved:
    return {"format": FORMAT, "release": __version__}


def serialize_model(name: str, options: Options, panel: Panel) -> Saved:
    return get_version_stamp() | {
        "class": name,
        "options": options,
        "panel": serialize_panel(panel),
    }


def _get_namespace(state: Saved) -> dict[str, object]:
    return state["panel"]["design"].get("namespace", {})


def _with_namespace(state: Saved, namespace: Mapping[str, object]) -> Saved:
    design = state["panel"]["design"] | {"namespace": dict(namespace)}
    return state | {"panel": state["panel"] | {"design": design}}


def to_picklable(state: Saved) -> Saved:
    """Replace a formula's modules, which cannot be pickled, by their names."""
    namespace = _get_namespace(state)
    modules = {
        key: module.__name__
        for key, module in namespace.items()
        if isinstance(module, types.ModuleType)
    }
    variables = {name: value for name, value in namespace.items() if name not in modules}
    return _with_namespace(state, variables) | {"modules": modules}


def _migrate_format_1(state: Saved) -> Saved:
    """In format 1, seasons count rows, and calendars have no working or numbered weeks."""
    labels = {"week_system": None, "categories": ()}
    panel = state["panel"]
    design = state["panel"]["design"]
    if design["kind"] == "formula":
        design = design | {"time": design["time"] | labels, "by_calendar": False}
    rules = panel["rules"] | {"week_system": None}
    panel = panel | {"time": panel["time"] | labels, "rules": rules, "design": design}
    results = {"results": state["results"] | {"use_t": False}} if "results" in state else {}
    return state | {"format": 2, "panel": panel, "fingerprint": None} | results


def _migrate_format_2(state: Saved) -> Saved:
    """In format 2, monitors have a horizon. Absent options have equivalent defaults."""
    monitor = {"monitor": state["monitor"] | {"open_ended": False}} if "monitor" in state else {}
    return state | {"format": 3} | monitor


def _migrate_format_3(state: Saved) -> Saved:
    """In format 3, formulas have one right-hand side."""
    if "panel" not in state or (design := state["panel"]["design"])["kind"] != "formula":
        return state | {"format": 4}
    return state | {"format": 4, "panel": state["panel"] | {"design": design | {"parts": ()}}}


def _migrate_format_4(state: Saved) -> Saved:
    """Format 4 lacks only `PooledLevel`."""
    return state | {"format": 5}


def _migrate_format_5(state: Saved) -> Saved:
    """Format 5 has no trials or censoring. `deserialize_input_schema` supplies the default."""
    return state | {"format": 6}


def _migrate_format_6(state: Saved) -> Saved:
    """In format 6, options are explicit, and only `auto_fit` has parameter uncertainty."""
    state = state | {"format": 7}
    if "class" not in state:
        return state
    if state["class"] == "PooledLevel":
        if "results" in state:
            state["results"] = state["results"] | {"outlier_factor": 10.0}
        return state
    options = _FORMAT_6_OPTIONS.get(state["class"], {}) | state["options"]
    state |= {"options": options, "automatic": ()}
    if "results" in state:
        state["results"] = state["results"] | {
            "parameter_uncertainty": "choice" in state["results"]
        }
    return state


def _migrate_format_7(state: Saved) -> Saved:
    """Format 8 adds `UnobservedComponents` and `holiday()`, and changes no earlier key."""
    return state | {"format": 8}


def _disable_structural_options(state: Saved, *names: str) -> Saved:
    if state.get("class") != "UnobservedComponents":
        return state
    return state | {"options": state["options"] | dict.fromkeys(names, False)}


def _migrate_format_8(state: Saved) -> Saved:
    """In format 8, `UnobservedComponents` has no momentum or seasonal variance."""
    return _disable_structural_options(state, "momentum", "seasonal_variance") | {"format": 9}


def _migrate_format_9(state: Saved) -> Saved:
    """In format 9, `UnobservedComponents` has no trading-day effects."""
    return _disable_structural_options(state, "trading_days") | {"format": 10}


def _migrate_format_10(state: Saved) -> Saved:
    """Format 11 adds `PanelPoisson`."""
    return state | {"format": 11}


def migrate_state(state: Saved) -> Saved:
    """Convert `state` from any earlier format to the current one."""
    if state["format"] > FORMAT:
        raise InputError(
            f"This was saved by countmodels {state['release']}, in a newer format than "
            f"{__version__} reads. Upgrade countmodels."
        )
    migrations = (
        _migrate_format_1,
        _migrate_format_2,
        _migrate_format_3,
        _migrate_format_4,
        _migrate_format_5,
        _migrate_format_6,
        _migrate_format_7,
        _migrate_format_8,
        _migrate_format_9,
        _migrate_format_10,
    )
    for version, migrate in enumerate(migrations, 1):
        if state["format"] == version:
            state = migrate(state)
    return state


def validate_model_class(state: Saved, classes: Container[str]) -> None:
    if state["class"] not in classes:
        raise InputError(
            f"The saved {state['class']} from countmodels {state['release']} has a class that is "
            "not defined here. Upgrade countmodels, or import that class first."
        )


def import_saved_modules(state: Saved) -> Saved:
    """Import the modules that `to_picklable` replaced by their names."""
    modules = {k: importlib.import_module(v) for k, v in state.get("modules", {}).items()}
    return _with_namespace(state, _get_namespace(state) | modules)


def restore_panel(state: Saved) -> Panel:
    return deserialize_panel(import_saved_modules(state)["panel"])


class LoadOptions(NamedTuple):
    """The arguments `namespace` and `trusted` of `countmodels.load`."""

    namespace: Mapping[str, object] = frozendict()
    trusted: bool = False


def _validate_formulas(
    state: Saved, namespace: Mapping[str, object], trusted_names: set[str]
) -> None:
    """Validate every formula of `state`: its design's, and those among the model's options."""
    panel = state["panel"]
    design = state["panel"]["design"]
    if design["kind"] == "array":
        return
    column_names = {*design["columns"], *panel["rules"]["modes"], design["time"]["name"]}
    validator = FormulaValidator(namespace, trusted_names, column_names)
    validator.validate(parse_formula(design["formula"], design["parts"]))
    parts = select_nonempty_formulas(
        {name: state["options"].get(name) for name in ("own", "neighbors")}
    )
    validator.validate(parse_formula(design["formula"], parts))


def resolve_references(state: Saved, options: LoadOptions) -> Saved:
    """Return a file's `state` with the caller's functions, having checked that it is safe."""

    def get_supplied(name: str, default: object) -> object:
        return resolve_lazy_import(options.namespace.get(name, default))

    namespace = {name: get_supplied(name, value) for name, value in _get_namespace(state).items()}
    model_options = {
        name: get_supplied(name, value)
        if isinstance(value, _archive.UnresolvedReference)
        else value
        for name, value in state["options"].items()
    }
    for name, value in (*namespace.items(), *model_options.items()):
        if isinstance(value, _archive.UnresolvedReference):
            cause = (
                "cannot be imported."
                if options.trusted
                else "needs countmodels.load(path, trusted=True), if you trust the file."
            )
            raise InputError(
                f"The saved model uses {name!r} ({value.path}), which {cause} You can pass "
                f"namespace={{{name!r}: ...}}."
            )
    if not options.trusted:
        # A name that the file does not bind is a builtin, which the caller may mark as trusted.
        trusted_names = {
            name
            for name in options.namespace
            if name in namespace
            or (hasattr(builtins, name) and getattr(builtins, name) is get_supplied(name, None))
        }
        _validate_formulas(state, namespace, trusted_names)
    # Only pickles list modules to import.
    return _with_namespace(state, namespace) | {"options": model_options, "modules": {}}
