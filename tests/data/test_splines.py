"""Spline terms and the cross-basis, against patsy and explicit sums over lags."""

import io

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import countmodels as cm
import countmodels.formula.api as cmf

STATIC_OPTIONS = {"link": "log", "family": "poisson", "obs_lags": 0, "mean_lags": 0}


def simulate_series(length=200):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=length), "z": rng.normal(size=length)})
    return frame.assign(t=frame.index + 1.0, y=rng.poisson(np.exp(2 + 0.1 * np.sin(frame["x"]))))


SERIES = simulate_series()


def fit_static(terms, frame=SERIES):
    return cmf.ingarch(f"y ~ {terms}", frame, **STATIC_OPTIONS).fit()


@pytest.mark.parametrize(
    ("terms", "glm_terms"),
    [
        ("cr(x, df=4)", "cr(x, df=4, constraints='center')"),
        ("cr(x, 4, constraints='center')", "cr(x, 4, constraints='center')"),
        ("cr(x, knots=[-1, 1])", "0 + cr(x, knots=[-1, 1])"),
        ("cc(x, 3) + cr(z, 2)", "cc(x, 3, constraints='center') + cr(z, 2, constraints='center')"),
        ("cr(x, 3) * z", "cr(x, 3, constraints='center') * z"),
        ("cr(x, 3):z", "cr(x, 3):z"),
        ("te(cr(x, 3), cr(z, 3), constraints='center')",) * 2,
        ("bs(x, df=4)", "bs(x, df=4)"),
        ("bs(trend(), df=4)", "bs(t, df=4)"),
        ("cr(trend(), df=4)", "cr(t, df=4, constraints='center')"),
    ],
)
def test_spline_matches_glm(terms, glm_terms):
    expected = smf.glm(f"y ~ {glm_terms}", SERIES, family=sm.families.Poisson()).fit()
    assert_allclose(fit_static(terms).fittedvalues, expected.fittedvalues, rtol=1e-5)


@pytest.mark.parametrize("term", ["bs(trend(), df=5)", "cr(trend(), 5)", "cr(np.log(trend()), 3)"])
def test_spline_of_trend_stays_at_last_value(term):
    results = fit_static(term, SERIES[:150])
    last_mean = results.fittedvalues.iloc[-1]
    assert_allclose(results.forecast(500), last_mean)
    assert_allclose(results.append(SERIES[150:]).fittedvalues[150:], last_mean)
    results.save(stream := io.BytesIO())
    assert_allclose(cm.load(io.BytesIO(stream.getvalue())).forecast(3), last_mean)


def test_spline_of_trend_is_refitted_in_backtest():
    model = cmf.ingarch("y ~ bs(trend(), df=4)", SERIES, **STATIC_OPTIONS)
    actual = cm.backtest(model, start=198).forecasts["mean"]
    expected = [fit_static("bs(t, df=4)", SERIES[:n]).fittedvalues.iloc[-1] for n in (198, 199)]
    assert_allclose(actual, expected, rtol=1e-4)


def test_cyclic_spline_of_trend_repeats():
    results = fit_static("cc(trend(), df=3, lower_bound=0, upper_bound=20)")
    assert_allclose(results.forecast(20), results.fittedvalues[:20])


def test_covariate_splines_extrapolate():
    future = {"x": SERIES["x"].max() + np.arange(3.0)}
    assert np.ptp(fit_static("bs(x, df=4)").forecast(3, future)) == 0
    log_changes = np.diff(np.log(fit_static("cr(x, df=4)").forecast(3, future)))
    assert log_changes[0] == pytest.approx(log_changes[1])
    assert abs(log_changes[0]) > 1e-3


def test_user_function_overrides_spline():
    def cr(x):
        return x**2

    results = cmf.ingarch("y ~ cr(x)", SERIES, **STATIC_OPTIONS).fit()
    assert results.llf == pytest.approx(fit_static("I(x ** 2)").llf)


