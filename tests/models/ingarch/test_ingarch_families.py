"""Bounded, underdispersed and overdispersed families, against references and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import countmodels as cm
import countmodels.formula.api as cmf
import real_series
import reference
from helpers import (
    build_daily_table,
    counts,
    differentiate_numerically,
    ignore_package_warnings,
    raises_input_error,
)

STATIC = {"obs_lags": 0, "mean_lags": 0}


@pytest.mark.parametrize("fit", reference.cases(lambda: real_series.fits("ingarch")))
def test_fit_matches_reference_on_real_series(fit):
    options = {"family": fit["family"], "link": fit["link"], "enforce_stationarity": False}
    model = cm.INGARCH(**real_series.arguments(fit), **options)
    assert model.loglike(fit["params"]) == pytest.approx(fit["llf"], abs=1e-6)
    with ignore_package_warnings():
        results = model.fit(cov_type="nonrobust")
    assert results.llf > fit["llf"] - 1e-6
    assert_allclose(results.params, list(fit["params"].values()), atol=1e-3)
    assert_allclose(results.bse, list(fit["bse"].values()), rtol=0.01)


def simulate_occupancy(length=200, family="binomial", shapes=(), seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=length)
    trials = rng.integers(20, 41, length)
    y = cm.INGARCH.simulate_from(
        [0.1, 0.3, 0.4, 0.3, *shapes], length, exog=x, family=family, trials=trials, rng=rng
    )
    return build_daily_table(y.to_numpy(), x=x, beds=trials)


def test_binomial_without_lags_matches_logistic_regression():
    data = simulate_occupancy()
    with ignore_package_warnings():
        model = cmf.ingarch("y ~ x", data, family="binomial", trials="beds", **STATIC)
        actual = model.fit(cov_type="nonrobust")
    outcomes = np.column_stack([data["y"], data["beds"] - data["y"]])
    expected = sm.GLM(outcomes, sm.add_constant(data["x"]), sm.families.Binomial()).fit()
    assert_allclose(
        [*actual.params, *actual.bse, actual.llf],
        [*expected.params, *expected.bse, expected.llf],
        1e-5,
    )


@pytest.mark.parametrize(
    ("family", "peer_class"),
    [("negbin1", sm.NegativeBinomialP), ("genpoisson", sm.GeneralizedPoisson)],
)
def test_fit_without_lags_matches_statsmodels(family, peer_class):
    y = 2 * counts(300)
    x = np.cos(np.arange(300))
    actual = cm.INGARCH(y, x, link="log", family=family, **STATIC).fit(cov_type="nonrobust")
    expected = peer_class(y, sm.add_constant(x), p=1).fit(disp=False, gtol=1e-7, maxiter=200)
    assert_allclose(
        [*actual.params, *actual.bse, actual.llf],
        [*expected.params, *expected.bse, expected.llf],
        1e-3,
    )


def test_logit_recursion_and_forecast_use_trials():
    data = simulate_occupancy(60)
    params = [0.1, 0.3, 0.4, 0.3, 0.05]
    z = np.log((data["y"] + 0.5) / (data["beds"] - data["y"] + 0.5)).to_numpy()
    logits = [z[:10].mean()]
    for x, previous_z in zip([*data["x"], 0.5], [logits[0], *z], strict=True):
        logits.append(0.1 + 0.3 * x + 0.4 * previous_z + 0.3 * logits[-1])
    p = special.expit(logits[1:])
    distributions = stats.betabinom([*data["beds"], 7], 19 * p, 19 * (1 - p))
    results = cmf.ingarch("y ~ x", data, family="betabinomial", trials="beds").filter(params)
    assert results.llf == pytest.approx(distributions.logpmf([*data["y"], 0])[:-1].sum(), rel=1e-12)
    forecast = results.get_forecast(3, {"x": [0.5] * 3, "beds": [7, 50, 2]})
    first_row = forecast.summary_frame().iloc[0]
    assert_allclose(first_row[["mean", "std"]], [distributions.mean()[-1], distributions.std()[-1]])
    assert (forecast.summary_frame(1e-6)["upper"] <= [7, 50, 2]).all()
    with raises_input_error("trials", "2021-04-30"):
        results.forecast(3, {"x": [0.5] * 3})


SHAPES = {"negbin1": 0.8, "genpoisson": 0.3, "cmp": 1.7}


@pytest.mark.parametrize("link", ["identity", "log", "multiplicative"])
@pytest.mark.parametrize("family", SHAPES)
def test_derivatives_match_finite_differences_for_every_link(family, link):
    y = np.where(np.arange(80) == 30, np.nan, counts(80))
    model = cm.INGARCH(y, np.cos(np.arange(80)) ** 2, family=family, link=link, missing="skip")
    params = np.array([1.5 if link != "log" else 0.4, 0.2, 0.4, 0.3, SHAPES[family]])
    assert_allclose(
        model.score(params), differentiate_numerically(model.loglike, params), rtol=1e-6, atol=1e-6
    )
    assert_allclose(
        model.hessian(params), differentiate_numerically(model.score, params), rtol=1e-6, atol=1e-6
    )


@pytest.mark.parametrize(("family", "shape"), [("negbin1", 0), ("genpoisson", 0), ("cmp", 1)])
@given(scale=st.integers(1, 10_000))
def test_family_nests_poisson(family, shape, scale):
    y = scale * counts(40)
    params = [2 * scale, 0.4, 0.3]
    actual = cm.INGARCH(y, family=family).loglike([*params, shape])
    assert actual == pytest.approx(cm.INGARCH(y).loglike(params), rel=1e-9)


@pytest.mark.parametrize("family", ["negbin1", "genpoisson", "betabinomial"])
def test_dispersion_is_zero_for_underdispersed_counts(family):
    trials = {"trials": 20} if family == "betabinomial" else {}
    results = cm.INGARCH(counts(300) // 3 + 6, family=family, **trials).fit()
    assert results.params["dispersion"] == 0
    assert results.on_boundary["dispersion"]


def test_periods_without_trials_are_excluded():
    data = simulate_occupancy()
    zero_trials_data = data.assign(
        y=data["y"].mask(data["x"] > 1, 0), beds=data["beds"].mask(data["x"] > 1, 0)
    )
    options = {"family": "betabinomial", "trials": "beds", **STATIC}
    actual = cmf.ingarch("y ~ x", zero_trials_data, **options).fit()
    expected = cmf.ingarch("y ~ x", data[data["x"] <= 1].reset_index(drop=True), **options).fit()
    assert_allclose([*actual.params, *actual.bse], [*expected.params, *expected.bse], rtol=1e-5)


@pytest.mark.parametrize("function", [cmf.ingarch, cmf.glarma, cmf.latent_arma])
@pytest.mark.parametrize(
    ("column", "value"), [("y", 41), ("beds", 30.5), ("beds", -1), ("beds", np.nan)]
)
def test_invalid_trials_error_names_row(function, column, value):
    data = simulate_occupancy().astype(float)
    data.loc["2021-03-05", column] = value
    with pytest.raises(cm.InputError, match="2021-03-05"):
        function("y ~ x", data, family="binomial", trials="beds")


@pytest.mark.parametrize(
    ("options", "expected_message"),
    [
        ({"family": "binomial"}, "needs trials="),
        ({"trials": 40, "family": "poisson"}, "family='binomial'"),
        ({"link": "logit"}, "with trials="),
        ({"family": "binomial", "trials": 40, "link": "identity"}, "link='logit'"),
        ({"family": "binomial", "trials": 40, "exposure": np.ones(120)}, "exposure"),
    ],
)
def test_incompatible_options_raise(options, expected_message):
    with raises_input_error(expected_message):
        cm.INGARCH(counts(), **options)


def test_fit_warns_of_separation_at_upper_limit():
    data = simulate_occupancy().assign(strike=lambda frame: 1.0 * (frame["x"] > 1.5))
    data["y"] = data["y"].mask(data["strike"] > 0, data["beds"])
    with pytest.warns(cm.SeparationWarning, match="at their upper limit"):
        cmf.ingarch("y ~ strike", data, family="betabinomial", trials="beds", **STATIC).fit()


def test_overdispersed_binomial_warning_suggests_betabinomial():
    data = simulate_occupancy(family="betabinomial", shapes=[0.1])
    with pytest.warns(cm.SpecificationWarning, match="betabinomial"):
        cmf.ingarch("y ~ x", data, family="binomial", trials="beds").fit()


def test_cmp_at_shape_bound_suggests_negbin():
    y = np.random.default_rng(0).negative_binomial(0.3, 0.03, 400)
    with pytest.warns(cm.SpecificationWarning, match="negbin"):
        assert cm.INGARCH(y, family="cmp", **STATIC).fit().params["shape"] == 0


@pytest.mark.parametrize("family", ["negbin1", "genpoisson", "cmp", "zinb", "betabinomial"])
def test_diagonal_tensor_matches_univariate_fits(family):
    options = {"family": family, "mean_lags": 0}
    options |= {"trials": 70} if family == "betabinomial" else {"link": "log"}
    frame = pd.DataFrame({"a": 2 * counts(150, 1), "b": 3 * counts(150, 2)})
    frame.iloc[::9] = 0
    tensor = cm.TensorINGARCH(frame, obs_effects="diagonal", copula="independent", **options).fit()
    univariate_fits = [cm.INGARCH(frame[name], **options).fit() for name in frame]
    assert tensor.llf == pytest.approx(sum(fit.llf for fit in univariate_fits), abs=1e-5)


@pytest.mark.parametrize(
    ("family", "shapes", "options"),
    [
        ("cmp", [3], {}),
        ("binomial", [], {"trials": 30}),
        ("betabinomial", [0.1], {"trials": 30}),
    ],
)
def test_auto_fit_selects_true_family(family, shapes, options):
    params = [0.1 if options else 40, 0.4, 0.3, *shapes]
    y = cm.INGARCH.simulate_from(params, 400, family=family, rng=0, **options)
    # Underdispersed counts reach the INGARCH search by default, and the others only with lags.
    search_options = {} if family == "cmp" else {"obs_lags": 1, "mean_lags": 1, "trend": False}
    results = cm.auto_fit("y ~ 1", build_daily_table(y.to_numpy()), **options, **search_options)
    assert results.model.family == family


def test_auto_fit_selects_linear_variance_family():
    x = np.random.default_rng(0).normal(size=400)
    y = cm.INGARCH.simulate_from(
        [2, 1, 3], 400, exog=x, family="negbin1", link="log", rng=0, **STATIC
    )
    results = cm.auto_fit("y ~ x", build_daily_table(y.to_numpy(), x=x), trend=False, **STATIC)
    assert results.model.family in ("negbin1", "genpoisson")
