from countmodels._utils._typing import Array

def score_distributions(
    counts: Array,
    means: Array,
    dispersion: Array,
    size: Array,
    multipliers: Array,
    pairs: Array,
    weight: Array,
    discount: float,
    max_terms: int,
    batch_size: int,
    scores: Array,
) -> None: ...
def simulate(
    draws: Array,
    factors: Array,
    previous: Array,
    origins: Array,
    states: Array,
    grid: Array,
    weights: Array,
    mixtures: Array,
    mixture_weights: Array,
    order: Array,
    seeds: Array,
    observed: Array,
) -> tuple[Array, Array]: ...
