from collections.abc import Sequence

from countmodels._cext.families.family import Family
from countmodels._cext.links.link import Link
from countmodels._cext.optimizers.solver import Objective
from countmodels._utils._typing import Array

class Likelihood(Objective):
    def __init__(
        self,
        family: Family,
        link: Link,
        counts: Array,
        upper: Array,
        exog: Array,
        offset: Array,
        external: Sequence[bool],
        terms: Sequence[tuple[int, int, int]],
        presample: float,
        early_z: Array,
        hold_back: int,
    ) -> None: ...
    def expected_information(self, params: Array) -> Array: ...
    def compute_information_and_opg(self, params: Array) -> tuple[Array, Array]: ...
    def score_obs(self, params: Array) -> Array: ...
    def jacobian(self, params: Array) -> Array: ...
    def paths(self, params: Array) -> tuple[Array, Array, Array]: ...
