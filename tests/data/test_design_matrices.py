"""Design matrices compared with patsy's, when one formula is reused on different data."""

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import countmodels.formula.api as cmf
from countmodels.data.calendar._axis import TimeAxis

TERMS = [
    "x", "n", "flag", "g", "C(g)", "C(n)", "C(g, Sum)", "C(n, Treatment(1))", "np.log(x)", "x:g",
    "g:C(n)", "x * flag", "center(x)", "I(x > 0.5)", "bs(x, df=4):g", "np.c_[x, n]:g",
]  # fmt: skip
KINDS = ["text", "fewer", "reversed", "numbers", "floats"]


def build_frame(kind, seed):
    rng = np.random.default_rng(seed)
    g = rng.permutation(np.resize(["a", "b"] if kind == "fewer" else ["a", "b", "c"], 40))
    g = {"reversed": pd.Categorical(g, ["c", "b", "a"]), "numbers": 1 + (g == "a")}.get(kind, g)
    n = rng.permutation(np.arange(40) % 3).astype(float if kind == "floats" else int)
    columns = {"x": rng.uniform(size=40), "flag": rng.random(40) < 0.5, "g": g, "n": n}
    return pd.DataFrame({"y": rng.poisson(3, 40), **columns})


@given(
    st.lists(st.sampled_from(TERMS), min_size=1, max_size=3, unique=True).map(" + ".join),
    st.lists(st.sampled_from(KINDS), min_size=3, max_size=3),
)
def test_design_matrix_matches_patsy(terms, kinds):
    for seed, kind in enumerate(kinds):
        data = build_frame(kind, seed)
        model = cmf.ingarch(f"y ~ {terms}", data, link="log")
        expected = patsy.dmatrix(terms, data)
        assert model.param_names[:-2] == expected.design_info.column_names
        assert_array_equal(model.exog, np.asarray(expected)[:, 1:])


def test_caller_variable_is_not_cached():
    data = build_frame("text", 0)
    for power in (2, 3):
        assert_array_equal(cmf.ingarch("y ~ I(x ** power)", data).exog[:, 0], data["x"] ** power)


@pytest.mark.parametrize("zone", [None, "Pacific/Auckland"])
@pytest.mark.parametrize("unit", ["s", "ns"])
def test_weekdays_use_local_time(zone, unit):
    labels = pd.date_range("1969-12-20 23:00", periods=100, freq="7h", tz=zone).as_unit(unit)
    assert TimeAxis(labels).weekdays.tolist() == [label.isoweekday() for label in labels]
