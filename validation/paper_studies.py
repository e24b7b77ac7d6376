"""Replicate the papers' tables. `published/` has their means and standard deviations."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import countmodels as cm
from study import (
    Study,
    build_paper_model,
    read_reference,
    run_trials,
)


def read_published_table(name):
    return pd.read_csv(Path(__file__).parent / "published" / f"{name}.csv")


def format_estimates(table):
    return table.map("{:.3f}".format)


def compare_moments(published, estimates, published_runs):
    """Tabulate each parameter's mean and SD, flagged if over 3 combined standard errors apart."""
    estimates = np.array([row for row in estimates if row is not None])
    published = published.set_index("parameter")
    sd = estimates.std(axis=0, ddof=1)
    # The standard error of a standard deviation grows with the kurtosis.
    sd_factor = np.sqrt(stats.kurtosis(estimates, fisher=False) - 1) / 2
    tables = []
    for name, values, factor in (("mean", estimates.mean(axis=0), 1), ("SD", sd, sd_factor)):
        published_values = published[name.lower()]
        standard_error = factor * sd / np.sqrt(len(estimates))
        published_error = factor * published["sd"] / np.sqrt(published_runs)
        differs = np.abs(values - published_values) > 3 * np.hypot(standard_error, published_error)
        columns = {
            name: values,
            f"{name} s.e.": standard_error,
            f"published {name}": published_values,
        }
        table = format_estimates(pd.DataFrame(columns))
        table[f"{name} differs"] = np.where(differs, "yes", "")
        tables.append(table)
    return pd.concat(tables, axis=1)


def compare_with_published(name, keys, trial, runs, published_runs, seed, n_jobs, only):
    tables = {}
    for key, rows in read_published_table(name).groupby(keys, sort=False):
        if only is None or key in only:
            truth = dict(zip(rows["parameter"], rows["true"], strict=True))
            estimates = run_trials(partial(trial, *key, truth), runs, seed, n_jobs)
            tables[key] = compare_moments(rows, estimates, published_runs)
    return pd.concat(tables)


def run_cui_zhu_trial(design, periods, truth, rng):
    kinds = {letter: "full" if f"{letter}12" in truth else "diagonal" for letter in "ab"}

    def to_param_name(symbol):
        if symbol[0] not in "ab":
            return symbol if symbol == "delta" else f"Intercept[{int(symbol[1]) - 1}]"
        indices = [str(int(digit) - 1) for digit in symbol[1 : 2 + (kinds[symbol[0]] == "full")]]
        return f"{'mean' if symbol[0] == 'a' else 'obs'}.L1[{','.join(indices)}]"

    options = {"mean_effects": kinds["a"], "obs_effects": kinds["b"]}
    params = {to_param_name(symbol): value for symbol, value in truth.items()}
    counts = cm.BivariateINGARCH.simulate_from(params, periods, series=2, rng=rng, **options)
    return (
        build_paper_model(cm.BivariateINGARCH, counts, delta_bounds="observed", **options)
        .fit()
        .params[list(params)]
    )


def cui_zhu_tables_2_and_3(runs=200, n_jobs=-1, only=None):
    return compare_with_published(
        "cui_zhu", ["design", "periods"], run_cui_zhu_trial, runs, 200, 16, n_jobs, only
    )


def run_fan_wang_trial(design, estimator, truth, rng):
    innovation = "negbin" if design.startswith("A") else "poisson"
    options = {"thinning": "random_negbin", "shape": 8, "innovation": innovation}
    order = [2, 3, 0, 1, 4]
    scale = np.array([8, 8, 1, 1, 1])
    params = (list(truth.values()) / scale)[order]
    counts = cm.BivariateINAR.simulate_from(params, 100, series=2, rng=rng, **options)
    try:
        results = build_paper_model(cm.BivariateINAR, counts, **options).fit(estimator=estimator)
    except cm.InputError:
        return None  # A heavy-tailed draw exceeded the model's maximum count.
    return results.params.to_numpy()[order] * scale


def fan_wang_tables_1_and_2(runs=300, n_jobs=-1, only=None):
    keys = ["design", "estimator"]
    return compare_with_published(
        "fan_wang", keys, run_fan_wang_trial, runs, 1000, 17, n_jobs, only
    )


def fan_wang_table_4():
    data = read_reference("data/nsw_bellingen_postcodes.csv")
    rows = {}
    published_aic = iter([2800.981, 2822.457, 2870.648, 2975.139, 4097.711, 3028.814])
    for thinning in ("random_negbin", "modified_negbin", "binomial"):
        for innovation in ("negbin", "poisson"):
            fit = build_paper_model(
                cm.BivariateINAR, data, time="time", thinning=thinning, innovation=innovation
            ).fit()
            cells = map("{:.3f}".format, np.c_[fit.params, fit.bse].ravel())
            rows[thinning, innovation] = [*cells, fit.aic, fit.bic, next(published_aic)]
    names = ["mu1", "mu2", "alpha1", "alpha2", "beta or phi"]
    columns = [f"{name}{suffix}" for name in names for suffix in ("", " s.e.")]
    columns += ["AIC", "BIC", "published AIC"]
    return pd.DataFrame(list(rows.values()), list(rows), columns)


