"""INGARCH against R's tscount and surveillance, statsmodels, and separate NumPy fits."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import countmodels as cm
import reference
from countmodels.estimation._moments import estimate_overdispersion
from helpers import ignore_package_warnings, overdispersed


def parametrize_tscount_fits(required_key):
    def load_fits():
        fits = reference.peers()["tscount 1.4.3"]["fits"]
        return {name: fit for name, fit in fits.items() if required_key in fit}

    return pytest.mark.parametrize("fit", reference.cases(load_fits))


def build_model(fit):
    data = reference.table(fit["data"])
    options = ("obs_lags", "mean_lags", "link", "family", "external", "initialization")
    exog = data[fit["exog"]] if fit["exog"] else None
    return cm.INGARCH(data["y"], exog, **{name: fit[name] for name in options})


def rename_tscount_params(params):
    return {
        name.replace("beta_", "obs.L").replace("alpha_", "mean.L").strip("()"): value
        for name, value in params.items()
    }


def filter_at_tscount_params(fit):
    shape = {"dispersion": fit["moment_dispersion"]} if fit["family"] == "negbin" else {}
    return build_model(fit).filter(rename_tscount_params(fit["tscount_params"]) | shape)


@parametrize_tscount_fits("llf_at_tscount_params")
def test_likelihood_means_and_scores_at_tscount_params(fit):
    results = filter_at_tscount_params(fit)
    assert results.llf == pytest.approx(fit["llf_at_tscount_params"], abs=1e-8, rel=0)
    assert_allclose(results.fittedvalues[:5], fit["first_fitted"], rtol=0, atol=1e-8)
    score_names = ["logarithmic", "quadratic", "spherical", "rankprob", "dawseb"]
    assert_allclose(results.scores(), [fit["mean_scores"][name] for name in score_names], atol=1e-8)


@parametrize_tscount_fits("forecast")
def test_forecasts_at_tscount_params(fit):
    forecast = filter_at_tscount_params(fit).forecast(len(fit["forecast"]), fit["future_exog"])
    assert_allclose(forecast, fit["forecast"], rtol=0, atol=1e-8)


@parametrize_tscount_fits("optimum")
def test_fit_reaches_reference_optimum(fit):
    with ignore_package_warnings():
        results = build_model(fit).fit()
    assert results.converged
    assert results.llf > fit["optimum"]["llf"] - 1e-4
    assert results.llf >= fit["llf_at_tscount_params"]


@parametrize_tscount_fits("moment_dispersion")
def test_moment_dispersion_at_tscount_params(fit):
    results = filter_at_tscount_params(fit)
    df_resid = results.nobs - len(fit["tscount_params"])
    actual = estimate_overdispersion(results.model.endog, results.fittedvalues.to_numpy(), df_resid)
    # tscount solves for 1 / dispersion with uniroot's default tolerance.
    assert actual == pytest.approx(fit["moment_dispersion"], rel=1e-4)


def test_fit_matches_hhh4():
    expected = reference.peers()["surveillance 1.20.3 hhh4"]
    counts = reference.table("reference/inputs/ecoli.csv")["y"]
    results = cm.INGARCH(counts, mean_lags=0, family="negbin", hold_back=1).fit()
    assert results.llf == pytest.approx(expected["llf"], abs=1e-3)
    assert results.params.to_dict() == pytest.approx(expected["params"], abs=1e-3)
    assert results.nobs == len(counts) - 1


def load_independent_fits():
    return {
        f"{data}-{fit['link']}-{fit['family']}": fit | {"data": data}
        for data, fits in reference.independent()["ingarch"].items()
        for fit in fits
    }


@pytest.mark.parametrize("fit", reference.cases(load_independent_fits))
@overdispersed
def test_fit_matches_independent_implementation(fit):
    counts = reference.table(fit["data"]).iloc[:, -1]
    results = cm.INGARCH(counts, link=fit["link"], family=fit["family"]).fit()
    assert results.llf == pytest.approx(fit["llf"], abs=1e-3)
    assert results.params.to_dict() == pytest.approx(fit["params"], rel=1e-3, abs=1e-3)


def test_marginal_pgf_statistic_matches_reference():
    case = reference.independent()["pgf_marginal_statistic"]["cases"][1]
    model = cm.INGARCH(reference.table("data/us_polio.csv")["count"], mean_lags=0)
    # The reference's weight function is the constant 1, which is u**0.
    test = model.filter(case["params"]).test_gof(9, statistic="marginal", weight=0, rng=0)
    assert test.statistic == pytest.approx(case["statistic"], rel=1e-7)


@pytest.mark.parametrize(
    ("family", "peer"), [("poisson", sm.Poisson), ("negbin", sm.NegativeBinomial)]
)
@pytest.mark.parametrize(
    ("cov_type", "statsmodels_cov_type"), [("nonrobust", "nonrobust"), ("robust", "HC0")]
)
@overdispersed
def test_fit_without_lags_matches_statsmodels_regression(
    family, peer, cov_type, statsmodels_cov_type
):
    days = cm.datasets.load_flights_daily()
    exog = days[["precip", "visibility"]]
    options = {"exposure": days["scheduled"]}
    model = cm.INGARCH(
        days["late"], exog, obs_lags=0, mean_lags=0, link="log", family=family, **options
    )
    results = model.fit(cov_type=cov_type)
    regression = peer(days["late"], sm.add_constant(exog), **options)
    start = regression.fit(disp=False, maxiter=500).params
    expected = regression.fit(start, "newton", disp=False, cov_type=statsmodels_cov_type)
    assert results.llf == pytest.approx(expected.llf, abs=1e-7)
    assert_allclose(results.params, expected.params, rtol=1e-6)
    assert_allclose(results.bse, expected.bse, rtol=1e-6)
    assert_allclose([results.aic, results.bic], [expected.aic, expected.bic])
    assert_allclose(results.fittedvalues, expected.predict(), rtol=1e-6)


def test_zip_without_lags_matches_statsmodels():
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    counts = rng.poisson(np.exp(1 + 0.4 * x)) * (rng.uniform(size=400) > 0.3)
    results = cm.INGARCH(counts, x, obs_lags=0, mean_lags=0, link="log", family="zip").fit()
    expected = sm.ZeroInflatedPoisson(counts, sm.add_constant(x)).fit(disp=False, gtol=1e-8)
    assert results.llf == pytest.approx(expected.llf, abs=1e-7)
    assert_allclose(results.fittedvalues, expected.predict(), rtol=1e-5)
