"""Benchmarks of complete workflows on a typical series, by link and by thread count."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import countmodels as cm
import countmodels.formula.api as cmf
import peers
import statsforecast_peer
from countmodels.core._specification import get_specification
from demand import DemandPanel
from rows import compare_with_peer, format_glm_units
from timing import measure_glm_units, measure_seconds, measure_time_ratio

FORMULA = "y ~ x + season(7)"
LINKS = ("log", "multiplicative")
# Each workflow's description, and its target in G.
WORKFLOWS = {
    "array": ("Poisson INGARCH(1,1) from an array: construct, fit, errors", 0.2),
    "formula": ("The formula model: construct, fit, errors", 2),
    "forecast": ("get_forecast(28).summary_frame()", 4),
    "test_gof": ("test_gof(), 999 refits", 500),
    "backtest": ("backtest, 30 origins, horizon 7, with its summary", 80),
    "fit_many": ("fit_many on 50 series of 730 days, and 28-day intervals", 300),
}


def simulate_array(length=1000):
    return cm.INGARCH.simulate_from([1, 0.3, 0.45], length, rng=0).to_numpy()


def simulate_daily_data(length=1000):
    """Simulate daily counts with weak dynamics and a weekend effect, and 28 future covariates."""
    rng = np.random.default_rng(0)
    dates = pd.date_range("2021-01-01", periods=length + 28)
    x = rng.normal(size=len(dates))
    y = rng.poisson(simulate_array(length) + 1 + 3 * (dates[:length].weekday > 4))
    table = pd.DataFrame({"x": x}, dates)
    return table[:length].assign(y=y), table[length:]


def simulate_store_sales(length=730):
    """Simulate 50 series with weekly seasonality and no serial dependence."""
    rng = np.random.default_rng(0)
    dates = pd.date_range("2021-01-01", periods=length)
    means = rng.uniform(2, 8, (50, 1)) * np.where(dates.weekday > 4, 1.5, 1)
    rows = pd.MultiIndex.from_product([range(50), dates], names=["shop", "day"])
    return pd.DataFrame({"y": rng.poisson(means).ravel()}, rows).reset_index()


def build_workloads(link, n_jobs=1, scale=1):
    """Return a callable for each workflow name. `scale` multiplies the series length."""
    (past, future) = simulate_daily_data(1000 * scale)
    counts = simulate_array(1000 * scale)
    store_sales = simulate_store_sales(730 * scale)
    options = {"link": link, "family": "negbin"}
    parallel_options = {"n_jobs": n_jobs, "progress": False}
    model = partial(cmf.ingarch, FORMULA, past, **options)
    results = model().fit()
    link_options = {} if link == "log" else {"link": link}

    def fit_many():
        fits = cm.fit_many(
            cm.INGARCH, "y ~ season(7)", store_sales, "shop", "day", **options, **parallel_options
        )
        return fits.forecast(28, alpha=0.05)

    return {
        "array": lambda: cm.INGARCH(counts, **link_options).fit().bse,
        "formula": lambda: model().fit().bse,
        "forecast": lambda: results.get_forecast(28, future).summary_frame(),
        "test_gof": lambda: results.test_gof(999, rng=0, **parallel_options),
        "backtest": lambda: cm.backtest(model(), -30, 7, **parallel_options).summary(),
        "fit_many": fit_many,
    }


def workflows():
    log, multiplicative = map(build_workloads, LINKS)
    for name, (text, target) in WORKFLOWS.items():
        yield text, format_glm_units(measure_glm_units(log[name])), format_glm_units(target)
        yield (
            "… under the multiplicative link",
            format_glm_units(measure_glm_units(multiplicative[name])),
            format_glm_units(target),
        )


def workflow_peers():
    """Compare each workflow with the most similar model of each peer library."""
    workloads = build_workloads("log")
    (past, future) = simulate_daily_data()
    table = pd.concat([past, future])
    exog = np.column_stack([table["x"], np.eye(7)[table.index.weekday, 1:]])
    tscount, hhh4 = (
        partial(k, past["y"], exog) for k in (peers.time_tsglm, peers.time_hhh4_regression)
    )
    wide = simulate_store_sales(730 + 28).pivot(index="day", columns="shop", values="y")
    competitors = {
        "array": {"tscount": partial(peers.time_tsglm, simulate_array())},
        "formula": {
            "tscount": tscount,
            "hhh4": hhh4,
            "glm.nb": partial(peers.time_glm_nb, past["y"], exog),
        },
        "forecast": {
            "tscount": partial(tscount, "forecast"),
            "hhh4, 1,000 paths": partial(hhh4, "forecast"),
        },
        "backtest": {"hhh4, one step ahead": partial(hhh4, "backtest")},
        "fit_many": {
            "R's ets": partial(peers.time_ets, wide[:730], 7, 28),
            "AutoETS": lambda: statsforecast_peer.run_statsforecast(
                "AutoETS", DemandPanel(wide, 28, 7)
            )[1],
        },
    }
    for name, timers in competitors.items():
        yield WORKFLOWS[name][0], f"{1000 * measure_seconds(workloads[name], 2):.3g} ms", ""
        for peer, time_peer in timers.items():
            yield compare_with_peer(peer, time_peer, measure_seconds(workloads[name], 2))


def threads():
    """Measure the speedup from two threads."""
    likelihood = get_specification(cm.INGARCH(simulate_array(10**5))).process.build_likelihood()
    passes = [
        partial(likelihood.build_solver_objective().loglike, np.array([1, 0.3, 0.45]))
        for _ in range(2)
    ]

    def run_kernel_passes(thread_count):
        with ThreadPoolExecutor(thread_count) as pool:
            list(pool.map(lambda workload: [workload() for _ in range(500)], passes))

    max_speedup = measure_time_ratio(
        partial(run_kernel_passes, 1), partial(run_kernel_passes, 2), 10
    )
    yield "Gain from two threads: bare kernel passes", f"{max_speedup:.2f} times", ""
    for scale, names in ((1, ["test_gof", "backtest", "fit_many"]), (30, ["backtest", "fit_many"])):
        serial, parallel = (build_workloads("log", n_jobs, scale) for n_jobs in (1, 2))
        for name in names:
            text = f"… {name}" + (f", on series {scale} times as long" if scale > 1 else "")
            yield (
                text,
                f"{measure_time_ratio(serial[name], parallel[name], 10):.2f} times",
                f"{0.9 * max_speedup:.2f}",
            )
