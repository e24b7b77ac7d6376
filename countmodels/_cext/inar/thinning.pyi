from numpy.random import Generator

from countmodels._cext.optimizers.regression import Term
from countmodels._utils._typing import Array

THINNINGS: dict[str, int]

class Transition(Term): ...

class UnivariateTransition(Transition):
    def __init__(
        self,
        thinning: str,
        shape: float,
        innovation: str,
        lags: int,
        largest: int,
        support: int = ...,
    ) -> None: ...
    def parts(self, previous: Array, inputs: Array, shared: Array, count: int) -> Array: ...

class BivariateTransition(Transition):
    def __init__(self, thinning: str, shape: float, innovation: str, largest: int) -> None: ...

def simulate(
    thinning: str,
    shape: float,
    innovation: str,
    lags: Array,
    coefficients: Array,
    means: Array,
    shapes: Array,
    counts: Array,
    rng: Generator,
    feedback: Array | None = ...,
    caps: Array | None = ...,
    switch_series: int = ...,
    threshold: float = ...,
) -> None: ...
