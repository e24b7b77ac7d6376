"""Studies of the tensor model's lags, links, seasons, copula, penalties and automatic fit."""

import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import countmodels as cm
import countmodels.formula.api as cmf
from study import (
    Study,
    build_paper_model,
    compute_rate,
    read_reference,
    run_trials,
    summarize_size_and_power,
    tabulate_percentages,
)

# A simulation starts at its template's counts, which are far from the stationary mean.
SHAPE = (2, 3)
LENGTH = 600
BURN_IN = 600
MONTHS = pd.period_range("1920-01", periods=BURN_IN + LENGTH, freq="M", name="month")
SEASONAL_OPTIONS = {"obs_lags": [1, 12], "family": "negbin"}
FOURIER_OPTIONS = {"exog_effects": {"fourier(12, 1)": "mode2"}}


def build_template_model(model_class, terms, options):
    """Build a model on constant counts, which only define its shape."""
    if model_class is cm.BivariateINGARCH:
        return build_paper_model(
            cmf.bivariate_ingarch,
            f"a + b ~ {terms}",
            pd.DataFrame(1, MONTHS, ["a", "b"]),
            **options,
        )
    rows = pd.MultiIndex.from_product(
        [MONTHS, *map(range, SHAPE)], names=["month", "mode1", "mode2"]
    )
    data = pd.DataFrame({"y": 1}, rows).reset_index()
    return build_paper_model(
        cmf.tensor_ingarch, f"y ~ {terms}", data, time="month", modes=["mode1", "mode2"], **options
    )


def build_true_params(model, between=0.25):
    """Return true parameters for `model`. `between` is the cross effect in the first mode."""
    names = pd.Index(model.param_names)
    truth = pd.Series(0.04, names)
    matches = names.str.contains
    on_diagonal = matches(r"\[(?:0,0|1,1|2,2|a,a|b,b)\]") | ~matches(",")
    truth[matches("^obs") & on_diagonal] = 0.18
    truth[matches(r"^obs.*mode1\[.,.\]")] = between
    truth[matches(r"^obs.*mode1\[1,1\]")] = 0.9
    truth[matches("^mean")] = 0.2
    intercept = {"identity": 3, "log": 0.6, "multiplicative": 2}[model.link]
    truth[matches("^Intercept")] = intercept * np.linspace(0.8, 1.2, matches("^Intercept").sum())
    truth[matches("^fourier")] = np.linspace(-0.3, 0.3, matches("^fourier").sum())
    truth[matches("^dispersion")] = 0.15
    truth[matches("^copula")] = np.linspace(0.4, -0.2, matches("^copula").sum())
    return truth


def simulate_and_fit(model, truth, terms, options, rng, modify_counts=None):
    counts = model.simulate(truth, rng=rng)[BURN_IN:].astype(float)
    if modify_counts:
        modify_counts(counts)
    if isinstance(model, cm.BivariateINGARCH):
        return build_paper_model(cmf.bivariate_ingarch, f"a + b ~ {terms}", counts, **options).fit()
    long_table = counts.melt(value_name="y", ignore_index=False).reset_index()
    return build_paper_model(
        cmf.tensor_ingarch,
        f"y ~ {terms}",
        long_table,
        time="month",
        modes=["mode1", "mode2"],
        **options,
    ).fit()


