"""Accuracy of forecasts and effects, on simulated and real series."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import countmodels as cm
import demand
import demand_studies
import reference
from countmodels.core._specification import get_fit
from sales import build_sales_table, fit, simulate_promotion_sales, split_sales, to_wide_array


@pytest.mark.slow
@pytest.mark.parametrize("name", demand.REFERENCE)
def test_reference_panel_loss_is_near_best_method(name):
    reference.peers()
    loss, coverage, growth = demand_studies.score_panel(demand.REFERENCE[name]())
    best, statsforecast = demand_studies.get_reference_losses(name)
    assert loss <= best * (1.15 if name == "pedestrian" else 1.02)
    assert loss < statsforecast
    assert coverage >= 92
    assert growth <= 5


@pytest.mark.parametrize("kind", demand.SIMULATION_KINDS)
def test_intervals_have_coverage_for_each_series_type(kind):
    _, coverage, growth = demand_studies.score_panel(demand.simulate_panel(kind, 5))
    assert coverage >= 92
    assert growth <= 5


@pytest.mark.slow
def test_item_and_store_totals_have_nominal_coverage():
    coverages = [
        demand_studies.run_total_coverage_trial(np.random.default_rng(k), 20, (0.1, 0.1, 0.1))
        for k in (0, 1)
    ]
    # Coverage of series, items and stores, daily and over 14 days. The last has only 12 sums.
    assert_allclose(np.mean(coverages, axis=0)[:5], 0.9, atol=0.07)


def test_forecast_extrapolates_trend():
    means = 50 + 3 * np.arange(72.0)[:, None] + np.zeros(20)
    results = fit(build_sales_table(np.random.default_rng(0).poisson(means[:60]), "MS"))
    assert_allclose(to_wide_array(results.forecast(12)).mean(axis=1), means[60:, 0], rtol=0.03)
    assert (results.statistics["p_trend"] > 0.9).all()
    assert results.statistics["trend"].mean() == pytest.approx(3, rel=0.15)


@pytest.mark.parametrize("count", [1, 7, 250])
def test_constant_series_has_zero_width_interval(count):
    forecast = fit(build_sales_table(np.full((60, 3), count))).get_forecast(3)
    assert (forecast.conf_int() == count).all(axis=None)


def test_deterministic_cycle_is_tracked_through_change_and_outliers():
    counts = np.tile(np.array([12, 12, 12, 12, 14, 6, 0])[:, None], (30, 4))
    counts[140:] = np.tile(np.array([12, 12, 12, 12, 14, 9, 4])[:, None], (10, 4))
    counts[[59, 199]] = 3
    forecast = fit(build_sales_table(counts)).get_forecast(7)
    assert_allclose(to_wide_array(forecast.median), counts[-7:])
    assert np.diff(forecast.conf_int(0.2)).max() <= 2


@pytest.mark.parametrize(
    ("frequency", "length", "period", "steps"), [("D", 1100, 365.25, 90), ("W", 170, 52.18, 26)]
)
def test_annual_cycle_is_detected_in_daily_and_weekly_data(frequency, length, period, steps):
    t = np.arange(length + steps)[:, None]
    rng = np.random.default_rng(0)
    means = 40 * np.exp(0.6 * np.sin(2 * np.pi * t / period + rng.uniform(0, 6, 10)))
    means = means * (1 + 0.4 * (t % 7 == 5) * (frequency == "D"))
    forecast = fit(build_sales_table(rng.poisson(means[:length]), frequency)).forecast(steps)
    assert np.abs(to_wide_array(forecast) / means[length:] - 1).mean() < 0.06


def test_forecast_repeats_only_fixed_date_holidays():
    days = pd.date_range("2021-01-04", "2024-12-31")
    is_moving = (days.month == 11) & (days.day_of_week == 3) & (days.day > 21) & (days.day < 29)
    means = np.where(is_moving | ((days.month == 12) & (days.day == 25)), 30.0, 300)[:, None]
    sales = build_sales_table(np.random.default_rng(0).poisson(means, (len(days), 8)))
    forecast = fit(sales[sales["day"] < "2024-11-15"]).forecast("2024-12-31").groupby("day").mean()
    assert forecast["2024-12-25"] < 60
    assert forecast["2024-11-22":"2024-11-27"].min() > 280


def test_hour_of_week_cycle_is_detected_across_dst_transition():
    hours = pd.date_range("2021-03-01", periods=168 * 6, freq="h", tz="Europe/Rome")
    peak_hour = np.where(hours.day_of_week < 5, 8, 14)
    means = 5 + 100 * (np.asarray(hours.hour) == peak_hour)[:, None] + np.zeros(5)
    counts = pd.DataFrame(np.random.default_rng(0).poisson(means), hours)
    forecast = cm.PooledLevel(counts[:-168]).fit().forecast(168)
    assert_allclose(to_wide_array(forecast).mean(axis=1), means[-168:, 0], rtol=0.25)


def test_noise_has_flat_seasonal_factors():
    rng = np.random.default_rng(0)
    lumpy = (rng.random((72, 300)) < 0.1) * rng.geometric(0.1, (72, 300))
    assert fit(build_sales_table(lumpy, "MS")).seasonal_factors().std(axis=1).median() < 0.1


@pytest.mark.parametrize(
    ("before", "after", "periods", "share"),
    [(5, 0, 4, 0.9), (30, 0, 3, 0.95), (2, 0, 8, 0.9), (0, 20, 2, 0.85), (10, 40, 4, 0.75),
     (60, 15, 4, 0.75)],
)  # fmt: skip
def test_forecast_adapts_to_level_shifts(before, after, periods, share):
    means = np.full((100, 100), 10.0)
    means[:, :15] = before
    means[-periods:, :15] = after
    forecast = to_wide_array(
        fit(build_sales_table(np.random.default_rng(0).poisson(means))).forecast(7)
    )
    assert (forecast[:, :15].mean() - before) / (after - before) == pytest.approx(1, abs=1 - share)
    assert forecast[:, 15:].mean() == pytest.approx(10, rel=0.03)


@pytest.mark.parametrize("when", [0, 50, 98, 99])
def test_forecast_is_robust_to_single_outlier(when):
    counts = np.random.default_rng(0).poisson(30, (100, 10))
    counts[when, 0] = 10**7
    forecast = fit(build_sales_table(counts)).get_forecast(7)
    assert to_wide_array(forecast.predicted_mean)[:, 0].max() < 150
    assert to_wide_array(forecast.quantile(0.975))[:, 0].min() >= 38


def test_all_zero_series_has_small_forecast():
    counts = np.random.default_rng(0).poisson([0, 3, 3], (48, 3))
    forecast = fit(build_sales_table(counts, "MS")).get_forecast(6)
    assert 0 < to_wide_array(forecast.predicted_mean)[:, 0].max() < 0.05
    assert (to_wide_array(forecast.quantile(0.9))[:, 0] == 0).all()


@given(
    st.lists(st.sampled_from([0, 0, 0, 1, 2, 30, 10**6, None]), min_size=1, max_size=40),
    st.sampled_from(["D", "MS", "h"]),
)
def test_forecast_is_bounded(values, frequency):
    series = np.array([*values, 0], float)
    counts = np.column_stack([series, series[::-1], np.nan_to_num(series).cumsum()])
    results = fit(build_sales_table(counts, frequency), missing="skip")
    forecast = results.get_forecast(24, repetitions=100)
    assert (to_wide_array(forecast.predicted_mean) <= 5 * np.nanmax(counts, axis=0).clip(1)).all()
    assert (np.diff(forecast.quantile([0.05, 0.5, 0.95])) >= 0).all()
    assert np.isfinite(results.llf)


class TestEffects:
    @pytest.fixture(scope="class")
    @staticmethod
    def case():
        rng = np.random.default_rng(0)
        shape = (200, 150)
        weekend = np.arange(200)[:, None] % 7 > 4
        # Promotions come mostly at weekends, which sell more anyway. Item 0 never had one.
        promotion = rng.random(shape) < np.where(weekend, 0.5, 0.05) * (np.arange(150) > 0)
        price = rng.uniform(1, 2, shape)
        true_effects = rng.normal(0.7, 0.3, 150)
        levels = np.exp(rng.uniform(-2, 4, 150) + rng.normal(0, 0.02, shape).cumsum(axis=0))
        means = levels * np.exp(0.5 * weekend + true_effects * promotion) * price**-1.5
        sales = build_sales_table(rng.poisson(means), promotion=promotion, price=price)
        return fit(sales, "sold ~ promotion + np.log(price)"), true_effects, levels.mean(axis=0)

    def test_pooled_effects_recover_true_values(self, case):
        results, true_effects, _ = case
        assert_allclose(results.params.iloc[:2], [true_effects.mean(), -1.5], atol=0.05)
        assert results.bse.iloc[0] == pytest.approx(0.3 / np.sqrt(150), rel=0.3)
        assert_allclose(np.log(results.rate_ratios()[["lower", "upper"]]), results.conf_int()[:2])
        test = results.t_test("np.log(price) = 0")
        assert test.tvalue.item() == pytest.approx(results.tvalues.iloc[1])

    def test_series_effects_are_shrunk_by_precision(self, case):
        results, true_effects, levels = case
        actual = results.coefficients.iloc[:, 0].to_numpy()
        pooled_effect = results.params.iloc[0]
        is_large = (levels > 15) & (np.arange(150) > 0)
        assert np.abs(actual - true_effects)[is_large].mean() < 0.06
        assert actual[levels < 0.3].std() < 0.6 * actual[is_large].std()
        assert actual[0] == pytest.approx(pooled_effect)

    def test_unobserved_effect_has_prior_variance(self, case):
        results, *_ = case
        forecast = results.get_forecast(1, {"promotion": [True], "price": [1.0]})
        baseline = results.get_forecast(1, {"promotion": [False], "price": [1.0]})
        lift = forecast.predicted_mean / baseline.predicted_mean
        assert_allclose(np.log(lift), results.coefficients.iloc[:, 0], atol=1e-6)
        coefficient_variances = get_fit(results).states.coefficient_variance[:, 0]
        assert (
            coefficient_variances[0] == pytest.approx(0.3**2, rel=0.35)
            and coefficient_variances[0] == coefficient_variances.max()
        )


def test_mean_is_proportional_to_exposure():
    past, future = split_sales(simulate_promotion_sales(), 2)
    results = fit(past, exposure="price")
    unit_forecast = results.forecast(1, exposure=1.0)
    assert_allclose(results.forecast(1, exposure=3.0), 3 * unit_forecast)
    assert_allclose(results.forecast(1, future), unit_forecast * future["price"].to_numpy()[:12])
    assert (results.get_forecast(2, exposure=0).quantile(0.99) == 0).all()
    assert_allclose(
        fit(past, "sold ~ offset(np.log(price))").forecast(2, future), results.forecast(2, future)
    )


def test_new_series_uses_pooled_weekly_cycle():
    means = 30 * np.where(np.arange(98) % 7 == 5, 3.0, 1)[:, None] + np.zeros(20)
    sales = build_sales_table(np.random.default_rng(0).poisson(means))
    results = fit(sales[(sales["item"] > 0) | (sales["day"] > sales["day"].unique()[-6])])
    assert_allclose(to_wide_array(results.forecast(7))[:, 0], means[:7, 0], rtol=0.2)


def test_gof_identifies_misspecified_series():
    rng = np.random.default_rng(0)
    counts = rng.poisson(50, (150, 30))
    assert fit(build_sales_table(counts)).test_gof().pvalue > 0.05
    assert_allclose(fit(build_sales_table(counts)).pit(), 1, atol=0.15)
    counts[:, 7] = rng.poisson(50 + 25 * (-1) ** np.arange(150))
    test = fit(build_sales_table(counts)).test_gof()
    assert test.pvalue < 1e-4
    assert test.table.index[0] == 7
    assert "The worst 10 of 30 series" in str(test.summary())
