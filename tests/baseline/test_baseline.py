"""Each registry case keeps its recorded estimates, standard errors and forecasts.

This guards against drift, and other tests show that the values are right. To record a new case, or
one that was meant to change: `PYTHONPATH=tests python tests/baseline/test_baseline.py NAME`.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from registry import CASES

BASELINE_DIRECTORY = Path(__file__).parent
# This Hessian uses nested finite differences. Rounding varies by 5e-7 between processors.
TOLERANCES = {("nonlinear-inarch", "bse"): 1e-5}


def compute_outputs(case):
    results = case.results()
    forecast = results.get_forecast(4, parameter_uncertainty=False)
    values = {
        "params": results.params,
        "bse": results.model.fit(cov_type="robust").bse,
        "llf": results.llf,
        "forecast": forecast.summary_frame(),
        "pmf": forecast.pmf([0, 1, 5]),
        "scores": results.scores(),
    }
    return {name: np.ravel(value).tolist() for name, value in values.items()}


@pytest.mark.parametrize("name", CASES)
def test_case_outputs_match_baseline(name):
    expected = json.loads((BASELINE_DIRECTORY / f"{name}.json").read_text())
    actual = compute_outputs(CASES[name])
    assert actual.keys() == expected.keys()
    for key, values in expected.items():
        tolerance = TOLERANCES.get((name, key), 1e-8)
        assert_allclose(actual[key], values, rtol=tolerance, atol=1e-12, err_msg=key)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        lines = [
            f' "{key}": {json.dumps(value)}' for key, value in compute_outputs(CASES[name]).items()
        ]
        (BASELINE_DIRECTORY / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
