"""statsmodels' `cov_type` values and `cov_kwds`, against its own Poisson GLM."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import sparse
from statsmodels.stats import sandwich_covariance

import countmodels as cm
import countmodels.formula.api as cmf
from countmodels.estimation._sandwich import (
    Grouping,
    SandwichOptions,
    SandwichParts,
    compute_sandwich_covariance,
)
from registry import every_model_class

STATIC = {"link": "log", "family": "poisson", "obs_lags": 0, "mean_lags": 0}
BLOCKS = np.arange(120) // 12
POSITIONS = np.arange(120) % 12
# Serially correlated data is what these covariances are for.
pytestmark = pytest.mark.filterwarnings("ignore::countmodels.SpecificationWarning")


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    x = rng.normal(size=120) + rng.normal(size=10)[BLOCKS]
    y = rng.poisson(np.exp(2 + 0.2 * x + rng.normal(0, 0.2, 10)[BLOCKS]))
    months = pd.date_range("2000-01-01", periods=120, freq="MS")
    return pd.DataFrame({"month": months, "x": x, "y": y, "block": BLOCKS, "slot": POSITIONS})


def fit_glm(frame, formula="y ~ x", **fit_options):
    return smf.glm(formula, frame, family=sm.families.Poisson()).fit(tol=1e-12, **fit_options)


def fit_ingarch(frame, **fit_options):
    return cmf.ingarch("y ~ x", frame, time="month", **STATIC).fit(**fit_options)


def compute_decaying_weights(maxlags):
    return 0.6 ** np.arange(maxlags + 1)


@pytest.mark.parametrize("use_t", [False, True])
@pytest.mark.parametrize(
    ("cov_type", "cov_kwds"),
    [
        ("nonrobust", None),
        ("HC0", None),
        ("hc1", None),
        ("HC2", {"scaling_factor": 2}),
        ("HC3", None),
        ("HAC", {"maxlags": 0}),
        ("hac", {"maxlags": 5, "use_correction": True}),
        ("HAC", {"maxlags": 3, "kernel": "uniform"}),
        ("HAC", {"maxlags": 4, "weights_func": compute_decaying_weights}),
        ("cluster", {"groups": BLOCKS}),
        ("Cluster", {"groups": BLOCKS, "use_correction": False, "df_correction": False}),
        ("cluster", {"groups": np.c_[BLOCKS, POSITIONS]}),
        ("cluster", {"groups": (BLOCKS, POSITIONS // 2)}),
        ("hac-panel", {"groups": BLOCKS, "maxlags": 3}),
        ("nw-panel", {"time": POSITIONS, "maxlags": 2, "use_correction": "cluster"}),
        ("hac-groupsum", {"time": POSITIONS, "maxlags": 2}),
        ("HAC-Groupsum", {"time": POSITIONS, "maxlags": 2, "use_correction": False}),
    ],
)
def test_cov_type_matches_statsmodels(frame, cov_type, cov_kwds, use_t):
    fit_options = {"cov_type": cov_type, "cov_kwds": cov_kwds, "use_t": use_t}
    actual = fit_ingarch(frame, **fit_options)
    expected = fit_glm(frame, **fit_options)
    assert_allclose(actual.cov_params(), expected.cov_params(), rtol=1e-6)
    assert_allclose(actual.conf_int(), expected.conf_int(), rtol=1e-6)
    assert_allclose(actual.pvalues["x"], expected.pvalues["x"], rtol=1e-4)
    assert actual.df_resid == expected.df_resid
    for test in ("t_test", "wald_test"):
        actual_test, expected_test = (getattr(fit, test)("x = 0.1") for fit in (actual, expected))
        assert_allclose(actual_test.pvalue, expected_test.pvalue, rtol=1e-4)


@pytest.mark.parametrize(
    "build_groups",
    [
        lambda _: "block",
        lambda data: data["block"],
        lambda data: data["block"].sort_index(),
        lambda data: data["block"].to_numpy(),
        lambda data: data["block"].tolist(),
        lambda data: data[["block"]],
        lambda data: "block " + data["block"].astype(str),
        lambda data: pd.Categorical(data["block"], range(20)),
        lambda data: pl.Series(data["block"].to_numpy()),
    ],
)
def test_groups_follow_original_row_order(frame, build_groups):
    expected = fit_glm(frame, cov_type="cluster", cov_kwds={"groups": BLOCKS})
    shuffled = frame.sample(frac=1, random_state=0)
    shuffled["month"] = shuffled["month"].dt.strftime("%d %b %Y")
    actual = fit_ingarch(shuffled, cov_type="cluster", cov_kwds={"groups": build_groups(shuffled)})
    assert_allclose(actual.bse, expected.bse, rtol=1e-6)


def test_groups_skip_absent_and_empty_rows(frame):
    counts = frame["y"].mask((frame.index < 2) | (frame.index > 116))
    expected = fit_glm(
        frame[2:117], "y ~ 1", cov_type="cluster", cov_kwds={"groups": BLOCKS[2:117]}
    )
    actual = cm.INGARCH(counts, **STATIC).fit(cov_type="cluster", cov_kwds={"groups": BLOCKS})
    assert_allclose(actual.bse, expected.bse, rtol=1e-6)

    gapped = frame.drop(range(30, 50))
    fit_options = {"cov_type": "cluster", "cov_kwds": {"groups": gapped["block"]}}
    actual = cmf.ingarch("y ~ 1", gapped, time="month", missing="skip", **STATIC).fit(**fit_options)
    assert_allclose(actual.bse, fit_glm(gapped, "y ~ 1", **fit_options).bse, rtol=1e-6)


def test_default_hac_matches_fixed_b_critical_value(frame):
    """Kiefer and Vogelsang (2005) give a cubic in b for the Bartlett kernel's 97.5% quantile."""
    actual = fit_ingarch(frame, cov_type="HAC")
    uncorrected = fit_glm(frame, cov_type="HAC", cov_kwds={"maxlags": 14})
    critical_value = np.polyval([-0.5324, 0.416, 2.9694, 1.96], 15 / 120)
    half_width = actual.conf_int()[1] - actual.params
    assert_allclose(half_width, critical_value * uncorrected.bse, rtol=0.01)
    assert "maxlags=14" in str(actual.summary())


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("cov_type", ["HC0", "cluster", "hac-panel", "hac-groupsum"])
def test_series_scores_match_statsmodels(cov_type, convert):
    """The panel is unbalanced, and statsmodels gets its rows series by series."""
    rng = np.random.default_rng(0)
    mask = np.arange(15)[:, None] >= rng.integers(0, 4, 6)
    scores = rng.normal(size=(15, 6, 3)) * mask[..., None]
    bread = np.cov(rng.normal(size=(3, 10)))
    arrays = scores.swapaxes(0, 1)[mask.T], bread
    series, periods = mask.T.nonzero()
    spans = [(np.argmax(series == k), np.sum(series <= k)) for k in range(6)]
    expected = {
        "HC0": sandwich_covariance.cov_white_simple(arrays, False),
        "cluster": sandwich_covariance.cov_cluster(arrays, series),
        "hac-panel": sandwich_covariance.cov_nw_panel(arrays, 2, spans, use_correction="cluster"),
        "hac-groupsum": sandwich_covariance.cov_nw_groupsum(
            arrays, 2, periods, use_correction="cluster"
        ),
    }[cov_type]
    has_groups = cov_type in ("cluster", "hac-panel")
    groups = (Grouping("unit", np.arange(6)[None], list("abcdef")),) if has_groups else ()
    actual = compute_sandwich_covariance(
        SandwichParts(convert(scores.reshape(-1, 3)), bread),
        SandwichOptions(cov_type, groups, maxlags=2, use_correction="cluster"),
        mask,
        ["a", "b", "c"],
    )
    assert_allclose(actual.matrix, expected)


