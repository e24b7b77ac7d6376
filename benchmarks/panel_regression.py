"""Benchmarks of `PanelPoisson` against pyfixest, each in a process of its own.

pyfixest is no dependency. PYFIXEST_PYTHON names an interpreter that has it, which runs this file.
"""

import json
import os
import resource
import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np
import pandas as pd

# Calls are repeated for this many processor seconds, and the fastest counts.
REPEAT_SECONDS = 1.5


class Problem(NamedTuple):
    """The formula and the columns of a fit. pyfixest takes the log exposure as `offset`."""

    formula: str
    entity: str
    cluster: str
    offset: str | None = None


def simulate_panel(entity_count, period_count=20):
    """Simulate overdispersed counts with a staggered law and one continuous covariate."""
    rng = np.random.default_rng(0)
    units = np.arange(entity_count).repeat(period_count)
    years = np.tile(np.arange(period_count), entity_count)
    law = (years >= rng.integers(5, 2 * period_count, entity_count)[units]).astype(np.int8)
    x = rng.normal(size=len(units))
    means = np.exp(rng.normal(1, 0.7, entity_count)[units] + 0.02 * years - 0.1 * law + 0.2 * x)
    counts = rng.poisson(means * rng.gamma(5, 0.2, len(units)))
    columns = {"unit": units, "year": 2000 + years, "law": law, "x": x, "y": counts}
    return pd.DataFrame(columns, copy=False)


def load_problem(source):
    """`source` is the path of the county panel, or a number of entities to simulate."""
    if source.isdigit():
        return simulate_panel(int(source)), Problem("y ~ law + x", "unit", "unit")
    data = pd.read_csv(source)
    data["log_population"] = np.log(data["popul"])
    return data, Problem("murders ~ execs", "countyid", "statefips", "log_population")


def fit_countmodels(data, problem, cov_type):
    import countmodels.formula.api as cmf

    options = {"entity": problem.entity, "time": "year", "offset": problem.offset}
    model = cmf.panel_poisson(problem.formula, data, **options)
    results = model.fit(cov_type=cov_type, cov_kwds={"groups": problem.cluster})
    return results.params, results.bse


def fit_pyfixest(data, problem):
    import pyfixest

    formula = f"{problem.formula} | {problem.entity} + year"
    fit = pyfixest.fepois(formula, data, vcov={"CRV1": problem.cluster}, offset=problem.offset)
    return fit.coef(), fit.se()


def run_worker(method, source):
    """Print the fastest call's processor seconds, the process's peak memory and the estimates."""
    data, problem = load_problem(source)

    def fit(frame):
        if method == "pyfixest":
            return fit_pyfixest(frame, problem)
        return fit_countmodels(frame, problem, method)

    fit(data.head(5000))
    durations = []
    while sum(durations) < REPEAT_SECONDS:
        start = time.process_time()
        params, errors = fit(data)
        durations.append(time.process_time() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / 1e9 if sys.platform == "darwin" else peak * 1024 / 1e9
    print(json.dumps([min(durations), gigabytes, [*params, *errors]]))


def measure(method, source, python=sys.executable):
    threads = dict.fromkeys(["OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "RAYON_NUM_THREADS"], "1")
    command = [python, "-W", "ignore", __file__, method, str(source)]
    output = subprocess.check_output(command, env=os.environ | threads, text=True)
    return json.loads(output.splitlines()[-1])


def compare_fits(description, source, memory_target=""):
    seconds, gigabytes, estimates = measure("cluster", source)
    yield f"PanelPoisson, {description}, clustered SEs", f"{seconds:.3g} s", ""
    if memory_target:
        yield "… peak memory of the process, with the data", f"{gigabytes:.2f} GB", memory_target
    default_seconds, gigabytes, _ = measure("adjusted", source)
    yield "… with the default covariance", f"{default_seconds:.3g} s, {gigabytes:.2f} GB", ""
    python = os.environ.get("PYFIXEST_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import pyfixest"], capture_output=True).returncode:
        yield "… pyfixest.fepois, over ours", "not run: no pyfixest", "3"
        return
    peer_seconds, gigabytes, peer_estimates = measure("pyfixest", source, python)
    np.testing.assert_allclose(estimates, peer_estimates, rtol=1e-3)
    yield (
        f"… pyfixest.fepois ({peer_seconds:.3g} s, {gigabytes:.2f} GB), over ours",
        f"{peer_seconds / seconds:.1f} times",
        "3",
    )


def panel_poisson_counties():
    from study import get_reference_path

    path = get_reference_path("data/panels/county_murders.csv.gz")
    yield from compare_fits("2,197 counties by 17 years", path)


def panel_poisson_scale():
    yield from compare_fits("10 million rows", 500_000, "2 GB")


if __name__ == "__main__":
    run_worker(*sys.argv[1:])
