"""The estimates of `PanelPoisson`, against reference values and regressions with dummies."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import countmodels as cm
import countmodels.formula.api as cmf
import reference
from entity_panels import build_model, fit_dummy_glm, simulate_feedback_panel, simulate_panel
from helpers import differentiate_numerically

FRAME = simulate_panel()
NAMES = ["law", "x"]
CASTLE = {"entity": "sid", "exposure": "popwt"}
# The table, the formula and the options of each reference fit.
REFERENCE_FITS = {
    "fatalities": ("fatalities", "fatal ~ beertax", {"entity": "state", "exposure": "pop"}),
    "guns": ("guns", "murders ~ law", {"entity": "state", "exposure": "pop"}),
    "castle": ("castle", "homicides ~ post", CASTLE),
    "castle_justifiable": ("castle", "jhcitizen_c ~ post", CASTLE),
    "castle_event_study": ("castle", "homicides ~ C(event_time, Treatment(-1))", CASTLE),
    "castle_unit_trends": ("castle", "homicides ~ post", CASTLE | {"entity_trends": True}),
    "patents": ("patents", "patent ~ rdexp + spil", {"entity": "fi"}),
    "patents_presample_mean": (
        "patents",
        "patent ~ rdexp + spil",
        {"entity": "fi", "presample": 3},
    ),
    "county_murders": (
        "county_murders",
        "murders ~ execs",
        {"entity": "countyid", "exposure": "popul"},
    ),
    "county_murders_all_zero_units": (
        "county_murders",
        "murders ~ np.log(popul)",
        {"entity": "countyid", "subset": lambda data: data["statefips"].isin([20, 31, 38, 46, 48])},
    ),
}


@pytest.mark.parametrize("name", REFERENCE_FITS)
def test_fit_matches_pyfixest(name):
    table_name, formula, options = REFERENCE_FITS[name]
    data = reference.table(f"data/panels/{table_name}.csv.gz")
    expected = json.loads((reference.DIRECTORY / "reference" / "panels.json").read_text())[name]
    model = cmf.panel_poisson(formula, data, time="year", **options)
    results = model.fit(cov_type="cluster", cov_kwds={"groups": expected["cluster"]})
    assert results.nobs == expected["nobs"]
    assert_allclose(results.params, list(expected["coef"].values()), rtol=0, atol=1e-6)
    # The pre-sample fit omits (n - 1) / (n - K), for 4 coefficients and 6 time effects.
    factor = np.sqrt(1085 / 1076) if "presample" in options else 1
    assert_allclose(factor * results.bse, list(expected["se_cluster"].values()), rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "effects"),
    [
        ({}, "C(unit) + C(year)"),
        ({"time_effects": False}, "C(unit)"),
        ({"entity_trends": True}, "C(unit) * I(year - 2000) + C(year)"),
        ({"entity_trends": True, "time_effects": False}, "C(unit) * I(year - 2000)"),
    ],
)
@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_unbalanced_fit_matches_dummy_glm(options, effects):
    results = build_model(FRAME, **options).fit(cov_type="nonrobust")
    expected = fit_dummy_glm(FRAME, effects=effects)
    assert_allclose(results.params, expected.params[NAMES], atol=1e-8)
    assert_allclose(results.bse, expected.bse[NAMES], rtol=1e-5)
    assert_allclose([results.llf, results.aic], [expected.llf, expected.aic])
    assert results.df_resid == expected.df_resid
    assert_allclose(results.llnull, fit_dummy_glm(FRAME, "1", effects).llf)
    pd.testing.assert_series_equal(results.fittedvalues, expected.fittedvalues, check_names=False)
    assert_allclose(results.resid_pearson, expected.resid_pearson, atol=1e-6)
    log_means = (
        results.entity_effects[FRAME["unit"]].to_numpy()
        + results.entity_trends[FRAME["unit"]].to_numpy() * (FRAME["year"] - 2000)
        + results.time_effects[FRAME["year"]].to_numpy()
        + FRAME[NAMES] @ results.params
    )
    assert_allclose(FRAME["size"] * np.exp(log_means), expected.fittedvalues, rtol=1e-6)


def test_weakly_connected_panel_matches_dummy_glm():
    frame = simulate_panel(40, 42, absent_proportion=0)
    frame = frame[(frame["year"] - 2000 - frame["unit"]).between(0, 2)]
    expected = fit_dummy_glm(frame, "x").params["x"]
    assert build_model(frame, "x").fit().params["x"] == pytest.approx(expected, abs=1e-8)


def test_large_effects_and_scales_converge():
    frame = FRAME.assign(x=1e7 + 1e3 * FRAME["x"], y=FRAME["y"] * 10 ** (6 * FRAME["law"]))
    results = build_model(frame).fit()
    expected = fit_dummy_glm(frame.assign(x=FRAME["x"])).params[NAMES]
    assert_allclose(results.params * [1, 1e3], expected, rtol=1e-6)


def test_all_zero_entity_and_period_are_dropped_and_reported():
    zero_mask = (FRAME["unit"] == 3) | (FRAME["year"] == 2004)
    results = build_model(FRAME.assign(y=FRAME["y"].mask(zero_mask, 0))).fit()
    assert_allclose(results.params, fit_dummy_glm(FRAME[~zero_mask]).params[NAMES], atol=1e-8)
    assert results.nobs == (~zero_mask).sum()
    assert (results.fittedvalues[zero_mask] == 0).all()
    assert results.entity_effects[3] == results.time_effects[2004] == -np.inf
    text = str(results.summary())
    assert "1 entities whose counts are all zero: '3'" in text
    assert "1 periods whose counts are all zero: '2004'" in text


def test_separation_by_combination_of_terms_drops_its_rows():
    separated_mask = np.arange(len(FRAME)) < 4
    frame = FRAME.assign(y=FRAME["y"].mask(separated_mask, 0))
    frame["z"] = frame["x"] + separated_mask * np.arange(1, len(frame) + 1)
    with pytest.warns(cm.SeparationWarning, match="'z' varies only in rows"):
        results = build_model(frame, "law + x + z").fit()
    assert results.dropped_terms == ["z"]
    assert "Dropped 4 separated rows" in str(results.summary())
    assert_allclose(results.params, fit_dummy_glm(frame[~separated_mask]).params[NAMES], atol=1e-7)


def test_entity_trend_separates_zeros_after_single_count():
    frame = FRAME.sort_values(["unit", "year"])
    zero_mask = (frame["unit"] == 0) & frame["unit"].duplicated()
    results = build_model(frame.assign(y=frame["y"].mask(zero_mask, 0)), entity_trends=True).fit()
    expected = build_model(frame[frame["unit"] > 0], entity_trends=True).fit()
    assert results.nobs == expected.nobs + 1
    assert_allclose(results.params, expected.params, atol=1e-8)


def test_absorbed_parts_of_interaction_are_dropped_with_note():
    frame = FRAME.assign(group=FRAME["unit"] % 2, post=(FRAME["year"] > 2003).astype(int))
    results = build_model(frame, "group * post + C(year)").fit()
    expected = fit_dummy_glm(frame, "group:post").params["group:post"]
    assert results.params.to_dict() == {"group:post": pytest.approx(expected)}
    assert results.dropped_terms == ["group", "post"]
    assert "absorb them" in str(results.summary())
    assert results.t_test("group:post = 0").pvalue == pytest.approx(results.pvalues.iloc[0])


def test_absorbed_main_effect_warns():
    with pytest.warns(cm.IdentificationWarning, match="'size'.*no variation within any entity"):
        assert build_model(FRAME, "law + size").fit().dropped_terms == ["size"]


def test_unconverged_fit_warns():
    with pytest.warns(cm.ConvergenceWarning, match="maxiter=1"):
        assert not build_model(FRAME).fit(maxiter=1).converged


def test_profile_likelihood_has_matching_derivatives():
    model = build_model(FRAME)
    results = model.fit()
    point = results.params.to_numpy() + 0.1
    assert model.loglike(results.params) == pytest.approx(results.llf)
    assert_allclose(model.score(point), differentiate_numerically(model.loglike, point), rtol=1e-5)
    assert_allclose(model.hessian(point), differentiate_numerically(model.score, point), rtol=1e-5)


def test_fit_constrained_matches_reparametrized_fit():
    results = build_model(FRAME).fit_constrained("law = x")
    expected = build_model(FRAME, "I(law + x)").fit()
    for name in ("params", "bse", "pvalues"):
        assert_allclose(getattr(results, name), getattr(expected, name).iloc[0])
    fixed = build_model(FRAME).fit_constrained({"law": 0.5})
    assert fixed.params["x"] == pytest.approx(
        build_model(FRAME, "x + offset(0.5 * law)").fit().params["x"]
    )
    assert fixed.bse.isna().tolist() == [True, False]


def test_obs_lags_recovers_feedback_in_short_panel():
    results = build_model(simulate_feedback_panel(600), "x", obs_lags=1).fit()
    assert_allclose(results.params[["x", "obs.L1"]], [0.3, 0.5], atol=0.06)
    assert results.rate_ratios().index.tolist() == ["x"]
    assert results.nobs == 600 * 7
    assert f"{results.test_gof().pvalue:.3f}" in str(results.summary())
