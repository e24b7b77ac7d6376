from countmodels._cext.optimizers.regression import Term
from countmodels._cext.optimizers.solver import Objective
from countmodels._utils._typing import Array

class Likelihood(Objective):
    def __init__(
        self,
        term: Term,
        obs_lags: Array,
        mean_lags: Array,
        counts: Array,
        history: Array,
        exog: Array,
        offset: Array,
        first: int,
        past_value: float,
        past_predictor: float,
    ) -> None: ...
    def predictors(self, params: Array) -> Array: ...
    def jacobian(self, params: Array) -> Array: ...
    def terms(self, params: Array) -> tuple[Array, Array]: ...

def simulate(
    obs_lags: Array, obs: Array, mean_lags: Array, mean: Array, exog_predictor: Array, noise: Array
) -> tuple[Array, Array]: ...
def forecast_probabilities(
    term: Term, obs: Array, mean: Array, exog_predictor: Array, offset: Array, history_length: int
) -> Array: ...
