"""Shared utilities of the simulation studies."""

import inspect
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd

import countmodels as cm


class Study(NamedTuple):
    """A study and the layout of its table in the manual.

    `run` returns the full results, and `summarize` reduces them to the published table.
    `label_names` are the headers of that table's index levels.
    """

    run: Callable
    label_names: list[str]
    summarize: Callable = pd.DataFrame.copy

    @property
    def name(self):
        return self.run.__name__


def run_trials(trial, runs, seed, n_jobs):
    """Return the results of `runs` calls of `trial(rng)`, each with its own random stream."""

    def run_trial(index):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cm.CountModelsWarning)
            return trial(np.random.default_rng([seed, index]))

    return joblib.Parallel(n_jobs)(joblib.delayed(run_trial)(index) for index in range(runs))


def build_paper_model(build, *arguments, **options):
    """Call `build` with the source papers' value for each option that the data would resolve."""
    defaults = {"innovation": "poisson", "copula": "independent"}
    if "trials" not in options:
        defaults |= {"link": "identity", "family": "poisson"}
    parameters = inspect.signature(build).parameters
    unresolved = {name for name, parameter in parameters.items() if parameter.default is None}
    defaults = {name: value for name, value in defaults.items() if name in unresolved}
    return build(*arguments, **defaults | options)


def compute_rate(events):
    """Return the percentage of true `events`, with its Monte Carlo standard error."""
    proportion = float(np.mean(events))
    standard_error = np.sqrt(proportion * (1 - proportion) / len(events))
    return {"percent": 100 * proportion, "s.e.": 100 * standard_error, "runs": len(events)}


def estimate_rejection_rate(draw_test, runs, seed, n_jobs):
    """Estimate the rejection rate at the 5% level of the test from `draw_test(rng)`."""
    return compute_rate(run_trials(lambda rng: draw_test(rng).pvalue <= 0.05, runs, seed, n_jobs))


def attach_standard_errors(table, standard_errors):
    """Record `standard_errors`, labelled like `table`, for `find_regressions`."""
    table.attrs["standard_errors"] = standard_errors.to_dict()
    return table


def tabulate_percentages(outcomes):
    """Tabulate mean percentages. `outcomes` maps a row label to one dict of proportions per run."""
    percentages = {label: 100 * pd.DataFrame(runs, dtype=float) for label, runs in outcomes.items()}
    means = {label: frame.mean().to_dict() for label, frame in percentages.items()}
    errors = {label: frame.sem().to_dict() for label, frame in percentages.items()}
    return attach_standard_errors(
        pd.DataFrame(means.values(), pd.Index(means)),
        pd.DataFrame(errors.values(), pd.Index(errors)),
    )


def select_columns(*columns):
    """Return a function that selects `columns`, each a name or an (old name, new name) pair."""
    names = dict(column if isinstance(column, tuple) else (column, column) for column in columns)
    return lambda table: table.reindex(columns=list(names)).rename(columns=names)


def summarize_range(table):
    return table.agg(["min", "max"]).set_axis(["minimum", "maximum"])


def summarize_size_and_power(table):
    """Pivot the percentages of `table`, whose last index level is "size" or "power"."""
    return pd.DataFrame({name: table["percent"].xs(name, level=-1) for name in ("size", "power")})


class NotRunError(Exception):
    """A required program, package or data file is unavailable."""


def get_reference_path(name):
    """Return the path of the reference file `name`, which is not distributed."""
    default = Path(__file__).parents[2] / "shared"
    path = Path(os.environ.get("COUNTMODELS_REFERENCE_DIR", default), name)
    if not path.exists():
        raise NotRunError("no reference data")
    return path


def read_reference(name):
    return pd.read_csv(get_reference_path(name))
