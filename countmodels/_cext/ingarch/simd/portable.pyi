from numpy.random import Generator

from countmodels._cext.families.family import Family
from countmodels._cext.ingarch.recursion import Dynamics, SeriesLikelihood
from countmodels._utils._typing import Array

def cpu_has_avx2() -> bool: ...
def evaluate_exp_log1p(x: Array) -> Array: ...
def simulate(
    dynamics: Dynamics,
    params: Array,
    family: Family,
    past_z: Array,
    past_nu: Array,
    exog: Array,
    offset: Array,
    given: Array | None,
    paths: int,
    rng: Generator | None,
) -> tuple[Array, Array]: ...

class Likelihood(SeriesLikelihood):
    def __init__(
        self,
        dynamics: Dynamics,
        family: Family,
        counts: Array,
        observed_z: Array,
        exog: Array,
        offset: Array,
        presample: float,
        first: int,
        hold_back: int,
    ) -> None: ...
