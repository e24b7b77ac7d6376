"""INGARCH for several series."""

import countmodels as cm
from registry.case import Case

CASES = {
    "tensor-log-negbin": Case(
        cm.TensorINGARCH,
        [
            0.5,
            0.6,
            0.4,
            0.7,
            0.3,
            -0.2,
            0.9,
            0.4,
            0.1,
            -0.1,
            0.35,
            0.2,
            0.1,
            0.2,
            0.15,
            0.1,
            0.3,
            -0.2,
        ],
        {"link": "log", "family": "negbin", "copula": "tensor_equicorrelation"},
        (2, 2),
        score_error=2e-3,
    ),
    "vector-unstructured": Case(
        cm.TensorINGARCH,
        [2, 3, 4, 0.4, 0.3, 0.35, 0.3, 0.4, -0.3, 0.1],
        {"obs_effects": "diagonal", "copula": "unstructured"},
        ["a", "b", "c"],
        score_error=2e-3,
    ),
    "tensor-lags": Case(
        cm.TensorINGARCH,
        [1, 1.5, 2, 1.2, 0.3, 0.2, 0.8, 0.25, 0.08, 0.1, 0.2, 0.15, 0.25, 0.15],
        {"obs_lags": [1, 4], "obs_effects": {1: "kronecker", 4: "mode2"}, "mean_lags": [2]},
        (2, 2),
    ),
    "tensor-multiplicative": Case(
        cm.TensorINGARCH,
        [1.5, 2, 1.8, 2.2, 0.3, 0.2, 0.8, 0.25, 0.08, 0.1, 0.2, 0.12, 0.3, 0.1, 0.2, 0.15, 0.1],
        {
            "link": "multiplicative",
            "pseudocount": 0.3,
            "family": "negbin",
            "obs_lags": [1, 3],
            "obs_effects": {1: "kronecker", 3: "scalar"},
        },
        (2, 2),
    ),
    "tensor-copula": Case(
        cm.TensorINGARCH,
        [2, 3, 4, 2.5, 3, 2, 0.35, 0.3, 0.4, 0.3, -0.25, 0.1],
        {"obs_effects": "scalar", "copula": "tensor"},
        (2, 3),
        score_error=2e-3,
    ),
    "tensor-zinb": Case(
        cm.TensorINGARCH,
        [4, 6, 0.3, 0.2, 0.15, 0.15, 0.2, 0.4],
        {"obs_effects": "scalar", "mean_lags": 0, "family": "zinb", "copula": "equicorrelation"},
        ["a", "b"],
    ),
    "tensor-betabinomial": Case(
        cm.TensorINGARCH,
        [-0.3, 0.1, 0.4, 0.1, 0.15, 0.3, 0.2, 0.05, 0.1, -0.4],
        {"family": "betabinomial", "trials": 20, "copula": "equicorrelation"},
        ["a", "b"],
    ),
    "tensor-ridge": Case(
        cm.TensorINGARCH,
        [0.8, 1, 0.9, 0.4, 0.1, 0, 0, 0.35, -0.15, 0.1, 0, 0.3],
        {"link": "log", "mean_lags": 0, "penalty": "ridge", "strength": 0.01},
        ["a", "b", "c"],
    ),
    "tensor-lasso": Case(
        cm.TensorINGARCH,
        [0.8, 1, 0.9, 0.4, 0.25, 0, 0, 0.35, -0.25, 0, 0, 0.3],
        {"link": "log", "mean_lags": 0, "penalty": "lasso", "strength": 0.1, "relax": True},
        ["a", "b", "c"],
        fixed=4,
    ),
    "bivariate-lags": Case(
        cm.BivariateINGARCH,
        [0.8, 1, 0.3, 0.1, 0.1, 0.25, 0.2, 0.15, 0.15, 0.3],
        {
            "joint": "common_shock",
            "obs_lags": [1, 3],
            "obs_effects": {1: "full", 3: "diagonal"},
            "mean_effects": "scalar",
        },
        ["a", "b"],
    ),
    **{
        f"bivariate-{joint}": Case(
            cm.BivariateINGARCH,
            [0.5, 0.6, 0.35, 0.15, 0.15, 0.35, *dependence],
            {"joint": joint, "mean_effects": "none"},
            ["a", "b"],
        )
        for joint, dependence in [
            ("multiplicative", [-0.2]),
            ("common_shock", [0.2]),
            ("gaussian", [-0.5]),
            ("independent", []),
        ]
    },
}
