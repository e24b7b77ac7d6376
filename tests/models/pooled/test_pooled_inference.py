"""The panel's mean coefficients under shared trends and shocks, and their covariances."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import countmodels as cm
import countmodels.formula.api as cmf
from countmodels._cext.pooled.profiles import compute_local_means, profile_regression
from panel_dynamics_studies import build_long_frame, draw_ar1, draw_covariate

MONTHS = pd.date_range("2015-01-01", periods=72, freq="MS")
PROGRESS = np.linspace(0, 1, 72)[:, None]


def fit_frame(frame, formula="y ~ x", **options):
    return cmf.pooled_level(formula, frame, time="time", by="unit", missing="skip").fit(**options)


def simulate_frame(rng, log_means, **covariates):
    counts = rng.poisson(np.exp(rng.normal(4, 0.5, 40) + log_means))
    return build_long_frame(counts, MONTHS, **covariates)


def test_profile_regression_matches_numpy():
    rng = np.random.default_rng(0)
    baseline = rng.uniform(1, 2, (3, 40)) * (rng.random((3, 40)) > 0.1)
    counts = rng.poisson(5 * baseline).astype(float)
    exog = rng.normal(size=(3, 2, 40))
    indices = np.arange(40, dtype=np.intp) % 4
    seasons = rng.uniform(0.8, 1.2, (3, 4))
    dummies = np.eye(4)[indices]
    means = baseline * compute_local_means(counts, baseline * seasons[:, indices], 9, False)
    expected_seasons = (counts @ dummies + 0.1) / (means @ dummies + 0.1)
    means *= expected_seasons[:, indices]
    actual_means, columns = profile_regression(counts, baseline, exog, 9, indices, seasons, 0.1)
    assert_allclose(actual_means, means)
    assert_allclose(seasons, expected_seasons)
    for k in range(2):
        expected = exog[:, k] - compute_local_means(exog[:, k] * means, means, 9, False)
        expected -= ((expected * means) @ dummies / (means @ dummies))[:, indices]
        assert_allclose(columns[:, k], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "shared"),
    [
        ("staggered treatment", 0.7 * PROGRESS),
        ("staggered treatment", 0.6 * np.tanh(8 * PROGRESS - 4)),
        ("common step", 0.7 * PROGRESS),
    ],
)
def test_shared_trend_is_not_credited_to_covariate(kind, shared):
    rng = np.random.default_rng(1)
    x = draw_covariate(rng, kind, 72, 40)
    results = fit_frame(simulate_frame(rng, shared - 0.2 * x + np.zeros((72, 40)), x=x))
    assert results.params["x"] == pytest.approx(-0.2, abs=0.035)
    assert results.bse["x"] < 0.03


def test_series_coefficients_exclude_shared_linear_trend():
    rng = np.random.default_rng(2)
    x = draw_covariate(rng, "staggered treatment", 72, 40)
    results = fit_frame(simulate_frame(rng, PROGRESS + 0 * x, x=x))
    assert abs(results.coefficients["x"][x.any(axis=0)].mean()) < 0.035


def test_equivalent_formulas_give_same_contrast_when_terms_sum_to_common_step():
    rng = np.random.default_rng(3)
    post = 1.0 * (PROGRESS > 0.5)
    group = np.arange(40) % 2
    log_means = draw_ar1(rng, (72, 1), 0.8, 0.2) + 0.3 * post * group
    frame = simulate_frame(rng, log_means, post=post, a=post * group, b=post * (1 - group))
    contrast = fit_frame(frame, "y ~ a + b").t_test("a - b")
    results = fit_frame(frame, "y ~ post + a")
    assert_allclose([*contrast.effect, results.params["a"]], 0.3, atol=0.035)
    assert max(contrast.sd.item(), results.bse["a"]) < 0.03 < results.bse["post"]


def test_standard_error_matches_sampling_error_under_persistent_shared_shock():
    rng = np.random.default_rng(4)
    days = pd.date_range("2020-01-06", periods=210)
    scores = []
    for _ in range(40):
        x = draw_covariate(rng, "common promotions", 210, 1)
        counts = rng.poisson(np.exp(np.full(10, 3) + draw_ar1(rng, (210, 1), 0.8, 0.2)))
        scores.append(fit_frame(build_long_frame(counts, days, x=x)).tvalues["x"])
    # Without the serial correlation this is about 2.
    assert 0.7 < np.std(scores) < 1.35


@pytest.fixture(scope="module")
def short_frame():
    """Twelve periods fit in one window, so a series' local level is a fixed effect."""
    rng = np.random.default_rng(5)
    x = rng.normal(0, 0.5, (12, 300))
    counts = rng.poisson(np.exp(rng.normal(0, 0.1, 300) + 1 + 0.3 * x))
    frame = build_long_frame(counts, np.arange(12), x=x)
    return frame.assign(store=frame["unit"] % 30)


