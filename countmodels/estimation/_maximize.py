"""Running an optimiser on an objective."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from scipy import optimize

from countmodels._cext.optimizers import solver as kernel
from countmodels._utils._typing import Array
from countmodels.estimation._constraints import Constraints, LinearRestriction
from countmodels.estimation._parameter_space import ParameterSpace

# statsmodels' names for SciPy's optimisers.
SCIPY_METHODS = {
    "bfgs": "BFGS",
    "lbfgs": "L-BFGS-B",
    "nm": "Nelder-Mead",
    "powell": "Powell",
    "cg": "CG",
    "ncg": "Newton-CG",
}
METHODS = ("newton", *SCIPY_METHODS)
_TIE_TOLERANCE = 1e-7
# A converged solution is preferred to an unconverged one that is at most this much higher.
_CONVERGENCE_PREFERENCE = 1e-4
# The finite loss that SciPy's optimisers receive where the likelihood is zero.
_MAX_LOSS = 1e100


@dataclass(frozen=True)
class FitOptions:
    """How an estimate is obtained. Refits in a bootstrap repeat them.

    `extra` holds the options that only one model's `fit` has. `restrictions` are equations in
    several parameters, which `apply_restrictions` adds to an estimator.
    """

    estimator: str
    method: str = "newton"
    maxiter: int = 200
    fixed: dict[str, float] = field(default_factory=dict)
    extra: dict[str, str] = field(default_factory=dict)
    restrictions: tuple[LinearRestriction, ...] = ()

    @property
    def constraints(self) -> Constraints:
        """The argument of `fit_constrained` that gives `fixed` and `restrictions`."""
        return Constraints(self.fixed, self.restrictions)


class Path(NamedTuple):
    """Fits at decreasing penalty strengths: estimates, likelihoods and validation scores."""

    strengths: Array
    params: Array
    llf: Array
    scores: Array
    chosen: int


class Separation(NamedTuple):
    """Parameters at the indices `pivots` have penalized estimates.

    Each has a row of `deviations`: one standard error along the direction in which it diverged.
    """

    pivots: Array
    deviations: Array


@dataclass(frozen=True)
class Solution:
    """`value` is the objective's maximum, which is the log-likelihood only for some estimators."""

    params: Array
    value: float
    converged: bool
    iterations: int
    path: Path | None = None
    separation: Separation | None = None

    def is_better_than(self, other: Solution) -> bool:
        """Compare by value. In a near tie, prefer the converged solution, and then `other`."""
        margin = _TIE_TOLERANCE
        if self.converged != other.converged:
            margin += -_CONVERGENCE_PREFERENCE if self.converged else _CONVERGENCE_PREFERENCE
        return self.value > other.value + margin


class Objective(Protocol):
    def loglike(self, params: Array) -> float: ...

    def score_and_information(self, params: Array) -> tuple[Array, Array]: ...


def maximize_newton(
    objective: kernel.Objective,
    space: ParameterSpace,
    start: Array,
    maxiter: int,
    tolerance: float = 1e-9,
) -> Solution:
    return Solution(*kernel.maximize(objective, start, *space.arrays, maxiter, tolerance))


def maximize(
    objective: Objective,
    space: ParameterSpace,
    start: Array,
    options: FitOptions,
    newton_solver: Callable[..., Solution] = maximize_newton,
) -> Solution:
    """Maximize `objective` by `options.method`, followed by `newton_solver`.

    Only Newton steps can confirm a constrained maximum.
    """
    if options.method == "newton" or not np.isfinite(objective.loglike(start)):
        return newton_solver(objective, space, start, options.maxiter)
    point, iterations = _maximize_with_scipy(objective, space, start, options)
    solution = newton_solver(objective, space, point, options.maxiter)
    return Solution(
        solution.params, solution.value, solution.converged, iterations + solution.iterations
    )


# SciPy's line searches swap the process's warning filters, so two must not overlap.
SCIPY_WARNINGS_LOCK = threading.RLock()


def _maximize_with_scipy(
    objective: Objective, space: ParameterSpace, start: Array, options: FitOptions
) -> tuple[Array, int]:
    curvature = np.abs(np.diag(objective.score_and_information(start)[1]))
    scale = np.where(space.free_mask, 1 / np.sqrt(np.where(curvature > 0, curvature, 1)), 0)
    baseline = objective.loglike(start)

    def to_params(scaled_step: Array) -> Array:
        return space.make_feasible(start + scale * scaled_step)

    def compute_loss(scaled_step: Array) -> float:
        return min(baseline - objective.loglike(to_params(scaled_step)), _MAX_LOSS)

    def compute_gradient(scaled_step: Array) -> Array:
        if compute_loss(scaled_step) == _MAX_LOSS:
            return np.zeros_like(scaled_step)
        return -scale * objective.score_and_information(to_params(scaled_step))[0]

    with np.errstate(all="ignore"), SCIPY_WARNINGS_LOCK:
        result = optimize.minimize(
            compute_loss,
            np.zeros(len(start)),
            jac=None if options.method in ("nm", "powell") else compute_gradient,
            method=SCIPY_METHODS[options.method],
            options={"maxiter": options.maxiter},
        )
    return (to_params(result.x) if result.fun <= 0 else start), int(result.nit)
