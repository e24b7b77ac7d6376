"""The covariances and reference distributions of `PanelPoisson`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import countmodels as cm
from countmodels.models.panel._reference_df import compute_critical_value, match_student_df
from entity_panels import build_model, fit_dummy_glm, simulate_panel
from panel_studies import SimulatedPanel

FRAME = simulate_panel().sort_values(["unit", "year"])
BALANCED = simulate_panel(absent_proportion=0).sort_values(["unit", "year"])
NAMES = ["law", "x"]
UNCORRECTED = {"use_correction": False}


@pytest.mark.parametrize(
    ("frame", "cov_type", "cov_kwds"),
    [
        (FRAME, "HC0", {}),
        (FRAME, "HC1", {}),
        (FRAME, "cluster", {"groups": FRAME["unit"] // 2} | UNCORRECTED),
        (FRAME, "cluster", {"groups": FRAME[["unit", "year"]].to_numpy()} | UNCORRECTED),
        (BALANCED, "hac-panel", {"groups": BALANCED["unit"].to_numpy(), "maxlags": 2}),
        (FRAME, "hac-groupsum", {"time": FRAME["year"].to_numpy() - 2000, "maxlags": 2}),
    ],
)
def test_covariance_matches_statsmodels(frame, cov_type, cov_kwds):
    options = {"cov_type": cov_type, "cov_kwds": cov_kwds}
    with np.errstate(invalid="ignore"):
        expected = fit_dummy_glm(frame, **options).cov_params().loc[NAMES, NAMES]
    assert_allclose(build_model(frame).fit(**options).cov_params(), expected, rtol=1e-5)


def test_cluster_factor_omits_nested_effects():
    model = build_model(FRAME)
    results = model.fit(cov_type="cluster")
    ratio = results.cov_params() / model.fit(cov_type="cluster", cov_kwds=UNCORRECTED).cov_params()
    assert_allclose(ratio, 12 / 11 * (len(FRAME) - 1) / (len(FRAME) - 2 - 8))
    assert_allclose(results.pvalues, 2 * stats.t.sf(results.tvalues.abs(), 11))


def test_groups_are_aligned_with_unsorted_rows():
    frame = FRAME.sample(frac=1, random_state=1).assign(region=lambda rows: rows["unit"] // 3)
    model = build_model(frame, subset=frame["year"] > 2000)
    expected = model.fit(cov_type="cluster", cov_kwds={"groups": "region"})
    for groups in (frame["region"].sort_index(), frame["region"].astype(str).to_numpy()):
        assert_allclose(
            model.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse, expected.bse
        )
    assert expected.param_df.tolist() == [3, 3]


def test_default_equals_pooled_two_sample_variance():
    """With equal sizes and two periods, CR2 is Welch's variance of the groups' mean changes."""
    changes = np.array([3, -8, 5, 11, -2, -6, 7, 1])
    changes = 10 * (changes - np.repeat([changes[:4].mean(), changes[4:].mean()], 4)) * 4
    frame = pd.DataFrame({"unit": np.repeat(range(8), 2), "year": [1, 2] * 8, "size": 1.0})
    frame["y"] = 10_000 + np.column_stack([-changes, changes]).ravel()
    frame["law"] = (frame["unit"] < 4) * (frame["year"] - 1)
    results = build_model(frame, "law").fit()
    expected = (2 * changes / 10_000).reshape(2, 4).var(axis=1, ddof=1).sum() / 4
    assert results.bse["law"] ** 2 == pytest.approx(expected)
    assert results.param_df["law"] == pytest.approx(6, abs=0.01)


def test_default_inference_is_invariant_to_parametrization():
    results = build_model(FRAME).fit()
    rotated = build_model(FRAME, "I(law + x) + I(1e9 * x)").fit()
    assert rotated.pvalues.iloc[0] == pytest.approx(results.pvalues["law"])
    assert rotated.pvalues.iloc[1] == pytest.approx(results.t_test("x - law = 0").pvalue)
    assert rotated.wald_test(np.eye(2)).pvalue == pytest.approx(results.wald_test(np.eye(2)).pvalue)


def test_tests_and_intervals_share_degrees_of_freedom():
    results = build_model(FRAME).fit()
    test = results.t_test(np.eye(2))
    assert results.param_df.between(1, 11).all()
    assert_allclose(test.pvalue, results.pvalues)
    assert_allclose(test.conf_int(), results.conf_int())
    assert_allclose(results.wald_test_terms().table["pvalue"], results.pvalues)
    assert_allclose(results.rate_ratios()[["lower", "upper"]], np.exp(results.conf_int()))
    normal = build_model(FRAME).fit(use_t=False)
    assert_allclose(normal.pvalues, 2 * stats.norm.sf(results.tvalues.abs()))


def test_critical_value_matches_simulation():
    rng = np.random.default_rng(0)
    stds = np.array([0.85, 0.4, 0.3, 0.1, 0.1, 0.1])
    stds /= np.linalg.norm(stds)
    loadings = (np.eye(6) - stds[:, None] ** 2 / 2 - 1 / 12) * stds
    loadings /= np.linalg.norm(loadings)
    draws = rng.normal(size=(200_000, 6))
    statistics = np.abs(draws @ stds) / np.linalg.norm(draws @ loadings.T, axis=1)
    actual = compute_critical_value(loadings @ loadings.T, loadings @ stds)
    assert actual == pytest.approx(np.quantile(statistics, 0.95), rel=0.02)


def test_equal_clusters_have_student_degrees_of_freedom():
    critical_value = compute_critical_value((np.eye(5) - 1 / 5) / 4, np.zeros(5))
    assert match_student_df(critical_value, 100) == pytest.approx(4, abs=0.01)


@pytest.mark.parametrize(
    "design",
    [SimulatedPanel(treated_count=1), SimulatedPanel(20, 20, time_effects=False)],
    ids=["one treated entity", "shared shock"],
)
def test_default_holds_size_where_cluster_sandwich_fails(design):
    rng = np.random.default_rng(0)
    models = [design.build_model(design.simulate(rng)) for _ in range(40)]
    assert sum(model.fit().pvalues["law"] < 0.05 for model in models) <= 6
    assert sum(model.fit(cov_type="cluster").pvalues["law"] < 0.05 for model in models) >= 15


def test_single_treated_entity_is_noted():
    frame = FRAME.assign(law=FRAME["law"] * (FRAME["unit"] == 0))
    assert "One cluster identifies 'law'" in str(build_model(frame).fit().summary())


def test_two_entities_warn_that_variance_is_unsupported():
    with pytest.warns(cm.CovarianceWarning, match="no cluster inform"):
        build_model(BALANCED[BALANCED["unit"] < 2], "law").fit()


def test_default_clusters_at_level_of_treatment():
    frame = simulate_panel(60).assign(state=lambda rows: rows["unit"] // 5)
    frame["law"] = (frame["state"] % 2 == 0) & (frame["year"] > 2003)
    model = build_model(frame)
    results = model.fit()
    assert_allclose(results.bse, model.fit(cov_kwds={"groups": "state"}).bse)
    assert "The clusters are 'state'" in str(results.summary())


def test_default_ignores_columns_that_describe_treatment():
    frame = simulate_panel(60, absent_proportion=0)
    cohorts = frame["year"].where(frame["law"] == 1).groupby(frame["unit"]).transform("min")
    described = frame.assign(cohort=cohorts.fillna(0), state=frame["unit"] // 5)
    assert_allclose(build_model(described).fit().bse, build_model(frame).fit().bse)


def test_summary_and_summary_col_show_estimates_and_sample():
    model = build_model(FRAME)
    results = model.fit()
    text = " ".join(str(results.summary(yname="deaths", xname=["Ban", "X"], title="T1")).split())
    for part in ("T1", "deaths", f"Ban {results.params['law']:.4f}", "Observations: 82"):
        assert part in text
    assert all(part in text for part in ("Entities: 12", "Periods: 8", "Clusters: 12"))
    table = str(summary_col([results, model.fit(cov_type="cluster")]))
    assert f"({results.bse['law']:.4f})" in table


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "bootstrap"}, "cov_type='bootstrap' is not valid"),
        ({"cov_kwds": {"maxlags": 2}}, "takes only 'groups'"),
        ({"cov_kwds": {"groups": "county"}}, "'county', which is not a column"),
        ({"cov_kwds": {"groups": np.arange(5)}}, "has 5 values"),
        ({"cov_kwds": {"groups": ["unit", "year", "law"]}}, "one or two groupings"),
        ({"cov_kwds": {"groups": FRAME["unit"].replace(3, np.nan)}}, "missing at .* entity 3"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": np.ones(len(FRAME))}}, "single cluster"),
    ],
)
def test_invalid_covariance_request_is_rejected(options, message):
    with pytest.raises(cm.InputError, match=message):
        build_model(FRAME).fit(**options)
