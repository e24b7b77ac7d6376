"""Closures on fixed dates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import countmodels as cm
from countmodels.data.long_table._design import SeriesChunk
from countmodels.models.pooled._closures import DailyCalendar, find_closures

DATES = pd.date_range("2016-01-01", "2019-12-17")


def match_dates(dates, *month_days):
    return np.asarray(dates.strftime("%m-%d").isin(month_days))


def simulate_frame(dates, closed_mask, mean=100):
    counts = np.random.default_rng(0).poisson(mean * ~closed_mask)
    return pd.DataFrame({"date": dates, "store": "A", "y": counts})


def fit_frame(frame, formula="y ~ 1", **options):
    return cm.PooledLevel.from_formula(formula, frame, time="date", by="store", **options).fit()


def detect_closures(counts, dates):
    exog = np.zeros((len(counts), 0, len(dates)))
    block = SeriesChunk(counts.astype(float), np.ones(counts.shape), exog, {})
    return find_closures(block, DailyCalendar.from_labels(dates))


@pytest.mark.parametrize(
    "month_days",
    [["12-25"], ["12-24", "12-25", "12-26", "01-01"], [f"12-{day}" for day in range(19, 32)]],
)
@pytest.mark.parametrize(
    "dates",
    [DATES, DATES[-730:], DATES.tz_localize("Europe/Paris"), DATES.to_period("D")],
    ids=["four_years", "two_years", "time_zone", "periods"],
)
def test_closed_dates_are_zero_and_other_dates_keep_the_level(dates, month_days):
    frame = simulate_frame(dates, match_dates(dates, *month_days))
    results = fit_frame(frame)
    without_zeros = fit_frame(frame.assign(y=frame["y"].where(frame["y"] > 0)), missing="skip")
    summary = results.get_forecast(25).summary_frame()
    closed_mask = match_dates(summary.index.get_level_values(0), *month_days)
    assert (summary.loc[closed_mask, ["mean", "lower", "upper"]] == 0).all(axis=None)
    expected = without_zeros.forecast(25)[~closed_mask]
    assert_allclose(summary.loc[~closed_mask, "mean"], expected, rtol=0.02)
    assert np.isfinite(results.llf)


def test_business_days_have_closures():
    dates = pd.bdate_range("2016-01-01", "2019-12-17")
    forecast = fit_frame(simulate_frame(dates, match_dates(dates, "12-25"))).forecast(7)
    assert_array_equal(forecast == 0, np.arange(7) == 5)


def test_closure_equals_zero_exposure():
    closed_mask = match_dates(DATES, "12-25")
    frame = simulate_frame(DATES, closed_mask).assign(hours=1.0 * ~closed_mask)
    explicit = fit_frame(frame, exposure="hours")
    assert_allclose(fit_frame(frame).fittedvalues, explicit.fittedvalues)
    assert explicit.forecast(8, exposure=1).iloc[-1] == pytest.approx(100, rel=0.05)


def test_closure_indicator_keeps_its_effect():
    closed_mask = match_dates(DATES, "12-25")
    frame = simulate_frame(DATES, closed_mask).assign(closed=1.0 * closed_mask)
    future = pd.DataFrame({"date": pd.date_range("2019-12-18", periods=8), "closed": np.eye(8)[0]})
    forecast = fit_frame(frame, "y ~ closed").forecast(8, future)
    assert forecast.iloc[0] < 10
    assert forecast.iloc[-1] > 50


def test_closure_applies_only_to_its_series_and_survives_pickling():
    closed = simulate_frame(DATES, match_dates(DATES, "12-25"))
    always_open = simulate_frame(DATES, np.zeros(len(DATES), bool)).assign(store="B")
    results = pickle.loads(pickle.dumps(fit_frame(pd.concat([closed, always_open]))))
    assert results.forecast(8).iloc[-2:].tolist() == pytest.approx([0, 100], rel=0.05)


@pytest.mark.parametrize("reopens", [False, True])
def test_append_skips_a_closure_until_a_positive_count(reopens):
    dates = pd.date_range("2016-01-01", "2019-12-25")
    frame = simulate_frame(dates, match_dates(dates, "12-25"))
    frame.loc[len(frame) - 1, "y"] = 100 * reopens
    results = fit_frame(frame[:-3]).append(frame[-3:])
    forecast = results.forecast(366)
    assert np.isnan(results.fittedvalues.iloc[-1]) != reopens
    assert forecast.iloc[0] == pytest.approx(100, rel=0.05)
    assert (forecast.iloc[-1] > 0) == reopens


def test_one_year_or_seasonal_false_gives_no_closure():
    frame = simulate_frame(DATES, match_dates(DATES, "12-25"))
    assert fit_frame(frame[-600:]).forecast(8).iloc[-1] > 50
    assert fit_frame(frame, seasonal=False).forecast(8).iloc[-1] > 50


@pytest.mark.parametrize("period_count", [400, 730, 1461, 5000])
@pytest.mark.parametrize(("mean", "zero_probability"), [(0.05, 0), (0.7, 0), (2, 0), (100, 0.2)])
def test_intermittent_series_have_no_closures(mean, zero_probability, period_count):
    rng = np.random.default_rng(1)
    shape = (200, period_count)
    counts = rng.poisson(mean, shape) * (rng.random(shape) >= zero_probability)
    assert not detect_closures(counts, pd.date_range("2005-01-01", periods=period_count)).any()


def test_weekly_closing_days_are_not_fixed_dates():
    closed_mask = (DATES.day_of_week >= 5) | match_dates(DATES, "12-25")
    counts = simulate_frame(DATES, closed_mask)["y"].to_numpy()[None]
    assert np.flatnonzero(detect_closures(counts[:, -730:], DATES[-730:])).tolist() == [359]


def test_zeros_at_a_low_local_level_are_not_closures():
    counts = np.where(DATES.month == 12, 1, 100) * ~match_dates(DATES, "12-15", "06-15")
    assert np.flatnonzero(detect_closures(counts[None], DATES)).tolist() == [166]
