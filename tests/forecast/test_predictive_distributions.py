"""Forecasts for decisions: probabilities, cumulative totals and parameter uncertainty."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import countmodels as cm
import countmodels.formula.api as cmf
from helpers import build_daily_table, counts, ignore_package_warnings
from registry import CASES, every_case


@every_case
def test_cdf_and_cumulative_totals_match_pmf_and_paths(case):
    forecast = case.results().get_forecast(3, repetitions=4000)
    assert_allclose(
        forecast.cdf([0, 2.5, -1]),
        forecast.pmf(range(3)).cumsum(axis=1)[[0, 2]].assign(none=0),
        atol=1e-9,
    )
    assert (forecast.cdf(forecast.quantile(0.8)) >= 0.8).all(axis=None)
    assert (forecast.cdf(forecast.quantile(0.8) - 1) < 0.8).all(axis=None)
    totals = forecast.cumulative()
    assert_allclose(totals.predicted_mean, forecast.predicted_mean.cumsum())
    sums = forecast.paths.to_numpy().reshape(3, -1, 4000).sum(axis=0)
    assert_allclose(np.ravel(totals.cdf(9).iloc[-1]), (sums <= 9).mean(axis=1))


@every_case
def test_parameter_uncertainty_widens_forecast_and_preserves_mean(case):
    with ignore_package_warnings():
        results = case.model(100).fit()
        plug_in, uncertain = (
            results.get_forecast(25, parameter_uncertainty=k) for k in (False, True)
        )
        assert_allclose(uncertain.predicted_mean, plug_in.predicted_mean)
        widths = [
            forecast.cumulative().quantile(0.9) - forecast.cumulative().quantile(0.1)
            for forecast in (uncertain, plug_in)
        ]
        # For independent counts, 25 periods after 100 are wider by the root of 1.25.
        assert 1.03 < np.mean(widths[0].iloc[-1] / widths[1].iloc[-1]) < 1.6
        assert_allclose(uncertain.pmf().sum(axis=1), 1, atol=1e-6)


@pytest.mark.parametrize("link", ["identity", "log", "multiplicative"])
def test_poisson_total_matches_negbin_posterior_predictive(link):
    y = np.random.default_rng(0).poisson(20, 15)
    results = cm.INGARCH(y, obs_lags=0, mean_lags=0, link=link).fit(cov_type="nonrobust")
    total = results.get_forecast(30, parameter_uncertainty=True).cumulative()
    expected = stats.nbinom.ppf([0.05, 0.5, 0.95], y.sum(), 15 / 45)
    assert_allclose(total.quantile([0.05, 0.5, 0.95]).iloc[-1], expected, rtol=0.015)


def test_cumulative_variance_includes_serial_dependence():
    results = cm.INGARCH(counts(), mean_lags=0).filter([2, 0.7])
    forecast = results.get_forecast(2, repetitions=200_000)
    first_variance, second_variance = forecast.var_pred_mean
    expected = first_variance + second_variance + 2 * 0.7 * first_variance
    assert forecast.cumulative().var_pred_mean.iloc[-1] == pytest.approx(expected, rel=0.02)
    prediction = results.get_prediction(121, 122)
    assert_allclose(prediction.cumulative().predicted_mean, prediction.predicted_mean.cumsum())


def test_cdf_accepts_per_series_thresholds():
    forecast = CASES["vector-unstructured"].results().get_forecast(2)
    probabilities = forecast.cdf(pd.Series({"c": 9, "a": 3, "b": 5}))
    assert probabilities["b"].tolist() == forecast.cdf(5)["b"].tolist()
    with pytest.raises(cm.InputError, match="each of the labels"):
        forecast.cdf(pd.Series({"a": 3}))
    with pytest.raises(cm.InputError, match="numbers"):
        forecast.cdf("many")


def test_separated_term_does_not_distort_parameter_draws():
    y = np.random.default_rng(0).poisson(np.tile([0, 9, 9, 9, 9, 14, 14], 20))
    with pytest.warns(cm.SeparationWarning):
        results = cmf.ingarch("y ~ season(7)", build_daily_table(y), link="multiplicative").fit()
    upper = results.get_forecast(7, parameter_uncertainty=True).quantile(0.99)
    assert_allclose(upper, stats.poisson.ppf(0.99, y.reshape(-1, 7).mean(axis=0)), atol=2)
