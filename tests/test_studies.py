"""Smoke tests of the studies, and tests of the check that `make validate` applies to their tables.

One run cannot estimate a rate, so the limits on coverage and size are left to `make validate`.
"""

import inspect
import re
import sys

import numpy as np
import pandas as pd
import pytest

import copula_studies
import ingarch_studies
import reference
import study as study_module
import thinning_studies
from helpers import ignore_package_warnings
from result_tables import (
    TABLE_DIRECTORY,
    find_regressions,
    format_table,
    iter_checked_rates,
    read_table,
    write_table,
)
from run import load_studies, run_studies
from study import NotRunError, Study, compute_rate, run_trials, tabulate_percentages

STUDIES = {study.name: study for study in load_studies()}
# These take too long even with one run.
SLOW_STUDIES = {
    "armillotta_table_2",
    "charn_bootstrap",
    "demand_development",
    "demand_held_out",
    "demand_partly_held_out",
    "demand_reference",
    "demand_totals",
    "dynamic_binary_tests",
    "false_discoveries",
    "network_effects",
    "network_tests",
    "network_totals",
    "nonlinear_and_inarma_tests",
    "placebo_steps",
    "rectangle_accuracy",
    "residual_copulas",
    "single_series_forecasts",
    "tensor_auto_fit",
    "tensor_causality",
    "tensor_penalties",
    "thinning_gof",
    "trend_effects",
}
# These have tests of their own.
SEPARATE_STUDIES = {"armillotta_table_1", "exact_forecasts", "fan_wang_table_4"}
# Arguments that restrict a study to a part of its table.
SUBSET_ARGUMENTS = {
    "armillotta_table_s1": {"only": [("log", 500)]},
    "charn_copulas": {"designs": [("arma_garch", "clayton")]},
    "covariate_gof": {"names": ["INGARCH"]},
    "cui_zhu_tables_2_and_3": {"only": [("D", 200)]},
    "default_coverage": {"names": ["ingarch"]},
    "default_sizes": {"names": ["ingarch"]},
    "default_totals": {"names": ["matrix_inar"]},
    "family_coverage": {"names": ["INGARCH betabinomial", "GLARMA poisson"]},
    "family_gof": {"designs": [("INGARCH negbin", "low")]},
    "fan_wang_tables_1_and_2": {"only": [("A3", "ml")]},
    "matrix_estimators": {"shapes": [(6, 4)]},
    "matrix_lags_and_innovations": {"designs": ["negbin, tensor, a covariate"]},
    "network_intervals": {"designs": ["as hhh4"]},
    "network_scores": {"names": ["measles"]},
    "open_ended_monitors": {"designs": [("INAR", "pairs", 0)]},
    "panel_intervals": {"names": ["MatrixINAR"]},
    "planted_outbreaks": {"kinds": [(5, 0, (0, 0), 3)], "with_peer": False},
    "several_series_changes": {"names": ["BivariateINAR"]},
    "spillover_intervals": {"names": ["tensor, identity"], "truth_counts": 3000},
    "tensor_recovery": {"designs": ["bivariate, lags 1 and 12"]},
}
# The number of leading columns that a restricted study returns, if not all.
SUBSET_COLUMN_COUNTS = {"network_intervals": 1, "planted_outbreaks": 2}


@pytest.fixture
def single_run(monkeypatch):
    """Limit every design to one run, whatever minimum its study sets."""

    def run_single_trial(trial, runs, seed, n_jobs):
        return run_trials(trial, 1, seed, 1)

    monkeypatch.setattr(study_module, "run_trials", run_single_trial)
    for module_name in {study.run.__module__ for study in STUDIES.values()}:
        monkeypatch.setattr(sys.modules[module_name], "run_trials", run_single_trial, raising=False)


def compute_formatted_table(study, **arguments):
    if "n_jobs" in inspect.signature(study.run).parameters:
        arguments["n_jobs"] = 1
    try:
        with ignore_package_warnings():
            return format_table(study.summarize(study.run(**arguments)), study.label_names)
    except NotRunError as error:
        pytest.skip(str(error))


@pytest.mark.usefixtures("single_run")
# The standard error of one run is undefined.
@pytest.mark.filterwarnings("ignore:One or more sample arguments is too small")
@pytest.mark.filterwarnings("ignore::RuntimeWarning:(numpy|scipy|paper_studies)")
@pytest.mark.parametrize("name", sorted(STUDIES.keys() - SLOW_STUDIES - SEPARATE_STUDIES))
def test_study_returns_layout_of_committed_table(name):
    actual = compute_formatted_table(STUDIES[name], **SUBSET_ARGUMENTS.get(name, {}))
    expected = read_table(STUDIES[name]).iloc[:, : SUBSET_COLUMN_COUNTS.get(name)]
    if name in SUBSET_ARGUMENTS:
        expected = expected[expected.index.isin(actual.index)]
    assert list(actual.columns) == list(expected.columns)
    assert list(actual.index) == list(expected.index)
    figure_columns = [column for column in actual if not column.endswith(("s.e.", "differs"))]
    pd.testing.assert_frame_equal(actual[figure_columns] == "", expected[figure_columns] == "")