@every_model_class
def test_hac_without_lags_equals_robust(case):
    results = case.results()
    if case.model_class is cm.UnobservedComponents:
        with pytest.raises(cm.InputError, match="posterior"):
            results.model.fit(cov_type="HAC")
        return
    expected = results.model.filter(results.params, "robust")
    actual = results.model.filter(results.params, "HAC", {"maxlags": 0})
    assert_allclose(actual.bse, expected.bse, rtol=1e-6)


@pytest.mark.parametrize(
    ("model_class", "options", "estimator"),
    [
        (cm.INGARCH, {"family": "negbin", "link": "identity"}, "qml"),
        (cm.INGARCH, {"family": "negbin", "link": "multiplicative"}, "ml"),
        (cm.INAR, {"innovation": "negbin", "link": "identity"}, "cls"),
    ],
)
def test_other_estimators_hc0_equals_robust(frame, model_class, options, estimator):
    model = model_class(frame["y"], **options)
    expected = model.fit(estimator=estimator, cov_type="robust")
    actual = model.fit(estimator=estimator, cov_type="HC0")
    assert_allclose(actual.cov_params(), expected.cov_params(), rtol=1e-6)


def test_copula_hac_without_lags_equals_default():
    values = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 100)
    model = cm.CopulaCHARN(values)
    assert_allclose(model.fit(cov_type="HAC", cov_kwds={"maxlags": 0}).bse, model.fit().bse)


