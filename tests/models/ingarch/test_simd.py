"""The SIMD kernels, in every build that this machine supports, against the scalar kernels."""

import os
import subprocess
import sys

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import countmodels as cm
from countmodels._cext.ingarch import simd
from countmodels.distributions.families import FAMILIES
from helpers import call_with_simd_build, counts, ignore_package_warnings

VECTOR_BUILDS = [name for name in simd.BUILDS if name != "scalar"]
LINKS = ["identity", "log", "multiplicative"]
lag_sets = st.lists(st.sampled_from([1, 2, 3, 4, 7, 9, 260]), max_size=3, unique=True).map(sorted)


def assert_close(actual, expected, tolerance=1e-10):
    """Assert that `actual` is close to `expected`, scaling each entry by its row and column."""
    scale = np.sqrt(np.abs(expected).max(axis=0) + 1)
    assert_allclose((actual - expected) / np.outer(scale, scale), 0, atol=tolerance)


@pytest.mark.parametrize("build", VECTOR_BUILDS)
def test_exp_and_log1p_are_within_ulp_tolerance(build):
    rng = np.random.default_rng(0)
    elementary = simd.BUILDS[build].evaluate_exp_log1p
    small = np.r_[0, 10 ** rng.uniform(-20, 0, 500), -(10 ** rng.uniform(-20, -0.001, 500))]
    for row, exact, x, max_ulps in [
        (0, mpmath.exp, np.r_[small, rng.uniform(-707, 708, 1000)], 2),
        (1, mpmath.log1p, np.r_[small, 10 ** rng.uniform(0, 300, 500), np.arange(500)], 4),
    ]:
        with mpmath.workdps(40):
            expected = np.array([float(exact(mpmath.mpf(value))) for value in x])
        assert (np.abs(elementary(x)[row] - expected) <= max_ulps * np.spacing(abs(expected))).all()
    edge_values = elementary(np.array([-np.inf, -800, np.nan, 800, np.inf]))[0]
    assert (
        (edge_values[:2] == 0).all()
        and np.isnan(edge_values[2])
        and (edge_values[3:] > 1e307).all()
    )


@st.composite
def draw_problem(draw):
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    family = draw(st.sampled_from(["poisson", "negbin"] * 5 + list(FAMILIES)))
    is_bounded = FAMILIES[family].is_bounded
    length = draw(st.sampled_from([270, 513, 600]))
    link = "logit" if is_bounded else draw(st.sampled_from(LINKS))
    size = draw(st.sampled_from([0.3, 4, 4, 150, 1e5])) if family in ("poisson", "negbin") else 4
    options = {
        "obs_lags": draw(lag_sets), "mean_lags": draw(lag_sets), "link": link, "family": family,
        "external": draw(st.sampled_from([[], ["x"]])), "hold_back": draw(st.integers(0, 3)),
        "missing": "skip",
    }  # fmt: skip
    y = rng.poisson(size * rng.gamma(4, 0.25, length)).astype(float)
    y[draw(st.lists(st.integers(1, length - 1), max_size=4))] = np.nan
    if is_bounded:
        options["trials"] = np.nan_to_num(y) + rng.integers(1, 9, length)
    elif link != "identity" and draw(st.booleans()):
        options["exposure"] = np.where(y == 0, rng.integers(0, 2, length), 1) * rng.uniform(1, 2)
        options["exposure"][np.isnan(y)] = np.nan
    formula = draw(st.sampled_from(["y ~ x", "y ~ x + w + lag(w, 2)"]))
    data = {"y": y, "x": rng.uniform(size=length), "w": rng.uniform(size=length)}
    model = cm.INGARCH.from_formula(formula, data, **options)
    equation = model._process.equation
    params = rng.uniform(0.05, 0.6, len(model.param_names))
    params[equation.lags] /= max(len(params[equation.lags]), 1)
    params[0] = {"identity": size / 2, "multiplicative": np.log(size)}.get(link, params[0])
    if family == "negbin":
        params[-1] *= draw(st.sampled_from([1, 1e-3, 0]))
    return model._process.build_likelihood(), params


@pytest.mark.slow
@pytest.mark.parametrize("build", VECTOR_BUILDS)
@settings(max_examples=150)
@given(draw_problem())
def test_loglike_and_derivatives_match_scalar_kernel(build, problem):
    likelihood, params = problem
    scalar = likelihood.objective()
    vector = call_with_simd_build(build, likelihood.build_solver_objective)
    assert type(vector) is simd.BUILDS[build].Likelihood
    assert vector.loglike(params) == pytest.approx(scalar.loglike(params), rel=1e-10)
    score, information = scalar.score_and_information(params)
    outer = scalar.compute_information_and_opg(params)[1]
    errors = np.abs(vector.score_and_information(params)[0] - score)
    assert (errors <= 1e-10 * (np.abs(score) + np.sqrt(outer.diagonal()) + 1)).all()
    assert_close(vector.score_and_information(params)[1], information)
    assert_close(vector.compute_information_and_opg(params)[1], outer)