@pytest.mark.parametrize("groups", ["unit", "store"])
def test_clustered_errors_are_near_those_of_two_way_glm(short_frame, groups):
    model = cmf.pooled_level("y ~ x", short_frame, time="time", by=["store", "unit"])
    actual = model.fit(cov_type="cluster", cov_kwds={"groups": short_frame[groups]})
    design = pd.get_dummies(short_frame[["x", "unit", "time"]], columns=["unit", "time"])
    expected = sm.GLM(short_frame["y"], design.iloc[:, :-1].astype(float), sm.families.Poisson())
    expected = expected.fit(
        cov_type="cluster", cov_kwds={"groups": short_frame[groups], "use_correction": False}
    )
    assert actual.params["x"] == pytest.approx(expected.params["x"], abs=0.02)
    assert actual.bse["x"] == pytest.approx(expected.bse["x"], rel=0.2)


def test_hac_without_lags_equals_clustering_by_period(short_frame):
    clustered = fit_frame(
        short_frame, cov_type="cluster", cov_kwds={"groups": "time", "use_correction": False}
    )
    hac = fit_frame(short_frame, cov_type="hac", cov_kwds={"maxlags": 0})
    assert hac.cov_type == "HAC"
    assert hac.bse["x"] == pytest.approx(clustered.bse["x"])


def test_covariance_options_survive_pickling_and_refitting(short_frame):
    options = {"cov_type": "hac-panel", "cov_kwds": {"kernel": lambda _: [1, 0.3], "maxlags": 1}}
    is_past = short_frame["time"] < 10
    restored = pickle.loads(pickle.dumps(fit_frame(short_frame[is_past], **options)))
    actual = restored.append(short_frame[~is_past], refit=True)
    assert actual.bse["x"] == pytest.approx(fit_frame(short_frame, **options).bse["x"])
    default = fit_frame(short_frame)
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(default)).conf_int(), default.conf_int()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "opg"}, "cov_type"),
        ({"cov_kwds": {"maxlags": 2}}, "takes no cov_kwds"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "store"}}, "add it to by="),
        ({"cov_type": "cluster", "cov_kwds": {"groups": pd.Series([0, 1], name="unit")}}, "by="),
        ({"cov_type": "hac-panel", "cov_kwds": {"groups": ["unit", "time"]}}, "at most 1"),
    ],
)
def test_fit_rejects_invalid_covariance_options(short_frame, options, message):
    with pytest.raises(cm.InputError, match=message):
        fit_frame(short_frame, **options)


def test_subset_selects_series_and_range_of_periods(short_frame):
    mask = (short_frame["time"] > 1) & (short_frame["unit"] < 50)
    options = {"time": "time", "by": "unit"}
    actual = cmf.pooled_level("y ~ x", short_frame, subset=mask, **options).fit()
    pd.testing.assert_series_equal(actual.params, fit_frame(short_frame[mask]).params)
    with pytest.raises(cm.InputError, match="subset excludes a row at 5"):
        cmf.pooled_level("y ~ x", short_frame, subset=short_frame["time"] != 5, **options)
