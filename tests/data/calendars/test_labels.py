"""Parsing of time label formats, checked against the dates that generated the labels."""

import datetime

import numpy as np
import pandas as pd
import pytest
from babel.dates import format_date
from calendar_helpers import build_model, build_table, filter_fixed_params, get_forecast_starts
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import countmodels as cm
from helpers import ignore_package_warnings, raises_input_error
from registry import every_case

MONTHS = pd.date_range("2011-01-01", periods=40, freq="MS")
DAYS = pd.date_range("2022-02-07", periods=90)
SERIAL_ORIGIN = pd.Timestamp("1899-12-30")
DAY_FORMATS = [
    "%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m-%d-%y", "%d-%b-%y",
    "%d%b%Y", "%B %d, %Y", "%A %d %B %Y", "%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M:%S %p",
    "%a %b %d %H:%M:%S %Y", "%d%b%Y:%H:%M:%S", "%G-W%V-%u",
]  # fmt: skip
MONTH_FORMATS = ["%Y-%m", "%m/%Y", "%m.%Y", "%Y%m", "%YM%m", "%b-%y", "%y-%b", "%B %Y", "%Y.%m"]
WEEK_FORMATS = ["%G-W%V", "%G%V", "%G-%V", "%G wk %V", "KW %V/%G"]


def assert_parses_as(labels, dates, **options):
    """Assert that `labels` parse as `dates[:-1]` and the forecast starts at `dates[-1]`."""
    data = build_table(labels)
    model = build_model(data[::-1], **options)
    assert_array_equal(model.endog, data["n"])
    assert get_forecast_starts(model)[0].tz_localize(None) == dates[-1]


@pytest.mark.slow
@settings(max_examples=250)
@given(
    st.data(), st.dates(datetime.date(1952, 1, 1), datetime.date(2030, 1, 1)), st.integers(30, 80)
)
def test_date_formats_parse_to_same_calendar(data, start, length):
    freq = data.draw(st.sampled_from(["D", "B", "W-MON", "MS"]))
    formats = DAY_FORMATS + {"MS": MONTH_FORMATS, "W-MON": WEEK_FORMATS}.get(freq, [])
    dates = pd.date_range(start, periods=length, freq=freq)
    assert_parses_as(dates[:-1].strftime(data.draw(st.sampled_from(formats))), dates)


@pytest.mark.parametrize(
    "language", ["de", "de_AT", "fr", "es", "it", "pt", "nl", "sv", "da", "nb", "pl"]
)
@pytest.mark.parametrize("form", ["LLLL y", "MMM y", "long", "full"])
def test_localized_month_names_are_parsed(language, form):
    assert_parses_as([format_date(day, form, language) for day in MONTHS[:-1]], MONTHS)


@pytest.mark.parametrize(
    "format_labels",
    [
        lambda k: k.year + (k.month - 1) / 12,
        lambda k: np.round(k.year + (k.month - 0.5) / 12, 2),
        lambda k: k.year + (k.day_of_year - 1) / (365 + k.is_leap_year),
        lambda k: [f"{date.year + (date.month - 1) / 12:.3f}".replace(".", ",") for date in k],
        lambda k: (k - SERIAL_ORIGIN).days,
        lambda k: [f"{date.month}/1/{date.year}" for date in k],
        lambda k: [f"1/{date.month}/{date.year}" for date in k],
    ],
)
def test_monthly_frequency_is_inferred_from_sequence(format_labels):
    assert_parses_as(format_labels(MONTHS[:-1]), MONTHS)
    results = filter_fixed_params(build_model(build_table(format_labels(MONTHS))[:-3]))
    forecast_index = results.append(build_table(format_labels(MONTHS))[-3:-2]).forecast(1).index
    assert (forecast_index.year[0], forecast_index.month[0]) == (MONTHS[-2].year, MONTHS[-2].month)


def test_ambiguous_labels_raise():
    with pytest.raises(cm.InputError, match="day-month order is ambiguous"):
        build_model(build_table(MONTHS[:12].strftime("%m/%d/%Y")))
    for form in ("%b-%d", "%d-%b"):
        with pytest.raises(cm.InputError, match="a day or a year"):
            build_model(build_table(DAYS.strftime(form)))
    mistyped = MONTHS.strftime("%Y-%m").str.replace("2012-03", "2012-13")
    with pytest.raises(cm.InputError, match="'2012-13'"):
        build_model(build_table(mistyped))


@pytest.mark.parametrize("form", ["May {}", "Item {}0", "{} Mar", "{}.5"])
def test_date_like_index_is_not_parsed(form):
    data = build_table(range(30)).set_axis([form.format(k) for k in range(30, 0, -1)])
    assert_array_equal(build_model(data[["n"]], time=None).endog, data["n"])


