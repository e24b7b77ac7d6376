"""Effects, against statsmodels, closed forms and plain simulations."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import countmodels as cm
import countmodels.formula.api as cmf
from helpers import (
    build_daily_table,
    counts,
    differentiate_numerically,
    ignore_package_warnings,
    raises_input_error,
)

INTERVENTION = "step('2021-06-09')"
POST_MASK = np.arange(200) >= 100
STATIC = {"obs_lags": 0, "mean_lags": 0}


@pytest.fixture(scope="module")
def days():
    """Return daily data in which the intervention lowers y by 30% and raises z by 50%."""
    rng = np.random.default_rng(0)
    x = 3 * rng.random(200)
    size = rng.uniform(1, 2, 200)
    y = rng.poisson((counts(200) / 2 + 8) * size * np.exp(0.3 * x) * np.where(POST_MASK, 0.7, 1))
    z = rng.poisson(np.where(POST_MASK, 6, 4) + x)
    return build_daily_table(y, x=x, size=size, z=z, b=1 * (z > 6))


MODELS = {
    "multiplicative": (cmf.ingarch, "z", {"link": "multiplicative"}),
    "identity": (cmf.ingarch, "z", {"mean_lags": 0}),
    "log": (cmf.ingarch, "z", {"link": "log", "family": "negbin", "mean_lags": 0}),
    "inar": (cmf.inar, "z", {"link": "log"}),
    "binary": (cmf.binary_ar, "b", {}),
    "tensor": (
        cmf.tensor_ingarch,
        "y + z",
        {"link": "log", "exog_effects": "cell", "mean_effects": "none"},
    ),
    "bivariate": (cmf.bivariate_ingarch, "y + z", {"joint": "gaussian", "mean_effects": "none"}),
    "bivariate-inar": (cmf.bivariate_inar, "y + z", {"link": "log"}),
    "threshold": (cmf.threshold_inar, "y + z", {}),
    "matrix": (cmf.matrix_inar, "y + z", {"structure": "full"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_effects_match_simulation_for_every_model(name, days, monkeypatch):
    monkeypatch.setattr("countmodels.effects._scenarios._SIMULATED_COUNTS", 100_000)
    build, series, options = MODELS[name]
    frame = days.assign(law=1.0 * POST_MASK)
    with ignore_package_warnings():
        results = build(f"{series} ~ law", frame, **options).fit()

    def simulate_long_run_mean(law):
        paths = results.simulate(
            150, anchor="end", exog={"law": [law] * 150}, repetitions=2000, rng=law
        )
        return paths.to_numpy().reshape(150, -1, 2000)[50:].mean(axis=(0, 2))

    untreated_mean = simulate_long_run_mean(0)
    treated_mean = simulate_long_run_mean(1)
    ratios = results.rate_ratios()
    effects = results.get_margeff(dummy=True)
    assert_allclose(ratios["ratio"], treated_mean / untreated_mean, rtol=0.025)
    assert ((ratios["lower"] < ratios["ratio"]) & (ratios["ratio"] < ratios["upper"])).all()
    assert_allclose(
        effects.margeff, treated_mean - untreated_mean, rtol=0.03, atol=0.005 * untreated_mean.max()
    )
    impact = results.counterfactual("law")
    assert len(impact.by_period) == 100 * len(treated_mean)
    assert_allclose(impact.by_series["relative"] + 1, treated_mean / untreated_mean, rtol=0.05)
    assert impact.total["difference"] == pytest.approx(
        impact.by_period["difference"].sum(), abs=1e-6
    )
    assert "Relative" in str(impact.summary())
    assert len(impact.plot().axes) == 2


@pytest.mark.parametrize("link", ["log", "multiplicative"])
def test_static_effects_match_statsmodels(link, days):
    frame = days.assign(law=1.0 * POST_MASK)
    results = cmf.ingarch("z ~ law + x", frame, link=link, **STATIC).fit(cov_type="nonrobust")
    reference_results = smf.poisson("z ~ law + x", frame).fit(disp=0)
    ratios = np.exp(np.column_stack([reference_results.params, reference_results.conf_int()]))[1:]
    assert_allclose(results.rate_ratios(), ratios, 1e-5)
    for options in [{}, {"dummy": True}, {"at": "mean"}, {"at": "median", "method": "dyex"},
                    {"method": "eyex"}, {"at": "zero", "method": "eydx"}]:  # fmt: skip
        actual = results.get_margeff(**options)
        expected = reference_results.get_margeff(**options)
        assert_allclose(actual.margeff, expected.margeff, 1e-4)
        assert_allclose(actual.margeff_se, expected.margeff_se, 1e-3)
    assert list(actual.summary_frame()) == list(expected.summary_frame())
    assert_allclose(np.diag(actual.margeff_cov), actual.margeff_se**2)
    assert "d(lny)/dx" in str(actual.summary())


def test_linear_model_effects_match_closed_forms(days):
    results = cmf.ingarch(f"z ~ {INTERVENTION}", days).filter([1.5, 0.8, 0.3, 0.35])

    def compute_log_ratio(params):
        return np.log1p(params[1] / params[0])

    def compute_marginal_effect(params):
        return params[1] / (1 - params[2] - params[3])

    def compute_standard_error(function):
        gradient = differentiate_numerically(function, results.params)
        return np.sqrt(gradient @ results.cov_params() @ gradient)

    offsets = special.ndtri(0.95) * compute_standard_error(compute_log_ratio) * np.array([0, -1, 1])
    expected = [*np.exp(compute_log_ratio([1.5, 0.8]) + offsets), 1 + 0.8 / (1.5 / 0.35)]
    assert_allclose(results.rate_ratios(0.1).iloc[0], expected, 1e-4)
    effects = results.get_margeff()
    assert effects.margeff.item() == pytest.approx(0.8 / 0.35, rel=1e-5)
    assert effects.margeff_se.item() == pytest.approx(
        compute_standard_error(compute_marginal_effect), rel=1e-3
    )


def test_pulse_counterfactual_extends_until_response_decays(days):
    results = cmf.ingarch("z ~ pulse('2021-06-09')", days, mean_lags=0).filter([3, 4, 0.5])
    table = results.counterfactual("pulse('2021-06-09')").by_period
    assert 6 < len(table) < 15
    fitted = results.fittedvalues[table.index]
    expected = (fitted - 4 * 0.5 ** np.arange(len(table))) * table["observed"].sum() / fitted.sum()
    assert_allclose(table["expected"], expected)


def test_sparse_log_link_rate_ratio_matches_simulation():
    frame = build_daily_table(np.random.default_rng(0).poisson(0.5, 200), law=1.0 * POST_MASK)
    options = {"link": "log", "family": "negbin", "mean_lags": 0}
    ratio = cmf.ingarch("y ~ law", frame, **options).filter([-0.5, 0.01, 0.7, 1.0]).rate_ratios()
    low, high = (
        cm.INGARCH.simulate_from([intercept, 0.7, 1.0], 4_000_000, rng=0, **options).mean()
        for intercept in (-0.6, -0.4)
    )
    assert np.log(ratio["ratio"].item()) == pytest.approx(np.log(high / low) / 20, rel=0.04)
    assert ratio["immediate"].item() == pytest.approx(np.exp(0.01))


@given(st.integers(0, 999), st.floats(0.2, 3), st.sampled_from([0.01, 0.1]))
def test_events_avoided_match_rate_ratio(seed, ratio, alpha):
    y = np.random.default_rng(seed).poisson(5 * np.where(POST_MASK, ratio, 1)).astype(float)
    y[150] = np.nan
    results = cmf.ingarch(
        f"y ~ {INTERVENTION}", build_daily_table(y), link="multiplicative", missing="skip"
    ).fit()
    total = results.counterfactual(INTERVENTION, alpha).total
    ratios = results.rate_ratios(alpha).loc[INTERVENTION]
    assert total["observed"] == np.nansum(y[100:])
    assert total["difference"] == pytest.approx(total["observed"] * (1 - 1 / ratios["ratio"]))
    assert_allclose(total[["relative", "relative_lower", "relative_upper"]] + 1, ratios, 1e-3)
    assert total["difference_lower"] < total["difference"] < total["difference_upper"]


def test_total_interval_matches_difference_of_poisson_sums(days):
    results = cmf.ingarch(f"z ~ {INTERVENTION}", days, link="log", **STATIC).fit(
        cov_type="nonrobust"
    )
    impact = results.counterfactual(INTERVENTION)
    (before, after) = days["z"].groupby(POST_MASK).sum()
    expected = after - before + np.array([-1.96, 1.96]) * np.sqrt(before + after)
    assert_allclose(impact.total[["difference_lower", "difference_upper"]], expected, atol=3)
    limits = impact.by_period[["expected_lower", "expected_upper"]].iloc[0]
    assert limits.tolist() == stats.poisson.ppf([0.025, 0.975], before / 100).tolist()


def test_elimination_has_finite_interval(days):
    frame = days.assign(y=days["z"] * ~POST_MASK)
    with pytest.warns(cm.SeparationWarning):
        results = cm.auto_fit(f"y ~ {INTERVENTION}", frame, family="poisson", trend=False)
    total = results.counterfactual(INTERVENTION).total
    before = frame["y"].sum()
    assert total["difference"] == pytest.approx(-before, rel=0.05)
    assert -1.2 * before < total["difference_lower"] < total["difference_upper"] < -0.8 * before
    # The default model also allows for a drift after the step, so its interval is wider.
    with pytest.warns(cm.SeparationWarning):
        total = cm.auto_fit(f"y ~ {INTERVENTION}", frame).counterfactual(INTERVENTION).total
    assert -4 * before < total["difference_lower"] < -before < total["difference_upper"] < 0


def test_counterfactual_removes_ramp_and_interactions(days):
    ramp = "ramp('2021-06-09')"
    results = cmf.ingarch(f"z ~ {INTERVENTION} * x + {ramp}", days, link="log", **STATIC).fit()
    params = results.params
    table = results.counterfactual([INTERVENTION, ramp]).by_period
    assert_allclose(
        table["expected"], np.exp(params["Intercept"] + params["x"] * days["x"][100:]), 1e-6
    )
    forecast = results.forecast(2, {"x": [0, 0]})
    assert_allclose(
        np.log(forecast),
        params["Intercept"] + params[INTERVENTION] + params[ramp] * np.array([101, 102]),
    )


def test_impact_equals_pre_intervention_forecast(days):
    options = {"link": "multiplicative", "family": "negbin", "exposure": "size"}
    impact = cm.impact(cmf.ingarch("y ~ x", days, **options), "2021-06-09", end="2021-07-08")
    pre_results = cmf.ingarch("y ~ x", days[:100], **options).fit()
    forecast = pre_results.get_forecast(30, days, parameter_uncertainty=True)
    assert_allclose(impact.by_period["expected"], forecast.predicted_mean)
    assert_allclose(impact.by_period[["expected_lower", "expected_upper"]], forecast.conf_int())
    limits = forecast.cumulative().conf_int().iloc[-1]
    assert_allclose(impact.total[["expected_lower", "expected_upper"]], limits, atol=1)
    assert impact.total["observed"] == days["y"][100:130].sum()
    assert impact.total["relative_lower"] < -0.3 < impact.total["relative_upper"] < 0


def test_impact_accepts_results_and_multivariate_models(days):
    with ignore_package_warnings():
        model = cmf.tensor_ingarch("y + z ~ x", days, link="log", obs_effects="diagonal")
        impact = cm.impact(model.fit(), "2021-06-09")
        assert_allclose(impact.by_series, cm.impact(model, "2021-06-09").by_series)
    assert impact.by_series["difference_upper"]["y"] < 0 < impact.by_series["difference_lower"]["z"]
    assert impact.total["expected"] == pytest.approx(impact.by_series["expected"].sum())


def test_lr_and_wald_term_tests_match_statsmodels(days):
    frame = days.assign(day=days.index.day_of_week)
    formulas = ("z ~ x + C(day)", "z ~ x")
    fits = [cmf.ingarch(k, frame, link="log", **STATIC).fit(cov_type="nonrobust") for k in formulas]
    reference_fits = [smf.poisson(k, frame).fit(disp=0) for k in formulas]
    statistic = 2 * (reference_fits[0].llf - reference_fits[1].llf)
    assert_allclose(
        fits[0].compare_lr_test(fits[1]), [statistic, stats.chi2.sf(statistic, 6), 6], 1e-6
    )
    expected = reference_fits[0].wald_test_terms(scalar=True).table.astype(float)
    assert_allclose(fits[0].wald_test_terms().table.loc[expected.index], expected, 1e-5)


def test_dispersion_lr_test_is_one_sided(days):
    with ignore_package_warnings():
        full, restricted = (cm.INGARCH(days["y"], family=k).fit() for k in ("negbin", "poisson"))
    test = full.compare_lr_test(restricted)
    assert test.pvalue == pytest.approx(stats.norm.sf(np.sqrt(test.statistic)))


def test_invalid_effect_requests_raise(days):
    def fit(formula, data=days, **options):
        with ignore_package_warnings():
            return cmf.ingarch(formula, data, **({"link": "log"} | options)).fit()

    restricted = fit("z ~ 1")
    full = fit(f"z ~ {INTERVENTION} + size")
    for call in (
        restricted.rate_ratios,
        restricted.get_margeff,
        lambda: restricted.counterfactual("x"),
    ):
        with pytest.raises(cm.InputError, match="no covariates"):
            call()
    with pytest.raises(cm.InputError, match="not a covariate"):
        full.counterfactual("x")
    with pytest.raises(cm.InputError, match="overall"):
        full.get_margeff(at="all")
    with pytest.raises(cm.InputError, match="fewer parameters"):
        restricted.compare_lr_test(full)
    with pytest.raises(cm.InputError, match="same counts"):
        full.compare_lr_test(fit("z ~ 1", days[1:]))
    for non_nested in (fit("z ~ x"), fit("z ~ 1", link="identity"), fit("z ~ 1", obs_lags=[2])):
        with pytest.raises(cm.InputError, match="not nested"):
            full.compare_lr_test(non_nested)
    with raises_input_error("periods before", "constant"):
        cm.impact(full.model, "2021-06-09")
    with pytest.raises(cm.InputError, match="must lie"):
        cm.impact(restricted.model, "2030-01-01")


def test_nonstationary_process_has_no_long_run_effect(days):
    results = cmf.ingarch("z ~ x", days, enforce_stationarity=False).filter([1, 0.5, 0.6, 0.4])
    with ignore_package_warnings(), pytest.warns(cm.NonStationaryWarning, match="long-run"):
        assert results.rate_ratios()[["ratio", "lower", "upper"]].isna().all(axis=None)


@pytest.mark.parametrize("name", ["dispersion", "shape"])
def test_lr_test_does_not_treat_covariate_as_shape_parameter(name, days):
    data = days.assign(**{name: days["x"], "w": np.arange(len(days)) % 3})

    def compute_pvalue(covariate):
        full, restricted = (
            cmf.ingarch(formula, data, family="poisson", link="log", obs_lags=0, mean_lags=0).fit()
            for formula in (f"z ~ {covariate} + w", f"z ~ {covariate}")
        )
        return full.compare_lr_test(restricted).pvalue

    assert compute_pvalue(name) == pytest.approx(compute_pvalue("x"))
