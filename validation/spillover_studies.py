"""Studies of the intervals of impulse responses and connectedness, and of tests between cells."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import countmodels as cm
from study import Study, run_trials, tabulate_percentages

LENGTH = 400
STEPS = 5
REPLICATIONS = 200
# The true values are those at the true parameters, on a path with this many counts.
TRUTH_COUNTS = 600_000
TOLERANCE = 1e-9
MIN_PERCENTAGE = 0.5


def build_tensor_params(names, intercept, spillover=0.3):
    """Return Kronecker factors in which each level acts on the next, and the other pairs are 0."""
    params = pd.Series(0.0, names)
    for level in range(5):
        factor_entries = {
            f"obs.mode1[{level},{level}]": 0.9,
            f"obs.mode1[{level + 1},{level}]": spillover,
            f"obs.mode2[{level},{level}]": 0.3,
            f"obs.mode2[{level},{level + 1}]": 0.1,
        }
        params.update(pd.Series(factor_entries))
    matches = params.index.str.contains
    params[matches("^Intercept")] = intercept * np.linspace(0.7, 1.3, matches("^Intercept").sum())
    params[matches("^mean")] = 0.25
    params[matches("^dispersion")] = 0.1
    params[matches("^copula")] = 0.3
    return params


def build_matrix_params(names, diagonal):
    """Return spillovers of 0.15 and 0.1 between adjacent levels, and `diagonal` own effects."""
    params = pd.Series(0.0, names)
    for level in range(3):
        entries = {f"obs.mode1[{level + 1},{level}]": 0.15, f"obs.mode2[{level},{level + 1}]": 0.1}
        params.update(pd.Series(entries))
    params[params.index.str.startswith("obs.L1")] = diagonal
    params[params.index.str.startswith("Intercept")] = 2
    params[params.index.str.startswith("copula")] = 0.4
    return params


class Design(NamedTuple):
    """A model of `shape` series, and a function from its parameter names to their true values."""

    model_class: type
    shape: tuple[int, ...]
    options: dict
    build_params: Callable

    def build_model(self, counts):
        return self.model_class(np.reshape(counts, (-1, *self.shape)), **self.options)

    def build_true_params(self):
        return self.build_params(self.build_model(np.ones((50, *self.shape))).param_names)

    def simulate_model(self, params, length, rng):
        counts = self.model_class.simulate_from(
            params, length, rng=rng, series=self.shape, **self.options
        )
        return self.build_model(counts.to_numpy())


def build_tensor_design(link, intercept, shape=(2, 3), **options):
    options = {"link": link, "family": "negbin", "copula": "equicorrelation"} | options
    build_params = partial(build_tensor_params, intercept=intercept)
    return Design(cm.TensorINGARCH, shape, options, build_params)


def build_pair_params(values, names):
    return pd.Series(values, names)


MATRIX_OPTIONS = {"innovation": "poisson", "copula": "independent"}
DESIGNS = {
    "tensor, identity": build_tensor_design("identity", 3),
    "tensor, log": build_tensor_design("log", 0.2),
    "tensor, multiplicative": build_tensor_design("multiplicative", 2, pseudocount=0.4),
    "tensor, 5 x 5": build_tensor_design(
        "identity", 3, (5, 5), family="poisson", copula="independent"
    ),
    "bivariate INGARCH": Design(
        cm.BivariateINGARCH,
        (2,),
        {"link": "identity", "family": "poisson", "joint": "gaussian"},
        partial(build_pair_params, [2, 1, 0.3, 0.15, 0.1, 0.35, 0.3, 0.25, 0.4]),
    ),
    "bivariate INAR": Design(
        cm.BivariateINAR,
        (2,),
        {"innovation": "poisson"},
        partial(build_pair_params, [3, 2, 0.5, 0.3, 1]),
    ),
    "matrix INAR, additive": Design(
        cm.MatrixINAR,
        (3, 3),
        MATRIX_OPTIONS | {"copula": "equicorrelation"},
        partial(build_matrix_params, diagonal=0.3),
    ),
    "matrix INAR, bilinear": Design(
        cm.MatrixINAR,
        (2, 3),
        MATRIX_OPTIONS | {"structure": "bilinear"},
        lambda names: build_tensor_params(names, 2).mask(np.equal(names, "obs.mode1[0,0]"), 1),
    ),
}


def compute_intervals(results, mode, **options):
    """Return each statistic's estimates and limits, shape (values, 3)."""
    responses = partial(results.get_impulse_responses, STEPS, **options)
    connectedness = results.get_connectedness(STEPS, **options)
    frames = {
        "plain": responses().summary_frame().loc[1:],
        "cumulative": responses(cumulative=True).summary_frame().loc[STEPS],
        "generalized": responses(generalized=True).summary_frame(),
        "by mode": responses(mode=mode, cumulative=True, generalized=True).summary_frame(),
        "table": connectedness.summary_frame(),
        "net": connectedness.directional.filter(like="net"),
        "total": connectedness.total.to_frame().T,
    }
    return {name: frame.to_numpy() for name, frame in frames.items()}