def build_cross_basis(x, max_lag, knots, lag_knots):
    """Return a cross-basis from patsy's natural splines, for the periods from `max_lag` on."""
    exposure_basis = patsy.cr(x, knots=knots)[:, 1:]
    lag_basis = patsy.cr(np.arange(max_lag + 1.0), knots=lag_knots)
    return sum(
        np.kron(exposure_basis[max_lag - lag : len(x) - lag], lag_basis[lag])
        for lag in range(max_lag + 1)
    )


@pytest.mark.parametrize("knots", [None, [-0.5, 1]])
def test_crossbasis_matches_glm_in_fit_and_forecast(knots):
    x = SERIES["x"].to_numpy().clip(-2, 2)
    frame = SERIES.assign(x=x)
    results = fit_static(f"crossbasis(x, 10, 3, 4, knots={knots})", frame[:190])
    lag_knots = np.exp((1 + np.log(10)) * np.array([1, 2]) / 3 - 1)
    exog = sm.add_constant(
        build_cross_basis(x, 10, knots or np.quantile(x[:190], [1 / 3, 2 / 3]), lag_knots)
    )
    expected = sm.GLM(frame["y"][10:190], exog[:180], sm.families.Poisson()).fit()
    assert (results.nobs, len(results.params)) == (180, 13)
    assert_allclose(results.fittedvalues, expected.fittedvalues, rtol=1e-5)
    expected_means = expected.predict(exog[180:])
    assert_allclose(results.forecast(10, frame[190:]), expected_means, rtol=1e-5)
    assert_allclose(results.append(frame[190:]).fittedvalues[-10:], expected_means, rtol=1e-5)
    results.save(stream := io.BytesIO())
    loaded = cm.load(io.BytesIO(stream.getvalue()))
    assert_allclose(loaded.forecast(10, frame[190:]), expected_means, rtol=1e-5)


@pytest.mark.parametrize(
    ("term", "equivalent"),
    [
        ("crossbasis(x, 3, df=1)", "lag(x, range(4))"),
        ("crossbasis(x, 14, 1, 15)", "lag(x, range(15))"),
        ("crossbasis(x, max_lag=2, df=1, lag_df=1)", "I(x + lag(x, 1) + lag(x, 2))"),
        ("crossbasis(x > 0, 0, 1)", "I(x > 0)"),
    ],
)
def test_crossbasis_special_cases(term, equivalent):
    assert fit_static(term).llf == pytest.approx(fit_static(equivalent).llf)


def test_crossbasis_stays_within_each_series():
    panel = SERIES.assign(unit=SERIES.index // 100, t=SERIES.index % 100)
    options = STATIC_OPTIONS | {"time": "t", "modes": ["unit"], "copula": "independent"}
    actual = cmf.tensor_ingarch("y ~ crossbasis(x, 1, df=1)", panel, **options).fit()
    panel["previous"] = panel.groupby("unit")["x"].shift(1)
    expected = smf.glm("y ~ x + previous + C(unit)", panel, family=sm.families.Poisson()).fit()
    assert actual.llf == pytest.approx(expected.llf)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("crossbasis(x)", "max_lag in crossbasis"),
        ("crossbasis(x, -1)", "max_lag in crossbasis"),
        ("crossbasis(x, 200)", "below the 200 periods"),
        ("crossbasis(x, 2, 3, 4)", "at most max_lag"),
        ("crossbasis(x, 2, 0)", "df in crossbasis"),
        ("crossbasis(x > 0, 2)", "df=1 is linear"),
        ("crossbasis(x, 2, knots=[9])", "strictly between"),
        ("crossbasis(x, 2, 5, knots=[0])", "imply df=2"),
        ("crossbasis(np.log(x), 2)", "must be finite"),
        ("cr(lag(x, [1, 2]), 3)", "one column"),
        ("bs(x)", "df or knots"),
    ],
)
def test_invalid_spline_is_rejected(term, message):
    with pytest.raises(cm.InputError, match=message):
        fit_static(term)
