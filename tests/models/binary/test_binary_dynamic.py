"""`BinaryAR` with mean lags, against a reference recursion and enumeration of future paths."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special

import countmodels as cm
import countmodels.formula.api as cmf
import family_studies
import reference
from countmodels.core._specification import get_specification
from helpers import differentiate_numerically

LINKS = {"logit": (special.expit, special.logit), "probit": (special.ndtr, special.ndtri)}
PROBIT = {"link": "probit", "mean_lags": 1}
X = np.random.default_rng(1).normal(size=440)
TRUTH = [-0.4, 0.4, 0.8, 0.6]
Y = cm.BinaryAR.simulate_from(TRUTH, 400, exog=X[:400], rng=0, **PROBIT).to_numpy()


def compute_reference_probabilities(y, exogenous_predictor, obs, mean, link, offset):
    cdf, quantile = LINKS[link]
    initial_indices = np.flatnonzero(~np.isnan(y))[:10]
    initial_proportion = (y[initial_indices].sum() + 0.5) / 11
    start = quantile(initial_proportion) - offset[initial_indices].mean()
    z = {}
    nu = {}
    for t in range(len(y)):
        nu[t] = exogenous_predictor[t] + sum(
            value * z.get(t - lag, initial_proportion) for lag, value in obs.items()
        )
        nu[t] += sum(value * nu.get(t - lag, start) for lag, value in mean.items())
        z[t] = cdf(nu[t] + offset[t]) if np.isnan(y[t]) else y[t]
    return cdf(np.array(list(nu.values())) + offset)


def build_lag_strategy(min_size):
    return st.lists(st.integers(1, 5), min_size=min_size, max_size=3, unique=True).map(sorted)


@given(
    build_lag_strategy(0),
    build_lag_strategy(1),
    st.sampled_from(list(LINKS)),
    st.sets(st.integers(0, 39), max_size=4),
)
def test_loglike_and_derivatives_match_reference(obs_lags, mean_lags, link, missing_rows):
    rng = np.random.default_rng(len(missing_rows))
    y = Y[:40].astype(float)
    y[list(missing_rows)], offset = np.nan, rng.normal(0, 0.3, 40)
    obs = {lag: rng.uniform(-1, 1) for lag in obs_lags}
    mean = {lag: rng.uniform(-0.9, 0.9) / len(mean_lags) for lag in mean_lags}
    params = np.array([-0.2, 0.3, *obs.values(), *mean.values()])
    lags = {"obs_lags": obs_lags, "mean_lags": mean_lags}
    model = cm.BinaryAR(y, X[:40], link=link, offset=offset, missing="skip", **lags)
    probabilities = compute_reference_probabilities(y, -0.2 + 0.3 * X[:40], obs, mean, link, offset)
    terms = np.log(y * probabilities + (1 - y) * (1 - probabilities))
    terms += sum(0 * pd.Series(y).shift(lag).to_numpy() for lag in obs_lags)
    assert_allclose(model.loglikeobs(params), np.nan_to_num(terms), rtol=1e-8)
    for exact, function in [(model.score_obs, model.loglikeobs), (model.hessian, model.score)]:
        expected = differentiate_numerically(function, params)
        assert_allclose(exact(params), expected, atol=1e-7 * np.abs(expected).max())
    mean_jacobian = get_specification(model).process.compute_mean_jacobian(params)[
        max(obs_lags, default=0) :
    ]
    assert_allclose(
        mean_jacobian,
        differentiate_numerically(lambda point: model.filter(point).fittedvalues, params),
        atol=1e-7,
    )


@pytest.mark.parametrize("link", LINKS)
def test_zero_mean_coefficient_matches_model_without_mean_lags(link):
    y = np.where(np.arange(400) % 37 == 5, np.nan, Y)
    options = {"obs_lags": [1, 3], "link": link, "missing": "skip"}
    expected = cm.BinaryAR(y, X[:400], **options).fit()
    actual = cm.BinaryAR(y, X[:400], mean_lags=1, **options).fit_constrained({"mean.L1": 0})
    for get_values in (
        lambda fit: [fit.llf, fit.nobs, fit.llnull, *fit.params[:4], *fit.bse[:4]],
        lambda fit: fit.fittedvalues,
        lambda fit: fit.forecast(12, X[400:412]),
        lambda fit: fit.simulate(40, anchor="end", exog=X[400:], rng=0),
        lambda fit: fit.impulse_responses(8),
    ):
        assert_allclose(get_values(actual), get_values(expected), rtol=1e-4, atol=1e-6)
    assert_allclose(actual.get_margeff().margeff, expected.get_margeff().margeff, rtol=0.02)
    assert_allclose(actual.get_margeff().margeff_se, expected.get_margeff().margeff_se, rtol=0.02)


def test_recession_fit_maximizes_reference_likelihood():
    data = reference.table("data/us_recession_quarterly.csv")
    y = data["recession"].to_numpy(float)
    ones = np.ones(len(data))

    def compute_loss(params):
        p = compute_reference_probabilities(
            y, params[0] * ones, {1: params[1]}, {1: params[2]}, "probit", 0 * ones
        )
        return -np.log(np.where(y == 1, p, 1 - p))[1:].sum()

    expected = optimize.minimize(compute_loss, [-1.5, 2.5, 0], method="Nelder-Mead")
    results = cmf.binary_ar("recession ~ 1", data, time="time", **PROBIT).fit()
    assert_allclose([*results.params, results.llf], [*expected.x, -expected.fun], atol=1e-3)
    restricted = cmf.binary_ar("recession ~ 1", data, time="time", link="probit").fit()
    statistic, pvalue, _ = results.compare_lr_test(restricted)
    assert statistic == pytest.approx(2 * (results.llf - restricted.llf))
    assert pvalue == pytest.approx(special.chdtrc(1, statistic))
    with pytest.raises(cm.InputError, match="not nested"):
        results.compare_lr_test(cm.BinaryAR(y).fit())


def test_forecast_matches_path_enumeration():
    params = [-0.5, 0.7, 1, -0.6, 0.5, -0.3, 0.2]
    options = {"obs_lags": [1, 3]}
    options["mean_lags"], offset, expected = [1, 2, 9], X[::-1][:56] / 2, np.zeros(6)
    for future in product([0, 1], repeat=6):
        extended_model = cm.BinaryAR(np.r_[Y[:50], future], X[:56], offset=offset, **options)
        expected += np.exp(extended_model.loglikeobs(params)[50:].sum()) * np.array(future)
    results = cm.BinaryAR(Y[:50], X[:50], offset=offset[:50], **options).filter(params)
    assert_allclose(results.forecast(6, X[50:56], offset=offset[50:]), expected)


def simulate_mean_probabilities(params, x, value, nu, path_count=100_000):
    """Return each period's mean probability in a probit model that starts at `value` and `nu`."""
    rng = np.random.default_rng(0)
    probabilities = []
    for row in x:
        nu = params[0] + params[1] * row + params[2] * value + params[3] * nu
        probabilities.append(np.mean(special.ndtr(nu)))
        value = rng.normal(size=path_count) < nu
    return np.array(probabilities)


