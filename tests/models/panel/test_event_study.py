"""`fit_event_study`, against statsmodels' GLM, pyfixest's values and simulations."""

import json
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import linalg, stats

import countmodels as cm
import policy_studies
import reference
from countmodels.models.panel.policy._ratios import RatioEstimates
from countmodels.models.panel.policy._shocks import ShockModel

OPTIONS = {"entity": "state", "time": "year", "treatment": "law"}


def simulate_panel(adoption=(2004, 2004, 2006, 2006, 2008), state_count=14, mean=100, seed=0):
    """Return 2000 to 2011. The first states adopt in `adoption`, which lowers rates by 20%."""
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product(
        [range(state_count), range(2000, 2012)], names=["state", "year"]
    )
    frame = index.to_frame(index=False)
    frame["adoption"] = frame["state"].map(dict(enumerate(adoption)))
    frame["law"] = (frame["year"] >= frame["adoption"]).astype(int)
    frame["x"] = rng.normal(size=len(frame))
    frame["population"] = rng.uniform(0.8, 1.2, len(frame))
    log_rates = rng.normal(0, 0.5, state_count)[frame["state"]] + 0.1 * np.sin(frame["year"])
    means = mean * frame["population"] * np.exp(log_rates + 0.1 * frame["x"]) * 0.8 ** frame["law"]
    return frame.assign(y=rng.poisson(means))


def fit_study(frame, formula="y ~ 1", **options):
    return cm.fit_event_study(formula, frame, **OPTIONS | options)


def fit_untreated_glm(frame, terms):
    rows = frame[frame["law"] == 0]
    options = {"family": sm.families.Poisson(), "exposure": rows["population"]}
    return smf.glm(f"y ~ {terms} + C(state) + C(year)", rows, **options).fit()


def get_summary_text(study):
    return " ".join(str(study.summary()).split())


def test_ratios_match_glm_imputation_in_unbalanced_panel():
    frame = simulate_panel().sample(frac=0.9, random_state=0)
    study = fit_study(frame, "y ~ x", exposure="population")
    results = fit_untreated_glm(frame, "x")
    rows = frame[frame["law"] == 1]
    expected = results.predict(rows, exposure=rows["population"])
    rows = rows.assign(expected=expected)
    assert study.params["x"] == pytest.approx(results.params["x"], abs=1e-7)
    assert study.att["ratio"] == pytest.approx(rows["y"].sum() / expected.sum())
    assert study.events_avoided["estimate"] == pytest.approx(expected.sum() - rows["y"].sum())
    totals = rows.groupby("adoption")[["y", "expected"]].sum()
    assert_allclose(study.by_cohort["ratio"], totals["y"] / totals["expected"])
    assert study.by_cohort.index.tolist() == [2004, 2006, 2008]
    totals = rows.groupby(rows["year"] - rows["adoption"])
    assert_allclose(study.by_event_time.loc[0:, "expected"], totals["expected"].sum())


def test_leads_match_glm_with_lead_indicator():
    frame = simulate_panel()
    study = fit_study(frame, "y ~ x", exposure="population")
    for lead in (-1, -5):
        frame["lead"] = 1.0 * (frame["year"] - frame["adoption"] == lead)
        expected = np.exp(fit_untreated_glm(frame, "x + lead").params["lead"])
        assert study.by_event_time.loc[lead, "ratio"] == pytest.approx(expected, rel=2e-3)


def test_cohort_by_year_effects_match_pyfixest():
    castle = reference.table("data/panels/castle.csv.gz")
    values = json.loads((reference.DIRECTORY / "reference/panels.json").read_text())
    expected = values["castle_cohort_by_year"]
    options = {"entity": "sid", "time": "year", "treatment": "post", "exposure": "popwt"}
    study = cm.fit_event_study("homicides ~ 1", castle, **options)
    cells = study.by_row.groupby(["year", "event_time"])
    log_ratios = np.log(cells["observed"].sum() / cells["expected"].sum())
    actual = np.average(log_ratios, weights=cells.size())
    assert actual == pytest.approx(expected["mean_log_effect"], abs=1e-6)


