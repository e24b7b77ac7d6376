"""Effects, forecasts and alarms on simulated series whose true means are known."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special, stats

import countmodels as cm
import countmodels.formula.api as cmf

pytestmark = pytest.mark.filterwarnings("ignore::countmodels.SmallSampleWarning")

QUARTERS = pd.date_range("2004-01-01", periods=64, freq="QS")
ROWS = np.arange(len(QUARTERS))
STEP = "step('2013-01-01')"
AFTER_STEP = QUARTERS >= "2013-01-01"
WEEKLY_PROFILE = np.array([1.2, 1.1, 1, 1, 1.15, 0.8, 0.6])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def draw_frame(rng, means, index, noise_std=0.04):
    factors = rng.lognormal(-(noise_std**2) / 2, noise_std, len(index))
    return pd.DataFrame({"y": rng.poisson(means * factors)}, index)


def draw_autoregression(rng, length, coefficient, innovation_std):
    return signal.lfilter([innovation_std], [1, -coefficient], rng.standard_normal(length))


def assert_coverage(intervals, expected):
    """Require the count of covering 95% intervals to pass a binomial test at a level of 0.001."""
    covered_count = sum(row["lower"] <= expected <= row["upper"] for row in intervals)
    assert covered_count >= stats.binom.ppf(0.001, len(intervals), 0.95)


@pytest.mark.parametrize(
    ("drift", "walk_std", "ratio"), [(0.02, 0, 1), (0.004, 0, 1), (-0.015, 0, 1.3), (0, 0.05, 1)]
)
def test_step_interval_covers_ratio_under_trend(rng, drift, walk_std, ratio):
    intervals = []
    for _ in range(10):
        log_means = drift * ROWS + draw_autoregression(rng, len(ROWS), 1, walk_std)
        data = draw_frame(rng, 90 * np.exp(log_means) * ratio**AFTER_STEP, QUARTERS, 0.1)
        intervals.append(cm.auto_fit(f"y ~ {STEP}", data, seasonal=False).rate_ratios().loc[STEP])
    assert_coverage(intervals, ratio)
    errors = np.log([row["ratio"] / ratio for row in intervals])
    assert stats.ttest_1samp(errors, 0).pvalue > 0.001


def test_covariate_with_common_trend_has_no_effect(rng):
    intervals = []
    for _ in range(10):
        data = draw_frame(rng, 150 * np.exp(-0.02 * ROWS), QUARTERS, 0.1)
        data["price"] = 3 + ROWS / 20 + rng.normal(0, 0.3, len(ROWS))
        intervals.append(cm.auto_fit("y ~ price", data, seasonal=False).rate_ratios().loc["price"])
    assert_coverage(intervals, 1)


def test_binomial_step_interval_allows_for_autocorrelation(rng):
    intervals = []
    for _ in range(10):
        probabilities = special.expit(0.5 + draw_autoregression(rng, len(ROWS), 0.6, 0.2))
        data = pd.DataFrame({"y": rng.binomial(250, probabilities)}, QUARTERS)
        results = cm.auto_fit(f"y ~ {STEP}", data, trials=250, seasonal=False)
        intervals.append(results.rate_ratios().loc[STEP])
    assert_coverage(intervals, 1)


def test_forecast_and_placebo_impact_follow_trend(rng):
    means = 200 * np.exp(0.025 * np.arange(70))
    results = cm.auto_fit("y ~ 1", draw_frame(rng, means[:64], QUARTERS))
    # A constant forecast would be 14% too low.
    assert results.forecast(6).iloc[-1] == pytest.approx(means[-1], rel=0.08)
    assert abs(cm.impact(results, QUARTERS[-8], repetitions=320).total["relative"]) < 0.08


@pytest.mark.parametrize("exclude", [True, (QUARTERS[30], QUARTERS[35])])
def test_impact_with_exclusion(rng, exclude):
    means = np.full(len(ROWS), 400.0)
    means[40:46] *= 1.5
    if exclude is not True:
        means[30:36] *= 3
    model = cmf.unobserved_components("y ~ 1", draw_frame(rng, means, QUARTERS))
    impact = cm.impact(model, QUARTERS[40], end=QUARTERS[45], exclude=exclude, repetitions=320)
    # Each count has a coefficient of variation of 0.064, and the window has 6.
    assert impact.total["expected"] == pytest.approx(2400, rel=4 * 0.064 / np.sqrt(6))


def test_running_total_is_rejected_or_extrapolated(rng):
    data = pd.DataFrame({"y": 500 + rng.poisson(35, len(ROWS)).cumsum()}, QUARTERS)
    try:
        with warnings.catch_warnings(record=True, action="always") as records:
            results = cm.auto_fit("y ~ 1", data)
    except cm.InputError as error:
        assert "running total" in str(error)
        return
    assert any("running total" in str(record.message) for record in records)
    assert results.forecast(10).iloc[-1] - data["y"].iloc[-1] == pytest.approx(350, rel=0.3)


def test_sentinel_count_is_outlier(rng):
    data = draw_frame(rng, 45, QUARTERS)
    data.loc[QUARTERS[50], "y"] = 888_888
    results = cm.auto_fit("y ~ 1", data)
    assert_allclose(results.forecast(8), 45, atol=2 * np.sqrt(45))
    assert results.outliers.loc[QUARTERS[50], "expected"] == pytest.approx(45, rel=0.3)


def test_gradual_step_has_long_run_ratio(rng):
    dates = pd.date_range("2021-02-01", periods=240)
    factors = np.interp(np.arange(240), [140, 154], [1, 0.35])
    data = draw_frame(rng, 900 * WEEKLY_PROFILE[dates.day_of_week] * factors, dates)
    term = f"step('{dates[140].date()}')"
    results = cm.auto_fit(f"y ~ {term}", data)
    assert results.rate_ratios().loc[term, "ratio"] == pytest.approx(0.35, rel=0.2)
    relative = results.counterfactual(term).total["relative"]
    assert relative == pytest.approx(factors[140:].mean() - 1, abs=0.07)


def test_outbreak_baseline_recovers_from_year_end_dip(rng):
    dates = pd.date_range("2015-01-05", periods=216, freq="W-MON")
    dip_mask = (dates.month == 12) & (dates.day >= 22)
    data = draw_frame(rng, np.where(dip_mask, 2400, 4000), dates, 0.02)
    alarms = cm.detect_outbreaks(cmf.unobserved_components("y ~ 1", data), "2018-12-03")
    assert_allclose(alarms.loc["2019-01", "expected"], 4000, 0.1)


def test_outbreak_is_detected_without_look_ahead(rng):
    dates = pd.date_range("2020-01-06", periods=100, freq="W-MON")
    means = np.full(100, 25)
    means[90:94] = 80
    data = draw_frame(rng, means, dates)
    full, truncated = (
        cm.detect_outbreaks(cmf.unobserved_components("y ~ 1", sample), dates[84])
        for sample in (data, data[:92])
    )
    assert full["alarm"][6:10].all()
    assert full["alarm"].sum() <= 4 + stats.binom.isf(0.001, 12, 0.01)
    assert_allclose(full["expected"], 25, 0.3)
    columns = ["expected", "threshold", "pvalue"]
    assert_allclose(full[columns][:8], truncated[columns])


def test_monitor_detects_shift(rng):
    data = draw_frame(rng, np.where(ROWS < 52, 100, 150), QUARTERS)
    results = cmf.unobserved_components("y ~ 1", data[:52]).fit()
    monitor = results.monitor(12, replications=19, rng=0)
    monitor.update(data[52:])
    assert monitor.alarm


def test_detect_interventions_locates_spike(rng):
    data = draw_frame(rng, np.where(ROWS == 40, 220, 100), QUARTERS)
    results = cmf.unobserved_components("y ~ 1", data, seasonal=False).fit()
    interventions = results.detect_interventions(replications=19, alpha=0.06, most=1, rng=0)
    assert len(interventions.terms) == 1
    assert "2014-01" in interventions.terms[0]


def test_fit_many_equals_separate_fits(rng):
    frames = {name: draw_frame(rng, mean, QUARTERS) for name, mean in (("a", 4), ("b", 70))}
    data = pd.concat(frames, names=["site", "date"]).reset_index()
    fits = cm.fit_many(cm.UnobservedComponents, "y ~ 1", data, "site", "date")
    for name, frame in frames.items():
        assert_allclose(fits[name].params, cmf.unobserved_components("y ~ 1", frame).fit().params)
    assert len(fits.forecast(2)) == 4


def test_quarter_hourly_forecast_beats_seasonal_naive(rng):
    times = pd.date_range("2024-04-08", periods=4 * 672, freq="15min")
    hours = np.asarray(times.hour + times.minute / 60)
    means = (10 + 120 * np.exp(-((hours - 12.5) ** 2) / 10)) * WEEKLY_PROFILE[times.day_of_week]
    data = draw_frame(rng, means, times)
    forecast = cm.auto_fit("y ~ 1", data[:-672]).forecast(672)
    counts = data["y"].to_numpy().reshape(4, 672)
    assert np.abs(forecast - counts[3]).mean() < np.abs(counts[2] - counts[3]).mean()


@pytest.mark.parametrize("factor", [2.5, 0.3])
def test_day_of_month_effect_is_forecast(rng, factor):
    dates = pd.date_range("2020-06-01", "2022-05-31")
    means = np.where(dates.day == 15, factor, 1) * 160
    forecast = cm.auto_fit("y ~ 1", draw_frame(rng, means, dates)[:-61]).get_forecast(61)
    # The mean allows for an occurrence without the effect, so the median is compared.
    assert_allclose(forecast.median, means[-61:], 0.25)


def test_annual_closure_is_in_forecast_interval(rng):
    dates = pd.date_range("2020-03-01", "2023-04-27")
    data = draw_frame(rng, np.where((dates.month == 5) & (dates.day == 1), 0, 120), dates)
    lower_limits = cm.auto_fit("y ~ 1", data).get_forecast(6).summary_frame()["lower"]
    assert lower_limits.index[lower_limits == 0].tolist() == [pd.Timestamp("2023-05-01")]


@pytest.mark.parametrize("as_table", [False, True])
def test_thanksgiving_is_forecast(rng, as_table):
    holidays = pd.to_datetime(["2021-11-25", "2022-11-24", "2023-11-23"])
    dates = pd.date_range("2021-10-01", "2023-11-19")
    data = draw_frame(rng, np.where(dates.isin(holidays), 120, 300), dates)
    table = pd.DataFrame({"date": holidays, "name": "Thanksgiving"})
    forecast = cm.auto_fit("y ~ 1", data, holidays=table if as_table else "US").forecast(7)
    # The forecast must be nearer to the holiday's mean than to a regular day's.
    assert 80 < forecast[holidays[-1]] < 210
    assert_allclose(forecast.drop(holidays[-1]), 300, 0.15)


def test_season_is_forecast_from_under_two_years(rng):
    months = pd.date_range("2021-09-01", periods=25, freq="MS")
    means = 350 * np.array([0.6, 0.6, 0.7, 0.9, 1.1, 1.6, 2.2, 2.0, 1.1, 0.9, 0.7, 0.6])
    means = means[months.month - 1]
    forecast = cm.auto_fit("y ~ 1", draw_frame(rng, means, months)[:22]).forecast(3)
    assert_allclose(forecast, means[22:], 0.3)


def test_forecast_follows_new_reporting_schedule(rng):
    dates = pd.date_range("2021-05-03", periods=280)
    means = np.where(np.arange(280) < 189, 60, 420 * (dates.day_of_week == 4))
    forecast = cm.auto_fit("y ~ 1", draw_frame(rng, means, dates)).forecast(7)
    assert_allclose(forecast, means[-7:], 0.25, 6)


def test_series_observed_only_in_summer(rng):
    dates = pd.date_range("2018-07-01", "2021-08-31")
    dates = dates[dates.month.isin([7, 8])]
    means = np.asarray(np.where(dates.month == 7, 40 + 2 * dates.day, 102 - 2 * dates.day))
    data = draw_frame(rng, means, dates)
    forecast = cm.auto_fit("y ~ 1", data[:-62], missing="skip").forecast(365)
    errors = forecast[dates[-62:]] - means[-62:]
    assert errors.abs().mean() < np.abs(means - means.mean()).mean()


def test_partial_last_period_does_not_determine_forecast(rng):
    data = draw_frame(rng, np.where(ROWS[-1] == ROWS, 900, 5000), QUARTERS, 0.02)
    assert cm.auto_fit("y ~ 1", data).get_forecast(1).summary_frame()["upper"].item() > 5000


def test_past_dip_does_not_inflate_intervals(rng):
    dates = pd.date_range("2019-06-01", periods=1000)
    means = np.full(1000, 350)
    means[250:330] = 80
    forecast = cm.auto_fit("y ~ 1", draw_frame(rng, means, dates, 0.08)).get_forecast(60)
    lower, upper = forecast.conf_int().iloc[-1]
    true_width = 2 * 1.96 * np.sqrt(350 + (0.08 * 350) ** 2)
    assert upper - lower < 2 * true_width


def draw_fallback_counts(rng, kind):
    if kind == "binary":
        return rng.binomial(1, 0.4, 120)
    if kind == "underdispersed":
        return rng.binomial(20, 0.8, 120)
    counts = [20]
    for _ in range(119):
        counts.append(rng.binomial(counts[-1], 0.9) + rng.poisson(2))
    return counts


@pytest.mark.parametrize(
    ("kind", "model_classes"),
    [
        ("binary", (cm.BinaryAR, cm.INGARCH)),
        ("underdispersed", (cm.INGARCH, cm.INAR)),
        ("thinning", (cm.INGARCH, cm.INAR)),
    ],
)
def test_auto_fit_fallback_adds_trend_term(rng, kind, model_classes):
    data = pd.DataFrame({"y": draw_fallback_counts(rng, kind), "x": rng.normal(size=120)})
    results = cm.auto_fit("y ~ x", data)
    assert isinstance(results.model, model_classes)
    assert "trend()" in results.params.index
    assert "drifting level" in str(results.summary())


@pytest.mark.parametrize("options", [{"family": "negbin"}, {"obs_lags": 1, "mean_lags": 0}])
def test_auto_fit_fallback_widens_standard_errors(rng, options):
    means = 200 * np.exp(draw_autoregression(rng, len(ROWS), 1, 0.06))
    data = draw_frame(rng, means, QUARTERS)
    results = cm.auto_fit(f"y ~ {STEP}", data, seasonal=False, **options)
    assert "trend()" in results.params.index
    ratios = results.bse / results.model.fit(cov_type=results.cov_type).bse
    structural = cm.auto_fit(f"y ~ {STEP}", data, seasonal=False)
    assert ratios[STEP] >= 1 - 1e-9
    assert results.bse[STEP] >= structural.bse[STEP] * (1 - 1e-9)
    assert_allclose(ratios.drop(STEP).dropna(), 1, 1e-3)


def test_auto_fit_fallback_without_trend_is_not_widened(rng):
    data = draw_frame(rng, 200, QUARTERS, 0.1)
    stable = cm.auto_fit(f"y ~ {STEP}", data, seasonal=False, trend=False, family="negbin")
    assert "trend()" not in stable.params.index
    assert "drifting level" not in str(stable.summary())
