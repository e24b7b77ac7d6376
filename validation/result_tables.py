"""Read, write and compare the study tables that the manual includes."""

import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

TABLE_DIRECTORY = Path(__file__).parents[1] / "docs" / "validation" / "tables"
# A figure is checked if its column name matches one of these patterns. In a "percent" column,
# the row label must match instead.
COVERAGE_PATTERN = re.compile(r"\bcoverage\b")
TYPE_I_ERROR_PATTERN = re.compile(r"\b(size|false (alarms|positives|discovery rate))\b")
# The probability that new random streams alone make a table fail its check.
FAMILYWISE_ERROR_RATE = 0.01


def format_cell(value):
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return ""
    return f"{value:.1f}" if abs(value) >= 100 else f"{value:.3g}"


def format_table(table, label_names):
    """Return `table` as text, with one index level for each of `label_names`."""
    labels = [label if isinstance(label, tuple) else (label,) for label in table.index]
    labels = [
        tuple(f"{part:g}" if isinstance(part, float) else str(part) for part in label)
        for label in labels
    ]
    index = pd.MultiIndex.from_tuples(labels, names=label_names)
    return table.map(format_cell).set_axis(index)


def read_table(study, directory=TABLE_DIRECTORY):
    """Read the table of `study`, in the form that `format_table` returns."""
    table = pd.read_csv(directory / f"{study.name}.csv", dtype=str, keep_default_na=False)
    index = pd.MultiIndex.from_frame(table.iloc[:, : len(study.label_names)])
    return table.iloc[:, index.nlevels :].set_axis(index)


def write_table(study, table, directory=TABLE_DIRECTORY):
    directory.mkdir(parents=True, exist_ok=True)
    path = directory / f"{study.name}.csv"
    format_table(table, study.label_names).to_csv(path, lineterminator="\n")
    return path


def iter_checked_rates(committed):
    """Yield each coverage and type I error rate as (label, column, percent, sign).

    `sign` is 1 if an increase is worse, and -1 if a decrease is.
    """
    for label, row in committed.iterrows():
        for column, text in row.items():
            measure = ", ".join(label) if column == "percent" else column
            if not text or column.endswith("s.e."):
                continue
            if COVERAGE_PATTERN.search(measure):
                yield label, column, float(text), -1
            elif TYPE_I_ERROR_PATTERN.search(measure):
                yield label, column, float(text), 1


def compute_difference_error(table, row_index, column, committed_rate, run_count):
    """Return the standard error of the difference between a rate in `table` and `committed_rate`.

    Both are taken to have the standard error that the study reports. If it reports none, they are
    binomial proportions of `run_count` runs, which is conservative for a mean of proportions.
    """
    row = table.iloc[row_index]
    reported_errors = table.attrs.get("standard_errors", {}).get(column, {})
    standard_error = reported_errors.get(
        row.name, row.get("s.e." if column == "percent" else f"{column} s.e.")
    )
    if standard_error is not None:
        return np.sqrt(2) * standard_error
    rates = np.array([row[column], committed_rate])
    return np.sqrt(np.sum(rates * (100 - rates)) / row.get("runs", run_count))


def find_regressions(study, table, committed):
    """Describe each coverage or size in `table` that is significantly worse than in `committed`.

    The tests are one-sided, with a Bonferroni correction over the table. A study of fixed data has
    no `runs` parameter and no Monte Carlo standard errors, so it is not checked.
    """
    runs_parameter = inspect.signature(study.run).parameters.get("runs")
    checked_rates = list(iter_checked_rates(committed))
    if runs_parameter is None or not checked_rates:
        return []
    critical_value = stats.norm.isf(FAMILYWISE_ERROR_RATE / len(checked_rates))
    labels = list(format_table(table, study.label_names).index)
    regressions = []
    for label, column, committed_rate, sign in checked_rates:
        prefix = f"{study.name}: {column!r} of {', '.join(label)!r}"
        if label not in labels or column not in table:
            regressions.append(f"{prefix} is missing.")
            continue
        row_index = labels.index(label)
        rate = table[column].iloc[row_index]
        margin = critical_value * compute_difference_error(
            table, row_index, column, committed_rate, runs_parameter.default
        )
        # The negation also rejects NaN. The committed rate is rounded, so the new one is too.
        if not sign * (float(format_cell(rate) or "nan") - committed_rate) <= margin:
            regressions.append(
                f"{prefix} is {rate:.3g}; the committed value is {committed_rate:g}, "
                f"and the Monte Carlo margin is {margin:.2g}."
            )
    return regressions