def run_armillotta_trial(link, periods, truth, rng):
    def to_param_name(symbol):
        if symbol[0] == "d":
            return "Intercept[{1},{0}]".format(*divmod(int(symbol[1]) - 1, 2))
        if symbol == "r":
            return "copula.r"
        row, column = (int(digit) - 1 for digit in symbol[3:])
        return f"{'mean' if symbol[0] == 'A' else 'obs'}.mode{symbol[1]}[{row},{column}]"

    options = {"link": link, "mean_effects": "kronecker", "copula": "equicorrelation"}
    params = {to_param_name(symbol): value for symbol, value in truth.items()}
    counts = cm.TensorINGARCH.simulate_from(params, periods, series=(2, 2), rng=rng, **options)
    results = build_paper_model(cm.TensorINGARCH, counts, **options).fit(
        params, copula_likelihood="midpoint"
    )
    return results.params[list(params)]


def armillotta_table_s1(runs=200, n_jobs=-1, only=None):
    """Medians and scaled interquartile ranges, since ratios to a leading entry have no moments."""
    tables = {}
    for key, rows in read_published_table("armillotta").groupby(["link", "periods"], sort=False):
        if only is None or key in only:
            truth = dict(zip(rows["parameter"], rows["true"], strict=True))
            estimates = np.array(
                run_trials(partial(run_armillotta_trial, *key, truth), runs, 18, n_jobs)
            )
            median = np.median(estimates, axis=0)
            robust_std = stats.iqr(estimates, 0, scale="normal")
            columns = {
                "median": median,
                "median s.e.": 1.25 * robust_std / np.sqrt(runs),
                "published mean": rows["mean"].to_numpy(),
                "robust SD": robust_std,
                "published SD": rows["sd"].to_numpy(),
            }
            tables[key] = format_estimates(pd.DataFrame(columns, list(truth)))
    return pd.concat(tables)


THEFT_OPTIONS = {"time": "time", "modes": ["offence", "region"]}
DIAGONAL_OPTIONS = {"obs_effects": "diagonal", "mean_effects": "diagonal"}
THEFT_MODELS = {
    "QMLE": {},
    "QMLE, separate": DIAGONAL_OPTIONS,
    "equicorrelation": {"copula": "equicorrelation"},
    "tensor equicorrelation": {"copula": "tensor_equicorrelation"},
    "unstructured": {"copula": "unstructured"},
    "negbin, separate": {"family": "negbin"} | DIAGONAL_OPTIONS,
    "negbin, tensor equicorrelation": {"family": "negbin", "copula": "tensor_equicorrelation"},
}


def load_theft(end_month):
    data = read_reference("data/nsw_theft_sydney_regions.csv")
    return data[data["time"] <= end_month]


def fit_theft_model(link, options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.CountModelsWarning)
        return build_paper_model(
            cm.TensorINGARCH, load_theft("2022-12"), link=link, **THEFT_OPTIONS, **options
        ).fit()


def run_theft_backtest(link, options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.CountModelsWarning)
        model = build_paper_model(
            cm.TensorINGARCH, load_theft("2024-03"), link=link, **THEFT_OPTIONS, **options
        )
        return cm.backtest(model, "2023-01", progress=False)


def armillotta_table_1():
    published_values = {
        "identity": [0.024, 0.036, 0.065, -0.167, 0.050, 0.231],
        "log": [0.024, 0.037, 0.063, -0.170, 0.049, 0.238],
    }
    names = [
        "r",
        "r offence",
        "r region",
        "unstructured, minimum",
        "unstructured, mean",
        "unstructured, maximum",
    ]
    tables = {}
    for link, values in published_values.items():
        equicorrelation, tensor_equicorrelation, unstructured = (
            fit_theft_model(link, THEFT_MODELS[name]).params.filter(like="copula")
            for name in ("equicorrelation", "tensor equicorrelation", "unstructured")
        )
        estimates = [
            *equicorrelation,
            *tensor_equicorrelation,
            unstructured.min(),
            unstructured.mean(),
            unstructured.max(),
        ]
        tables[link] = pd.DataFrame({"estimate": estimates, "published": values}, names)
    return format_estimates(pd.concat(tables))


def armillotta_table_2():
    published_scores = {
        "identity": [-1436.4, -1454.4, -1336.5, -1328.7, -1353.3, np.nan, np.nan],
        "log": [-1437.8, -1457.6, -1336.6, -1328.6, -1350.6, np.nan, np.nan],
    }
    rows = {}
    for link, scores in published_scores.items():
        for (name, options), score in zip(THEFT_MODELS.items(), scores, strict=True):
            fit = fit_theft_model(link, options)
            backtest_scores = run_theft_backtest(link, options).summary().loc[1]
            in_sample_scores = [f"{fit.llf / fit.nobs:.3f}", fit.aic, fit.bic]
            rows[link, name] = [
                *in_sample_scores,
                f"{backtest_scores['mae']:.3f}",
                -15 * backtest_scores["joint_log"],
                score,
            ]
    columns = ["maxL", "AIC", "BIC", "MAE", "LS", "published LS"]
    return pd.DataFrame(list(rows.values()), list(rows), columns)


STUDIES = [
    Study(cui_zhu_tables_2_and_3, ["design", "T", "parameter"]),
    Study(fan_wang_tables_1_and_2, ["design", "estimator", "parameter"]),
    Study(fan_wang_table_4, ["thinning", "innovation"]),
    Study(armillotta_table_s1, ["link", "T", "parameter"]),
    Study(armillotta_table_1, ["link", "correlation"]),
    Study(armillotta_table_2, ["link", "model"]),
]
