"""Pickled outcomes name modules and attributes, and must load after either has changed."""

import json
import pickle
import subprocess
import sys

import pytest
from record_outcomes import OUTPUT_DIRECTORY, describe_outcome

EXPECTED = json.loads((OUTPUT_DIRECTORY / "expected.json").read_text())
# These are simulated again when they load, and NumPy's random streams may change.
SIMULATED_NAMES = ("PooledForecast", "PooledTotal")


@pytest.mark.parametrize("name", EXPECTED)
def test_outcome_pickle_loads_with_recorded_values(name):
    outcome = pickle.loads((OUTPUT_DIRECTORY / f"{name}.pickle").read_bytes())
    actual = describe_outcome(pickle.loads(pickle.dumps(outcome)))
    assert actual.keys() == EXPECTED[name].keys()
    for member, expected in EXPECTED[name].items():
        if name in SIMULATED_NAMES:
            assert len(actual[member]) == len(expected)
        else:
            assert actual[member] == pytest.approx(expected)
    assert getattr(outcome, "_repr_html_", outcome.__repr__)()


@pytest.mark.slow
def test_outcome_pickle_loads_before_package_is_imported():
    path = OUTPUT_DIRECTORY / "PenaltyPath.pickle"
    code = f"import pickle; print(type(pickle.load(open({str(path)!r}, 'rb'))).__name__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "PenaltyPath\n"