def test_two_digit_years_stay_ordered_across_centuries():
    for start in ("1961-01-31", "1994-01-31"):
        ends = pd.date_range(start, periods=150, freq=pd.offsets.MonthEnd())
        assert_parses_as(ends[:-1].strftime("%d/%m/%y"), ends)
    assert_parses_as(DAYS[:-1].strftime("%y/%m/%d"), DAYS)


def test_excel_serial_numbers():
    hours = pd.date_range("2022-02-07", periods=80, freq="h")
    assert_parses_as((hours[:-1] - SERIAL_ORIGIN) / pd.Timedelta(days=1), hours)
    days = build_table((DAYS - SERIAL_ORIGIN).days)
    assert filter_fixed_params(build_model(days)).forecast(1).index[0] == days["when"].max() + 1
    with pytest.raises(cm.InputError, match="Excel's serial numbers"):
        build_model(days, "step('2022-03-01')")
    with pytest.warns(cm.TimeIndexWarning, match="no season is tried"):
        cm.auto_fit("n ~ 1", days, time="when")
    with pytest.raises(cm.InputError, match="Excel's serial numbers"):
        build_model(days[DAYS.day_of_week < 5])


@pytest.mark.parametrize("freq", ["W-SUN", "W-WED", "Q", "h"])
def test_pandas_period_strings_are_parsed(freq):
    periods = pd.period_range("2019-05-06", periods=50, freq=freq)
    assert_parses_as(periods[:-1].astype(str), periods.to_timestamp())


@pytest.mark.parametrize("zone", ["Asia/Kathmandu", "America/Halifax", "Europe/Dublin"])
def test_utc_offsets_preserve_local_hour_after_load(zone, tmp_path):
    hours = pd.date_range("2022-03-05", periods=24 * 28, freq="h", tz=zone)
    data = build_table([timestamp.isoformat() for timestamp in hours], 4 + 50 * (hours.hour == 17))
    build_model(data, "season(24)").fit().save(tmp_path / "fit")
    results = cm.load(tmp_path / "fit")
    assert results.params.filter(like="season").idxmax() == "season(24)[T.17]"
    assert results.forecast(24).idxmax().hour == 17


def test_inconsistent_utc_offsets_warn():
    hours = pd.date_range("2022-03-05", periods=60, freq="h", tz="UTC")
    mixed = [
        str(timestamp.tz_convert(f"Etc/GMT-{1 + 4 * (k % 2)}")) for k, timestamp in enumerate(hours)
    ]
    with pytest.warns(cm.TimeIndexWarning, match="converted to UTC"):
        build_model(build_table(mixed))
    results = filter_fixed_params(
        build_model(build_table(hours[:-1].tz_convert("Etc/GMT-1").astype(str)))
    )
    with pytest.warns(cm.TimeIndexWarning, match="different UTC offset"):
        results.append(build_table(hours[-1:].tz_convert("Etc/GMT-2").astype(str)))


def generate_mmwr_weeks(start, stop):
    """Return CDC weeks: Sunday to Saturday, in the year that contains at least four of the days."""
    sundays = pd.date_range(start, stop, freq="W-SUN")
    wednesdays = sundays + pd.Timedelta(days=3)
    return sundays, wednesdays.year, (wednesdays.day_of_year + 6) // 7


@pytest.mark.parametrize("form", ["{}-W{:02d}", "{}{:02d}", "{}-{}"])
@pytest.mark.parametrize(("stop", "system"), [("2010-06", "mmwr"), ("2009-06", None)])
def test_mmwr_weeks(form, stop, system):
    sundays, years, weeks = generate_mmwr_weeks("2008-03", stop)
    labels = list(map(form.format, years, weeks, strict=False))
    assert "53" in {label[-2:] for label in labels}
    assert_parses_as(labels[:-1], sundays, week_system=system)
    results = filter_fixed_params(
        build_model(build_table(labels[:-1]), "step('2009-W02')", week_system=system)
    )
    assert results.model.exog.argmax() == sundays.get_loc("2009-01-11")
    assert results.append(build_table(labels[-1:])).nobs == len(labels)


@every_case
def test_every_model_accepts_week_system(case):
    _, years, weeks = generate_mmwr_weeks("2009-03", "2010-06")
    counts = case.simulate(len(weeks)).set_axis(pd.Index(100 * years + weeks, name="week"))
    model = case.model_class(counts, week_system="mmwr", **case.options)
    assert repr(model).endswith("2009-W09 to 2010-W22>")


