"""joblib's backends."""

import threading

import joblib
import pytest
from numpy.testing import assert_allclose

from countmodels._utils import _parallel
from registry import CASES, every_case
from registry.charn import every_continuous_case

# To pickle a SciPy ufunc, pickle probes every loaded module, including mpmath's deprecated ones.
pytestmark = pytest.mark.filterwarnings(
    "ignore::countmodels.CountModelsWarning",
    "ignore:the (rational private|math2) module is deprecated:DeprecationWarning",
)


def assert_round_trip_keeps_numbers(results, future=None):
    """Send a bootstrap, the results and a forecast to worker processes and back."""
    expected = results.bootstrap(2, rng=0)
    forecast = results.get_forecast(2, future, repetitions=64)
    with joblib.parallel_config(backend="loky"):
        actual = results.bootstrap(2, rng=0, n_jobs=2)
        copied_results, copied_forecast = _parallel.parallel_map(
            lambda value: value, [results, forecast], 2, False
        )
    assert actual.failures == expected.failures
    assert_allclose(actual.params, expected.params, rtol=1e-7, atol=1e-10)
    assert copied_results.llf == results.llf
    assert_allclose(copied_forecast.summary_frame(), forecast.summary_frame())


@every_case
def test_count_model_round_trips_through_process_backend(case):
    assert_round_trip_keeps_numbers(case.results())


@every_continuous_case
def test_continuous_model_round_trips_through_process_backend(case):
    assert_round_trip_keeps_numbers(case.results, case.future(2))


def test_endemic_epidemic_gof_test_runs_on_process_backend():
    results = CASES["endemic-epidemic"].results()
    expected = results.test_gof(4, rng=0).replicates
    with joblib.parallel_config(backend="loky"):
        assert_allclose(results.test_gof(4, rng=0, n_jobs=2).replicates, expected)


def test_sequential_backend_uses_calling_thread():
    with joblib.parallel_config(backend="sequential"):
        actual = _parallel.parallel_map(lambda _: threading.get_ident(), range(40), 2, False)
    assert set(actual) == {threading.get_ident()}
