"""`detect_outbreaks`: thresholds, robustness and incremental updates."""

import copy
import pickle
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats
from statsmodels.stats.multitest import multipletests

import countmodels as cm
import countmodels.formula.api as cmf
import outbreak_studies
import reference
from countmodels._cext.monitoring import episodes
from helpers import ignore_package_warnings
from registry import every_case

STATIC = {"link": "log", "obs_lags": 0, "mean_lags": 0}
every_kind = pytest.mark.parametrize(
    "options", [STATIC, {"link": "log"}, {"link": "multiplicative"}], ids=["static", "log", "level"]
)


def simulate_weekly_counts(length=364, seed=0, level=20):
    mean = level * np.exp(0.4 * np.sin(2 * np.pi * np.arange(length) / 52))
    counts = np.random.default_rng(seed).negative_binomial(20, 20 / (20 + mean))
    return pd.DataFrame({"y": counts}, pd.date_range("2012-01-02", periods=length, freq="7D"))


def scale_counts(data, rows, factor):
    data = data.copy()
    data.iloc[rows, 0] = (data.iloc[rows, 0] * factor).round().astype(int)
    return data


def run_detection(data, options=STATIC, start=260, formula="y ~ fourier(52, 1)", **settings):
    return cm.detect_outbreaks(
        cmf.ingarch(formula, data, family="negbin", **options), start, **settings
    )


@pytest.mark.parametrize("alpha", [0.05, 0.01, 0.001])
def test_threshold_converges_to_true_quantile(alpha):
    actual = run_detection(
        simulate_weekly_counts(8052).reset_index(drop=True), start=8000, alpha=alpha, window=8000
    )
    mean = 20 * np.exp(0.4 * np.sin(2 * np.pi * np.arange(8000, 8052) / 52))
    assert_allclose(actual["expected"], mean, rtol=0.03)
    assert_allclose(actual["threshold"], stats.nbinom.isf(alpha, 20, 20 / (20 + mean)), atol=2)
    assert_array_equal(actual["alarm"], actual["observed"] > actual["threshold"])
    assert_array_equal(actual["alarm"], actual["pvalue"] <= alpha)


def test_short_history_threshold_approaches_posterior_quantile():
    counts = np.r_[np.tile([95, 105, 88, 112], 2), 100]
    threshold = cm.detect_outbreaks(cm.INGARCH(counts, **STATIC), 8)["threshold"].item()
    plug_in = stats.poisson.isf(0.01, 100)
    posterior = stats.nbinom.isf(0.01, 800, 8 / 9)
    assert plug_in < posterior <= threshold <= posterior + 3


@every_kind
@pytest.mark.parametrize(("rows", "factor"), [(slice(200, 230), 5), (slice(60, 250, 40), 20)])
def test_past_outbreaks_do_not_raise_threshold(options, rows, factor):
    masked = simulate_weekly_counts().astype(float)
    masked.iloc[rows] = np.nan
    expected = run_detection(masked, options | {"missing": "skip"})
    actual = run_detection(scale_counts(simulate_weekly_counts(), rows, factor), options)
    assert (actual["threshold"] / expected["threshold"]).mean() == pytest.approx(1, abs=0.04)


@every_kind
def test_ongoing_outbreak_is_not_absorbed_into_baseline(options):
    data = simulate_weekly_counts().assign(
        y=cm.INGARCH.simulate_from([6, 0.4, 0.3, 0.02], 364, family="negbin", rng=0).to_numpy()
    )
    actual = run_detection(
        scale_counts(data, slice(280, 320), np.minimum(2.5 + np.arange(40) / 3, 6)), options
    )
    assert actual["alarm"][20:60].mean() > 0.9
    assert actual["expected"][20:60].max() < 40
    assert actual["alarm"][62:].sum() <= 2


@every_kind
def test_year_long_increase_becomes_baseline(options):
    actual = run_detection(scale_counts(simulate_weekly_counts(520), slice(270, None), 4), options)
    assert actual["alarm"][10:50].all()
    assert actual["alarm"][100:].mean() < 0.04
    assert actual["expected"][104:].mean() == pytest.approx(4 * 20.8, rel=0.08)


