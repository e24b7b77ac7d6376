import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import countmodels as cm
import countmodels.formula.api as cmf
from helpers import counts, ignore_package_warnings, raises_input_error
from registry import every_case

MONTHS = pd.period_range("2015-01", periods=100, freq="M").astype(str)


def build_shop_table():
    rows = pd.MultiIndex.from_product([["a", "b", "c", "d"], MONTHS], names=["shop", "month"])
    sold = np.concatenate([counts(100, seed) for seed in range(4)])
    return pd.DataFrame({"sold": sold, "price": np.cos(np.arange(400)) ** 2}, rows).reset_index()


def fit_shops(data, formula="sold ~ 1", **options):
    return cm.fit_many(cm.INGARCH, formula, data, "shop", "month", mean_lags=0, **options)


@pytest.mark.slow
def test_group_fit_equals_single_fit():
    data, scale = build_shop_table().sample(frac=1, random_state=0), 2.0  # noqa: F841 - the formula reads it
    past = data[data["month"] < "2023-01"]
    fits = cm.fit_many(cm.INAR, "sold ~ I(scale * price)", past, by="shop", time="month", n_jobs=2)
    single_fit = cmf.inar("sold ~ I(scale * price)", past[past["shop"] == "c"], time="month").fit()
    assert list(fits) == ["a", "b", "c", "d"]
    assert_allclose(
        fits.params.loc["c", ["coef", "std err"]], np.c_[single_fit.params, single_fit.bse]
    )
    assert fits.statistics.loc["c", "aic"] == fits["c"].aic == single_fit.aic
    expected = single_fit.get_forecast(3, data[data["shop"] == "c"]).summary_frame(0.1)
    pd.testing.assert_frame_equal(fits.forecast(3, data, 0.1).loc["c"], expected, check_freq=False)
    assert fits.failures.empty
    fits.plot().canvas.draw()


@every_case
def test_fit_many_supports_every_model(case):
    frames = [pd.DataFrame(case.simulate(150, seed)).reset_index(drop=True) for seed in range(2)]
    modes = ["mode1", "mode2"] if frames[0].columns.nlevels > 1 else None
    if modes:
        frames = [frame.melt(ignore_index=False, value_name="y") for frame in frames]
    data = pd.concat(frames, keys=["p", "q"], names=["group", "t"]).reset_index()
    formula = ("y" if modes else " + ".join(frames[0])) + " ~ 1"
    options = case.options | ({"modes": modes} if modes else {})
    with ignore_package_warnings():
        fits = cm.fit_many(case.model_class, formula, data, "group", "t", **options)
        single_fit = case.model_class(case.simulate(150, 1), **case.options).fit()
    assert_allclose(fits.forecast(2).loc["q", "mean"], np.ravel(single_fit.forecast(2)))


def test_invalid_series_are_reported_without_aborting():
    data = build_shop_table().astype({"shop": object})
    data.loc[data["shop"] == "a", "sold"] = 0
    data.loc[107, "sold"] = -1
    data.loc[399, "shop"] = None
    with pytest.warns(cm.WorkflowWarning, match="3 of 5 series failed"):
        fits = fit_shops(data)
    assert list(fits) == ["c", "d"]
    errors = fits.failures["error"]
    assert "no positive count" in errors["a"]
    assert "-1 at 2015-08" in errors["b"]
    assert "missing group label" in errors.iloc[2]


def test_invalid_date_or_future_fails_only_its_group():
    data = build_shop_table()
    data.loc[7, "month"] = "soon"
    with pytest.warns(cm.WorkflowWarning, match="'soon'"):
        fits = fit_shops(data[data["month"] != MONTHS[-1]], "sold ~ price")
    with pytest.warns(cm.WorkflowWarning, match="1 of 3 forecasts"):
        assert len(fits.forecast(1, build_shop_table()[:300])) == 2
    assert fits.failures["stage"].to_dict() == {"a": "fit", "d": "forecast"}


def test_warnings_are_aggregated_and_stored_by_group():
    data = build_shop_table()
    data.loc[:99, "sold"] = np.round(1.1 ** np.arange(100))
    with pytest.warns(cm.WorkflowWarning, match="1 of 4 series gave warnings"):
        assert "NonStationaryWarning" in fit_shops(data, n_jobs=2).statistics.loc["a", "warnings"]


def test_omitted_zeros_are_filled_to_last_date():
    data = build_shop_table()
    data.loc[[50, 97, 98, 99], "sold"] = 0
    data.loc[data["month"] == MONTHS[0], "sold"] = 5
    filled = fit_shops(data[data["sold"] > 0], fill_value=0)
    assert filled.forecast(2).equals(fit_shops(data).forecast(2))


def test_multiple_grouping_columns():
    fits = cm.fit_many(
        cm.INAR, "sold ~ 1", build_shop_table().assign(land="x"), ["land", "shop"], "month"
    )
    assert fits.forecast().index.names == ["land", "shop", "month"]
    assert fits["x", "b"].nobs == 99


def test_invalid_fit_many_arguments_raise():
    with pytest.raises(cm.InputError, match="'famly'"):
        fit_shops(build_shop_table(), famly="negbin")
    with raises_input_error("'shop'", "case"):
        fit_shops(build_shop_table().replace("b", "A "))
    with raises_input_error("All 4", "'negbin'"):
        fit_shops(build_shop_table(), family="nb")
    with pytest.raises(cm.InputError, match="name a column"):
        fit_shops(build_shop_table(), exposure=np.ones(400))
    with pytest.raises(cm.InputError, match="'shop'"):
        fit_shops(build_shop_table().drop(columns="shop"))
    with raises_input_error("cm.INGARCH"):
        cm.fit_many(cmf.ingarch, "sold ~ 1", build_shop_table(), "shop")


def test_group_rows_are_periods_without_time_column():
    interleaved = build_shop_table().sort_values(["month", "price"])
    forecast = cm.fit_many(cm.INAR, "sold ~ 1", interleaved, "shop").forecast()
    assert forecast.index.tolist() == [(shop, 100) for shop in "abcd"]