def test_standard_error_approaches_cluster_robust_with_many_entities():
    rng = np.random.default_rng(0)
    frame = simulate_panel([2006] * 200, 400).assign(population=1.0)
    frame["y"] = rng.poisson(frame["y"] * np.exp(rng.normal(0, 0.2, 800).repeat(6)))
    totals = frame.groupby(["state", frame["year"] >= 2006])["y"].sum().unstack()
    # The ratio is a ratio of four totals, whose delta-method variance is this.
    variance = sum(
        ((group / group.sum()) @ [-1, 1]).var() * len(group)
        for group in (totals[:200], totals[200:])
    )
    assert fit_study(frame).total["std_err"] == pytest.approx(np.sqrt(variance), rel=0.03)


def test_coarser_cluster_matches_aggregated_panel():
    frame = simulate_panel([2004] * 6 + [2007] * 6, 36).eval("region = state // 3")
    regions = frame.groupby(["region", "year"], as_index=False).agg({"y": "sum", "law": "max"})
    actual = fit_study(frame, cluster="region").by_event_time.drop(columns="entities")
    expected = fit_study(regions, entity="region").by_event_time.drop(columns="entities")
    assert_frame_equal(actual, expected, rtol=1e-4)


def test_cluster_that_spans_cohorts_allows_for_its_shared_shock():
    rng = np.random.default_rng(0)
    # Each of 12 regions has 8 treated states in 2 cohorts, or 8 untreated ones.
    frame = simulate_panel([2005, 2006] * 24, 96, mean=1000).eval("region = state // 8")
    shocks = rng.normal(0, 0.1, (12, 12)).cumsum(axis=1)[frame["region"], frame["year"] - 2000]
    frame["y"] = rng.poisson(frame["y"] * np.exp(shocks))
    by_state, by_region = (fit_study(frame, cluster=name).total for name in (None, "region"))
    assert by_region["ratio"] == by_state["ratio"]
    assert by_region["std_err"] > 1.7 * by_state["std_err"]


@pytest.mark.parametrize("name", ["random walk", "1 treated"])
def test_intervals_cover_true_ratio(name):
    design = policy_studies.EVENT_DESIGNS[name]
    trials = [
        policy_studies.run_event_trial(design, np.random.default_rng([1, k])) for k in range(40)
    ]
    rates = pd.DataFrame(trials).mean()
    assert rates["coverage, overall"] >= 0.85
    assert 0.9 < rates["coverage, event times"] < 0.99
    assert rates["pre-trend size"] <= 0.15
    assert rates["power"] > 0.2


def test_pretrend_test_detects_trend_and_anticipation():
    frame = simulate_panel(mean=1000)
    options = {"formula": "y ~ x", "exposure": "population"}
    event_times = (frame["year"] - frame["adoption"]).fillna(0)
    assert fit_study(frame, **options).test_pretrends().pvalue > 0.05
    for factors in (0.97**event_times, np.where(event_times == -1, 0.85, 1)):
        test = fit_study(frame.assign(y=(frame["y"] * factors).round()), **options).test_pretrends()
        assert test.pvalue < 0.01


def test_simultaneous_band_is_wider_than_pointwise_interval():
    table = fit_study(simulate_panel()).by_event_time
    assert table.index.tolist() == list(range(-8, 8))
    assert (table["band_lower"] < table["lower"]).all()
    assert (table["band_upper"] > table["upper"]).all()


