"""The models that every shared test runs on. A new model or family adds a case in this
directory.
"""

import pytest

from registry import arma, binary, inar, ingarch, matrix, multivariate_ingarch, network, nonlinear
from registry.case import Case
from registry.nonlinear import root_mean

__all__ = ["CASES", "Case", "every_case", "every_model_class", "root_mean"]

CASES = (
    ingarch.CASES
    | multivariate_ingarch.CASES
    | inar.CASES
    | matrix.CASES
    | binary.CASES
    | nonlinear.CASES
)
CASES |= network.CASES | arma.CASES

# The last case of each class. The others run with the slow tests.
_NAMES_BY_CLASS = {case.model_class: name for name, case in CASES.items()}
_QUICK_NAMES = list(_NAMES_BY_CLASS.values())

every_case = pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=name, marks=() if name in _QUICK_NAMES else pytest.mark.slow)
        for name, case in CASES.items()
    ],
)
# For tests of code that does not depend on a model's options.
every_model_class = pytest.mark.parametrize(
    "case", [CASES[name] for name in _QUICK_NAMES], ids=_QUICK_NAMES
)
