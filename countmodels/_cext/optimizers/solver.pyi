from countmodels._utils._typing import Array

class Objective:
    @property
    def size(self) -> int: ...
    def loglike(self, params: Array) -> float: ...
    def score_and_information(self, params: Array) -> tuple[Array, Array]: ...
    def validate_finite(self, params: Array) -> None: ...

def maximize(
    objective: Objective,
    start: Array,
    lower: Array,
    upper: Array,
    constraint_matrix: Array,
    constraint_upper: Array,
    maxiter: int,
    tolerance: float = ...,
) -> tuple[Array, float, bool, int]: ...
def profile_likelihood(
    objective: Objective,
    points: Array,
    fixed_indices: Array,
    lower: Array,
    upper: Array,
    constraint_matrix: Array,
    constraint_upper: Array,
    maxiter: int,
    tolerance: float,
) -> tuple[Array, Array]: ...
