"""INGARCH for one series."""

import countmodels as cm
from registry.case import Case

CASES = {
    "ingarch": Case(cm.INGARCH, [2, 0.4, 0.3]),
    "ingarch-log-negbin": Case(
        cm.INGARCH, [0.5, 0.5, 0.2, 0.2], {"link": "log", "family": "negbin"}
    ),
    "ingarch-zip-seasonal": Case(
        cm.INGARCH, [2, 0.3, 0.2, 0.15], {"obs_lags": [1, 12], "mean_lags": 0, "family": "zip"}
    ),
    "ingarch-zinb": Case(cm.INGARCH, [2, 0.3, 0.4, 0.2, 0.15], {"family": "zinb"}),
    "ingarch-negbin1": Case(cm.INGARCH, [0.5, 0.5, 0.2, 1], {"link": "log", "family": "negbin1"}),
    "ingarch-genpoisson": Case(cm.INGARCH, [2, 0.4, 0.3, 0.4], {"family": "genpoisson"}),
    "ingarch-cmp": Case(
        cm.INGARCH,
        [2, 0.4, 0.3, 2],
        {"link": "multiplicative", "family": "cmp", "pseudocount": 0.4},
    ),
    "ingarch-betabinomial": Case(
        cm.INGARCH, [-0.2, 0.4, 0.3, 0.05], {"family": "betabinomial", "trials": 20}
    ),
    "ingarch-poisson-mixture": Case(
        cm.INGARCH, [2, 0.4, 0.3, 0.6, 0.6], {"family": "poisson_mixture"}
    ),
    "ingarch-multiplicative": Case(
        cm.INGARCH,
        [2, 0.4, 0.3, 0.15],
        {"link": "multiplicative", "family": "negbin", "pseudocount": 0.4},
    ),
}
