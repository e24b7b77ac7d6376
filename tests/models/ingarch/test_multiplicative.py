"""The multiplicative link, against a reference recursion, simulation and recorded optima."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import countmodels as cm
import countmodels.formula.api as cmf
import reference
from helpers import (
    capture_warning_categories,
    counts,
    differentiate_numerically,
    raises_input_error,
)

LINK = {"link": "multiplicative"}


def compute_reference_means(y, baseline, obs, mean, k):
    """Return the conditional means. `obs` and `mean` map lags to coefficients."""
    r = {}
    level = {}
    for t in range(len(y)):
        level[t] = 1 - sum(obs.values()) - sum(mean.values())
        level[t] += sum(a * r.get(t - lag, 1) for lag, a in obs.items())
        level[t] += sum(b * level.get(t - lag, 1) for lag, b in mean.items())
        r[t] = level[t] if np.isnan(y[t]) else (y[t] + k * level[t]) / (baseline[t] + k)
    return baseline * np.array(list(level.values()))


@given(
    st.dictionaries(st.integers(1, 7), st.floats(0.01, 0.24), min_size=1, max_size=2),
    st.dictionaries(st.integers(1, 7), st.floats(0.01, 0.24), max_size=2),
    st.integers(0, 999),
)
def test_loglike_and_derivatives_match_reference_recursion(obs, mean, seed):
    rng = np.random.default_rng(seed)
    obs = dict(sorted(obs.items()))
    mean = dict(sorted(mean.items()))
    y = np.where(rng.random(60) < 0.1, np.nan, counts(60, seed))
    x = rng.normal(size=60)
    exposure = rng.uniform(0.5, 2, 60)
    options = {"obs_lags": list(obs), "mean_lags": list(mean), "family": "negbin", **LINK}
    model = cm.INGARCH(y, x, exposure=exposure, missing="skip", **options)
    params = np.array([1.7, -0.2, *obs.values(), *mean.values(), 0.25])
    means = compute_reference_means(
        y, exposure * np.exp(1.7 - 0.2 * x), obs, mean, 0.05 * np.nanmean(y)
    )
    expected = np.nansum(stats.nbinom.logpmf(y, 4, 4 / (4 + means)))
    assert model.loglike(params) == pytest.approx(expected, rel=1e-11)
    assert_allclose(
        model.score(params), differentiate_numerically(model.loglike, params), 1e-6, 1e-6
    )
    assert_allclose(
        model.hessian(params), differentiate_numerically(model.score, params), 1e-6, 1e-5
    )


@pytest.mark.parametrize(
    ("disease", "llf", "estimates"),
    [
        ("ecoli", -2109.563, [0.3285, 0.5108, 0.0565]),
        ("ehec", -1542.604, [0.3791, 0.3742, 0.1707]),
        ("influenza", -1431.671, [0.9948, 0, 0.5188]),
        ("measles", -1333.695, [0.4428, 0.5278, 0.4866]),
    ],
)
def test_fit_matches_independent_implementation(disease, llf, estimates):
    weeks = reference.table("data/nrw_weekly_infections.csv")
    results = cmf.ingarch(f"{disease} ~ fourier(52.18, 1)", weeks, family="negbin", **LINK).fit()
    assert results.llf == pytest.approx(llf, abs=0.002)
    assert_allclose(results.params.iloc[-3:], estimates, atol=0.002)


@pytest.mark.parametrize(("family", "shapes"), [("poisson", []), ("negbin", [0.1]), ("zip", [0.2])])
def test_forecast_moments_match_simulated_paths(family, shapes):
    x = np.sin(np.arange(120))
    future = [1.0, -2.0, 0.5, 2.0]
    model = cm.INGARCH(counts(), x, family=family, obs_lags=[1, 3], **LINK)
    forecast = model.filter([1.5, 0.4, 0.3, 0.2, 0.3, *shapes]).get_forecast(
        4, future, repetitions=300_000
    )
    assert_allclose(forecast.paths.mean(axis=1), forecast.predicted_mean, rtol=0.01)
    assert_allclose(forecast.paths.var(axis=1), forecast.var_pred_mean, rtol=0.03)


def test_forecast_converges_to_baseline():
    results = cm.INGARCH(counts(), np.arange(120) % 2, **LINK).fit()
    baseline = np.exp(results.params.iloc[0] + results.params.iloc[1] * np.array([0, 1]))
    assert_allclose(results.forecast(400, np.arange(400) % 2).iloc[-2:], baseline)


def test_zero_count_at_tiny_exposure_preserves_level():
    y = np.append(counts(), 0)

    def compute_forecast(last_exposure):
        results = cm.INGARCH(y, exposure=np.append(np.ones(120), last_exposure), **LINK).fit()
        return results.forecast(1, exposure=1).item()

    assert compute_forecast(1e-5) == pytest.approx(compute_forecast(0), rel=0.01)


def test_append_keeps_pseudocount_unless_refit():
    y = counts(200)
    results = cm.INGARCH(y[:100], family="poisson", **LINK).fit()
    extended = results.append(5 * y[100:])
    assert_allclose(extended.fittedvalues[:100], results.fittedvalues)
    full_model = cm.INGARCH(np.r_[y[:100], 5 * y[100:]], family="poisson", **LINK)
    with capture_warning_categories():
        assert results.append(5 * y[100:], refit=True).llf == pytest.approx(full_model.fit().llf)


def test_qml_coefficients_match_poisson():
    y = cm.INGARCH.simulate_from([2, 0.4, 0.3, 0.2], 400, family="negbin", rng=0, **LINK)
    qml_results = cm.INGARCH(y, family="negbin", **LINK).fit(estimator="qml")
    with pytest.warns(cm.SpecificationWarning, match="overdispersed"):
        assert_allclose(
            qml_results.params[:3], cm.INGARCH(y, family="poisson", **LINK).fit().params, 1e-5
        )
    assert abs(qml_results.params["dispersion"] - 0.2) < 3 * qml_results.bse["dispersion"]


def test_random_walk_level_fits_and_inflates_step_bse():
    rng = np.random.default_rng(3)
    y = rng.poisson(200 * np.exp(rng.normal(0, 0.08, 200).cumsum()))
    step = np.arange(200) >= 100
    results = cm.INGARCH(y, step, family="negbin", **LINK).fit()
    assert results.persistence > 0.9
    # With a random walk, only the jump between two neighbouring periods measures the step.
    assert 0.08 < results.bse.iloc[1] < 0.3


def test_params_allowing_negative_level_raise():
    model = cm.INGARCH(counts(), **LINK)
    with pytest.raises(cm.InputError, match="cannot exceed 1"):
        model.filter([1, 0.7, 0.5])
    with raises_input_error("obs.L1"):
        model.filter([1, -0.1, 0.5])
    with pytest.raises(cm.InputError, match="pseudocount"):
        cm.INGARCH(counts(), pseudocount=-1, **LINK)


def test_trailing_zeros_warn_of_vanishing_level():
    y = np.r_[np.random.default_rng(0).poisson(20, 75), np.zeros(75)]
    with pytest.warns(cm.NonStationaryWarning, match="level decays to zero"):
        results = cm.INGARCH(y, family="negbin", mean_lags=0, **LINK).fit()
    assert 0 < results.bse["Intercept"] < np.inf
    assert max(map(len, str(results.summary()).splitlines())) < 90
    assert results.forecast(3).max() < 1e-6
