"""Holiday calendars and the holiday() term, against dates that are written out."""

import datetime
import os
import subprocess
import sys

import holidays
import numpy as np
import pandas as pd
import polars as pl
import pytest
from calendar_helpers import build_model, build_table
from numpy.testing import assert_allclose, assert_array_equal

import countmodels as cm
import countmodels.formula.api as cmf
from countmodels.data.calendar._holidays import list_holidays, parse_holidays
from helpers import ignore_package_warnings

US_2021 = pd.to_datetime(
    [
        f"2021-{day}"
        for days in (
            ("01-01", "01-18", "02-15", "05-31", "06-18", "06-19", "07-04", "07-05"),
            ("09-06", "10-11", "11-11", "11-25", "12-24", "12-25", "12-31"),
        )
        for day in days
    ]
)
DAYS = pd.date_range("2021-01-01", "2021-12-31")
PAIRS = (("2021-03-01", "Fair"), ("2021-11-27", "Sale"))
DATES = [date for date, _ in PAIRS]
NAMES = [name for _, name in PAIRS]
SPLIT_DATE = "2021-11-20"
STEPS = 42


def list_named_dates(calendar, first_date, last_date):
    bounds = np.array([first_date, last_date], "datetime64[D]").astype(int)
    days, names = list_holidays(parse_holidays(calendar), *bounds)
    assert days.dtype == np.int64
    return list(zip(days.astype("datetime64[D]").astype(str).tolist(), names, strict=True))


def evaluate_term(term, labels, **options):
    with ignore_package_warnings():
        return np.ravel(build_model(build_table(labels), term, **options).exog)


@pytest.mark.parametrize(
    ("text", "expected"),
    [("us", "US"), ("USA", "US"), ("UK", "GB"), ("de_by", "DE-BY"), ("US-Texas", "US-TX")],
)
def test_parse_holidays_normalizes_codes(text, expected):
    assert parse_holidays(text) == expected


@pytest.mark.parametrize(
    "table",
    [
        PAIRS,
        [list(pair) for pair in reversed(PAIRS)],
        dict(PAIRS),
        pd.Series(NAMES, pd.to_datetime(DATES).tz_localize("Asia/Tokyo")),
        pd.Series(NAMES, pd.PeriodIndex(DATES, freq="D")),
        pd.DataFrame({"holiday": NAMES, "ds": pd.to_datetime(DATES), "prior_scale": 1}),
        pd.DataFrame({"title": NAMES, "when": DATES}),
        pd.DataFrame({"title": NAMES}, pd.to_datetime(DATES)),
        pd.DataFrame({"Date": ["01/03/2021", "27/11/2021"], "Name": NAMES}),
        pl.DataFrame({"date": map(datetime.date.fromisoformat, DATES), "name": NAMES}),
    ],
)
def test_parse_holidays_reads_tables(table):
    assert parse_holidays(table) == PAIRS


@pytest.mark.parametrize(
    "dates", [DATES, pd.to_datetime(DATES), pd.Series(DATES), np.array(DATES, "datetime64[ns]")]
)
def test_parse_holidays_reads_dates_without_names(dates):
    assert parse_holidays(dates) == tuple((date, "holiday") for date in DATES)


def test_parse_holidays_expands_prophet_windows():
    table = pd.DataFrame(
        {"ds": DATES, "holiday": NAMES, "lower_window": [-1, np.nan], "upper_window": [0, 1]}
    )
    assert parse_holidays(table) == (
        ("2021-02-28", "Fair (-1)"),
        *PAIRS,
        ("2021-11-28", "Sale (+1)"),
    )
    actual = evaluate_term("holiday(table, names='Sale')", DAYS, eval_env={"table": table})
    assert DAYS[actual == 1].strftime("%m-%d").tolist() == ["11-27", "11-28"]


def test_parse_holidays_fills_years_and_keeps_edits_of_holiday_base():
    calendar = holidays.country_holidays("DE", years=2021)
    calendar["2021-12-24"] = "Closed"
    calendar.pop("2021-12-26")
    assert list_named_dates(calendar, "2021-12-01", "2022-01-31") == [
        ("2021-12-24", "Closed"),
        ("2021-12-25", "Christmas Day"),
        ("2022-01-01", "New Year's Day"),
    ]
    assert calendar.years == {2021}
    combined = holidays.country_holidays("US") + holidays.country_holidays("DE")
    assert list_named_dates(combined, "2021-10-01", "2021-10-31") == [
        ("2021-10-03", "German Unity Day"),
        ("2021-10-11", "Columbus Day"),
    ]