def test_iso_only_week_53_raises_or_warns():
    _, years, weeks = generate_mmwr_weeks("2009-03", "2010-06")
    data = build_table(100 * years + weeks)
    with raises_input_error("2009-W53", "week_system"):
        build_model(data)
    for option in ({"fill_value": 0}, {"missing": "skip"}):
        with pytest.warns(cm.TimeIndexWarning, match="week_system"):
            build_model(data, **option)
        assert len(build_model(data, week_system="iso", **option).endog) == len(data) + 1
    with pytest.raises(cm.InputError, match="week 53 of 2009"):
        build_model(build_table(["2009-W52", "2009-W53"]), week_system="mmwr")
    with pytest.raises(cm.InputError, match="'iso', 'mmwr'"):
        build_model(data, week_system="cdc")


def test_week_system_parses_small_numbers_as_weeks():
    mondays = pd.date_range("2024-01-01", periods=11, freq="7D")
    for form in ("%G-%V", "%G%V"):
        assert_parses_as(mondays[:-1].strftime(form), mondays, week_system="iso")
    data = build_table(mondays.strftime("%G-%V"))
    with pytest.raises(cm.InputError, match="a week or a month"):
        build_model(data, "step('2024-02')", week_system="iso")
    assert build_model(build_table(mondays.to_period("W")), "step('2024-02')").exog.argmax() == 4


HOURS = pd.date_range("2022-02-07", periods=70, freq="h")
MONDAYS = pd.date_range("2020-06-01", periods=70, freq="7D")
SUNDAYS, *MMWR = generate_mmwr_weeks("2014-06", "2015-06")


@pytest.mark.parametrize(
    ("dates", "parts"),
    [
        (MONTHS, {"Month": MONTHS.month_name(), "Year": MONTHS.year}),
        (MONTHS, {"a": MONTHS.year, "b": MONTHS.month}),
        (MONTHS[::3], {"yr": MONTHS[::3].year, "qtr": [f"Q{k}" for k in MONTHS[::3].quarter]}),
        (MONDAYS, {"iso_year": MONDAYS.strftime("%G"), "week_of_year": MONDAYS.strftime("%V")}),
        (SUNDAYS, {"MMWR Year": MMWR[0], "MMWR Week": MMWR[1]}),
        (DAYS, {"year": DAYS.year, "month": DAYS.month, "day": DAYS.day}),
        (DAYS, {"year": DAYS.year, "day": DAYS.day_of_year}),
        (HOURS, {"day": HOURS.strftime("%d %b %Y"), "hr": HOURS.hour}),
        (HOURS, {"Date": HOURS.normalize(), "Time": HOURS.time}),
    ],
)
def test_time_in_several_columns(dates, parts):
    data = build_table(dates).drop(columns="when").assign(**parts, x=np.cos(np.arange(len(dates))))
    model = build_model(data[:-2].sample(frac=1, random_state=2), "x", time=list(parts))
    assert_array_equal(model.endog, data["n"][:-2])
    results = filter_fixed_params(model).append(data.iloc[-2])
    (label,) = results.forecast(1, data[::-1]).index
    assert getattr(label, "start_time", label) == dates[-1]
    arrays = cm.INGARCH(data.drop(columns="x")[::-1], time=list(parts))
    assert_array_equal(arrays.endog, data["n"])


def test_invalid_date_columns_raise():
    data = build_table(range(10)).assign(year=2020, part=np.arange(1, 11), month=np.arange(5, 15))
    with raises_input_error("Cannot infer", "'part'"):
        build_model(data, time=["year", "part"])
    with pytest.raises(cm.InputError, match="'month' is 13 at row 8"):
        build_model(data, time=["year", "month"])
    with pytest.raises(cm.InputError, match="no column 'wek'"):
        build_model(data, time=["year", "wek"])


def test_ordered_categorical_is_time_axis():
    names = [
        f"{term} {year}" for year in range(2001, 2013) for term in ("Lent", "Easter", "Autumn")
    ]
    data = build_table(pd.Categorical(names, names, ordered=True))
    model = build_model(data[:-1][::-1], "step('Lent 2004')")
    assert_array_equal(model.endog, data["n"][:-1])
    assert model.exog.argmax() == 9
    assert filter_fixed_params(model).append(data[-1:]).nobs == len(names)
    with raises_input_error("missing period", "Easter 2002"):
        build_model(data.drop(4))


