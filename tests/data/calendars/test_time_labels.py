"""Fiscal calendars, Unix times and mistyped dates."""

import numpy as np
import pandas as pd
import pytest
from numpy.random import default_rng
from numpy.testing import assert_array_equal

import countmodels as cm
import countmodels.formula.api as cmf
from helpers import counts

pytestmark = pytest.mark.filterwarnings("ignore::countmodels.CountModelsWarning")

DAYS = pd.date_range("2021-02-01", periods=300)


def build_daily_frame():
    return pd.DataFrame({"day": DAYS, "y": counts(len(DAYS))})


def build_fiscal_frame(first_month):
    months = pd.period_range(f"2012-{first_month}", periods=60, freq="M")
    years = 2012 + (first_month > 6) + np.arange(60) // 12
    return pd.DataFrame({"fy": years, "month": months.month, "y": counts(60)}), months


@pytest.mark.parametrize("year", [2012, 2031])
@pytest.mark.parametrize("options", [{}, {"fill_value": 0}, {"missing": "skip"}], ids=str)
@pytest.mark.parametrize("build", [cm.auto_fit, cmf.ingarch, cmf.inar])
def test_outlying_date_is_named(build, options, year):
    frame = build_daily_frame()
    frame.loc[100, "day"] = DAYS[100].replace(year=year)
    with pytest.raises(cm.InputError, match=str(year)):
        build("y ~ 1", frame, time="day", **options)


@pytest.mark.parametrize("is_monitor", [False, True])
def test_outlying_date_in_new_rows_is_named(is_monitor):
    results = cmf.ingarch("y ~ 1", build_daily_frame(), time="day", missing="skip").fit()
    update = results.monitor(None, replications=19, rng=0).update if is_monitor else results.append
    with pytest.raises(cm.InputError, match="2121"):
        update(pd.DataFrame({"day": [pd.Timestamp("2121-11-28")], "y": [4]}))


def test_forecast_to_mistyped_year_raises():
    results = cmf.ingarch("y ~ 1", build_daily_frame(), time="day").fit()
    with pytest.raises(cm.InputError, match="2201"):
        results.get_forecast("2201-12-01")


@pytest.mark.parametrize("first_month", [4, 7, 10])
@pytest.mark.parametrize("step", [1, -1])
def test_fiscal_year_and_month_keep_chronological_order(first_month, step):
    frame, months = build_fiscal_frame(first_month)
    results = cmf.ingarch("y ~ 1", frame[::step], time=["fy", "month"]).fit()
    assert_array_equal(results.model.endog, frame["y"])
    assert results.forecast(1).index[0] == months[-1] + 1


def test_fiscal_year_without_row_order_raises():
    frame, _ = build_fiscal_frame(10)
    with pytest.raises(cm.InputError, match="fiscal year"):
        cmf.ingarch("y ~ 1", frame.sample(frac=1, random_state=0), time=["fy", "month"])


def test_fiscal_quarter_labels_are_ordered():
    labels = [f"{2010 + k // 4}/{11 + k // 4} Q{k % 4 + 1}" for k in range(40)]
    frame = pd.DataFrame({"quarter": labels, "y": counts(40)})
    model = cmf.ingarch("y ~ 1", frame.sample(frac=1, random_state=0), time="quarter")
    assert_array_equal(model.endog, frame["y"])


@pytest.mark.parametrize("pattern", [[4, 4, 5], [4, 5, 4], [5, 4, 4]])
def test_retail_calendar_continues_its_pattern(pattern):
    starts = pd.Timestamp("2019-02-03") + pd.to_timedelta(np.resize(pattern, 44).cumsum(), "W")
    frame = pd.DataFrame({"start": starts[:40], "y": counts(40)})
    results = cmf.ingarch("y ~ 1", frame, time="start", consecutive=True).fit()
    assert results.forecast(4).index.tolist() == starts[40:].tolist()


@pytest.mark.parametrize("unit", ["s", "ms"])
def test_unix_times_are_dates(unit):
    frame = build_daily_frame().assign(day=DAYS.as_unit(unit).astype("int64"))
    forecast = cmf.ingarch("y ~ 1", frame, time="day").fit().forecast(1)
    assert forecast.index[0] == DAYS[-1] + pd.Timedelta(days=1)


@pytest.mark.parametrize("model_class", [cm.PooledLevel, cm.TensorINGARCH])
@pytest.mark.parametrize("pattern", ["%Y%m", "%Y-%m"])
def test_periods_in_columns_raise(model_class, pattern):
    months = pd.period_range("2019-01", periods=30, freq="M").strftime(pattern)
    stores = [f"store {k}" for k in range(20)]
    with pytest.raises(cm.InputError, match="Transpose"):
        model_class(pd.DataFrame(default_rng(0).poisson(9, (20, 30)), stores, months))
