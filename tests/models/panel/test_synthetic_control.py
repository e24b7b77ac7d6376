"""`fit_synthetic_control`, against known weights, a general optimizer and simulations."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from scipy import optimize

import countmodels as cm
import policy_studies
from countmodels.models.panel.policy._donor_weights import DonorPool, WeightOptions

OPTIONS = {"entity": "state", "time": "year", "treated": 0, "start": 2020}


def simulate_panel(weights=(0.7, 0.3), state_count=7, mean=1e5, seed=0):
    """Return 1990 to 2025. State 0 is a weighted mean of the next ones, less 20% from 2020."""
    rng = np.random.default_rng(seed)
    log_rates = rng.normal(0, 0.1, (state_count, 36)).cumsum(axis=1)
    log_rates[0] = weights @ log_rates[1 : 1 + len(weights)]
    log_rates[0, 30:] += np.log(0.8)
    states, periods = np.indices(log_rates.shape).reshape(2, -1)
    counts = rng.poisson(mean * np.exp(log_rates)).ravel()
    return pd.DataFrame({"state": states, "year": 1990 + periods, "y": counts})


def fit_control(frame, formula="y ~ 1", **options):
    return cm.fit_synthetic_control(formula, frame, **OPTIONS | options)


def test_convex_weights_and_ratio_are_recovered():
    control = fit_control(simulate_panel())
    assert isinstance(control, cm.Impact)
    assert control.weight_type == "nonnegative"
    assert_allclose(control.weights, [0.7, 0.3, 0, 0, 0, 0], atol=0.03)
    assert control.att["ratio"] == pytest.approx(0.8, abs=0.01)


def test_ridge_weights_are_selected_outside_donors_range():
    frame = simulate_panel((1.5, -0.5))
    control = fit_control(frame)
    assert control.weight_type == "ridge"
    assert_allclose(control.weights, [1.5, -0.5, 0, 0, 0, 0], atol=0.05)
    assert fit_control(frame, weight_type="nonnegative").weights.min() == 0


def test_weights_maximize_penalized_poisson_likelihood():
    rng = np.random.default_rng(0)
    counts = rng.poisson(30 * np.exp(rng.normal(0, 0.5, (5, 24)))).astype(float)
    pool = DonorPool(counts, np.full(counts.shape, 30.0), np.arange(1, 5), 20)
    deviations = np.log1p(counts[1:, :20])

    def compute_objective(weights):
        log_means = weights @ deviations
        loglike = counts[0, :20] @ (log_means - np.log(np.exp(log_means).sum()))
        return -2 * loglike / counts[0, :20].sum() + 0.1 * pool._noise_variances[1:] @ weights**2

    constraint = optimize.LinearConstraint(np.ones(4), 1, 1)
    expected = optimize.minimize(
        compute_objective, np.full(4, 0.25), bounds=[(0, 1)] * 4, constraints=constraint, tol=1e-12
    )
    actual = pool.predict(0, WeightOptions("nonnegative", 0.1)).weights[1:]
    assert_allclose(actual, expected.x, atol=2e-3)


def test_tables_agree_with_each_other():
    frame = simulate_panel(mean=100)
    control = fit_control(frame)
    counts = frame[frame["state"] == 0].set_index("year")["y"]
    total = control.total
    assert total["observed"] == counts.loc[2020:].sum()
    assert total["expected"] == pytest.approx(control.fittedvalues.loc[2020:].sum())
    assert control.fittedvalues.loc[:2019].sum() == pytest.approx(counts.loc[:2019].sum())
    assert_allclose(control.att[:3], 1 + total[["relative", "relative_lower", "relative_upper"]])
    assert_allclose(
        control.events_avoided, -total[["difference", "difference_upper", "difference_lower"]]
    )


def test_treated_counts_after_start_do_not_change_control():
    frame = simulate_panel(mean=100)
    changed = frame.assign(y=frame["y"].mask((frame["state"] == 0) & (frame["year"] >= 2020), 0))
    actual, expected = (fit_control(data) for data in (changed, frame))
    assert_series_equal(actual.fittedvalues, expected.fittedvalues)
    assert actual.att["lower"] == 0 < actual.att["upper"] < 0.1
    assert actual.placebo_pvalue == 1 / 7


def test_placebo_matches_fit_with_that_donor_treated():
    frame = simulate_panel(mean=1e6, state_count=3)
    placebo = fit_control(frame).placebos.loc[1, "ratio"]
    donors = frame[frame["state"] > 0]
    assert placebo == pytest.approx(fit_control(donors, treated=1).att["ratio"], rel=1e-4)


def test_exposure_and_covariates_are_removed():
    rng = np.random.default_rng(1)
    frame = simulate_panel()
    frame["population"] = rng.uniform(0.5, 2, len(frame))
    frame["x"] = rng.normal(size=len(frame)) + frame.eval("state == 0 and year >= 2020")
    frame["y"] = (frame["y"] * frame["population"] * np.exp(0.3 * frame["x"])).round()
    control = fit_control(frame, "y ~ x", exposure="population")
    assert control.att["ratio"] == pytest.approx(0.8, abs=0.03)


def test_several_treated_entities_have_own_weights_and_pooled_ratio():
    frame = simulate_panel(mean=100)
    control = fit_control(frame, treated=[0, 6])
    assert control.weights.columns.tolist() == control.by_series.index.tolist() == [0, 6]
    assert_allclose(control.weights.sum(), 1)
    totals = control.by_series.sum()
    assert control.att["ratio"] == pytest.approx(totals["observed"] / totals["expected"])
    assert control.plot(6).axes[0].get_title() == "state 6"


def test_missing_rows_and_zeros_are_accepted():
    frame = simulate_panel(mean=3, state_count=12).sample(frac=0.85, random_state=0)
    frame.loc[frame["state"] == 10, "y"] = 0
    frame = frame.query("(state != 11 or year < 2020) and (state != 0 or year != 2022)")
    control = fit_control(frame)
    assert control.weights.index.tolist() == list(range(1, 10))
    assert control.total["observed"] == frame.query("state == 0 and year >= 2020")["y"].sum()
    assert control.by_period.loc[2022].isna().all()
    assert 0 < control.att["lower"] < control.att["upper"] < np.inf
    assert "get no weight: '10', '11'" in " ".join(str(control.summary()).split())
    assert len(control.plot().axes) == 2


def test_single_donor_gives_difference_in_differences():
    frame = simulate_panel([1], 2)
    totals = frame.groupby(["state", frame["year"] >= 2020])["y"].sum().to_numpy()
    control = fit_control(frame)
    assert control.att["ratio"] == pytest.approx(totals[1] / totals[0] * totals[2] / totals[3])
    assert control.att["lower"] < 0.8 < control.att["upper"] < 0.85
    assert control.placebos.empty
    assert "Permutation" not in str(control.summary())


def test_many_donors_are_screened():
    control = fit_control(simulate_panel([1], 130).query("year >= 2008"))
    assert control.weights.idxmax() == 1
    assert len(control.placebos) == 100


@pytest.mark.parametrize("first_year", [2018, 2015])
def test_short_sample_has_finite_interval(first_year):
    frame = simulate_panel(mean=100)
    control = fit_control(frame[frame["year"].between(first_year, 2020)])
    assert 0 < control.att["lower"] < control.att["ratio"] < control.att["upper"] < np.inf
    assert len(control.plot().axes) == 2


@pytest.mark.parametrize(
    ("convert", "options"),
    [
        (lambda frame: frame.astype({"state": str})[::-1], {"treated": "0", "start": "2020"}),
        (lambda frame: frame.eval("year = year - 1985"), {"treated": [0], "start": 35}),
        (lambda frame: frame.assign(year=frame["year"].astype(str) + "-01-01"), {}),
        (lambda frame: frame.assign(a="a"), {"entity": ["a", "state"], "treated": ("a", 0)}),
        (lambda frame: pl.DataFrame(frame.to_dict("list")), {}),
    ],
)
def test_input_formats_give_same_result(convert, options):
    frame = simulate_panel(mean=100)
    control = fit_control(convert(frame), **options)
    assert_series_equal(control.att, fit_control(frame).att, rtol=1e-5)
    assert "Largest weights" in str(control.summary())
    assert len(control.plot().axes) == 2


def test_intervals_cover_true_ratio_under_factors():
    design = policy_studies.CONTROL_DESIGNS["factors"]
    trials = [
        policy_studies.run_control_trial(design, np.random.default_rng([1, k])) for k in range(40)
    ]
    rates = pd.DataFrame(trials).mean()
    assert rates["coverage, ratio"] >= 0.85
    assert rates["coverage, periods"] >= 0.88
    assert rates["power"] > 0.5


@pytest.mark.parametrize(
    ("query", "options", "message"),
    [
        ("y >= 0", {"treated": 99}, "treated has 99, which is not an entity"),
        ("y >= 0", {"treated": []}, "at least one"),
        ("state == 0", {}, "leave at least one as a donor"),
        ("y >= 0", {"start": 1991}, "at least 2 periods before it"),
        ("y >= 0", {"start": 2030}, "sample from 1990 to 2025"),
        ("y >= 0", {"start": "soon"}, "start='soon' is not a period"),
        ("y >= 0", {"weight_type": "lasso"}, "weight_type='lasso' is not valid"),
        ("state > 0 or year < 2020", {}, "got 30 and 0"),
        ("y >= 0", {"formula": "I(y * (state > 0)) ~ 1"}, "all 0 before 2020"),
        ("y >= 0", {"formula": "I(y * (state == 0)) ~ 1"}, "no usable donor"),
    ],
)
def test_invalid_input_names_cause(query, options, message):
    with pytest.raises(cm.InputError, match=message):
        fit_control(simulate_panel().query(query), **options)


def test_labels_stay_text_after_pickling():
    frame = simulate_panel(mean=100)
    frame["state"] = "<$" + frame["state"].astype(str) + "_^$>"
    control = pickle.loads(pickle.dumps(fit_control(frame, treated="<$0_^$>")))
    assert "&lt;$1_^$&gt;" in control._repr_html_()
    figure = control.plot("<$0_^$>")
    figure.canvas.draw()
    assert_allclose(figure.axes[0].lines[1].get_ydata(), control.fittedvalues)
