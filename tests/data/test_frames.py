"""Other libraries' tables give the same results as pandas; formulas parse as in statsmodels and
R.
"""

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import countmodels as cm
import countmodels.formula.api as cmf
from helpers import counts, ignore_package_warnings, raises_input_error

OPTIONS = {"time": "hour", "link": "multiplicative", "family": "negbin", "mean_lags": 0}
every_library = pytest.mark.parametrize(
    "convert",
    [pl.from_pandas, lambda k: pl.from_pandas(k).lazy(), pa.table],
    ids=["polars", "lazy", "arrow"],
)


@pytest.fixture(autouse=True)
def ignore_model_warnings():
    with ignore_package_warnings():
        yield


@pytest.fixture
def data():
    hours = pd.date_range("2022-03-24", periods=120, freq="h", tz="Europe/Rome")
    series = {"y": counts(), "west": counts(seed=1), "east": counts(seed=2)}
    others = {"size": 2 + np.cos(np.arange(120)), "kind": ["u", "v", "w", "v"] * 30}
    return pd.DataFrame({"hour": hours} | series | others)


@every_library
def test_foreign_table_supports_fit_forecast_and_append(data, convert):
    data["y"] = data["y"].astype("Int64").mask(data.index == 7)
    formula = "y ~ kind + season(24)"
    options = OPTIONS | {"exposure": "size", "missing": "skip"}
    expected, actual = (
        cmf.ingarch(formula, form(data[:-6]), **options).fit() for form in (pd.DataFrame, convert)
    )
    assert_series_equal(actual.params, expected.params)
    assert_series_equal(actual.forecast(6, convert(data)), expected.forecast(6, data))
    assert_series_equal(actual.forecast(convert(data[-6:])), expected.forecast(6, data))
    assert actual.append(convert(data[-6:])).llf == expected.append(data[-6:]).llf


@every_library
def test_foreign_table_preserves_column_names(data, convert):
    long = data.melt("hour", ["west", "east"], "shop", "n")
    actual, expected = (
        cm.fit_many(cm.INGARCH, "n ~ 1", form, "shop", "hour") for form in (convert(long), long)
    )
    assert_frame_equal(actual.params, expected.params)
    assert cm.auto_fit("y ~ size", convert(data), time="hour").model.param_names[1] == "size"
    wide = data.set_index("hour")[["west", "east"]]
    names = cm.TensorINGARCH(wide, data.set_index("hour")[["size"]]).param_names
    assert cm.TensorINGARCH(wide, convert(data[["size"]])).param_names == names
    assert cm.TensorINGARCH(convert(data[["west", "east"]]), data[["size"]]).param_names == names


def test_polars_series_dates_and_enums(data):
    frame = pl.from_pandas(data).with_columns(
        pl.col("kind").cast(pl.Enum(["w", "u", "v"])),
        day=pl.Series(pd.date_range("2022-01-01", periods=120)).cast(pl.Date),
    )
    assert {"kind[T.u]", "kind[T.v]"} < set(cmf.ingarch("y ~ kind", frame, time="day").param_names)
    model = cm.INGARCH(frame["y"], frame["size"], time=frame["day"])
    assert (model.endog_names, "size" in model.param_names) == ("y", True)
    assert model.fit().forecast(1, [1.0]).index[0] == pd.Timestamp("2022-05-01")


def test_xarray_preserves_coordinates_in_any_dimension_order():
    days = pd.date_range("2022-01-01", periods=120)
    values = np.array([counts(seed=k) for k in range(4)]).reshape(2, 2, 120)
    coords = {"shop": ["west", "east"], "item": ["tea", "jam"], "day": days}
    sold = xr.DataArray(values, coords, name="sold")
    price = xr.DataArray(1 + np.cos(values[::-1]) ** 2, coords, name="price")
    model = cm.TensorINGARCH(sold, price, mean_effects="none")
    array_model = cm.TensorINGARCH(
        values.transpose(2, 0, 1), price.values.transpose(2, 0, 1), mean_effects="none"
    )
    assert_allclose(model.endog, array_model.endog)
    assert_allclose(model.exog, array_model.exog)
    forecast = cm.TensorINGARCH(sold).fit().forecast(1)
    assert forecast.index[0] == days[-1] + pd.Timedelta(days=1)
    assert (forecast.columns.names, forecast.columns[1]) == (["shop", "item"], ("west", "jam"))
    dataset = xr.Dataset({"sold": sold, "price": price})
    long = cmf.tensor_ingarch("sold ~ price", dataset, time="day", modes=["shop", "item"])
    assert_allclose(long.endog, model.endog[:, ::-1, ::-1])
    univariate_model = cm.INGARCH(sold.sel(shop="east", item="tea"), time="day")
    assert (univariate_model.endog_names, univariate_model.fit().fittedvalues.index[0]) == (
        "sold",
        days[0],
    )