def test_cluster_specific_term_has_no_standard_error(frame):
    model = cmf.ingarch("y ~ C(block)", frame, time="month", **STATIC)
    results = model.fit(cov_type="cluster", cov_kwds={"groups": "block"})
    assert results.bse.isna().all()
    assert "not positive" in " ".join(str(results.summary()).split())


def test_joint_likelihood_rejects_clusters_by_series():
    counts = np.random.default_rng(0).poisson(2, (120, 3))
    model = cm.BivariateINAR(counts[:, :2] + counts[:, 2:], innovation="poisson")
    with pytest.raises(cm.InputError, match="joint over the series"):
        model.fit(cov_type="cluster")


# Downstream use


@pytest.fixture(scope="module")
def clustered(frame):
    return fit_ingarch(frame[:96], cov_type="cluster", cov_kwds={"groups": "block"}, use_t=True)


def test_rate_ratios_use_cluster_degrees_of_freedom(frame, clustered):
    expected = fit_glm(frame[:96], cov_type="cluster", cov_kwds={"groups": BLOCKS[:96]}, use_t=True)
    actual = clustered.rate_ratios().loc["x", ["lower", "upper"]]
    assert_allclose(actual, np.exp(expected.conf_int().loc["x"]), rtol=1e-5)


@pytest.mark.parametrize("remove_data", [False, True])
def test_storage_keeps_covariance_options(frame, clustered, remove_data):
    buffer = io.BytesIO()
    clustered.save(buffer, remove_data=remove_data)
    buffer.seek(0)
    expected = fit_glm(frame, cov_type="cluster", cov_kwds={"groups": BLOCKS}, use_t=True)
    for restored in (cm.load(buffer), pickle.loads(pickle.dumps(clustered))):
        assert restored.cov_type == "cluster"
        assert_allclose(restored.conf_int(), clustered.conf_int())
        assert "block (8 clusters)" in " ".join(str(restored.summary()).split())
        assert_allclose(restored.apply(frame, refit=True).conf_int(), expected.conf_int(), 1e-6)


def test_append_reads_groups_from_new_rows(frame, clustered):
    extended = clustered.append(frame[96:100])
    assert_allclose(extended.conf_int(), clustered.conf_int())
    expected = fit_glm(frame, cov_type="cluster", cov_kwds={"groups": BLOCKS}, use_t=True)
    actual = extended.append(frame[100:][::-1], refit=True)
    assert_allclose(actual.conf_int(), expected.conf_int(), rtol=1e-6)
    with pytest.raises(cm.InputError, match="no label at 2008-01"):
        clustered.append(frame[96:].drop(columns="block"), refit=True)