def test_long_forecast_switches_from_exact_to_simulated():
    results = cm.BinaryAR(Y, X[:400], **PROBIT).filter(TRUTH)
    expected = simulate_mean_probabilities(
        TRUTH, X[400:], Y[-1], special.ndtri(results.fittedvalues.iloc[-1])
    )
    forecast = results.forecast(40, X[400:])
    assert_allclose(forecast, expected, atol=0.015)
    assert_allclose(forecast[:16], expected[:16], atol=0.004)
    assert_allclose(forecast[:5], results.forecast(5, X[400:405]))


def test_impulse_responses_and_rate_ratios_match_simulation():
    results = cm.BinaryAR(Y, X[:400], **PROBIT).filter(TRUTH)
    mean_exog = np.full(20, X[:400].mean())
    nu = (TRUTH[0] + TRUTH[1] * mean_exog[0]) / (1 - TRUTH[3])
    with_impulse, without_impulse = (
        simulate_mean_probabilities(TRUTH, mean_exog, value, nu) for value in (1, 0)
    )
    assert_allclose(results.impulse_responses(20)[1:], with_impulse - without_impulse, atol=0.004)
    low, high = (
        simulate_mean_probabilities(TRUTH, np.full(80, mean_exog[0] + k), 0, 0)[-1] for k in (0, 1)
    )
    assert results.rate_ratios()["ratio"].item() == pytest.approx(high / low, rel=0.02)


def test_stationarity_depends_only_on_mean_lags():
    model = cm.BinaryAR(Y, mean_lags=2)
    assert model.filter([-3, 9, 1.2, -0.5]).is_stationary
    assert not model.filter([0, 0.1, -0.9, 0.9]).is_stationary
    with pytest.raises(cm.InputError, match="not stationary"):
        model.filter([0, 1, 0.7, 0.6])


def test_fit_warnings_name_cause():
    rng = np.random.default_rng(0)
    time = np.arange(300)
    with pytest.warns(cm.IdentificationWarning, match="mean_lags=0"):
        cm.BinaryAR(rng.uniform(size=300) < 0.4, mean_lags=1).fit()
    with pytest.warns(cm.NonStationaryWarning, match="boundary"):
        drift = rng.logistic(size=300) < np.cumsum(X[:300]) / 2
        cm.BinaryAR(drift, X[:300], obs_lags=0, mean_lags=1, hold_back=10).fit()
    with pytest.warns(cm.CountModelsWarning) as warning_list:
        cm.BinaryAR(time % 2, mean_lags=1).fit()
    assert cm.SeparationWarning in [warning.category for warning in warning_list]


def test_select_order_searches_mean_lags_only_if_present():
    assert "mean_lags" not in cm.select_order(cm.BinaryAR(Y, X[:400]), max_lag=2).table
    assert cm.select_order(cm.BinaryAR(Y, X[:400], **PROBIT), max_lag=2).best.model.mean_lags


def test_binary_ar_with_mean_lags_rejects_invalid_input():
    with pytest.raises(cm.InputError, match="mean_lags=0"):
        cm.BinaryAR(Y, obs_lags=0, mean_lags=1).fit()
    with pytest.raises(cm.InputError, match="shorter lags"):
        cm.BinaryAR(Y[:30], mean_lags=[30]).fit()
    with pytest.raises(cm.InputError, match="0 and 1"):
        cm.BinaryAR([0, 1, 2, 0], mean_lags=1)
    trailing_nan_results = cm.BinaryAR(np.r_[Y, np.nan], missing="skip", **PROBIT).fit()
    with pytest.raises(cm.InputError, match="missing"):
        trailing_nan_results.forecast()


def test_fit_reaches_multistart_optimum():
    assert family_studies.dynamic_binary_optimum(10, 1).min(axis=None) == 100