@pytest.mark.parametrize("build", VECTOR_BUILDS)
@pytest.mark.parametrize("link", LINKS)
def test_loglike_is_negative_infinity_at_invalid_params(build, link):
    likelihood = cm.INGARCH(counts(100), link=link, family="negbin")._process.build_likelihood()
    vector = call_with_simd_build(build, likelihood.build_solver_objective)
    for params in ([-2000, 0.1, 0.1, 0.2], [1e200, 0.1, 0.1, 0.2], [np.nan, 0.1, 0.1, 0.2]):
        assert vector.loglike(np.array(params, float)) == -np.inf


def simulate_weak_dependence(length, seed):
    """Return weakly dependent counts, with enough positive values for the solver to use its
    approximation.
    """
    return cm.INGARCH.simulate_from([3, 0.04, 0.3, 0.1], length, family="negbin", rng=seed)


@pytest.mark.parametrize("build", VECTOR_BUILDS)
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("family", ["poisson", "negbin", "zinb"])
def test_fit_bse_and_bootstrap_match_scalar_kernel(build, link, family):
    def fit_and_bootstrap(y):
        results = cm.INGARCH(y, np.cos(np.arange(400)) ** 2, link=link, family=family).fit()
        return results.llf, results.bse["x1"], results.test_gof(3, rng=0).replicates

    with ignore_package_warnings():
        for y in (counts(400), simulate_weak_dependence(400, 0), simulate_weak_dependence(400, 1)):
            actual, expected = (
                call_with_simd_build(name, lambda y=y: fit_and_bootstrap(y))
                for name in (build, "scalar")
            )
            assert actual[0] == pytest.approx(expected[0], abs=1e-6)
            assert_allclose(np.hstack(actual[1:]), np.hstack(expected[1:]), rtol=2e-3)


def simulate_forecast_paths(link, family, params, **options):
    y = counts(50).astype(float)
    y[-2] = np.nan if options else y[-2]
    results = cm.INGARCH(y, obs_lags=[1, 3], link=link, family=family, **options).filter(params)
    return results.get_forecast(4, repetitions=20_003, rng=0).paths.to_numpy()


@pytest.mark.parametrize("options", [{}, {"missing": "skip"}])
@pytest.mark.parametrize(
    ("link", "family", "params"),
    [
        ("identity", "poisson", [1, 0.3, 0.1, 0.4]),
        ("identity", "negbin", [90, 0.3, 0.1, 0.2, 0.05]),
        ("log", "negbin", [0.5, 0.4, -0.1, 0.4, 0.5]),
        ("log", "zip", [0.5, 0.4, 0.1, 0.2, 0.2]),
        ("multiplicative", "negbin", [3, 0.4, 0.1, 0.3, 2]),
    ],
)
def test_forecast_paths_match_scalar_distribution_and_agree_across_builds(
    link, family, params, options
):
    scalar, first_build, *other_builds = (
        call_with_simd_build(name, lambda: simulate_forecast_paths(link, family, params, **options))
        for name in simd.BUILDS
    )
    for actual, expected in zip(
        [*first_build, first_build.sum(0)], [*scalar, scalar.sum(0)], strict=True
    ):
        assert stats.ks_2samp(actual, expected).pvalue > 1e-3
    for other in other_builds:
        assert_array_equal(other, first_build)


@pytest.mark.parametrize("build", VECTOR_BUILDS)
@pytest.mark.parametrize(("mean", "dispersion"), [(0.01, 0), (7, 0), (170, 0), (3, 15), (60, 0.5)])
def test_simulate_matches_inverse_transform_sampling(build, mean, dispersion):
    model = cm.INGARCH(counts(20), obs_lags=0, mean_lags=0, family="negbin")
    empty = np.empty(0)
    family = FAMILIES["negbin"].kernel()
    draws, _ = simd.BUILDS[build].simulate(
        model._process.equation.kernel, np.array([mean, dispersion], float), family, empty, empty,
        np.empty((1, 0)), np.zeros(1), None, 50_001, np.random.default_rng(0),
    )  # fmt: skip
    distribution = stats.poisson(mean)
    if dispersion:
        distribution = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
    assert_array_equal(draws[:, 0], distribution.ppf(np.random.default_rng(0).random(50_001)))


@pytest.mark.slow
def test_environment_variable_selects_build():
    def run_with_build(name):
        code = "from countmodels._cext.ingarch import simd; print(simd.chosen)"
        environment = os.environ | {"COUNTMODELS_KERNELS": name}
        return subprocess.run(
            [sys.executable, "-c", code], env=environment, capture_output=True, text=True
        )

    assert run_with_build("scalar").stdout.strip() == "None"
    assert "this machine has ['scalar', 'portable'" in run_with_build("fastest").stderr
