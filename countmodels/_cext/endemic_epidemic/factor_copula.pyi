from countmodels._utils._typing import Array

def evaluate_rectangles(
    lower: Array, upper: Array, r: float, with_limits: bool
) -> tuple[Array, Array, Array]: ...
