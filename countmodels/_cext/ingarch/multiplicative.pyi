from collections.abc import Sequence

from countmodels._cext.families.family import Family
from countmodels._cext.ingarch import recursion as ingarch
from countmodels._utils._typing import Array

class Dynamics(ingarch.Dynamics):
    pseudocount: float
    def __init__(
        self, obs_lags: Sequence[int], mean_lags: Sequence[int], n_exog: int, pseudocount: float
    ) -> None: ...

class Likelihood(ingarch.Likelihood):
    def __init__(
        self,
        dynamics: Dynamics,
        family: Family,
        counts: Array,
        exog: Array,
        offset: Array,
        first: int,
        hold_back: int,
    ) -> None: ...
