"""season() and fourier() follow the calendar, and the row index where the two agree."""

import numpy as np
import pandas as pd
import pytest
from calendar_helpers import build_model, build_table
from numpy.testing import assert_allclose, assert_array_equal

from helpers import raises_input_error

DAYS = pd.date_range("2016-02-01", periods=1500)
HOURS = pd.date_range("2022-03-07", periods=24 * 35, freq="h", tz="Europe/London")
SHIFTS = HOURS[(HOURS.day_of_week < 5) & HOURS.hour.isin([6, 7, 8, 17, 18])]
WEEKS = pd.date_range("1995-03-06", periods=1400, freq="7D")
MONTHS = pd.date_range("2010-01-01", periods=90, freq="MS")


def get_season_indices(model):
    return model.exog @ np.arange(1, model.exog.shape[1] + 1)


@pytest.mark.parametrize(
    ("labels", "period", "truth"),
    [
        (DAYS[DAYS.day_of_week < 5], 7, lambda k: k.day_of_week),
        (DAYS[DAYS.day_of_week < 5].delete([50, 333]), 5, lambda k: k.day_of_week),
        (DAYS[DAYS.day_of_week.isin([0, 2, 4])], 7, lambda k: k.day_of_week),
        (DAYS[DAYS.day_of_week != 4].delete(9), 6, lambda k: k.day_of_week),
        (SHIFTS, 24, lambda k: k.hour),
        (SHIFTS.delete(7), 5, lambda k: k.hour),
        (SHIFTS, 7, lambda k: k.day_of_week),
        (HOURS, 168, lambda k: 24 * k.day_of_week + k.hour),
        (WEEKS, 52, lambda k: np.minimum(k.isocalendar().week, 52)),
        (WEEKS.delete([70, 71]), 52, lambda k: np.minimum(k.isocalendar().week, 52)),
        (DAYS, 365, lambda k: k.strftime("%m%d").str.replace("0229", "0228")),
        (MONTHS[~MONTHS.month.isin([7, 8])], 12, lambda k: k.month),
    ],
)
def test_season_level_maps_to_calendar_position(labels, period, truth):
    model = build_model(build_table(labels), f"season({period})", consecutive=True)
    assert_array_equal(
        pd.factorize(get_season_indices(model))[0], pd.factorize(np.asarray(truth(labels)))[0]
    )
    assert model.exog.any(axis=0).all()


def test_seasonal_peak_is_forecast_in_same_week():
    peak = WEEKS.isocalendar().week.to_numpy(int) == 31
    forecast = build_model(build_table(WEEKS, 5 + 60 * peak), "season(52)").fit().forecast(52)
    assert forecast.idxmax().week == 31
    assert forecast.max() == pytest.approx(65, rel=0.1)


def test_unseen_season_level_raises_in_forecast():
    terms = MONTHS[MONTHS.month < 7]
    results = build_model(build_table(terms), "season(12)", consecutive=True).fit()
    with raises_input_error("season(12)", "2017-07-01"):
        results.forecast(1)


@pytest.mark.parametrize(
    ("labels", "period", "days"),
    [
        (WEEKS, 52, 365.2425),
        (DAYS.delete(slice(400, 470)), 365.25, 365.25),
        (DAYS[DAYS.day_of_week < 5], 365.25, 365.25),
        (DAYS[DAYS.day_of_week < 6].delete(slice(90, 150)), 313, 365.25),
        (DAYS.delete([8, 9, 500]), 7, 7),
        (MONTHS.delete([5, 6, 7]), 12, 365.25),
        (HOURS, 24, 1),
        (SHIFTS, 24, 1),
    ],
)
def test_fourier_phase_follows_calendar(labels, period, days):
    exog = build_model(build_table(labels), f"fourier({period}, 1)", consecutive=True).exog
    local_times = labels.tz_localize(None)
    angle = 2 * np.pi * np.asarray((local_times - local_times[0]) / pd.Timedelta(days=days))
    assert_allclose(exog, np.column_stack([np.sin(angle), np.cos(angle)]), atol=0.04)


@pytest.mark.parametrize(
    ("labels", "terms"),
    [
        (WEEKS[:600], "fourier(52, 2)"),
        (WEEKS, "fourier(52.18, 2)"),
        (WEEKS[:150], "season(52)"),
        (MONTHS[4:], "fourier(12, 6)"),
        (DAYS, "fourier(365, 1) + fourier(7, 2) + season(10)"),
        (pd.bdate_range("2020-01-08", periods=900), "season(5) + fourier(260, 1)"),
    ],
)
def test_seasonal_terms_follow_row_index_on_regular_calendar(labels, terms):
    data = build_table(labels)
    assert_allclose(
        build_model(data, terms).exog, build_model(data[["n"]], terms, time=None).exog, atol=1e-9
    )