@every_case
def test_every_model_has_no_lookahead_and_updates_consistently(case):
    # In months, these few high counts could fill a year and become the new baseline.
    data = case.simulate(130).set_axis(pd.period_range("2020-01-06", periods=130, freq="W"))
    altered = data.copy()
    altered.iloc[124:] = 1 if data.max(axis=None) == 1 else case.capped(5 * data.iloc[124:] + 20)

    def detect_in_counts(counts):
        with ignore_package_warnings():
            model = case.model_class(counts, **case.options)
            return cm.detect_outbreaks(model, 118, window=60, refit_every=5)

    original = detect_in_counts(data)
    perturbed = detect_in_counts(altered)
    series_count = np.size(data.iloc[0])
    columns = ["expected", "threshold"]
    assert_frame_equal(
        original[columns][: 7 * series_count], perturbed[columns][: 7 * series_count]
    )
    assert perturbed[columns].notna().all(axis=None)
    assert perturbed["alarm"][6 * series_count :].mean() > 0.8 or data.max(axis=None) == 1
    with ignore_package_warnings():
        incremental = detect_in_counts(altered[:120]).update(altered[120:123]).update(altered[123:])
    assert_frame_equal(incremental, perturbed)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.sets(st.integers(101, 139), min_size=1, max_size=5))
def test_save_and_update_match_batch_detection(tmp_path_factory, cuts):
    data = scale_counts(simulate_weekly_counts(140), slice(110, 125), 3)
    path = tmp_path_factory.mktemp("saved") / "found"
    stop_indices = [*sorted(cuts), 140]
    options = {"link": "multiplicative"}
    actual = run_detection(data[: stop_indices[0]], options, 100, window=80)
    for start, stop in pairwise(stop_indices):
        actual.save(path)
        actual = pickle.loads(pickle.dumps(cm.load(path)))
        assert actual.update(data[start:stop]) is actual
    assert_frame_equal(actual, run_detection(data, options, 100, window=80), check_freq=False)


def test_failed_update_is_atomic_and_copy_is_independent():
    data = simulate_weekly_counts()
    actual = run_detection(data[:300])
    snapshot = copy.deepcopy(actual)
    with pytest.raises(cm.InputError, match="missing period"):
        actual.update(data[301:])
    with pytest.raises(cm.InputError, match="is -1"):
        actual.update(data[300:].assign(y=-1))
    assert_frame_equal(actual, snapshot)
    assert (len(actual.update(data.iloc[300])), len(snapshot)) == (41, 40)
    assert type(actual[actual["alarm"]]) is type(actual.reset_index()) is pd.DataFrame


def test_fdr_alarms_match_benjamini_hochberg():
    counts = np.random.default_rng(0).poisson(20, (130, 30)).astype(float)
    counts[115:120, :10] += 14
    counts[117, 3] = np.nan
    model = cm.TensorINGARCH(counts, missing="skip", **STATIC)
    actual = cm.detect_outbreaks(model, 110, fdr=0.1)
    for _, week in actual.dropna().groupby(level=0):
        assert_array_equal(week["alarm"], multipletests(week["pvalue"], 0.1, "fdr_bh")[0])
    assert 20 < actual["alarm"].sum() < 60
    assert not actual.loc[(117, 3), "alarm"]


def test_cases_after_all_zero_history_trigger_alarm():
    data = simulate_weekly_counts(300).assign(y=0)
    data.iloc[[270, 280, 281, 282], 0] = 1, 6, 9, 4
    assert np.flatnonzero(run_detection(data)["alarm"]).tolist() == [10, 20, 21, 22]
    assert np.flatnonzero(run_detection(data, min_count=5)["alarm"]).tolist() == [20, 21]


def test_detection_handles_exposure_missing_values_and_future_terms():
    data = simulate_weekly_counts().assign(people=np.where(np.arange(364) < 300, 1.0, 3.0))
    data["y"] = (data["y"] * data["people"]).mask(np.isin(np.arange(364), [100, 310]))
    options = STATIC | {"exposure": "people", "missing": "skip"}
    actual = run_detection(data, options, formula="y ~ fourier(52, 1) + step('2018-01-01')")
    assert actual["alarm"].sum() <= 4
    assert actual["threshold"].notna().all()
    assert actual["observed"].isna().sum() == actual["pvalue"].isna().sum() == 1


