from itertools import product

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

import countmodels as cm
import countmodels.formula.api as cmf
import reference
from helpers import counts, raises_input_error

Y = counts(200) > 6


def fit_recessions(**options):
    data = reference.table("data/us_recession_quarterly.csv")
    return cmf.binary_ar("recession ~ 1", data, time="time", **options).fit()


def test_recession_fit_and_change_point_match_reference():
    expected = reference.independent()["binary_ar"]
    results = fit_recessions()
    assert_allclose(
        [*results.params, results.llf], [*expected["params"], expected["llf"]], atol=1e-6
    )
    test = results.test_change(method="asymptotic")
    assert test.statistic == pytest.approx(expected["max_score_statistic"], abs=1e-6)
    assert str(test.change_point.date()) == expected["last_period_before_change"]


def test_recession_fit_with_two_lags_warns_of_separation():
    with pytest.warns(cm.SeparationWarning, match=r"obs\.L2"):
        assert "separation" in str(fit_recessions(obs_lags=2).summary())


def test_separation_check_accepts_strong_covariate():
    x = np.linspace(-30, 30, 600)
    y = np.random.default_rng(0).uniform(size=600) < special.expit(x)
    assert cm.BinaryAR(y, x, obs_lags=0).fit().fittedvalues.min() < 1e-7
    with pytest.warns(cm.SeparationWarning):
        cm.BinaryAR(x > 0, x, obs_lags=0).fit()


@pytest.mark.parametrize(("link", "reference_class"), [("logit", sm.Logit), ("probit", sm.Probit)])
def test_fit_matches_statsmodels_on_lagged_columns(link, reference_class):
    x = np.linspace(2000, 2006, 200)
    actual = cm.BinaryAR(Y, x, obs_lags=2, link=link).fit(cov_type="nonrobust")
    expected = reference_class(Y[2:] * 1.0, np.c_[np.ones(198), x[2:], Y[1:-1], Y[:-2]]).fit(
        disp=False
    )
    assert_allclose([*actual.params, *actual.bse], [*expected.params, *expected.bse], rtol=1e-5)
    assert actual.llf == pytest.approx(expected.llf)


def test_forecast_matches_path_enumeration():
    params = [-0.5, 0.7, 1.0, -0.8, 0.6]
    x = np.linspace(0, 1, 206)
    results = cm.BinaryAR(Y, x[:200], obs_lags=[1, 3, 40]).filter(params)
    expected = np.zeros(6)
    for future in product([0, 1], repeat=6):
        extended_model = cm.BinaryAR(np.r_[Y, future], x, obs_lags=[1, 3, 40])
        expected += np.exp(extended_model.loglikeobs(params)[200:].sum()) * np.array(future)
    assert_allclose(results.forecast(6, x[200:]), expected)


def test_impulse_responses_are_changes_in_probability():
    probability_change = special.expit(1) - special.expit(-1)
    assert_allclose(
        cm.BinaryAR(Y).filter([-1, 2]).impulse_responses(3), probability_change ** np.arange(4)
    )


def test_binary_ar_rejects_invalid_input():
    with raises_input_error("row 2", "0 and 1"):
        cm.BinaryAR([0, 1, 2, 0])
    with pytest.raises(cm.InputError, match="every period"):
        cm.BinaryAR([1] * 30).fit()
    with pytest.raises(cm.InputError, match="'probit'"):
        cm.BinaryAR(Y, link="log")
    with pytest.raises(cm.InputError, match="default statistic"):
        cm.BinaryAR(Y).fit().test_gof(statistic="marginal")
