"""Copula families of more than two series, and the Student's t copula."""

import math
from functools import partial
from itertools import product

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import countmodels as cm
from countmodels.copula._families import COPULA_FAMILIES
from countmodels.copula._ranks import evaluate_empirical_copula
from helpers import differentiate_numerically
from structural_studies import build_true_copula

ARCHIMEDEAN = {
    "clayton": lambda t, u: (sum(v**-t - 1 for v in u) + 1) ** (-1 / t),
    "gumbel": lambda t, u: mpmath.exp(-(sum((-mpmath.log(v)) ** t for v in u) ** (1 / t))),
    "frank": lambda t, u: (
        -mpmath.log(
            1 + mpmath.fprod(mpmath.expm1(-t * v) for v in u) / mpmath.expm1(-t) ** (len(u) - 1)
        )
        / t
    ),
}
CORR = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])


def build_student_copula(size, df):
    """Return the copula family, its parameters, and the equivalent SciPy distribution."""
    corr = CORR[:size, :size]
    params = np.append(corr[np.triu_indices(size, 1)], df)
    return build_true_copula("student", size)[0], params, stats.multivariate_t(shape=corr, df=df)


def draw_points(size, count=6):
    return np.random.default_rng(0).uniform(0.01, 0.99, (count, size))


@pytest.mark.parametrize("copula", ARCHIMEDEAN)
@settings(max_examples=12)
@given(st.lists(st.floats(0.001, 0.999), min_size=3, max_size=5), st.floats(0.01, 0.9))
def test_density_equals_derivative_of_reference_cdf(copula, u, tau):
    family = build_true_copula(copula, len(u))[0]
    theta = family.from_tau(np.array([tau]))
    with mpmath.workdps(250):
        step = mpmath.mpf(10) ** -10
        cdf = partial(ARCHIMEDEAN[copula], mpmath.mpf(theta[0]))
        # The probability of a small cube around u.
        mass = sum(
            math.prod(signs) * cdf([v + sign * step / 2 for v, sign in zip(u, signs, strict=True)])
            for signs in product((-1, 1), repeat=len(u))
        )
        expected_cdf = float(cdf(list(map(mpmath.mpf, u))))
        expected_logpdf = float(mpmath.log(mass / step ** len(u)))
    assert_allclose(family.cdf(np.array([u]), theta), expected_cdf, rtol=1e-9)
    assert_allclose(family.logpdf(np.array([u]), theta), expected_logpdf, atol=1e-8)


