from numpy.random import Generator

from countmodels._utils._typing import Array

def simulate(
    effects: Array,
    lags: Array,
    past: Array,
    innovation_means: Array,
    dispersion: Array,
    counts: Array,
    has_scores: bool,
    rng: Generator,
) -> Array: ...
def compute_hermite_coefficients(means: Array, dispersions: Array, term_count: int) -> Array: ...
