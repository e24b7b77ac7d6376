"""Studies of the matrix INAR's lags, innovations and missing values."""

from functools import partial

import numpy as np
import pandas as pd

import countmodels as cm
from study import (
    Study,
    attach_standard_errors,
    build_paper_model,
    compute_rate,
    run_trials,
    summarize_size_and_power,
    tabulate_percentages,
)

SHAPE = (2, 3)
LENGTH = 600
SEASONAL_OPTIONS = {"obs_lags": [1, 12]}
OVERDISPERSED_OPTIONS = SEASONAL_OPTIONS | {
    "innovation": "negbin",
    "copula": "tensor_equicorrelation",
}


def build_true_params(options, exog=None, between_rows=0.08):
    """Return true parameters for a model with `options`, with persistence at most 0.8."""
    counts = np.ones((LENGTH, *SHAPE))
    names = pd.Index(build_paper_model(cm.MatrixINAR, counts, exog, **options).param_names)
    truth = pd.Series(0.05, names)
    has_prefix = names.str.startswith
    truth[has_prefix("Intercept")] = np.linspace(3, 6, 6)
    truth[names.str.fullmatch(r"obs\.L\d+\[.*")] = 0.15
    truth[names.str.match(r"obs.*mode1")] = between_rows
    if options.get("structure") == "bilinear":
        diagonal = names.str.fullmatch(r".*\[(\d),\1\]") & has_prefix("obs")
        truth[names.str.match(r"obs.*mode1")] = 4 * between_rows
        truth[diagonal] = np.where(names[diagonal].str.contains("mode1"), 1, 0.2)
    truth[has_prefix(("dispersion", "copula"))] = 0.4
    truth[has_prefix("x")] = 2
    return truth


def simulate_counts(truth, options, rng, exog=None, length=LENGTH):
    counts = cm.MatrixINAR.simulate_from(truth, length, exog=exog, series=SHAPE, rng=rng, **options)
    return counts.astype(float)


# Options, the estimator, whether there is a covariate, and the missing periods of one series.
DESIGNS = {
    "lags 1 and 12": (SEASONAL_OPTIONS, "ml", False, slice(0)),
    "lags 1 and 12, iclse": (SEASONAL_OPTIONS, "iclse", False, slice(0)),
    "lags 1 and 12, proj": (SEASONAL_OPTIONS, "proj", False, slice(0)),
    "bilinear, lags 1 and 12": (
        SEASONAL_OPTIONS | {"structure": "bilinear"},
        "ml",
        False,
        slice(0),
    ),
    "negbin and tensor equicorrelation": (OVERDISPERSED_OPTIONS, "ml", False, slice(0)),
    "negbin and tensor equicorrelation, iclse": (OVERDISPERSED_OPTIONS, "iclse", False, slice(0)),
    "Poisson, unstructured": ({"copula": "unstructured"}, "ml", False, slice(0)),
    "negbin, tensor, a covariate": (
        {"innovation": "negbin", "copula": "tensor"},
        "ml",
        True,
        slice(0),
    ),
    "negbin and copula, one series 30% late": (OVERDISPERSED_OPTIONS, "ml", False, slice(180)),
    "negbin and copula, one series ends at 30%": (
        OVERDISPERSED_OPTIONS,
        "ml",
        False,
        slice(180, None),
    ),
}


def run_coverage_trial(options, estimator, has_covariate, missing_periods, length, rng):
    """Return coverage by parameter kind. A NaN standard error at a bound counts as not covered."""
    exog = (np.arange(length) % 7 < 2).astype(float) if has_covariate else None
    truth = build_true_params(options, exog)
    counts = simulate_counts(truth, options, rng, exog, length)
    counts.iloc[missing_periods, 1] = np.nan
    results = build_paper_model(cm.MatrixINAR, counts, exog, **options).fit(estimator=estimator)
    covered = ((results.params - truth).abs() < 1.96 * results.bse)[truth != 1]
    kinds = covered.index.str.extract("^(dispersion|copula)", expand=False).fillna("mean")
    return covered.groupby(kinds).mean().add_prefix("coverage, ")


