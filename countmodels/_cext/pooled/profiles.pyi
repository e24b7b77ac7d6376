from countmodels._utils._typing import Array

def compute_local_means(values: Array, weights: Array, window: int, extrapolate: bool) -> Array: ...
def filter_seasons(
    counts: Array,
    levels: Array,
    seasons: Array,
    season_indices: Array,
    start: int,
    delay: int,
    grid: Array,
    drifts: Array,
    states: Array,
    running: Array,
) -> Array: ...
def compute_drift_loglikes(states: Array, running: Array) -> Array: ...
def profile_regression(
    counts: Array,
    baseline: Array,
    exog: Array,
    window: int,
    season_indices: Array,
    seasons: Array,
    pseudo_count: float,
) -> tuple[Array, Array]: ...
