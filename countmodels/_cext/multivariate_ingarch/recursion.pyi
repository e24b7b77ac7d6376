from collections.abc import Sequence

import numpy as np

from countmodels._cext.families.family import Family
from countmodels._cext.links.link import Link
from countmodels._utils._typing import Array

class LagMatrices:
    def __init__(self, n: int, terms: Sequence[tuple[int, Array, Sequence[int]]]) -> None: ...

class Sensitivities:
    def __init__(
        self,
        mean: LagMatrices,
        obs: LagMatrices,
        gather: Array,
        columns: Array,
        n_through: int,
        width: int,
    ) -> None: ...
    def advance(self, sources: Array, carried: Array, through: Array) -> Array: ...

def run_forward(
    mean: LagMatrices, obs: LagMatrices, carried: Array, z: Array, nu: Array
) -> None: ...
def run_backward(
    mean: LagMatrices, obs: LagMatrices, carried: Array, d_nu: Array, d_z: Array | None
) -> None: ...
def simulate(
    mean: LagMatrices,
    obs: LagMatrices,
    link: Link,
    drive: Array,
    offset: Array,
    past_z: Array,
    past_nu: Array,
    joint: str,
    dependence: float,
    family: Family,
    shapes: Array,
    counts: Array,
    rng: np.random.Generator | None,
    fixed_counts: Array | None = None,
    pseudocounts: Array | None = None,
) -> Array: ...
