"""Monitors without a horizon."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import countmodels as cm
import countmodels.formula.api as cmf
from countmodels.monitoring._detectors import DetectorSums, compute_boundary
from countmodels.monitoring._open_ended import extrapolate_sums
from helpers import build_daily_table, counts, raises_input_error
from registry import CASES

QUICK = {"replications": 19, "rng": 0}
UNIVARIATE_CASES = {name: case for name, case in CASES.items() if case.series is None}


@pytest.mark.slow
@pytest.mark.parametrize("case", UNIVARIATE_CASES.values(), ids=UNIVARIATE_CASES)
def test_open_ended_path_equals_closed_end_path(case, tmp_path):
    new_counts = case.simulate(340)[300:]
    closed_end = case.results().monitor(40, **QUICK).update(new_counts)
    case.results().monitor(None, **QUICK).update(new_counts[:7]).save(tmp_path / "m")
    loaded = cm.load(tmp_path / "m", trusted=True)
    monitor = pickle.loads(pickle.dumps(loaded.update(new_counts[7:9]))).update(new_counts[9:])
    assert_allclose(monitor.path, closed_end.path, rtol=1e-7)
    assert monitor.horizon is None
    assert repr(monitor).startswith("<Monitor: 40 periods seen")
    assert 0 < monitor.critical_value < np.inf


def test_continuation_matches_brownian_limit():
    rng = np.random.default_rng(0)
    maxima = []
    for _ in range(3000):
        training_sum = rng.normal(size=400).sum()
        monitored = DetectorSums(rng.normal(size=(1, 400)), np.ones(400))
        segments = monitored.compute_running_totals(), extrapolate_sums(monitored, np.zeros(1), rng)
        sums, observation_counts = (
            np.concatenate(arrays, axis=-1) for arrays in zip(*segments, strict=True)
        )
        maxima.append(
            np.abs(
                (sums - observation_counts / 400 * training_sum)
                / compute_boundary(observation_counts, 400, 0)
            ).max()
            / 20
        )
    # The largest |W| on (0, 1) has a mean of sqrt(pi / 2), and a 5% point of 2.241.
    assert np.mean(maxima) == pytest.approx(np.sqrt(np.pi / 2), abs=0.04)
    assert np.mean(np.array(maxima) > 2.241) == pytest.approx(0.05, abs=0.012)


@pytest.mark.parametrize("method", ["pairs", "parametric"])
def test_open_ended_critical_value_matches_brownian_scaling(method):
    results = cm.INAR(cm.INAR.simulate_from([2, 0.2], 150, rng=0)).fit()
    open_ended, closed_end = (
        results.monitor(horizon, alpha=0.3, method=method, replications=299, rng=0).critical_value
        for horizon in (None, 150)
    )
    # By Brownian scaling, the critical value is in proportion to horizon / (T + horizon).
    assert open_ended / closed_end == pytest.approx(2, rel=0.2)


@settings(max_examples=8)
@given(st.lists(st.integers(1, 150), min_size=1, max_size=4))
def test_updates_of_any_length_continue_time_terms(lengths):
    data = build_daily_table(counts(100 + sum(lengths)), x=np.cos(np.arange(100 + sum(lengths))))
    formula = "y ~ lag(x, 2) + season(7) + fourier(30.4, 1) + step('2021-04-01')"
    model = cmf.ingarch(formula, data[:100], link="log")
    results = model.filter([0.6, *[0.02] * 10, 0.5, 0.15])
    monitor = results.monitor(None, **QUICK)
    stop_indices = 100 + np.cumsum([0, *lengths])
    for start, stop in itertools.pairwise(stop_indices):
        monitor.update(data[start:stop])
    closed_end = results.monitor(sum(lengths), **QUICK).update(data[100:])
    pd.testing.assert_series_equal(monitor.path, closed_end.path, check_freq=False, rtol=1e-7)


@pytest.mark.parametrize("term", ["trend()", "ramp('2021-05-01')", "np.log(trend())"])
def test_unbounded_term_raises(term):
    results = cmf.ingarch(f"y ~ {term}", build_daily_table(counts()), link="log").fit()
    with raises_input_error("unbounded", "Pass a horizon"):
        results.monitor(None, **QUICK)


def test_drifting_covariate_warns():
    data = build_daily_table(counts(200), x=np.arange(200) / 100)
    monitor = cmf.ingarch("y ~ x", data[:120], link="log").fit().monitor(None, **QUICK)
    with pytest.warns(cm.SpecificationWarning, match="'x' has moved"):
        monitor.update(data[120:])


def test_nonstationary_fit_warns():
    model = cm.TensorINGARCH(np.c_[counts(30), counts(30, 1)], obs_effects="scalar")
    with pytest.warns(cm.NonStationaryWarning, match="Pass a horizon"):
        model.filter([0.1, 0.1, 0.5, 0.51]).monitor(None, **QUICK)


def test_late_change_is_detected_and_invalid_update_is_atomic():
    monitor = cm.INGARCH(counts(200)).fit().monitor(None, replications=99, rng=0)
    assert not monitor.update(counts(2000, 1)).alarm
    with pytest.raises(cm.InputError, match="-1"):
        monitor.update([3, -1])
    assert len(monitor.path) == 2000
    assert monitor.update(3 * counts(1000, 2)).changed == ["y"]
    assert monitor.table.loc["y", "alarm_time"] == monitor.alarm_time > 2200
    assert "any alarm at any time" in str(monitor.summary())
