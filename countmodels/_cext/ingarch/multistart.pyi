from countmodels._cext.optimizers.solver import Objective
from countmodels._utils._typing import Array

MIN_EFFECT_Z: int

def has_significant_effect(
    likelihood: Objective,
    obs: int,
    n_obs: int,
    params: Array,
    lower: Array,
    upper: Array,
    constraint_matrix: Array,
    constraint_upper: Array,
) -> bool: ...

class MultiStart:
    def __init__(self, *arguments: object) -> None: ...
    def find_global_maximum(
        self, objective: Objective, params: Array, value: float, converged: bool, iterations: int
    ) -> tuple[Array, float, bool, int]: ...
