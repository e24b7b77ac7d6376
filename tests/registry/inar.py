"""Thinning models of one series or two."""

import countmodels as cm
from registry.case import Case

CASES = {
    "inar": Case(cm.INAR, [2, 0.5]),
    "inar-seasonal-negbin": Case(
        cm.INAR,
        [0.5, 0.3, 0.3, 0.4],
        {"obs_lags": [1, 4], "thinning": "poisson", "innovation": "negbin", "link": "log"},
    ),
    "inar-modified-zip": Case(
        cm.INAR, [2, 0.35, 0.3], {"thinning": "modified_negbin", "innovation": "zip"}
    ),
    "inar-negbin-geometric": Case(
        cm.INAR, [1.5, 0.4], {"thinning": "negbin", "innovation": "geometric"}
    ),
    "inar-nonparametric": Case(
        cm.INAR, [0.4, 0.1, 0.2, 0.3], {"innovation": "nonparametric", "max_innovation": 3}
    ),
    "inarma": Case(cm.INARMA, [2, 0.4, 0.5]),
    "bivariate-inar": Case(cm.BivariateINAR, [2, 1.5, 0.4, 0.3, 0.7], series=["a", "b"]),
    "bivariate-inar-random": Case(
        cm.BivariateINAR,
        [1, 1.5, 0.3, 0.2, 0.4],
        {"thinning": "random_negbin", "shape": 12, "innovation": "negbin"},
        ["a", "b"],
    ),
    "threshold-inar": Case(
        cm.ThresholdINAR,
        [1, 0.8, -0.02, -0.01, -0.03, -0.02, 0.6, 0.2, 0.2, 0.6, 0.3, 0.2, 4.5],
        {"threshold": 4.5},
        ["a", "b"],
        fixed=1,
    ),
}
