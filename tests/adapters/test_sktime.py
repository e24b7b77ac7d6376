import doctest
import inspect

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpydoc.validate import validate
from sktime.forecasting.base import ForecastingHorizon
from sktime.performance_metrics.forecasting import MeanAbsoluteError
from sktime.utils.estimator_checks import check_estimator

import countmodels as cm
from countmodels.adapters.sktime import AutoCountForecaster
from executed import SKTIME_PAGE, execute_page, is_stale
from sales import fit, simulate_promotion_sales, split_sales

PAST, FUTURE = split_sales(simulate_promotion_sales(), 7)


def split_y_and_x(rows):
    table = rows.set_index(["item", "day"]).sort_index()
    return table[["sold"]], table[["price", "shelf"]]


# sktime's test series are not counts, and many are too short for any model.
@pytest.mark.filterwarnings("ignore")
def test_sktime_estimator_checks_pass():
    outcomes = check_estimator(AutoCountForecaster, verbose=False)
    assert len(outcomes) > 500
    assert {name: outcome for name, outcome in outcomes.items() if outcome != "PASSED"} == {}


def sort_by_item(values):
    return values.swaplevel().sort_index()


def test_panel_forecast_equals_auto_fit():
    forecaster = AutoCountForecaster().fit(*split_y_and_x(PAST))
    x = split_y_and_x(FUTURE)[1]
    forecast = fit(PAST, "sold ~ price + shelf").get_forecast(7, FUTURE)
    means = forecaster.predict(range(1, 8), x)
    assert means.index.equals(x.index)
    assert_allclose(means["sold"], sort_by_item(forecast.predicted_mean))
    quantiles = forecaster.predict_quantiles(range(1, 8), x, [0.1, 0.9])
    assert_allclose(quantiles["sold"], sort_by_item(forecast.quantile([0.1, 0.9])))
    assert_allclose(
        forecaster.predict_var(range(1, 8), x).iloc[:, 0], sort_by_item(forecast.var_pred_mean)
    )


def test_update_appends_and_horizon_may_skip_steps():
    forecaster = AutoCountForecaster().fit(split_y_and_x(PAST)[0])
    forecaster.update(split_y_and_x(pd.concat([PAST[-24:], FUTURE]))[0], update_params=False)
    expected = fit(PAST).append(FUTURE).forecast(5).unstack().iloc[[1, 4]]
    assert_allclose(forecaster.predict([2, 5])["sold"].unstack().T, expected)


def test_single_series_forecast_equals_auto_fit():
    rows = PAST[PAST["item"] == 0]
    series = rows.set_index("day")["sold"].asfreq("D")
    expected = cm.auto_fit("sold ~ 1", rows, time="day").forecast(3)
    assert_allclose(AutoCountForecaster().fit(series).predict([1, 2, 3]), expected)
    with pytest.raises(cm.InputError, match="must be integers"):
        AutoCountForecaster().fit(series + np.pi)


MONTHS = pd.period_range("2019-01", periods=48, freq="M", name="month")


def create_forecaster(**options):
    return AutoCountForecaster(seasonal=False, repetitions=400, **options)


def draw_series(index, mean=6.0):
    return pd.Series(np.random.default_rng(1).poisson(mean, len(index)), index, name="y")


def draw_panel(means):
    series = {name: draw_series(MONTHS, mean) for name, mean in means.items()}
    return pd.concat(series, names=["shop", "month"]).to_frame()


def test_forecast_keeps_instance_order():
    panel = draw_panel({"z": 200, "a": 1, "m": 30})
    is_training = panel.index.get_level_values("month") < MONTHS[-2]
    forecaster = create_forecaster().fit(panel[is_training], fh=[1, 2])
    expected_index = panel[~is_training].index
    for table in (forecaster.predict(), forecaster.predict_var(), forecaster.predict_interval()):
        assert table.index.equals(expected_index)
    assert_allclose(forecaster.predict()["y"], np.repeat([200, 1, 30], 2), rtol=0.1, atol=0.5)
    assert MeanAbsoluteError()(panel[~is_training], forecaster.predict()) < 15


@pytest.mark.parametrize("is_panel", [False, True])
def test_predict_proba_is_the_count_distribution(is_panel):
    y = draw_panel({"b": 0.5, "a": 9}) if is_panel else draw_series(MONTHS, 0.5)
    forecaster = create_forecaster().fit(y, fh=[1, 3])
    distribution = forecaster.predict_proba()
    expected = forecaster.predict_quantiles(alpha=[0.05, 0.9]).to_numpy()
    assert expected.min() == 0
    assert_allclose(distribution.ppf(0.9), expected[:, [1]])
    assert_allclose(distribution.iloc[[1]].ppf(0.05), expected[[1]][:, [0]])
    assert distribution.iat[1, 0].ppf(0.9) == expected[1, 1]
    assert (distribution.cdf(expected[:, [1]]).to_numpy() >= 0.9).all()
    assert (distribution.cdf(expected[:, [1]] - 1).to_numpy() < 0.9).all()
    assert_allclose(sum(distribution.pmf(count) for count in range(60)), 1, atol=1e-6)
    samples = distribution.sample(20).to_numpy()
    assert samples.shape == (20 * len(expected), 1)
    assert (samples == np.abs(samples.round())).all()


