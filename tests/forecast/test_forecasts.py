import numpy as np
import pandas as pd
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import countmodels as cm
from helpers import counts

SUPPORT = np.arange(200)


def test_two_step_log_link_forecast_marginalizes_first_count():
    y = counts()
    forecast = cm.INGARCH(y, mean_lags=0, link="log").filter([0.5, 0.6]).get_forecast(2)
    first_mean = np.exp(0.5 + 0.6 * np.log1p(y[-1]))
    weights = stats.poisson.pmf(SUPPORT, first_mean)
    second_means = np.exp(0.5 + 0.6 * np.log1p(SUPPORT))
    assert_allclose(forecast.predicted_mean, [first_mean, weights @ second_means], rtol=1e-7)
    assert forecast.predicted_mean.iloc[1] < np.exp(0.5 + 0.6 * np.log1p(first_mean))
    expected = [weights, stats.poisson.pmf(SUPPORT[:, None], second_means) @ weights]
    assert_allclose(forecast.pmf(SUPPORT), expected, atol=1e-6)


def test_linear_moments_are_exact():
    y = counts()
    forecast = cm.INGARCH(y, mean_lags=0).filter([2, 0.6]).get_forecast(2)
    first_mean = 2 + 0.6 * y[-1]
    assert_allclose(forecast.predicted_mean, [first_mean, 2 + 0.6 * first_mean])
    assert_allclose(forecast.var_pred_mean, [first_mean, 2 + 0.6 * first_mean + 0.36 * first_mean])
    assert_array_equal(forecast.conf_int(0.1).iloc[0], stats.poisson.ppf([0.05, 0.95], first_mean))
    assert forecast.conf_int().dtypes.eq(np.int64).all()


def test_forecast_is_deterministic_given_seed():
    results = cm.INGARCH(counts(), obs_lags=2, link="log").filter([0.5, 0.3, 0.1, 0.3])
    assert results.forecast(5).equals(results.forecast(5))
    assert not results.forecast(5).equals(results.forecast(5, rng=1))
    assert results.get_forecast(5, repetitions=7).paths.shape == (5, 7)


def test_prediction_concatenates_fitted_values_and_forecast():
    y = pd.Series(counts(), pd.period_range("2010-01", periods=120, freq="M"))
    results = cm.INGARCH(y).fit()
    assert results.predict().equals(results.fittedvalues)
    expected = pd.concat([results.fittedvalues[-3:], results.forecast("2020-02")])
    pd.testing.assert_series_equal(results.predict("2019-10", "2020-02"), expected)
    assert len(results.get_prediction(117, 121).summary_frame()) == 5


def test_dynamic_prediction_equals_forecast_from_earlier_origin():
    results = cm.INGARCH(counts()).fit()
    expected = results.apply(counts()[:100]).forecast(20)
    assert_allclose(results.predict(100, dynamic=True), expected)
    assert_allclose(results.predict(90, dynamic=10)[10:], expected)


def test_simulate_accepts_named_params():
    named_params = {"mean.L1": 0.3, "Intercept": 2, "obs.L1": 0.4}
    model = cm.INGARCH(counts())
    assert model.simulate(named_params, 50, rng=0).equals(model.simulate([2, 0.4, 0.3], 50, rng=0))


def test_dynamics_match_closed_forms():
    obs = 0.4
    mean = 0.3
    results = cm.INGARCH(counts()).filter([2, obs, mean])
    persistence = obs + mean
    lag1_acf = obs * (1 - mean * persistence) / (1 - persistence**2 + obs**2)
    assert_allclose(
        results.acf(3), [1, lag1_acf, lag1_acf * persistence, lag1_acf * persistence**2]
    )
    assert_allclose(results.impulse_responses(2), [1, obs, obs * persistence])
    assert_allclose(
        [results.persistence, results.stationary_mean], [persistence, 2 / (1 - persistence)]
    )
    assert (results.obs_effects[1], results.mean_effects[1]) == (obs, mean)
