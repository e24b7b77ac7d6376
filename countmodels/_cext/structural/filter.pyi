from countmodels._utils._typing import Array

class Filter:
    gains: Array
    initial_score: Array
    initial_information: Array
    def __init__(
        self,
        inputs: object,
        offset: Array,
        added_noise: Array,
        transition: Array,
        state_variances: Array,
        settings: Array,
        state: dict[str, Array],
    ) -> None: ...
    def compute_likelihood(self) -> tuple[Array, Array, Array]: ...
    def record_periods(self, selections: Array) -> tuple[Array, Array, Array, Array]: ...
