"""Plotted values against direct computations, and layout within the figure bounds."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.tsa import stattools

import countmodels as cm
import countmodels.formula.api as cmf
from registry import every_case, every_model_class

DAYS = cm.datasets.load_flights_daily()
OPTIONS = {"time": "date", "exposure": "scheduled", "family": "negbin"}


def get_curves(figure):
    return {line.get_label(): np.asarray(line.get_ydata()) for line in figure.axes[0].lines}


def get_rootogram_frequencies(figure):
    """Return a rootogram's observed and expected frequencies."""
    roots = np.array([bar.get_height() for bar in figure.axes[0].patches])
    return roots**2, get_curves(figure)["Expected"] ** 2


def simulate_inar(length, rng=0):
    return cm.INAR.simulate_from({"Intercept": 2, "obs.L1": 0.6}, length, rng=rng)


@pytest.mark.slow
@every_model_class
def test_plots_render(case):
    results = case.results()
    for figure in (results.plot_diagnostics(), results.get_forecast(6).plot()):
        figure.canvas.draw()
        assert all(ax.has_data() for ax in figure.axes)


@every_case
def test_every_model_supports_diagnostic_plots(case):
    results = case.results()
    for plot in (results.plot_acf, results.plot_pacf):
        assert np.isfinite(get_curves(plot(lags=4))["Model"]).all()
    observed, expected = get_rootogram_frequencies(results.plot_rootogram())
    assert observed.sum() == pytest.approx(np.size(results.resid))
    assert expected.sum() == pytest.approx(observed.sum())
    components = results.components()
    assert_allclose(components["mean"], pd.DataFrame(results.fittedvalues).iloc[:, 0])
    assert_allclose(components[["baseline", "season", "level"]].prod(axis=1), components["mean"])
    assert all(ax.has_data() for ax in results.plot_components().axes)


@pytest.mark.slow
class TestCorrelations:
    def test_curves_match_sample_and_model_correlations(self):
        counts = simulate_inar(3000)
        results = cm.INAR(counts).filter([2, 0.6])
        acf = get_curves(results.plot_acf(lags=5))
        pacf = get_curves(results.plot_pacf(lags=5))
        assert_allclose(acf["Observed"], stattools.acf(counts[1:], nlags=5)[1:])
        assert_allclose(pacf["Observed"], stattools.pacf(counts[1:], 5, "ldb")[1:])
        assert_allclose(acf["Model"], 0.6 ** np.arange(1, 6), atol=0.006)
        assert_allclose(pacf["Model"], [0.6, 0, 0, 0, 0], atol=0.006)

    def test_band_coverage_with_season_and_missing_values(self):
        frame = pd.DataFrame({"y": np.where(np.arange(140) % 11 == 5, np.nan, 1)})
        options = {"link": "log", "mean_lags": 0, "missing": "skip"}
        truth = [1, 0.6, 0, 0.3]
        outside_count = 0
        source = cmf.ingarch("y ~ fourier(7, 1)", frame, **options).filter(truth)
        for _, path in source.simulate(repetitions=25, rng=0).items():
            model = cmf.ingarch("y ~ fourier(7, 1)", frame.mul(path, axis=0), **options)
            outside_count += len(
                get_curves(model.filter(truth).plot_pacf(lags=10, alpha=0.2))["Outside"]
            )
            plt.close()
        assert stats.binomtest(outside_count, 250, 0.2).pvalue > 0.001

    def test_omitted_lag_is_marked(self):
        counts = cm.INGARCH.simulate_from([2, 0.2, 0.5], 600, obs_lags=[1, 7], mean_lags=0, rng=0)
        figure = cm.INGARCH(counts, mean_lags=0, family="negbin").fit().plot_pacf()
        (markers,) = [line for line in figure.axes[0].lines if line.get_label() == "Outside"]
        assert markers.get_xdata()[markers.get_ydata().argmax()] == 7

    def test_positive_lag_means_second_series_leads(self):
        rng = np.random.default_rng(0)
        cause = rng.poisson(5, 2001)
        pair = pd.DataFrame({"cause": cause[1:], "effect": rng.poisson(1 + 0.8 * cause[:-1])})
        results = cm.TensorINGARCH(pair, obs_effects="full", mean_effects="none").fit()
        plotted = get_curves(results.plot_ccf("effect", "cause", 2))
        expected = stattools.ccf(pair["effect"], pair["cause"], adjusted=False)[:3]
        assert_allclose(plotted["Observed"][2:], expected)
        assert_allclose(plotted["Model"], [0, 0, 0, 4 / np.sqrt(5 * 8.2), 0], atol=0.04)
        assert_allclose(get_curves(results.plot_ccf(lags=2))["Observed"], plotted["Observed"][::-1])
        assert_allclose(
            get_curves(results.plot_ccf(second="cause", lags=2))["Observed"][2:], expected
        )

    @pytest.mark.parametrize(
        ("options", "message"),
        [({"lags": 50}, "at most 48"), ({"series": "z"}, "no series"), ({"alpha": 2}, "alpha")],
    )
    def test_invalid_plot_options_raise(self, options, message):
        with pytest.raises(cm.InputError, match=message):
            cm.INAR(simulate_inar(50)).fit().plot_acf(**options)


