"""TensorINGARCH against a dense NumPy recursion, finite differences, and reference fits."""

from functools import cache, reduce

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import countmodels as cm
import countmodels.formula.api as cmf
import reference
from copula_studies import build_3x3_params, compute_genz_logprob
from countmodels.copula import rectangle_logprob
from helpers import differentiate_numerically, ignore_package_warnings

KINDS = ["none", "scalar", "diagonal", "kronecker", "full"]


LAGS = [[1], [1], [1, 3], [2]]


@st.composite
def draw_problem(draw):
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    shape = draw(st.sampled_from([(3,), (2, 3), (2, 1, 2), (2, 2, 2)]))
    modes = ["u", "v", "w"][: len(shape)]
    kinds = st.sampled_from([*KINDS[: 5 if np.prod(shape) < 6 else 4], modes[-1]])
    obs_lags = draw(st.sampled_from(LAGS))
    mean_lags = draw(st.sampled_from(LAGS))
    options = {
        "link": draw(st.sampled_from(["identity", "log", "multiplicative"])),
        "family": draw(st.sampled_from(["poisson", "negbin"])),
        "obs_lags": obs_lags,
        "mean_lags": mean_lags,
        "obs_effects": {lag: draw(kinds) for lag in obs_lags},
        "mean_effects": {lag: draw(kinds) for lag in mean_lags},
        "exog_effects": draw(st.sampled_from(["common", "cell", "kronecker", "u"])),
        "hold_back": draw(st.integers(0, 2)),
        "missing": "skip",
        "modes": modes,
    }
    y = rng.poisson(4, (20, *shape)).astype(float)
    y[10:][rng.uniform(size=y[10:].shape) < draw(st.sampled_from([0, 0.2]))] = np.nan
    if options["link"] != "identity":
        options["offset"] = rng.normal(0, 0.3, y.shape)
    x = rng.uniform(size=y.shape)
    model = cm.TensorINGARCH(y, {"x": x}, **options)
    return model, y, x, options, rng.uniform(0.02, 0.07, len(model.param_names))


def to_dense(effect, series_labels):
    if isinstance(effect, dict):
        return reduce(np.kron, [factor.to_numpy() for factor in effect.values()])
    if isinstance(effect, pd.Series) and len(effect) < len(series_labels):
        effect = effect[series_labels.get_level_values(effect.index.name)]
    is_matrix = np.ndim(effect) == 2
    return np.asarray(effect) if is_matrix else np.diag(np.broadcast_to(effect, len(series_labels)))


def to_dense_by_lag(effects, series_labels):
    has_lags = isinstance(effects, dict) and all(isinstance(key, int) for key in effects)
    return {
        lag: to_dense(k, series_labels)
        for lag, k in (effects if has_lags else {1: effects}).items()
    }


def compute_reference_means(results, y, x, offset):
    """Return the means from the manual's recursion, one period at a time."""
    series_labels = results.fittedvalues.columns
    link = results.model.link
    n = y.shape[1]
    a = to_dense_by_lag(results.mean_effects, series_labels)
    b = to_dense_by_lag(results.obs_effects, series_labels)
    exogenous_predictor = (
        results.params.to_numpy()[:n] + x @ to_dense(results.exog_effects["x"], series_labels).T
    )
    observed = np.log1p(y) - offset if link == "log" else y
    start = np.zeros(n) if link == "multiplicative" else observed[:10].mean(axis=0)
    k = 0.05 * np.nanmean(y[results.model.hold_back :], axis=0)
    z = [start] * 3
    nu = [start] * 3
    means = []
    for t in range(len(y)):
        lag_terms = sum(a[j] @ nu[-j] for j in a) + sum(b[i] @ z[-i] for i in b)
        if link == "multiplicative":
            baseline = np.exp(exogenous_predictor[t] + offset[t])
            level = 1 + lag_terms
            means.append(baseline * level)
            current_nu = lag_terms
            current_z = (y[t] + k * level) / (baseline + k) - 1
        else:
            current_nu = exogenous_predictor[t] + lag_terms
            current_z = observed[t]
            means.append(np.exp(current_nu + offset[t]) if link == "log" else current_nu)
        nu.append(current_nu)
        z.append(np.where(np.isnan(y[t]), current_nu, current_z))
    return np.array(means)


