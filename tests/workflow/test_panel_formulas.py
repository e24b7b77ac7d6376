"""Policy formulas and unbalanced tables in the models of several series, and in `auto_fit`."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import countmodels as cm
import countmodels.formula.api as cmf
from panel_interval_studies import PANEL_OPTIONS, build_ring, simulate_panel

STATIC_OPTIONS = PANEL_OPTIONS | {"link": "log", "obs_lags": 0, "mean_lags": 0}
BUILDERS = {
    "tensor": partial(cmf.tensor_ingarch, obs_effects="scalar", **PANEL_OPTIONS),
    "network": partial(
        cmf.endemic_epidemic, own=None, neighbors=None, unit_effects="fixed", **PANEL_OPTIONS
    ),
    "matrix": partial(cmf.matrix_inar, structure="diagonal", **PANEL_OPTIONS),
}


def simulate_groups(unit_count=6, period_count=40):
    """Return a panel in which the odd units' means fall by 30% in the second half."""
    rng = np.random.default_rng(0)
    data = simulate_panel(rng, unit_count, "none", "common", 1, period_count)
    data = data.assign(post=data["law"], group=data["unit"] % 2, x=rng.normal(size=len(data)))
    data["law"] = data["post"] * data["group"]
    return data.assign(y=rng.poisson((100 + 10 * data["unit"]) * 0.7 ** data["law"]))


def fit_dummy_glm(formula, data):
    return smf.glm(f"{formula} + C(unit)", data, family=sm.families.Poisson()).fit()


def get_summary_text(results):
    return " ".join(str(results.summary()).split())


@pytest.mark.parametrize("name", BUILDERS)
def test_group_is_absorbed_by_intercepts(name):
    data = simulate_groups()
    results = BUILDERS[name]("y ~ group * post", data).fit()
    expected = BUILDERS[name]("y ~ post + law", data).fit()
    assert results.params.filter(like="group:post").item() == pytest.approx(
        expected.params.filter(like="law").item(), abs=1e-4
    )
    assert results.aic == pytest.approx(expected.aic)
    assert "group', so that is fixed at 0" in get_summary_text(results)


