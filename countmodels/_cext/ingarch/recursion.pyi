from collections.abc import Sequence

from numpy.random import Generator

from countmodels._cext.families.family import Family
from countmodels._cext.links.link import Link
from countmodels._cext.optimizers.solver import Objective
from countmodels._utils._typing import Array

class Dynamics:
    def __init__(
        self,
        obs_lags: Sequence[int],
        mean_lags: Sequence[int],
        external: Sequence[bool],
        link: Link,
    ) -> None: ...
    def simulate(
        self,
        params: Array,
        family: Family,
        past_z: Array,
        past_nu: Array,
        exog: Array,
        offset: Array,
        observed: Array | None,
        paths: int,
        rng: Generator | None,
    ) -> tuple[Array, Array]: ...

class SeriesLikelihood(Objective):
    def compute_information_and_opg(self, params: Array) -> tuple[Array, Array]: ...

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
    def expected_information(self, params: Array) -> Array: ...
    def score_obs(self, params: Array) -> Array: ...
    def jacobian(self, params: Array) -> Array: ...
    def paths(self, params: Array) -> tuple[Array, Array, Array]: ...