def test_window_and_bins_regroup_event_times_without_changing_att():
    frame = simulate_panel()
    study = fit_study(frame)
    binned = fit_study(frame, window=(-4, 4), bin_width=2)
    assert_series_equal(binned.att, study.att)
    assert binned.by_event_time.index.tolist() == [-4, -2, 0, 2, 4]
    expected = study.by_event_time.loc[-4:4, "observed"]
    assert_allclose(binned.by_event_time["observed"], expected.groupby(expected.index // 2).sum())


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame.astype({"law": bool}),
        lambda frame: frame.astype({"law": "boolean", "y": "Int64", "state": "category"}),
        lambda frame: frame.assign(law=frame["law"].map({0: "No", 1: " yes"}).astype("category")),
        lambda frame: frame.assign(law=frame["law"].mask(frame["year"] == frame["adoption"], 0.3)),
        lambda frame: frame.assign(law=frame["law"].mask(frame["year"].isin([2001, 2010]))),
        lambda frame: frame.assign(year=frame["year"].astype(str) + "-01-01"),
        lambda frame: frame.assign(state="s" + frame["state"].astype(str))[::-1],
        lambda frame: frame.set_index(["state", "year"]),
        lambda frame: pl.DataFrame(frame.to_dict("list")),
    ],
)
def test_input_formats_give_same_result(convert):
    frame = simulate_panel()
    expected = fit_study(frame).by_event_time
    assert_frame_equal(fit_study(convert(frame)).by_event_time, expected, rtol=1e-6)


def test_omitted_zeros_are_filled_with_implied_treatment():
    frame = simulate_panel(mean=3)
    near_adoption = (frame["year"] - frame["adoption"]).isin([-1, 0])
    sparse_frame = frame[(frame["y"] > 0) | near_adoption]
    assert len(sparse_frame) < len(frame)
    assert_series_equal(fit_study(sparse_frame, fill_value=0).att, fit_study(frame).att)


def test_always_treated_and_all_zero_entities_do_not_change_ratio():
    frame = simulate_panel()
    always_treated = frame[frame["state"] == 0].assign(state=100, law=1)
    all_zero = frame[frame["state"].isin([0, 13])].eval("state = state + 200").assign(y=0)
    study = fit_study(pd.concat([frame, always_treated, all_zero]))
    assert_series_equal(study.att, fit_study(frame).att, rtol=1e-4)
    assert "without an untreated row are left out: '100'" in get_summary_text(study)
    assert "all 0 carry no information: '200', '213'" in get_summary_text(study)


def test_entity_with_only_zeros_before_adoption_adds_its_later_counts():
    frame = simulate_panel()
    frame.loc[(frame["state"] == 4) & (frame["law"] == 0), "y"] = 0
    study = fit_study(frame)
    assert study.total["observed"] == frame.query("law == 1")["y"].sum()
    assert study.by_cohort.loc[2008, "expected"] == 0
    assert study.by_cohort.loc[2008, ["lower", "upper", "pvalue"]].isna().all()
    assert "inf" in get_summary_text(study)


def test_panel_without_never_treated_entity_ends_before_last_adoption():
    frame = simulate_panel([2003, 2005, 2007, 2009] * 3, 12)
    study = fit_study(frame)
    assert study.by_cohort.index.tolist() == [2003, 2005, 2007]
    assert_series_equal(study.att, fit_study(frame[frame["year"] < 2009]).att, rtol=0.05)
    assert "36 treated rows are left out" in get_summary_text(study)


def test_two_period_panel_matches_difference_in_differences():
    frame = simulate_panel([2001] * 5).query("year < 2002")
    totals = frame.groupby([frame["state"] < 5, "year"])["y"].sum().to_numpy()
    study = fit_study(frame)
    assert study.att["ratio"] == pytest.approx(totals[3] / totals[2] * totals[0] / totals[1])
    with pytest.raises(cm.InputError, match="at least 2 periods before"):
        study.test_pretrends()


def test_zero_observed_total_has_finite_upper_limit():
    frame = simulate_panel([2008], mean=3)
    study = fit_study(frame.assign(y=frame["y"] * (1 - frame["law"])))
    assert study.att["ratio"] == study.att["lower"] == 0
    assert 0 < study.att["upper"] < 1
    assert study.plot().axes[0].get_ylim()[0] > 0


