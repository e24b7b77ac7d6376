from countmodels._cext.links.link import Link
from countmodels._utils._typing import Array

class Family:
    @property
    def n_shapes(self) -> int: ...
    def tabulate_logpmf(
        self,
        shapes: Array,
        counts: Array,
        means: Array,
        trials: Array | None = None,
        logits: Array | None = None,
    ) -> Array: ...
    def tabulate_derivatives(
        self,
        link: Link,
        shapes: Array,
        counts: Array,
        means: Array,
        expected: bool,
        exact: bool,
        trials: Array | None = None,
    ) -> Array: ...
    def tabulate_laplace_residuals(
        self, shapes: Array, counts: Array, means: Array, nodes: Array
    ) -> Array: ...