@pytest.mark.parametrize("copula", COPULA_FAMILIES)
@settings(max_examples=6)
@given(st.floats(0, 0.95))
def test_four_dimensional_samples_match_cdf(copula, tau):
    family = build_true_copula(copula, 4)[0]
    params = family.from_tau(np.full(6, tau))
    query_points = np.sqrt(draw_points(4))
    u = family.sample(20_000, params, np.random.default_rng(0))
    proportions = (u[:, None] <= query_points).all(axis=2).mean(axis=0)
    assert_allclose(proportions, family.cdf(query_points, params), atol=0.014)
    assert_allclose((u < 0.2).mean(axis=0), 0.2, atol=0.012)
    assert stats.kendalltau(*u[:, 2:].T).statistic == pytest.approx(tau, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("copula", ARCHIMEDEAN)
def test_fifty_series_fit_has_finite_loglike_at_bounds(copula):
    family, theta = build_true_copula(copula, 50)
    u = family.sample(150, theta, np.random.default_rng(0))
    results = cm.CopulaCHARN(u, copula=copula, margins="none").fit()
    assert abs(results.params - theta).item() < 3 * results.bse.item()
    assert results.model.loglike([family.lower]) == pytest.approx(0, abs=1e-3)
    assert np.isfinite(results.model.loglike([family.upper]))


@pytest.mark.slow
@pytest.mark.parametrize("copula", ["clayton", "gaussian"])
@pytest.mark.parametrize("estimator", ["pml", "trimmed_pml"])
def test_bse_of_twelve_series_matches_empirical_std(copula, estimator):
    family, truth = build_true_copula(copula, 12)
    rng = np.random.default_rng(0)
    models = [
        cm.CopulaCHARN(family.sample(300, truth, rng), copula=copula, margins="none")
        for _ in range(40 if copula == "clayton" else 15)
    ]
    fits = [model.fit(estimator=estimator) for model in models]
    empirical_std = np.std([fit.params for fit in fits], axis=0, ddof=1).mean()
    assert np.mean([fit.bse for fit in fits[:5]]) == pytest.approx(empirical_std, rel=0.25)


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("df", [1.0, 4.5, 100.0])
def test_student_copula_matches_scipy(size, df):
    (family, params, distribution) = build_student_copula(size, df)
    u = draw_points(size)
    z = stats.t.ppf(u, df)
    expected = distribution.logpdf(z) - stats.t.logpdf(z, df).sum(axis=1)
    assert_allclose(family.logpdf(u, params), expected, atol=1e-8)
    expected = distribution.cdf(z, maxpts=30_000, random_state=0)
    assert_allclose(family.cdf(u, params), expected, atol=2e-5 if size == 2 else 2e-3)


def test_student_derivatives_match_finite_differences():
    family, params, _ = build_student_copula(3, 4.5)
    u = family.sample(40, params, np.random.default_rng(0))
    scores, information, _ = family.compute_scores_and_information(u, params)
    assert_allclose(scores, family.scores(u, params))
    assert_allclose(
        scores, differentiate_numerically(lambda p: family.logpdf(u, p), params), atol=1e-6
    )
    expected = -differentiate_numerically(lambda p: family.scores(u, p).sum(axis=0), params, 1e-3)
    assert_allclose(information, expected, rtol=1e-4, atol=1e-4)


def test_student_fit_maximizes_scipy_pseudo_likelihood():
    values = build_student_copula(2, 4)[2].rvs(400, random_state=0)
    u = stats.rankdata(values, axis=0) / 401

    def compute_loss(params):
        z = stats.t.ppf(u, params[1])
        r, df = params
        joint = stats.multivariate_t.logpdf(z, shape=[[1, r], [r, 1]], df=df)
        return stats.t.logpdf(z, df).sum() - joint.sum()

    solution = optimize.minimize(compute_loss, [0.5, 5], method="Nelder-Mead")
    model = cm.CopulaCHARN(values, copula="student", margins="none")
    pml = model.fit()
    tau = model.fit(estimator="tau")
    assert_allclose([*pml.params, pml.llf], [*solution.x, -solution.fun], rtol=1e-4)
    r = np.sin(np.pi / 2 * stats.kendalltau(*values.T).statistic)
    df = optimize.minimize_scalar(lambda df: compute_loss([r, df]), bounds=(1, 100)).x
    assert_allclose(tau.params, [r, df], rtol=1e-4)
    low, high = 1 / (
        1 / pml.params.iloc[1] + np.r_[1.96, -1.96] * (pml.bse / pml.params**2).iloc[1]
    )
    assert f"{low:.2f} to {high:.2f}" in " ".join(str(pml.summary()).split())


def test_bse_is_positive_with_indefinite_hessian():
    model = cm.CopulaCHARN(
        build_student_copula(3, 4)[2].rvs(200, random_state=0), copula="student", margins="none"
    )
    params = [0, 0, 0, 60]
    assert np.linalg.eigvalsh(model.hessian(params)).max() > 0
    assert (model.filter(params).bse > 0).all()


def test_boundary_warning_suggests_alternative():
    rng = np.random.default_rng(0)
    with pytest.warns(cm.BoundaryWarning, match="copula='gaussian'"):
        light_tailed = rng.uniform(size=(300, 2)) @ [[1, 1], [1, -1]]
        results = cm.CopulaCHARN(light_tailed, copula="student", margins="none").fit()
    assert results.bse.isna().tolist() == [False, True]
    with pytest.warns(cm.BoundaryWarning, match="volatility"):
        common_volatility = rng.normal(size=(300, 2)) * np.exp(5 * rng.normal(size=(300, 1)))
        cm.CopulaCHARN(common_volatility, copula="student", margins="none").fit()
    anticorrelated = rng.normal(size=(300, 3))
    anticorrelated -= 0.9 * anticorrelated.mean(axis=1, keepdims=True)
    for copula in ARCHIMEDEAN:
        with pytest.warns(cm.BoundaryWarning, match="negative dependence"):
            cm.CopulaCHARN(anticorrelated, copula=copula, margins="none").fit()
    with pytest.raises(cm.InputError, match="51 series"):
        cm.CopulaCHARN(rng.normal(size=(99, 51)), copula="frank")


@given(st.integers(1, 200), st.integers(1, 5))
def test_empirical_copula_counts_tied_rows(rows, size):
    rng = np.random.default_rng([rows, size])
    sample = rng.integers(1, 6, (rows, size)) / 6
    query_points = rng.integers(0, 7, (30, size)) / 6
    assert_allclose(
        evaluate_empirical_copula(sample, query_points),
        (sample[:, None] <= query_points).all(axis=2).mean(axis=0),
    )
