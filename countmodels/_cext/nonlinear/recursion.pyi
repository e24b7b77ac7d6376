from numpy.random import Generator

from countmodels._cext.families.family import Family
from countmodels._cext.nonlinear.mean import Mean
from countmodels._cext.optimizers.solver import Objective
from countmodels._utils._typing import Array

class Likelihood(Objective):
    def __init__(
        self,
        mean: Mean,
        family: Family,
        counts: Array,
        terms: Array,
        switches: Array,
        exog: Array,
        offset: Array,
        head: int,
    ) -> None: ...
    def expected_information(self, params: Array) -> Array: ...
    def by_period(self, params: Array) -> tuple[Array, Array]: ...
    def paths(self, params: Array) -> tuple[Array, Array, Array]: ...

class Simulation:
    def __init__(
        self, mean: Mean, family: Family, params: Array, delay: int, past: Array, paths: int
    ) -> None: ...
    def run(
        self, baseline: Array, fixed_counts: Array, rng: Generator | None
    ) -> tuple[Array, Array]: ...
