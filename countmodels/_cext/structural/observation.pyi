from countmodels._utils._typing import Array

def compute_interval_logprob(
    components: Array, trials: Array, low: Array, high: Array
) -> Array: ...
def compute_quantiles(
    components: Array, trials: Array, probability: float, start: Array, log_std: Array
) -> Array: ...
