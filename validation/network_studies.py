"""The endemic-epidemic model: its forecasts of real panels, and its intervals in simulation."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

import countmodels as cm
import countmodels.formula.api as cmf
from spatial_panels import SPATIAL_PANELS, read_network_reference
from study import (
    Study,
    attach_standard_errors,
    build_paper_model,
    run_trials,
    select_columns,
)

TRUE_PARAMS = {
    "endemic.Intercept": -0.3,
    "endemic.fourier(52, 1)[sin1]": 0.5,
    "endemic.fourier(52, 1)[cos1]": -0.3,
    "endemic.x": 0.3,
    "own.Intercept": -1.4,
    "neighbors.Intercept": -1.5,
    "memory.own": 0.4,
    "memory.neighbors": 0.3,
    "decay": 2.0,
    "level.log_shrinkage": np.log(40),
    "level.discount": 0.9,
    "dispersion": 0.4,
    "variance_power": 1.6,
    "copula.r": 0.15,
}
HHH4_OPTIONS = {
    "memory": False,
    "unit_effects": "none",
    "variance_power": 2,
    "dispersion": "common",
}
# The grid's rows and columns, the weeks, the missing proportion, and the model's options.
DESIGNS = {
    "as hhh4": (5, 8, 208, 0, HHH4_OPTIONS),
    "default": (10, 10, 260, 0, {}),
    "copula": (10, 10, 260, 0, {"copula": "equicorrelation"}),
    "copula, 72 periods": (20, 20, 72, 0, {"copula": "equicorrelation", "decay": "first_order"}),
    "10% missing": (10, 10, 260, 0.1, {"decay": "first_order"}),
    "fixed effects": (3, 4, 520, 0, {"unit_effects": "fixed"}),
    "3,000 units": (50, 60, 520, 0, {"decay": "first_order"}),
}
# The copula; whether to refit at each origin; whether forecasts include parameter uncertainty.
SETTINGS = {
    "no copula": ("independent", False, False),
    "copula": ("equicorrelation", False, False),
    "copula, uncertainty": ("equicorrelation", False, True),
    "copula, uncertainty, refits": ("equicorrelation", True, True),
}


def build_lattice_adjacency(rows, columns):
    """Return the adjacency matrix of a `rows` x `columns` lattice."""
    horizontal, vertical = (
        sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(k, k)) for k in (columns, rows)
    )
    return sparse.kronsum(horizontal, vertical, "csr")


def simulate_lattice(rows, columns, weeks, rng, **options):
    """Return a simulated long table, a function that builds its model, and the true parameters."""
    unit_count = rows * columns
    times = pd.date_range("2010-01-04", periods=weeks, freq="7D")
    data = pd.MultiIndex.from_product([times, range(unit_count)], names=["week", "unit"]).to_frame(
        False
    )
    data = data.assign(
        cases=rng.poisson(1.5, len(data)),
        x=rng.normal(size=len(data)),
        people=np.tile(rng.lognormal(0, 0.5, unit_count), weeks),
    )
    data_options = {"time": "week", "modes": ["unit"], "exposure": "people"}
    formula = "cases ~ fourier(52, 1) + x"
    options = {"copula": "independent"} | options
    build = partial(
        cmf.endemic_epidemic,
        formula,
        weights=build_lattice_adjacency(rows, columns),
        **data_options,
        **options,
    )
    model = build(data)
    truth = pd.Series(
        {k: TRUE_PARAMS.get(k) or TRUE_PARAMS[k.partition("[")[0]] for k in model.param_names}
    )
    is_unit_dispersion = truth.index.str.startswith("dispersion[")
    truth[is_unit_dispersion] *= rng.lognormal(0, 0.5, is_unit_dispersion.sum())
    return data.assign(cases=model.simulate(truth, rng=rng).to_numpy().ravel()), build, truth


def network_intervals(runs=400, n_jobs=-1, designs=DESIGNS):
    """Tabulate the coverage of 95% intervals, pooled over unit-specific parameters."""

    def run_trial(rows, columns, weeks, missing_proportion, options, rng):
        data, build, truth = simulate_lattice(rows, columns, weeks, rng, **options)
        data["cases"] = data["cases"].mask(rng.random(len(data)) < missing_proportion)
        intervals = build(data, missing="skip").fit().conf_int()
        names = truth.index.str.replace(r"\[\d+\]|fourier\(52, 1\)\[|\]", "", regex=True)
        return truth.between(intervals[0], intervals[1]).groupby(names, sort=False).mean()

    coverages = {}
    for name in designs:
        run_count = max(runs // 8, 1) if name == "3,000 units" else runs
        outcomes = run_trials(partial(run_trial, *DESIGNS[name]), run_count, 71, n_jobs)
        coverages[f"coverage, {name}"] = 100 * pd.DataFrame(outcomes)
    table = pd.DataFrame({column: frame.mean() for column, frame in coverages.items()})
    errors = pd.DataFrame({column: frame.sem() for column, frame in coverages.items()})
    return attach_standard_errors(table.sort_index(), errors)


def compute_test_log_score(results, panel, end_period):
    scores = results.apply(panel.head(end_period)).scores(average=False)["log"]
    return scores.to_numpy().reshape(end_period - 1, -1)[panel.training - 1 :].mean()


def network_scores(n_jobs=-1, names=SPATIAL_PANELS):
    """Tabulate mean one-step log scores on the test periods, without refitting."""

    def compute_row(name, _):
        panel = SPATIAL_PANELS[name]()
        benchmark = read_network_reference()["forecast_benchmark"]["sets"][name]
        auto_results = cm.auto_fit(
            "count ~ 1", panel.head(), weights=panel.borders, **panel.reading
        )
        fits = {"fixed specification": panel.model(panel.head()).fit(), "auto_fit": auto_results}
        scores = {
            k: compute_test_log_score(v, panel, benchmark["test_rows"][1]) for k, v in fits.items()
        }
        return {
            k: f"{v:.4f}"
            for k, v in (scores | {"best hhh4": benchmark["hhh4_best"]["log"]}).items()
        }

    return pd.DataFrame({k: run_trials(partial(compute_row, k), 1, 0, 1)[0] for k in names}).T


def network_totals(
    n_jobs=-1, names=("influenza", "norovirus"), every=1, paths=2000, settings=SETTINGS
):
    """Tabulate the coverage of the total over series, and simulated / observed yearly totals."""

    def compute_row(name, setting, _):
        panel = SPATIAL_PANELS[name]()
        (copula, is_refitted, has_uncertainty) = SETTINGS[setting]
        totals = panel.data.groupby("time")["count"].sum().to_numpy()
        covered = []
        yearly_ratios = []
        for origin_index, origin in enumerate(range(panel.training, len(totals) - 3, every)):
            if origin_index == 0 or is_refitted:
                results = panel.model(panel.head(origin), copula=copula).fit().apply(panel.data)
            predict = partial(
                results.get_prediction, origin, dynamic=True, parameter_uncertainty=has_uncertainty
            )
            low, high = predict(origin + 3, repetitions=paths).total().conf_int().to_numpy().T
            actual_totals = totals[origin : origin + 52]
            covered.append((low <= actual_totals[:4]) & (actual_totals[:4] <= high))
            if origin_index % 4 == 0 and len(actual_totals) == 52:
                ratios = (
                    predict(origin + 51, repetitions=paths // 2).total().paths.sum()
                    / actual_totals.sum()
                )
                yearly_ratios.append(ratios.quantile([0.95, 1]))
        coverage = 100 * np.mean(covered, axis=0)
        max_yearly_ratios = np.max(yearly_ratios, axis=0)
        names = ["1 step", "4 steps", "year, 95% point", "year, largest"]
        return dict(zip(names, [coverage[0], coverage[3], *max_yearly_ratios], strict=True))

    cases = [(name, setting) for name in names for setting in settings]
    return pd.DataFrame({k: run_trials(partial(compute_row, *k), 1, 0, 1)[0] for k in cases}).T


def network_tests(runs=200, n_jobs=-1):
    """Tabulate size at 5% on a 4 x 4 lattice over 156 weeks, and power if one unit triples."""

    def run_trial(options, rng):
        data, build, _ = simulate_lattice(4, 4, 156, rng, **options)
        results = build(data).fit()
        resampling_options = {"replications": 19, "rng": rng}
        is_shifted = (data["unit"] == 5) & (data.index >= len(data) // 2)
        shifted_results = build(data.assign(cases=data["cases"] * np.where(is_shifted, 3, 1))).fit()
        tests = (
            results.test_gof(**resampling_options),
            results.test_change(**resampling_options),
            shifted_results.test_change(**resampling_options),
        )
        return [test.pvalue <= 0.05 for test in tests]

    designs = {"as hhh4": HHH4_OPTIONS, "default": {}}
    table = {
        k: 100 * np.mean(run_trials(partial(run_trial, v), runs, 72, n_jobs), axis=0)
        for k, v in designs.items()
    }
    return pd.DataFrame(table, ["size, test_gof", "size, test_change", "power, test_change"]).T


def network_effects(runs=300, n_jobs=-1):
    """Estimate an endemic step of ratio 0.7, with constant unit effects of log sd 0.5."""
    term = "step('2012-01-02')"
    data_options = {"time": "week", "modes": ["unit"], "exposure": "people"}
    formula = f"cases ~ fourier(52, 1) + {term}"
    name = ("endemic", term)

    def run_trial(rng):
        data = simulate_lattice(5, 5, 208, rng, **HHH4_OPTIONS)[0]
        options = data_options | {"weights": build_lattice_adjacency(5, 5)}
        true_model = build_paper_model(
            cmf.endemic_epidemic,
            formula,
            data,
            **HHH4_OPTIONS | {"unit_effects": "fixed"},
            **options,
        )
        truth = [*rng.normal(0, 0.5, 25), 0.5, -0.3, np.log(0.7), -1.2, -1.5, 2, 0.3]
        data["cases"] = true_model.simulate(truth, rng=rng).to_numpy().ravel()
        fits = {
            k: build_paper_model(
                cmf.endemic_epidemic, formula, data, unit_effects=k, **options
            ).fit()
            for k in ("adaptive", "fixed")
        }
        fits["auto_fit"] = cm.auto_fit(formula, data, **options)
        return pd.DataFrame({k: fit.rate_ratios().loc[name] for k, fit in fits.items()}).T

    table = pd.concat(run_trials(run_trial, runs, 73, n_jobs))
    table["coverage"] = 100.0 * ((table["lower"] < 0.7) & (table["upper"] > 0.7))
    return table[["ratio", "coverage"]].groupby(level=0, sort=False).mean()


STUDIES = [
    Study(network_intervals, ["parameter"]),
    Study(network_effects, ["fit"]),
    Study(network_tests, ["design"]),
    Study(network_scores, ["panel"]),
    Study(
        network_totals,
        ["panel", "options"],
        select_columns(
            ("1 step", "coverage, step 1"),
            ("4 steps", "coverage, step 4"),
            ("year, 95% point", "yearly ratio, 0.95 quantile"),
            ("year, largest", "yearly ratio, maximum"),
        ),
    ),
]
