"""Model selection by `auto_fit`, and its forecasts on error-prone series."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.random import default_rng
from numpy.testing import assert_allclose

import countmodels as cm
import countmodels.formula.api as cmf
from helpers import build_daily_table, counts, overdispersed

# A family selects the stepwise search over INGARCH models, in place of UnobservedComponents.
POISSON_SEARCH = {"family": "poisson", "trend": False}


def draw_negbin(means, size, seed=0):
    rng = default_rng(seed)
    return rng.poisson(means * rng.gamma(size, 1 / size, len(means)))


def test_iid_poisson_selects_intercept_only():
    fits = [
        cm.auto_fit("y ~ 1", build_daily_table(default_rng(k).poisson(6, 150)), **POISSON_SEARCH)
        for k in range(20)
    ]
    assert np.mean([list(fit.params.index) == ["Intercept"] for fit in fits]) >= 0.7


@pytest.mark.parametrize(
    ("family", "truth"),
    [("poisson", [2, 0.3, 0.55]), ("negbin", [2, 0.3, 0.55, 0.3]), ("zip", [2, 0.2, 0.65, 0.2])],
)
def test_family_and_lags_are_recovered(family, truth):
    y = cm.INGARCH.simulate_from(truth, 1500, link="multiplicative", family=family, rng=0)
    model = cm.auto_fit("y ~ 1", {"y": y}, family=family, trend=False).model
    assert model.param_names[1:3] == ["obs.L1", "mean.L1"]
    model = cm.auto_fit("y ~ 1", {"y": y}, obs_lags=1, mean_lags=1, trend=False).model
    assert model.family == family


@pytest.mark.parametrize(
    ("frequency", "periods", "cycle", "term"),
    [
        ("D", 140, [9, 9, 9, 9, 9, 3, 3], "season(7)"),
        ("B", 150, [14, 9, 9, 9, 5], "season(7)"),
        ("h", 200, [2] * 8 + [12] * 16, "season(24)"),
        ("h", 840, ([2] * 8 + [30] * 16) * 5 + [9] * 48, "season(168)"),
        ("QS", 60, [20, 9, 14, 9], "season(4)"),
        ("MS", 96, 20 * np.exp(0.4 * np.sin(np.arange(12) * np.pi / 6)), "fourier(12, 1)"),
        ("W", 208, 20 * np.exp(0.4 * np.sin(np.arange(52) * np.pi / 26)), "fourier(52.18, 1)"),
    ],
)
def test_seasonal_terms_are_inferred_from_calendar(frequency, periods, cycle, term):
    index = pd.date_range("2018-01-01", periods=periods, freq=frequency)
    frame = pd.DataFrame({"y": default_rng(0).poisson(np.resize(cycle, periods))}, index)
    assert cm.auto_fit("y ~ 1", frame, **POISSON_SEARCH).model.formula == f"y ~ {term}"
    assert (
        cm.auto_fit("y ~ 1", frame, seasonal=False, obs_lags=0, trend=False).model.formula
        == "y ~ 1"
    )
    # The default model has no seasonal terms in its formula, so its forecast is tested instead.
    expected = np.resize(cycle, periods + len(cycle))[periods:]
    forecast = cm.auto_fit("y ~ 1", frame).forecast(len(cycle))
    assert np.abs(forecast - expected).mean() < np.abs(expected - expected.mean()).mean() / 2


@overdispersed
def test_user_options_are_preserved():
    frame = build_daily_table(
        draw_negbin(np.tile([9, 9, 9, 9, 9, 3, 3], 20), 5), x=default_rng(1).random(140)
    )
    shift = 2  # noqa: F841 - the formula reads it
    formula = "y ~ I(x + shift) + fourier(7, 1)"
    model = cm.auto_fit(
        formula, frame, family="poisson", obs_lags=[7], mean_lags=0, trend=False, eval_env=0
    ).model
    assert (model.formula, model.family, model.param_names[-1]) == (formula, "poisson", "obs.L7")


def test_summary_call_reproduces_fit():
    data = cm.datasets.load_flights_daily()
    results = cm.auto_fit("late ~ visibility", data, time="date", exposure="scheduled")
    refitted = eval(
        str(results.summary()).split("repeat the fit:")[1].strip(), {"cmf": cmf, "data": data}
    )
    assert_allclose(refitted.params, results.params)
    assert_allclose(refitted.bse, results.bse)
    assert refitted.selection is None
    table = results.selection
    assert table["hqic"].is_monotonic_increasing
    assert table.loc[table["chosen"], "llf"].item() == pytest.approx(results.llf, abs=1e-3)


def test_underdispersed_counts_select_markov_model():
    thinned = cm.INAR.simulate_from([0.6, 0.85], 400, rng=0)
    binary = cm.BinaryAR.simulate_from([-2, 4], 400, rng=0)
    assert isinstance(cm.auto_fit("y ~ 1", {"y": thinned}).model, cm.INAR)
    assert isinstance(cm.auto_fit("y ~ 1", {"y": binary}).model, cm.BinaryAR)


def test_selection_and_parameter_uncertainty_round_trip(tmp_path):
    results = cm.auto_fit("y ~ 1", build_daily_table(counts(60)))
    expected = results.get_forecast(9, parameter_uncertainty=True).se_mean
    assert (expected > results.get_forecast(9, parameter_uncertainty=False).se_mean).all()
    results.save(tmp_path / "whole")
    results.save(tmp_path / "small", remove_data=True)
    without_data = cm.load(tmp_path / "small")
    for restored in (
        results,
        cm.load(tmp_path / "whole"),
        without_data,
        pickle.loads(pickle.dumps(without_data)),
    ):
        assert_allclose(restored.get_forecast(9).se_mean, expected)
        assert restored.selection.equals(results.selection)
        assert str(restored.summary()) == str(results.summary())


def test_missing_counts_are_skipped_with_warning():
    frame = build_daily_table(counts()).drop(pd.Timestamp("2021-03-09"))
    with pytest.warns(cm.TimeIndexWarning, match="2021-03-09"):
        assert cm.auto_fit("y ~ 1", frame).nobs == 119
    assert cm.auto_fit("y ~ 1", frame, fill_value=0).nobs == 120
    with pytest.raises(cm.InputError, match="2021-03-09"):
        cm.auto_fit("y ~ 1", frame, missing="raise")


def test_invalid_input_raises():
    frame = build_daily_table(counts(), z=0, x=1.0)
    with pytest.raises(cm.InputError, match="no positive count"):
        cm.auto_fit("z ~ 1", frame)
    with pytest.raises(cm.InputError, match="constant"):
        cm.auto_fit("y ~ x", frame)
    with pytest.raises(cm.InputError, match="negbin"):
        cm.auto_fit("y + x ~ 1", frame, family="poisson_mixture")
    with pytest.raises(cm.InputError, match="negbin"):
        cm.auto_fit("y ~ 1", frame, family="normal")
    with pytest.raises(TypeError, match="family"):
        cm.auto_fit("y ~ 1", frame, famly="zip")


def test_negative_step_effect_is_detected():
    step = "step('2021-05-10')"
    ratio = cm.auto_fit(
        f"y ~ {step}", build_daily_table(draw_negbin(np.repeat([25, 15], 70), 20))
    ).rate_ratios()
    assert ratio["lower"][step] < 0.6 < ratio["upper"][step] < 0.8


SCENARIOS = {
    "plateau": (9000 / (1 + np.exp(-0.35 * (np.arange(50) - 30))), 1e9, [9000]),
    "launch": (np.repeat([0, 120], [35, 55]), 12, [120]),
    "weekend": (np.tile([18, 18, 18, 18, 18, 6, 6], 30), 1e9, [18, 18, 18, 18, 18, 6, 6]),
    "closed": (np.tile([0, 18, 22, 18, 25, 30, 35], 30), 15, [0, 18, 22, 18, 25, 30, 35]),
    "intermittent": (np.full(300, 1.2), 0.1, [1.2]),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", SCENARIOS)
def test_difficult_series_forecast_accurately_without_warning(shape, seed):
    means, size, expected = SCENARIOS[shape]
    forecast = cm.auto_fit("y ~ 1", build_daily_table(draw_negbin(means, size, seed))).get_forecast(
        21
    )
    expected = np.resize(expected, 21)
    assert_allclose(forecast.predicted_mean, expected, rtol=0.45 if size < 1 else 0.25, atol=0.01)
    limits = forecast.conf_int()
    assert ((limits["lower"] <= expected) & (expected <= limits["upper"])).all()


@pytest.mark.parametrize("method", ["append", "apply"])
def test_missing_period_in_new_data_warns_unless_skip_is_explicit(method):
    days = cm.datasets.load_flights_daily()[:80]
    past = days[:60]
    new_rows = days[60:].drop(index=65)
    default_fit, skip_fit = (
        cm.auto_fit("late ~ 1", past, time="date", missing=k) for k in (None, "skip")
    )
    with pytest.warns(cm.TimeIndexWarning, match="no count at 2013-03-07"):
        updated = getattr(pickle.loads(pickle.dumps(default_fit)), method)(new_rows)
    assert updated.llf == getattr(skip_fit, method)(new_rows).llf
    assert getattr(default_fit, method)(days[60:]).nobs == updated.nobs + 1
