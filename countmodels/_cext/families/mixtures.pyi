from countmodels._cext.families.family import Family
from countmodels._utils._typing import Array

def tabulate(family: Family, shapes: Array, means: Array, weights: Array, width: int) -> Array: ...
def propagate(
    family: Family,
    shapes: Array,
    is_log: bool,
    initial_nu: float,
    scales: Array,
    shifts: Array,
    bases: Array,
    carries: Array,
    gains: Array,
) -> tuple[Array, Array] | None: ...