@pytest.mark.parametrize("name", ["center", "trend", "lag", "offset", "season"])
def test_user_function_shadows_builtin_term(data, name):
    model = cmf.ingarch(f"y ~ {name}(size)", data, eval_env={name: np.sqrt}, **OPTIONS)
    assert_allclose(model.exog[:, 0], np.sqrt(data["size"]))
    assert model.nobs == len(data)


def test_user_variable_does_not_shadow_builtin_term(data):
    model = cmf.ingarch("y ~ trend()", data, eval_env={"trend": 3}, **OPTIONS)
    assert_allclose(model.exog[:, 0], np.arange(1, 121))


def test_eval_env_accepts_patsy_environments(data):
    environment = patsy.EvalEnvironment([{"half": lambda x: x / 2}])
    model = cmf.ingarch("y ~ half(size)", data, eval_env=environment, **OPTIONS)
    assert_allclose(model.exog[:, 0], data["size"] / 2)
    with pytest.raises(cm.InputError, match="no column 'counts'"):
        cmf.ingarch("y ~ counts(size)", data, eval_env=-1)


def test_nfkc_normalized_column_name(data):
    name = "no2_\u00b5g"
    data = data.rename(columns={"size": name})
    results = cmf.ingarch(f"y ~ np.log({name})", data[:-2], **OPTIONS).fit()
    assert_allclose(results.append(data[-2:]).model.exog[:, 0], np.log(data[name]))
    assert len(results.forecast(2, data)) == 2


@pytest.mark.parametrize(
    "fit",
    [
        lambda *given, **options: cmf.ingarch(*given, **OPTIONS, **options).fit(),
        lambda *given, **options: cmf.inar(*given, time="hour", link="log", **options).fit(),
        lambda *given, **options: cm.auto_fit(*given, time="hour", **options),
    ],
)
def test_formula_offset_equals_log_exposure(data, fit):
    data.loc[20, ["y", "size"]] = 0
    data.loc[30, ["y", "size"]] = np.nan
    actual = fit("y ~ offset(np.log(size)) + kind", data[:-3], missing="skip")
    expected = fit("y ~ kind", data[:-3], exposure="size", missing="skip")
    assert_allclose(actual.params, expected.params, rtol=1e-6, atol=1e-8)
    assert_allclose(actual.forecast(3, data), expected.forecast(3, data), rtol=1e-6)
    with pytest.raises(cm.InputError, match="'size'"):
        actual.forecast(3, data.drop(columns="size"))


def test_offsets_are_additive_standalone_terms(data):
    def compute_mean(formula, **options):
        return cmf.ingarch(formula, data, **OPTIONS, **options).filter([1, 0, 0]).fittedvalues

    expected = np.exp(1 + data["size"]) * data["size"] ** 2
    assert_allclose(
        compute_mean("y ~ offset(size) + offset(np.log(size))", exposure="size"), expected
    )
    with pytest.raises(cm.InputError, match="separate additive term"):
        compute_mean("y ~ kind:offset(size)")
    with pytest.raises(cm.InputError, match="not a plain number"):
        compute_mean("y ~ offset(kind)")
    with raises_input_error("offset() is nan"):
        compute_mean("y ~ offset(np.log(size - 2))")
    with pytest.raises(cm.InputError, match="link="):
        cmf.ingarch("y ~ offset(size)", data, link="identity")


def test_summary_lists_wide_table_columns(data):
    assert "west, east" in str(cmf.bivariate_ingarch("west + east ~ 1", data).fit().summary())


@pytest.mark.parametrize("freq", ["MS", "W", "D", "h"])
def test_forecast_plot_extends_pandas_axis(freq):
    series = pd.Series(counts(), pd.date_range("2012-01-01", periods=120, freq=freq))
    ax = series.plot(ax=Figure().subplots())
    cm.INGARCH(series).fit().get_forecast(5).plot(ax=ax)
    observed_end, forecast_end = (line.get_xydata()[-1, 0] for line in ax.lines[:2])
    assert forecast_end == observed_end + 5 <= ax.get_xlim()[1]
    assert str(series.index[-1].year) in ax.format_xdata(observed_end)
