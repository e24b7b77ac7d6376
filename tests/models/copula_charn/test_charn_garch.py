"""ARMA-GARCH marginal models, against arch and a reference recursion."""

import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, signal, stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import countmodels as cm
from charn_studies import GARCH_PARAMS, simulate_garch_series
from countmodels._cext.copula_charn.garch import ArmaGarch
from helpers import differentiate_numerically, ignore_package_warnings, raises_input_error

VALUES = simulate_garch_series("gumbel", 600, 2, np.random.default_rng(0))


def build_garch_model(values=VALUES, exog=None, **options):
    return cm.CopulaCHARN(values, exog, margins="arma_garch", **options)


@pytest.fixture(scope="module")
def arma():
    return build_garch_model(ma_lags=1).fit()


def run_reference_filter(params, y, x, lags, p, backcast):
    """Return each period's error, variance and log-likelihood."""
    coefficients, ma, (omega,), alphas, betas = np.split(
        params, np.cumsum([x.shape[1], len(lags), 1, p])
    )
    errors = [0.0] * 9
    squares = [backcast] * 9
    variances = [backcast] * 9
    for regression_residual in (y - x @ coefficients).tolist():
        variance = omega + sum(a * squares[-1 - k] for k, a in enumerate(alphas))
        variance += sum(b * variances[-1 - k] for k, b in enumerate(betas))
        error = regression_residual - sum(m * errors[-lag] for m, lag in zip(ma, lags, strict=True))
        errors.append(0 if np.isnan(regression_residual) else error)
        squares.append(variance if np.isnan(regression_residual) else error**2)
        variances.append(variance)
    terms = stats.norm.logpdf(errors[9:], scale=np.sqrt(variances[9:]))
    return errors[9:], variances[9:], np.where(np.isnan(y), 0, terms)


