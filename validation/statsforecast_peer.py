"""AutoETS and AutoTheta. statsforecast pins pandas, so it may be in another environment.

STATSFORECAST_PYTHON names that environment's interpreter, which runs this file.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

_COLUMNS = ["lo-95", "lo-80", "lo-50", "mean", "hi-50", "hi-80", "hi-95"]


def run_statsforecast(method, demand):
    """Return rounded nonnegative quantiles, shape (periods, series, 7), and the CPU seconds."""
    from study import NotRunError

    python = os.environ.get("STATSFORECAST_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import statsforecast"], capture_output=True).returncode:
        raise NotRunError("no statsforecast")
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "arrays.npz")
        np.savez(path, counts=demand.training, horizon=demand.horizon, period=demand.period)
        subprocess.run([python, "-W", "ignore", __file__, method, path], check=True)
        with np.load(path) as arrays:
            return arrays["quantiles"], float(arrays["seconds"])


def _forecast_quantiles(model, counts, horizon):
    """Return forecast quantiles, or the empirical quantiles of `counts` if that fails."""
    try:
        forecast = model.forecast(counts, horizon, level=[50, 80, 95])
        quantiles = np.column_stack([forecast[name] for name in _COLUMNS])
    except Exception:
        quantiles = np.full((horizon, 7), np.nan)
    probabilities = [0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975]
    empirical = np.quantile(counts, probabilities, method="inverted_cdf")
    return np.where(np.isfinite(quantiles), quantiles.clip(0).round(), empirical)


def _run_worker(method, path):
    from statsforecast import models

    with np.load(path) as arrays:
        series = arrays["counts"].T.copy()
        horizon = int(arrays["horizon"])
        model = getattr(models, method)(season_length=int(arrays["period"]))
    _forecast_quantiles(model, series[0], horizon)
    start = time.process_time()
    quantiles = np.stack([_forecast_quantiles(model, counts, horizon) for counts in series], axis=1)
    np.savez(path, quantiles=quantiles, seconds=time.process_time() - start)


if __name__ == "__main__":
    _run_worker(*sys.argv[1:])
