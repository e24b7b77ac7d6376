"""Benchmarks of `auto_fit` on one series, against Prophet and Chronos-2, if installed."""

import importlib
import logging
import time
from functools import partial

import numpy as np
import pandas as pd

import countmodels as cm
from rows import compare_with_peer, format_glm_units
from study import NotRunError
from timing import measure_glm_units, measure_peak_megabytes, measure_seconds

HORIZON = 28


def simulate_visits(period_count, freq, seed=0):
    """Simulate counts with a drifting level, daily, weekly and annual cycles, and outliers."""
    rng = np.random.default_rng(seed)
    times = pd.date_range("2020-01-01", periods=period_count, freq=freq)
    log_means = (
        5
        + rng.normal(0, 0.3 / np.sqrt(period_count), period_count).cumsum()
        + 0.2 * np.sin(2 * np.pi * times.day_of_year / 365.25)
        - 0.4 * (times.day_of_week >= 5)
        - np.cos(2 * np.pi * times.hour / 24)
        + 0.05 * rng.standard_t(3, period_count)
    )
    return pd.DataFrame({"ds": times, "y": rng.poisson(np.exp(log_means))})


def fit_and_forecast(data):
    return cm.auto_fit("y ~ 1", data, time="ds").get_forecast(HORIZON).conf_int()


def import_peer(name):
    try:
        return importlib.import_module(name)
    except ImportError:
        raise NotRunError(f"{name} is not installed") from None


def time_prophet(data):
    prophet = import_peer("prophet")
    logging.getLogger("cmdstanpy").disabled = True
    future = pd.DataFrame({"ds": pd.date_range(data["ds"].iloc[-1], periods=HORIZON + 1)[1:]})
    return measure_seconds(lambda: prophet.Prophet().fit(data).predict(future), 3)


def time_chronos(data):
    """Return the processor time of one forecast on one thread, without loading the model."""
    torch = import_peer("torch")
    torch.set_num_threads(1)
    pipeline = import_peer("chronos").Chronos2Pipeline.from_pretrained("amazon/chronos-2")
    context = [torch.tensor(data["y"].to_numpy(), dtype=torch.float32)]
    durations = []
    for _ in range(3):
        start = time.process_time()
        pipeline.predict_quantiles(context, prediction_length=HORIZON)
        durations.append(time.process_time() - start)
    return min(durations)


def state_space():
    samples = [simulate_visits(1096, "D", seed) for seed in range(5)]
    units = [measure_glm_units(partial(fit_and_forecast, data)) for data in samples]
    yield (
        "auto_fit, 3 years of days, 28-day intervals: median of 5",
        format_glm_units(np.median(units)),
        "50 G",
    )
    data = samples[np.argsort(units)[2]]
    seconds = measure_seconds(partial(fit_and_forecast, data), 1)
    yield compare_with_peer("Prophet", partial(time_prophet, data), seconds, "2")
    yield compare_with_peer("Chronos-2", partial(time_chronos, data), seconds, "2")
    short, long = (partial(fit_and_forecast, simulate_visits(n, "h")) for n in (1752, 17_520))
    long_seconds = measure_seconds(long)
    yield "auto_fit, 2 years of hours", f"{long_seconds:.2f} s", "3 s"
    yield "… time over a tenth as many hours", f"{long_seconds / measure_seconds(short):.1f}", "10"
    memory_ratio = measure_peak_megabytes(long) / measure_peak_megabytes(short)
    yield "… memory over a tenth as many hours", f"{memory_ratio:.1f}", "10"
    for day_count in (1000, 10_000):
        data = simulate_visits(day_count + 1, "D")
        results = cm.auto_fit("y ~ 1", data[:-1], time="ds")
        results.forecast()
        yield (
            f"append one day to {day_count:,}, and forecast",
            format_glm_units(
                measure_glm_units(lambda r=results, d=data: r.append(d[-1:]).forecast())
            ),
            "",
        )
