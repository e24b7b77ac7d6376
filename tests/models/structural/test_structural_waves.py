"""Momentum, seasonal variance, trading days and growth curves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal, stats

import countmodels as cm
import countmodels.formula.api as cmf

pytestmark = pytest.mark.filterwarnings("ignore::countmodels.SmallSampleWarning")


def build_series(counts, frequency):
    return pd.Series(counts, pd.date_range("2021-03-01", periods=len(counts), freq=frequency))


def draw_hourly_counts(day_count, rng):
    """Return counts whose log has a noise variance in inverse proportion to the daily profile."""
    profile = np.tile(np.exp(-1.5 * np.cos(2 * np.pi * np.arange(24) / 24)), day_count)
    noise = (
        0.15 / np.sqrt(profile) * signal.lfilter([0.8], [1, -0.6], rng.normal(size=len(profile)))
    )
    return build_series(rng.poisson(5000 * profile * np.exp(noise)), "h")


def test_momentum_loglike_matches_gaussian_process_at_large_counts():
    values = {"momentum.sd": 0.05, "transient.sd": 0.03, "transient.ar": 0.7, "noise.sd": 0.04}
    values |= {"Intercept": np.log(1e9), "slow_transient.sd": 0}
    transition = np.array([[0.8, 0], [1, 0.7]])
    state_cov = linalg.solve_discrete_lyapunov(transition, np.diag([0.05, 0.03]) ** 2)
    cov = linalg.toeplitz(
        [(np.linalg.matrix_power(transition, lag) @ state_cov)[1, 1] for lag in range(40)]
    )
    reference = stats.multivariate_normal(np.full(40, np.log(1e9)), cov + 0.04**2 * np.eye(40))
    counts = np.round(np.exp(reference.rvs(random_state=np.random.default_rng(0))))
    model = cm.UnobservedComponents(counts, trend=False, robust=False, momentum=True)
    expected = reference.logpdf(np.log(counts)) - np.log(counts).sum()
    actual = model.loglike(np.array([values[name] for name in model.param_names]))
    assert actual == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("frequency", ["W", "h"])
def test_simulated_paths_have_forecast_quantiles(frequency):
    rng = np.random.default_rng(0)
    if frequency == "h":
        counts = draw_hourly_counts(14, rng)
    else:
        waves = signal.lfilter([0.05], np.poly([0.8, 0.8]), rng.normal(size=150))
        counts = build_series(rng.poisson(5000 * np.exp(waves)), "W")
    path_count = 20_000
    forecast = cm.UnobservedComponents(counts).fit().get_forecast(16, repetitions=path_count, rng=0)
    paths = forecast.paths.to_numpy().T
    for level in (0.1, 0.9):
        proportions = (paths <= forecast.quantile(level).to_numpy().ravel()).mean(axis=0)
        assert_allclose(proportions, level, atol=4.5 * np.sqrt(0.09 / path_count))


def test_seasonal_variance_narrows_intervals_at_daily_peak():
    counts = draw_hourly_counts(30, np.random.default_rng(0))
    results = cm.UnobservedComponents(counts).fit()
    lower, upper = np.log(results.get_forecast(48).quantile([0.1, 0.9]).to_numpy().T)
    expected = 2 * stats.norm.ppf(0.9) * 0.15 * np.exp([0.75, -0.75])
    assert_allclose((upper - lower)[[24, 36]], expected, 0.25)
    assert results.llf > cm.UnobservedComponents(counts, seasonal_variance=False).fit().llf + 30


@pytest.mark.parametrize(
    ("frequency", "expected"), [("h", (False, True)), ("D", (False, False)), ("W", (True, False))]
)
def test_default_options_follow_frequency(frequency, expected):
    model = cm.UnobservedComponents(build_series(np.arange(30) % 4, frequency))
    assert (model.momentum, model.seasonal_variance) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"momentum": True, "autoregressive": False}, "requires autoregressive=True"),
        ({"seasonal_variance": True, "trials": 5}, "excludes trials"),
        ({"trading_days": True}, "requires monthly dates"),
        ({"momentum": "yes"}, "momentum"),
    ],
)
def test_inconsistent_options_are_rejected(options, message):
    with pytest.raises(cm.InputError, match=message):
        cm.UnobservedComponents(np.arange(30) % 4, **options)


@pytest.mark.filterwarnings("ignore::countmodels.ForecastWarning")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("frequency", ["D", "W", "MS"])
@pytest.mark.parametrize("midpoint", [25, 55], ids=["saturating", "exponential"])
def test_growth_curve_is_not_forecast_to_reverse(midpoint, frequency, seed):
    means = 9000 / (1 + np.exp(-0.25 * (np.arange(43) - midpoint)))
    counts = build_series(np.random.default_rng(seed).poisson(means[:40]), frequency)
    medians = cm.UnobservedComponents(counts).fit().get_forecast(3).summary_frame()["median"]
    assert_allclose(np.log(medians), np.log(means[40:]), atol=0.45)


def test_step_in_independent_counts_is_nearly_as_precise_as_regression():
    rng = np.random.default_rng(0)
    months = pd.period_range("1990-01", periods=300, freq="M")
    design = np.column_stack([np.ones(300), np.arange(300) >= 150, np.arange(300)])
    expected = np.sqrt(np.linalg.inv(design.T @ design)[1, 1] * (1 / 200 + 1 / 50))
    errors = [
        cmf.unobserved_components(f"y ~ step('{months[150]}')", pd.DataFrame({"y": counts}, months))
        .fit()
        .bse.iloc[1]
        for counts in rng.poisson(200 * rng.gamma(50, 1 / 50, (9, 300)))
    ]
    assert 0.95 < np.median(errors) / expected < 1.25


@pytest.mark.parametrize("seed", range(4))
def test_underdispersed_series_with_uneven_growth_keeps_trend(seed):
    rows = np.arange(120)
    means = 100 * np.exp(0.01 * rows + 0.06 * np.sin(rows / 12))
    counts = np.random.default_rng(seed).binomial(np.round(means / 0.8).astype(int), 0.8)
    results = cm.auto_fit("y ~ 1", build_series(counts, "MS").to_frame("y"))
    assert results.params["trend()"] == pytest.approx(0.01, abs=0.002)


@pytest.mark.parametrize("frequency", ["MS", "ME"])
def test_monthly_forecast_follows_working_days(frequency):
    days = pd.date_range("2015-01-01", "2021-12-31")
    means = pd.Series(500.0 * (days.day_of_week < 5), days).resample(frequency).sum()
    counts = pd.Series(np.random.default_rng(0).poisson(means), means.index)
    forecast = cm.UnobservedComponents(counts[:-12]).fit().forecast(12)
    assert_allclose(forecast, means[-12:], 0.025)