def matrix_lags_and_innovations(runs=200, n_jobs=-1, designs=DESIGNS, length=LENGTH):
    """Tabulate the percent coverage of 95% intervals, averaged by parameter kind."""
    table = tabulate_percentages(
        {
            name: run_trials(partial(run_coverage_trial, *DESIGNS[name], length), runs, 41, n_jobs)
            for name in designs
        }
    )
    columns = ["coverage, mean", "coverage, dispersion", "coverage, copula"]
    max_errors = pd.DataFrame(table.attrs["standard_errors"]).max(axis=1)
    return table.reindex(columns=columns).assign(**{"maximum s.e.": max_errors})


def matrix_long_series(runs=200, n_jobs=-1):
    """Repeat, on longer series, the designs that are far from asymptotic at 600 periods."""
    designs = [
        "lags 1 and 12, proj",
        "negbin and tensor equicorrelation",
        "negbin and tensor equicorrelation, iclse",
    ]
    return matrix_lags_and_innovations(runs, n_jobs, designs, 5 * LENGTH)


def run_row_effects_trial(options, estimator, has_columns, effect, rng):
    """Return whether `test_row_effects` rejects, with `effect` between rows at lag 12 only."""
    truth = build_true_params(options, between_rows=0)
    if not has_columns:
        truth[truth.index.str.contains("mode2")] = 0
    scale = 4 if options.get("structure") == "bilinear" else 1
    truth[["obs.L12.mode1[0,1]", "obs.L12.mode1[1,0]"]] = scale * effect
    results = build_paper_model(cm.MatrixINAR, simulate_counts(truth, options, rng), **options).fit(
        estimator=estimator
    )
    return results.test_row_effects().pvalue <= 0.05


def matrix_causality(runs=600, n_jobs=-1):
    """Tabulate the size and power of `test_row_effects` at the 5% level."""
    designs = {
        "additive, ml": (SEASONAL_OPTIONS, "ml", True),
        "additive, ml, no column effects": (SEASONAL_OPTIONS, "ml", False),
        "additive, iclse": (SEASONAL_OPTIONS, "iclse", True),
        "bilinear, ml": (SEASONAL_OPTIONS | {"structure": "bilinear"}, "ml", True),
        "negbin and copula, ml": (OVERDISPERSED_OPTIONS, "ml", True),
    }
    rows = {}
    for name, design in designs.items():
        for kind, effect, run_count in [("size", 0, runs), ("power", 0.06, max(runs // 6, 4))]:
            trial = partial(run_row_effects_trial, *design, effect)
            rows[name, kind] = compute_rate(run_trials(trial, run_count, 42, n_jobs))
    return pd.DataFrame.from_dict(rows, "index")


def run_interval_trial(rng):
    counts = simulate_counts(
        build_true_params(OVERDISPERSED_OPTIONS), OVERDISPERSED_OPTIONS, rng, length=LENGTH + 13
    )
    future = counts[LENGTH:].to_numpy()
    covered = {}
    for name, options in {
        "Poisson": SEASONAL_OPTIONS,
        "negbin and copula": OVERDISPERSED_OPTIONS,
    }.items():
        results = build_paper_model(cm.MatrixINAR, counts[:LENGTH], **options).fit()
        forecast = results.get_forecast(13, repetitions=1000, rng=rng, parameter_uncertainty=False)
        for aggregation, prediction, actual in [
            ("series", forecast, future),
            ("total", forecast.total(), future.sum(axis=1)),
        ]:
            lower, upper = (prediction.quantile(q).to_numpy() for q in (0.025, 0.975))
            is_covered = (lower <= actual) & (actual <= upper)
            covered[name, aggregation] = {
                "coverage, step 1": is_covered[0].mean(),
                "coverage, steps 2 to 13": is_covered[1:].mean(),
            }
    return pd.DataFrame.from_dict(covered, "index")


def matrix_forecast_intervals(runs=200, n_jobs=-1):
    """Tabulate the percent coverage of 95% intervals under overdispersed, dependent innovations."""
    groups = (100 * pd.concat(run_trials(run_interval_trial, runs, 43, n_jobs))).groupby(
        level=[0, 1]
    )
    table = groups.mean().assign(**{"maximum s.e.": groups.sem().max(axis=1)})
    return attach_standard_errors(table, groups.sem())


STUDIES = [
    Study(matrix_lags_and_innovations, ["design"]),
    Study(matrix_long_series, ["design"]),
    Study(matrix_causality, ["design"], summarize_size_and_power),
    Study(matrix_forecast_intervals, ["fitted model", "target"]),
]
