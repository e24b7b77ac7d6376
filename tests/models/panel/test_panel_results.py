"""Predictions, effects, forecasts, checks and storage of `PanelPoissonResults`."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import countmodels as cm
from entity_panels import build_model, fit_dummy_glm, simulate_feedback_panel, simulate_panel
from panel_studies import SimulatedPanel

FRAME = simulate_panel()
RESULTS = build_model(FRAME).fit()
FEEDBACK_FRAME = simulate_feedback_panel()


def split_last_year(frame):
    last_mask = frame["year"] == frame["year"].max()
    return frame[~last_mask], frame[last_mask]


def save_and_load(results):
    file = io.BytesIO()
    results.save(file)
    file.seek(0)
    return cm.load(file)


def test_predict_matches_dummy_glm():
    rows = FRAME[:10].assign(law=1, x=0.5).drop(columns="y")
    expected = fit_dummy_glm(FRAME).predict(rows, exposure=rows["size"])
    pd.testing.assert_series_equal(RESULTS.predict(rows), expected, check_names=False)
    with pytest.raises(cm.InputError, match="entity 99 is not in the fitted data"):
        RESULTS.predict(rows.assign(unit=99))


def test_predict_takes_lags_from_sample():
    results = build_model(FRAME, "lag(x)").fit()
    assert_allclose(results.predict(FRAME[:10]), results.fittedvalues[:10])


def test_counterfactual_covers_treated_rows():
    impact = RESULTS.counterfactual("law")
    treated = FRAME[FRAME["law"] == 1]
    assert impact.total["observed"] == treated["y"].sum()
    assert impact.total["expected"] == pytest.approx(RESULTS.predict(treated.assign(law=0)).sum())
    relative = impact.total[["relative", "relative_lower", "relative_upper"]]
    assert_allclose(1 + relative, RESULTS.rate_ratios().loc["law"], rtol=1e-6)
    assert impact.by_series.index.tolist() == sorted(treated["unit"].unique())
    assert "Events avoided" in str(impact.summary())


def test_feedback_counterfactual_accumulates_to_long_run_ratio():
    rng = np.random.default_rng(0)
    law = np.outer(np.arange(12) >= 4, np.arange(300) < 150)
    counts = [np.full(300, 100)]
    for treated in law:
        counts.append(rng.poisson(0.5 * counts[-1] + 50 * 0.6**treated))
    periods, units = np.indices(law.shape).reshape(2, -1)
    frame = pd.DataFrame({"unit": units, "year": periods, "law": 1 * law.ravel(), "size": 1})
    results = build_model(frame.assign(y=np.ravel(counts[1:])), "law", obs_lags=1).fit()
    totals = results.counterfactual("law").by_period.groupby("year").sum()
    ratio = results.rate_ratios().loc["law", "ratio"]
    expected = 1 - (1 - ratio) * (1 - results.params["obs.L1"] ** np.arange(1, 9))
    assert_allclose(totals["observed"] / totals["expected"], expected, atol=0.02)


def test_margeff_moves_every_term_of_covariate():
    results = build_model(FRAME, "law * x + I(x**2)").fit()
    actual = results.get_margeff(dummy=True).margeff

    def predict_mean(**columns):
        return results.predict(FRAME.assign(**columns)).mean()

    derivative = (predict_mean(x=FRAME["x"] + 1e-5) - predict_mean(x=FRAME["x"] - 1e-5)) / 2e-5
    assert_allclose(
        actual[["law", "x"]], [predict_mean(law=1) - predict_mean(law=0), derivative], rtol=1e-5
    )
    assert_allclose(RESULTS.get_margeff().pvalues, RESULTS.pvalues, rtol=1e-4)


def test_forecast_intervals_cover_and_use_persistent_deviations():
    design = SimulatedPanel(400, 200, 14, entity_shock_std=0.25, shared_shock_std=0)
    past, future = split_last_year(design.simulate(np.random.default_rng(0)))
    results = design.build_model(past).fit()
    forecast = results.get_forecast(1, future, repetitions=500)
    table = forecast.summary_frame()
    observed = future["y"].to_numpy()
    assert 0.91 < ((table["lower"] <= observed) & (observed <= table["upper"])).mean() < 0.98
    regression_means = results.predict(future.assign(year=future["year"] - 1))
    error = np.abs(table["mean"] - observed).sum()
    assert error < 0.9 * np.abs(regression_means - observed).sum()
    assert_allclose(results.predict(future), table["mean"])
    assert forecast.paths.sum().mean() == pytest.approx(table["mean"].sum(), rel=0.01)


def test_forecast_continues_seasonal_time_effects():
    rng = np.random.default_rng(0)
    months = pd.period_range("2015-01", periods=48, freq="M")
    means = 200 * (1 + 0.5 * (months.month == 1))
    results = cm.PanelPoisson(pd.DataFrame(rng.poisson(means, (20, 48)).T, months)).fit()
    assert_allclose(results.forecast(2).mean(axis=1), [300, 200], rtol=0.06)


def test_feedback_forecast_follows_recursion():
    past, future = split_last_year(FEEDBACK_FRAME)
    results = build_model(past, "x", obs_lags=1, time_effects=False).fit()
    forecast = results.get_forecast(1, future, repetitions=500)
    rates = np.exp(results.entity_effects + results.params["x"] * future["x"].to_numpy())
    expected = rates + results.params["obs.L1"] * split_last_year(past)[1]["y"].to_numpy()
    assert_allclose(forecast.predicted_mean.iloc[0], expected)
    lower, upper = forecast.conf_int().to_numpy().T
    assert future["y"].between(lower, upper).mean() > 0.91
    assert_allclose(results.append(future).fittedvalues[future.index], expected)


def test_forecast_requires_future_covariates():
    with pytest.raises(cm.InputError, match="Future values of 'law'"):
        RESULTS.forecast()


def test_append_keeps_parameters_or_refits():
    past, future = split_last_year(FRAME)
    fit_options = {"cov_type": "cluster", "cov_kwds": {"groups": past["year"]}}
    results = build_model(past, "law + standardize(x)").fit(**fit_options)
    extended = save_and_load(results.append(future))
    assert_allclose(extended.params, results.params)
    assert extended.resid[future.index].sum() == pytest.approx(0, abs=1e-6)
    assert_allclose(extended.predict(FRAME), extended.fittedvalues[FRAME.index])
    expected = build_model(FRAME, "law + standardize(x)").fit(
        cov_type="cluster", cov_kwds={"groups": "year"}
    )
    assert_allclose(results.append(future, refit=True).bse, expected.bse)
    with pytest.raises(cm.InputError, match="only later periods"):
        results.append(past)


def test_backtest_matches_fit_to_earlier_periods():
    past, future = split_last_year(FRAME)
    forecasts = cm.backtest(build_model(FRAME), 2007, repetitions=200).forecasts
    future = future.sort_values("unit")
    assert_allclose(forecasts["mean"], build_model(past).fit().predict(future))
    assert_allclose(forecasts["observed"], future["y"])


def test_serial_correlation_test_allows_for_entity_effects():
    independent = build_model(simulate_panel(1500, 4, absent_proportion=0)).fit()
    test = independent.test_serial_correlation()
    assert test.pvalue > 0.01
    assert test.table["autocorrelation"].abs().max() < 0.05
    design = SimulatedPanel(100, 50, 8)
    correlated = design.build_model(design.simulate(np.random.default_rng(0))).fit()
    assert correlated.test_serial_correlation(2).pvalue < 0.001


def test_gof_detects_overdispersion():
    test = RESULTS.test_gof()
    assert test.statistic == pytest.approx(fit_dummy_glm(FRAME).pearson_chi2)
    assert test.pvalue < 0.001
    assert build_model(simulate_panel(200, shock_std=0)).fit().test_gof().pvalue > 0.01


def test_plot_diagnostics_draws_each_row():
    axes = RESULTS.plot_diagnostics().axes
    assert_allclose(np.sort(axes[0].lines[0].get_ydata()), np.sort(FRAME["y"]))


@pytest.mark.parametrize("restore", [save_and_load, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize(
    ("frame", "terms", "options"),
    [
        (FRAME, "law + lag(x) + np.log(size):trend() + C(year)", {}),
        (FRAME, "law + x", {"time_effects": False, "entity_trends": True}),
        (FEEDBACK_FRAME, "x", {"obs_lags": 1}),
    ],
)
def test_saved_results_are_equal(restore, frame, terms, options):
    results = build_model(frame, terms, **options).fit()
    restored = restore(results)
    assert str(restored.summary()) == str(results.summary())
    pd.testing.assert_series_equal(restored.resid, results.resid)
    contrast = np.ones(len(results.params))
    assert restored.t_test(contrast).pvalue == pytest.approx(results.t_test(contrast).pvalue)
    future = pd.DataFrame({"law": [1], "x": [0.0]})
    pd.testing.assert_frame_equal(restored.forecast(1, future), results.forecast(1, future))


def test_pickled_model_keeps_columns_that_group_entities():
    model = build_model(FRAME.assign(region=FRAME["unit"].map(lambda unit: f"r{unit // 3}")))
    options = {"cov_kwds": {"groups": "region"}}
    assert_allclose(pickle.loads(pickle.dumps(model)).fit(**options).bse, model.fit(**options).bse)
