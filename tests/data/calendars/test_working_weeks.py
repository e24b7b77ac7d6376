"""Closed days and hours, against labels that are filtered from a complete range."""

import numpy as np
import pandas as pd
import pytest
from calendar_helpers import build_model, build_table, filter_fixed_params, get_forecast_starts
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import countmodels as cm
from helpers import raises_input_error

ZONES = [None, "UTC", "Europe/Berlin", "America/New_York", "Australia/Sydney", "Asia/Kolkata"]
DAYS = pd.date_range("2022-05-02", periods=140)
NO_SUNDAYS = DAYS[DAYS.day_of_week != 6]
FORMATTERS = {
    "timestamps": lambda stamps: stamps,
    "text": lambda stamps: list(map(str, stamps)),
    "objects": lambda stamps: pd.Series(list(stamps.to_pydatetime()), dtype=object),
    "day first": lambda stamps: stamps.strftime("%d.%m.%Y %H:%M %z"),
    "american": lambda stamps: stamps.strftime("%a %b %d, %Y %I:%M %p %z"),
}


@st.composite
def draw_open_periods(draw):
    """Draw open periods over ten weeks, split into eight for training and two for forecasting."""
    start = pd.Timestamp("2021-01-01") + pd.Timedelta(days=draw(st.integers(0, 700)))
    weekdays = draw(st.sets(st.integers(0, 6), min_size=2))
    hours = draw(st.just({0}) | st.sets(st.integers(0, 23), min_size=2, max_size=20))
    half_day = draw(st.none() | st.sampled_from(sorted(weekdays)))
    timestamps = pd.date_range(start, periods=24 * 70, freq="h", tz=draw(st.sampled_from(ZONES)))
    is_open = timestamps.day_of_week.isin(weekdays) & timestamps.hour.isin(hours)
    is_open &= (timestamps.day_of_week != half_day) | (timestamps.hour <= np.median(list(hours)))
    # It is ambiguous whether an isolated hour that DST skips or repeats has a row.
    assume(timestamps.tz is None or not hours & {1, 2} or {0, 1, 2, 3} <= hours)
    return timestamps[is_open & (timestamps < timestamps[24 * 56])], timestamps[
        is_open & (timestamps >= timestamps[24 * 56])
    ]


