from countmodels._cext.arma.latent.arma import ARMA
from countmodels._cext.arma.latent.propagation import ExpectationPropagation
from countmodels._cext.families.family import Family
from countmodels._cext.links.link import Link
from countmodels._cext.optimizers.solver import Objective
from countmodels._utils._typing import Array

class Likelihood(Objective):
    def __init__(
        self,
        arma: ARMA,
        family: Family,
        link: Link,
        counts: Array,
        upper: Array,
        exog: Array,
        offset: Array,
        tolerance: float,
    ) -> None: ...
    @property
    def propagation(self) -> ExpectationPropagation: ...
    def limits(self, params: Array) -> Array: ...
