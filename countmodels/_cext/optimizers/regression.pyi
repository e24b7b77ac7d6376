from collections.abc import Sequence

from countmodels._cext.links.link import Link
from countmodels._cext.optimizers.solver import Objective
from countmodels._utils._typing import Array

class Term:
    @property
    def n_data(self) -> int: ...
    @property
    def n_inputs(self) -> int: ...
    def logpmf(self, data: Array, inputs: Array, shared: Array) -> Array: ...

class Logit(Term): ...
class Probit(Term): ...

class Regression(Objective):
    def __init__(
        self,
        term: Term,
        data: Array,
        weights: Array,
        regressors: Array,
        owners: Sequence[int] | Array,
        offset: Array,
        link: Link,
        linked: Sequence[bool] | Array,
    ) -> None: ...
    def rows(self, params: Array, differentiate: bool) -> Array: ...

def simulate_binary(
    lags: Array, coefficients: Array, latent_values: Array, counts: Array
) -> None: ...