def test_refit_keeps_kernel_function(frame):
    fit_options = {
        "cov_type": "HAC",
        "cov_kwds": {"maxlags": 4, "kernel": compute_decaying_weights},
    }
    restored = pickle.loads(pickle.dumps(fit_ingarch(frame[:96], **fit_options)))
    actual = restored.append(frame[96:], refit=True)
    assert_allclose(actual.bse, fit_glm(frame, **fit_options).bse, rtol=1e-6)


def test_forecast_uncertainty_uses_covariance(frame):
    variances = [
        fit_ingarch(frame, cov_type="HC0", cov_kwds={"scaling_factor": factor})
        .get_forecast(1, exog={"x": [0]})
        .var_pred_mean.item()
        for factor in (1, 100)
    ]
    assert variances[1] > 1.5 * variances[0]


def test_pickle_omits_unused_columns(frame):
    results = fit_ingarch(frame.assign(secret="confidential"))
    assert b"confidential" not in pickle.dumps([results, results.get_forecast(1, exog={"x": [0]})])


@pytest.mark.parametrize(
    ("cov_type", "cov_kwds", "message"),
    [
        ("HC4", None, "'HC3', 'HAC'"),
        (None, {"maxlags": 2}, "takes no cov_kwds"),
        ("HC0", {"maxlags": 2}, "takes only 'scaling_factor'"),
        ("HAC", 4, "must be a dict"),
        ("HAC", {"nlags": 2}, "takes only 'maxlags'"),
        ("HAC", {"maxlags": -1}, "at least 0"),
        ("HAC", {"maxlags": 500}, "only 120 periods"),
        ("HAC", {"kernel": "parzen"}, "'bartlett', 'uniform'"),
        ("HAC", {"maxlags": 2, "kernel": np.ones}, "3 finite weights"),
        ("HAC", {"use_correction": "yes"}, "True or False"),
        ("HC0", {"scaling_factor": -1}, "positive number"),
        ("cluster", None, "for one series"),
        ("cluster", {"groups": "state"}, "names 'state'"),
        ("cluster", {"groups": BLOCKS[1:]}, "119 values, but the data has 120 rows"),
        ("cluster", {"groups": np.zeros(120)}, "has 1 cluster"),
        ("cluster", {"groups": np.where(BLOCKS == 1, np.nan, BLOCKS)}, "no label at 2001-01"),
        ("cluster", {"groups": pd.Series(BLOCKS, range(1, 121))}, "index of cov_kwds"),
        ("cluster", {"groups": np.zeros((120, 3))}, "one or two groupings"),
        ("cluster", {"groups": ["block", "slot", "x"]}, "one or two groupings"),
        ("cluster", {"groups": 3}, "one label for each row"),
        ("hac-panel", {"groups": ["block", "slot"]}, "takes one"),
    ],
)
def test_invalid_covariance_options_raise(frame, cov_type, cov_kwds, message):
    with pytest.raises(cm.InputError, match=message):
        fit_ingarch(frame, cov_type=cov_type, cov_kwds=cov_kwds)


def test_effects_use_cluster_degrees_of_freedom(frame):
    """In a static log-linear model, each interval follows from that of the coefficient."""
    data = frame.assign(law=(frame["block"] % 2).astype(float))
    fit_options = {"cov_type": "cluster", "cov_kwds": {"groups": BLOCKS}, "use_t": True}
    results = cmf.ingarch("y ~ law", data, time="month", **STATIC).fit(**fit_options)
    expected = fit_glm(data, "y ~ law", **fit_options)
    limits = expected.conf_int().loc["law"]
    assert results.df_resid_inference == expected.df_resid_inference
    assert_allclose(results.get_margeff(method="eydx").conf_int().iloc[0], limits, rtol=1e-4)
    assert_allclose(results.get_margeff(method="eydx").pvalues, expected.pvalues["law"], rtol=1e-4)
    total = results.counterfactual("law").total
    assert_allclose(total[["relative_lower", "relative_upper"]], np.expm1(limits), rtol=1e-2)
    assert_allclose(
        results.test_causality(causing="law").pvalue, expected.pvalues["law"], rtol=1e-4
    )


