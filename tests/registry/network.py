"""Endemic-epidemic models, on a path graph with one branch."""

import countmodels as cm
from registry.case import Case

UNITS = list("abcde")
EDGES = [("a", "b"), ("b", "c"), ("c", "d"), ("b", "e")]
CLASSIC = {"memory": False, "variance_power": 2, "dispersion": "common", "decay": "first_order"}

CASES = {
    "endemic-epidemic": Case(
        cm.EndemicEpidemic,
        [0.2, -1.1, -1.0, 0.4, 0.2, 1.2, 0.2, 0.3, 0.25, 0.2, 0.3, 1.8],
        {"weights": EDGES, "unit_effects": "none"},
        UNITS,
    ),
    "endemic-epidemic-fixed-copula": Case(
        cm.EndemicEpidemic,
        [0.5, 0.2, 1.0, 0.7, 0.4, -1.2, -1.2, 0.2, 0.3],
        {"weights": EDGES, "unit_effects": "fixed", "copula": "equicorrelation"} | CLASSIC,
        UNITS,
    ),
    "endemic-epidemic-adaptive-poisson": Case(
        cm.EndemicEpidemic,
        [-0.7, -2.0, -1.9, 1.1, 0.6],
        {"weights": EDGES, "family": "poisson"} | CLASSIC,
        UNITS,
        keeps_levels=True,
    ),
}