def test_detection_reuses_model_and_fixed_params_of_results():
    model = cmf.ingarch("y ~ 1", simulate_weekly_counts(), family="negbin", **STATIC)
    assert_frame_equal(cm.detect_outbreaks(model.fit(), 300), cm.detect_outbreaks(model, 300))
    constrained = cm.detect_outbreaks(model.fit_constrained({"Intercept": 3.2}), 300)
    assert_allclose(constrained["expected"], np.exp(3.2))
    assert (
        cm.detect_outbreaks(cm.auto_fit("y ~ 1", simulate_weekly_counts()), "2017-01-02")[
            "alarm"
        ].mean()
        < 0.04
    )


def test_outbreak_probabilities_match_path_enumeration():
    ratios = np.exp(np.random.default_rng(0).normal(0, 2, (6, 1)))
    paths = np.indices([2] * 7).reshape(7, -1)
    transitions = np.array([[0.9, 0.1], [0.3, 0.7]])[paths[:-1], paths[1:]] * ratios ** paths[1:]
    weights = np.where(paths[0], 0.2, 0.8) * transitions.prod(axis=0)
    smoothed, filtered = (
        episodes.compute_outbreak_probabilities(ratios, np.array([0.2]), 0.1, 0.7, k)
        for k in (True, False)
    )
    assert_allclose(smoothed[:, 0], paths[1:] @ weights / weights.sum())
    assert_allclose(
        filtered[2],
        episodes.compute_outbreak_probabilities(ratios[:3], np.array([0.2]), 0.1, 0.7, True)[2],
    )


def test_plot_marks_alarms():
    actual = run_detection(scale_counts(simulate_weekly_counts(), slice(300, 305), 4))
    for figure in (actual.plot(), actual.plot(ax=plt.subplots()[1])):
        figure.canvas.draw()
        assert_array_equal(
            figure.axes[0].lines[-1].get_ydata(), actual["observed"][actual["alarm"]]
        )
    counts = np.random.default_rng(0).poisson(20, (70, 12))
    counts[65:, 7] = 60
    panel = cm.detect_outbreaks(cm.TensorINGARCH(counts, **STATIC), 60)
    assert [len(panel.plot().axes), panel.plot().axes[0].get_title()] == [9, "7"]
    assert [ax.get_title() for ax in panel.plot([2, 0]).axes] == ["2", "0"]


def test_invalid_arguments_raise_and_overdispersion_warns():
    data = simulate_weekly_counts()
    with pytest.raises(cm.InputError, match="must leave periods"):
        run_detection(data, start=0)
    with pytest.raises(cm.InputError, match="must leave periods"):
        run_detection(data, start="2030-01-07")
    with pytest.raises(cm.InputError, match="before 2012-01-23 cannot be fitted"):
        run_detection(data, start=3)
    with pytest.raises(cm.InputError, match="alpha"):
        run_detection(data, alpha=5)
    with pytest.raises(cm.InputError, match="fdr"):
        run_detection(data, fdr=5)
    with pytest.raises(cm.InputError, match="window"):
        run_detection(data, window=0)
    with pytest.raises(cm.InputError, match="requires a count model"):
        cm.detect_outbreaks(data, 100)
    with pytest.warns(cm.SpecificationWarning, match="overdispersed"):
        cm.detect_outbreaks(cmf.ingarch("y ~ 1", data, family="poisson", **STATIC), 260)


@pytest.mark.slow
def test_simulated_outbreak_false_alarm_and_detection_rates():
    table = outbreak_studies.planted_outbreaks(1, 1, ["quasi-Poisson"], with_peer=False)
    assert table["false alarms"].max() <= 1.5
    assert table["detected"].min() >= 35


@every_kind
def test_north_rhine_westphalia_outbreaks_are_detected(options):
    reference.peers()
    ehec, measles, influenza = (
        outbreak_studies.detect_nrw_outbreaks(k, **options)["alarm"]
        for k in ("ehec", "measles", "influenza")
    )
    assert ehec["2011-W20":"2011-W33"].all()
    assert ehec[:"2011-W19"].sum() <= 3
    assert measles["2007-W10":"2007-W24"].mean() > 0.7
    assert measles["2010-W13":"2010-W17"].all()
    assert influenza["2009-W24":"2009-W50"].all()
