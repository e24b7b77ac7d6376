from typing import TypedDict

from numpy.random import Generator

from countmodels._utils._typing import Array

class _Dynamics(TypedDict):
    own_memory: float
    neighbors_memory: float
    shrinkage: float
    discount: float
    adapts: bool

class TransmissionWeights:
    size: int
    def __init__(self, starts: Array, targets: Array | None, values: Array) -> None: ...

class Derivatives:
    def __init__(self, terms: Array, units: Array, exog: Array, inflow: Array) -> None: ...

class Filter:
    def __init__(
        self,
        rates: Array,
        counts: Array,
        inflow: Array,
        dynamics: _Dynamics,
        weights: TransmissionWeights | None,
        derivatives: Derivatives | None,
    ) -> None: ...
    @property
    def state(self) -> Array: ...
    def advance(
        self, means: Array, jacobian: Array | None = None, parts: Array | None = None
    ) -> None: ...

def simulate(
    rates: Array,
    fixed_counts: Array,
    state: Array,
    dynamics: _Dynamics,
    weights: TransmissionWeights,
    dispersions: Array,
    power: float,
    counts: Array,
    has_scores: bool,
    rng: Generator | None,
) -> Array: ...
