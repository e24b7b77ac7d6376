import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.distributions.copula import api as peer

import countmodels as cm
import countmodels.formula.api as cmf
import reference
from countmodels.copula._families import build_copula_family
from countmodels.data._layout import Layout
from helpers import counts, differentiate_numerically, ignore_package_warnings, raises_input_error
from structural_studies import simulate_charn_series

PAIR = Layout("pair", ("series",), ((0, 1),))
THETAS = {"gaussian": 0.6, "clayton": 2.0, "gumbel": 2.0, "frank": 5.0}
parametrize_copulas = pytest.mark.parametrize("copula", THETAS)


@parametrize_copulas
def test_fit_matches_r_copula(copula):
    expected = reference.peers()["copula 1.1-6"]["fits"][copula]
    data = reference.table("reference/inputs/dax_cac.csv")
    model = cmf.copula_charn("DAX + CAC ~ 1", data, copula=copula, margins="none")
    pml = model.fit()
    tau = model.fit(estimator="tau")
    actual = [*pml.params, *tau.params, pml.llf, pml.test_gof(1, rng=0).statistic]
    keys = ["pml", "tau_inversion", "pseudo_llf", "cramer_von_mises_at_pml"]
    assert_allclose(actual, [expected[key] for key in keys], atol=1e-4)
    expected_bse = [expected["pml_bse"], expected["tau_inversion_bse"]]
    assert_allclose([*pml.bse, *tau.bse], expected_bse, rtol=0.05)


@parametrize_copulas
def test_families_match_statsmodels_at_moderate_dependence(copula):
    family = build_copula_family(copula, PAIR)
    theta = np.array([THETAS[copula]])
    reference_copula = getattr(peer, f"{copula.title()}Copula")(theta[0])
    u = np.r_[np.random.default_rng(0).uniform(size=(20, 2)), [[0.5, 0.5], [0.5, 0.2]]]
    assert_allclose(family.logpdf(u, theta), reference_copula.logpdf(u), atol=1e-10)
    assert_allclose(family.cdf(u, theta), reference_copula.cdf(u), atol=1e-7)
    assert_allclose(
        family.scores(u, theta),
        differentiate_numerically(lambda p: family.logpdf(u, p), theta),
        atol=1e-6,
    )


@parametrize_copulas
@given(st.floats(-0.97, 0.97))
def test_samples_match_cdf_at_any_dependence(copula, tau):
    family = build_copula_family(copula, PAIR)
    theta = np.clip(family.from_tau(np.array([tau])), family.lower, family.upper)
    u = family.sample(4000, theta, np.random.default_rng(0))
    points = np.array([[0.3, 0.8], [0.6, 0.5]])
    assert np.isfinite(family.logpdf(u, theta)).all()
    assert_allclose(
        (u[:, None] <= points).all(axis=2).mean(axis=0), family.cdf(points, theta), atol=0.035
    )
    assert stats.kendalltau(*u.T).statistic == pytest.approx(family.tau(theta)[0], abs=0.045)


def test_local_linear_mean_equals_weighted_least_squares():
    y = simulate_charn_series("gaussian", 200, np.random.default_rng(0))[0]
    results = cm.CopulaCHARN(y, bandwidth=0.5, trim=0).fit()
    x = y[:-1, 0]
    weights = stats.norm.pdf(x, x[7], 0.5 * x.std())
    wls_results = sm.WLS(y[1:, 0], sm.add_constant(x - x[7]), weights).fit()
    assert results.fittedvalues.iloc[7, 0] == pytest.approx(wls_results.params[0], abs=1e-7)
    assert (results.volatility > 0).all(axis=None)
    assert results.nobs == 199 > cm.CopulaCHARN(y, trim=0.05).fit().nobs


@parametrize_copulas
@pytest.mark.parametrize("estimator", ["pml", "tau", "trimmed_pml"])
def test_residual_estimates_approximate_oracle_estimates(copula, estimator):
    y, innovations = simulate_charn_series(copula, 600, np.random.default_rng(1))
    actual = cm.CopulaCHARN(y, copula=copula).fit(estimator=estimator)
    oracle = cm.CopulaCHARN(innovations, copula=copula, margins="none").fit(estimator=estimator)
    assert abs(actual.params - oracle.params).item() < 2.5 * oracle.bse.item()
    assert actual.bse.item() == pytest.approx(actual.bootstrap(60, rng=0).bse.item(), rel=0.4)


