"""The copula families for continuous data, by name."""

from countmodels._utils._exceptions import InputError
from countmodels.copula._archimedean import Clayton, Frank, Gumbel, MultivariateFrank
from countmodels.copula._continuous import CopulaFamily
from countmodels.copula._elliptical import Gaussian, Student
from countmodels.data._layout import Layout

COPULA_FAMILIES = ("gaussian", "student", "clayton", "gumbel", "frank")
_MAX_SERIES = 50


def build_copula_family(copula: str, layout: Layout) -> CopulaFamily:
    size = layout.size
    if not 2 <= size <= _MAX_SERIES:
        raise InputError(
            f"endog must have from two to {_MAX_SERIES} series for a copula, got {size} series. "
            "In a formula, list them as in 'a + b ~ 1'."
        )
    if copula == "gaussian":
        return Gaussian(layout)
    if copula == "student":
        return Student(layout)
    if copula == "frank":
        return Frank(size) if size == 2 else MultivariateFrank(size)
    return {"clayton": Clayton, "gumbel": Gumbel}[copula](size)