def test_post_is_absorbed_by_time_effects(tmp_path):
    data = simulate_groups(period_count=10)
    results = cmf.tensor_ingarch("y ~ group * post + C(period)", data, **STATIC_OPTIONS).fit()
    expected = fit_dummy_glm("y ~ law + C(period)", data).params["law"]
    assert results.params[["group", "post"]].tolist() == [0, 0]
    assert results.params["group:post"] == pytest.approx(expected, abs=1e-6)
    results.save(tmp_path / "results", remove_data=True)
    assert "absorb 'group', 'post'" in get_summary_text(cm.load(tmp_path / "results"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [("y ~ group + law", "'group' is constant"), ("y ~ post + C(period)", "'post' is collinear")],
)
def test_absorbed_term_without_interaction_raises(formula, message):
    with pytest.raises(cm.InputError, match=message):
        cmf.tensor_ingarch(formula, simulate_groups(period_count=10), **STATIC_OPTIONS).fit()


@pytest.mark.parametrize(
    ("term", "effects"), [("trend()", {"trend()": "cell"}), ("unit:trend()", "common")]
)
def test_unit_trends_with_time_effects_match_glm(term, effects):
    data = simulate_groups(period_count=12)
    formula = f"y ~ law + C(period) + {term}"
    results = cmf.tensor_ingarch(formula, data, exog_effects=effects, **STATIC_OPTIONS).fit()
    with pytest.warns(match="rank-deficient"):
        expected = fit_dummy_glm("y ~ law + C(period) + C(unit):period", data)
    assert results.params["law"] == pytest.approx(expected.params["law"], abs=1e-6)
    assert results.bse["law"] == pytest.approx(expected.bse["law"], rel=0.5)


def test_untreated_series_has_no_coefficient_of_its_own():
    results = cmf.bivariate_ingarch(
        "y ~ law", simulate_groups(2), mean_lags=0, obs_effects="scalar", **PANEL_OPTIONS
    ).fit()
    assert results.params["law[0]"] == 0
    assert np.exp(results.params["law[1]"]) == pytest.approx(0.7, abs=0.06)


def test_unbalanced_panel_matches_glm():
    data = simulate_groups().astype({"law": bool}).drop(index=[1, 50, 56, 133, 239])
    data["kind"] = np.where(data["x"] > 1, "high", "low")
    formula = "y ~ law + center(x) + kind"
    results = cmf.tensor_ingarch(formula, data, missing="skip", **STATIC_OPTIONS).fit()
    names = ["law[T.True]", "center(x)", "kind[T.low]"]
    assert_allclose(results.params[names], fit_dummy_glm(formula, data).params[names], atol=1e-6)


def test_lag_of_absent_row_is_left_out():
    data = simulate_groups().drop(index=[50, 133])
    previous = data[["unit", "period", "x"]].assign(period=data["period"] + 1)
    lagged = data.merge(previous.rename(columns={"x": "previous"}))
    results = cmf.tensor_ingarch(
        "y ~ law + lag(x, 1)", data, missing="skip", **STATIC_OPTIONS
    ).fit()
    expected = fit_dummy_glm("y ~ law + previous", lagged).params["previous"]
    assert results.params["lag(x, 1)"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", BUILDERS)
def test_absent_row_changes_estimate_little(name):
    data = simulate_groups()
    actual, expected = (
        BUILDERS[name]("y ~ law + x", frame, missing="skip").fit().params.filter(like="law").item()
        for frame in (data.drop(index=100), data)
    )
    assert actual == pytest.approx(expected, abs=0.01)


def test_missing_covariate_of_observed_count_raises():
    data = simulate_groups()
    data.loc[100, "x"] = np.nan
    with pytest.raises(cm.InputError, match="'x'"):
        cmf.tensor_ingarch("y ~ x", data, missing="skip", **STATIC_OPTIONS)


@pytest.mark.parametrize("link", ["log", "multiplicative"])
def test_counterfactual_totals_cover_treated_rows(link):
    data = simulate_panel(np.random.default_rng(0), 8, "none", "staggered", 0.7, 30)
    results = cmf.tensor_ingarch("y ~ law", data, **STATIC_OPTIONS | {"link": link}).fit()
    impact = results.counterfactual("law")
    assert impact.total["observed"] == data["y"] @ data["law"]
    assert impact.total["relative"] == pytest.approx(np.expm1(results.params["law"]))
    assert not impact.by_series.loc[1].any()
    assert impact.by_period["difference"].sum() == pytest.approx(impact.total["difference"])


@pytest.mark.parametrize("link", ["log", "multiplicative"])
def test_common_coefficient_has_one_rate_ratio(link):
    data = simulate_groups()
    build = partial(cmf.tensor_ingarch, "y ~ law + x", data, **STATIC_OPTIONS | {"link": link})
    results = build().fit()
    expected = np.exp(np.c_[results.params, results.conf_int()][6:8])
    assert list(results.rate_ratios().index) == ["law", "x"]
    assert_allclose(results.rate_ratios(), expected, 1e-4)
    table = build(exog_effects={"x": "cell"}).fit().rate_ratios()
    assert list(table.index) == [("law", "all"), *(("x", unit) for unit in range(6))]


def test_summary_reports_row_count():
    results = cmf.tensor_ingarch("y ~ law", simulate_groups(), **STATIC_OPTIONS).fit()
    assert "No. Observations: 240" in get_summary_text(results)


def test_time_effects_do_not_select_copula():
    data = simulate_groups(period_count=24)
    assert cmf.tensor_ingarch("y ~ law + C(period)", data, **STATIC_OPTIONS).copula == "independent"


def test_quasi_likelihood_dispersions_maximize_likelihood_given_means():
    data = simulate_panel(np.random.default_rng(0), 10, "unit AR(1)", "staggered", 1, 40)
    model = cmf.tensor_ingarch("y ~ law", data, copula="independent", **STATIC_OPTIONS)
    results = model.fit()
    scores = pd.Series(model.score(results.params), results.params.index)
    dispersions = results.params.filter(like="dispersion")
    assert_allclose(scores[dispersions.index] * dispersions, 0, atol=1e-4)
    assert results.llf < model.fit(estimator="two_stage").llf


@pytest.mark.filterwarnings("ignore::countmodels.CountModelsWarning")
@pytest.mark.parametrize("weights", [None, build_ring(6)], ids=["modes", "weights"])
def test_auto_fit_accepts_difference_in_differences(weights):
    results = cm.auto_fit("y ~ group * post", simulate_groups(), weights=weights, **PANEL_OPTIONS)
    total = results.counterfactual("group:post").by_series.loc[1]
    assert total["relative"] == pytest.approx(-0.3, abs=0.05)


def test_auto_fit_separates_step_from_shared_trend():
    data = simulate_panel(np.random.default_rng(0), 8, "shared trend", "common", 0.8)
    results = cm.auto_fit("y ~ law", data, **PANEL_OPTIONS)
    assert results.rate_ratios().loc["law", "ratio"] == pytest.approx(0.8, abs=0.06)
    assert "'y ~ law + trend()'" in get_summary_text(results)


@pytest.mark.parametrize(("formula", "trend"), [("y ~ post", False), ("y ~ x", True)])
def test_auto_fit_omits_needless_trend(formula, trend):
    data = simulate_groups(3).assign(y=np.random.default_rng(0).poisson(9, 120))
    assert "trend()" not in cm.auto_fit(formula, data, trend=trend, **PANEL_OPTIONS).params


def test_auto_fit_short_panel_has_two_way_effects(tmp_path):
    data = simulate_groups(20, 8)
    results = cm.auto_fit("y ~ group * post", data, **PANEL_OPTIONS)
    expected = fit_dummy_glm("y ~ law + C(period)", data).params["law"]
    assert results.params["group:post"] == pytest.approx(expected, abs=1e-6)
    results.save(tmp_path / "results")
    assert type(results).load(tmp_path / "results").selection["model"].tolist() == ["PanelPoisson"]


def test_auto_fit_short_panel_keeps_common_step():
    data = simulate_panel(np.random.default_rng(0), 40, "shared trend", "common", 0.8, 12)
    results = cm.auto_fit("y ~ law", data, **PANEL_OPTIONS)
    assert results.rate_ratios().loc["law", "ratio"] == pytest.approx(0.8, abs=0.06)


@pytest.mark.parametrize("obs_lags", [None, 1])
def test_auto_fit_short_panel_lag_has_no_nickell_bias(obs_lags):
    rng = np.random.default_rng(1)
    data = simulate_panel(rng, 300, "none", "common", 1, 8)
    arrivals = rng.lognormal(1.5, 0.5, 300)
    rows = [rng.poisson(2 * arrivals)]
    for _ in range(30):
        rows.append(rng.poisson(0.5 * rows[-1] + arrivals))
    data["y"] = np.ravel(rows[-8:])
    results = cm.auto_fit("y ~ 1", data, obs_lags=obs_lags, **PANEL_OPTIONS)
    assert results.params["obs.L1"] == pytest.approx(0.5, abs=0.12)
    assert results.get_forecast(2).predicted_mean.shape == (2, 300)


@pytest.mark.parametrize(
    ("shape", "options"),
    [((3, 40), {"modes": "unit"}), ((24, 8), {"modes": "unit"}), ((3, 40), {"by": "unit"})],
)
def test_auto_fit_subset_matches_filtered_frame(shape, options):
    data = simulate_groups(*shape)
    mask = data["unit"] > 0
    actual = cm.auto_fit("y ~ law", data, time="period", subset=mask, **options)
    expected = cm.auto_fit("y ~ law", data[mask], time="period", **options)
    assert_allclose(actual.params, expected.params)


def test_auto_fit_short_panel_with_family_keeps_tensor():
    data = simulate_groups(20, 8)
    results = cm.auto_fit("y ~ law", data, family="poisson", obs_lags=0, **PANEL_OPTIONS)
    assert isinstance(results.model, cm.TensorINGARCH)
