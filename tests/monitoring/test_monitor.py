import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate

import countmodels as cm
import countmodels.formula.api as cmf
from helpers import counts, raises_input_error
from registry import CASES

QUICK = {"replications": 19, "rng": 0, "weight": 0}
UNIVARIATE_CASES = {name: case for name, case in CASES.items() if case.series is None}


def compute_weighted_detector(delta, t, training_size, gamma):
    s = t / training_size
    integral = integrate.quad(lambda u: delta(u) ** 2, 0, 1)[0]
    return integral / ((1 + s) * (s / (1 + s)) ** gamma) ** 2


def test_inar_detector_matches_equation_3_22():
    y = counts(130)
    with pytest.warns(cm.SmallSampleWarning):
        monitor = cm.INAR(y[:100]).fit().monitor(40, 0.25, method="pairs", **QUICK).update(y[100:])
    a = np.polyfit(y[:99], y[1:100], 1)[0]

    def delta(u):
        old, new = ([np.mean(v**part) for v in (u, 1 + a * (u - 1))] for part in (y[:100], y[100:]))
        return 30 / 10 * (old[1] * new[0] - old[0] * new[1])

    assert monitor.path.iloc[-1] == pytest.approx(
        compute_weighted_detector(delta, 30, 100, 0.25), rel=1e-5
    )


def test_inarch_detector_matches_equation_3_25():
    y = counts(130)
    results = cm.INGARCH(y[:100], mean_lags=0, hold_back=1).fit()
    means = results.params @ np.array([np.ones(129), y[:-1]])

    def delta(u):
        residuals = u ** y[1:] - np.exp(means * (u - 1))
        return (residuals[99:].sum() - 30 / 100 * residuals[:99].sum()) / 10

    path = results.monitor(40, **QUICK).update(y[100:]).path
    assert path.iloc[-1] == pytest.approx(compute_weighted_detector(delta, 30, 100, 0), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("case", UNIVARIATE_CASES.values(), ids=UNIVARIATE_CASES)
def test_monitor_path_is_invariant_to_update_batching(case, tmp_path):
    new_counts = case.simulate(306)[300:]
    batch = case.results().monitor(8, **QUICK)
    incremental = pickle.loads(pickle.dumps(batch))
    batch.update(new_counts)
    for row in range(6):
        incremental.update(new_counts[row : row + 1] if row % 2 else new_counts.iloc[row]).save(
            tmp_path / "m"
        )
        incremental = cm.load(tmp_path / "m", trusted=True)
    assert_allclose(incremental.path, batch.path, rtol=1e-9)
    assert incremental.path.index.equals(new_counts.index)
    assert incremental.critical_value == batch.critical_value > 0


def build_weekly_frame():
    weeks = pd.date_range("2020-01-06", periods=130, freq="7D")
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {"week": weeks, "y": counts(130), "x": rng.normal(size=130), "n": rng.uniform(1, 1.2, 130)}
    )


def fit_seasonal(data, **options):
    formula = "y ~ lag(x, 2) + center(x) + fourier(52, 1) + trend()"
    return cmf.ingarch(formula, data, time="week", exposure="n", link="log", **options).fit()


def test_covariates_and_time_terms_continue():
    data = build_weekly_frame()
    results = fit_seasonal(data[:100])
    monitor = results.monitor(30, **QUICK)
    for start in range(100, 130, 7):
        monitor.update(data[start : start + 7])
    means = results.append(data[100:]).fittedvalues.to_numpy()
    y = data["y"].to_numpy()[2:]

    def delta(u):
        residuals = u**y - np.exp(means * (u - 1))
        return (residuals[98:].sum() - 30 / 99 * residuals[:98].sum()) / np.sqrt(99)

    assert monitor.path.iloc[-1] == pytest.approx(
        compute_weighted_detector(delta, 30, 99, 0), rel=1e-5
    )
    monitor_with_exog = results.monitor(30, exog=data, **QUICK).update(data[100:])
    assert_allclose(monitor_with_exog.path, monitor.path)


def test_invalid_update_leaves_monitor_unchanged():
    data = build_weekly_frame()
    monitor = fit_seasonal(data[:100]).monitor(10, **QUICK).update(data[100:103])
    expected_path = monitor.path
    with pytest.raises(cm.InputError, match="data ends at"):
        monitor.update(data[102:105])
    with raises_input_error("missing period", "2021-12-27"):
        monitor.update(data[104:106])
    with pytest.raises(cm.InputError, match="past the horizon of 10"):
        monitor.update(data[103:111])
    with pytest.raises(cm.InputError, match="-1"):
        monitor.update(data[103:105].assign(y=[1, -1]))
    with pytest.raises(cm.InputError, match="'x'"):
        monitor.update(data[103:105].assign(x=np.nan))
    assert monitor.path.equals(expected_path)
    assert len(monitor.update(data[103:110]).path) == monitor.horizon
    with pytest.raises(cm.InputError, match="past the horizon"):
        monitor.update(data[110:111])


def test_skipped_missing_count_leaves_detector_unchanged():
    monitor = cm.INGARCH(counts(), missing="skip").fit().monitor(5, **QUICK)
    path = monitor.update([4, 9]).update(np.nan).update(3).path.to_numpy()
    assert path[1] == path[2] != path[3]


def test_alarm_persists_and_records_first_crossing():
    monitor = cm.INAR(counts(200)).fit().monitor(300, replications=99, rng=0)
    assert (monitor.alarm, monitor.alarm_time) == (False, None)
    monitor.update([0] * 40).update(counts(260, 1))
    assert monitor.alarm
    assert_array_equal(
        monitor.alarm_time, monitor.path.index[monitor.path > monitor.critical_value][0]
    )
    assert 200 <= monitor.alarm_time < 240
    monitor.plot().canvas.draw()


def test_invalid_monitor_arguments_raise():
    results = cm.INGARCH(counts()).fit()
    with pytest.raises(cm.InputError, match="gamma"):
        results.monitor(10, gamma=0.5)
    with pytest.raises(cm.InputError, match="horizon"):
        results.monitor(0)
    with pytest.raises(cm.InputError, match="999"):
        results.monitor(10, alpha=0.001, replications=99)
    with raises_input_error("INAR(1)"):
        results.monitor(10, method="pairs")
