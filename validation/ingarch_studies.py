"""Simulation studies of univariate INGARCH."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize

import countmodels as cm
from countmodels.core._specification import get_specification
from study import (
    Study,
    build_paper_model,
    compute_rate,
    estimate_rejection_rate,
    run_trials,
    select_columns,
)


def draw_random_model(rng):
    """Draw a model with mean 0.1 to 1e5, persistence 0 to 0.98, and 50 to 2,000 periods."""
    mean = 10 ** rng.uniform(-1, 5)
    persistence = rng.uniform(0, 0.98)
    obs = persistence * rng.uniform(0.05, 1)
    length = int(np.exp(rng.uniform(np.log(50), np.log(2000))))
    link = rng.choice(["identity", "log"])
    family = rng.choice(["poisson", "negbin"])
    intercept = mean * (1 - persistence)
    if link == "log":
        intercept = np.log(mean) * (1 - persistence + obs) - obs * np.log1p(mean)
    shape = [10 ** rng.uniform(-2, -0.5)] * (family == "negbin")
    options = {"link": str(link), "family": str(family)}
    truth = [intercept, obs, persistence - obs, *shape]
    counts = cm.INGARCH.simulate_from(truth, length, rng=rng, **options)
    return (
        (build_paper_model(cm.INGARCH, counts, **options), truth)
        if counts.nunique() > 1
        else draw_random_model(rng)
    )


def compute_multistart_loglike(model, truth, rng, starts=40):
    """Return the best log-likelihood from `truth` and random starts, refined by SLSQP."""
    counts = model.endog
    is_log_link = model.link == "log"
    nu, z = (np.log(counts.mean()), np.log1p(counts).mean()) if is_log_link else [counts.mean()] * 2
    start_points = [truth]
    while len(start_points) < starts:
        obs, mean = rng.uniform(-1 if is_log_link else 0, 1, 2) * [rng.choice([0.05, 1]), 1]
        if abs(obs + mean) < 0.999:
            start_points.append([nu * (1 - mean) - z * obs, obs, mean, *truth[3:]])
    best = max((model.fit(point) for point in start_points), key=lambda fit: fit.llf)
    space = get_specification(model).process.space
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        refined = optimize.minimize(
            lambda params: -max(model.loglike(np.nan_to_num(params)), -1e300),
            best.params,
            method="SLSQP",
            bounds=optimize.Bounds(space.lower, space.upper),
            constraints=optimize.LinearConstraint(
                space.constraint_matrix, ub=space.constraint_upper
            ),
        )
    is_feasible = (space.constraint_matrix @ refined.x <= space.constraint_upper + 1e-12).all()
    return max(best.llf, -refined.fun if is_feasible else -np.inf)


def run_optimum_trial(rng):
    model, truth = draw_random_model(rng)
    with warnings.catch_warnings(record=True) as warning_list:
        warnings.simplefilter("always")
        results = model.fit()
    warned = any(warning.category is cm.ConvergenceWarning for warning in warning_list)
    loglike_deficit = compute_multistart_loglike(model, truth, rng) - results.llf
    # A restart from the estimate improves the likelihood only if the fit terminated early.
    stopped_early = not results.converged or model.fit(results.params).llf > results.llf + 1e-4
    return loglike_deficit <= 1e-3, warned, stopped_early and not warned


def ingarch_optimum(runs=500, n_jobs=-1):
    outcomes = np.array(run_trials(run_optimum_trial, runs, 1, n_jobs))
    names = [
        "within 0.001 of the best of 40 starts",
        "ConvergenceWarning",
        "early termination without a warning",
    ]
    return pd.DataFrame(map(compute_rate, outcomes.T), names)


def run_gof_trial(truth, family, rng):
    counts = cm.INGARCH.simulate_from(truth, 200, family=family, rng=rng)
    return build_paper_model(cm.INGARCH, counts).fit().test_gof(99, rng=rng)


def ingarch_gof(runs=1000, n_jobs=-1):
    designs = {
        "size, mean 2": ([0.6, 0.4, 0.3], "poisson"),
        "size, mean 200": ([60, 0.4, 0.3], "poisson"),
        "power, mean 4, dispersion 0.3": ([1.2, 0.4, 0.3, 0.3], "negbin"),
    }
    rows = [
        estimate_rejection_rate(partial(run_gof_trial, *design), runs, 2, n_jobs)
        for design in designs.values()
    ]
    return pd.DataFrame(rows, list(designs))


def run_coverage_trial(truth, options, rng):
    counts = cm.INGARCH.simulate_from(truth, 510, rng=rng, **options)
    intervals = (
        build_paper_model(cm.INGARCH, counts[:500], **options)
        .fit()
        .get_forecast(10, parameter_uncertainty=False)
        .conf_int()
    )
    return counts[500:].between(intervals["lower"], intervals["upper"]).to_numpy()


def ingarch_forecast_coverage(runs=2000, n_jobs=-1):
    designs = {
        "Poisson, mean 2": ([0.6, 0.4, 0.3], {}),
        "Poisson, mean 200": ([60, 0.4, 0.3], {}),
        "log-linear negbin, mean 25": ([1, 0.4, 0.3, 0.2], {"link": "log", "family": "negbin"}),
    }
    rows = {}
    for name, design in designs.items():
        covered = np.array(run_trials(partial(run_coverage_trial, *design), runs, 3, n_jobs))
        rows |= {(name, step): compute_rate(covered[:, step - 1]) for step in (1, 5, 10)}
    return pd.DataFrame.from_dict(rows, "index")


STUDIES = [
    Study(ingarch_optimum, ["outcome"]),
    Study(ingarch_gof, ["measure"]),
    Study(
        ingarch_forecast_coverage,
        ["design", "step"],
        select_columns(("percent", "coverage"), ("s.e.", "coverage s.e.")),
    ),
]
