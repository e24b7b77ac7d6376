"""The public interface has valid numpydoc docstrings, and their doctests pass."""

import ast
import doctest
import importlib
import inspect
import pkgutil
import pydoc
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from numpydoc.validate import validate

import countmodels as cm
import countmodels.formula.api as cmf

# A summary starts on the first line, as in PEP 257. The others are optional sections; the test of
# examples below says which objects need one.
IGNORED = {"GL01", "ES01", "SA01", "EX01"}
MAIN_METHODS = {
    "CountModel": "fit fit_constrained filter simulate_from",
    "CountResults": """summary conf_int rate_ratios get_margeff counterfactual compare_lr_test
        forecast get_forecast get_prediction simulate append save scores pit test_gof test_change
        test_causality test_serial_correlation bootstrap monitor components plot_diagnostics
        plot_acf plot_pacf plot_rootogram plot_components""",
    "MultivariateResults": """test_causality plot_effects plot_ccf get_impulse_responses
        get_variance_decomposition get_connectedness""",
    "PooledLevelResults": "get_forecast append seasonal_factors components",
    "Forecast": "summary_frame quantile cdf pmf total cumulative plot",
    "Monitor": "update summary",
}
EXPORTED = {
    f"{module.__name__}.{name}": value
    for module in (cm, cmf, cm.copula, cm.datasets)
    for name in module.__all__
    if callable(value := getattr(module, name))
}


def is_package_member(owner, name):
    defining_class = next(base for base in owner.__mro__ if name in vars(base))
    member = vars(defining_class)[name]
    is_code = inspect.isroutine(member) or hasattr(member, "__get__")
    return is_code and defining_class.__module__.startswith("countmodels")


def list_members(path):
    owner = EXPORTED[path]
    names = [name for name in dir(owner) if name[0] != "_"] if inspect.isclass(owner) else []
    return [f"{path}.{name}" for name in names if is_package_member(owner, name)]


@pytest.mark.parametrize("path", EXPORTED)
def test_numpydoc_validation_passes(path):
    value = EXPORTED[path]
    errors = {name: dict(validate(name)["errors"]) for name in [path, *list_members(path)]}
    if inspect.isclass(value) and not (
        hasattr(value, "from_formula") and value is not cm.CountModel
    ):
        # Users get these from methods, so their constructors are private.
        errors[path].pop("PR01", None)
    assert not [
        (name, errors[name][code]) for name in errors for code in errors[name].keys() - IGNORED
    ]


def test_every_class_function_and_main_method_has_example():
    objects = {k: v for k, v in EXPORTED.items() if not k.endswith("Warning")}
    for owner, names in MAIN_METHODS.items():
        objects |= {f"{owner}.{k}": getattr(getattr(cm, owner), k) for k in names.split()}
    assert not [name for name, value in objects.items() if ">>> " not in value.__doc__]


MODULES = [
    module
    for module_info in pkgutil.walk_packages(cm.__path__, "countmodels.")
    if "._cext" not in module_info.name
    and ".adapters" not in module_info.name
    and ">>> "
    in Path((module := importlib.import_module(module_info.name)).__file__).read_text("utf-8")
]


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_doctests_pass(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(module, globs={"cm": cm, "cmf": cmf}):
        runner.run(example)
        plt.close("all")
    assert runner.tries > 0
    assert runner.failures == 0


def get_constructor_options(name):
    options = inspect.signature(getattr(cmf, name).__self__).parameters
    return {k: option.default for k, option in options.items() if k not in ("endog", "exog")}


@pytest.mark.parametrize("name", cmf.__all__)
def test_help_lists_formula_function_options(name):
    text = pydoc.render_doc(getattr(cmf, name), renderer=pydoc.plaintext)
    assert "(formula, data, subset=None, *, " in " ".join(text.split()).replace("( ", "(")
    assert "**options" not in str(inspect.signature(getattr(cmf, name)))
    for option, default in get_constructor_options(name).items():
        assert f"{option}={default!r}" in text
        assert re.search(rf"^    (\w+, )*{option}(, \w+)* : ", text, re.M)


@pytest.mark.parametrize("name", cmf.__all__)
def test_stub_options_match_constructor(name):
    stub = ast.parse(Path(cmf.__file__).with_suffix(".pyi").read_text("utf-8"))
    (stub_arguments,) = [node.args for node in stub.body if getattr(node, "name", None) == name]
    defaults = zip(stub_arguments.kwonlyargs, stub_arguments.kw_defaults, strict=True)
    options = {option.arg: ast.literal_eval(default) for option, default in defaults}
    assert options == get_constructor_options(name) | {"eval_env": 0}


def test_committed_stub_matches_generated_stub():
    script = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "generate_formula_stub.py"))
    actual = script["STUB_PATH"].read_text("utf-8")
    assert actual == script["generate_stub"](), "Run scripts/generate_formula_stub.py."