@pytest.mark.parametrize("is_panel", [False, True])
def test_update_keeps_parameters_after_revision(is_panel):
    y = draw_panel({"a": 6, "b": 20}) if is_panel else draw_series(MONTHS).to_frame()
    months = y.index.get_level_values(-1)
    forecaster = create_forecaster().fit(y[months < MONTHS[40]])
    expected = forecaster.results_.params
    revised = y[months >= MONTHS[38]] + 5
    forecaster.update(revised, update_params=False)
    assert forecaster.results_.params.equals(expected)
    assert np.nansum(forecaster.results_.model.endog) == y["y"].sum() + 5 * len(revised)
    assert forecaster.predict([1]).index.get_level_values(-1)[0] == MONTHS[-1] + 1


def test_timedelta_horizon_equals_step_horizon():
    days = pd.date_range("2022-05-02", periods=50)
    forecaster = create_forecaster(formula="trend()").fit(draw_series(days))
    actual = forecaster.predict(ForecastingHorizon(pd.to_timedelta([2, 5], unit="D")))
    assert list(actual.index) == [pd.Timestamp("2022-06-22"), pd.Timestamp("2022-06-25")]
    assert_allclose(actual, forecaster.predict([2, 5]))


@pytest.mark.parametrize(
    ("index", "expected_steps"),
    [
        (pd.RangeIndex(0, 120, 3), [1, 2]),
        (pd.RangeIndex(20210201, 20210229), [3, 6]),
        (pd.RangeIndex(1980, 2020), [3, 6]),
    ],
)
def test_integer_horizon_counts_index_units(index, expected_steps):
    forecaster = create_forecaster(formula="trend()").fit(draw_series(index))
    actual = forecaster.predict([3, 6])
    assert list(actual.index) == [index[-1] + 3, index[-1] + 6]
    means = forecaster.results_.forecast(max(expected_steps)).to_numpy()
    assert_allclose(actual, means[np.subtract(expected_steps, 1)])


@pytest.mark.parametrize("name", ["class", "None", "unit price", 0])
def test_covariate_name_does_not_change_fit(name):
    x = pd.DataFrame({"x": np.cos(np.arange(len(MONTHS)))}, MONTHS)
    expected = create_forecaster().fit(draw_series(MONTHS), x).results_.llf
    actual = create_forecaster().fit(draw_series(MONTHS), x.set_axis([name], axis=1)).results_.llf
    assert actual == expected


@pytest.mark.parametrize("is_panel", [False, True])
def test_missing_covariate_equals_missing_count(is_panel):
    y = (draw_panel({"a": 6, "b": 20}) if is_panel else draw_series(MONTHS).to_frame()).astype(
        float
    )
    x = pd.DataFrame({"x": np.cos(np.arange(len(y)))}, y.index)
    missing_mask = pd.Series(np.isin(np.arange(len(y)), [0, 20]), y.index)
    actual = create_forecaster().fit(y, x.mask(missing_mask, axis=0)).results_
    expected = create_forecaster().fit(y.mask(missing_mask, axis=0), x).results_
    assert actual.nobs == expected.nobs
    assert_allclose(actual.params["x"], expected.params["x"], atol=0.01)


def test_constructor_keeps_released_arguments():
    defaults = {k: v.default for k, v in inspect.signature(AutoCountForecaster).parameters.items()}
    assert list(defaults.items()) == [
        ("formula", None),
        ("exposure", None),
        ("seasonal", True),
        ("round_counts", False),
        ("repetitions", None),
        ("n_jobs", 1),
        ("random_state", 0),
    ]


def test_docstring_is_valid_and_its_example_runs():
    errors = dict(validate("countmodels.adapters.sktime.AutoCountForecaster")["errors"])
    assert errors.keys() <= {"GL01", "ES01", "SA01"}
    runner = doctest.DocTestRunner()
    runner.run(doctest.DocTestFinder(recurse=False).find(AutoCountForecaster)[0])
    assert runner.tries > 0
    assert runner.failures == 0


def test_manual_page_shows_current_output():
    assert not is_stale(SKTIME_PAGE.read_text("utf-8"), execute_page(SKTIME_PAGE))