def mask_series_ends(counts):
    counts.iloc[: LENGTH // 3, 1] = counts.iloc[-LENGTH // 3 :, 4] = np.nan


MULTIPLICATIVE_OPTIONS = {"link": "multiplicative", "pseudocount": 0.4}
# The class, the formula's terms, the options, and a function that modifies the counts.
DESIGNS = {
    "identity, lags 1 and 12": (cm.TensorINGARCH, "1", SEASONAL_OPTIONS, None),
    "log, lags 1 and 12, mean lag 12": (
        cm.TensorINGARCH,
        "1",
        SEASONAL_OPTIONS | {"link": "log", "mean_lags": [12]},
        None,
    ),
    "multiplicative, seasons by mode": (
        cm.TensorINGARCH,
        "fourier(12, 1)",
        SEASONAL_OPTIONS
        | MULTIPLICATIVE_OPTIONS
        | FOURIER_OPTIONS
        | {"obs_effects": {1: "kronecker", 12: "mode1"}},
        None,
    ),
    "multiplicative, seasons by cell": (
        cm.TensorINGARCH,
        "fourier(12, 1)",
        MULTIPLICATIVE_OPTIONS | {"exog_effects": "cell", "obs_effects": "diagonal"},
        None,
    ),
    "tensor copula": (
        cm.TensorINGARCH,
        "1",
        {"copula": "tensor", "obs_effects": "scalar"},
        None,
    ),
    "one series late, one early": (
        cm.TensorINGARCH,
        "1",
        {"link": "log", "copula": "tensor_equicorrelation", "missing": "skip"},
        mask_series_ends,
    ),
    "bivariate, lags 1 and 12": (
        cm.BivariateINGARCH,
        "1",
        {"obs_lags": [1, 12], "joint": "gaussian", "mean_effects": "scalar"},
        None,
    ),
}


def run_coverage_trial(model_class, terms, options, modify_counts, rng):
    model = build_template_model(model_class, terms, options)
    truth = build_true_params(model)
    lower, upper = (
        simulate_and_fit(model, truth, terms, options, rng, modify_counts).conf_int().to_numpy().T
    )
    covered = (lower <= truth) & (truth <= upper)
    kinds = truth.index.str.extract(r"(\w+)", expand=False)
    return covered.groupby(kinds).mean().add_prefix("coverage, ")


def tensor_recovery(runs=300, n_jobs=-1, designs=DESIGNS):
    """Tabulate the percent coverage of 95% intervals, averaged by parameter kind."""
    table = tabulate_percentages(
        {
            name: run_trials(partial(run_coverage_trial, *DESIGNS[name]), runs, 51, n_jobs)
            for name in designs
        }
    )
    kinds = ["Intercept", "fourier", "obs", "mean", "dispersion", "copula"]
    return table.reindex(columns=[f"coverage, {kind}" for kind in kinds])


def run_causality_trial(model_class, options, effect, rng):
    """Return whether `test_causality` rejects, with the cross `effect` at lag 12 only."""
    model = build_template_model(model_class, "1", options)
    truth = build_true_params(model, 0)
    if model_class is cm.BivariateINGARCH:
        truth[truth.index.str.endswith("[a,b]")], test_options = 0, {"caused": "a", "causing": "b"}
        truth["obs.L12[a,b]"] = 0.4 * effect
    else:
        truth[["obs.L12.mode1[0,1]", "obs.L12.mode1[1,0]"]], test_options = (
            effect,
            {"mode": "mode1"},
        )
    return (
        simulate_and_fit(model, truth, "1", options, rng).test_causality(**test_options).pvalue
        <= 0.05
    )


def tensor_causality(runs=800, n_jobs=-1):
    base_options = {"obs_lags": [1, 12], "mean_lags": 0}
    designs = {
        "log": (cm.TensorINGARCH, base_options | {"link": "log", "family": "negbin"}),
        "identity": (cm.TensorINGARCH, base_options),
        "identity, copula": (cm.TensorINGARCH, base_options | {"copula": "equicorrelation"}),
        "multiplicative": (cm.TensorINGARCH, base_options | MULTIPLICATIVE_OPTIONS),
        "bivariate": (cm.BivariateINGARCH, base_options | {"joint": "gaussian"}),
    }
    rows = {}
    for name, design in designs.items():
        for kind, effect, run_count in [("size", 0, runs), ("power", 0.3, max(runs // 8, 3))]:
            rows[name, kind] = compute_rate(
                run_trials(partial(run_causality_trial, *design, effect), run_count, 52, n_jobs)
            )
    return pd.DataFrame.from_dict(rows, "index")


def simulate_sparse_spillovers(size, periods, rng):
    """Return counts and parameters of a square tensor where every second level affects the next."""
    factor = np.eye(size)
    factor[range(1, size, 2), range(0, size - 1, 2)] = 0.3
    params = [*rng.uniform(0.5, 0.8, size**2), *factor.ravel()[1:], *(0.3 * factor.ravel()), 0.2]
    # The penalty changes no draw, but admits a model of this many parameters.
    counts = cm.TensorINGARCH.simulate_from(
        params, periods, series=(size, size), link="log", penalty="lasso", rng=rng
    )
    return counts, np.array(params)


def run_penalty_trial(options, rng):
    counts, truth = simulate_sparse_spillovers(6, 201, rng)
    results = build_paper_model(cm.TensorINGARCH, counts[:200], link="log", **options).fit()
    names = results.params.index
    params = results.params.to_numpy()
    spillover_mask = names.str.match(r"obs.*\[(\d),(?!\1)")
    nonzero_mask = spillover_mask & (truth != 0)
    (lower, upper) = results.conf_int().to_numpy().T
    covered = (lower <= truth) & (truth <= upper)
    effects = [np.kron(*k.obs_effects.values()) for k in (results, results.model.filter(truth))]
    return {
        "error of B": np.linalg.norm(effects[0] - effects[1]),
        "nonzero selected": 100 * np.mean(params[nonzero_mask] != 0),
        "zero selected": 100 * np.mean(params[spillover_mask & ~nonzero_mask] != 0),
        "coverage, nonzero spillovers": 100 * covered[nonzero_mask].mean(),
        "coverage, other parameters": 100 * covered[~spillover_mask].mean(),
    }


def tensor_penalties(runs=100, n_jobs=-1):
    designs = {
        "no penalty": {},
        "ridge": {"penalty": "ridge"},
        "elastic net": {"penalty": "elastic_net"},
        "lasso": {"penalty": "lasso"},
        "relaxed lasso": {"penalty": "lasso", "relax": True},
    }
    rows = {
        name: pd.DataFrame(run_trials(partial(run_penalty_trial, options), runs, 53, n_jobs)).mean()
        for name, options in designs.items()
    }
    return pd.DataFrame.from_dict(rows, "index")


# Each panel's file, data options and seasonal term.
PANELS = {
    "theft": ("nsw_theft_sydney_regions", {"modes": ["offence", "region"]}, "season(12)"),
    "norovirus": (
        "berlin_norovirus",
        {"modes": ["district", "age_group"], "consecutive": True},
        "fourier(52, 1)",
    ),
}


def iter_competing_models(season, modes):
    """Yield the label, terms and options of each competing negative binomial model."""
    links = ["identity", "log", "multiplicative"]
    effects = ["scalar", "diagonal", "kronecker"]
    for link, effect, terms in product(links, effects, ["1", season]):
        if link != "identity" or terms == "1":
            yield f"{link}, {effect}, {terms}", terms, {"link": link, "obs_effects": effect}
    for link, mode in product(links[1:], modes):
        options = {"link": link, "obs_effects": mode, "obs_lags": 2, "exog_effects": mode}
        yield f"{link}, two lags and {season} by {mode}", season, options


def tensor_auto_fit(n_jobs=-1, names=tuple(PANELS), max_competitors=None):
    """Tabulate one-step log scores on the last quarter of the periods, without refitting."""
    rows = {}
    for name in names:
        file, data_options, season = PANELS[name]
        data = read_reference(f"data/{file}.csv")
        data_options = data_options | {"time": "time"}
        periods = data["time"].unique()
        is_past = data["time"].isin(periods[: 3 * len(periods) // 4])

        def compute_test_score(results, test_data=data[~is_past]):
            full_results = results.append(test_data)
            totals = [fit.scores()["log"] * fit.nobs for fit in (full_results, results)]
            return (totals[0] - totals[1]) / (full_results.nobs - results.nobs)

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cm.CountModelsWarning)
            auto_fit_score = compute_test_score(
                cm.auto_fit("count ~ 1", data[is_past], **data_options)
            )
            competitor_scores = {}
            for label, terms, options in list(iter_competing_models(season, data_options["modes"]))[
                :max_competitors
            ]:
                model = build_paper_model(
                    cmf.tensor_ingarch,
                    f"count ~ {terms}",
                    data[is_past],
                    family="negbin",
                    **data_options,
                    **options,
                )
                competitor_scores[label] = compute_test_score(model.fit())
        best = min(competitor_scores, key=competitor_scores.get)
        default_score = competitor_scores.get("identity, kronecker, 1", np.nan)
        rows[name] = {
            "auto_fit": f"{auto_fit_score:.4f}",
            "defaults with negbin": f"{default_score:.4f}",
            "best competitor": f"{competitor_scores[best]:.4f}",
            "competitor": best,
        }
    return pd.DataFrame.from_dict(rows, "index")


STUDIES = [
    Study(tensor_recovery, ["design"]),
    Study(tensor_causality, ["design"], summarize_size_and_power),
    Study(tensor_penalties, ["penalty"]),
    Study(tensor_auto_fit, ["panel"]),
]