@pytest.mark.slow
@given(draw_problem())
def test_means_match_dense_recursion(problem):
    model, y, x, options, params = problem
    results = model.filter(params)
    link = options["link"]
    arrays = zip((y, x, options.get("offset", 0 * x)), (np.nan, 1, 0), strict=True)
    y, x, offset = (
        np.pad(a.reshape(20, -1), [(0, 4), (0, 0)], constant_values=fill_value)
        for a, fill_value in arrays
    )
    means = compute_reference_means(results, y, x, offset)
    assert_allclose(results.fittedvalues, means[options["hold_back"] : 20], rtol=1e-12)
    if link == "log" and np.isnan(y[:20]).any():
        # Forecasts draw the missing counts, and match mean imputation only for a linear mean.
        return
    steps = 1 if link == "log" else 4
    future = {} if link == "identity" else {"offset": 0}
    assert_allclose(results.forecast(steps, {"x": 1}, **future), means[20 : 20 + steps])


@pytest.mark.slow
@settings(max_examples=25)
@given(draw_problem())
def test_derivatives_match_finite_differences(problem):
    model, *_, params = problem
    direction = np.random.default_rng(0).normal(size=len(params)) / 10
    for exact, function in [(model.score_obs, model.loglikeobs), (model.hessian, model.score)]:
        expected = differentiate_numerically(
            lambda h, f=function: f(params + h * direction), [0.0]
        )[:, 0]
        assert_allclose(exact(params) @ direction, expected, atol=1e-7 * np.abs(expected).max())


@cache
def fit_theft(**options):
    data = reference.table("data/nsw_theft_sydney_regions.csv").query("time <= '2022-12'")
    options = {"family": "poisson", "copula": "independent"} | options
    with ignore_package_warnings():
        return cmf.tensor_ingarch(
            "count ~ 1", data, time="time", modes=["offence", "region"], **options
        ).fit()


@pytest.mark.parametrize("link", ["identity", "log"])
def test_theft_first_stage_matches_reference(link):
    results = fit_theft(link=link)
    expected = reference.independent()["tensor_ingarch"][link]
    assert results.llf == pytest.approx(expected["llf"], abs=0.01)
    assert results.mean_effects == pytest.approx(expected["mean_effect"], abs=1e-3)
    for mode in ("offence", "region"):
        assert_allclose(results.obs_effects[mode], expected[f"obs_{mode}"], atol=1e-3)


@pytest.mark.parametrize("copula", ["equicorrelation", "tensor_equicorrelation", "unstructured"])
def test_theft_copulas_match_reference(copula):
    expected = dict(reference.independent()["tensor_ingarch"]["log"]["copula"][copula])
    results = fit_theft(link="log", copula=copula)
    assert results.llf == pytest.approx(expected.pop("llf"), abs=0.05)
    for name, value in expected.items():
        assert results.params[f"copula.{name}"] == pytest.approx(value, abs=1e-4)


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_theft_diagonal_fit_matches_univariate_reference(family):
    expected = reference.independent()["tensor_ingarch"]["log"]["separate_univariate_fits_llf"]
    separate = fit_theft(link="log", family=family, obs_effects="diagonal", mean_effects="diagonal")
    assert separate.llf == pytest.approx(expected[family], abs=0.01)
    assert fit_theft(link="log", family=family, copula="tensor_equicorrelation").aic < separate.aic


