"""Studies of change tests, monitors and residual copulas."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import countmodels as cm
from countmodels.copula._families import build_copula_family
from countmodels.data._layout import Layout
from study import (
    Study,
    build_paper_model,
    compute_rate,
    estimate_rejection_rate,
    run_trials,
)

# Each model's class, options, stable parameters and changed ones.
DESIGNS = {
    "BinaryAR": (cm.BinaryAR, {}, [-1, 1.5], [0.5, 1.5]),
    "INAR": (cm.INAR, {}, [2, 0.4], [3, 0.4]),
    "INARCH": (cm.INGARCH, {"mean_lags": 0}, [2, 0.4], [3, 0.4]),
}


def simulate_level_shift(design, before, after, changed, rng):
    model_class, options, null_params, shifted_params = DESIGNS[design]
    initial_counts = model_class.simulate_from(null_params, before, rng=rng, **options).to_numpy()
    results = build_paper_model(model_class, initial_counts, **options).filter(
        shifted_params if changed else null_params
    )
    return np.r_[initial_counts, results.simulate(after, anchor="end", rng=rng)]


def run_change_trial(design, changed, rng):
    model_class, options, *_ = DESIGNS[design]
    counts = simulate_level_shift(design, 100, 100, changed, rng)
    test = build_paper_model(model_class, counts, **options).fit().test_change(39, rng=rng)
    return test.pvalue <= 0.05, test.asymptotic_pvalue <= 0.05


def change_tests(runs=1000, n_jobs=-1):
    rows = {}
    for design in DESIGNS:
        for changed, run_count in ((False, runs), (True, max(runs // 5, 4))):
            outcomes = np.array(
                run_trials(partial(run_change_trial, design, changed), run_count, 12, n_jobs)
            )
            row = compute_rate(outcomes[:, 0]) | {
                "percent, Gumbel limit": 100 * outcomes[:, 1].mean()
            }
            rows[design, "power" if changed else "size"] = row
    return pd.DataFrame.from_dict(rows, "index")


def run_binary_gof_trial(third_lag, square, rng):
    x = rng.uniform(-2, 2, 300)
    truth = [-1, 1, square, 1, third_lag]
    counts = cm.BinaryAR.simulate_from(
        truth, 300, exog=np.c_[x, x**2 - 4 / 3], obs_lags=[1, 3], rng=rng
    )
    return cm.BinaryAR(counts, x).fit().test_gof(39, rng=rng)


def binary_gof(runs=600, n_jobs=-1):
    designs = {"size": (0, 0), "power, omitted lag": (1.5, 0), "power, omitted square": (0, 1)}
    rows = [
        estimate_rejection_rate(
            partial(run_binary_gof_trial, *d), max(runs // 4, 4) if any(d) else runs, 22, n_jobs
        )
        for d in designs.values()
    ]
    return pd.DataFrame(rows, list(designs))


def run_monitor_trial(design, method, changed, rng):
    """Return whether the monitor alarms. A change starts after 100 of 400 monitored periods."""
    model_class, options, *_ = DESIGNS[design]
    counts = simulate_level_shift(design, 300, 300, changed, rng)
    monitor = (
        build_paper_model(model_class, counts[:200], **options)
        .fit()
        .monitor(400, method=method, replications=39, rng=rng)
    )
    return monitor.update(counts[200:]).alarm


def run_seasonal_monitor_trial(rng):
    angles = 2 * np.pi * np.arange(600) / 52
    options = {"link": "log", "family": "negbin", "mean_lags": 0}
    fourier_terms = np.c_[np.sin(angles), np.cos(angles)]
    counts = cm.INGARCH.simulate_from(
        [1, 0.4, 0.2, 0.3, 0.3], 600, exog=fourier_terms, rng=rng, **options
    )
    results = cm.INGARCH.from_formula("y ~ fourier(52, 1)", {"y": counts[:200]}, **options).fit()
    return results.monitor(400, replications=39, rng=rng).update(counts[200:].to_numpy()).alarm


def monitors(runs=1000, n_jobs=-1):
    rows = {}
    for design, method in (("INAR", "pairs"), ("INAR", "parametric"), ("INARCH", "parametric")):
        for changed, run_count in ((False, runs), (True, max(runs // 4, 4))):
            alarms = run_trials(
                partial(run_monitor_trial, design, method, changed), run_count, 13, n_jobs
            )
            rows[design, method, "detection" if changed else "false alarms"] = compute_rate(alarms)
    alarms = run_trials(run_seasonal_monitor_trial, max(runs // 2, 4), 13, n_jobs)
    rows["seasonal negbin", "parametric", "false alarms"] = compute_rate(alarms)
    return pd.DataFrame.from_dict(rows, "index")


def build_true_copula(copula, size=2):
    """Return a family and parameters with pairwise tau = 0.5 (Student: 5 degrees of freedom)."""
    family = build_copula_family(copula, Layout("all", ("series",), (tuple(range(size)),)))
    params = family.from_tau(np.full(size * (size - 1) // 2, 0.5))
    return family, np.append(params[:-1], 5) if copula == "student" else params


def simulate_charn_series(copula, length, rng):
    """Return two nonlinear, heteroscedastic series and their innovations, with tau = 0.5."""
    family, theta = build_true_copula(copula)
    noise = special.ndtri(family.sample(length + 50, theta, rng))
    values = [(0.0, 0.0)]
    for first, second in noise.tolist():
        a, b = values[-1]
        values.append(
            (
                (0.5 + 0.4 * np.exp(-0.8 * a * a)) * a + (1 + 0.2 * a * a) ** 0.5 * first,
                0.5 - 0.5 * b + (1 + 0.4 * b * b) ** 0.5 * second,
            )
        )
    return np.array(values[-length:]), noise[-length:]


def run_charn_trial(copula, rng):
    values, innovations = simulate_charn_series(copula, 1000, rng)
    results = cm.CopulaCHARN(values, copula=copula).fit()
    theta = build_true_copula(copula)[1]
    oracle = cm.CopulaCHARN(innovations, copula=copula, margins="none").fit()
    errors = [(fit.params - theta).item() for fit in (results, oracle)]
    tests = [results.test_gof(19, refit_margins=refit, rng=rng) for refit in (False, True)]
    covered = abs(errors[0]) < 1.96 * results.bse.item()
    return *errors, covered, *(test.pvalue <= 0.05 for test in tests)


def residual_copulas(runs=300, n_jobs=-1):
    rows = {}
    for copula in ("gaussian", "clayton", "gumbel", "frank"):
        outcomes = np.array(run_trials(partial(run_charn_trial, copula), runs, 14, n_jobs))
        rmse, oracle_rmse = np.sqrt((outcomes[:, :2] ** 2).mean(axis=0))
        rows[copula] = {
            "RMSE": rmse,
            "RMSE relative to oracle": rmse / oracle_rmse,
            "coverage": 100 * outcomes[:, 2].mean(),
            "size, test_gof": 100 * outcomes[:, 4].mean(),
            "size, Algorithm 5": 100 * outcomes[:, 3].mean(),
            "runs": runs,
        }
    return pd.DataFrame.from_dict(rows, "index")


def run_independence_trial(dependence, rng):
    first, second = (simulate_charn_series("frank", 300, rng)[0][:, k] for k in range(2))
    results = cm.CopulaCHARN(np.c_[first, second + dependence * first]).fit()
    return results.test_independence(39, rng=rng)


def independence_test(runs=400, n_jobs=-1):
    designs = {"size": 0, "power": 0.3}
    rows = [
        estimate_rejection_rate(partial(run_independence_trial, d), runs, 15, n_jobs)
        for d in designs.values()
    ]
    return pd.DataFrame(rows, list(designs))


STUDIES = [
    Study(change_tests, ["model", "measure"]),
    Study(binary_gof, ["measure"]),
    Study(monitors, ["model", "method", "measure"]),
    Study(residual_copulas, ["copula"]),
    Study(independence_test, ["measure"]),
]
