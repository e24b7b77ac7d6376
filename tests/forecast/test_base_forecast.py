"""The members that all forecast classes share, and the continuous forecast's against NumPy."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import countmodels as cm
from countmodels.forecast._base_forecast import BaseForecast
from helpers import counts
from registry.charn import CONTINUOUS_CASES

CONTINUOUS_CASE = CONTINUOUS_CASES["charn-smooth"]


def build_count_forecast():
    """Start after the origin, so that the first simulated period is skipped."""
    return cm.INGARCH(counts()).filter([2, 0.4, 0.3]).get_prediction(121, 123)


def build_pooled_forecast():
    rows = pd.MultiIndex.from_product(
        [list("ab"), pd.date_range("2024-01-01", periods=60)], names=["item", "date"]
    ).to_frame(index=False)
    results = cm.auto_fit("y ~ 1", rows.assign(y=counts()), time="date", by="item")
    return results.get_forecast(3)


def build_continuous_forecast():
    return CONTINUOUS_CASE.results.get_forecast(3, repetitions=500)


@pytest.fixture(
    scope="module", params=[build_count_forecast, build_pooled_forecast, build_continuous_forecast]
)
def forecast(request):
    return request.param()


@pytest.fixture(scope="module")
def continuous():
    return build_continuous_forecast()


@pytest.fixture(scope="module")
def continuous_samples(continuous):
    """Each period's equally likely values, as (series, values), from public attributes."""
    residuals = CONTINUOUS_CASE.results.resid.dropna()
    standardised = ((residuals - residuals.mean()) / residuals.std(ddof=0)).to_numpy()
    mean = continuous.predicted_mean.to_numpy()[0]
    std = np.sqrt(continuous.var_pred_mean.to_numpy()[0])
    paths = continuous.paths.to_numpy().reshape(3, 2, -1)
    return [(mean + std * standardised).T, *paths[1:]]


def test_summary_frame_matches_individual_members(forecast):
    assert isinstance(forecast, BaseForecast)
    expected = {
        "mean": forecast.predicted_mean,
        "std": np.sqrt(forecast.var_pred_mean),
        "median": forecast.quantile(0.5),
        "lower": forecast.quantile(0.1),
        "upper": forecast.quantile(0.9),
    }
    summary = forecast.summary_frame(0.2)
    assert [name for name in summary if name != "mode"] == list(expected)
    assert summary.index.equals(forecast.paths.index)
    for name, values in expected.items():
        assert_array_equal(summary[name], np.ravel(values), err_msg=name)
    assert_array_equal(np.ravel(forecast.se_mean), summary["std"])
    assert_array_equal(np.ravel(forecast.median), summary["median"])
    assert forecast.conf_int(0.2).equals(summary[["lower", "upper"]])


@pytest.mark.parametrize(("method", "points"), [("quantile", [0.9, 0.25]), ("cdf", [3, 1.5])])
def test_list_argument_gives_one_column_per_value(forecast, method, points):
    table = getattr(forecast, method)(points)
    assert list(table) == points
    for point in points:
        assert_array_equal(table[point], np.ravel(getattr(forecast, method)(point)))


def test_shared_members_reject_invalid_arguments(forecast):
    with pytest.raises(cm.InputError, match=r"^q must"):
        forecast.quantile([0.5, 1])
    with pytest.raises(cm.InputError, match=r"^alpha must"):
        forecast.conf_int(0)
    with pytest.raises(cm.InputError, match=r"^counts must"):
        forecast.cdf(np.nan)
    with pytest.raises(cm.InputError, match="levels must"):
        forecast.plot(levels=[95])


def test_plot_draws_levels_and_history(forecast):
    ax = forecast.plot(levels=[0.5, 0.9], history=7).axes[0]
    assert [band.get_label() for band in ax.collections] == ["90% interval", "50% interval"]
    assert [len(line.get_ydata()) for line in ax.lines] == [3, 7]


def test_continuous_cdf_and_quantile_match_numpy(continuous, continuous_samples):
    expected = [np.mean(sample <= 1.7, axis=1) for sample in continuous_samples]
    assert 0.05 < np.min(expected) < np.max(expected) < 0.95
    assert_allclose(continuous.cdf(1.7), expected)
    expected = [np.quantile(sample, 0.3, axis=1) for sample in continuous_samples]
    assert_allclose(continuous.quantile(0.3), expected)
    assert_array_equal(continuous.cdf([-np.inf, np.inf]), [[0, 1]] * 6)


def test_continuous_se_mean_matches_numpy(continuous, continuous_samples):
    expected = [sample.std(axis=1) for sample in continuous_samples]
    assert_allclose(continuous.se_mean, expected, rtol=0.15)


def test_continuous_cdf_aligns_labelled_thresholds(continuous):
    probabilities = continuous.cdf(pd.Series({"b": -0.5, "a": 2.5}))
    assert probabilities["a"].equals(continuous.cdf(2.5)["a"])
    assert probabilities["b"].equals(continuous.cdf(-0.5)["b"])
    assert_allclose(continuous.cdf(continuous.quantile(0.8).iloc[::-1, ::-1]), 0.8, atol=0.005)


def test_continuous_plot_draws_alpha_interval_of_selected_series(continuous):
    figure, ax = plt.subplots()
    assert continuous.plot(0.2, ax=ax, series="b") is figure
    (band,) = ax.collections
    assert band.get_label() == "80% interval"
    interval = continuous.conf_int(0.2).xs("b", level=1)
    assert_allclose(np.unique(band.get_paths()[0].vertices[:, 1]), np.unique(interval))
