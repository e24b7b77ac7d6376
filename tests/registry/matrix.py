"""The matrix INAR."""

import countmodels as cm
from registry.case import Case

CASES = {
    "matrix-inar": Case(
        cm.MatrixINAR, [1, 2, 1.5, 1, 0.2, 0.1, 0.15, 0.25, 0.3, 0.2, 0.4, 0.25], series=(2, 2)
    ),
    "matrix-inar-bilinear": Case(
        cm.MatrixINAR,
        [1, 2, 1.5, 1, 1, 0.3, 0.4, 0.8, 0.4, 0.1, 0.15, 0.35],
        {"structure": "bilinear"},
        (2, 2),
        fixed=1,
    ),
    "matrix-inar-seasonal-negbin": Case(
        cm.MatrixINAR,
        [
            *[3, 4, 3.5, 3],
            *[0.1, 0.08, 0.08, 0.1, 0.2, 0.15, 0.25, 0.2],
            *[0.06, 0.08, 0.06, 0.05, 0.15, 0.2, 0.1, 0.15],
            *[0.4, 0.3, 0.5, 0.4],
        ],
        {"obs_lags": [1, 12], "innovation": "negbin"},
        (2, 2),
    ),
    "matrix-inar-copula": Case(
        cm.MatrixINAR,
        [4, 5, 3, 4, 0.3, 0.2, 0.25, 0.3, 0.4, 0.3, 0.5, 0.4, 0.5, 0.3],
        {"structure": "diagonal", "innovation": "negbin", "copula": "tensor_equicorrelation"},
        (2, 2),
    ),
}
