"""Parsing of dates and times of day as text, including the cases that pandas alone misparses."""

import pandas as pd
import pytest
from calendar_helpers import build_model, build_table

import countmodels as cm
from countmodels.data.calendar._context import ParseContext
from countmodels.data.calendar._labels import parse_times

DAYS = pd.date_range("2020-01-20", periods=60)


def parse_labels(labels):
    return parse_times(labels, ParseContext("when"))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2020/03/04", "2020-03-04"),
        ("3/25/20", "2020-03-25"),
        ("25-Mar-61", "1961-03-25"),
        ("25 März 2020", "2020-03-25"),
        ("٢٥/٠٣/٢٠٢٠", "2020-03-25"),
        ("25MAR2020:14:30:00", "2020-03-25 14:30"),
        ("25/03/2020 2:30 p.m.", "2020-03-25 14:30"),
        ("25/03/2020 12:30 AM", "2020-03-25 00:30"),
        ("25 Mar 2020 12pm", "2020-03-25 12:00"),
        ("25/03/2020 9h05", "2020-03-25 09:05"),
        ("25/03/2020 24:00", "2020-03-26"),
        ("25/03/2020 14:30:00,25", "2020-03-25 14:30:00.25"),
        ("25/03/2020 14:30 GMT+1", "2020-03-25 14:30+01:00"),
        ("20200325T143000-0330", "2020-03-25 14:30-03:30"),
    ],
)
def test_single_label_is_parsed(text, expected):
    assert parse_labels([text])[0] == pd.Timestamp(expected)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["25/03/2020", "31/04/2020"], "'31/04/2020', which is not a valid date: its day"),
        (["2020-03-25", "0000-03-26"], "'0000-03-26', which is not a valid date: its day"),
        (["25/03/2020", "03/26/2020"], "day-first dates, such as '25/03/2020', and month-first"),
        (["2020-03-25", "26/03/20"], "'26/03/20', .* format of the first label"),
        (["2020-03-25 14:30:00", "2020-03-25 14:30:60"], "14:30:60', whose time of day"),
        (["2020-03-25 14:30", "2020-03-25 24:01"], "24:01', whose time of day"),
        (["2020-03-25 1:00 PM", "2020-03-25 13:00 PM"], "13:00 PM', whose time of day"),
        (["2020-03-25 14:30+01:00", "2020-03-25 15:30+24:00"], "or UTC offset is not valid"),
        (["2020-03-25 14:30+01:00", "2020-03-25 15:30"], "mixes times with a UTC offset"),
    ],
)
def test_invalid_label_error_names_cause(labels, message):
    with pytest.raises(cm.InputError, match=message):
        parse_labels(labels)


def test_invalid_day_is_not_parsed_as_leading_year():
    labels = DAYS.strftime("%d/%m/%y").str.replace("29/02/20", "30/02/20")
    with pytest.raises(cm.InputError, match="'30/02/20', which is not a valid date"):
        build_model(build_table(labels), consecutive=True)


def test_leading_two_digit_year_in_term_raises():
    with pytest.raises(cm.InputError, match="Write years with four digits"):
        build_model(build_table(DAYS.strftime("%y/%m/%d")), "step('20/02/03')")


@pytest.mark.parametrize("time_format", ["%H", "%H:%M", "%I:%M %p", "%I%p"])
def test_time_of_day_column_is_parsed(time_format):
    hours = pd.date_range("2020-03-25", periods=30, freq="h")
    columns = [hours.normalize(), hours.strftime(time_format)]
    assert parse_labels(pd.MultiIndex.from_arrays(columns, names=["date", "hour"])).equals(hours)
