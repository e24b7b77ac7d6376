"""Simulation studies of the further families, censored counts, GLARMA and the latent model."""

from functools import partial

import numpy as np
import pandas as pd

import countmodels as cm
from study import (
    Study,
    build_paper_model,
    compute_rate,
    run_trials,
    summarize_range,
)

SCORE_OPTIONS = {"residuals": "score"}
TRIALS_OPTIONS = {"trials": 40}
MULTIPLICATIVE_OPTIONS = {"link": "multiplicative", "pseudocount": 0.4}
# Each has one normal covariate, whose coefficient follows the intercept.
DESIGNS = {
    "INGARCH negbin1": (
        cm.INGARCH,
        [2, 0.2, 0.4, 0.3, 1],
        {"family": "negbin1"} | MULTIPLICATIVE_OPTIONS,
    ),
    "INGARCH genpoisson": (
        cm.INGARCH,
        [2, 0.2, 0.4, 0.3, 0.4],
        {"family": "genpoisson"} | MULTIPLICATIVE_OPTIONS,
    ),
    "INGARCH cmp, underdispersed": (
        cm.INGARCH,
        [2, 0.2, 0.4, 0.3, 2],
        {"family": "cmp"} | MULTIPLICATIVE_OPTIONS,
    ),
    "INGARCH cmp, overdispersed": (
        cm.INGARCH,
        [0.6, 0.2, 0.4, 0.3, 0.5],
        {"family": "cmp", "link": "log"},
    ),
    "INGARCH negbin": (cm.INGARCH, [0.6, 0.2, 0.4, 0.3, 0.15], {"family": "negbin", "link": "log"}),
    "INGARCH binomial": (cm.INGARCH, [0.1, 0.2, 0.4, 0.3], {"family": "binomial"} | TRIALS_OPTIONS),
    "INGARCH betabinomial": (
        cm.INGARCH,
        [0.1, 0.2, 0.4, 0.3, 0.05],
        {"family": "betabinomial"} | TRIALS_OPTIONS,
    ),
    "GLARMA poisson": (cm.GLARMA, [2, 0.2, 0.15], {}),
    "GLARMA negbin, score": (cm.GLARMA, [2, 0.2, 0.6, 0.15], {"family": "negbin"} | SCORE_OPTIONS),
    "GLARMA binomial, AR": (
        cm.GLARMA,
        [0.3, 0.2, 0.2],
        {"family": "binomial", "ar_lags": 1, "ma_lags": 0} | TRIALS_OPTIONS,
    ),
    "LatentARMA poisson, AR": (cm.LatentARMA, [2, 0.2, 0.7], {}),
    "LatentARMA sparse, negative AR": (cm.LatentARMA, [0, 0.2, -0.5], {}),
    "LatentARMA negbin, ARMA": (
        cm.LatentARMA,
        [2, 0.2, 0.15, 0.6, 0.3],
        {"family": "negbin", "order": (1, 1), "draws": 100},
    ),
}


def censor_counts(y, censoring, censored_proportion=0.3):
    """Return bounds that censor about `censored_proportion` of `y` in one tail."""
    values = np.unique(y)
    if censoring == "low":
        # The interval [0, 0] would censor nothing.
        threshold = max(
            values[np.abs((y[:, None] <= values).mean(axis=0) - censored_proportion).argmin()], 1
        )
        return np.where(y <= threshold, 0, y), np.where(y <= threshold, threshold, np.nan)
    if censoring == "high":
        threshold = values[
            np.abs((y[:, None] >= values).mean(axis=0) - censored_proportion).argmin()
        ]
        return np.minimum(y, threshold), np.where(y >= threshold, np.inf, np.nan)
    return y, None


def simulate_and_fit(name, censoring, periods, rng):
    model_class, truth, options = DESIGNS[name]
    x = rng.normal(size=periods)
    y = model_class.simulate_from(truth, periods, exog=x, rng=rng, **options).to_numpy()
    lower, upper = censor_counts(y, censoring)
    return build_paper_model(model_class, lower, x, censored=upper, **options).fit()


def run_coverage_trial(name, censoring, periods, rng):
    lower, upper = simulate_and_fit(name, censoring, periods, rng).conf_int().to_numpy().T
    return (lower <= DESIGNS[name][1]) & (DESIGNS[name][1] <= upper)


def family_coverage(runs=1000, n_jobs=-1, names=DESIGNS, periods=500):
    """Tabulate the coverage of the covariate's coefficient, and its range over all parameters."""
    rows = {}
    for name in names:
        for censoring in ("none", "low", "high"):
            coverages = 100 * np.mean(
                run_trials(partial(run_coverage_trial, name, censoring, periods), runs, 1, n_jobs),
                0,
            )
            rows[name, censoring] = coverages[1], coverages.min(), coverages.max()
    return pd.DataFrame(rows, ["coverage, covariate", "minimum coverage", "maximum coverage"]).T


def run_gof_trial(name, censoring, rng):
    results = simulate_and_fit(name, censoring, 150, rng)
    return results.test_gof(19, rng=rng).pvalue <= 0.05


GOF_DESIGNS = [
    ("INGARCH genpoisson", "none"),
    ("INGARCH cmp, underdispersed", "none"),
    ("INGARCH betabinomial", "none"),
    ("INGARCH negbin", "low"),
    ("GLARMA negbin, score", "none"),
    ("LatentARMA sparse, negative AR", "none"),
]


def family_gof(runs=400, n_jobs=-1, designs=GOF_DESIGNS):
    rows = {
        design: compute_rate(run_trials(partial(run_gof_trial, *design), runs, 2, n_jobs))
        for design in designs
    }
    return pd.DataFrame.from_dict(rows, "index")


def summarize_family_gof(table):
    return summarize_range(table["percent"].to_frame("size"))


STUDIES = [
    Study(family_coverage, ["design", "censoring"]),
    Study(family_gof, ["over the designs"], summarize_family_gof),
]
