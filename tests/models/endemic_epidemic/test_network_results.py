"""The results of an endemic-epidemic fit."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from network_reference import (
    DATA_OPTIONS,
    EDGES,
    HHH4_OPTIONS,
    UNITS,
    build_adjacency,
    compute_components,
    compute_power_law_weights,
    simulate_weekly_table,
    to_wide,
)
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import countmodels as cm
import countmodels.formula.api as cmf
import network_studies
import reference
import spatial_panels
from helpers import ignore_package_warnings

FOURIER_TERM = "fourier(52, 1)"
COMPONENT_OPTIONS = {"own": f"~ {FOURIER_TERM}", "neighbors": "~ np.log(people)", "weights": EDGES}
PARAMS = [0.1, -1.2, 0.4, -0.2, -1.4, 0.5, 0.4, 0.2, 1.7, 1.8, 0.9, 0.3, 1.6]


def build_model(data, formula="cases ~ 1", **options):
    return cmf.endemic_epidemic(
        formula, data, **DATA_OPTIONS | COMPONENT_OPTIONS | {"dispersion": "common"} | options
    )


def compute_rates(results, population):
    sine, cosine = results.model.exog[:, :, :2].transpose(2, 0, 1)
    return (
        population * np.exp(0.1),
        np.exp(-1.2 + 0.4 * sine - 0.2 * cosine),
        np.exp(-1.4) * population**0.5,
    )


def test_decomposition_sums_to_means_or_counts():
    results = build_model(simulate_weekly_table(), hold_back=3).filter(PARAMS)
    mean_components = results.decomposition()
    count_components = results.decomposition(observed=True)
    assert mean_components.index.names == ["week", "unit"]
    assert_allclose(mean_components.iloc[:, 1:].sum(axis=1).unstack(), results.fittedvalues)
    assert_allclose(count_components.iloc[:, 1:].sum(axis=1), simulate_weekly_table()["cases"][18:])
    assert (mean_components.xs("f", level="unit")["neighbors"] == 0).all()
    assert_allclose(
        mean_components["endemic"].unstack() / results.levels,
        np.exp(0.1) * to_wide(simulate_weekly_table(), "people")[3:],
    )


@pytest.mark.parametrize("levels", [False, True])
def test_reproduction_number_equals_dominant_eigenvalue(levels):
    results = build_model(simulate_weekly_table(40)).filter(PARAMS)
    w = compute_power_law_weights(build_adjacency(), 1.7)
    _, own_rates, neighbor_rates = compute_rates(
        results, to_wide(simulate_weekly_table(40), "people")
    )
    scales = results.levels.to_numpy() if levels else np.ones((39, 6))
    matrices = [
        k[:, None] * (np.diag(a) + b[:, None] * w.T)
        for k, a, b in zip(scales, own_rates[1:], neighbor_rates[1:], strict=True)
    ]
    actual = results.reproduction_number(levels)
    assert_allclose(actual, np.abs(np.linalg.eigvals(matrices)).max(axis=1))
    assert actual.index.equals(results.fittedvalues.index)


def test_reproduction_number_equals_dominant_eigenvalue_on_large_graph():
    data, build_lattice_model, truth = network_studies.simulate_lattice(
        9, 9, 6, np.random.default_rng(0), decay="first_order"
    )
    results = build_lattice_model(data, own="~ x").filter(truth.to_dict() | {"own.x": 0.5})
    own_rates = np.exp(-1.4 + 0.5 * to_wide(data, "x")[1:])
    matrices = [np.diag(row) + np.exp(-1.5) * results.weights.T for row in own_rates]
    assert_allclose(results.reproduction_number(), np.abs(np.linalg.eigvals(matrices)).max(axis=1))


def test_forecast_keeps_levels_constant():
    data = simulate_weekly_table(160)
    full_results, results = (build_model(table).filter(PARAMS) for table in (data, data[:900]))
    y = to_wide(data, "cases").copy()
    level = full_results.levels.iloc[149].to_numpy()
    y[150:], scale = np.nan, np.where(np.arange(160)[:, None] < 150, 1, level)
    scaled_rates = [rate * scale for rate in compute_rates(full_results, to_wide(data, "people"))]
    expected = compute_components(
        y, *scaled_rates, compute_power_law_weights(build_adjacency(), 1.7), (0.4, 0.2)
    ).sum(axis=0)[-10:]
    forecast = results.get_forecast(10, repetitions=20_000)
    assert_allclose(forecast.predicted_mean, expected)
    assert_allclose(forecast.paths.mean(axis=1).unstack(), expected, rtol=0.03)
    paths = results.simulate(10, anchor="end", repetitions=20_000, rng=0)
    assert_frame_equal(
        paths.mean(axis=1).unstack(), forecast.predicted_mean, rtol=0.03, check_freq=False
    )


def test_simulation_uses_fitted_levels_and_stationary_mean_uses_latest():
    data = simulate_weekly_table()
    params = [0.1, -1.2, -1.4, *PARAMS[5:]]
    results = build_model(data, own="~ 1").filter(params)
    y = to_wide(data, "cases").copy()
    population = to_wide(data, "people")
    y[1:], levels = np.nan, np.r_[np.ones((1, 6)), results.levels]
    scaled_rates = (
        levels * population * np.exp(0.1),
        levels * np.exp(-1.2),
        levels * np.exp(-1.4) * population**0.5,
    )
    expected = compute_components(
        y, *scaled_rates, compute_power_law_weights(build_adjacency(), 1.7), (0.4, 0.2)
    ).sum(axis=0)
    means = results.simulate(repetitions=2000, rng=0).mean(axis=1).unstack()[1:]
    assert_allclose(means.mean(), expected.mean(axis=0), rtol=0.01)
    assert_allclose(results.forecast(400).iloc[-1], results.stationary_mean)


def test_impulse_responses_equal_forecast_change():
    data = simulate_weekly_table()
    options = {"unit_effects": "none", "own": "~ 1"}
    params = [0.1, -1.2, -1.4, 0.5, 0.4, 0.2, 1.7, 0.3, 1.6]
    perturbed_data = data.copy()
    perturbed_data.loc[len(data) - 4, "cases"] += 1
    baseline, perturbed = (
        build_model(table, **options).filter(params) for table in (data, perturbed_data)
    )
    assert_allclose(
        baseline.impulse_responses(6)["c"].unstack()[1:],
        perturbed.forecast(6) - baseline.forecast(6),
        atol=1e-12,
    )
    assert_allclose(baseline.forecast(300).iloc[-1], baseline.stationary_mean)
    assert_allclose(baseline.reproduction_number(), baseline.persistence)


def test_forecast_after_missing_periods_matches_multistep_forecast():
    data = simulate_weekly_table()
    incomplete_data = data.assign(cases=data["cases"].mask(data.index >= 888))
    options = {"unit_effects": "none", "missing": "skip"}
    params = PARAMS[:9] + PARAMS[11:]
    after = build_model(incomplete_data, **options).filter(params)
    before = build_model(data[:888], **options).filter(params).get_forecast(3, repetitions=40_000)
    after.remove_data()
    forecast = pickle.loads(pickle.dumps(after)).get_forecast(1, repetitions=40_000)
    assert_allclose(forecast.predicted_mean, before.predicted_mean[2:])
    assert_allclose(forecast.var_pred_mean, before.var_pred_mean[2:], rtol=0.03)


def test_zero_exposure_unit_has_zero_mean_and_forecast():
    data = simulate_weekly_table(60)
    data.loc[(data["unit"] == "c") & (data.index > 300), ["cases", "people"]] = 0
    results = build_model(data, neighbors="~ 1").filter(PARAMS[:5] + PARAMS[6:])
    assert (results.fittedvalues["c"][-5:] == 0).all()
    assert np.isfinite(results.model.score(results.params)).all()
    forecast = results.get_forecast(3, exposure=np.tile([1, 1, 0, 1, 1, 1], (3, 1)))
    assert (forecast.quantile(0.999)["c"] == 0).all()
    with pytest.raises(cm.InputError, match="exposure"):
        results.forecast(3)


def test_copula_increases_total_variance_and_preserves_marginals():
    independent = build_model(simulate_weekly_table()).filter(PARAMS).get_forecast(2)
    dependent = (
        build_model(simulate_weekly_table(), copula="equicorrelation")
        .filter([*PARAMS, 0.4])
        .get_forecast(2)
    )
    assert_frame_equal(dependent.conf_int()[:6], independent.conf_int()[:6])
    assert_allclose(
        independent.total().var_pred_mean.iloc[0],
        independent.var_pred_mean.iloc[0].sum(),
        rtol=0.06,
    )
    assert (dependent.total().var_pred_mean > 2 * independent.total().var_pred_mean).all()


def test_regional_totals_sum_paths():
    data = pd.concat(
        [simulate_weekly_table(30, seed).assign(age=age) for seed, age in enumerate("yo")]
    )
    forecast = (
        build_model(data, modes=["age", "unit"]).filter(PARAMS).get_forecast(2, repetitions=50)
    )
    regions = pd.Series(list("SNNSWN"), UNITS[::-1], name="state")
    paths = forecast.paths.rename(regions.to_dict(), level="unit").rename_axis(
        ["week", "age", "state"]
    )
    by_age = forecast.total(by=regions)
    overall = forecast.total("age", by=regions.to_dict())
    assert_allclose(by_age.paths, paths.groupby(["week", "age", "state"]).sum())
    assert_allclose(overall.paths, paths.groupby(["week", "state"]).sum())
    assert by_age.paths.index.names == ["week", "age", "state"]
    assert_allclose(overall.predicted_mean.sum(axis=1), forecast.total().predicted_mean)
    assert_frame_equal(pickle.loads(pickle.dumps(overall)).conf_int(), overall.conf_int())
    overall.plot().canvas.draw()
    with pytest.raises(cm.InputError, match="no region for 'f' of 'unit'"):
        forecast.total(by=regions[1:])
    with pytest.raises(cm.InputError, match="must map"):
        forecast.total(by=["a"])


def test_rate_ratios_are_indexed_by_component():
    results = build_model(
        simulate_weekly_table(400),
        f"cases ~ x + {FOURIER_TERM}",
        own="~ x",
        neighbors="~ offset(x / 9)",
    ).fit()
    table = results.rate_ratios(0.1)
    assert table.index.tolist() == [
        ("endemic", k) for k in ("x", f"{FOURIER_TERM}[sin1]", f"{FOURIER_TERM}[cos1]")
    ] + [("own", "x")]
    assert_allclose(table.loc[("own", "x"), "lower":], np.exp(results.conf_int(0.1).loc["own.x"]))
    assert table.loc[("endemic", "x"), "lower"] < np.exp(0.3) < table.loc[("endemic", "x"), "upper"]
    assert results.wald_test_terms().table.loc["x", "df_constraint"] == 2
    with pytest.raises(cm.InputError, match="no covariates"):
        build_model(simulate_weekly_table(), own="~ 1", neighbors="~ 1").filter(
            [0, -1, -1, *PARAMS[6:]]
        ).rate_ratios()


def test_counterfactual_includes_transmission():
    data = simulate_weekly_table(300)
    step = "step('2023-01-02')"
    options = HHH4_OPTIONS | {"own": f"~ {step}", "neighbors": "~ 1", "decay": "first_order"}
    true_model = build_model(data, **options)
    truth = [1.5, np.log(0.5), np.log(0.4), np.log(0.25), 0.05]
    data["cases"] = true_model.simulate(truth, rng=0).to_numpy().ravel()
    results = build_model(data, **options).fit()
    untreated, treated = (
        true_model.simulate([*truth[:2], k, *truth[3:]], repetitions=100, rng=1)
        for k in (0, truth[2])
    )
    change = (treated - untreated).loc["2023-01-02":].mean(axis=1).sum()
    actual = results.counterfactual(step).total
    assert actual["difference_lower"] < change < actual["difference_upper"] < 0.7 * change


def test_lr_test_requires_nested_models():
    data = simulate_weekly_table()
    options = HHH4_OPTIONS | {"own": "~ x", "neighbors": "~ 1", "copula": "independent"}

    def fit_model(formula="cases ~ 1", **overrides):
        with ignore_package_warnings():
            return build_model(data, formula, **options | overrides).fit()

    full = fit_model("cases ~ trend()")
    assert full.compare_lr_test(fit_model()).df == 1
    assert full.compare_lr_test(fit_model(weights=None)).pvalue < 1e-4
    with pytest.raises(cm.InputError, match="not nested"):
        full.compare_lr_test(fit_model("cases ~ x", own="~ 1"))
    with pytest.raises(cm.InputError, match="other weights"):
        full.compare_lr_test(fit_model(weights=EDGES[:3]))
    with pytest.raises(cm.InputError, match="Shrunk"):
        fit_model(dispersion="unit").compare_lr_test(fit_model())


@pytest.mark.parametrize("remove_data", [False, True])
def test_formulas_and_graphs_round_trip(remove_data, tmp_path):
    def doubled(values):
        return 2 * values

    data = simulate_weekly_table().assign(kind=lambda k: np.where(k["x"] > 0, "p", "q"))
    options = DATA_OPTIONS | {
        "weights": build_adjacency(),
        "own": "~ 0 + kind",
        "neighbors": "~ doubled(x)",
    }
    with ignore_package_warnings():
        results = cmf.endemic_epidemic("cases ~ 1", data[:-12], **options).fit()
        results.save(tmp_path / "fit", remove_data)
        loaded = cm.load(tmp_path / "fit", {"doubled": doubled})
    assert str(loaded.summary()) == str(results.summary())
    assert_frame_equal(loaded.weights, results.weights)
    assert_frame_equal(loaded.forecast(data[-12:]), results.forecast(2, data))
    assert_allclose(results.append(data[-12:]).fittedvalues[-2:-1], results.forecast(1, data))


def test_plots_match_decomposition():
    results = build_model(simulate_weekly_table().drop([50, 51]), missing="skip").filter(PARAMS)
    (ax,) = results.plot_decomposition().axes
    table = results.decomposition().dropna().groupby("week").sum()
    assert_allclose(ax.lines[0].get_ydata(), table["observed"])
    top = ax.collections[-1].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(table.iloc[:, 1:].sum(axis=1).max())
    figures = results.plot_decomposition(UNITS), results.plot_decomposition("a", plt.subplots()[1])
    for figure in (ax.figure, *figures, results.plot_effects()):
        figure.canvas.draw()
    with pytest.raises(cm.InputError, match="no series 'z'"):
        results.plot_decomposition("z")


def test_auto_fit_selects_season_and_prints_reproducible_call():
    data = simulate_weekly_table(260)
    weights = EDGES
    results = cm.auto_fit("cases ~ x", data[:-6], weights=weights, **DATA_OPTIONS)
    assert isinstance(results, cm.EndemicEpidemicResults)
    assert "fourier(52.18, 1)" in results.model.formula
    assert results.model.family == "negbin"
    assert results.selection["chosen"].tolist().index(True) == 0
    call = str(results.summary()).partition("To repeat the fit:")[2]
    refitted = eval(call.strip(), {"cmf": cmf, "data": data[:-6], "weights": weights})
    assert_allclose(refitted.params, results.params)
    assert_allclose(results.append(data[-6:]).fittedvalues[-1:], results.forecast(data[-6:]))
    assert np.isfinite(results.get_forecast(data[-6:]).total().conf_int()).all(axis=None)
    with pytest.raises(cm.InputError, match="memory"):
        cm.auto_fit("cases ~ 1", data, weights=weights, obs_lags=2, **DATA_OPTIONS)
    with pytest.raises(cm.InputError, match="'z'"):
        cm.auto_fit("cases ~ 1", data, weights=[("a", "z")], **DATA_OPTIONS)
    with pytest.raises(cm.InputError, match="'negbin'"):
        cm.auto_fit("cases ~ 1", data, weights=weights, family="zip", **DATA_OPTIONS)


@pytest.mark.slow
def test_intervals_have_nominal_coverage():
    table = network_studies.network_intervals(20, 1, ["as hhh4", "fixed effects"])
    assert 90 <= table.stack().mean() <= 99


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "max_score"),
    [("measles", 1.06), ("influenza", 0.537), ("chicago", 1.152), ("norovirus", 0.951)],
)
def test_single_configuration_outperforms_hhh4_on_real_data(name, max_score):
    reference.peers()
    panel = spatial_panels.SPATIAL_PANELS[name]()
    benchmark = spatial_panels.read_network_reference()["forecast_benchmark"]["sets"][name]
    score = network_studies.compute_test_log_score(
        panel.model(panel.head()).fit(), panel, benchmark["test_rows"][1]
    )
    assert score <= max_score


def test_copula_improves_coverage_of_real_totals():
    reference.peers()
    table = network_studies.network_totals(1, ["norovirus"], 3, 200, ["no copula", "copula"])
    independent = table.iloc[0]
    dependent = table.iloc[1]
    assert independent["1 step"] < dependent["1 step"]
    assert min(dependent["1 step"], dependent["4 steps"]) >= 88
    assert dependent["year, largest"] < 5
