"""Invariants of every model in the registry."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.iolib.summary2 import summary_col

import countmodels as cm
from helpers import differentiate_numerically
from registry import every_case

pytestmark = every_case


def test_model_subclasses_statsmodels_with_one_loglike_term_per_period(case):
    model = case.model(60)
    assert isinstance(model, GenericLikelihoodModel)
    assert model.loglikeobs(case.params).shape == (60,)
    assert model.loglikeobs(case.params).sum() == pytest.approx(model.loglike(case.params))


def test_derivatives_match_finite_differences(case):
    model = case.model(60)
    expected = differentiate_numerically(model.loglikeobs, case.params)
    assert_allclose(model.score_obs(case.params), expected, atol=case.score_error)
    assert_allclose(model.score(case.params), expected.sum(axis=0), atol=10 * case.score_error)
    assert_allclose(
        model.hessian(case.params),
        differentiate_numerically(model.score, case.params),
        rtol=1e-4,
        atol=1000 * case.score_error,
    )


def test_fit_recovers_simulation_params(case):
    results = case.model(4000).fit()
    assert results.converged
    assert np.abs((results.params - case.params) / results.bse).max() < 4
    assert results.bse.max() < 0.5


def test_true_model_residuals_are_calibrated(case):
    results = case.model(4000).filter(case.params)
    assert_allclose(np.mean(results.resid_pearson**2, axis=0), 1, atol=0.15)
    assert_allclose(results.pit(5), 1, atol=0.15)
    assert np.abs(results.marginal_calibration().to_numpy()).max() < 0.03
    for residuals in pd.DataFrame(results.resid_quantile(0)).to_numpy().T:
        assert stats.kstest(residuals, "norm").pvalue > 1e-4
    assert results.test_serial_correlation().pvalue > 1e-4


def test_forecast_distribution_matches_simulated_paths(case):
    results = case.results()
    forecast = results.get_forecast(4, parameter_uncertainty=False)
    path_count = 40_000
    pmf = forecast.pmf().to_numpy()
    paths = results.simulate(4, anchor="end", repetitions=path_count, rng=1).to_numpy()
    frequencies = np.array(
        [np.bincount(row, minlength=pmf.shape[1])[: pmf.shape[1]] for row in paths]
    )
    assert_allclose(pmf.sum(axis=1), 1, atol=1e-8)
    assert_allclose(pmf.cumsum(axis=1), frequencies.cumsum(axis=1) / path_count, atol=0.015)
    assert_allclose(np.ravel(forecast.predicted_mean), pmf @ np.arange(pmf.shape[1]), rtol=1e-6)
    assert_allclose(np.ravel(forecast.predicted_mean), paths.mean(axis=1), rtol=0.03)
    assert_allclose(np.ravel(forecast.var_pred_mean), paths.var(axis=1), rtol=0.1)
    assert_array_equal(np.ravel(forecast.median), (pmf.cumsum(axis=1) < 0.5).sum(axis=1))
    assert_array_equal(np.ravel(forecast.mode), pmf.argmax(axis=1))


def test_stationary_moments_match_long_simulation(case):
    results = case.model(60).filter(case.params)
    series = pd.DataFrame(case.simulate(60_000, 1))
    if case.keeps_levels:
        series = results.simulate(60_000, anchor="end", rng=1)
    assert_allclose(results.stationary_mean, series.mean(), rtol=0.03)
    sample_acf = [[series[name].autocorr(lag) for name in series] for lag in range(4)]
    assert_allclose(pd.DataFrame(results.acf(3)), sample_acf, atol=0.03)


def test_append_equals_filter_on_full_series(case):
    counts = case.simulate(320)
    initial_results = case.model_class(counts[:300], **case.options).fit()
    full_model = case.model_class(counts, **case.options)
    appended = initial_results.append(counts[300:])
    assert appended.llf == pytest.approx(full_model.loglike(initial_results.params))
    assert appended.forecast(2).equals(full_model.filter(initial_results.params).forecast(2))
    assert_allclose(appended.fittedvalues[-20:-19], initial_results.forecast(1))
    assert initial_results.append(counts[300:], refit=True).llf == pytest.approx(
        full_model.fit().llf
    )


def test_outputs_preserve_dates_and_names(case):
    results = case.results()
    assert str(results.fittedvalues.index[-1]) == "2014-12"
    assert list(map(str, results.forecast(2).index)) == ["2015-01", "2015-02"]
    assert list(results.params.index) == list(results.cov_params()) == results.model.param_names
    assert results.model.param_names[-1] in str(summary_col([results, results]))
    assert f"{results.llf:.3f}" in str(results.summary())
    free_param_count = len(case.params) - case.fixed
    assert results.aic == pytest.approx(2 * free_param_count - 2 * results.llf)


def summarize_forecast(results):
    return results.get_forecast(2, repetitions=640).summary_frame()


summarize_original_forecast = cache(summarize_forecast)


@pytest.mark.parametrize("route", ["save", "pickle", "save without data"])
def test_storage_round_trip_preserves_results(case, route, tmp_path):
    results = case.results()
    if route == "pickle":
        loaded = pickle.loads(pickle.dumps(results))
    else:
        results.save(tmp_path / "fit", remove_data=route != "save")
        loaded = cm.load(tmp_path / "fit", trusted=callable(case.options.get("mean")))
    assert type(loaded) is type(results)
    assert str(loaded.summary()) == str(results.summary())
    assert summarize_forecast(loaded).equals(summarize_original_forecast(results))
    if route == "save without data":
        with pytest.raises(cm.InputError, match="remove_data"):
            loaded.scores()
    else:
        assert loaded.resid.equals(results.resid)


def test_seeded_gof_is_independent_of_n_jobs(case):
    serial, threaded = (case.results().test_gof(19, rng=5, n_jobs=jobs) for jobs in (1, 2))
    assert_array_equal(serial.replicates, threaded.replicates)
    assert serial.pvalue == threaded.pvalue >= 1 / 20
    assert len(set(serial.replicates)) > 10
