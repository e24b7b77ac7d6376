"""The L-BFGS two-loop recursion."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from countmodels._utils._typing import Array


class SecantPair(NamedTuple):
    """A step, the decrease in the gradient along it, and their inner product `curvature`."""

    step: Array
    gradient_change: Array
    curvature: float

    @classmethod
    def from_differences(cls, step: Array, gradient_change: Array) -> SecantPair:
        return cls(step, gradient_change, float(step @ gradient_change))

    def restrict_to(self, free_mask: Array) -> SecantPair:
        """Return the pair with zeros outside `free_mask`."""
        return self.from_differences(self.step * free_mask, self.gradient_change * free_mask)


def compute_lbfgs_direction(
    gradient: Array,
    secant_pairs: Sequence[SecantPair],
    solve_initial_hessian: Callable[[Array], Array],
) -> Array:
    """Return the ascent direction from the L-BFGS two-loop recursion.

    `secant_pairs` are ordered oldest first, and each must have positive curvature.
    `solve_initial_hessian` multiplies a vector by the inverse of the initial negative Hessian.
    """
    direction = gradient.copy()
    coefficients = []
    for step, gradient_change, curvature in reversed(secant_pairs):
        coefficients.append(step @ direction / curvature)
        direction -= coefficients[-1] * gradient_change
    direction = solve_initial_hessian(direction)
    for step, gradient_change, curvature in secant_pairs:
        direction += (coefficients.pop() - gradient_change @ direction / curvature) * step
    return direction
