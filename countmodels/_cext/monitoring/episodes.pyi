from countmodels._utils._typing import Array

def compute_outbreak_probabilities(
    ratios: Array, initial: Array, p_entry: float, p_stay: float, smoothed: bool
) -> Array: ...
