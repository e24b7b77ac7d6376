"""A series that is all zeros, starts late or ends early leaves its panel usable."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import countmodels as cm
from helpers import capture_warning_categories, counts, ignore_package_warnings, raises_input_error

MONTHS = pd.period_range("2001-01", periods=150, freq="M", name="month")
SERIES_INDEX = pd.MultiIndex.from_product([["x", "y"], ["p", "q"]], names=["offence", "region"])
LONG = {"time": "month", "modes": ["offence", "region"]}
MODELS = {
    "identity": (cm.TensorINGARCH, {"obs_lags": [1, 12], "mean_lags": 0}),
    "log": (cm.TensorINGARCH, {"link": "log", "family": "negbin", "copula": "tensor"}),
    "multiplicative": (cm.TensorINGARCH, {"link": "multiplicative", "obs_effects": "full"}),
    "lasso": (cm.TensorINGARCH, {"link": "log", "penalty": "lasso"}),
    "matrix": (cm.MatrixINAR, {}),
    "wide matrix": (
        cm.MatrixINAR,
        {"obs_lags": [1, 12], "innovation": "negbin", "copula": "equicorrelation"},
    ),
}
models = pytest.mark.parametrize(("model_class", "options"), MODELS.values(), ids=MODELS)
absences = pytest.mark.parametrize("absent", [slice(50), slice(100, None)], ids=["late", "early"])


def build_wide_table(rows=slice(0), value=np.nan):
    table = pd.DataFrame(
        np.column_stack([counts(150, k) for k in range(4)]), MONTHS, SERIES_INDEX, float
    )
    table.iloc[rows, 1] = value
    return table


def to_long_table(table):
    return table.melt(value_name="n", ignore_index=False).dropna().reset_index()


@models
def test_all_zero_series_is_reported_and_forecast_near_zero(model_class, options):
    table = build_wide_table(slice(None), 0)
    with capture_warning_categories() as categories:
        results = model_class(table, **options).fit()
        forecast = results.get_forecast(3, repetitions=200)
        summary = " ".join(str(results.summary()).split())
    assert cm.BoundaryWarning in categories
    assert "no positive count in 'x,q'" in summary
    means = forecast.predicted_mean
    assert (means[SERIES_INDEX[1]] > 0).all()
    assert (means[SERIES_INDEX[1]] < 0.05).all()
    assert (means.drop(columns=SERIES_INDEX[1]) > 1).all(axis=None)
    assert np.isnan(results.bse["Intercept[x,q]"])


@models
@absences
def test_leading_or_trailing_missing_rows_are_skipped_with_warning(model_class, options, absent):
    table = build_wide_table(absent)
    with capture_warning_categories() as categories:
        results = model_class.from_formula("n ~ 1", to_long_table(table), **LONG, **options).fit()
        forecast = results.forecast(3)
    assert cm.TimeIndexWarning in categories
    with ignore_package_warnings():
        assert_allclose(results.params, model_class(table, missing="skip", **options).fit().params)
    assert ((forecast > 1) & (forecast < 20)).all(axis=None)


@absences
@pytest.mark.parametrize("model_class", [cm.TensorINGARCH, cm.MatrixINAR])
def test_diagonal_fit_matches_univariate_fit_on_observed_span(model_class, absent):
    table = build_wide_table(absent)
    options = {"structure": "diagonal"}
    if model_class is cm.TensorINGARCH:
        options = {"obs_effects": "diagonal", "mean_lags": 0}
    with ignore_package_warnings():
        joint = model_class(table, **options).fit().params
    y = table[SERIES_INDEX[1]].dropna().to_numpy()

    def compute_loss(params):
        """The matrix model conditions on the first count. A late tensor series starts
        stationary.
        """
        c, b = params
        initial_mean = c / (1 - b) if absent.start is None else c + b * y[:10].mean()
        terms = stats.poisson.logpmf(y, np.r_[initial_mean, c + b * y[:-1]])
        return -terms[int(model_class is cm.MatrixINAR) :].sum()

    expected = optimize.minimize(compute_loss, [3, 0.5], bounds=[(0.1, 9), (0, 0.9)], tol=1e-12).x
    assert_allclose(joint[["Intercept[x,q]", "obs.L1[x,q]"]], expected, rtol=1e-3)


@pytest.mark.parametrize("joint", ["multiplicative", "common_shock", "gaussian"])
def test_bivariate_fit_with_all_zero_series_equals_ingarch(joint):
    table = pd.DataFrame({"a": counts(150), "b": 0})
    with capture_warning_categories() as categories:
        results = cm.BivariateINGARCH(table, joint=joint).fit()
    assert categories == [cm.BoundaryWarning]
    assert_allclose(results.forecast(3)["a"], cm.INGARCH(table["a"]).fit().forecast(3), rtol=1e-3)


@models
def test_interior_missing_values_raise(model_class, options):
    with raises_input_error("2006-01", "missing='skip'"):
        model_class(build_wide_table(slice(60, 70)), **options)


@pytest.mark.parametrize(
    "table",
    [
        build_wide_table(slice(None), 0),
        build_wide_table(slice(50)),
        build_wide_table(slice(100, None)),
    ],
)
def test_auto_fit_accepts_ragged_panels(table):
    with ignore_package_warnings():
        results = cm.auto_fit("n ~ 1", to_long_table(table), **LONG)
    assert results.converged
    assert np.isfinite(results.forecast(2)).all(axis=None)
