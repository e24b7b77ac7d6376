"""Coverage and power of the default intervals for a treatment in the models of several series."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import countmodels as cm
import countmodels.formula.api as cmf
from study import Study, read_reference, run_trials, tabulate_percentages

PERIOD_COUNT = 72
TRUE_RATIO = 0.8
SHOCKS = ("none", "unit AR(1)", "shared AR(1)", "shared trend")
TREATMENTS = ("common", "staggered")
PANEL_OPTIONS = {"time": "period", "modes": ["unit"]}
# The copula is estimated last, and changes neither a coefficient nor its interval.
FAST_OPTIONS = PANEL_OPTIONS | {"copula": "independent"}
# Where the treatment scales only a part of the mean, power takes this fraction of the runs again.
POWER_RUN_FRACTION = 0.25


def draw_autoregression(rng, shape, coefficient=0.8, std=0.15):
    values = rng.normal(0, std, shape)
    for index in range(1, len(values)):
        values[index] = (
            coefficient * values[index - 1] + np.sqrt(1 - coefficient**2) * values[index]
        )
    return values


def simulate_panel(rng, unit_count, shock, treatment, ratio, period_count=PERIOD_COUNT):
    """Return Poisson counts with means of 20 to 40, of which a treatment multiplies some."""
    periods = np.arange(period_count)[:, None]
    starts = np.full(unit_count, period_count / 2)
    if treatment == "staggered":
        starts[::2] = rng.uniform(0.25, 0.75, len(starts[::2])) * period_count
        starts[1::2] = np.inf
    law = (periods >= starts).astype(int)
    log_means = np.log(np.geomspace(20, 40, unit_count)) + np.log(ratio) * law
    if shock == "shared trend":
        log_means += 0.4 * (periods / period_count - 0.5)
    elif shock != "none":
        width = unit_count if shock == "unit AR(1)" else 1
        log_means += draw_autoregression(rng, (period_count, width))
    return pd.DataFrame(
        {
            "period": np.repeat(np.arange(period_count), unit_count),
            "unit": np.tile(np.arange(unit_count), period_count),
            "law": law.ravel(),
            "y": rng.poisson(np.exp(log_means)).ravel(),
        }
    )


def build_ring(unit_count):
    return [(unit, (unit + 1) % unit_count) for unit in range(unit_count)]


def fit_matrix_inar(data):
    data = data.assign(row=data["unit"] // 2, column=data["unit"] % 2)
    options = FAST_OPTIONS | {"modes": ["row", "column"]}
    return cmf.matrix_inar("y ~ law", data, **options).fit()


def fit_endemic_epidemic(data):
    weights = build_ring(data["unit"].nunique())
    return cmf.endemic_epidemic("y ~ law", data, weights=weights, **FAST_OPTIONS).fit()


def fit_automatically(data):
    return cm.auto_fit("y ~ law", data, **PANEL_OPTIONS)


def fit_network_automatically(data):
    return cm.auto_fit("y ~ law", data, weights=build_ring(data["unit"].nunique()), **PANEL_OPTIONS)


class Design(NamedTuple):
    """`name` is the treatment's coefficient, which is the log of its ratio if `is_log_ratio`."""

    fit: Callable
    unit_count: int
    name: str
    is_log_ratio: bool
    run_fraction: float = 1
    period_count: int = PERIOD_COUNT


DESIGNS = {
    "TensorINGARCH": Design(
        lambda data: cmf.tensor_ingarch(
            "y ~ law", data, obs_effects="scalar", **FAST_OPTIONS
        ).fit(),
        8,
        "law",
        True,
    ),
    "BivariateINGARCH": Design(
        lambda data: cmf.bivariate_ingarch("y ~ law", data, **PANEL_OPTIONS).fit(),
        2,
        "law[0]",
        True,
    ),
    "EndemicEpidemic": Design(fit_endemic_epidemic, 8, "endemic.law", False, 0.4),
    "MatrixINAR": Design(fit_matrix_inar, 4, "law", False),
    "auto_fit(modes=)": Design(fit_automatically, 8, "law", True, 0.4),
    "auto_fit(weights=)": Design(fit_network_automatically, 8, "endemic.law", False, 0.2),
    "auto_fit(modes=), short": Design(fit_automatically, 30, "law", True, 2.5, 12),
}


