"""Baselines of the continuous-series cases, recorded as described in `test_baseline.py`."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from registry.charn import CONTINUOUS_CASES

BASELINE_DIRECTORY = Path(__file__).parent


def compute_outputs(case):
    results = case.results
    values = {
        "params": results.params,
        "bse": results.bse,
        "llf": results.llf,
        "resid": results.resid.dropna()[-2:],
        "forecast": results.get_forecast(3, case.future(3), repetitions=200).summary_frame(),
    }
    return {name: np.ravel(value).tolist() for name, value in values.items()}


@pytest.mark.parametrize("name", CONTINUOUS_CASES)
def test_case_outputs_match_baseline(name):
    expected = json.loads((BASELINE_DIRECTORY / f"{name}.json").read_text())
    actual = compute_outputs(CONTINUOUS_CASES[name])
    assert actual.keys() == expected.keys()
    for key, values in expected.items():
        # Scores are finite differences, and GARCH start values are the installed arch's estimates.
        assert_allclose(actual[key], values, rtol=1e-5, atol=1e-5, err_msg=key)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        outputs = compute_outputs(CONTINUOUS_CASES[name])
        lines = [f' "{key}": {json.dumps(value)}' for key, value in outputs.items()]
        (BASELINE_DIRECTORY / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
