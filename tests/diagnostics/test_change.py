import numpy as np
import pytest
from numpy.testing import assert_allclose

import countmodels as cm
from helpers import counts, overdispersed
from registry import CASES
from toy_model import RootAR

UNIVARIATE_CASES = {name: case for name, case in CASES.items() if case.series is None}


def test_change_statistics_match_thesis_formulas():
    y = counts(80) > 6
    x = np.cos(np.arange(80))
    results = cm.BinaryAR(y, x).fit()
    probability = results.fittedvalues.to_numpy()
    z = np.c_[np.ones(79), x[1:], y[:-1]]
    n = 79
    var = probability * (1 - probability)
    paths = {"T": [], "U": [], "W": []}
    for k in range(1, n):
        total = abs((y[1:] - probability)[:k].sum())
        moment = var[:k] @ z[:k]
        exact_variance = var[:k].sum() - moment @ np.linalg.solve(z.T * var @ z, moment)
        paths["T"].append(total / np.sqrt(exact_variance))
        paths["U"].append(total * np.sqrt(var.sum() / (var[:k].sum() * var[k:].sum())))
        paths["W"].append(total * np.sqrt(n / (k * (n - k)) / var.mean()))
    for name, path in paths.items():
        test = results.test_change(statistic=name, method="asymptotic")
        assert_allclose(test.path, path, atol=1e-6)
        assert test.change_point == 1 + np.argmax(path)
    loglog = np.log(np.log(n))
    shifted = np.sqrt(2 * loglog) * test.statistic - 2 * loglog - np.log(loglog / np.pi) / 2
    assert test.pvalue == pytest.approx(1 - np.exp(-2 * np.exp(-shifted)))


@pytest.mark.parametrize(
    "name", ["ingarch", "ingarch-log-negbin", "inar", "inar-seasonal-negbin", "nonlinear-inarch"]
)
def test_intercept_shift_is_detected_and_located(name):
    case = CASES[name]
    shifted_params = [case.params[0] + (1 if "negbin" in name else 2.5), *case.params[1:]]
    shifted_counts = case.model_class.simulate_from(shifted_params, 200, rng=1, **case.options)
    y = np.r_[case.simulate(200), shifted_counts]
    test = case.model_class(y, **case.options).fit().test_change(39, rng=0)
    assert test.pvalue <= 0.05
    assert test.statistic > test.critical_value
    assert abs(test.change_point - 199) < 25
    assert "Last period before" in str(test.summary())
    test.plot().canvas.draw()


@pytest.mark.parametrize("case", UNIVARIATE_CASES.values(), ids=UNIVARIATE_CASES)
def test_every_univariate_model_supports_change_test(case):
    test = case.results().test_change(method="asymptotic")
    assert test.pvalue > 0.01
    assert test.statistic == test.path.max() > 1
    assert test.table is None


def test_change_test_supports_model_without_analytic_jacobian():
    y = np.r_[counts(100), 3 * counts(100, 1)]
    test = RootAR(y).fit().test_change(19, rng=0)
    assert (test.pvalue, test.changed, test.table, test.notes) == (0.05, ["y"], None, [])
    test.plot().canvas.draw()


@overdispersed
def test_change_statistic_is_nan_at_step_covariate():
    y = np.r_[counts(100), 3 * counts(100, 1)]
    results = cm.INGARCH(
        y, np.arange(200) >= 100, mean_lags=0, link="identity", family="poisson"
    ).fit()
    assert np.isnan(results.test_change(method="asymptotic").path[99])