def draw_interval(rng, design, shock, treatment, ratio):
    data = simulate_panel(rng, design.unit_count, shock, treatment, ratio, design.period_count)
    results = design.fit(data)
    return results.conf_int().loc[design.name].to_numpy()


def evaluate_design(design, shock, treatment, runs, seed, n_jobs):
    """Return the outcomes of each run. An undefined interval neither covers nor rejects."""

    def draw_intervals(ratio, run_count):
        trial = partial(draw_interval, design=design, shock=shock, treatment=treatment, ratio=ratio)
        return run_trials(trial, max(round(run_count), 1), seed, n_jobs)

    runs *= design.run_fraction
    ratio = TRUE_RATIO if design.is_log_ratio else 1
    intervals = draw_intervals(ratio, runs)
    outcomes = [{"coverage": lower <= np.log(ratio) <= upper} for lower, upper in intervals]
    if not design.is_log_ratio:
        intervals = draw_intervals(TRUE_RATIO, POWER_RUN_FRACTION * runs)
    for outcome, (_, upper) in zip(outcomes, intervals, strict=False):
        outcome["power"] = upper < 0
    return outcomes


def panel_intervals(runs=60, n_jobs=-1, names=tuple(DESIGNS)):
    return tabulate_percentages(
        {
            (name, treatment, shock): evaluate_design(
                DESIGNS[name], shock, treatment, runs, 3100 + 10 * k + j, n_jobs
            )
            for name in names
            for k, treatment in enumerate(TREATMENTS)
            for j, shock in enumerate(SHOCKS)
        }
    )


# The columns of each real panel: its counts, units and exposure.
REAL_PANELS = {"guns": ("murders", "state", "pop"), "castle": ("homicides", "sid", "popwt")}
PLACEBO_MODELS = {
    "no lags": {"link": "log", "obs_lags": 0, "mean_lags": 0},
    "scalar lags": {"obs_effects": "scalar"},
}


def draw_placebo_outcome(rng, data, columns, options):
    """Give half of the units a law from a random year, and test it beside year effects."""
    count_name, unit_name, exposure = columns
    units, years = (data[name].unique() for name in (unit_name, "year"))
    margin = len(years) // 5
    starts = pd.Series(rng.choice(years[margin:-margin], len(units)), units, float)
    starts[rng.choice(units, len(units) // 2, replace=False)] = np.inf
    law = (data["year"] >= data[unit_name].map(starts)).astype(int)
    model = cmf.tensor_ingarch(
        f"{count_name} ~ law + C(year)",
        data.assign(law=law),
        time="year",
        modes=[unit_name],
        exposure=exposure,
        copula="independent",
        **options,
    )
    lower, upper = model.fit().conf_int().loc["law"]
    # An effect would shift the interval by the log of its ratio.
    return {"size": not lower <= 0 <= upper, "power": upper + np.log(TRUE_RATIO) < 0}


def panel_interval_placebos(runs=50, n_jobs=-1):
    outcomes = {}
    for name, columns in REAL_PANELS.items():
        data = read_reference(f"data/panels/{name}.csv.gz")
        for label, options in PLACEBO_MODELS.items():
            trial = partial(draw_placebo_outcome, data=data, columns=columns, options=options)
            outcomes[name, label] = run_trials(trial, runs, 3190, n_jobs)
    return tabulate_percentages(outcomes)


STUDIES = [
    Study(panel_intervals, ["model", "treatment", "shock"]),
    Study(panel_interval_placebos, ["panel", "model"]),
]
