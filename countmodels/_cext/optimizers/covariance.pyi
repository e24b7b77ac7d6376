from countmodels._utils._typing import Array

def invert_matrices(
    matrices: Array, selected_mask: Array | None, max_inflation: float
) -> tuple[Array, Array, Array]: ...
