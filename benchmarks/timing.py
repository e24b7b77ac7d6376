"""Ratios of times, peak memory, and the unit G."""

import time
import timeit
import tracemalloc

import numpy as np
import statsmodels.api as sm

_X = sm.add_constant(np.random.default_rng(0).normal(size=(1000, 2)))
_Y = np.random.default_rng(1).poisson(np.exp(_X @ [1, 0.3, -0.2]))


def fit_baseline_glm():
    """Fit the Poisson GLM that defines G: 1,000 rows and 3 columns, with standard errors."""
    return sm.GLM(_Y, _X, family=sm.families.Poisson()).fit().bse


def measure_seconds(function, budget=0.05):
    """Return the minimum time of the calls made in `budget` seconds, since noise only adds time."""
    first_duration = timeit.timeit(function, number=1)
    return min(
        [first_duration, *timeit.repeat(function, number=1, repeat=int(budget / first_duration))]
    )


def measure_time_ratio(function, baseline, budget=4.0):
    """Return the median time ratio, alternating calls because a shared machine's speed drifts."""
    deadline = time.perf_counter() + budget
    ratios = []
    baseline_before = measure_seconds(baseline)
    while not ratios or time.perf_counter() < deadline:
        duration = measure_seconds(function)
        baseline_after = measure_seconds(baseline)
        ratios.append(2 * duration / (baseline_before + baseline_after))
        baseline_before = baseline_after
    return float(np.median(ratios))


def measure_glm_units(function):
    return measure_time_ratio(function, fit_baseline_glm)


def measure_peak_megabytes(function):
    """Return the peak memory that NumPy and the kernels allocate during the call, in MB."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6
