import datetime
import io
import json
import os
import pickle
import subprocess
import sys
import zipfile
import zoneinfo

import numpy as np
import pandas as pd
import pytest
from dateutil import relativedelta, tz
from pandas.testing import assert_frame_equal

import countmodels as cm
import countmodels.formula.api as cmf
from countmodels.storage import _archive
from helpers import build_daily_table, counts, ignore_package_warnings
from registry import every_case

FORECAST_SCRIPT = """
import sys, pandas, countmodels
future = countmodels.datasets.load_flights_daily()[358:]
results = {reader}(sys.argv[1])
print(results.get_forecast(7, future).summary_frame().to_csv())
"""


@pytest.mark.parametrize("reader", ["countmodels.load", "pandas.read_pickle"])
def test_formula_fit_forecasts_identically_in_subprocess(reader, tmp_path):
    days, power = cm.datasets.load_flights_daily(), 0.5  # noqa: F841 - the formula reads it
    formula = "late ~ np.log1p(precip) + center(wind ** power) + bs(temp, df=4) + season(7)"
    results = cmf.ingarch(
        formula, days[:358], time="date", link="log", family="negbin", exposure="scheduled"
    ).fit()
    path = tmp_path / "fit"
    results.save(path) if reader == "countmodels.load" else pd.to_pickle(results, path)
    command = [sys.executable, "-c", FORECAST_SCRIPT.format(reader=reader), path]
    stdout = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert stdout.strip() == results.get_forecast(7, days[358:]).summary_frame().to_csv().strip()
    assert len(pd.read_csv(io.StringIO(stdout))) == 7


def test_load_requires_local_function_in_namespace(tmp_path):
    def squared(x):
        return x**2

    data = pd.DataFrame({"y": counts(), "x": np.linspace(-1, 1, 120)})
    results = cmf.ingarch("y ~ squared(x)", data, link="log").fit()
    with pytest.warns(cm.StorageWarning, match="squared"):
        results.save(tmp_path / "fit")
    with pytest.raises(cm.InputError, match="namespace="):
        cm.load(tmp_path / "fit")
    loaded = cm.load(tmp_path / "fit", namespace={"squared": squared})
    assert loaded.forecast(1, {"x": [2]}).equals(results.forecast(1, {"x": [2]}))


def test_failed_write_preserves_existing_file(tmp_path, monkeypatch):
    old = cm.INGARCH(counts()).fit()
    old.save(tmp_path / "fit")

    def raise_disk_full(_):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", raise_disk_full)
    with pytest.raises(OSError, match="no space"):
        cm.INGARCH(counts(seed=1)).fit().save(tmp_path / "fit")
    assert cm.load(tmp_path / "fit").params.equals(old.params)
    assert os.listdir(tmp_path) == ["fit"]


