"""The link, family and copula that a default call resolves, and the inference that follows."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.random import default_rng
from numpy.testing import assert_allclose
from scipy import stats

import countmodels as cm
import countmodels.formula.api as cmf
import default_studies
from helpers import build_daily_table, counts, differentiate_numerically

pytestmark = pytest.mark.filterwarnings("ignore::countmodels.CountModelsWarning")

UNIVARIATE = ["ingarch", "nonlinear_ingarch", "glarma", "latent_arma", "inar"]


def draw_negbin(rng, means, size=5):
    return rng.negative_binomial(size, size / (size + np.asarray(means)))


@pytest.mark.slow
@pytest.mark.parametrize("name", default_studies.SERIES_COUNTS)
def test_default_fit_estimates_negative_effect_with_overdispersed_intervals(name):
    rng = default_rng(0)
    ratio, _, coverage = default_studies.run_coverage_trial(name, 0.0, rng)
    assert ratio == pytest.approx(default_studies.TRUE_RATIO, abs=0.2)
    # Poisson intervals cover about 60% of these counts.
    assert coverage > 0.85


@pytest.mark.parametrize("name", UNIVARIATE)
def test_default_link_forecasts_season_below_reference_level(name):
    means = np.resize([24.0, 24, 24, 24, 24, 24, 6], 217)
    results = getattr(cmf, name)(
        "y ~ season(7)", build_daily_table(default_rng(0).poisson(means[:210]))
    ).fit()
    assert_allclose(results.forecast(7), means[210:], rtol=0.2)


@pytest.mark.parametrize(
    ("model_class", "params", "options"),
    [
        (cm.INGARCH, [2, 0.5, 0.1], {"link": "identity", "family": "poisson"}),
        (cm.INAR, [2, 0.5], {"link": "identity", "innovation": "poisson"}),
    ],
)
def test_default_fit_of_equidispersed_counts_equals_papers_model(model_class, params, options):
    endog = model_class.simulate_from(params, 400, rng=0)
    actual = model_class(endog).fit()
    expected = model_class(endog, **options).fit()
    pd.testing.assert_series_equal(actual.params, expected.params, rtol=1e-6)
    assert "Chosen from" not in str(actual.summary())


def test_summary_names_resolved_options():
    frame = build_daily_table(draw_negbin(default_rng(0), np.full(150, 20)), x=np.arange(150) % 2)
    text = " ".join(str(cmf.ingarch("y ~ x", frame).fit().summary()).split())
    assert "link='multiplicative'" in text
    assert "family='negbin'" in text


def test_filter_reads_positional_params_as_papers_model():
    endog = draw_negbin(default_rng(0), np.full(100, 20))
    exog = np.linspace(0, 1, 100)
    params = [10, 2, 0.3, 0.2]
    expected = cm.INGARCH(endog, exog, link="identity", family="poisson").filter(params)
    assert cm.INGARCH(endog, exog).filter(params).llf == expected.llf


def test_filter_reads_fitted_params_as_resolved_model():
    model = cm.INGARCH(draw_negbin(default_rng(0), np.full(100, 20)), np.linspace(0, 1, 100))
    results = model.fit()
    assert model.filter(results.params.to_numpy()).llf == pytest.approx(results.llf)


def test_least_squares_keeps_identity_link_of_matrix_model():
    rng = default_rng(0)
    endog = rng.poisson(6, (150, 2, 2))
    exog = rng.random(150)
    actual, expected = (
        cm.MatrixINAR(endog, exog, link=link).fit(estimator="iclse") for link in (None, "identity")
    )
    pd.testing.assert_series_equal(actual.params, expected.params)


@pytest.mark.parametrize("innovation", ["poisson", "negbin"])
def test_matrix_log_link_score_equals_numerical_derivative(innovation):
    rng = default_rng(0)
    endog = draw_negbin(rng, np.full((60, 2, 2), 6))
    exog = rng.normal(size=60)
    model = cm.MatrixINAR(endog, exog, link="log", innovation=innovation, copula="independent")
    params = pd.Series(rng.uniform(0.1, 0.3, len(model.param_names)), model.param_names)
    assert_allclose(
        model.score(params), differentiate_numerically(model.loglike, params), rtol=1e-5, atol=1e-5
    )


def test_detect_outbreaks_controls_size_on_overdispersed_counts():
    model = cm.INGARCH(draw_negbin(default_rng(0), np.full(400, 30)), mean_lags=0)
    alarms = cm.detect_outbreaks(model, 200, alpha=0.01)["alarm"]
    assert alarms.sum() <= stats.binom.ppf(0.999, 200, 0.01)


def test_change_test_and_monitor_control_size_on_overdispersed_counts():
    assert default_studies.default_sizes(30, 1, ["ingarch"]).max(axis=None) <= 20


@pytest.mark.slow
@pytest.mark.parametrize(("terms", "period_count"), [("x", 200), ("season(12)", 30)])
def test_likelihood_ratio_test_controls_size(terms, period_count):
    rejection_count = 0
    run_count = 100
    for seed in range(run_count):
        rng = default_rng(seed)
        frame = pd.DataFrame(
            {"y": draw_negbin(rng, np.full(period_count, 30)), "x": rng.random(period_count)}
        )
        full, restricted = (
            cmf.ingarch(f"y ~ {rhs}", frame, obs_lags=0, mean_lags=0).fit() for rhs in (terms, "1")
        )
        rejection_count += full.compare_lr_test(restricted).pvalue < 0.05
    assert rejection_count <= stats.binom.ppf(0.995, run_count, 0.05)


def test_default_forecast_total_includes_variance_of_estimated_mean():
    model = cm.INGARCH(default_rng(0).poisson(50, 24), obs_lags=0, mean_lags=0, family="poisson")
    results = model.fit(cov_type="nonrobust")
    mean = results.params["Intercept"]
    forecast = partial(results.get_forecast, 24, repetitions=20_000)
    # The total of 24 counts has variance 24 mean, and 24 times the sample mean adds as much again.
    assert forecast().cumulative().var_pred_mean.iloc[-1] == pytest.approx(48 * mean, rel=0.05)
    plain = forecast(parameter_uncertainty=False).cumulative()
    assert plain.var_pred_mean.iloc[-1] == pytest.approx(24 * mean, rel=0.05)


def test_filter_forecasts_at_given_params():
    results = cm.INGARCH(counts()).filter([1.5, 0.5, 0.25])
    expected = results.get_forecast(3, parameter_uncertainty=False).summary_frame()
    pd.testing.assert_frame_equal(results.get_forecast(3).summary_frame(), expected)


@pytest.mark.parametrize("name", ["tensor_ingarch", "endemic_epidemic", "matrix_inar"])
def test_default_copula_covers_total_under_shared_shock(name):
    assert default_studies.default_totals(3, 1, [name]).loc[name, "coverage"] > 85


def test_default_copula_stays_independent_without_shared_shock():
    model = cm.TensorINGARCH(default_rng(0).poisson(5, (200, 4)), obs_effects="diagonal")
    assert (model.copula, model.family) == ("independent", "poisson")


def test_backtest_resolves_family_on_first_training_window():
    rng = default_rng(0)
    endog = np.r_[rng.binomial(20, 0.5, 60), draw_negbin(rng, np.full(40, 10), 1)]
    model = cm.INGARCH(endog, mean_lags=0)
    assert model.family == "negbin"
    assert "dispersion" not in cm.backtest(model, 60, refit_every=20).fits
    assert cm.backtest(model, 90, refit_every=5).fits["dispersion"].notna().all()
