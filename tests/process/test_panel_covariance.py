"""cov_type="panel", and statsmodels' covariance types, in the models of several series."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg

import countmodels as cm
import countmodels.formula.api as cmf
from countmodels.estimation._error_components import LinearPanel, compute_error_covariance
from countmodels.estimation._spectra import compute_equivalent_variances
from countmodels.process import _panel_covariance
from panel_interval_studies import PANEL_OPTIONS, build_ring, draw_autoregression, simulate_panel

pytestmark = pytest.mark.filterwarnings("ignore::countmodels.CountModelsWarning")

STATIC_OPTIONS = PANEL_OPTIONS | {"link": "log", "obs_lags": 0, "mean_lags": 0}
MODELS = {
    "tensor": (partial(cmf.tensor_ingarch, obs_effects="scalar", **PANEL_OPTIONS), 4, "law"),
    "pair": (
        partial(
            cmf.bivariate_ingarch, joint="gaussian", link="log", family="poisson", **PANEL_OPTIONS
        ),
        2,
        "law[0]",
    ),
    "network": (
        partial(cmf.endemic_epidemic, weights=build_ring(4), unit_effects="fixed", **PANEL_OPTIONS),
        4,
        "endemic.law",
    ),
    "matrix": (partial(cmf.matrix_inar, structure="diagonal", **PANEL_OPTIONS), 4, "law"),
}


def fit_dummy_glm(formula, data, **options):
    return smf.glm(formula, data, family=sm.families.Poisson()).fit(**options)


def compute_linear_estimate(errors, covariate):
    """Return the within estimate of a zero coefficient, and its standard error."""
    design = covariate - covariate.mean(axis=0)
    residuals = errors - errors.mean(axis=0)
    estimate = (design * residuals).sum() / (design**2).sum()
    ones = np.ones(errors.shape)
    times = np.arange(len(errors), dtype=float)
    panel = LinearPanel(residuals - estimate * design, design[None], ones, ones, times)
    return estimate, np.sqrt(compute_error_covariance(panel, np.eye(1), True, False)[0, 0])


def draw_errors(rng, shock, shape):
    noise = rng.normal(size=shape)
    if shock == "trend":
        return noise + np.linspace(0, 3, shape[0])[:, None]
    width = {"none": 1, "unit": shape[1], "shared": 1}[shock]
    shocks = draw_autoregression(rng, (shape[0], width), 0.7, float(shock != "none"))
    return noise + shocks


@pytest.mark.parametrize(
    ("shock", "treated_count"),
    [("none", 16), ("unit", 8), ("unit", 1), ("shared", 16), ("trend", 16)],
)
def test_error_covariance_has_nominal_coverage(shock, treated_count):
    rng = np.random.default_rng(0)
    step = np.outer(np.arange(60) >= 30, np.arange(16) < treated_count).astype(float)
    estimates, errors = np.transpose(
        [compute_linear_estimate(draw_errors(rng, shock, step.shape), step) for _ in range(100)]
    )
    # A true coverage of 94% falls below this limit with probability 0.002.
    assert np.mean(np.abs(estimates) < 1.96 * errors) >= 0.87
    assert np.median(errors) < 1.5 * np.sqrt(np.mean(estimates**2))


def test_error_covariance_allows_for_correlated_treated_series():
    rng = np.random.default_rng(0)
    step = np.outer(np.arange(200) >= 100, np.arange(16) < 4).astype(float)
    group_errors = rng.normal(size=(200, 4)).repeat(4, axis=1)
    _, actual = compute_linear_estimate(rng.normal(size=step.shape) + group_errors, step)
    # Each half of the treated series' mean has 100 periods with a variance of 1 + 1/4.
    assert 0.8 < actual / np.sqrt(1.25 * 2 / 100) < 1.4


def test_equivalent_variance_of_distant_normal_uses_one_tail():
    actual = compute_equivalent_variances(np.ones(1), np.full((1, 2), 4.0), np.array([[0, 20]]))
    assert_allclose(1.959964 * np.sqrt(actual), [2 * 1.959964, 20 + 2 * 1.644854], 1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_default_error_matches_information_for_independent_counts(name):
    build, unit_count, parameter = MODELS[name]
    rng = np.random.default_rng(0)
    data = simulate_panel(rng, unit_count, "none", "common", 1, 300)
    # Independent counts do not identify the epidemic components.
    options = {"own": None, "neighbors": None} if name == "network" else {}
    model = build("y ~ law", data.assign(law=rng.random(len(data))), **options)
    results = model.fit()
    assert results.cov_type == "panel"
    expected = model.fit(cov_type="nonrobust").bse[parameter]
    assert results.bse[parameter] == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("name", MODELS)
def test_default_error_widens_under_shared_shock_and_keeps_other_errors(name):
    build, unit_count, parameter = MODELS[name]
    data = simulate_panel(np.random.default_rng(0), unit_count, "shared AR(1)", "common", 1, 200)
    model = build("y ~ law", data)
    results = model.fit()
    adjusted = model.fit(cov_type="adjusted")
    assert results.bse[parameter] > adjusted.bse[parameter]
    other_mask = ~results.bse.index.str.contains("Intercept|law")
    assert_allclose(results.bse[other_mask], adjusted.bse[other_mask], 1e-6)
    assert np.linalg.eigvalsh(results.cov_params().fillna(0))[0] > -1e-10


def test_model_without_covariates_keeps_adjusted_covariance():
    data = simulate_panel(np.random.default_rng(0), 3, "none", "common", 1)
    assert cmf.tensor_ingarch("y ~ 1", data, **PANEL_OPTIONS).fit().cov_type == "adjusted"


@pytest.mark.parametrize("weights", [None, build_ring(6)], ids=["modes", "weights"])
def test_auto_fit_step_error_reaches_gls_bound(weights):
    data = simulate_panel(np.random.default_rng(0), 6, "shared AR(1)", "common", 1)
    results = cm.auto_fit("y ~ law", data, weights=weights, **PANEL_OPTIONS)
    covariance = 0.15**2 * linalg.toeplitz(0.8 ** np.arange(72)) + np.eye(72) / 170
    design = np.c_[np.ones(72), np.arange(72) >= 36]
    bound = np.sqrt(np.linalg.inv(design.T @ np.linalg.solve(covariance, design))[1, 1])
    assert results.bse.filter(like="law").item() > 0.7 * bound


def test_placebo_law_error_matches_sampling_spread():
    rng = np.random.default_rng(0)
    fits = [
        cmf.tensor_ingarch(
            "y ~ law + C(period)",
            simulate_panel(rng, 20, "unit AR(1)", "staggered", 1, 16),
            **STATIC_OPTIONS,
        ).fit()
        for _ in range(25)
    ]
    assert 0.6 < np.sqrt(np.mean([results.tvalues["law"] ** 2 for results in fits])) < 1.35


def test_two_period_errors_match_poisson_glm():
    rng = np.random.default_rng(0)
    data = simulate_panel(rng, 120, "none", "common", 1, 2)
    data["law"] *= data["unit"] % 2
    results = cmf.tensor_ingarch("y ~ law + C(period)", data, **STATIC_OPTIONS).fit()
    expected = fit_dummy_glm("y ~ 0 + C(unit) + law + C(period)", data).bse
    assert results.bse["law"] == pytest.approx(expected["law"], rel=0.2)
    assert 0.8 < np.median(results.bse.iloc[:120].to_numpy() / expected.iloc[:120]) < 2


def test_large_term_is_named_in_note(monkeypatch):
    monkeypatch.setattr(_panel_covariance, "_MAX_COEFFICIENTS", 5)
    data = simulate_panel(np.random.default_rng(0), 6, "none", "staggered", 1, 12)
    results = cmf.tensor_ingarch("y ~ law + C(period)", data, **STATIC_OPTIONS).fit()
    summary_text = " ".join(str(results.summary()).split())
    assert "The terms of 'C(period)[T.1]'" in summary_text
    assert results.bse["law"] > 0


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "HC0"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "unit", "use_correction": False}},
        {"cov_type": "cluster", "cov_kwds": {"groups": "period", "use_correction": False}},
    ],
    ids=["HC0", "unit", "period"],
)
def test_static_tensor_sandwich_matches_statsmodels(options):
    data = simulate_panel(np.random.default_rng(0), 12, "unit AR(1)", "staggered", 1, 20)
    results = cmf.tensor_ingarch("y ~ law", data, **STATIC_OPTIONS).fit(**options)
    if keywords := options.get("cov_kwds"):
        options = options | {"cov_kwds": keywords | {"groups": data[keywords["groups"]]}}
    expected = fit_dummy_glm("y ~ law + C(unit)", data, **options)
    assert results.model.family == "negbin"
    assert results.params["law"] == pytest.approx(expected.params["law"], abs=1e-6)
    assert results.bse["law"] == pytest.approx(expected.bse["law"], rel=1e-5)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("tensor", {"obs_effects": "kronecker"}),
        ("tensor", {"link": "log"}),
        ("network", {"dispersion": "common"}),
        ("matrix", {"innovation": "negbin"}),
        ("matrix", {"innovation": "poisson"}),
    ],
)
def test_count_scores_sum_to_period_scores(name, options):
    build, unit_count, _ = MODELS[name]
    data = simulate_panel(np.random.default_rng(0), unit_count, "shared AR(1)", "staggered", 1)
    model = build("y ~ lag(law, 1)", data, **options)
    expected = model.fit(cov_type="robust").bse

    def compute_clustered_errors(groups):
        keywords = {"groups": groups, "use_correction": False}
        return model.fit(cov_type="cluster", cov_kwds=keywords).bse

    by_period = compute_clustered_errors("period")
    # The first period has no likelihood terms, so its labels only force a score for each count.
    by_count = compute_clustered_errors(data["period"].mask(data.index == 0, -1))
    assert_allclose(by_count.filter(like="law"), expected.filter(like="law"), 1e-6)
    pd.testing.assert_series_equal(by_count.dropna(), by_period[by_count.notna()], rtol=1e-6)
    assert_allclose(by_period.filter(like="copula"), expected.filter(like="copula"), 1e-6)
