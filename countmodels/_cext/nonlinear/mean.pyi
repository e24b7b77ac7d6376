from collections.abc import Callable, Sequence

from countmodels._utils._typing import Array

class Mean:
    def __init__(
        self, obs_lags: Sequence[int], mean_lags: Sequence[int], depth: int, size: int
    ) -> None: ...

class Threshold(Mean): ...
class Exponential(Mean): ...
class PowerDecay(Mean): ...

class Callback(Mean):
    def __init__(
        self,
        obs_lags: Sequence[int],
        mean_lags: Sequence[int],
        depth: int,
        size: int,
        level_function: Callable[[Array, Array], Array],
        gradient_function: Callable[[Array, Array], Array],
    ) -> None: ...
    @property
    def error(self) -> BaseException | None: ...