@pytest.mark.parametrize("name", ["armillotta_table_1", "fan_wang_table_4"])
def test_deterministic_study_reproduces_committed_table(name):
    reference.peers()
    actual = compute_formatted_table(STUDIES[name]).astype(float)
    expected = read_table(STUDIES[name]).astype(float)
    # The tolerances are one unit of the last printed digit.
    pd.testing.assert_frame_equal(actual, expected, rtol=5e-5, atol=0.001)


def test_exact_forecasts_fit_simulated_paths():
    assert thinning_studies.exact_forecasts(20_000).min(axis=None) > 1e-4


def test_ingarch_converges_to_optimum():
    assert ingarch_studies.ingarch_optimum(10, 1)["percent"].tolist() == [100, 0, 0]


@pytest.mark.slow
def test_rectangle_accuracy_with_25_strongly_correlated_series():
    rng = np.random.default_rng([4, 11])
    assert abs(copula_studies.compute_rectangle_error([5, 5], [0.9, 0.9], 0.3, rng)) < 0.01


def test_manual_includes_each_study_table_once():
    text = "".join(page.read_text("utf-8") for page in TABLE_DIRECTORY.parent.glob("*.md"))
    assert sorted(re.findall(r"^:file: tables/(\w+)\.csv$", text, re.M)) == sorted(STUDIES)
    assert {path.stem for path in TABLE_DIRECTORY.iterdir()} == STUDIES.keys()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("independence_test", [(("size",), "percent", 1)]),
        ("family_gof", [(("minimum",), "size", 1), (("maximum",), "size", 1)]),
        (
            "threshold_recovery",
            [(("300", "coverage"), "percent", -1), (("1000", "coverage"), "percent", -1)],
        ),
    ],
)
def test_iter_checked_rates_selects_size_and_coverage(name, expected):
    rates = iter_checked_rates(read_table(STUDIES[name]))
    assert [(label, column, sign) for label, column, _, sign in rates] == expected


def build_study(table):
    def example(runs=1000):
        return table

    return Study(example, ["design"])


def list_regressions(table, committed):
    return find_regressions(build_study(table), table, format_table(committed, ["design"]))


# With 1,000 runs and one figure, the margin is 2.33 standard errors, or about 2.5 points.
@pytest.mark.parametrize(
    ("column", "committed_rate", "rate", "is_regression"),
    [
        ("size", 5.0, 7.4, False),
        ("size", 5.0, 7.7, True),
        ("size", 5.0, 0.0, False),
        ("size", 5.0, np.nan, True),
        ("false alarms", 5.0, 20.0, True),
        ("coverage, step 1", 95.0, 92.6, False),
        ("coverage, step 1", 95.0, 92.3, True),
        ("coverage, step 1", 95.0, 100.0, False),
        ("coverage s.e.", 5.0, 0.0, False),
        ("power", 95.0, 50.0, False),
    ],
)
def test_find_regressions_applies_binomial_margin(column, committed_rate, rate, is_regression):
    table, committed = (pd.DataFrame({column: [value]}, ["a"]) for value in (rate, committed_rate))
    assert bool(list_regressions(table, committed)) == is_regression


@pytest.mark.parametrize(("run_count", "is_regression"), [(100, False), (1000, True)])
def test_find_regressions_uses_standard_error_column(run_count, is_regression):
    table, committed = (
        pd.DataFrame([compute_rate(np.arange(run_count) < rate * run_count)], ["size"])
        for rate in (0.1, 0.05)
    )
    assert bool(list_regressions(table, committed)) == is_regression


def test_find_regressions_uses_attached_standard_errors():
    table = tabulate_percentages({"a": [{"coverage": 0.939}, {"coverage": 0.941}]})
    assert list_regressions(table, pd.DataFrame({"coverage": [95.0]}, ["a"]))


def test_find_regressions_reports_missing_row():
    committed = pd.DataFrame({"size": [5.0, 5.0]}, ["a", "b"])
    assert list_regressions(committed[:1], committed) == ["example: 'size' of 'b' is missing."]


@pytest.mark.parametrize(("size", "expected"), [(6.0, "6"), (20.0, "5")])
def test_run_studies_replaces_table_unless_it_regresses(size, expected, tmp_path):
    study = build_study(pd.DataFrame({"size": [size]}, ["a"]))
    path = write_table(study, pd.DataFrame({"size": [5.0]}, ["a"]), tmp_path)
    messages = run_studies([study], tmp_path, tmp_path / "rejected")
    assert path.read_text() == f"design,size\na,{expected}\n"
    assert bool(messages) == (tmp_path / "rejected" / path.name).exists() == (size == 20)
