from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import countmodels as cm
import countmodels.formula.api as cmf
from helpers import counts, ignore_package_warnings
from registry import CASES, every_case

FORECAST_COLUMNS = ["mean", "median", "lower", "upper"]


def get_forecasts_before(backtest, row):
    """Return the forecasts whose origin is before `row`, for data that start in 1990-01."""
    index = backtest.forecasts.index
    periods = index.get_level_values(1).asi8 - pd.Period("1990-01").ordinal
    return backtest.forecasts[periods - index.get_level_values(0) < row][FORECAST_COLUMNS]


@every_case
def test_future_counts_do_not_affect_forecasts(case):
    data = case.simulate(126)
    altered = data.copy()
    altered.iloc[123:] = case.simulate(126, 1).to_numpy()[:3][::-1]
    options = {"start": 120, "horizon": 2, "refit_every": 2, "repetitions": 100}
    with ignore_package_warnings():
        original, perturbed = (
            cm.backtest(case.model_class(d, **case.options), **options) for d in (data, altered)
        )
    assert original.failures.empty
    # A copula of innovations leaves the counts without a joint probability.
    nonfinite_columns = ["joint_log"] if case is CASES["matrix-inar-copula"] else []
    assert (
        list(original.summary().columns[~np.isfinite(original.summary()).all()])
        == nonfinite_columns
    )
    assert len(get_forecasts_before(original, 123)) == 8 * np.size(data.iloc[0])
    assert get_forecasts_before(original, 123).equals(get_forecasts_before(perturbed, 123))


