from collections.abc import Sequence

from numpy.random import Generator

from countmodels._utils._typing import Array

OVERFLOW: int
DRAWN: int
REFITTED: int

class Replicates:
    def __init__(self, *arguments: object) -> None: ...
    def run(self, rngs: Sequence[Generator]) -> tuple[Array, Array, Array, Array]: ...