def test_parametric_margins_recover_location_and_scale():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 3000))
    noise = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 3000).T
    data = {"x": x, "z": z, "a": 1 + 2 * x + np.exp(0.5 * z) * noise[0], "b": -x + noise[1]}
    options = {"margins": "parametric", "obs_lags": 0, "location": ["x"], "scale": ["z"]}
    results = cmf.copula_charn("a + b ~ x + z", data, **options).fit()
    assert results.params.item() == pytest.approx(0.5, abs=0.04)
    forecast = results.get_forecast(exog={"x": [1], "z": [2]})
    assert_allclose(forecast.summary_frame()[["mean", "std"]], [[3, np.e], [-1, 1]], rtol=0.08)
    assert np.corrcoef(forecast.paths)[0, 1] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("estimator", ["pml", "tau"])
def test_trivariate_gaussian_copula_recovers_correlations(estimator):
    corr = [[1, 0.5, -0.3], [0.5, 1, 0.1], [-0.3, 0.1, 1]]
    data = np.exp(np.random.default_rng(0).multivariate_normal([0] * 3, corr, 400))
    results = cm.CopulaCHARN(data, margins="none").fit(estimator=estimator)
    assert np.abs((results.params - [0.5, -0.3, 0.1]) / results.bse).max() < 3
    assert_allclose(results.bse, (1 - results.params**2) / 20, rtol=0.2)
    assert results.test_gof(9, rng=0).pvalue > 0.1


def test_gof_and_independence_tests_reject_false_null():
    y = simulate_charn_series("clayton", 400, np.random.default_rng(0))[0]
    results = cm.CopulaCHARN(y, copula="gumbel").fit()
    assert (
        results.test_gof(39, rng=0).pvalue == results.test_independence(39, rng=0).pvalue == 0.025
    )
    independent_results = cm.CopulaCHARN(np.c_[y[:200, 0], y[200:, 1]]).fit()
    assert independent_results.test_independence(39, rng=0).pvalue > 0.025


def test_empirical_copula_matches_known_values():
    results = cm.CopulaCHARN([[1, 1], [2, 3], [3, 2], [4, 4.5]], margins="none").filter([0])
    assert_allclose(
        results.empirical_copula([[0.5, 0.5], [0.51, 0.75], [0, 1], [1, 1]]), [0.25, 0.75, 0, 1]
    )


def test_results_support_dates_missing_values_plots_and_storage(tmp_path):
    days = pd.date_range("2024-01-01", periods=200)
    data = pd.DataFrame(
        simulate_charn_series("frank", 200, np.random.default_rng(0))[0], days, ["a", "b"]
    )
    with raises_input_error("missing period", "2024-01-08"):
        cm.CopulaCHARN(data.drop(days[7]))
    with raises_input_error("infinite", "2024-01-08"):
        cm.CopulaCHARN(data.replace(data.iloc[7, 0], np.inf))
    results = cm.CopulaCHARN(data.drop(days[7]), copula="frank", missing="skip", trim=0).fit()
    assert results.nobs == 197
    assert results.forecast().index[0] == days[-1] + pd.Timedelta(days=1)
    results.plot_diagnostics().canvas.draw()
    results.save(tmp_path / "fit")
    for loaded in (cm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(results))):
        assert str(loaded.summary()) == str(results.summary())
        assert loaded.forecast().equals(results.forecast())
    results.remove_data()
    assert str(loaded.summary()) == str(results.summary())


def test_copula_charn_warns_or_raises_on_invalid_input():
    x = np.random.default_rng(0).normal(size=(200, 2))
    with pytest.warns(cm.TiesWarning, match="TensorINGARCH"):
        cm.CopulaCHARN(np.c_[counts(), counts(seed=1)]).fit()
    with pytest.warns(cm.BoundaryWarning):
        results = cm.CopulaCHARN(x @ [[1, -1], [0, 1]], copula="clayton", margins="none").fit()
    assert results.params.item() == 0
    with ignore_package_warnings():
        assert cm.CopulaCHARN(x[:, [0, 0]], margins="none").fit().on_boundary.item()
    with pytest.raises(cm.InputError, match="constant"):
        cm.CopulaCHARN(np.c_[x[:, 0], np.ones(200)]).fit()
    with pytest.raises(cm.InputError, match="exactly"):
        cm.CopulaCHARN(np.c_[x[:, 0], np.arange(200)], trim=0).fit()
    with pytest.raises(cm.InputError, match="margins='parametric'"):
        cm.CopulaCHARN(x, obs_lags=6).fit()
    with pytest.raises(cm.InputError, match="observations"):
        cm.CopulaCHARN(x[:3]).fit()
    with pytest.raises(cm.InputError, match="positive"):
        cm.CopulaCHARN(x, bandwidth=0)
