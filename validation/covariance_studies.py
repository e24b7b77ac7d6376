"""The size and power of tests with HAC and clustered covariances, and under linear constraints."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import signal

import countmodels.formula.api as cmf
from study import Study, run_trials, tabulate_percentages

STATIC_OPTIONS = {"link": "log", "family": "poisson", "obs_lags": 0, "mean_lags": 0}
BURN_IN = 100


def simulate_autoregression(coefficient, period_count, rng):
    """Return a stationary AR(1) series with unit variance."""
    innovations = rng.normal(0, np.sqrt(1 - coefficient**2), BURN_IN + period_count)
    return signal.lfilter([1], [1, -coefficient], innovations)[BURN_IN:]


def run_hac_trial(period_count, coefficient, rng):
    x, shock = (simulate_autoregression(coefficient, period_count, rng) for _ in range(2))
    effect = 0.7 / np.sqrt(period_count)
    frame = pd.DataFrame({"x": x, "y": rng.poisson(np.exp(4 + effect * x + 0.15 * shock))})
    model = cmf.ingarch("y ~ x", frame, **STATIC_OPTIONS)
    newey_west_lags = int(4 * (period_count / 100) ** (2 / 9))
    fits = {
        "HAC": model.fit(cov_type="HAC"),
        "Newey-West lags": model.fit(cov_type="HAC", cov_kwds={"maxlags": newey_west_lags}),
        "HC0": model.fit(cov_type="HC0"),
    }
    outcome = {}
    for name, results in fits.items():
        lower, upper = results.conf_int().loc["x"]
        outcome[f"size, {name}"] = not lower <= effect <= upper
        outcome[f"power, {name}"] = not lower <= 0 <= upper
    return outcome


def hac_tests(runs=1000, n_jobs=-1):
    designs = [(period_count, rho) for period_count in (100, 400) for rho in (0, 0.5, 0.8)]
    return tabulate_percentages(
        {
            design: run_trials(partial(run_hac_trial, *design), runs, seed, n_jobs)
            for seed, design in enumerate(designs)
        }
    )


def run_constraint_trial(link, rng):
    frame = pd.DataFrame({name: simulate_autoregression(0.5, 200, rng) for name in "ab"})
    options = {"link": link, "family": "negbin"}
    intercept = 3 if link == "multiplicative" else 1.2
    params = {"Intercept": intercept, "obs.L1": 0.3, "mean.L1": 0.3, "dispersion": 0.05}
    model = cmf.ingarch("y ~ a + b", frame.assign(y=20), **options)
    outcome = {}
    for name, difference in (("size", 0), ("power", 0.07)):
        counts = model.simulate(params | {"a": 0.1, "b": 0.1 + difference}, rng=rng)
        fitted_model = cmf.ingarch("y ~ a + b", frame.assign(y=counts), **options)
        restricted = fitted_model.fit_constrained("a = b")
        outcome[name] = fitted_model.fit().compare_lr_test(restricted).pvalue <= 0.05
        if not difference:
            lower, upper = restricted.conf_int().loc["a"]
            summed = cmf.ingarch("y ~ I(a + b)", frame.assign(y=counts), **options).fit()
            outcome["coverage"] = lower <= 0.1 <= upper
            outcome["maximum found"] = restricted.converged and restricted.llf > summed.llf - 1e-4
    return outcome


def linear_constraints(runs=200, n_jobs=-1):
    return tabulate_percentages(
        {
            link: run_trials(partial(run_constraint_trial, link), runs, seed, n_jobs)
            for seed, link in enumerate(["log", "multiplicative"])
        }
    )


STUDIES = [
    Study(hac_tests, ["periods", "autocorrelation"]),
    Study(linear_constraints, ["link"]),
]
