import _thread
import signal
import threading

import cloudpickle
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info, threadpool_limits

import countmodels as cm
import countmodels.formula.api as cmf
from countmodels._utils import _parallel
from countmodels.models.pooled import _fit, _sample
from countmodels.models.pooled import _paths as _many_paths
from helpers import counts, ignore_package_warnings


def build_shop_table(count):
    rows = pd.MultiIndex.from_product([range(count), range(80)], names=["shop", "week"])
    sold = np.concatenate([counts(80, seed) for seed in range(count)])
    return pd.DataFrame({"sold": sold, "x": np.arange(len(sold)) % 3}, rows).reset_index()


def run_workload():
    data = build_shop_table(40)
    model = cmf.ingarch("sold ~ np.sqrt(x)", data[:80], time="week", mean_lags=0)
    with ignore_package_warnings():
        fits = cm.fit_many(cm.INGARCH, "sold ~ 1", data, "shop", "week")
        backtest = cm.backtest(model, 60, 2, repetitions=100)
    replicates = model.fit().test_gof(64, rng=0).replicates
    return [fits.params, fits.forecast(2), backtest.forecasts, pd.Series(replicates)]


def run_pooled_workload():
    results = cm.auto_fit("sold ~ np.sqrt(x)", build_shop_table(40), time="week", by="shop")
    new_rows = build_shop_table(40).query("week < 3").eval("week = week + 80")
    forecast = results.append(new_rows).get_forecast(4, {"x": [0, 1, 2, 0]})
    return [results.statistics, forecast.summary_frame(), forecast.total().paths]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("workload", [run_workload, run_pooled_workload])
def test_dask_results_match_serial_after_worker_loss(workload, monkeypatch, tmp_path):
    # So that a small panel makes many tasks.
    monkeypatch.setattr(_fit, "_MAX_PRIOR_SERIES", 8)
    monkeypatch.setattr(_sample, "_MAX_CHUNK_SERIES", 2)
    monkeypatch.setattr(_many_paths, "_MAX_CACHED_DRAWS", 0)
    monkeypatch.setattr(_many_paths, "_DRAWS_PER_TASK", 12_000)
    serial = workload()
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False}, local_directory=str(tmp_path),
        ) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):  # fmt: skip

        def count_tasks_by_worker():
            return client.run(lambda dask_worker: dask_worker.state.executed_count)

        assert all(a.equals(b) for a, b in zip(workload(), serial, strict=True))
        assert min(count_tasks_by_worker().values()) > 0
        updates = []

        def kill_worker(bar, count):
            updates.append(count)
            if len(updates) == 3:
                cluster.sync(cluster.workers[0].kill)

        monkeypatch.setattr(_parallel.tqdm, "update", kill_worker)
        assert all(a.equals(b) for a, b in zip(workload(), serial, strict=True))
        assert len(count_tasks_by_worker()) == 1


def test_task_payload_contains_only_its_data(monkeypatch):
    payload_sizes = []
    run = _parallel._Job.run

    def record_payload_size(job, batch):
        payload_sizes.append(len(cloudpickle.dumps((job.function, batch[:1]))))
        return run(job, batch)

    monkeypatch.setattr(_parallel._Job, "run", record_payload_size)
    with ignore_package_warnings():
        cm.fit_many(cm.INAR, "sold ~ x", build_shop_table(100), "shop", "week")
        long_model = cmf.inar("sold ~ x", build_shop_table(100)[["sold", "x"]])
        cm.backtest(long_model, -5, window=80)
    assert max(payload_sizes) < 10_000 < build_shop_table(100).memory_usage().sum() / 20


def test_parallel_map_limits_blas_to_one_thread():
    def get_max_blas_threads(_):
        return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    with threadpool_limits(2):
        initial_threads = get_max_blas_threads(None)
        assert _parallel.parallel_map(get_max_blas_threads, range(4), 2, False) == [1] * 4
        assert get_max_blas_threads(None) == initial_threads


def test_interrupt_stops_batches_after_current_item(request):
    # A shell's background job ignores interrupts, and this test would then wait for hours.
    previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous_handler))
    started = []
    released = threading.Event()

    def run_task(item):
        started.append(item)
        if item == 0:
            _thread.interrupt_main()
        released.wait(30)

    with pytest.raises(KeyboardInterrupt):
        _parallel.parallel_map(run_task, range(3200), 2, False)
    released.set()
    threading.Event().wait(0.2)
    assert len(started) <= 2


def test_progress_bar_is_hidden_without_tty_unless_requested(capsys):
    _parallel.parallel_map(abs, range(5), 1, None)
    assert capsys.readouterr().err == ""
    _parallel.parallel_map(abs, range(5), 1, True)
    assert "/5" in capsys.readouterr().err


@pytest.mark.parametrize("link", ["identity", "log", "multiplicative"])
def test_seeded_results_are_independent_of_n_jobs(link):
    y = counts(200).astype(float)
    y[[20, 90]] = np.nan
    options = {"link": link, "family": "negbin", "obs_lags": 2, "missing": "skip"}
    model = cm.INGARCH(y, np.cos(np.arange(200)) ** 2, **options)
    with ignore_package_warnings():
        results = model.fit()
        tests = [results.test_gof(70, rng=0, n_jobs=n) for n in (1, 2, 3)]
        tables = [cm.backtest(model, -4, 3, n_jobs=n).forecasts for n in (1, 2, 3)]
    for test, table in zip(tests[1:], tables[1:], strict=True):
        assert np.array_equal(test.replicates, tests[0].replicates)
        assert table.equals(tables[0])