def test_absorbed_covariate_is_dropped_with_note():
    frame = simulate_panel().eval("area = state ** 2")
    study = fit_study(frame, "y ~ area + x")
    assert_series_equal(study.att, fit_study(frame, "y ~ x").att)
    assert "absorb 'area'" in get_summary_text(study)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"law": 0}, {}, "no row is treated"),
        ({"law": 1}, {}, "every row is treated"),
        ({"law": "maybe"}, {}, "treatment is 'maybe' at 2000 in entity 0"),
        ({"law": lambda frame: frame["year"] == 2005}, {}, "switches off at 2006"),
        ({"law": lambda frame: frame["year"] >= 2005}, {}, "all entities adopt at once"),
        ({"y": 0}, {}, "0 in every untreated row"),
        ({}, {"treatment": "adoption"}, "column of adoption periods"),
        ({}, {"treatment": "policy"}, "not a column"),
        ({}, {"formula": "y ~ law"}, "remove the treatment"),
        ({}, {"cluster": "year"}, "varies within entity"),
        ({"region": 1}, {"cluster": "region"}, "single value"),
        ({}, {"window": (1, 3)}, "window must be"),
        ({}, {"bin_width": 0}, "bin_width must be"),
    ],
)
def test_invalid_input_names_cause(columns, options, message):
    with pytest.raises(cm.InputError, match=message):
        fit_study(simulate_panel().assign(**columns), **options)


def test_summary_escapes_labels_and_survives_pickling():
    study = fit_study(simulate_panel().rename(columns={"y": "a<b_"}), "Q('a<b_') ~ x")
    assert "a&lt;b_" in study._repr_html_()
    assert r"a\textless{}b\_" in study.summary().as_latex()
    restored = pickle.loads(pickle.dumps(study))
    assert str(restored.summary()) == str(study.summary())
    assert restored.test_pretrends().pvalue == study.test_pretrends().pvalue


def test_plot_draws_ratios_and_intervals():
    study = fit_study(simulate_panel())
    ax = plt.subplots()[1]
    study.plot(ax, simultaneous=False)
    table = study.by_event_time
    assert_allclose(np.concatenate([line.get_ydata() for line in ax.lines[2:]]), table["ratio"])
    (intervals,) = ax.collections
    assert_allclose(np.array(intervals.get_segments())[:, :, 1], table[["lower", "upper"]])


def test_ratio_limits_match_wald_and_poisson_likelihood_limits():
    observed = np.array([1e8, 4.0])
    estimates = RatioEstimates(observed, 2 * observed, np.array([0.01, 0.25]), np.array([9, 1e9]))
    limits = estimates.compute_limits(0.05).ratio
    assert_allclose(limits[:, 0], 0.5 * np.exp(stats.t.interval(0.95, 9, scale=0.1)), rtol=1e-5)
    deviance = 2 * (stats.poisson.logpmf(4, 4) - stats.poisson.logpmf(4, 8 * limits[:, 1]))
    assert_allclose(deviance, stats.chi2.isf(0.05, 1), rtol=1e-6)
    at_limit = estimates._replace(expected=estimates.expected * limits[1])
    assert_allclose(at_limit.compute_pvalues(), 0.05, rtol=1e-4)


def test_shock_model_recovers_variance_of_contrast():
    rng = np.random.default_rng(0)
    means = np.full((2000, 16), 50.0)
    errors = policy_studies.simulate_autoregression(rng, 0.7, 0.1, *means.shape)
    residuals = rng.poisson(means * (1 + errors)) - means
    model = ShockModel.from_residuals(residuals, means, is_centered=False)
    contrast = np.r_[np.full(12, -1 / 12), np.full(4, 1 / 4)]
    covariance = linalg.toeplitz(0.7 ** np.arange(16)) * 0.01 / (1 - 0.7**2) + np.eye(16) / 50
    actual = model.compute_variances(contrast, means).mean()
    assert actual == pytest.approx(contrast @ covariance @ contrast, rel=0.08)
