"""Lazy imports, deferred annotations and the evaluation of formulas."""

import io
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import countmodels as cm
import countmodels.formula.api as cmf
from helpers import build_daily_table, counts

DATA = build_daily_table(counts(80), x=np.linspace(1, 3, 80) + np.cos(np.arange(80)) ** 2)
OPTIONS = {"link": "log", "mean_lags": 0}


def save_and_load(results, **options):
    buffer = io.BytesIO()
    results.save(buffer)
    return cm.load(io.BytesIO(buffer.getvalue()), **options)


def execute_as_module(source):
    """Return the globals of `source`, in which a lazy import stays unresolved until it is used."""
    module_globals = {"cmf": cmf, "DATA": DATA, "OPTIONS": OPTIONS}
    exec(source, module_globals)
    return module_globals


@pytest.mark.parametrize("term", ["lag", "offset", "center", "custom"])
def test_lazy_import_overrides_builtin_term(term):
    model = execute_as_module(
        f"lazy from numpy import sqrt as {term}\n"
        f"model = cmf.ingarch('y ~ {term}(x)', DATA, **OPTIONS)"
    )["model"]
    assert_allclose(model.exog[:, 0], np.sqrt(DATA["x"]))


def test_lazy_module_in_formula_is_saved_and_pickled():
    results = execute_as_module(
        "lazy import numpy\nmodel = cmf.ingarch('y ~ numpy.log(x)', DATA, **OPTIONS)"
    )["model"].fit()
    lazy_namespace = execute_as_module("lazy import numpy")
    for restored in (
        save_and_load(results),
        save_and_load(results, namespace=lazy_namespace),
        pickle.loads(pickle.dumps(results)),
    ):
        assert_allclose(restored.model.exog[:, 0], np.log(DATA["x"]))


@pytest.mark.parametrize("function", [special.expit, special.gammaln, np.log1p])
def test_ufunc_is_saved_by_reference(function):
    results = cmf.ingarch("y ~ f(x)", DATA, eval_env={"f": function}, **OPTIONS).fit()
    assert_allclose(save_and_load(results).model.exog[:, 0], function(DATA["x"]))


@pytest.mark.parametrize("expression", ["np.log(x)", "I(x ** 2)", "lag(x)"])
def test_column_named_like_expression_is_read_only_by_q(expression):
    data = DATA.assign(**{expression: np.sin(np.arange(len(DATA)))})
    actual = cmf.ingarch(f"y ~ {expression} + Q({expression!r})", data, **OPTIONS).exog
    assert_allclose(actual[:, :1], cmf.ingarch(f"y ~ {expression}", DATA, **OPTIONS).exog)
    assert_allclose(actual[:, 1], data[expression])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["GLARMA", "PooledLevel"])
def test_new_interpreter_loads_model_class_but_not_matplotlib(name):
    path = Path(__file__).parents[1] / "storage" / "format6" / f"{name}.pickle"
    script = f"""
import pickle, sys
import countmodels as cm
assert "countmodels.models.matrix_inar._model" not in sys.modules
assert type(pickle.load(open({str(path)!r}, "rb"))[1]).__name__ == {name!r}
from countmodels import *
import countmodels.formula.api
assert "matplotlib" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
