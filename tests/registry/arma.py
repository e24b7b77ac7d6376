"""Regressions with ARMA dependence."""

import countmodels as cm
from registry.case import Case

CASES = {
    "glarma-negbin": Case(
        cm.GLARMA, [1.5, 0.3, 0.15, 0.2], {"family": "negbin", "ar_lags": 1, "ma_lags": [3]}
    ),
    "glarma-binomial": Case(
        cm.GLARMA, [-0.4, 0.4], {"family": "binomial", "trials": 15, "residuals": "score"}
    ),
    "latent-ar": Case(cm.LatentARMA, [1.5, 0.6]),
    "latent-arma-negbin": Case(
        cm.LatentARMA,
        [1.8, 0.2, 0.5, 0.3],
        {"family": "negbin", "order": (1, 1), "draws": 100},
        score_error=2e-3,
    ),
}
