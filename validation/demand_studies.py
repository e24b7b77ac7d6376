"""PooledLevel against statsforecast, and the calibration of its totals, effects and test."""

from functools import partial

import numpy as np
import pandas as pd

import countmodels as cm
import demand
from statsforecast_peer import run_statsforecast
from study import (
    Study,
    run_trials,
    tabulate_percentages,
)

METHODS = ("AutoETS", "AutoTheta")


def score_panel(case):
    """Return the loss, 95% coverage, and maximum ratio of forecast mean to largest count."""
    forecast = case.forecast()
    quantiles = case.wide(forecast.quantile(demand.QUANTILE_PROBABILITIES))
    growth = case.wide(forecast.predicted_mean)[..., 0] / case.training.max(axis=0).clip(1)
    return case.losses(quantiles).mean(), 100 * case.coverage(quantiles), growth.max()


def get_reference_losses(name):
    """Return the minimum loss of all reference methods, and of those in `METHODS`."""
    metadata = demand.read_panel_metadata()[name.partition(",")[0]]
    extra_results = metadata.get("with_promotions" if "," in name else "with_the_weekly_period", {})
    scores = [
        result["score"]
        for result in (metadata["results"] | extra_results).values()
        if isinstance(result, dict)
    ]
    return min(scores), min(metadata["results"][method]["score"] for method in METHODS)


def demand_reference():
    rows = {
        name: (*score_panel(case()), *get_reference_losses(name))
        for name, case in demand.REFERENCE.items()
    }
    columns = [
        "loss",
        "coverage",
        "maximum relative mean",
        "best reference",
        "AutoETS or AutoTheta",
    ]
    return pd.DataFrame.from_dict(rows, "index", columns=columns)


def _compare_with_statsforecast(panels):
    rows = {}
    for name, build in panels.items():
        cases = demand.split_by_origin(build())
        metrics = np.array([score_panel(case) for case in cases])
        peer_losses = [
            np.mean([k.losses(run_statsforecast(method, k)[0]).mean() for k in cases])
            for method in METHODS
        ]
        loss, coverage = metrics[:, :2].mean(axis=0)
        rows[name] = loss, *peer_losses, loss / min(peer_losses), coverage, metrics[:, 2].max()
    columns = ["loss", *METHODS, "loss ratio", "coverage", "maximum relative mean"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns)


def demand_development():
    return _compare_with_statsforecast(demand.DEVELOPMENT)


def demand_partly_held_out():
    return _compare_with_statsforecast(demand.UNTUNED)


def demand_held_out():
    return _compare_with_statsforecast(demand.FRESH)


def simulate_store_sales(
    rng, base_mean, shocks=(0, 0, 0), persistence=0, stores=6, items=40, days=214, effect=0
):
    """Simulate sales whose log means have daily global, store and item shocks."""
    common_shocks = np.empty(days)
    for day, innovation in enumerate(rng.standard_normal(days)):
        common_shocks[day] = (
            persistence * common_shocks[day - 1] + np.sqrt(1 - persistence**2) * innovation
            if day
            else innovation
        )
    log_means = shocks[0] * common_shocks[:, None, None] + shocks[1] * rng.standard_normal(
        (days, stores, 1)
    )
    log_means = (
        log_means
        + shocks[2] * rng.standard_normal((days, 1, items))
        + rng.normal(0, 0.5, (stores, items))
    )
    # Whole stores are promoted at once, so the effect is confounded with the shocks.
    promoted = np.broadcast_to(rng.random((days, stores, 1)) < 0.15, log_means.shape)
    log_means += promoted * rng.normal(effect, 0.2 * bool(effect), (stores, items))
    index = pd.MultiIndex.from_product(
        [pd.date_range("2022-01-03", periods=days), range(stores), range(items)],
        names=["day", "store", "item"],
    )
    sold = rng.poisson(base_mean * np.exp(log_means) * rng.gamma(10, 0.1, log_means.shape))
    return pd.DataFrame({"sold": sold.ravel(), "promoted": promoted.ravel()}, index).reset_index()


def run_total_coverage_trial(rng, *arguments):
    """Return the coverage of 90% intervals for daily and 14-day sums at each aggregation level."""
    sales = simulate_store_sales(rng, *arguments)
    is_past = sales["day"] < sales["day"].unique()[-14]
    forecast = cm.auto_fit(
        "sold ~ 1", sales[is_past], time="day", by=["store", "item"]
    ).get_forecast(14)
    coverages = []
    for group_keys in (["store", "item"], ["item"], ["store"], []):
        total = forecast.total([name for name in ("store", "item") if name not in group_keys])
        actual_totals = (
            sales[~is_past].groupby(["day", *group_keys])["sold"].sum().to_numpy().reshape(14, -1)
        )
        for aggregate, counts in (
            (total, actual_totals),
            (total.cumulative(), actual_totals.cumsum(axis=0)),
        ):
            lower, upper = aggregate.conf_int(0.1).to_numpy().T.reshape(2, 14, -1)
            is_covered = (lower <= counts) & (counts <= upper)
            coverages.append(is_covered.mean() if aggregate is total else is_covered[-1].mean())
    return coverages


def demand_totals(runs=60, n_jobs=-1):
    designs = {
        "mean 20, no shocks": (20,),
        "mean 20, shocks": (20, (0.1, 0.1, 0.1)),
        "mean 0.3, shocks": (0.3, (0.2, 0.2, 0.2)),
        "mean 3, persistent shocks": (3, (0.15, 0, 0), 0.7),
    }
    columns = [
        f"coverage, {aggregate}{span}"
        for aggregate in ("series", "item", "store", "all")
        for span in ("", ", 14 days")
    ]

    def run_trial(design, rng):
        return dict(zip(columns, run_total_coverage_trial(rng, *design), strict=True))

    return tabulate_percentages(
        {
            name: run_trials(partial(run_trial, design), runs, 1, n_jobs)
            for name, design in designs.items()
        }
    )


def demand_inference(runs=200, n_jobs=-1):
    """Estimate the coverage of the panel's rate ratio, and the size of `test_gof`."""

    def run_trial(base_mean, shocks, rng):
        sales = simulate_store_sales(rng, base_mean, shocks, items=10, effect=0.4)
        results = cm.auto_fit("sold ~ promoted", sales, time="day", by=["store", "item"])
        _, lower, upper = results.rate_ratios().iloc[0]
        test = results.test_gof()
        return {
            "coverage, rate ratio": lower <= np.exp(0.4) <= upper,
            "size, panel": test.pvalue <= 0.05,
            "size, series": test.statistic,
        }

    outcomes = {}
    for base_mean, shocks in [(0.3, (0, 0, 0)), (20, (0, 0, 0)), (3, (0.2, 0.2, 0))]:
        label = f"mean {base_mean}, {'shocks' if any(shocks) else 'no shocks'}"
        outcomes[label] = run_trials(partial(run_trial, base_mean, shocks), runs, 2, n_jobs)
    return tabulate_percentages(outcomes)


STUDIES = [
    Study(demand_reference, ["panel"]),
    Study(demand_development, ["panel"]),
    Study(demand_partly_held_out, ["panel"]),
    Study(demand_held_out, ["panel"]),
    Study(demand_totals, ["design"]),
    Study(demand_inference, ["design"]),
]
