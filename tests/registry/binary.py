"""Series of zeros and ones."""

import countmodels as cm
from registry.case import Case

CASES = {
    "binary-logit": Case(cm.BinaryAR, [-1, 1.5, 0.5], {"obs_lags": [1, 3]}),
    "binary-probit": Case(cm.BinaryAR, [0.3, -0.8], {"link": "probit"}),
    "binary-dynamic-probit": Case(
        cm.BinaryAR, [-0.5, 0.9, 0.5], {"link": "probit", "mean_lags": 1}
    ),
}