def get_mode(design):
    return "mode1" if len(design.shape) > 1 else None


def run_interval_trial(design, params, true_values, rng):
    results = design.simulate_model(params, LENGTH, rng).fit()
    intervals = compute_intervals(results, get_mode(design), replications=REPLICATIONS, rng=rng)
    outcomes = {}
    for name, values in intervals.items():
        _, lower, upper = values.T
        expected = true_values[name]
        # A value of 0 is on its bound, where an interval almost always covers it.
        nonzero_mask = np.abs(expected) > (MIN_PERCENTAGE if name == "table" else TOLERANCE)
        if not nonzero_mask.any():
            continue
        rejected_mask = (lower > 0) | (upper < 0)
        covered_mask = (lower <= expected) & (expected <= upper)
        outcomes[name] = {
            "coverage": covered_mask[nonzero_mask].mean(),
            "power": rejected_mask[nonzero_mask].mean(),
        }
        if name in ("plain", "cumulative") and not nonzero_mask.all():
            outcomes[name]["size"] = rejected_mask[~nonzero_mask].mean()
    return outcomes


def spillover_intervals(runs=200, n_jobs=-1, names=tuple(DESIGNS), truth_counts=TRUTH_COUNTS):
    """Estimate the coverage of 95% intervals, and how often they exclude 0, for nonzero values."""
    outcomes = {}
    for name in names:
        design = DESIGNS[name]
        params = design.build_true_params()
        length = truth_counts // np.prod(design.shape)
        long_results = design.simulate_model(params, length, 0).filter(params)
        true_intervals = compute_intervals(long_results, get_mode(design), replications=40)
        true_values = {key: values[:, 0] for key, values in true_intervals.items()}
        trial = partial(run_interval_trial, design, params, true_values)
        trials = run_trials(trial, runs, list(DESIGNS).index(name), n_jobs)
        outcomes |= {(name, key): [run[key] for run in trials] for key in trials[0]}
    return tabulate_percentages(outcomes)


# The (caused, causing) cells of each hypothesis.
CELL_HYPOTHESES = {
    "size, one factor is 0": ((0, 1), (1, 1)),
    "size, both factors are 0": ((0, 2), (1, 0)),
    "size, several pairs": ([(0, 0), (0, 1), (0, 2)], (1, 1)),
    "power": ((1, 1), (0, 1)),
}
CELL_DESIGNS = ("tensor, identity", "tensor, log", "matrix INAR, bilinear")


def run_cell_trial(design, params, rng):
    results = design.simulate_model(params, LENGTH, rng).fit()
    return {
        name: results.test_causality(*cells).pvalue <= 0.05
        for name, cells in CELL_HYPOTHESES.items()
    }


def cell_causality(runs=200, n_jobs=-1):
    """Estimate the rejection rates of 5% tests between cells, under Kronecker effects."""
    outcomes = {}
    for seed, name in enumerate(CELL_DESIGNS):
        design = DESIGNS[name]
        trial = partial(run_cell_trial, design, design.build_true_params())
        outcomes[name] = run_trials(trial, runs, seed, n_jobs)
    return tabulate_percentages(outcomes)


STUDIES = [Study(spillover_intervals, ["model", "statistic"]), Study(cell_causality, ["model"])]