class TestRootogram:
    def test_expected_frequencies_sum_conditional_pmfs(self):
        counts = cm.INGARCH.simulate_from([1, 0.3, 0.3], 400, rng=0)
        results = cm.INGARCH(counts).fit()
        observed, expected = get_rootogram_frequencies(results.plot_rootogram())
        assert_allclose(observed, np.bincount(counts), atol=1e-9)
        distributions = stats.poisson(results.fittedvalues.to_numpy()[:, None])
        assert_allclose(expected[:-1], distributions.pmf(np.arange(counts.max())).sum(axis=0))

    @given(st.sampled_from([0.01, 0.5, 40, 1e4, 1e9]), st.integers(2, 50), st.integers(0, 99))
    def test_bin_count_is_bounded_at_any_scale(self, mean, bins, seed):
        counts = np.random.default_rng(seed).poisson(mean, 60)
        results = cm.INGARCH(counts, obs_lags=0, mean_lags=0).filter([mean])
        observed, expected = get_rootogram_frequencies(results.plot_rootogram(bins=bins))
        plt.close()
        assert 2 <= len(observed) <= bins
        assert [observed.sum(), expected.sum()] == pytest.approx([60, 60])

    def test_censored_count_is_allocated_by_pmf(self):
        model = cm.INGARCH(["<2", "3", "<2", "4"], obs_lags=0, mean_lags=0, censored=True)
        observed, _ = get_rootogram_frequencies(model.filter([3]).plot_rootogram())
        assert_allclose(observed, [0.5, 1.5, 0, 1, 1], atol=1e-9)