def test_theft_rectangle_probabilities_match_simulation():
    results = fit_theft(link="log", copula="tensor_equicorrelation")
    means = results.fittedvalues.to_numpy()
    corr = results.copula_corr.to_numpy()
    counts = results.model.endog.reshape(means.shape)
    interval_bounds = np.array([counts - 1, counts])
    cdf = stats.poisson.cdf(interval_bounds, means)
    sf = stats.poisson.sf(interval_bounds, means)
    lower, upper = np.where(cdf < 0.5, special.ndtri(cdf), -special.ndtri(sf))
    rows = [*range(0, 336, 24), upper.max(axis=1).argmax()]
    assert upper.max() > 11
    expected = [compute_genz_logprob(lower[t], upper[t], corr, 13) for t in rows]
    assert_allclose(rectangle_logprob(lower[rows], upper[rows], corr), expected, atol=1e-4, rtol=0)
    assert_allclose(results.model.loglikeobs(results.params)[rows], expected, atol=1e-4, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("link", ["identity", "log"])
def test_fit_converges_on_sparse_norovirus_matrix(link):
    data = reference.table("data/berlin_norovirus.csv")
    options = {"modes": ["district", "age_group"], "copula": "tensor_equicorrelation"}
    with ignore_package_warnings():
        model = cmf.tensor_ingarch(
            "count ~ 1", data, time="time", consecutive=True, link=link, family="negbin", **options
        )
        results = model.fit()
        assert len(str(results.summary()).splitlines()) < 200
    assert results.converged
    assert np.isfinite(results.bse[-2:]).all()
    total = results.get_forecast(2, repetitions=500).total("district")
    assert total.predicted_mean.shape == (2, 6)
    assert len(total.plot().axes) == 6
    assert len(results.plot_effects().axes) == 4


@pytest.mark.slow
def test_fit_and_forecast_support_three_way_flight_tensor():
    flights = cm.datasets.load_flights()
    options = {"modes": ["airport", "carrier", "part"], "copula": "tensor_equicorrelation"}
    past = flights[flights["date"] < "2013-12-29"]
    model = cmf.tensor_ingarch(
        "late ~ precip",
        past,
        time="date",
        exposure="scheduled",
        link="log",
        family="negbin",
        **options,
    )
    results = model.fit()
    assert results.tvalues[["precip", "copula.airport", "copula.carrier", "copula.part"]].min() > 3
    assert list(results.obs_effects["part"].index) == ["morning", "afternoon", "evening"]
    forecast = results.get_forecast(3, flights, repetitions=500)
    assert_allclose(forecast.total().predicted_mean, forecast.predicted_mean.sum(axis=1))
    assert len(forecast.plot(levels=[0.9]).axes) == 36
    assert results.plot_correlation().axes[0].get_title() == "Copula correlation"


OPTIONS = {"link": "log", "family": "poisson", "copula": "tensor_equicorrelation"}


@cache
def simulate_counts(length=600):
    return cm.TensorINGARCH.simulate_from(
        build_3x3_params("poisson"), length, series=(3, 3), rng=0, **OPTIONS
    )


def compute_midpoint_scores(results):
    counts = results.model.endog.reshape(-1, 9)
    means = results.fittedvalues.to_numpy()
    return special.ndtri(stats.poisson.cdf([counts - 1, counts], means).mean(axis=0))


def test_adjusted_estimator_equals_normalized_second_moment():
    results = cm.TensorINGARCH(simulate_counts(), **OPTIONS | {"copula": "unstructured"}).fit(
        copula_likelihood="adjusted"
    )
    moments = compute_midpoint_scores(results).T @ compute_midpoint_scores(results)
    assert_allclose(results.copula_corr, moments / np.sqrt(np.outer(*[moments.diagonal()] * 2)))
    assert results.llf == results.model.loglike(results.params)


def test_midpoint_estimator_maximizes_copula_density():
    results = cm.TensorINGARCH(simulate_counts(), **OPTIONS).fit(copula_likelihood="midpoint")
    scores = compute_midpoint_scores(results)

    def compute_log_density(r):
        corr = results.model.filter([*results.params[:-2], *r]).copula_corr
        return stats.multivariate_normal(cov=corr).logpdf(scores).sum()

    assert_allclose(
        differentiate_numerically(compute_log_density, results.params[-2:]) * results.bse[-2:],
        0,
        atol=2e-3,
    )


@pytest.mark.slow
@pytest.mark.parametrize("copula_likelihood", ["exact", "midpoint", "adjusted"])
@pytest.mark.parametrize("copula", ["equicorrelation", "unstructured"])
def test_two_stage_covariance_matches_jackknife(copula, copula_likelihood):
    # Without dynamics the periods are independent, so leaving each out measures both stages.
    options = {"obs_effects": "none", "mean_effects": "none", "family": "negbin"}
    truth = [8, 10, 12, 0.3, 0.3, 0.3, 0.7]
    y = cm.TensorINGARCH.simulate_from(
        truth, 120, series=3, rng=0, copula="equicorrelation", **options
    ).to_numpy()
    results = cm.TensorINGARCH(y, copula=copula, **options).fit(
        copula_likelihood=copula_likelihood, cov_type="robust"
    )
    refits = [
        cm.TensorINGARCH(np.delete(y, t, 0), copula=copula, **options)
        .fit(results.params, copula_likelihood=copula_likelihood)
        .params
        for t in range(120)
    ]
    jackknife = np.cov(refits, rowvar=False) * 119**2 / 120
    scale = np.outer(results.bse, results.bse)
    assert_allclose(results.cov_params() / scale, jackknife / scale, atol=0.2)


def test_fit_converges_with_zero_leading_entry():
    first_factor = np.array([[0, 0.6], [0.1, 1]])
    second_factor = np.array([[0.5, 0.1], [0.1, 0.4]])
    full = {"obs_effects": "full", "mean_effects": "none"}
    y = cm.TensorINGARCH.simulate_from(
        [2] * 4 + [*np.kron(first_factor, second_factor).ravel()], 500, series=(2, 2), rng=0, **full
    )
    y = y.to_numpy().reshape(-1, 2, 2).copy()
    y[1::2, 0] += 3  # alternation forces the leading entry to its bound
    with pytest.warns(cm.BoundaryWarning, match="Put another level first"):
        results = cm.TensorINGARCH(y, mean_effects="none").fit()
    reordered = cm.TensorINGARCH(y[:, ::-1], mean_effects="none").fit()
    assert results.converged
    assert results.llf == pytest.approx(reordered.llf, abs=1e-4)
    assert_allclose(results.bse[:4], reordered.bse.iloc[[2, 3, 0, 1]], rtol=1e-3)


def test_bse_is_invariant_to_normalizing_entry():
    model = cm.TensorINGARCH(simulate_counts(), **OPTIONS | {"copula": "independent"})
    results = model.fit(cov_type="robust")
    assert results.obs_effects["mode1"].abs().to_numpy().argmax() != 0
    scores = model.score_obs(results.params)
    bread = np.linalg.inv(model.hessian(results.params))
    assert_allclose(results.bse**2, (bread @ scores.T @ scores @ bread).diagonal(), rtol=1e-3)
    assert_allclose(model.fit(cov_type="nonrobust").bse ** 2, -bread.diagonal(), rtol=1e-3)


def test_constraints_use_condition_1_normalization():
    model = cm.TensorINGARCH(simulate_counts(), **OPTIONS)
    fixed_params = {"obs.mode1[0,1]": 0.2, "copula.mode2": 0.5}
    results = model.fit_constrained(fixed_params)
    assert results.params[list(fixed_params)].to_dict() == pytest.approx(fixed_params)
    assert 0 < model.fit().llf - results.llf < 8


def test_fisher_covariance_warns_of_ignored_copula():
    with pytest.warns(cm.CovarianceWarning, match="ignore the dependence"):
        cm.TensorINGARCH(simulate_counts(), **OPTIONS).fit(cov_type="fisher").summary()


def test_granger_test_selects_entries():
    results = cm.TensorINGARCH(simulate_counts(), **OPTIONS).fit()
    single_entry_test = results.test_causality(0, 1, mode="mode1")
    assert single_entry_test.pvalue == pytest.approx(results.pvalues["obs.mode1[0,1]"])
    expected = results.wald_test("obs.mode2[0,2], obs.mode2[1,2]")
    assert results.test_causality(causing=2, mode="mode2").statistic == pytest.approx(
        expected.statistic
    )
    assert results.test_causality(mode="mode1").df == 6
    with pytest.raises(cm.InputError, match="mode="):
        results.test_causality(0, 1)


def test_granger_test_is_invariant_to_small_leading_entry():
    first_factor = [[0.1, 0.3], [0.3, 1]]
    second_factor = [[0.5, 0.15], [0.1, 0.4]]
    full = {"obs_effects": "full", "mean_effects": "none", "link": "log", "series": (2, 2)}
    y = cm.TensorINGARCH.simulate_from(
        [1] * 4 + [*np.kron(first_factor, second_factor).ravel()], 400, rng=0, **full
    )
    y = y.to_numpy().reshape(-1, 2, 2)
    small_leading, large_leading = (
        cm.TensorINGARCH(v, mean_effects="none", link="log").fit() for v in (y, y[:, ::-1])
    )
    assert "shown with a largest entry of 1" in " ".join(str(small_leading.summary()).split())
    for mode in ("mode1", "mode2"):
        assert small_leading.test_causality(mode=mode).statistic == pytest.approx(
            large_leading.test_causality(mode=mode).statistic, rel=1e-3
        )


def test_impulse_responses_and_stability_match_dense_matrix():
    results = cm.TensorINGARCH(simulate_counts(), **OPTIONS).filter(build_3x3_params("poisson"))
    b = to_dense(results.obs_effects, 9)
    total = b + 0.25 * np.eye(9)
    assert_allclose(results.impulse_responses(2).loc[2], total @ b)
    expected = [np.abs(np.linalg.eigvals(total)).max(), 0.25 + np.abs(b).sum(axis=1).max()]
    assert_allclose(results.stability, expected)


@pytest.mark.parametrize(
    ("mean", "dispersion"), [(0.3, 0), (30, 0.5), (2000, 0), (900, 2), (1e7, 0.01)]
)
def test_simulate_matches_gaussian_copula_quantiles(mean, dispersion):
    options = {"obs_effects": "none", "mean_effects": "none", "family": "negbin"}
    model = cm.TensorINGARCH(np.ones((5, 2)), copula="equicorrelation", **options)
    counts = model.simulate([mean, mean, dispersion, dispersion, -0.6], 400, rng=3)
    latent = np.random.default_rng(3).standard_normal((400, 2)) @ [[1, -0.6], [0, 0.8]]
    distribution = (
        stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
        if dispersion
        else stats.poisson(mean)
    )
    assert_allclose(counts, distribution.ppf(special.ndtr(latent)), rtol=0)


@pytest.mark.slow
def test_totals_account_for_dependence():
    forecast = cm.TensorINGARCH(simulate_counts(), **OPTIONS).fit().get_forecast(2)
    by_row = forecast.total("mode2")
    expected = forecast.paths.groupby(level=[0, 1]).sum()
    pd.testing.assert_frame_equal(by_row.paths, expected, check_index_type=False)
    assert_allclose(by_row.conf_int(0.1)["upper"], expected.quantile(0.95, axis=1), atol=1)
    assert_allclose(by_row.pmf().sum(axis=1), 1)
    assert (forecast.total().var_pred_mean > 2 * forecast.var_pred_mean.sum(axis=1)).all()


def test_joint_log_score_equals_mean_negative_loglike():
    results = cm.TensorINGARCH(simulate_counts(), **OPTIONS).fit()
    assert results.scores()["joint_log"] == pytest.approx(-results.llf / 600)
    assert results.scores()["joint_log"] < 9 * results.scores()["log"]


def test_gof_detects_omitted_copula():
    test = cm.TensorINGARCH(simulate_counts(200), link="log").fit().test_gof(39, rng=0)
    assert test.table.loc["dependence", "pvalue"] == 1 / 40
    assert test.pvalue <= 0.05
    assert len(test.table) == 10