@settings(max_examples=12)
@given(st.sets(st.integers(1, 5), max_size=2), st.integers(1, 2), st.integers(0, 2), st.booleans())
def test_kernel_matches_reference_recursion(lags, p, q, has_missing_values):
    rng = np.random.default_rng([p, q])
    lags = sorted(lags)
    y = rng.normal(size=30)
    x = rng.normal(size=(30, 2))
    if has_missing_values:
        y[[0, 11, 12, 29]] = np.nan
    params = rng.uniform(0.1, 0.3, 3 + len(lags) + p + q)
    kernel = ArmaGarch(y, x, lags, p, q, 0.7)
    *filtered, terms = run_reference_filter(params, y, x, lags, p, 0.7)
    assert_allclose(kernel.filter(params), filtered, atol=1e-12)
    assert kernel.loglike(params) == pytest.approx(terms.sum())
    scores = differentiate_numerically(
        lambda point: run_reference_filter(point, y, x, lags, p, 0.7)[2], params
    )
    assert_allclose(kernel.score_obs(params), scores, atol=1e-6)
    hessian = differentiate_numerically(lambda point: kernel.score_obs(point).sum(axis=0), params)
    assert_allclose(kernel.score_and_information(params)[1], -hessian, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("order", [(1, 1), (2, 0)])
def test_marginals_without_ma_terms_match_arch(order):
    x = np.random.default_rng(1).normal(3, 2, (600, 1))
    values = VALUES + 0.5 * x
    results = build_garch_model(values, x, obs_lags=[1, 2], garch_order=order).fit()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from arch import arch_model

        model = arch_model(values[:, 1], x, "ARX", 2, p=order[0], q=order[1], rescale=False)
        arch_results = model.fit(disp="off", tol=1e-12)
        expected = arch_results.forecast(horizon=4, x=np.ones((1, 4)), reindex=False)
    # arch has the covariates after the lags.
    rows = [0, 2, 3, 1, 4, 5, 6]
    assert_allclose(results.margin_params.iloc[rows, 1], arch_results.params, atol=1e-4)
    assert_allclose(results.margin_bse.iloc[rows, 1], arch_results.std_err, rtol=0.01)
    assert_allclose(results.resid.iloc[:, 1], arch_results.std_resid[2:], atol=1e-3)
    forecast = results.get_forecast(4, np.ones((4, 1)), repetitions=40_000)
    assert_allclose(forecast.predicted_mean.iloc[:, 1], expected.mean.iloc[0], atol=1e-3)
    assert_allclose(forecast.var_pred_mean.iloc[:, 1], expected.variance.iloc[0], rtol=0.02)


def test_fit_with_ma_terms_maximizes_reference_likelihood(arma):
    y = VALUES[1:, 0]
    x = np.c_[np.ones(599), VALUES[:-1, 0]]
    initial_residuals = (y - x @ np.linalg.lstsq(x, y)[0])[:75]
    backcast = np.average(initial_residuals**2, weights=0.94 ** np.arange(75))

    def compute_loss(params):
        errors = signal.lfilter([1], [1, params[2]], y - x @ params[:2])
        arch_terms = params[3] + params[4] * np.r_[backcast, errors[:-1] ** 2]
        variances = signal.lfilter([1], [1, -params[5]], arch_terms, zi=[params[5] * backcast])[0]
        return (np.log(variances) + errors**2 / variances).sum() / 2

    bounds = [(None, None)] * 2 + [(0.001, 0.99)] * 4
    solution = optimize.minimize(
        compute_loss, list(GARCH_PARAMS.values()), bounds=bounds, tol=1e-14
    )
    assert list(arma.margin_params.index) == list(GARCH_PARAMS)
    assert_allclose(arma.margin_params[0], solution.x, atol=1e-4)


def test_forecast_moments_match_reference_recursions(arma):
    intercept, ar, ma, omega, alpha, beta = arma.margin_params.to_numpy()
    error = VALUES[-1] - arma.fittedvalues.to_numpy()[-1]
    means = [intercept + ar * VALUES[-1] + ma * error]
    variances = [omega + alpha * error**2 + beta * arma.volatility.to_numpy()[-1] ** 2]
    weights = [np.ones(2), ar + ma]
    for _ in range(5):
        means.append(intercept + ar * means[-1])
        variances.append(omega + (alpha + beta) * variances[-1])
        weights.append(ar * weights[-1])
    forecast_variances = [
        sum(weights[k] ** 2 * variances[h - k] for k in range(h + 1)) for h in range(6)
    ]
    forecast = arma.get_forecast(6, repetitions=40_000)
    assert_allclose(forecast.predicted_mean, means, rtol=1e-9)
    assert_allclose(forecast.var_pred_mean.iloc[0], forecast_variances[0], rtol=1e-9)
    assert_allclose(forecast.var_pred_mean, forecast_variances, rtol=0.02)
    assert_allclose(forecast.paths.var(axis=1)[2:], np.ravel(forecast_variances)[2:], rtol=0.06)


def test_ljung_box_df_accounts_for_arma_terms(arma):
    expected = acorr_ljungbox(arma.resid[0], [10], model_df=2)
    assert_allclose(arma.test_serial_correlation(10).table.iloc[0], expected.iloc[0])


def test_missing_values_do_not_affect_other_marginal(arma):
    values = VALUES.copy()
    values[100:110, 0] = np.nan
    results = build_garch_model(values, ma_lags=1, missing="skip").fit()
    assert results.nobs == arma.nobs - 11
    assert_allclose(results.margin_params[1], arma.margin_params[1])
    assert (abs(results.margin_params[0] - arma.margin_params[0]) < arma.margin_bse[0]).all()
    values[-1, 1] = np.nan
    with pytest.raises(cm.InputError, match="missing value"):
        build_garch_model(values, missing="skip").fit().forecast()


def test_missing_arch_fails_fit_but_not_loaded_results(arma, monkeypatch, tmp_path):
    arma.save(tmp_path / "fit")
    monkeypatch.setitem(sys.modules, "arch.univariate", None)
    with pytest.raises(ImportError, match="'arch' extra"):
        build_garch_model().fit()
    loaded = cm.load(tmp_path / "fit")
    assert_allclose(loaded.forecast(3), arma.forecast(3))
    assert_allclose(
        *(results.test_gof(3, rng=0).replicates for results in (loaded, arma)), rtol=1e-5
    )


def test_margin_params_are_matched_by_label(arma):
    reordered = build_garch_model(
        ma_lags=1, margin_params=arma.margin_params.iloc[::-1, ::-1]
    ).fit()
    assert_allclose(reordered.resid, arma.resid)
    with pytest.warns(cm.ConvergenceWarning, match="not at a maximum"):
        build_garch_model(ma_lags=1, margin_params=0.9 * arma.margin_params).fit()


def test_nonstationarity_warning_names_series():
    noise = np.random.default_rng(0).normal(size=(601, 2))
    for series, options, message in [
        (VALUES[:, 0].cumsum(), {}, "unit root"),
        (noise[1:, 0] * np.geomspace(1, 100, 600), {}, "sum to 1"),
    ]:
        with pytest.warns(cm.NonStationaryWarning) as warning_list:
            build_garch_model(pd.DataFrame({"odd": series, "usual": VALUES[:, 1]}), **options).fit()
        assert any(message in str(warning.message) for warning in warning_list)
        assert all("'odd'" in str(warning.message) for warning in warning_list)
    with ignore_package_warnings(), pytest.warns(cm.NonStationaryWarning, match="not invertible"):
        margin_params = np.tile([[0], [-1], [1], [0.1], [0.5]], 2)
        build_garch_model(
            np.diff(noise, axis=0), obs_lags=0, ma_lags=1, margin_params=margin_params
        ).fit()


def test_summary_notes_zero_arch_coefficients():
    # Large and small errors alternate, which would need a negative alpha.
    alternating = np.random.default_rng(0).normal(size=600) * np.tile([1, 3], 300)
    results = build_garch_model(pd.DataFrame({"calm": alternating, "usual": VALUES[:, 1]})).fit()
    assert results.margin_bse.isna().sum().tolist() == [3, 0]
    assert "series 'calm' are 0" in " ".join(str(results.summary()).split())


def test_arma_garch_rejects_invalid_input():
    with pytest.raises(cm.InputError, match="margins='arma_garch'"):
        cm.CopulaCHARN(VALUES, ma_lags=1)
    with pytest.raises(cm.InputError, match="arma_garch"):
        _ = cm.CopulaCHARN(VALUES, margins="none").fit().margin_params
    with pytest.raises(cm.InputError, match="local_polynomial"):
        build_garch_model(bandwidth=1)
    for order in (1, (0, 1), (1, -1), (1.5, 1), (1, 1, 1)):
        with pytest.raises(cm.InputError, match="garch_order"):
            build_garch_model(garch_order=order)
    with raises_input_error("alpha.L1"):
        build_garch_model(margin_params=np.ones((4, 2)))
    with pytest.raises(cm.InputError, match="omega"):
        build_garch_model(margin_params=np.zeros((5, 2)))
    with raises_input_error("beta.L1"):
        build_garch_model(margin_params=np.ones((5, 2)))
    explosive_params = np.tile([[0], [9], [9], [1], [0.1], [0.5]], 2)
    with pytest.raises(cm.InputError, match="explode"):
        build_garch_model(obs_lags=0, ma_lags=2, margin_params=explosive_params).fit()
    with pytest.raises(cm.InputError, match="observations"):
        build_garch_model(VALUES[:8]).fit()
    with pytest.raises(cm.InputError, match="exactly"):
        build_garch_model(np.c_[VALUES[:, 0], np.arange(600)]).fit()