class TestComponents:
    def test_components_match_multiplicative_params(self):
        formula = "late ~ visibility + season(7)"
        results = cmf.ingarch(formula, DAYS, link="multiplicative", **OPTIONS).fit()
        components = results.components()
        params = results.params
        weekday_effects = np.r_[0, params.filter(like="season")][DAYS["date"].dt.day_of_week]
        nonseasonal_mean = DAYS["scheduled"] * np.exp(
            params["Intercept"] + params["visibility"] * DAYS["visibility"]
        )
        assert_allclose(components["season"], np.exp(weekday_effects - weekday_effects.mean()))
        assert_allclose(components["baseline"], nonseasonal_mean * np.exp(weekday_effects.mean()))
        assert components["level"].iloc[0] == pytest.approx(1)

    @pytest.mark.parametrize("link", ["log", "multiplicative"])
    def test_level_is_one_without_lags(self, link):
        model = cmf.ingarch(
            "late ~ fourier(7, 2)", DAYS, link=link, obs_lags=0, mean_lags=0, **OPTIONS
        )
        assert_allclose(model.fit().components()["level"], 1)

    def test_baseline_is_nan_without_exposure(self):
        clinic = cm.datasets.load_semmelweis()
        options = {"time": "month", "exposure": "births", "missing": "skip"}
        components = cm.auto_fit("deaths ~ fourier(12, 1)", clinic, **options).components()
        assert components.index[components["baseline"].isna()].astype(str).tolist() == ["1841-12"]

    def test_pooled_fit_recovers_simulated_components(self):
        rng = np.random.default_rng(0)
        dates = pd.date_range("2021-01-04", periods=420)
        week = np.tile([0.8] * 5 + [1.5] * 2, 60)
        level = np.repeat([0.5, 1.5], 210)
        offer = rng.integers(0, 2, (420, 3))
        sold = rng.poisson(50 * 2.0**offer * (week * level)[:, None])
        index = pd.MultiIndex.from_product([dates, list("abc")], names=["date", "item"])
        sales = pd.DataFrame({"sold": sold.ravel(), "offer": offer.ravel()}, index).reset_index()
        results = cm.auto_fit("sold ~ offer", sales, time="date", by="item")
        components = results.components("b")
        assert_array_equal(components["observed"], sold[:, 1])
        assert_allclose(components["season"], week, rtol=0.06)
        assert_allclose(components["baseline"], 50 * 2.0 ** offer[:, 1], rtol=0.06)
        assert_allclose(components["level"].iloc[[200, 400]], [0.5, 1.5], rtol=0.15)
        assert len(results.plot_components("b").axes) == 4


def test_binary_forecast_plots_probability():
    results = cm.BinaryAR(cm.datasets.load_recessions()["recession"]).fit()
    figure = results.get_forecast(8).plot()
    assert not figure.axes[0].collections
    assert_allclose(get_curves(figure)["Probability of a 1"], results.forecast(8))


def test_small_count_intervals_are_step_functions():
    for band in cm.INAR(simulate_inar(200)).fit().get_forecast(8).plot().axes[0].collections:
        segments = np.diff(band.get_paths()[0].vertices, axis=0)
        assert (segments == 0).any(axis=1).all()


@pytest.fixture(scope="module")
def plots():
    univariate = cm.auto_fit("late ~ visibility + step('2013-09-01')", DAYS, **OPTIONS)
    panel_options = {
        "time": "date",
        "modes": ["airport", "carrier"],
        "link": "log",
        "family": "negbin",
    }
    totals = cm.datasets.load_flights().groupby(["date", *panel_options["modes"]])["late"].sum()
    tensor = cmf.tensor_ingarch(
        "late ~ 1", totals.reset_index(), mean_lags=0, **panel_options
    ).fit()
    return {
        "forecast": univariate.get_forecast(1, DAYS.tail(1).drop(columns="date")).plot,
        "acf": univariate.plot_acf,
        "rootogram": univariate.plot_rootogram,
        "components": univariate.plot_components,
        "diagnostics": univariate.plot_diagnostics,
        "impact": univariate.counterfactual("step('2013-09-01')").plot,
        "selection": cm.select_order(univariate.model).plot,
        "backtest": cm.backtest(univariate.model, -10).plot,
        "change": univariate.test_change(19, rng=0).plot,
        "effects": tensor.plot_effects,
        "ccf": tensor.plot_ccf,
    }


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0.7, 1, 2])
def test_plots_stay_within_figure_bounds(plots, scale):
    for name, plot in plots.items():
        figure = plot()
        figure.set_size_inches(scale * figure.get_size_inches())
        figure.draw_without_rendering()
        bbox = figure.get_tightbbox()
        width, height = figure.get_size_inches()
        assert min(bbox.x0, bbox.y0, width - bbox.x1, height - bbox.y1) > -0.02, name
        plt.close(figure)
