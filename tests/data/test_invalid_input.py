"""Input that raises unless an option permits it. Each message gives the location and a hint."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import countmodels as cm
import countmodels.formula.api as cmf
from helpers import counts, far_forecasts, raises_input_error


def build_frame(**changes):
    """Return 60 months from 2018-01, with the values in `changes` set at 2018-08."""
    data = pd.DataFrame(
        {
            "month": pd.period_range("2018-01", periods=60, freq="M").astype(str),
            "cases": counts(60),
            "rain": np.random.default_rng(0).uniform(size=60),
            "people": 2.0,
            "kind": np.resize(["a", "b"], 60),
        }
    )
    for name, value in changes.items():
        data[name] = data[name].astype(object if isinstance(value, str) else float)
        data.loc[7, name] = value
    return data


def fit(data, formula="cases ~ 1", **options):
    return cmf.ingarch(formula, data, **{"time": "month", "mean_lags": 0} | options).fit()


def fit_inar(data, formula="cases ~ 1", **options):
    return cmf.inar(formula, data, **{"time": "month"} | options).fit()


both_models = pytest.mark.parametrize("fit", [fit, fit_inar])


@pytest.mark.parametrize("value", [-1, 2.5, np.inf, -np.inf, 1e300, "1,204", "<5", "1.000"])
@both_models
def test_non_count_values_raise(fit, value):
    quoted = [repr(value)] if isinstance(value, str) else []
    with raises_input_error("'cases'", "2018-08", *quoted):
        fit(build_frame(cases=value))


def test_missing_count_raises_unless_skipped():
    data = build_frame(cases=np.nan)
    with raises_input_error("'cases'", "2018-08", "missing='skip'"):
        fit(data)
    assert fit(data, missing="skip").nobs == 59
    assert fit(data.astype({"cases": "Int64"}), missing="skip").nobs == 59


@both_models
def test_missing_period_raises_unless_skipped_filled_or_consecutive(fit):
    data = build_frame().drop(7)
    with raises_input_error("2018-08", "missing='skip'", "fill_value=0", "consecutive=True"):
        fit(data)
    assert fit(data, missing="skip").llf == fit(build_frame(cases=np.nan), missing="skip").llf
    assert fit(data, fill_value=0).llf == fit(build_frame(cases=0)).llf
    assert fit(data, consecutive=True).llf == fit({"cases": list(data["cases"])}, time=None).llf


def test_dropped_rows_in_undated_frame_warn():
    with pytest.warns(cm.TimeIndexWarning, match="jump after 6"):
        cm.INGARCH(build_frame().drop(7)["cases"])


@both_models
def test_invalid_dates_raise(fit):
    with raises_input_error("'month'", "2018-07", "aggregate"):
        fit(build_frame(month="2018-07"))
    with raises_input_error("'month'", "'Total'"):
        fit(build_frame(month="Total"))
    ambiguous = pd.date_range("2018-01-01", periods=12, freq="MS").strftime("%d/%m/%Y")
    with raises_input_error("day-month order is ambiguous", "dayfirst"):
        fit(build_frame()[:12].assign(month=ambiguous))


@pytest.mark.parametrize("duplicate_level", ["A", "a "])
@both_models
def test_near_duplicate_levels_raise(fit, duplicate_level):
    with raises_input_error("'kind'", repr(duplicate_level), "Clean"):
        fit(build_frame(kind=duplicate_level), "cases ~ kind")


@pytest.mark.parametrize(("value", "word"), [(-1, "negative"), (0, "zero"), (np.nan, "finite")])
@both_models
def test_invalid_exposure_raises(fit, value, word):
    data = build_frame(people=value, cases=3)
    with raises_input_error("exposure", "2018-08", word):
        fit(data, link="log", exposure="people")


@both_models
def test_identity_link_rejects_negative_covariates_and_exposure(fit):
    fit = partial(fit, link="identity")
    with raises_input_error("'rain'", "2018-08", "link='log'"):
        fit(build_frame(rain=-1), "cases ~ rain")
    with raises_input_error("2023-01", "'log'"):
        fit(build_frame(), "cases ~ rain").forecast(1, {"rain": [-1]})
    with pytest.raises(cm.InputError, match="link='log'"):
        fit(build_frame(), exposure="people")


@pytest.mark.parametrize("value", [np.nan, np.inf, "0,5"])
@both_models
def test_invalid_covariate_values_raise(fit, value):
    with raises_input_error("'rain'", "2018-08"):
        fit(build_frame(rain=value), "cases ~ rain")


def test_unidentified_models_raise():
    with raises_input_error("collinear", "'rain'"):
        fit(build_frame(), "cases ~ rain + I(2 * rain + 1)")
    with raises_input_error("'people'", "constant"):
        fit(build_frame(), "cases ~ people")
    with raises_input_error("3 parameters", "3 observations"):
        fit(build_frame()[:3], obs_lags=2)
    with raises_input_error("Lag 60", "60 observations"):
        fit(build_frame(), obs_lags=[60])
    with pytest.raises(cm.InputError, match="mean_lags=0"):
        fit(build_frame(), obs_lags=0, mean_lags=1)
    with pytest.raises(cm.InputError, match="empty"):
        fit(build_frame()[:0])


@both_models
def test_incomplete_future_covariates_raise(fit):
    results = fit(build_frame(), "cases ~ rain + kind", link="log", exposure="people")
    future = pd.DataFrame({"rain": [0.1, 0.2], "kind": ["a", "b"], "people": 2})
    assert len(results.forecast(2, future)) == 2
    with raises_input_error("'rain'", "2 periods", "2023-01 to 2023-02"):
        results.forecast(2)
    with raises_input_error("'rain'", "3 periods", "2023-03"):
        results.forecast(3, future)
    with raises_input_error("exposure", "'people'"):
        results.forecast(2, future[["rain", "kind"]])
    with raises_input_error("'kind'", "'c'", "2023-01"):
        results.forecast(2, future.assign(kind="c"))
    with pytest.raises(cm.InputError, match="2023-01"):
        results.forecast(2, future.assign(month=["2023-02", "2023-03"]))


@both_models
def test_append_requires_contiguous_rows(fit):
    results = fit(build_frame()[:50])
    with raises_input_error("2022-02", "apply()"):
        results.append(build_frame()[49:])
    with raises_input_error("2022-03", "missing period"):
        results.append(build_frame()[51:])


def test_invalid_options_and_values_raise():
    model = cm.INGARCH(counts())
    with pytest.raises(TypeError, match="Did you mean 'family'"):
        cm.INGARCH(counts(), famly="negbin")
    with raises_input_error("'famly'", "'family'"):
        fit(build_frame(), famly="negbin")
    with raises_input_error("'nbinom'", "'negbin'"):
        fit(build_frame(), family="nbinom")
    with pytest.raises(cm.InputError, match="'skip'"):
        fit(build_frame(), missing="drop")
    with raises_input_error("'rian'", "'rain'"):
        fit(build_frame(), "cases ~ rian")
    with raises_input_error("'rian'", "'rain'"):
        fit(build_frame(), "cases ~ rain", external=["rian"])
    with raises_input_error("obs_lags", "at least 1"):
        fit(build_frame(), obs_lags=[0])
    with pytest.raises(cm.InputError, match="'robust'"):
        model.fit(cov_type="HC4")
    with pytest.raises(cm.InputError, match="'bfgs'"):
        model.fit(method="qml")
    with pytest.raises(TypeError, match="'maxiter'"):
        model.fit(max_iter=3)
    with raises_input_error("'mean.L1'"):
        model.filter({"Intercept": 1, "obs.L1": 0.1})
    with raises_input_error("obs.L1", "between"):
        model.filter([1, -0.1, 0.1])
    with pytest.raises(TypeError, match="'exgo'"):
        model.fit().forecast(2, exgo=1)
    with pytest.raises(cm.InputError, match="steps"):
        model.fit().forecast(0)


@far_forecasts
def test_size_limits_raise():
    results = cm.INGARCH(counts()).fit()
    with pytest.raises(cm.InputError, match="limit of 500"):
        cm.INGARCH(counts(2000), obs_lags=1000)
    with pytest.raises(cm.InputError, match="obs_lags must be at most"):
        cm.INGARCH(counts(), obs_lags=10**12)
    with pytest.raises(cm.InputError, match="limit"):
        results.forecast(10**10)
    with pytest.raises(cm.InputError, match="limit"):
        results.simulate(10**5, repetitions=10**6)
    with pytest.raises(cm.InputError, match="counts="):
        results.model.filter([1e9, 0.1, 0.1]).get_forecast(5).pmf()
    with pytest.raises(cm.InputError, match="overflow"):
        results.model.simulate([1, 2, 0.5], rng=0)