def test_corrupt_or_newer_file_raises(tmp_path):
    path = tmp_path / "fit"
    cm.INGARCH(counts()).fit().save(path)
    _archive.write_archive(path, _archive.read_archive(path) | {"format": 99})
    with pytest.raises(cm.InputError, match="Upgrade"):
        cm.load(path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(cm.InputError, match="damaged"):
        cm.load(path)


def test_remove_data_preserves_summary_and_forecasts():
    results = cm.INGARCH(counts(), link="log").fit()
    summary = str(results.summary())
    forecast = results.forecast(3)
    results.remove_data()
    assert results.model.endog is None
    assert str(results.summary()) == summary
    assert results.forecast(3).equals(forecast)


def save_and_load(saved, **options):
    buffer = io.BytesIO()
    saved.save(buffer)
    json.loads(zipfile.ZipFile(buffer).read("state.json"), parse_constant=pytest.fail)
    buffer.seek(0)
    return cm.load(buffer, **options)


@every_case
def test_forecast_pickle_preserves_paths(case):
    results = case.results()
    for rng in (np.random.default_rng(1), None):
        with ignore_package_warnings():
            forecast = results.get_forecast(2, repetitions=30, rng=rng).total().cumulative()
            assert_frame_equal(pickle.loads(pickle.dumps(forecast)).paths, forecast.paths)


def test_predictions_and_exact_tables_pickle():
    data = build_daily_table(counts(), x=np.cos(np.arange(120)))
    results = cm.auto_fit("y ~ x", data[:-3])
    prediction = results.get_prediction(110, 119, dynamic=4, exog=data, repetitions=100)
    data["x"] = 0
    assert_frame_equal(pickle.loads(pickle.dumps(prediction)).conf_int(), prediction.conf_int())
    table = cm.INAR(counts(), innovation="negbin").fit().forecast_distribution()
    assert_frame_equal(pickle.loads(pickle.dumps(table)).conf_int(), table.conf_int())


def test_workflow_outcomes_round_trip():
    frame = (
        build_daily_table(counts(), b=counts(seed=1), empty=0)
        .tz_localize("Asia/Tokyo")
        .rename_axis("day")
    )
    long = frame.reset_index().melt("day", var_name="shop").astype({"shop": "category"})
    with ignore_package_warnings():
        many = cm.fit_many(cm.INGARCH, "value ~ 1", long.assign(k=1), ["shop", "k"], "day")
        backtest = cm.backtest(cm.TensorINGARCH(frame[["y", "b"]]), -2, horizon=2, repetitions=50)
        selection = cm.select_order(cm.INGARCH(frame["y"]), max_lag=2, family=["poisson", "x"])
    tables = [
        (many, ["params", "statistics", "failures"]),
        (backtest, ["forecasts", "fits", "failures"]),
        (selection, ["table", "failures"]),
    ]
    for outcome, names in tables:
        loaded = save_and_load(outcome)
        assert repr(loaded) == repr(outcome)
        for name in names:
            assert_frame_equal(getattr(loaded, name), getattr(outcome, name))
    assert_frame_equal(save_and_load(many).forecast(2), many.forecast(2))
    assert_frame_equal(save_and_load(backtest).summary("series"), backtest.summary("series"))
    assert save_and_load(selection).best.llf == selection.best.llf


@pytest.mark.parametrize(
    "zone",
    [
        tz.tzutc(), tz.tzoffset("X", -12600), tz.gettz("Europe/Oslo"), tz.tzlocal(),
        datetime.timezone(datetime.timedelta(hours=9), "JST"), zoneinfo.ZoneInfo("America/Lima"),
    ],
    ids=str,
)  # fmt: skip
@pytest.mark.parametrize("freq", ["h", "D"])
def test_time_zones_round_trip(zone, freq):
    labels = pd.date_range("2022-03-24", periods=120, freq=freq, tz=zone)
    results = cm.INGARCH(pd.Series(counts(), labels)).filter([2, 0.4, 0.3])
    actual, expected = (fit.forecast(300).index for fit in (save_and_load(results), results))
    assert [timestamp.isoformat() for timestamp in actual] == [
        timestamp.isoformat() for timestamp in expected
    ]


@pytest.mark.parametrize(
    "freq",
    [
        pd.offsets.CustomBusinessDay(weekmask="Sun Mon Thu", holidays=["2022-04-04"]),
        pd.offsets.BusinessHour(start=["08:00", "14:00"], end=["12:00", "16:00"]),
        pd.DateOffset(days=7, weekday=relativedelta.FR),
        pd.offsets.SemiMonthEnd(),
    ],
    ids=lambda freq: type(freq).__name__,
)
def test_frequencies_round_trip(freq):
    series = pd.Series(counts(), pd.date_range("2022-03-25", periods=120, freq=freq))
    results = cm.INGARCH(series).fit()
    assert save_and_load(results).forecast(9).equals(results.forecast(9))


def test_save_preserves_permissions_and_symlinks(tmp_path):
    results = cm.INGARCH(counts()).fit()
    file = tmp_path / "file"
    link = tmp_path / "link"
    file.touch(0o640)
    link.symlink_to(file.name)
    results.save(link)
    assert (link.is_symlink(), file.stat().st_mode & 0o777) == (True, 0o640)
    with file.open("rb") as stream:
        assert cm.load(stream).llf == results.llf
    with pytest.raises(cm.InputError, match="open for writing bytes"):
        results.save(io.StringIO())


@pytest.mark.filterwarnings("ignore:The model calls")
@pytest.mark.parametrize("what", ["results", "no data", "monitor"])
@pytest.mark.parametrize("name", ["dose", "mean"])
def test_load_warns_on_different_function_with_same_name(name, what):
    original, replacement = {
        "dose": (lambda x: x, lambda x: x**2),
        "mean": (lambda last, p: p[0] + p[1] * last, lambda last, p: p[0] + p[1] * last**0.9),
    }[name]
    if name == "dose":
        data = build_daily_table(counts(), x=np.linspace(0, 2, 120))
        model = cmf.ingarch("y ~ dose(x)", data, link="log", eval_env={"dose": original})
    else:
        model = cm.NonlinearINARCH(counts(), mean=original, start_params=[1, 0.5])
    saved = model.fit()
    if what == "no data":
        saved.remove_data()
    saved = saved.monitor(5, replications=19, rng=0) if what == "monitor" else saved
    assert repr(save_and_load(saved, namespace={name: original})) == repr(saved)
    with pytest.warns(cm.StorageWarning, match=f"'{name}' gives other values"):
        save_and_load(saved, namespace={name: replacement})