TEXT = build_table(DAYS.strftime("%d/%m/%Y"))
YEARS = build_table(range(1950, 2000)).rename(columns={"when": "Year"})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (build_table(DAYS.repeat(3)), "'when' repeats 2022-02-07"),
        (build_table(DAYS.strftime("%Y-%m-%d")[::-1]), "'when' is not in order"),
        (pd.concat([TEXT, TEXT]), "'when' is not in order"),
        (pd.concat([TEXT, build_table(["All"])]), "'when' ends in 'All'"),
        (YEARS[::-1], "'Year' is not in order"),
        (pd.concat([YEARS, pd.DataFrame({"Year": ["Total"], "n": 400})]), "ends in 'Total'"),
    ],
)
def test_inconsistent_date_column_warns_without_time(data, message):
    with pytest.warns(cm.TimeIndexWarning, match=message):
        build_model(data.reset_index(drop=True), time=None)
    assert build_model(data.reset_index(drop=True), time=None, consecutive=True).nobs == len(data)


def test_consistent_or_non_date_columns_do_not_warn():
    data = build_table(MONTHS.strftime("%b %Y")).assign(code=[f"A{k % 7}00" for k in range(40)])
    for columns in (["when"], ["code"], ["year"], ["when", "opened"]):
        frame = data.assign(year=MONTHS.year, opened=DAYS[:40][::-1].astype(str))
        assert build_model(frame[["n", *columns]], time=None).nobs == 40


def test_forecast_accepts_frame_first_and_append_accepts_single_row():
    data = build_table(DAYS).assign(x=np.cos(np.arange(90)))
    results = build_model(data[:-4], "x").fit()
    future = data[-4:]
    expected = results.forecast(4, future)
    for frame in (future, future[::-1], future[["x"]], future[["x"]].to_dict("list")):
        assert results.forecast(frame).equals(expected)
        assert results.predict(frame).equals(expected)
    with raises_input_error("only periods after", "apply()"):
        results.predict(data)
    with pytest.raises(cm.InputError, match="exog="):
        results.predict(future[["x"]].to_numpy())
    for row in (future.iloc[0], dict(future.iloc[0])):
        assert results.append(row).llf == results.append(future[:1]).llf
    count = future["n"].iloc[0]
    x = future["x"].iloc[0]
    assert results.append(count, {"x": x}).llf == results.append(future[:1]).llf


TOKENS = [
    *"0123456789-/.:,+ TWQZ", "00", "12", "13", "29", "31", "53", "99", "2020", "0000", "9999",
    "1677", "Mar", "févr.", "PM", "UTC", "+01:00", "-23:59", "24:00", "٣", "²", "\x00", "1" * 25,
]  # fmt: skip
FRAGMENTS = st.lists(st.sampled_from(TOKENS), max_size=9).map("".join) | st.text(max_size=12)


@st.composite
def draw_corrupted_labels(draw):
    start = draw(st.datetimes(datetime.datetime(1, 1, 2), datetime.datetime(9990, 1, 1)))
    increments = draw(st.lists(st.sampled_from([1 / 24, 1, 7, 31, 365]), min_size=1, max_size=8))
    date_format = draw(
        st.sampled_from(DAY_FORMATS + MONTH_FORMATS + WEEK_FORMATS + ["%Y-%m-%d %H:%M+02"])
    )
    texts = [
        (start + datetime.timedelta(float(days))).strftime(date_format)
        for days in np.cumsum(increments)
    ]
    position = draw(st.integers(0, 20))
    fragment = draw(FRAGMENTS)
    corrupted_indices = draw(st.sets(st.integers(0, 7)))
    return [
        t[:position] + fragment + t[position + 1 :] if k in corrupted_indices else t
        for k, t in enumerate(texts)
    ]


def build_label_strategy():
    numbers = st.integers(-(2**70), 2**70) | st.integers(0, 3 * 10**7) | st.floats()
    zones = st.none() | st.sampled_from(
        [datetime.timezone(datetime.timedelta(hours=k)) for k in (0, 5)]
    )
    kinds = [FRAGMENTS, numbers, st.floats(1400, 80_000), st.dates(), st.datetimes(timezones=zones)]
    lists = [st.lists(kind, min_size=1, max_size=8) for kind in [*kinds, st.one_of(kinds)]]
    return st.one_of(draw_corrupted_labels(), draw_corrupted_labels(), *lists)


@pytest.mark.slow
@settings(max_examples=600)
@given(
    build_label_strategy(),
    st.sampled_from([{"consecutive": True}, {"fill_value": 0}]),
    build_label_strategy(),
)
def test_label_parser_returns_or_raises_input_error(labels, option, new_labels):
    try:
        with ignore_package_warnings():
            data = build_table(pd.Series(labels, dtype=object))
            model = build_model(data, obs_lags=0, **option)
            results = model.filter([2])
            assert model.endog.sum() <= data["n"].sum()
            assert results.forecast(2).index.is_monotonic_increasing
            results.append(build_table(pd.Series(new_labels, dtype=object)))
    except cm.InputError as error:
        assert str(error)