@pytest.mark.parametrize("window", [None, 8])
def test_backcast_centering_and_support_have_no_lookahead(window):
    months = pd.period_range("1990-01", periods=14, freq="M")
    data = pd.DataFrame({"y": counts(14), "x": np.cos(np.arange(14))}, months)
    altered = data.assign(
        y=data["y"].mask(months >= months[9], 40), x=data["x"].mask(months >= months[10], 9)
    )
    builders = [
        lambda d: cmf.ingarch("y ~ center(x)", d, link="log", mean_lags=0),
        lambda d: cmf.inar("y ~ 1", d, innovation="nonparametric", obs_lags=0),
    ]
    for build in builders[: 1 + (window is None)]:
        shift = 0 if build is builders[0] else 1
        with ignore_package_warnings():
            original, perturbed = (
                cm.backtest(build(d if not shift else d.assign(y=d["y"] // 4)), 8, window=window)
                for d in (data, altered)
            )
        assert len(get_forecasts_before(original, 9)) == 2
        assert get_forecasts_before(original, 9).equals(get_forecasts_before(perturbed, 9))
        assert not original.forecasts[FORECAST_COLUMNS].equals(
            perturbed.forecasts[FORECAST_COLUMNS]
        )


@pytest.mark.parametrize("window", [None, 100])
def test_backtest_equals_fit_and_append_loop(window):
    data = pd.DataFrame({"y": counts(130), "x": np.cos(np.arange(130)) ** 2})
    backtest = cm.backtest(cmf.ingarch("y ~ x + trend()", data), 120, 3, 5, window=window)
    results = cmf.ingarch("y ~ x + trend()", data[125 - (window or 125) : 125]).fit()
    forecast = results.append(data[125:127]).get_forecast(
        3, data[127:], parameter_uncertainty=False
    )
    rows = backtest.forecasts.loc[[(1, 127), (2, 128), (3, 129)]]
    assert_allclose(rows["mean"], forecast.predicted_mean, rtol=1e-5)
    pmf = forecast.pmf().to_numpy()
    y = data["y"].to_numpy()[127:, None]
    assert_allclose(rows["log"], -np.log(np.take_along_axis(pmf, y, 1)[:, 0]), atol=0.02)
    ranked_scores = ((pmf.cumsum(axis=1) - (np.arange(pmf.shape[1]) >= y)) ** 2).sum(axis=1)
    assert_allclose(rows["ranked_probability"], ranked_scores, atol=0.02)
    assert rows["ranked_probability"].iloc[0] == pytest.approx(ranked_scores[0], abs=1e-4)
    one_step = backtest.forecasts.loc[1]
    assert backtest.summary().loc[1, "rmse"] == pytest.approx(
        np.mean((one_step["observed"] - one_step["mean"]) ** 2) ** 0.5
    )
    assert backtest.summary()["n"].tolist() == [10, 9, 8]
    assert backtest.fits.index.tolist() == [119, 124]
    backtest.plot(2).canvas.draw()


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.series is not None])
def test_one_step_scores_match_appended_fit(name):
    case = CASES[name]
    data = case.simulate(305)
    backtest = cm.backtest(case.model_class(data, **case.options), "2015-01", refit_every=None)
    with ignore_package_warnings():
        results = case.model_class(data[:300], **case.options).fit()
    scores = results.append(data[300:]).scores(average=False).tail(5 * data.shape[1])
    names = ["log", "ranked_probability", "joint_log"]
    assert_allclose(backtest.forecasts[names], scores[names], atol=max(5 * case.score_error, 1e-4))
    assert len(backtest.summary(["horizon", "series"])) == data.shape[1]
    backtest.plot(series=data.columns[-1]).canvas.draw()


def test_multistep_joint_score_matches_exact_value():
    case = CASES["bivariate-inar"]
    data = case.simulate(303)
    backtest = cm.backtest(cm.BivariateINAR(data), 300, 3, None)
    exact = case.results().forecast_distribution(3).pmf.loc[tuple(data.iloc[-1])]
    assert backtest.summary().loc[3, "joint_log"] == pytest.approx(-np.log(exact), abs=0.08)


def test_ranked_scores_of_large_counts():
    y = cm.INGARCH.simulate_from([3e5, 0.4, 0.3], 105, rng=0)
    backtest = cm.backtest(cm.INGARCH(y), 100, refit_every=None)
    expected = cm.INGARCH(y[:100]).fit().append(y[100:]).scores(average=False)["ranked_probability"]
    assert_allclose(backtest.forecasts["ranked_probability"], expected[100:], rtol=1e-3)


def test_failed_forecasts_and_scores_are_reported():
    y = np.r_[counts(60), np.nan, 3, 4]
    with pytest.warns(cm.WorkflowWarning, match="1 origins"):
        backtest = cm.backtest(cm.INAR(y, missing="skip"), 59)
    assert backtest.failures.index.tolist() == [60]
    assert backtest.summary()["n"].item() == 2
    with pytest.warns(cm.WorkflowWarning):
        backtest = cm.backtest(cm.INGARCH(np.r_[[0] * 20, counts(9) + 1], mean_lags=0), 19)
    assert "no positive count" in backtest.failures["error"][18]
    model = cm.MatrixINAR(
        np.column_stack([counts(60, seed) for seed in range(6)]).reshape(60, 3, 2)
    )
    with pytest.warns(cm.WorkflowWarning):
        summary = cm.backtest(model, 55, 2, fit_options={"estimator": "iclse"}).summary()
    assert summary["mae"].notna().all()
    assert np.isnan(summary.loc[2, "log"])


@pytest.mark.slow
def test_diebold_mariano():
    y = counts(400)
    good, poor = (
        cm.backtest(cm.INGARCH(y, obs_lags=p, mean_lags=0), 100, 2, None, repetitions=50)
        for p in (1, 0)
    )
    test = cm.diebold_mariano(good, poor, "log")
    expected = stats.ttest_rel(good.forecasts.loc[1, "log"], poor.forecasts.loc[1, "log"])
    assert_allclose([test.statistic, test.pvalue], [expected.statistic, expected.pvalue])
    assert test.statistic < -3
    two_step_test = cm.diebold_mariano(good, poor, horizon=2)
    loss_differences = two_step_test.differences.to_numpy()
    n = 299
    centred = loss_differences - loss_differences.mean()
    variance = (centred @ centred + 2 * centred[1:] @ centred[:-1]) / n**2
    assert two_step_test.statistic == pytest.approx(
        loss_differences.mean() * np.sqrt((n - 3 + 2 / n) / n / variance)
    )
    assert cm.compare({"good": good, "poor": poor})["rmse"].idxmin() == "good"
    test.plot().canvas.draw()
    with pytest.raises(cm.InputError, match="varies"):
        cm.diebold_mariano(good, good)
    assert cm.diebold_mariano(good, replace(good)).pvalue == 1
    with pytest.raises(cm.InputError, match="horizon 3"):
        cm.diebold_mariano(good, poor, horizon=3)
    with pytest.raises(cm.InputError, match="differ"):
        cm.diebold_mariano(good, cm.backtest(cm.INGARCH(y + 1), 100, 2, None))


def test_invalid_backtest_arguments_raise():
    model = cm.INGARCH(counts())
    with pytest.raises(cm.InputError, match="start=120"):
        cm.backtest(model, 120)
    with pytest.raises(cm.InputError, match="window"):
        cm.backtest(model, 50, window=60)
    with pytest.raises(cm.InputError, match=r"\.model"):
        cm.backtest(model.fit(), 100)
    with pytest.raises(cm.InputError, match="'estimator'"):
        cm.backtest(model, 100, fit_options={"estimater": "ml"})
    with pytest.raises(cm.InputError, match=r"All 20.*'qml'"):
        cm.backtest(model, 100, fit_options={"estimator": "cls"})
