"""The matrix INAR's lags and innovations, against NumPy and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import countmodels as cm
from countmodels.effects._causality import compute_chi_bar_squared_sf
from helpers import ignore_package_warnings, raises_input_error
from matrix_studies import (
    OVERDISPERSED_OPTIONS,
    SEASONAL_OPTIONS,
    SHAPE,
    build_true_params,
    simulate_counts,
)


def simulate_from_options(options, length=300):
    truth = build_true_params(options)
    return truth, simulate_counts(truth, options, np.random.default_rng(0), length=length)


def filter_at_true_params(options, length=300):
    truth, counts = simulate_from_options(options, length)
    return cm.MatrixINAR(counts, **options).filter(truth), counts.to_numpy()


def build_transition_matrix(results, lag):
    a, b, c = (results.matrices[letter][lag].to_numpy() for letter in "ABC")
    return np.kron(a, np.eye(3)) + np.kron(np.eye(2), b) + np.diag(c.ravel())


def compute_survivor_means(results, counts):
    """Return the conditional mean of the thinned past counts, from period 12 on."""
    return sum(counts[12 - lag : -lag] @ build_transition_matrix(results, lag).T for lag in (1, 12))


def test_poisson_loglike_with_two_lags_matches_reference():
    results, counts = filter_at_true_params(SEASONAL_OPTIONS)
    means = compute_survivor_means(results, counts) + results.matrices["D"].to_numpy().ravel()
    assert_allclose(results.fittedvalues, means)
    assert results.llf == pytest.approx(stats.poisson.logpmf(counts[12:], means).sum())


def test_negbin_loglike_matches_convolution():
    results, counts = filter_at_true_params(SEASONAL_OPTIONS | {"innovation": "negbin"}, 60)
    innovation_support = np.arange(counts.max() + 1)[:, None, None]
    means = results.matrices["D"].to_numpy().ravel()
    innovation_pmf = stats.nbinom.pmf(innovation_support, 1 / 0.4, 1 / (1 + 0.4 * means))
    terms = (
        stats.poisson.pmf(counts[12:] - innovation_support, compute_survivor_means(results, counts))
        * innovation_pmf
    )
    assert results.llf == pytest.approx(np.log(terms.sum(axis=0)).sum())


def test_least_squares_with_two_lags_matches_per_series_ols():
    _, counts = simulate_from_options(SEASONAL_OPTIONS)
    with ignore_package_warnings():
        results = cm.MatrixINAR(counts, structure="full", **SEASONAL_OPTIONS).fit(estimator="iclse")
    y = counts.to_numpy()
    design = np.column_stack([np.ones(288), y[11:-1], y[:-12]])
    assert_allclose(results.fittedvalues, design @ np.linalg.lstsq(design, y[12:])[0])


def test_stationary_moments_match_simulation():
    results, counts = filter_at_true_params(OVERDISPERSED_OPTIONS, 200_000)
    total = build_transition_matrix(results, 1) + build_transition_matrix(results, 12)
    assert results.persistence == pytest.approx(np.abs(np.linalg.eigvals(total)).max())
    assert_allclose(results.stationary_mean, counts.mean(axis=0), rtol=0.01)
    assert_allclose(results.stationary_cov, np.cov(counts.T), rtol=0.02, atol=0.3)
    expected_acf = [np.corrcoef(series[12:], series[:-12])[0, 1] for series in counts.T]
    assert_allclose(results.acf(12).iloc[12], expected_acf, atol=0.01)


@pytest.mark.slow
def test_innovation_covariance_matches_copula_draws():
    results, _ = filter_at_true_params(OVERDISPERSED_OPTIONS, 60)
    means = results.matrices["D"].to_numpy().ravel()
    normal = np.random.default_rng(0).multivariate_normal([0] * 6, results.copula_corr, 100_000)
    draws = stats.nbinom.ppf(stats.norm.cdf(normal), 1 / 0.4, 1 / (1 + 0.4 * means))
    assert_allclose(results.innovation_cov, np.cov(draws.T), rtol=0.03, atol=0.15)


def test_total_forecast_variance_sums_survivors_and_innovations():
    results, _ = filter_at_true_params(OVERDISPERSED_OPTIONS, 60)
    total = results.get_forecast(1, repetitions=100_000).total().summary_frame().iloc[0]
    survivor_mean = total["mean"] - results.matrices["D"].sum().sum()
    assert total["std"] ** 2 == pytest.approx(
        survivor_mean + results.innovation_cov.sum().sum(), 0.02
    )


def test_impulse_responses_match_recursion():
    results, _ = filter_at_true_params(SEASONAL_OPTIONS, 60)
    lag_1_matrix = build_transition_matrix(results, 1)
    lag_12_matrix = build_transition_matrix(results, 12)
    power = np.linalg.matrix_power
    responses = results.impulse_responses(13)
    assert_allclose(responses.loc[12], power(lag_1_matrix, 12) + lag_12_matrix)
    assert_allclose(
        responses.loc[13],
        power(lag_1_matrix, 13) + lag_1_matrix @ lag_12_matrix + lag_12_matrix @ lag_1_matrix,
    )


def test_row_test_detects_effect_only_at_lag_12():
    truth = build_true_params(SEASONAL_OPTIONS, between_rows=0)
    truth["obs.L12.mode1[0,1]"] = 0.2
    counts = simulate_counts(truth, SEASONAL_OPTIONS, np.random.default_rng(0))
    assert cm.MatrixINAR(counts, **SEASONAL_OPTIONS).fit().test_row_effects().pvalue < 1e-6


@pytest.mark.parametrize("correlation", [0, 0.7, -0.7])
def test_bivariate_chi_bar_squared_tail_matches_closed_form(correlation):
    orthant_probability = 0.25 + np.arcsin(correlation) / (2 * np.pi)
    expected = 0.5 * stats.chi2.sf(4, 1) + orthant_probability * stats.chi2.sf(4, 2)
    precision = np.linalg.inv([[4, 2 * correlation], [2 * correlation, 1]])
    assert compute_chi_bar_squared_sf(4, precision) == pytest.approx(expected, abs=0.003)


def test_copula_fit_reports_composite_likelihood():
    results = cm.MatrixINAR(
        simulate_from_options(OVERDISPERSED_OPTIONS)[1], **OVERDISPERSED_OPTIONS
    ).fit()
    assert "omits the copula" in " ".join(str(results.summary()).split())
    assert np.isnan(results.scores()["joint_log"])
    with raises_input_error("wald_test()"):
        results.compare_lr_test(results)


def test_matrix_inar_rejects_invalid_lags_and_innovation():
    counts = np.ones((30, *SHAPE))
    with pytest.raises(cm.InputError, match="at least one lag"):
        cm.MatrixINAR(counts, obs_lags=0)
    with pytest.raises(cm.InputError, match="'negbin'"):
        cm.MatrixINAR(counts, innovation="zip")