@pytest.mark.parametrize(
    ("value", "pattern"),
    [
        ("Germany", "Near matches: 'DE'"),
        ("DE-Bayer", "Near matches: 'DE-BY'"),
        ("DE-XX", "unknown subdivision.*'DE-BY'"),
        (["2021-01-01", "2021-02-30"], "2021-02-30"),
        ({"2021-01-01": "Fair", "soon": "Sale"}, "soon"),
        (["2021-03"], "2021-03"),
        ([pd.NaT], "NaT"),
        (5, "got 5"),
        (pd.DataFrame({"name": NAMES}), "one column of dates"),
        (pd.DataFrame({"ds": DATES, "lower_window": 1}), "lower_window.*got 1"),
    ],
)
def test_parse_holidays_rejects_invalid_input(value, pattern):
    with pytest.raises(cm.InputError, match=pattern):
        parse_holidays(value)


def test_list_holidays_names_substitute_and_coinciding_days():
    assert list_named_dates("US", "2021-07-04", "2021-07-05") == [
        ("2021-07-04", "Independence Day"),
        ("2021-07-05", "Independence Day"),
    ]
    assert list_named_dates("DE", "2008-05-01", "2008-05-01") == [
        ("2008-05-01", "Ascension Day"),
        ("2008-05-01", "Labor Day"),
    ]
    assert list_named_dates(PAIRS, "2021-03-02", "2021-11-26") == []


def test_holidays_import_is_lazy_and_names_ignore_locale():
    code = """
import sys
from countmodels.data._design import FormulaDesign
from countmodels.data.calendar._holidays import list_holidays, parse_holidays
parse_holidays(["2021-01-01"])
assert "holidays" not in sys.modules
assert list_holidays("DE", 18628, 18628)[1] == ["New Year's Day"]
"""
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"LANGUAGE": "uk"})


@pytest.mark.parametrize("zone", [None, "Pacific/Auckland", "America/Los_Angeles"])
@pytest.mark.parametrize("frequency", ["D", "B", "h"])
def test_holiday_marks_local_days(frequency, zone):
    labels = pd.date_range("2021-01-01", "2021-12-31 23:00", freq=frequency, tz=zone)
    expected = labels.tz_localize(None).normalize().isin(US_2021)
    assert_array_equal(evaluate_term("holiday('US')", labels), expected)


def test_holiday_windows_reach_from_outside_sample():
    labels = pd.date_range("2021-11-26", "2021-12-23")
    actual = evaluate_term("holiday('US', before=2, after=1)", labels)
    assert labels[actual == 1].strftime("%m-%d").tolist() == ["11-26", "12-22", "12-23"]


def test_holiday_selects_names():
    actual = evaluate_term("holiday('US', names=['Labor Day', 'Independence Day'])", DAYS)
    assert DAYS[actual == 1].strftime("%m-%d").tolist() == ["07-04", "07-05", "09-06"]


@pytest.mark.parametrize(
    ("frequency", "period_frequency", "options"),
    [
        ("W-MON", "W-SUN", {}),
        ("W-SUN", "W-SUN", {}),
        ("W-WED", "W-SUN", {}),
        ("W-SUN", "W-SAT", {"week_system": "mmwr"}),
        ("W-SAT", "W-SAT", {"week_system": "mmwr"}),
        *[(frequency, "M", {}) for frequency in ("MS", "ME", "BMS", "BME")],
        *[(frequency, "Q", {}) for frequency in ("QS", "QE")],
        *[(frequency, "Y", {}) for frequency in ("YS", "YE")],
    ],
)
def test_holiday_counts_days_in_longer_periods(frequency, period_frequency, options):
    labels = pd.date_range("2020-12-01", periods=60, freq=frequency)
    periods = labels.to_period(period_frequency)
    expected = [(US_2021.to_period(period_frequency) == period).sum() for period in periods]
    options = options | {"eval_env": {"dates": US_2021}}
    for time in (labels, pd.DatetimeIndex(labels.to_numpy()), labels.tz_localize("CET"), periods):
        assert_array_equal(evaluate_term("holiday(dates)", time, **options), expected)


