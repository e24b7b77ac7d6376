"""Models with a nonlinear mean."""

import countmodels as cm
from registry.case import Case


def root_mean(last, params):
    return params[0] + params[1] * last**0.5


def root_and_memory(obs, means, params):
    return params[0] + params[1] * obs[0] ** 0.5 + params[2] * means[0]


# Saved files know it by this name.
root_mean.__module__ = "registry"

CASES = {
    "nonlinear-inarch": Case(
        cm.NonlinearINARCH, [1.5, 1.2], {"mean": root_mean, "start_params": {"base": 1, "gain": 1}}
    ),
    "nonlinear-ingarch-threshold": Case(cm.NonlinearINGARCH, [1, 0.9, 0.3, 1, 0.2, 0.3, 6.5]),
    "nonlinear-ingarch-given-threshold": Case(
        cm.NonlinearINGARCH,
        [1, 0.6, 0.3, 2, 0.2, 0.1, 4.5, 0.15],
        {"obs_lags": [1, 4], "mean_lags": 0, "threshold": 4.5, "delay": 2, "family": "zip"},
        fixed=1,
    ),
    "nonlinear-ingarch-exponential": Case(
        cm.NonlinearINGARCH, [0.5, 3, 0.3, 0.2, 3], {"mean": "exponential"}
    ),
    "nonlinear-ingarch-power-negbin": Case(
        cm.NonlinearINGARCH, [5, 0.5, 0.2, 1.5, 0.1], {"mean": "power_decay", "family": "negbin"}
    ),
    "nonlinear-ingarch-function": Case(
        cm.NonlinearINGARCH,
        [0.8, 1.5, 0.3],
        {
            "mean": root_and_memory,
            "start_params": {"base": 1, "gain": 1, "memory": 0.1},
            "bounds": {"base": (0.01, None), "gain": (0, None), "memory": (0, 1)},
        },
    ),
}
