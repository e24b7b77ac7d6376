from countmodels._cext.optimizers.solver import Objective
from countmodels._utils._typing import Array

class FiniteDifferenceObjective(Objective):
    def __init__(
        self, inner: Objective, lower: Array, upper: Array, direction: float = ...
    ) -> None: ...
