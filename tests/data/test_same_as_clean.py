"""Non-canonical input must give the same result as canonical input."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import countmodels as cm
import countmodels.formula.api as cmf
from helpers import counts

Y = counts(60)
X = np.random.default_rng(0).uniform(size=60)


def compute_llf(y):
    return cm.INGARCH(y, mean_lags=0).fit().llf


def as_read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


DTYPES = ["int8", "uint8", "uint64", "float32", "float16", "Int64", "UInt16", "Float64", "object"]
DTYPES += ["int64[pyarrow]", "double[pyarrow]", "category", "string", "string[pyarrow]"]
CONTAINERS = {
    "list": Y.tolist(),
    "tuple": tuple(Y),
    "column": Y[:, None],
    "frame": pd.DataFrame({"y": Y}),
    "read-only": as_read_only(Y),
    "strided": np.repeat(Y, 2)[::2],
    "big-endian": Y.astype(">i4"),
    "text": [str(count) for count in Y],
    "padded text": pd.Series([f" {count} " for count in Y]),
} | {dtype: pd.Series(Y).astype(dtype) for dtype in DTYPES}


@pytest.mark.parametrize("y", CONTAINERS.values(), ids=CONTAINERS)
def test_containers_and_dtypes(y):
    assert compute_llf(y) == compute_llf(Y)
    if isinstance(y, pd.Series):
        assert cmf.ingarch("y ~ 1", {"y": y}, mean_lags=0).fit().llf == compute_llf(Y)


@pytest.mark.parametrize("model_class", [cm.INAR, cm.ThresholdINAR, cm.BinaryAR])
def test_other_models_accept_same_containers(model_class):
    def compute_loglike(y):
        model = model_class(y)
        return model.loglike(np.full(len(model.param_names), 0.2))

    clean = pd.Series(1 * (Y > 6) if model_class is cm.BinaryAR else Y, MONTHS)
    containers = [
        clean[::-1],
        clean.astype(str),
        as_read_only(clean.to_numpy()),
        *map(clean.astype, DTYPES),
    ]
    assert {compute_loglike(y) for y in containers} == {compute_loglike(clean.tolist())}


@pytest.mark.parametrize("dtype", ["bool", "boolean", "bool[pyarrow]"])
def test_booleans_are_zero_and_one(dtype):
    data = pd.DataFrame({"y": Y > 6}).astype(dtype)
    assert (
        compute_llf(data["y"])
        == cmf.ingarch("y ~ 1", data, mean_lags=0).fit().llf
        == compute_llf(1 * (Y > 6))
    )


@pytest.mark.parametrize("dtype", ["uint8", "Int64", "Float64", "int64[pyarrow]", "object"])
def test_covariate_dtypes(dtype):
    data = pd.DataFrame({"y": Y, "x": (200 * X).astype(int)})
    expected, actual = (
        cmf.ingarch("y ~ I(x * x)", frame, link="log").fit()
        for frame in (data, data.astype({"x": dtype}))
    )
    assert actual.llf == expected.llf


@pytest.mark.parametrize("order", [np.arange(60)[::-1], np.random.default_rng(0).permutation(60)])
def test_rows_are_sorted_by_time(order):
    data = pd.DataFrame({"y": Y, "x": X, "day": pd.date_range("2020-01-01", periods=60)})
    expected = cm.INGARCH(Y, X, link="log").fit().llf
    shuffled = data.iloc[order]
    assert cmf.ingarch("y ~ x", shuffled, time="day", link="log").fit().llf == expected
    indexed = shuffled.set_index("day")
    assert cm.INGARCH(indexed["y"], indexed[["x"]], link="log").fit().llf == expected
    with pytest.raises(cm.InputError, match="time='day'"):
        cmf.ingarch("y ~ x", shuffled, link="log")


CALENDARS = {
    "days": pd.date_range("2020-01-01", periods=63),
    "weekdays": pd.bdate_range("2020-01-01", periods=63),
    "weeks": pd.date_range("2020-01-06", periods=63, freq="W-MON"),
    "28 days": pd.date_range("2020-01-01", periods=63, freq="28D"),
    "month starts": pd.date_range("2020-01-01", periods=63, freq="MS"),
    "month ends": pd.date_range("2020-01-31", periods=63, freq=pd.offsets.MonthEnd()),
    "mid-months": pd.date_range("2020-01-15", periods=63, freq=pd.DateOffset(months=1)),
    "quarters": pd.period_range("2000Q1", periods=63, freq="Q"),
    "days over a clock change": pd.date_range("2021-03-01", periods=63, tz="Europe/Berlin"),
    "days up to a clock change": pd.date_range(end="2021-03-29", periods=63, tz="Europe/Berlin"),
    "hours over a clock change": pd.date_range(
        "2021-10-30", periods=63, freq="h", tz="Europe/Berlin"
    ),
    "years": pd.Index(np.arange(1950, 2013)),
}


@pytest.mark.parametrize("labels", CALENDARS.values(), ids=CALENDARS)
def test_forecast_index_continues_calendar(labels, tmp_path):
    results = cm.INGARCH(pd.Series(Y, pd.Index(list(labels[:60]))), mean_lags=0).fit()
    results.save(tmp_path / "fit")
    assert results.llf == compute_llf(Y)
    for fit in (results, cm.load(tmp_path / "fit")):
        assert list(fit.forecast(3).index) == list(labels[60:])


MONTHS = pd.date_range("2018-01-01", periods=60, freq="MS")
WEEKS = pd.date_range("2020-02-24", periods=60, freq="7D")
TEXTS = [
    (MONTHS.strftime("%Y-%m"), "2023-01"),
    (MONTHS.strftime("%Y-%m-%d"), "2023-01-01"),
    (MONTHS.strftime("%b %Y"), "2023-01"),
    (pd.period_range("2000Q1", periods=60, freq="Q").astype(str), "2015Q1"),
    (WEEKS.strftime("%G-W%V"), "2021-04-19/2021-04-25"),
    (WEEKS.strftime("%d/%m/%Y"), "2021-04-19"),
    (WEEKS.strftime("%m/%d/%Y"), "2021-04-19"),
]


@pytest.mark.parametrize(("texts", "following"), TEXTS)
def test_dates_as_text(texts, following):
    data = pd.DataFrame({"y": Y, "when": texts}).iloc[::-1]
    results = cmf.ingarch("y ~ 1", data, time="when", mean_lags=0).fit()
    assert results.llf == compute_llf(Y)
    assert str(results.forecast().index[0]).startswith(following)


@pytest.mark.parametrize("time", [None, "when"])
def test_leading_and_trailing_empty_rows_are_ignored(time):
    data = pd.DataFrame({"y": Y, "when": MONTHS.strftime("%Y-%m")}).reindex(range(-2, 63))
    assert cmf.ingarch("y ~ 1", data, time=time, mean_lags=0).fit().llf == compute_llf(Y)


def test_labels_are_preserved():
    levels = ["Zürich", "north-west", "New York", "2020", "never used"]
    place = pd.Categorical(np.resize(levels[:4], 60), levels)
    data = pd.DataFrame({"new cases": Y, "place": place})
    results = cmf.ingarch("Q('new cases') ~ place", data, link="log", mean_lags=0).fit()
    assert list(results.params.index[1:4]) == [f"place[T.{level}]" for level in levels[1:4]]
    assert len(results.params) == 5
    assert results.fittedvalues.name == "new cases"


@pytest.mark.parametrize("family", ["poisson", "negbin"])
@pytest.mark.parametrize("x", [np.linspace(2000, 2006, 200), 1e9 * np.sin(np.arange(200))])
def test_fit_is_invariant_to_covariate_scale(x, family):
    for build in (
        partial(cm.INGARCH, family=family, mean_lags=0),
        partial(cm.INAR, innovation=family),
    ):
        unscaled, scaled = (
            build(counts(200), v, link="log").fit() for v in (x, (x - x.mean()) / x.std())
        )
        assert unscaled.llf == pytest.approx(scaled.llf, abs=1e-7)
        assert unscaled.tvalues["x1"] == pytest.approx(scaled.tvalues["x1"], rel=1e-4)


def test_mean_lag_fit_is_invariant_to_covariate_scale():
    x = np.linspace(2000, 2006, 200)
    unscaled, scaled = (
        cm.INGARCH(counts(200), v, link="log").fit() for v in (x, (x - 2003) / x.std())
    )
    assert unscaled.llf == pytest.approx(scaled.llf, abs=1e-6)


def test_forecast_ignores_extra_rows_and_columns():
    results = cmf.ingarch("y ~ x", {"y": Y, "x": X}, link="log").fit()
    future = pd.DataFrame({"note": "a", "y": np.nan, "x": [0.1, 0.9, 0.5]})
    assert_allclose(results.forecast(2, future), results.forecast(2, {"x": [0.1, 0.9]}))


def test_input_data_is_not_mutated_or_aliased():
    data = pd.DataFrame({"y": Y.astype(float), "x": X, "when": MONTHS}).iloc[::-1].copy()
    snapshot = pickle.dumps(data)
    results = cmf.ingarch("y ~ lag(x, 1)", data, time="when", link="log").fit()
    forecast = results.forecast()
    assert pickle.dumps(data) == snapshot
    data.loc[:, ["y", "x"]] = 0.0
    assert results.model.fit().forecast().equals(forecast)
