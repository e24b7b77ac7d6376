"""Multivariate change tests and monitors."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import countmodels as cm
import countmodels.formula.api as cmf
from countmodels.core._specification import get_fit
from countmodels.diagnostics._familywise import FamilyWiseTest
from countmodels.diagnostics._linearized import FiniteDifferencePlan, LinearizedRegression
from helpers import differentiate_numerically, ignore_package_warnings, raises_input_error
from registry import CASES

QUICK = {"replications": 19, "rng": 0}
MULTIVARIATE_CASES = {name: case for name, case in CASES.items() if case.series is not None}
every_case = pytest.mark.parametrize("case", MULTIVARIATE_CASES.values(), ids=MULTIVARIATE_CASES)
STATIC = {"obs_effects": "none", "mean_effects": "none"}


def draw_poisson(means, length, seed=0):
    counts = np.random.default_rng(seed).poisson(means, (length, np.shape(means)[-1]))
    return pd.DataFrame(counts, columns=list("abcd")[: counts.shape[1]], dtype=float)


def shift_last_series(counts, start):
    """Add three standard deviations to the last series from row `start`."""
    counts = counts.copy()
    counts.iloc[start:, -1] += int(np.ceil(3 * counts.iloc[:, -1].std()))
    return counts


@every_case
def test_every_model_identifies_and_locates_change(case):
    stable = case.simulate(300)
    shifted = case.capped(shift_last_series(stable, 200))
    with ignore_package_warnings():
        # The parameters are fixed, because estimated lags would absorb much of the shift.
        results = case.model_class(shifted, **case.options).filter(case.params)
    test = results.test_change(**QUICK)
    last_series = stable.columns[-1]
    assert last_series in test.changed
    assert test.table["direction"][last_series] == "up"
    assert abs(stable.index.get_loc(test.table["change_point"][last_series]) - 199) <= 5
    assert test.pvalue == test.table["pvalue"].min()
    assert test.statistic == test.path.max() > test.critical_value
    assert test.pvalue == (1 + (test.replicates >= test.statistic).sum()) / 20
    assert case.results().test_change(method="asymptotic").pvalue > 0.01


@every_case
@pytest.mark.parametrize("horizon", [100, None])
def test_monitor_is_invariant_to_update_batching(case, horizon, tmp_path):
    new_counts = case.capped(shift_last_series(case.simulate(400), 305)[300:])
    batch = case.results().monitor(horizon, **QUICK)
    incremental = pickle.loads(pickle.dumps(batch))
    assert (batch.changed, len(batch.path), batch.horizon) == ([], 0, horizon)
    batch.update(new_counts)
    incremental.update(new_counts[:1]).update(new_counts[1:5]).save(tmp_path / "m")
    assert not incremental.alarm
    incremental = cm.load(tmp_path / "m").update(new_counts[5:])
    assert_allclose(incremental.paths, batch.paths, rtol=1e-8, atol=1e-12)
    assert str(incremental.summary()) == str(batch.summary())
    row = batch.table.loc[new_counts.columns[-1]]
    assert row["direction"] == "up"
    assert row["alarm_time"] >= batch.alarm_time >= new_counts.index[5]


@pytest.mark.parametrize("name", ["tensor-log-negbin", "threshold-inar", "matrix-inar"])
def test_grouped_differences_match_full_jacobian_regression(name):
    fit = get_fit(CASES[name].results())
    process = fit.process
    plan = FiniteDifferencePlan.from_fit(fit)
    assert len(plan.perturbations) < len(plan.param_indices)
    distribution = process.build_distribution(fit.params)
    likelihood_mask = process.sample.likelihood_mask
    free_mask = fit.space.free_mask & (fit.params != 0)
    jacobian = differentiate_numerically(
        lambda params: process.build_distribution(params).mean, fit.params
    )[likelihood_mask][:, free_mask]
    std = np.sqrt(distribution.var[likelihood_mask])
    scaled_jacobian = jacobian / std[:, None]
    residuals = (process.sample.counts - distribution.mean)[likelihood_mask] / std
    training_mask = likelihood_mask.nonzero()[0] < 200
    expected = (
        residuals
        - scaled_jacobian
        @ np.linalg.lstsq(scaled_jacobian[training_mask], residuals[training_mask], rcond=1e-8)[0]
    )
    actual = LinearizedRegression(process, fit.params, plan, 0, 200).residuals
    assert_allclose(actual.T[likelihood_mask], expected, atol=2e-4)


@pytest.mark.parametrize("statistic", ["T", "U", "W"])
def test_independent_series_match_scaled_univariate_statistic(statistic):
    counts = CASES["vector-unstructured"].simulate(150)
    options = {"mean_effects": "none", "obs_effects": "diagonal"}
    change_options = {"statistic": statistic, "method": "asymptotic"}
    paths = cm.TensorINGARCH(counts, **options).fit().test_change(**change_options).paths
    for name in counts:
        univariate = cm.INGARCH(counts[name], mean_lags=0).fit()
        scale = np.sqrt((univariate.resid_pearson**2).mean())
        assert_allclose(
            paths[name], univariate.test_change(**change_options).path / scale, atol=1e-3
        )


def test_detector_equals_cumulative_residual_sum():
    counts = draw_poisson([0.2, 30], 130)
    results = cm.TensorINGARCH(counts[:100], **STATIC).fit()
    paths = results.monitor(30, 0.25, **QUICK).update(counts[100:]).paths
    mean = counts[:100].mean()
    s = np.arange(1, 31)[:, None] / 100
    sums = ((counts - mean) / np.sqrt(mean + 0.04))[100:].cumsum()
    expected = sums / ((1 + s) * (s / (1 + s)) ** 0.25)
    assert_allclose(paths / paths.abs().max(), expected / expected.abs().max(), atol=1e-4)


def test_open_ended_limits_match_two_brownian_motions():
    results = cm.TensorINGARCH(draw_poisson([20, 50], 400), **STATIC).fit()
    limits = results.monitor(None, replications=999, rng=0)._test.detector.critical_values
    # The largest |W| on (0, 1) exceeds 2.49 with probability 1 - sqrt(0.95).
    assert_allclose(limits, 2.49, atol=0.15)


def test_scoring_step_matches_refit_with_trend():
    data = draw_poisson([20, 50], 60).rename_axis("t").melt(ignore_index=False).reset_index()
    options = {"time": "t", "modes": ["variable"], "link": "log", **STATIC}
    results = cmf.tensor_ingarch("value ~ trend()", data, **options).fit()
    scoring_limits, refit_limits, fixed_limits = (
        fit.monitor(60, method=method, replications=99, rng=0)._test.detector.critical_values
        for fit, method in [
            (results, None),
            (results, "refit"),
            (results.model.filter(results.params), None),
        ]
    )
    assert_allclose(scoring_limits, refit_limits, rtol=0.1)
    assert (scoring_limits > 1.3 * fixed_limits).all()


def test_dependence_lowers_critical_values():
    def compute_critical_value(correlation):
        options = {"copula": "equicorrelation", **STATIC}
        model = cm.TensorINGARCH(np.random.default_rng(0).poisson(20, (60, 8)), **options)
        test = model.filter([20] * 8 + [correlation]).test_change(199, rng=0)
        return test.table["critical_value"].mean()

    assert compute_critical_value(0.99) < compute_critical_value(0) - 0.3


@given(st.integers(0, 1000), st.floats(0.01, 100))
def test_pvalues_are_invariant_to_series_scale(seed, factor):
    values = np.random.default_rng(seed).gamma(2, size=(40, 3))
    unscaled, scaled = (
        (FamilyWiseTest.from_replicates(statistics[1:]), statistics[0])
        for statistics in (values, values * [1, factor, 1])
    )
    pvalues = unscaled[0].compute_pvalues(unscaled[1])
    assert_allclose(scaled[0].compute_pvalues(scaled[1]), pvalues)
    assert ((pvalues <= 0.1) == (unscaled[1] > unscaled[0].compute_critical_values(0.1))).all()


def test_familywise_error_is_controlled_and_balanced_across_tails():
    rng = np.random.default_rng(0)
    rejections = []
    for _ in range(3000):
        values = np.c_[np.abs(rng.normal(size=(100, 5))), rng.exponential(10, (100, 5))]
        rejections.append(
            FamilyWiseTest.from_replicates(values[1:]).compute_pvalues(values[0]) <= 0.05
        )
    assert 0.038 < np.any(rejections, axis=1).mean() < 0.062
    assert np.mean(rejections, axis=0)[:5].sum() > 0.008


def build_ragged_results(**columns):
    """Return results and new rows: a is complete, b starts late, c is all zeros, d has five
    counts.
    """
    counts = draw_poisson([5, 5, 0, 5], 160)
    counts.iloc[:50, 1] = counts.iloc[:95, 3] = np.nan
    with ignore_package_warnings():
        model = cm.TensorINGARCH(counts[:100], missing="skip", link="log", **STATIC, **columns)
        return model.filter([1.6, 1.6, -20, 1.6]), counts[100:]


def test_empty_or_short_series_are_excluded_and_reported():
    results, _ = build_ragged_results()
    test = results.test_change(**QUICK)
    assert test.table["pvalue"].notna().tolist() == [True, True, False, False]
    assert test.paths["b"].first_valid_index() == 50
    assert "'c', 'd'" in " ".join(test.notes)
    assert "nan" not in str(test.summary())
    test.plot().canvas.draw()


@pytest.mark.parametrize("horizon", [60, None])
def test_all_zero_series_alarms_on_outbreak_but_not_single_case(horizon):
    results, new_counts = build_ragged_results()
    with pytest.warns(cm.SmallSampleWarning, match="excludes 'd'"):
        monitor = results.monitor(horizon, replications=99, rng=0)
    new_counts = new_counts.assign(a=np.nan, c=[0] * 9 + [1] + [0] * 20 + [3] * 30)
    assert not monitor.update(new_counts[:30]).alarm
    assert monitor.update(new_counts[30:]).changed == ["c"]
    assert monitor.paths["d"].isna().all()
    assert monitor.table["nobs"].tolist() == [0, 60, 60, 0]
    assert "in 'c'" in repr(monitor)
    assert "Not monitored" in monitor._repr_html_()
    monitor.plot().canvas.draw()


def test_late_series_is_simulated_over_full_horizon():
    counts = draw_poisson([5, 5], 100)
    exposure = np.ones((100, 2))
    counts.iloc[:60, 1] = exposure[:60, 1] = np.nan
    options = {"missing": "skip", "link": "log", **STATIC}
    results = cm.TensorINGARCH(counts, exposure=exposure, **options).fit()
    complete_limit, late_limit = results.monitor(
        40, replications=99, rng=0
    )._test.detector.critical_values
    assert late_limit > complete_limit > 0.5


def test_ended_series_does_not_stop_monitoring():
    counts = CASES["threshold-inar"].simulate(200).astype(float)
    counts.iloc[150:, 0] = np.nan
    options = {"missing": "skip", "obs_effects": "diagonal", "mean_effects": "none"}
    with ignore_package_warnings():
        monitor = cm.TensorINGARCH(counts[:160], **options).fit().monitor(None, **QUICK)
    assert monitor.update(shift_last_series(counts, 160)[160:] * 2).changed == ["b"]


def test_monitor_warns_if_model_requires_ended_series():
    new_counts = CASES["bivariate-inar"].simulate(320)[300:].assign(b=np.nan)
    model = cm.BivariateINAR(CASES["bivariate-inar"].simulate(300), missing="skip")
    monitor = model.fit().monitor(20, **QUICK)
    with pytest.warns(cm.SpecificationWarning, match="cannot use the latest counts of 'a'"):
        monitor.update(new_counts)
    assert monitor.table["nobs"].tolist() == [0, 0]


def test_series_ended_in_training_warns_on_first_update():
    counts = CASES["bivariate-inar"].simulate(301).astype(float)
    counts.iloc[250:, 1] = np.nan
    monitor = cm.BivariateINAR(counts[:300], missing="skip").fit().monitor(20, **QUICK)
    with pytest.warns(cm.SpecificationWarning, match="cannot use the latest counts of 'a'"):
        monitor.update(counts[300:])


def test_update_accepts_options_suggested_by_error(tmp_path):
    data = draw_poisson([5, 5], 63).rename_axis("t").melt(ignore_index=False).reset_index()
    model = cmf.tensor_ingarch("value ~ 1", data[data["t"] < 60], time="t", modes=["variable"])
    skipping, filling = (
        model.filter([4, 4, 0.1, 0, 0, 0.1, 0.1]).monitor(9, **QUICK) for _ in "ab"
    )
    first_row, second_row = (data[data["t"] == t][:1] for t in (60, 61))
    with raises_input_error("missing='skip'", "fill_value=0"):
        skipping.update(first_row)
    with pytest.raises(cm.InputError, match="'raise'"):
        skipping.update(first_row, missing="drop")
    skipping.update(first_row, missing="skip").save(tmp_path / "m")
    assert cm.load(tmp_path / "m").update(second_row).table["nobs"].tolist() == [2, 0]
    assert filling.update(first_row, fill_value=0).table["latest"]["b"] < 0
    with pytest.raises(cm.InputError, match="no row"):
        filling.update(second_row)


def fit_wide_ridge(periods):
    counts = np.random.default_rng(0).poisson(5, (periods, 12))
    options = {"link": "log", "obs_effects": "full", "mean_effects": "none"}
    with ignore_package_warnings():
        return cm.TensorINGARCH(counts, penalty="ridge", strength=100, **options).fit()


def test_monitor_limits_account_for_penalty():
    penalized = fit_wide_ridge(25)
    with ignore_package_warnings():
        unpenalized = cm.TensorINGARCH(
            get_fit(penalized).panel.counts, link="log", obs_effects="diagonal", mean_effects="none"
        ).fit()
    # This ridge penalty removes all spillovers. A scoring step would fit 11 to each series.
    monitors = (fit.monitor(25, replications=99, rng=0) for fit in (penalized, unpenalized))
    limits = [monitor._test.detector.critical_values for monitor in monitors]
    assert np.median(limits[0] / limits[1]) == pytest.approx(1, abs=0.15)


def test_change_test_raises_with_too_many_parameters():
    with pytest.raises(cm.InputError, match="more than its mean has parameters"):
        fit_wide_ridge(22).test_change(**QUICK)
    assert fit_wide_ridge(25).test_change(method="asymptotic").table["pvalue"].notna().all()


def test_seeded_change_test_is_independent_of_n_jobs():
    results = CASES["matrix-inar"].results()
    serial, parallel = (results.test_change(n_jobs=n_jobs, **QUICK).table for n_jobs in (1, 2))
    assert serial.equals(parallel)


def test_summary_and_plot_truncate_many_series():
    counts = np.random.default_rng(0).poisson(np.repeat([[5] * 40, [5] * 30 + [15] * 10], 40, 0))
    with ignore_package_warnings():
        test = cm.TensorINGARCH(counts, **STATIC).fit().test_change(99, rng=0)
    assert sorted(test.changed) == list(range(30, 40))
    assert "The first 30 of 40 series" in str(test.summary())
    legend = [text.get_text() for text in test.plot().axes[0].get_legend().get_texts()]
    assert "32 other series (2 changed)" in legend


def test_invalid_change_and_monitor_arguments_raise():
    results = CASES["bivariate-inar"].results()
    with pytest.raises(cm.InputError, match="one series"):
        results.monitor(10, weight=0)
    with pytest.raises(cm.InputError, match="one series"):
        results.monitor(10, method="pairs")
    with pytest.raises(cm.InputError, match="'refit'"):
        results.monitor(10, method="exact")
    with pytest.raises(cm.InputError, match="at least 19"):
        results.test_change(5)
    with pytest.raises(cm.InputError, match="'W'"):
        results.test_change(statistic="V")
    short = cm.TensorINGARCH(draw_poisson([5, 5], 8), **STATIC).filter([5, 5])
    with pytest.raises(cm.InputError, match="at least 10 periods"):
        short.test_change()
    with pytest.raises(cm.InputError, match="at least 10 periods"):
        short.monitor(5)
