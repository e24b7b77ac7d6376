"""Studies of `CopulaCHARN` with each copula and each marginal model."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import special

import countmodels as cm
from structural_studies import build_true_copula, simulate_charn_series
from study import (
    Study,
    run_trials,
    select_columns,
)

# For each copula, the similar alternative against which power is measured.
ALTERNATIVE_COPULAS = {
    "gaussian": "gumbel",
    "student": "gumbel",
    "clayton": "gaussian",
    "gumbel": "gaussian",
    "frank": "gaussian",
}
GARCH_PARAMS = {
    "Intercept": 0.2,
    "obs.L1": 0.5,
    "ma.L1": 0.3,
    "omega": 0.1,
    "alpha.L1": 0.15,
    "beta.L1": 0.75,
}
# The numbers of series and periods for each marginal model.
SIZES = {"local_polynomial": (2, 300), "parametric": (4, 300), "arma_garch": (3, 500)}
DESIGNS = [
    *product(["arma_garch"], ALTERNATIVE_COPULAS),
    *product(["parametric", "local_polynomial"], ["clayton"]),
]


def simulate_innovations(copula, length, series_count, rng):
    """Draw innovations with tau = 0.5 and unit-variance t marginals (8 degrees of freedom)."""
    family, theta = build_true_copula(copula, series_count)
    return special.stdtrit(8, family.sample(length, theta, rng)) * 0.75**0.5


def simulate_garch_series(copula, length, series_count, rng):
    intercept, ar, ma, omega, alpha, beta = GARCH_PARAMS.values()
    values = [np.ones(series_count)]
    error = 0
    variance = 1
    for noise in simulate_innovations(copula, length + 100, series_count, rng):
        variance = omega + alpha * error**2 + beta * variance
        mean = intercept + ar * values[-1] + ma * error
        error = np.sqrt(variance) * noise
        values.append(mean + error)
    return np.array(values[-length:])


def simulate_parametric_series(copula, length, series_count, rng):
    values = [np.zeros(series_count)]
    for noise in simulate_innovations(copula, length + 50, series_count, rng):
        # The cap keeps a rare path from exploding.
        scale = np.exp(0.15 * np.minimum(np.abs(values[-1]), 8))
        values.append(0.4 * values[-1] + scale * noise)
    return np.array(values[-length:])


def simulate_series(margins, copula, rng, extra_periods=0):
    series_count, length = SIZES[margins]
    if margins == "local_polynomial":
        return simulate_charn_series(copula, length + extra_periods, rng)[0]
    simulate = simulate_garch_series if margins == "arma_garch" else simulate_parametric_series
    return simulate(copula, length + extra_periods, series_count, rng)


def fit_model(values, margins, copula):
    options = {"ma_lags": 1} if margins == "arma_garch" else {}
    return cm.CopulaCHARN(values, copula=copula, margins=margins, **options).fit()


def is_rejected(results, rng, **options):
    """Test at 5% with 19 replicates, stopping early once a replicate reaches the statistic."""
    tests = (results.test_gof(count, rng=rng, **options) for count in (2, 4, 13))
    return all(test.replicates.max() < test.statistic for test in tests)


def is_covered(intervals, truth):
    return (intervals[0].to_numpy() <= truth) & (truth <= intervals[1].to_numpy())


def run_null_trial(margins, copula, rng):
    results = fit_model(simulate_series(margins, copula, rng), margins, copula)
    family, truth = build_true_copula(copula, SIZES[margins][0])
    tau_params = slice(family.tau_param_count)
    outcome = {
        "true value": truth[0],
        "mean estimate": results.params.iloc[tau_params].mean(),
        "covered": 100 * is_covered(results.conf_int(), truth)[tau_params].mean(),
        "gof level": 100 * is_rejected(results, rng),
    }
    if copula == "clayton":
        outcome["size, Algorithm 5"] = 100 * is_rejected(results, rng, refit_margins=False)
    if margins == "arma_garch":
        outcome["size, Ljung-Box"] = 100 * (results.test_serial_correlation().pvalue <= 0.05)
    return outcome


def run_power_trial(margins, copula, rng):
    return is_rejected(
        fit_model(simulate_series(margins, ALTERNATIVE_COPULAS[copula], rng), margins, copula), rng
    )


def charn_copulas(runs=400, n_jobs=-1, designs=DESIGNS):
    rows = {}
    for design in designs:
        null = pd.DataFrame(run_trials(partial(run_null_trial, *design), runs, 41, n_jobs))
        power = run_trials(partial(run_power_trial, *design), max(runs // 16, 2), 42, n_jobs)
        rows[design] = {"gof power": 100 * np.mean(power), **null.mean()}
    return pd.DataFrame.from_dict(rows, "index")


def run_bootstrap_trial(margins, rng):
    results = fit_model(simulate_series(margins, "clayton", rng), margins, "clayton")
    bootstraps = [results.bootstrap(199, rng=rng, refit_margins=refit) for refit in (False, True)]
    truth = build_true_copula("clayton")[1]
    return [100 * is_covered(fit.conf_int(), truth).item() for fit in (results, *bootstraps)]


def charn_bootstrap(runs=200, n_jobs=-1, kinds=("local_polynomial", "arma_garch")):
    rows = [
        np.mean(run_trials(partial(run_bootstrap_trial, m), runs, 44, n_jobs), axis=0)
        for m in kinds
    ]
    columns = ["coverage, conf_int", "coverage, bootstrap", "coverage, refit_margins"]
    return pd.DataFrame(rows, list(kinds), columns)


def run_recovery_trial(rng):
    model = fit_model(simulate_garch_series("student", 2000, 2, rng), "arma_garch", "student").model
    pml = model.fit()
    tau = model.fit(estimator="tau")
    estimates = [pml.margin_params[0], pml.params, tau.params.add_suffix(" by tau")]
    return pd.concat(estimates), np.r_[pml.margin_bse[0], pml.bse, tau.bse]


def charn_garch_recovery(runs=300, n_jobs=-1):
    estimates, standard_errors = map(
        pd.DataFrame, zip(*run_trials(run_recovery_trial, runs, 45, n_jobs), strict=True)
    )
    truth = np.r_[list(GARCH_PARAMS.values()), np.tile(build_true_copula("student")[1], 2)]
    covered = np.abs(estimates - truth) <= 1.96 * standard_errors.to_numpy()
    columns = {"median": estimates.median(), "percent covered": 100 * covered.mean()}
    return pd.DataFrame({"true value": truth} | columns)


def run_forecast_trial(margins, rng):
    values = simulate_series(margins, "clayton", rng, extra_periods=10)
    forecast = fit_model(values[:-10], margins, "clayton").get_forecast(
        10, repetitions=1000, rng=rng
    )
    lower, upper = (forecast.quantile(q).to_numpy() for q in (0.025, 0.975))
    coverage = ((lower <= values[-10:]) & (values[-10:] <= upper)).mean(axis=1)
    # The total over all periods and series depends on both the dynamics and the copula.
    low, high = forecast.paths.sum().quantile([0.025, 0.975])
    return 100 * np.r_[coverage[[0, 1, 9]], low <= values[-10:].sum() <= high]


def charn_forecasts(runs=300, n_jobs=-1):
    rows = [
        np.mean(run_trials(partial(run_forecast_trial, m), runs, 46, n_jobs), axis=0) for m in SIZES
    ]
    return pd.DataFrame(rows, list(SIZES), ["step 1", "step 2", "step 10", "total"]).add_prefix(
        "coverage, "
    )


STUDIES = [
    Study(
        charn_copulas,
        ["marginal model", "copula"],
        select_columns(
            "true value",
            "mean estimate",
            ("covered", "coverage"),
            ("gof level", "size, test_gof"),
            ("gof power", "power, test_gof"),
            "size, Ljung-Box",
            "size, Algorithm 5",
        ),
    ),
    Study(charn_bootstrap, ["marginal model"]),
    Study(
        charn_garch_recovery,
        ["parameter"],
        select_columns("true value", "median", ("percent covered", "coverage")),
    ),
    Study(charn_forecasts, ["marginal model"]),
]
