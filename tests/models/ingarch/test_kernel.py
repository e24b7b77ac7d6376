"""The compiled recursion against a reference one, and its derivatives against finite
differences.
"""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import countmodels as cm
from countmodels.models.ingarch._process import INGARCHProcess
from helpers import counts, differentiate_numerically, ignore_package_warnings

SHAPES = {"poisson": [], "negbin": [0.3], "zip": [0.2], "zinb": [0.3, 0.2]}
lag_sets = st.lists(st.integers(1, 6), max_size=3, unique=True).map(sorted)


@st.composite
def draw_problem(draw):
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    options = {
        "obs_lags": draw(lag_sets),
        "mean_lags": draw(lag_sets),
        "link": draw(st.sampled_from(["identity", "log"])),
        "family": draw(st.sampled_from(list(SHAPES))),
        "initialization": draw(st.sampled_from(["backcast", "first", "stationary"])),
        "external": draw(st.sampled_from([[], ["x2"], ["x1", "x2"]])),
        "hold_back": draw(st.integers(0, 3)),
        "missing": "skip",
    }
    y = (counts(40, rng.integers(100)) * (rng.uniform(size=40) > 0.2)).astype(float)
    y[draw(st.lists(st.integers(10, 39), max_size=4))] = np.nan
    if options["link"] == "log" and draw(st.booleans()):
        options["offset"] = rng.normal(0, 0.3, 40)
    lag_count = len(options["obs_lags"]) + len(options["mean_lags"])
    shape = rng.uniform(0.05, 0.6, len(SHAPES[options["family"]]))
    params = np.r_[
        rng.uniform(0.3, 1, 3), rng.uniform(0.1, 0.8, lag_count) / max(lag_count, 1), shape
    ]
    return y, rng.uniform(size=(40, 2)), options, params


def compute_reference_means(y, x, options, params):
    offset = options.get("offset", np.zeros(len(y)))
    is_log = options["link"] == "log"
    obs = dict(zip(options["obs_lags"], params[3:], strict=False))
    mean = dict(zip(options["mean_lags"], params[3 + len(obs) :], strict=False))
    observed = np.log1p(y) - offset if is_log else y
    start = {
        "backcast": observed[:10].mean(),
        "first": observed[0],
        "stationary": params[0] / (1 - sum(obs.values()) - sum(mean.values())),
    }[options["initialization"]]
    external_mask = np.isin(["x1", "x2"], options["external"])
    z = {}
    nu = {}
    eta = []
    for t in range(len(y)):
        effects = params[1:3] * x[t]
        nu[t] = params[0] + effects[~external_mask].sum()
        nu[t] += sum(value * z.get(t - lag, start) for lag, value in obs.items())
        nu[t] += sum(value * nu.get(t - lag, start) for lag, value in mean.items())
        eta.append(nu[t] + effects[external_mask].sum())
        z[t] = eta[t] if np.isnan(y[t]) else observed[t]
    return np.exp(eta + offset) if is_log else np.array(eta)


def compute_reference_logpmf(y, mean, family, params):
    shape = params[-1]
    if family == "zinb":
        negbin_logpmf = compute_reference_logpmf(y, mean / (1 - shape), "negbin", params[:-1])
        return np.log(shape * (y == 0) + (1 - shape) * np.exp(negbin_logpmf))
    if family == "negbin":
        return stats.nbinom.logpmf(y, 1 / shape, 1 / (1 + shape * mean))
    if family == "zip":
        return np.log(shape * (y == 0) + (1 - shape) * stats.poisson.pmf(y, mean / (1 - shape)))
    return stats.poisson.logpmf(y, mean)


@given(draw_problem())
def test_means_and_loglike_match_reference_recursion(problem):
    y, x, options, params = problem
    model = cm.INGARCH(y, x, **options)
    hold_back = options["hold_back"]
    means = compute_reference_means(*problem)
    terms = np.nan_to_num(compute_reference_logpmf(y, means, options["family"], params))
    terms[:hold_back] = 0
    assert_allclose(model.filter(params).fittedvalues, means[hold_back:], rtol=1e-12)
    assert_allclose(model.loglikeobs(params), terms, rtol=1e-10)
    assert model.loglike(params) == pytest.approx(terms.sum(), rel=1e-11)


@given(draw_problem())
def test_derivatives_match_finite_differences(problem):
    y, x, options, params = problem
    model = cm.INGARCH(y, x, **options)
    for exact, function in [
        (model.score, model.loglike),
        (model.score_obs, model.loglikeobs),
        (model.hessian, model.score),
    ]:
        expected = differentiate_numerically(function, params)
        assert_allclose(exact(params), expected, atol=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize("link", ["identity", "log"])
@pytest.mark.parametrize(("family", "shape"), SHAPES.items())
def test_information_estimators_agree_at_true_params(link, family, shape):
    params = [0.8, 0.3, 0.3, *shape]
    options = {"link": link, "family": family}
    model = cm.INGARCH(cm.INGARCH.simulate_from(params, 200_000, rng=1, **options), **options)
    scores = model.score_obs(params)
    expected = model.information(params)
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert_allclose(-model.hessian(params) / scale, expected / scale, atol=0.03)
    assert_allclose(scores.T @ scores / scale, expected / scale, atol=0.03)


@pytest.mark.parametrize("family", SHAPES)
@pytest.mark.parametrize("link", ["identity", "log"])
@pytest.mark.parametrize(
    "options",
    [{}, {"mean_lags": 0, "hold_back": 3}, {"obs_lags": [1, 4], "initialization": "stationary"}],
)
def test_compiled_replicates_match_generic_replicates(family, link, options, monkeypatch):
    x = np.cos(np.arange(300)) ** 2 if "obs_lags" in options else None
    y = counts(300) * (np.arange(300) % 9 > 0 if family in ("zip", "zinb") else 1)
    with ignore_package_warnings():
        results = cm.INGARCH(y, x, family=family, link=link, **options).fit()
        compiled = results.test_gof(12, rng=0).replicates, results.bootstrap(12, rng=0).params
        monkeypatch.setattr(INGARCHProcess, "build_compiled_replicator", lambda *arguments: None)
        assert_allclose(results.test_gof(12, rng=0).replicates, compiled[0], rtol=1e-3)
        assert_allclose(results.bootstrap(12, rng=0).params, compiled[1], atol=1e-4)


@pytest.mark.parametrize("link", ["identity", "log", "multiplicative"])
@pytest.mark.parametrize("obs", [0.4, 0.08])
def test_compiled_replicates_support_missing_values_and_weak_dynamics(link, obs, monkeypatch):
    y = cm.INGARCH.simulate_from([3, obs, 0.3, 0.1], 300, family="negbin", rng=0).astype(float)
    y[[0, 50, 51, 200] if obs > 0.1 else []] = np.nan
    model = cm.INGARCH(y, np.cos(np.arange(300)) ** 2, family="negbin", link=link, missing="skip")
    process = type(model._process)
    with ignore_package_warnings():
        results = model.fit()
        with monkeypatch.context() as patch:
            patch.setattr(process, "validate_identified", None)
            compiled = results.test_gof(12, rng=0).replicates
        monkeypatch.setattr(process, "build_compiled_replicator", lambda *arguments: None)
        assert_allclose(results.test_gof(12, rng=0).replicates, compiled, rtol=1e-3)
