from countmodels._utils._typing import Array

class EffectsSolver:
    def __init__(
        self,
        weights: Array,
        starts: Array,
        periods: Array,
        period_count: int,
        has_time_effects: bool,
        has_trends: bool,
    ) -> None: ...
    def solve(self, weighted_values: Array, tolerance: float) -> tuple[Array, Array, Array]: ...

def add_effects(
    values: Array,
    scale: float,
    starts: Array,
    periods: Array,
    intercepts: Array,
    slopes: Array,
    period_effects: Array,
) -> None: ...
def profile_intercepts(log_means: Array, means: Array, counts: Array, starts: Array) -> float: ...
