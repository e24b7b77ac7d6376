from countmodels._utils._typing import Array

def evaluate_rectangles(
    lower: Array,
    upper: Array,
    corr: Array,
    points: Array,
    seeds: Array,
    sampled: Array,
    select_rows: bool,
    differentiate: bool,
) -> tuple[Array, Array, Array]: ...
def compute_truncated_moments(lower: Array, upper: Array) -> Array: ...