def test_impact_keeps_groups(frame, clustered):
    fit_options = {"cov_type": "cluster", "cov_kwds": {"groups": frame.set_index("month")["block"]}}
    expected = cm.impact(clustered.model, "2006-01-01", rng=0, fit_options=fit_options)
    assert_allclose(cm.impact(clustered, "2006-01-01", rng=0).total, expected.total)


def test_backtest_reads_group_column_in_each_fold(frame):
    model = cmf.ingarch("y ~ x", frame, time="month", **STATIC)
    for groups in ("block", BLOCKS):
        fit_options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
        assert cm.backtest(model, start="2009-11-01", fit_options=fit_options).failures.empty


def test_loaded_model_rejects_groups_by_row(frame, clustered):
    model = pickle.loads(pickle.dumps(clustered.model))
    with pytest.raises(cm.InputError, match="a loaded model does not keep"):
        model.fit(cov_type="cluster", cov_kwds={"groups": frame["block"][:96]})
    assert_allclose(model.fit(cov_type="cluster", cov_kwds=clustered.cov_kwds).bse, clustered.bse)


# Panels


@pytest.fixture(scope="module")
def panel(frame):
    return frame.assign(year=2000 + POSITIONS, region=BLOCKS // 2, cell=(BLOCKS + POSITIONS) % 7)


@pytest.mark.parametrize(
    ("cov_type", "build_cov_kwds", "expected_cov_kwds"),
    [
        ("HC0", lambda _: None, None),
        ("cluster", lambda _: None, {"groups": BLOCKS}),
        ("cluster", lambda _: {"groups": "region"}, {"groups": BLOCKS // 2}),
        ("cluster", lambda _: {"groups": {k: k // 2 for k in range(10)}}, {"groups": BLOCKS // 2}),
        ("cluster", lambda data: {"groups": data["cell"]}, {"groups": (BLOCKS + POSITIONS) % 7}),
        ("cluster", lambda _: {"groups": ["block", "year"]}, {"groups": (BLOCKS, POSITIONS)}),
        ("hac-panel", lambda _: {"maxlags": 2}, {"groups": BLOCKS, "maxlags": 2}),
        ("hac-groupsum", lambda _: {"maxlags": 2}, {"time": POSITIONS, "maxlags": 2}),
    ],
)
def test_shuffled_panel_matches_dummy_glm(panel, cov_type, build_cov_kwds, expected_cov_kwds):
    shuffled = panel.sample(frac=1, random_state=0)
    options = STATIC | {"time": "year", "modes": ["block"], "copula": "independent"}
    actual = cmf.tensor_ingarch("y ~ x", shuffled, **options).fit(
        cov_type=cov_type, cov_kwds=build_cov_kwds(shuffled), use_t=True
    )
    expected = fit_glm(
        panel, "y ~ x + C(block)", cov_type=cov_type, cov_kwds=expected_cov_kwds, use_t=True
    )
    assert_allclose(actual.conf_int().loc["x"], expected.conf_int().loc["x"], rtol=1e-5)


def test_panel_refit_extends_groups(panel):
    options = STATIC | {"time": "year", "modes": ["block"], "copula": "independent"}
    panel = panel.assign(era=panel["region"] + 10 * (panel["year"] // 3))
    is_early = panel["year"] < 2010
    model = cmf.tensor_ingarch("y ~ x", panel, is_early, **options)
    full_model = cmf.tensor_ingarch("y ~ x", panel, **options)
    for name, groups in [
        ("cell", panel["cell"][is_early]),
        ("era", "era"),
        ("region", BLOCKS // 2),
    ]:
        results = model.fit(cov_type="cluster", cov_kwds={"groups": groups})
        expected = full_model.fit(cov_type="cluster", cov_kwds={"groups": name})
        assert_allclose(results.append(panel[~is_early], refit=True).bse, expected.bse, rtol=1e-5)
