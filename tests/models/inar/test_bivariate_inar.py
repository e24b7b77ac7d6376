import numpy as np
import pytest
import thinning_reference
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import countmodels as cm
import reference
from helpers import counts, differentiate_numerically, overdispersed

parametrize_innovations = pytest.mark.parametrize("innovation", ["poisson", "negbin"])
TRUTH = [2, 3, 0.4, 0.3, 0.5]
RANDOM_THINNING = {"thinning": "random_negbin", "shape": 12}


def build_simulated_model(length, **options):
    counts = cm.BivariateINAR.simulate_from(TRUTH, length, series=["a", "b"], rng=0, **options)
    return cm.BivariateINAR(counts, **options)


def load_bellingen_fits():
    fits = reference.independent()["bivariate_inar"]["fits"]
    return {f"{fit['thinning']}-{fit['innovation']}": fit for fit in fits}


@pytest.mark.parametrize("fit", reference.cases(load_bellingen_fits))
@overdispersed
def test_bellingen_fit_matches_reference(fit):
    results = cm.BivariateINAR.from_formula(
        "dv_assault + cannabis_possession ~ 1",
        reference.table("data/nsw_bellingen_postcodes.csv"),
        time="time",
        thinning=fit["thinning"],
        innovation=fit["innovation"],
    ).fit()
    assert results.llf == pytest.approx(fit["llf"], abs=1e-4)
    dependence = fit.get("covariance", fit.get("dispersion"))
    assert_allclose(
        results.params, [*fit["innovation_mean"], *fit["mean_thinning"], dependence], atol=2e-3
    )


@parametrize_innovations
@settings(max_examples=12)
@given(
    st.sampled_from(thinning_reference.THINNINGS),
    st.lists(st.integers(0, 15), min_size=4, max_size=4),
)
def test_transitions_match_direct_summation(innovation, thinning, y):
    model = cm.BivariateINAR([y[:2], y[2:]], thinning=thinning, innovation=innovation)
    expected = thinning_reference.compute_bivariate_transition_probability(
        thinning, innovation, y[2:], y[:2], TRUTH
    )
    assert model.loglike(TRUTH) == pytest.approx(np.log(expected), abs=1e-9)
    table = model.filter(TRUTH).apply([y[2:], y[:2]]).forecast_distribution()
    assert table.pmf.loc[y[2], y[3]] == pytest.approx(expected, abs=1e-9)


@parametrize_innovations
def test_derivatives_with_covariates(innovation):
    x = np.linspace(0, 1, 40)
    model = cm.BivariateINAR(
        np.c_[counts(40), counts(40, 1)],
        x,
        innovation=innovation,
        link="log",
        exposure=1 + x,
        **RANDOM_THINNING,
    )
    params = [0.5, 0.7, 0.2, -0.3, 0.4, 0.3, 0.5]
    assert_allclose(
        model.score_obs(params), differentiate_numerically(model.loglikeobs, params), atol=1e-7
    )
    assert_allclose(
        model.hessian(params), differentiate_numerically(model.score, params), atol=1e-5
    )


@pytest.mark.slow
@parametrize_innovations
@pytest.mark.parametrize("thinning", ["binomial", "random_negbin"])
def test_joint_forecasts_agree_with_simulated_paths(thinning, innovation):
    results = build_simulated_model(50, thinning=thinning, innovation=innovation).filter(TRUTH)
    paths = results.simulate(5, anchor="end", repetitions=200_000, rng=1).to_numpy()[-2:]
    distribution = results.forecast_distribution(5)
    proportions = np.histogram2d(*paths, [np.arange(21) - 0.5] * 2)[0] / 200_000
    expected = distribution.pmf.to_numpy()[:20, :20]
    assert (np.abs(proportions - expected) < 4.5 * np.sqrt(expected / 200_000) + 1e-5).all()
    assert distribution.truncated_mass == pytest.approx(1 - distribution.pmf.sum().sum(), abs=1e-12)
    assert distribution.truncated_mass < 1e-6
    marginal_pmf = results.get_forecast(5).pmf(range(20)).iloc[-2]
    assert_allclose(distribution.pmf.sum(axis=1)[:20], marginal_pmf, atol=1e-6)


@parametrize_innovations
def test_stationary_moments_match_proposition_2_4(innovation):
    results = build_simulated_model(50, innovation=innovation, **RANDOM_THINNING).filter(TRUTH)
    pmf = results.stationary_distribution(1e-9).pmf.to_numpy()
    grid = np.indices(pmf.shape).reshape(2, -1)
    assert_allclose(results.stationary_mean, [2.4 / 0.6, 3.3 / 0.7])
    assert_allclose(grid @ pmf.ravel(), results.stationary_mean, rtol=1e-6)
    assert_allclose(np.cov(grid, aweights=pmf.ravel(), ddof=0), results.stationary_cov, rtol=1e-4)
    heavy_tailed_model = cm.BivariateINAR(np.ones((9, 2)), thinning="random_negbin", shape=2)
    assert heavy_tailed_model.filter([1, 1, 0.7, 0.1, 0]).stationary_cov.iloc[0, 0] == np.inf


@pytest.mark.slow
def test_probability_intervals_match_bootstrap_std():
    results = build_simulated_model(500).fit()
    table = results.forecast_distribution(2).conf_int(series="b")
    refits = results.bootstrap(150, rng=0).params.to_numpy()
    bootstrap_std = np.std(
        [results.model.filter(p).get_forecast(2).pmf([2, 8]).iloc[-1] for p in refits], 0
    )
    assert_allclose(table["std err"][[2, 8]], bootstrap_std, rtol=0.25)
    assert_allclose(table["upper"][2] - table["lower"][2], 3.92 * table["std err"][2], rtol=1e-4)


@parametrize_innovations
@pytest.mark.parametrize("estimator", ["cls", "yw"])
def test_moment_estimators_recover_true_params(innovation, estimator):
    results = build_simulated_model(20_000, innovation=innovation, **RANDOM_THINNING).fit(
        estimator=estimator
    )
    assert np.abs((results.params - TRUTH) / results.bse).max() < 4
    assert results.bse.max() < 0.1


def test_variance_components_recover_true_values():
    table = build_simulated_model(60_000, **RANDOM_THINNING).filter(TRUTH).variance_components()
    truth = [0.4 * 1.4 / 11, 0.3 * 1.3 / 11, 2, 3, 0.5]
    assert np.abs((table["estimate"] - truth) / table["std err"]).max() < 4
    assert (table["estimate"] > 3 * table["std err"]).all()


def test_infeasible_innovation_covariance_warns_or_raises():
    y = counts()
    with pytest.warns(cm.BoundaryWarning, match="negatively"):
        results = cm.BivariateINAR(np.c_[y, y.max() - y], innovation="poisson").fit()
    assert results.params["covariance"] == 0
    with pytest.warns(cm.BoundaryWarning, match="more strongly"):
        cm.BivariateINAR(np.c_[y, y], innovation="poisson").fit()
    with pytest.raises(cm.InputError, match="'covariance' cannot exceed"):
        build_simulated_model(9).filter([2, 3, 0.4, 0.3, 2.5])
    log_link_results = cm.BivariateINAR(np.c_[y, y], exposure=1, link="log").filter(
        [1, 1, 0.4, 0.3, 2]
    )
    with pytest.raises(cm.InputError, match="below the covariance"):
        log_link_results.simulate(1, anchor="end", exposure=0.1)
