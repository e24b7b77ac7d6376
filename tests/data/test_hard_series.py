"""Degenerate and extreme series, for which a fit must report its status."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import countmodels as cm
import countmodels.formula.api as cmf
from helpers import counts, ignore_package_warnings, overdispersed

links = pytest.mark.parametrize("link", ["identity", "log"])
families = pytest.mark.parametrize("family", ["poisson", "negbin", "zip", "zinb"])


@links
@pytest.mark.parametrize(("value", "words"), [(0, "no positive count"), (7, "7 in every period")])
def test_constant_series_raises(link, value, words):
    with pytest.raises(cm.InputError, match=words):
        cm.INGARCH([value] * 50, link=link).fit()


@links
@families
@pytest.mark.parametrize("y", [[0] * 30 + [1] + [0] * 19, [0, 5] * 20], ids=["one event", "seesaw"])
def test_degenerate_series_sets_boundary_flag(y, link, family):
    with ignore_package_warnings():
        results = cm.INGARCH(y, link=link, family=family).fit()
        summary = str(results.summary())
    assert results.on_boundary.any()
    assert "bound" in summary
    assert np.isfinite(results.get_forecast(3).summary_frame()).all(axis=None)


@links
def test_twelve_observations(link):
    y = [2, 0, 3, 1, 4, 2, 2, 5, 3, 1, 0, 2]
    results = cm.INGARCH(y, mean_lags=0, link=link).fit()
    assert_allclose(results.forecast(3), np.mean(y), atol=0.3)


@links
@families
def test_fit_converges_with_long_zero_run(link, family):
    with ignore_package_warnings():
        results = cm.INGARCH(np.r_[counts(), [0] * 200, counts()], link=link, family=family).fit()
    assert results.converged
    assert (results.fittedvalues > 0).all()
    assert np.isfinite(results.scores()).all()


@links
@pytest.mark.parametrize("family", ["negbin", "zip"])
def test_underdispersion_puts_shape_on_bound(link, family):
    y = counts(300) // 3 + 6
    results = cm.INGARCH(y, link=link, family=family).fit()
    poisson = cm.INGARCH(y, link=link).fit()
    assert results.params.iloc[-1] == 0
    assert results.on_boundary.iloc[-1]
    assert results.llf == pytest.approx(poisson.llf, abs=1e-7)
    assert_allclose(results.bse[:-1], poisson.bse, rtol=1e-4)


def compute_nelder_mead_improvement(results):
    """Return the log-likelihood increase from Nelder-Mead in standard-error units."""
    root = np.linalg.inv(np.linalg.cholesky(results.model.information(results.params))).T
    solution = optimize.minimize(
        lambda step: -results.model.loglike(results.params + root @ step),
        np.ones(len(root)),
        method="Nelder-Mead",
    )
    return -solution.fun - results.llf


@pytest.mark.parametrize(("link", "level"), [("identity", 3e5), ("log", 0.3 * np.log(1e6))])
@pytest.mark.parametrize(("family", "shape"), [("poisson", []), ("negbin", [0.01])])
def test_fit_is_accurate_at_counts_near_one_million(link, level, family, shape):
    truth = [level, 0.4, 0.3, *shape]
    options = {"link": link, "family": family}
    y = cm.INGARCH.simulate_from(truth, 300, rng=0, **options)
    results = cm.INGARCH(y, **options).fit()
    assert results.llf > results.model.loglike(truth)
    assert compute_nelder_mead_improvement(results) < 1e-6
    forecast = results.get_forecast(3).summary_frame()
    assert_allclose((forecast["upper"] - forecast["lower"]) / forecast["std"], 3.92, rtol=0.02)
    # For a normal distribution the expected ranked probability score is sigma / sqrt(pi).
    expected = forecast["std"].iloc[0] / results.forecast().item() * y.mean() / np.sqrt(np.pi)
    assert results.scores()["ranked_probability"] == pytest.approx(expected, rel=0.15)
    assert results.test_gof(49, rng=0).pvalue > 0.02


@links
@families
def test_fit_converges_with_extreme_outlier(link, family):
    y = counts(60)
    y[30] = 10**7
    model = cm.INGARCH(y, link=link, family=family)
    param_count = len(model.param_names)
    starts = [[1, a, b, 0.5, 0.1][:param_count] for a in (0, 0.3) for b in (0, 0.3, 0.6)]
    with ignore_package_warnings():
        results = model.fit()
        assert results.converged
        assert results.llf > max(model.fit(start).llf for start in starts) - 1e-4
        assert results.test_gof(19, rng=0).pvalue == 0.05
    assert np.isfinite(results.scores()).all()
    assert np.isfinite(results.resid_quantile(0)).all()
    assert np.isfinite(results.get_forecast(2).summary_frame()).all(axis=None)


@pytest.mark.parametrize("enforce", [True, False])
@overdispersed
def test_growth_is_flagged_as_not_stationary(enforce):
    y = np.random.default_rng(0).poisson(5 * 1.06 ** np.arange(100))
    with pytest.warns(cm.NonStationaryWarning):
        results = cm.INGARCH(y, enforce_stationarity=enforce).fit()
    assert results.is_stationary == enforce
    assert "stationary" in str(results.summary())


def test_maxiter_warning_points_to_caller():
    with pytest.warns(cm.ConvergenceWarning) as caught:
        results = cm.INGARCH(counts()).fit(maxiter=1)
    assert not results.converged
    assert "did not converge" in str(results.summary())
    assert caught[0].filename == __file__


def test_separating_covariate_warns():
    y = counts()
    closed = np.arange(120) % 10 == 5
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cm.INGARCH(y * ~closed, 1.0 * closed, link="log", mean_lags=0).fit()
    assert cm.SeparationWarning in [warning.category for warning in caught]


def test_summary_and_plot_escape_labels():
    data = pd.DataFrame({"a_b & $c$": counts(), "kind": np.resize(["<a>", "<b>x</b>"], 120)})
    results = cmf.ingarch("Q('a_b & $c$') ~ kind", data, link="log").fit()
    summary = results.summary()
    assert "kind[T.<b>x</b>]" in str(summary)
    for html in (summary.as_html(), summary._repr_html_()):
        assert "&lt;b&gt;x&lt;/b&gt;" in html
        assert "<b>" not in html
    assert r"a\_b \& \$c\$" in summary.as_latex()
    assert results.plot_diagnostics().texts[0].get_text() == r"a_b & \$c\$"
