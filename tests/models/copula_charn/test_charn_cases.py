"""Invariants of every model of continuous series, and their studies with few replications."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import countmodels as cm
from countmodels.core._specification import get_fit
from helpers import differentiate_numerically
from registry.charn import CONTINUOUS_CASES, every_continuous_case


@every_continuous_case
def test_score_is_zero_at_estimates(case):
    model = case.results.model
    params = case.results.params.to_numpy()
    perturbed = 0.9 * params
    assert_allclose(
        model.score(perturbed), differentiate_numerically(model.loglike, perturbed), rtol=1e-4
    )
    assert_allclose(model.score(params) * case.results.bse, 0, atol=1e-3)


@every_continuous_case
def test_fit_is_invariant_to_location_and_scale(case):
    names = list(case.series)
    results = case.results
    data = case.data.assign(**{name: 1e-4 * (case.data[name] + 50) for name in names})
    scaled = case.model(data).fit()
    assert_allclose(scaled.params, results.params, rtol=1e-6)
    actual, expected = (
        fit.get_forecast(3, case.future(3), repetitions=50).paths for fit in (scaled, results)
    )
    assert_allclose(1e4 * actual - 50, expected, atol=1e-4)


@every_continuous_case
def test_forecast_has_labels_and_matches_paths(case):
    results = case.results
    series_count = len(case.series)
    forecast = results.get_forecast(3, case.future(3), repetitions=4000)
    frame = forecast.summary_frame(0.2)
    paths = forecast.paths
    assert forecast.median.index.equals(pd.date_range(case.data.index[-1], periods=4)[1:])
    assert list(forecast.median.columns) == list(case.series)
    assert (abs(paths.mean(axis=1) - frame["mean"]) < 0.07 * frame["std"]).all()
    assert_allclose(paths.std(axis=1), frame["std"], rtol=0.15)
    assert_allclose(paths.le(frame["lower"], axis=0).mean(axis=1), 0.1, atol=0.02)
    tau = stats.kendalltau(*paths.to_numpy()[:2]).statistic
    assert tau == pytest.approx(results.kendall_tau.iloc[0, 1], abs=0.04)
    assert_allclose(results.forecast(1, case.future(1)).iloc[0], frame["mean"][:series_count])


@every_continuous_case
def test_results_round_trip(case, tmp_path):
    def get_paths(results):
        return results.get_forecast(3, case.future(3), repetitions=20).paths

    case.results.save(tmp_path / "fit")
    for loaded in (cm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(case.results))):
        assert str(loaded.summary()) == str(case.results.summary())
        assert_allclose(get_paths(loaded), get_paths(case.results), atol=1e-10)
    case.results.save(tmp_path / "small", remove_data=True)
    loaded.remove_data()
    for without_data in (loaded, cm.load(tmp_path / "small")):
        assert without_data.bse.equals(case.results.bse)
        assert f"{case.results.llf:.3f}" in str(without_data.summary())
        with pytest.raises(cm.InputError, match="data"):
            (lambda without_data=without_data: get_paths(without_data))()


@every_continuous_case
def test_gof_is_independent_of_thread_count(case):
    serial, parallel = (case.results.test_gof(4, rng=0, n_jobs=jobs) for jobs in (1, 2))
    assert_allclose(serial.replicates, parallel.replicates, rtol=1e-9)
    without_refit = case.results.test_gof(4, rng=0, refit_margins=False)
    assert without_refit.statistic == serial.statistic
    assert not np.allclose(without_refit.replicates, serial.replicates)


@pytest.mark.parametrize("margins", ["local_polynomial", "parametric"])
@pytest.mark.parametrize("cross_lags", [False, True])
def test_two_step_forecast_marginalizes_first_step(margins, cross_lags):
    values = CONTINUOUS_CASES["charn-smooth"].data[["a", "b"]]
    results = cm.CopulaCHARN(values, margins=margins, cross_lags=cross_lags).fit()
    forecast = results.get_forecast(2, repetitions=500)
    resid = results.resid["b"]
    first_step = forecast.paths.to_numpy()[:2].T
    margin = get_fit(results).process.sample.margins[1]
    lag_columns = slice(1 - cross_lags, None)
    # The volatility function's inputs are clipped to the range of the data.
    clipped = np.clip(first_step, values[:-1].min().to_numpy(), values[:-1].max().to_numpy())
    mean = margin.predict(first_step[:, lag_columns])[0]
    scale = margin.predict(clipped[:, lag_columns])[1]
    outcomes = mean[:, None] + scale[:, None] * resid.dropna().to_numpy()
    assert forecast.predicted_mean["b"].iloc[1] == pytest.approx(outcomes.mean(), rel=1e-4)
    assert forecast.var_pred_mean["b"].iloc[1] == pytest.approx(outcomes.var(), rel=1e-3)


def test_multistep_forecast_matches_known_autoregression():
    rng = np.random.default_rng(0)
    values = np.zeros((4000, 2))
    for t in range(2, 4000):
        values[t] = 1 + 0.7 * values[t - 2, ::-1] + rng.normal(size=2)
    values[-2:] = [[6, 1], [2, 5]]
    results = cm.CopulaCHARN(values, margins="parametric", obs_lags=[2], cross_lags=True).fit()
    forecast = results.get_forecast(4)
    means = 1 + 0.7 * values[-2:, ::-1]
    assert_allclose(forecast.predicted_mean, np.r_[means, 1 + 0.7 * means[:, ::-1]], atol=0.15)
    assert_allclose(forecast.var_pred_mean.mean(axis=1), [1, 1, 1.49, 1.49], rtol=0.12)
    assert len(forecast.plot().axes) == 2
    with pytest.raises(cm.InputError, match="steps"):
        results.get_forecast(0)
    with pytest.raises(cm.InputError, match="fewer steps"):
        results.get_forecast(10**6)


def test_coarse_grid_refit_approximates_exact_marginals():
    sample = get_fit(CONTINUOUS_CASES["charn-smooth"].results).process.sample
    rows, series_inputs = sample.complete
    noise = np.random.default_rng(0).normal(size=299)
    exact, coarse = (
        sample.margins[0].build_refitter(series_inputs[0], sample.fitted[:, rows, 0], max_elements)(
            noise
        )
        for max_elements in (10**7, 10**4)
    )
    assert 0 < np.std(coarse - exact) < 0.1 * np.std(exact - noise * exact.std())
