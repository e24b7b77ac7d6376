from collections.abc import Sequence

from countmodels._cext.ingarch import feedback
from countmodels._cext.ingarch import recursion as ingarch
from countmodels._cext.links.link import Link

class Dynamics(ingarch.Dynamics):
    def __init__(
        self, ar_lags: Sequence[int], ma_lags: Sequence[int], n_exog: int, link: Link, power: float
    ) -> None: ...

class Likelihood(feedback.Likelihood):
    def __init__(self, power: float, *arguments: object) -> None: ...
