"""Formula terms equal explicit design columns, in sample and out of sample."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import countmodels as cm
import countmodels.formula.api as cmf
from helpers import counts, ignore_package_warnings

T = np.arange(106)
MONTHS = pd.period_range("2010-04", periods=106, freq="M")
X = np.random.default_rng(0).normal(size=106)
DATA = pd.DataFrame({"y": counts(106), "x": X, "month": MONTHS})
TERMS = {
    "trend()": T + 1,
    "I(trend() ** 2)": (T + 1) ** 2,
    "season(12)": MONTHS.month.to_numpy()[:, None] == np.arange(2, 13),
    "season(3)": T[:, None] % 3 == [1, 2],
    "fourier(12.5, 1)": np.c_[np.sin(2 * np.pi * T / 12.5), np.cos(2 * np.pi * T / 12.5)],
    "fourier(2, 1)": np.cos(np.pi * T),
    "step('2015-01')": T >= 57,
    "pulse('2015-01')": T == 57,
    "pulse('2018-01', decay=0.8)": (T >= 93) * 0.8 ** (T - 93.0),
    "center(x)": X - X[:100].mean(),
    "x:step('2015-01')": X * (T >= 57),
}


@pytest.mark.parametrize(("term", "columns"), TERMS.items(), ids=TERMS)
def test_terms_equal_explicit_columns(term, columns):
    results = cmf.ingarch(f"y ~ {term}", DATA[:100], time="month", link="log", mean_lags=0).fit()
    expected = cm.INGARCH(DATA["y"][:100], 1.0 * columns[:100], link="log", mean_lags=0).fit()
    assert_allclose(results.params, expected.params, rtol=1e-6, atol=1e-9)
    future = DATA[100:] if "x" in term else None
    assert_allclose(results.forecast(6, future), expected.forecast(6, 1.0 * columns[100:]))
    assert_allclose(results.append(DATA[100:]).model.exog, np.c_[columns], atol=1e-12)


def test_lag_term_holds_back_rows_and_forecasts_from_sample():
    results = cmf.ingarch("y ~ lag(x, 2)", DATA[:100], link="log", mean_lags=0).fit()
    shifted = np.r_[0, 0, X]
    expected = cm.INGARCH(
        DATA["y"][:100], shifted[:100], link="log", mean_lags=0, hold_back=2
    ).fit()
    assert (results.nobs, results.llf) == (98, pytest.approx(expected.llf))
    assert_allclose(results.forecast(2), expected.forecast(2, shifted[100:102]))
    assert_allclose(results.forecast(5, DATA[100:103]), expected.forecast(5, shifted[100:105]))


def test_future_rows_are_matched_by_date():
    results = cmf.ingarch("y ~ x", DATA[:100], time="month", link="log").fit()
    assert results.forecast(6, DATA.iloc[::-1]).equals(results.forecast(6, {"x": X[100:]}))


def test_non_causal_term_raises_in_forecast():
    results = cmf.ingarch("y ~ I(x - x.mean())", DATA[:100], link="log").fit()
    with pytest.raises(cm.InputError, match=r"center\(\)"):
        results.forecast(6, DATA[100:])


def test_external_selects_all_columns_of_term():
    with ignore_package_warnings():
        model = cmf.ingarch("y ~ x + fourier(12, 1)", DATA, link="log", external="fourier(12,1)")
    assert model.external == ("fourier(12, 1)[sin1]", "fourier(12, 1)[cos1]")


@pytest.mark.parametrize(
    ("formula", "words"),
    [("y ~ lag(y, 1)", "obs_lags"), ("y ~ 0 + x", "intercept"), ("y + I(2 * y) ~ 1", "one series")],
)
def test_invalid_formulas_raise(formula, words):
    with pytest.raises(cm.InputError, match=words):
        cmf.ingarch(formula, DATA, link="log")