@pytest.mark.slow
@settings(max_examples=150)
@given(draw_open_periods(), st.sampled_from(list(FORMATTERS)), st.booleans(), st.booleans())
def test_opening_pattern_preserves_loglike_and_labels(periods, form, holiday, shuffled):
    past, future = periods
    data = build_table(FORMATTERS[form](past))
    holiday_mask = (past.date == past[len(past) // 2].date()) & holiday
    rows = data[~holiday_mask].sample(frac=1, random_state=1) if shuffled else data[~holiday_mask]
    model = build_model(rows, missing="skip")
    reference_model = build_model(
        data[["n"]].mask(pd.Series(holiday_mask), axis=0), time=None, missing="skip"
    )
    assert filter_fixed_params(model).llf == pytest.approx(
        filter_fixed_params(reference_model).llf, rel=1e-12
    )
    actual = get_forecast_starts(model, len(future))
    same_offset_mask = np.ones(len(future), bool)
    if form in ("text", "day first", "american") and past.tz is not None:
        # A fixed UTC offset cannot predict a future DST transition.
        same_offset_mask = np.array(
            [timestamp.utcoffset() == past[-1].utcoffset() for timestamp in future]
        )
    assert list(actual.tz_localize(None)[same_offset_mask]) == list(
        future.tz_localize(None)[same_offset_mask]
    )


def test_holiday_is_missing_and_closed_day_is_not():
    data = build_table(NO_SUNDAYS).drop(30)
    with raises_input_error("missing period", str(NO_SUNDAYS[30].date())):
        build_model(data)
    filled = build_model(data, fill_value=0)
    assert len(filled.endog) == len(NO_SUNDAYS)
    assert filled.endog[30] == 0
    assert "dates: Mon, Tue, Wed, Thu, Fri, Sat." in " ".join(str(filled.fit().summary()).split())


def test_fill_value_fills_closed_days_if_no_other_period_is_missing():
    assert len(build_model(build_table(NO_SUNDAYS), fill_value=0).endog) == len(DAYS) - 1


@pytest.mark.parametrize("seed", range(12))
def test_sparse_event_hours_are_not_inferred_as_closed(seed):
    hours = pd.date_range("2022-01-03", periods=24 * 7 * (2 + seed % 4), freq="h")
    rate = 0.5 * (seed + 1) * np.sin(np.pi * (hours.hour - 3) / 24) ** 4 + 0.05
    events = hours[np.random.default_rng(seed).poisson(rate) > 0]
    span = (events[-1] - events[0]) // pd.Timedelta(hours=1) + 1
    assert len(build_model(build_table(events), fill_value=0).endog) == span


def test_daily_periods_and_single_extra_open_day():
    assert (
        get_forecast_starts(build_model(build_table(NO_SUNDAYS.to_period("D"))))[0].day_name()
        == "Monday"
    )
    extra_day_labels = NO_SUNDAYS.union(DAYS[[20]])
    with pytest.raises(cm.InputError, match="missing period"):
        build_model(build_table(extra_day_labels))
    assert (
        get_forecast_starts(build_model(build_table(extra_day_labels), consecutive=True))[
            0
        ].day_name()
        == "Monday"
    )


def test_append_backtest_monitor_and_terms_follow_opening_pattern():
    data = build_table(NO_SUNDAYS).assign(x=np.cos(np.arange(120)))
    model = build_model(data, "lag(x) + step('2022-06-05')")
    assert model.exog[:, 1].argmax() == NO_SUNDAYS.get_loc("2022-06-06")
    results = build_model(data[:-6], "lag(x) + step('2022-06-05')").fit()
    assert results.append(data[-6:]).llf == pytest.approx(
        model.filter(results.params).llf, abs=0.01
    )
    sunday = data[-1:].assign(when=DAYS[-8])
    with raises_input_error("not on the model's calendar", str(NO_SUNDAYS[-6].date())):
        results.append(sunday)
    periods = cm.backtest(model, -8).forecasts.index.get_level_values("when")
    assert list(periods) == list(NO_SUNDAYS[-8:])
    monitor = results.monitor(12, replications=19, rng=0).update(data[-6:])
    assert list(monitor.path.index) == list(NO_SUNDAYS[-6:])
    applied = results.apply(data[12:], refit=False)
    assert applied.forecast(1).index[0] == DAYS[-1] + pd.Timedelta(days=1)


def test_fit_many_shares_calendar_across_sparse_series():
    dense = build_table(NO_SUNDAYS).drop(40)
    sparse = build_table(NO_SUNDAYS[[0, 2, 14, 20, 44, 62, 98]])
    sales = pd.concat([dense.assign(item="a"), sparse.assign(item="b")])
    options = {"fill_value": 0, "obs_lags": 0, "mean_lags": 0, "family": "negbin"}
    fits = cm.fit_many(cm.INGARCH, "n ~ 1", sales, "item", "when", **options)
    assert fits.statistics["nobs"].tolist() == [120, 120]


def test_auto_fit_selects_weekday_and_hour_seasons():
    hours = pd.date_range("2022-05-02", periods=24 * 42, freq="h")
    hours = hours[(hours.day_of_week < 6) & hours.hour.isin([8, 9, 10, 11, 14, 15])]
    for labels, is_busy, term in [
        (NO_SUNDAYS, NO_SUNDAYS.day_of_week == 0, "season(7)"),
        (hours, hours.hour == 8, "season(24)"),
    ]:
        table = build_table(labels, 6 + 30 * is_busy)
        ingarch_results = cm.auto_fit("n ~ 1", table, time="when", family="poisson", trend=False)
        assert ingarch_results.model.formula == f"n ~ {term}"
        for results in (ingarch_results, cm.auto_fit("n ~ 1", table, time="when")):
            assert results.forecast(2).tolist() == pytest.approx([36, 6], rel=0.25)


@pytest.mark.parametrize("spell", [list, lambda stamps: list(map(str, stamps))])
@pytest.mark.parametrize("end", ["2022-10-20", "2022-09-11"])
def test_daily_frequency_is_preserved_when_dst_skips_midnight(spell, end):
    days = pd.date_range("2022-07-01", end)
    model = build_model(
        build_table(spell(days.tz_localize("America/Santiago", nonexistent="shift_forward")))
    )
    assert model.nobs == len(days)
    assert get_forecast_starts(model)[0].tz_localize(None) == days[-1] + pd.Timedelta(days=1)


def test_naive_hours_across_dst_suggest_tz_localize():
    hours = pd.date_range("2022-10-20", periods=400, freq="h", tz="Europe/Paris").tz_localize(None)
    with raises_input_error("duplicate", "tz_localize"):
        build_model(build_table(hours))


def test_repeated_dst_hour_is_two_periods():
    hours = pd.date_range("2022-10-29", periods=60, freq="h", tz="Europe/Paris")
    assert build_model(build_table(FORMATTERS["objects"](hours))).nobs == 60
