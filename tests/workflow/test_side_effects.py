"""No call modifies process-wide state, even when calls overlap in threads."""

import random
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import countmodels as cm
import countmodels.formula.api as cmf
from countmodels._utils._parallel import parallel_map
from helpers import build_daily_table, counts

pytestmark = pytest.mark.filterwarnings("ignore::countmodels.CountModelsWarning")


def get_blas_thread_counts():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def get_process_state():
    streams = random.getstate(), np.random.get_bit_generator().state["state"]
    return (
        list(warnings.filters),
        np.geterr(),
        get_blas_thread_counts(),
        streams[0],
        str(streams[1]),
    )


def test_source_does_not_modify_warning_filters():
    for file in Path(cm.__file__).parent.rglob("*.py"):
        for call in ("catch_warnings(", "simplefilter(", "filterwarnings(", "seterr("):
            assert call not in file.read_text(encoding="utf-8"), file


def test_concurrent_calls_preserve_process_state():
    text = build_daily_table(counts()).rename_axis("day").reset_index()
    text["day"] = text["day"].dt.strftime("%d %b %Y")
    pair = np.column_stack([counts(), counts() + counts(seed=1)])
    calls = [
        lambda: cm.INGARCH(counts()).fit(method="bfgs"),
        lambda: cm.INGARCH(counts()).fit(method="cg").bootstrap(6, n_jobs=2),
        lambda: cmf.ingarch("y ~ 1", text, time="day").fit().simulate(),
        lambda: cm.BivariateINGARCH(pair).fit().get_forecast(2, rng=None).paths,
        lambda: cm.TensorINGARCH(pair, copula="equicorrelation").fit().summary(),
    ]
    initial_state = get_process_state()
    with ThreadPoolExecutor(4) as pool:
        for future in [pool.submit(call) for call in 3 * calls]:
            future.result()
    assert get_process_state() == initial_state


def test_blas_threads_are_restored_after_overlapping_calls():
    started = [threading.Event(), threading.Event()]
    ended = threading.Event()

    def run_task(index):
        def wait_for_release(_):
            started[index].set()
            assert (ended if index else started[1]).wait(20)

        parallel_map(wait_for_release, [0], 2, False)

    # threadpoolctl lets only one living thread set the limit, so a thread that ends sets it here.
    with ThreadPoolExecutor(1) as pool:
        limit = pool.submit(threadpool_limits, 2, "blas").result()
    try:
        initial_threads = get_blas_thread_counts()
        with ThreadPoolExecutor(2) as pool:
            first = pool.submit(run_task, 0)
            assert started[0].wait(20)
            second = pool.submit(run_task, 1)
            first.result()
            ended.set()
            second.result()
        assert get_blas_thread_counts() == initial_threads
    finally:
        with ThreadPoolExecutor(1) as pool:
            pool.submit(limit.restore_original_limits).result()


@pytest.mark.parametrize("backend", ["multiprocessing", "sequential", "threading"])
def test_backends_give_identical_results(backend):
    results = cm.INGARCH(counts()).fit()
    with joblib.parallel_config(backend):
        actual = results.bootstrap(5, rng=3, n_jobs=2).params
    pd.testing.assert_frame_equal(actual, results.bootstrap(5, rng=3).params)


@pytest.mark.slow
def test_progress_bar_starts_no_thread_and_sets_no_start_method():
    script = (
        "import multiprocessing, threading, countmodels as cm\n"
        "cm.INGARCH([3, 5, 2, 6] * 9, obs_lags=0, mean_lags=0).fit().bootstrap(3, progress=True)\n"
        "print(multiprocessing.get_start_method(allow_none=True), threading.active_count())"
    )
    process = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert process.stdout.split() == ["None", "1"]
