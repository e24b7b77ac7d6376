"""The `exclude` option of `impact`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import countmodels as cm

DATES = pd.date_range("2020-01-01", periods=400)
STATIONARY_MEAN = 20


def simulate_counts(seed=0):
    """Simulate an INARCH(1) process with mean `STATIONARY_MEAN`."""
    rng = np.random.default_rng(seed)
    counts = np.full(len(DATES), float(STATIONARY_MEAN))
    for row in range(1, len(DATES)):
        counts[row] = rng.poisson(0.6 * STATIONARY_MEAN + 0.4 * counts[row - 1])
    return pd.Series(counts, DATES, name="deaths")


def build_model(counts, **options):
    return cm.INGARCH(counts, obs_lags=1, mean_lags=0, link="identity", family="poisson", **options)


def get_summary_text(impact):
    return " ".join(str(impact.summary()).split())


@pytest.mark.parametrize(
    "exclude",
    [
        ("2020-02-20", "2020-04-09"),
        ["2020-02-20", "2020-04-09"],
        [(50, 79), (DATES[70], DATES[99])],
    ],
)
def test_excluded_periods_equal_missing_counts(exclude):
    counts = simulate_counts()
    counts.iloc[50:100] += 40
    masked = counts.copy()
    masked.iloc[50:100] = np.nan
    model = build_model(counts)
    actual = cm.impact(model, 350, exclude=exclude, repetitions=500)
    expected = cm.impact(build_model(masked, missing="skip"), 350, repetitions=500)
    assert_allclose(actual.by_period, expected.by_period)
    assert actual.total["expected"] == pytest.approx(50 * STATIONARY_MEAN, rel=0.06)
    assert "350 periods before, with 50 of them excluded" in get_summary_text(actual)
    assert_allclose(np.ravel(model.endog), counts)


@pytest.mark.parametrize("exclude", [False, []])
def test_empty_exclusion_equals_default(exclude):
    model = build_model(simulate_counts())
    actual = cm.impact(model, 350, exclude=exclude, repetitions=200)
    assert_allclose(actual.total, cm.impact(model, 350, repetitions=200).total)


def test_window_counts_do_not_affect_the_baseline():
    counts = simulate_counts()
    options = {"end": 59, "exclude": True, "repetitions": 500}
    placebo = cm.impact(build_model(counts), 30, **options)
    counts.iloc[30:60] += 15
    actual = cm.impact(build_model(counts).fit(), 30, **options)
    assert actual.total["expected"] == pytest.approx(placebo.total["expected"])
    assert actual.total["difference"] == pytest.approx(placebo.total["difference"] + 450)
    assert (
        "forecast from the start of the window, with parameters estimated from the 30 periods "
        "before and the 340 after"
    ) in get_summary_text(actual)


def test_later_periods_reduce_error_and_intervals_have_nominal_coverage():
    totals = {True: [], False: []}
    for seed in range(60):
        model = build_model(simulate_counts(seed))
        for exclude, values in totals.items():
            values.append(cm.impact(model, 30, end=89, exclude=exclude, repetitions=400).total)
    whole_sample = pd.DataFrame(totals[True])
    errors = {
        exclude: (pd.DataFrame(values)["expected"] - 60 * STATIONARY_MEAN).abs().mean()
        for exclude, values in totals.items()
    }
    assert errors[True] < 0.6 * errors[False]
    is_covered = (whole_sample["difference_lower"] <= 0) & (whole_sample["difference_upper"] >= 0)
    # This is 3.5 Monte Carlo standard errors below 0.95.
    assert is_covered.mean() >= 0.85


def test_excluded_censored_counts_are_missing():
    counts = simulate_counts()
    upper = np.full(len(DATES), np.nan)
    upper[50:60] = np.inf
    options = {"exclude": (50, 59), "repetitions": 200}
    actual = cm.impact(build_model(counts, censored=upper), 350, **options)
    expected = cm.impact(build_model(counts), 350, **options)
    assert actual.total["expected"] == pytest.approx(expected.total["expected"], rel=1e-3)


@pytest.mark.parametrize(
    ("exclude", "message"),
    [
        (True, "exclude=True requires end"),
        ("2020-02-01", "exclude must be True, a"),
        (1, "exclude must be True, a"),
        ((10, 20, 30), "exclude must be True, a"),
        ((10, None), "exclude must be True, a"),
        ([(10, 20), 30], "exclude must be True, a"),
        (("spring", "2020-03-01"), "exclude has an invalid date"),
        ((20, 10), "must lie in order"),
        ((340, 350), "2020-01-01 to 2020-12-15, got"),
        (("2019-12-01", "2020-01-10"), "must lie in order"),
        ((0, 349), "without the 350 periods in exclude, cannot be fitted"),
    ],
)
def test_invalid_exclusion_raises(exclude, message):
    with pytest.raises(cm.InputError, match=message):
        cm.impact(build_model(simulate_counts()), 350, exclude=exclude)