@pytest.mark.parametrize(("first_date", "is_end"), [("2021-01-04", False), ("2021-01-03", True)])
@pytest.mark.parametrize("lengths", [[14], [28, 28, 35]])
def test_holiday_covers_every_day_of_multiweek_periods(first_date, is_end, lengths):
    period_lengths = np.resize(lengths, 25)
    bounds = pd.Timestamp(first_date) + pd.to_timedelta(np.r_[0, period_lengths.cumsum()], "D")
    dates = pd.date_range(bounds[0], bounds[-1], inclusive="right" if is_end else "left")
    labels = bounds[1:] if is_end else bounds[:-1]
    actual = evaluate_term("holiday(dates)", labels, eval_env={"dates": dates}, consecutive=True)
    assert_array_equal(actual, period_lengths)


@pytest.mark.parametrize(
    ("term", "pattern"),
    [
        ("holiday('US', names='Thanksgiving')", "Near matches: 'Thanksgiving Day'"),
        ("holiday('US', names=[])", "list of names"),
        ("holiday('US', before=-1)", "before in holiday"),
        ("holiday('US', after=1000)", "at most 366"),
        ("holiday('Germany')", "'DE'"),
        ("holiday(US)", "quote a country code"),
        ("holiday(when)", "the column 'when'"),
        ("holiday + holiday('US')", "Rename the variable"),
        ("holiday", "column"),
    ],
)
def test_holiday_rejects_invalid_arguments(term, pattern):
    with pytest.raises(cm.InputError, match=pattern):
        evaluate_term(term, DAYS)


def test_holiday_requires_dates():
    with pytest.raises(cm.InputError, match="requires dates"):
        evaluate_term("holiday('US')", np.arange(50))


def test_holiday_remains_valid_column_name():
    data = build_table(DAYS).assign(holiday=DAYS.isin(US_2021) * 1.0)
    assert_array_equal(np.ravel(build_model(data, "holiday").exog), data["holiday"])


MODELS = {
    "ingarch": (cmf.ingarch, {"link": "log", "mean_lags": 0}),
    "inar": (cmf.inar, {}),
    "tensor": (cmf.tensor_ingarch, {"modes": "shop", "link": "log", "mean_lags": 0}),
    "pooled": (cmf.pooled_level, {"by": "shop"}),
}


@pytest.mark.parametrize(
    ("calendar", "zone"), [("'US'", None), ("table", "Asia/Tokyo"), ("calendar=entity", None)]
)
@pytest.mark.parametrize("model_name", MODELS)
def test_holiday_equals_explicit_column(model_name, calendar, zone, tmp_path):
    build, options = MODELS[model_name]
    shops = ["a", "b", "c"] if model_name in ("tensor", "pooled") else ["a"]
    data = pd.DataFrame({"when": DAYS, "x": DAYS.isin(US_2021) * 1.0}).merge(
        pd.DataFrame({"shop": shops}), how="cross"
    )
    data["when"] = data["when"].dt.tz_localize(zone)
    data["n"] = np.random.default_rng(0).poisson(6 + 6 * data["x"])
    past = data[data["when"] < SPLIT_DATE]
    future = data[data["when"] >= SPLIT_DATE]
    scope = {
        "table": pd.DataFrame({"ds": US_2021, "holiday": "Closed"}),
        "entity": holidays.country_holidays("US"),
    }
    with ignore_package_warnings():
        models = [
            build(f"n ~ {term}", past, time="when", eval_env=scope, **options)
            for term in (f"holiday({calendar})", "x")
        ]
        actual, expected = (model.fit() for model in models)
        actual.save(tmp_path / "fit")
        expected_forecast = expected.forecast(STEPS, future.drop(columns="n"))
        for results in (actual, cm.load(tmp_path / "fit")):
            assert_allclose(results.forecast(STEPS), expected_forecast)
            new_rows = future[future["when"] < "2021-12-20"]
            assert_allclose(
                results.append(new_rows.drop(columns="x")).forecast(12),
                expected.append(new_rows).forecast(
                    12, future.drop(index=new_rows.index, columns="n")
                ),
            )
        actual_backtest, expected_backtest = (
            cm.backtest(model, -12, refit_every=None) for model in models
        )
    assert str(actual_backtest.summary()) == str(expected_backtest.summary())


def test_holiday_table_reaches_fit_many():
    table = pd.DataFrame({"ds": US_2021})  # noqa: F841 - the formula reads it
    data = pd.concat([build_table(DAYS).assign(shop=shop) for shop in "ab"])
    with ignore_package_warnings():
        actual, expected = (
            cm.fit_many(cm.INGARCH, "n ~ holiday(table)", data, by="shop", time="when", link="log"),
            cm.fit_many(cm.INGARCH, "n ~ holiday('US')", data, by="shop", time="when", link="log"),
        )
    assert_array_equal(actual.params.select_dtypes(float), expected.params.select_dtypes(float))
