"""Global maximization of a univariate INGARCH likelihood.

With the mean-lag coefficients fixed, the predictor is linear in the other parameters and the
likelihood is unimodal. Local maxima can therefore differ only in those coefficients, and arise when
past counts have little effect. In that case we scan the profile along each mean lag.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from countmodels._cext.ingarch.multistart import MultiStart, has_significant_effect
from countmodels._cext.optimizers.solver import Objective
from countmodels._utils._typing import Array
from countmodels.distributions.families._family import Family
from countmodels.distributions.families._poisson_mixture import PoissonMixture
from countmodels.estimation._maximize import (
    FitOptions,
    Solution,
    maximize,
    maximize_newton,
)
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.ingarch._equation import DIVERGENCE_THRESHOLD
from countmodels.models.ingarch._likelihood import INGARCHLikelihood, SolverObjective
from countmodels.models.ingarch._mixture import fit_mixture
from countmodels.models.ingarch._multistart import (
    MIN_MULTISTART_MAXITER,
    build_multistart,
    improve_solution,
)
from countmodels.process._family_validation import compute_static_start

_POSITIVE_GRID = np.array([0, 0.3, 0.55, 0.75, 0.87, 0.94, 0.975, 0.99, 0.997, 0.9995, 1])
_GRID = np.concatenate([-_POSITIVE_GRID[:0:-1], _POSITIVE_GRID])
# The sums of the obs and the mean coefficients at the first start.
_START_LAG_SUMS = (0.3, 0.3)
_CONSTRAINT_TOLERANCE = 1e-12


def find_global_maximum(
    likelihood: INGARCHLikelihood,
    family: type[Family],
    options: FitOptions,
    space: ParameterSpace,
    start: Array | None,
) -> Solution:
    """Maximize the likelihood under `family`, from `start` alone if it is given."""
    search = partial(_maximize_over_lags, likelihood, family, options)
    if family is PoissonMixture:
        return fit_mixture(likelihood, search, options, space, start)
    return search(space, start)


def _maximize_over_lags(
    likelihood: INGARCHLikelihood,
    family: type[Family],
    options: FitOptions,
    space: ParameterSpace,
    start: Array | None,
) -> Solution:
    objective = likelihood.build_solver_objective(family)
    if start is not None:
        return maximize(objective, space, start, options)
    scan = build_mean_lag_scan(likelihood, family, space)
    best = scan.run(objective, options)
    if (
        best.converged
        or not likelihood.equation.link.allows_negative
        or options.maxiter < MIN_MULTISTART_MAXITER
    ):
        return best
    ranges = np.ptp(likelihood.sample.panel.covariates.exog[:, 0], axis=0)
    return scan.fit_with_divergent_terms_fixed(objective, ranges, options) or best


def build_mean_lag_scan(
    likelihood: INGARCHLikelihood, family: type[Family], space: ParameterSpace
) -> MeanLagScan:
    sample = likelihood.sample
    equation = likelihood.equation
    level, shapes = compute_static_start(sample, family, equation.link)
    mean_z = sample.z[sample.likelihood_mask].sum() / sample.nobs
    return MeanLagScan(space, equation.obs, equation.mean, level, mean_z, shapes)


@dataclass(frozen=True)
class MeanLagScan:
    """`level` and `mean_z` are the averages of nu and z, which every start reproduces."""

    space: ParameterSpace
    obs: slice
    mean: slice
    level: float
    mean_z: float
    shapes: list[float]

    def build_start(self, space: ParameterSpace, obs_sum: float, mean_sum: float) -> Array:
        params = np.zeros(len(space))
        for lags, total in ((self.obs, obs_sum), (self.mean, mean_sum)):
            params[lags] = total / max(lags.stop - lags.start, 1)
        params[self.mean.stop :] = self.shapes
        params = space.make_feasible(params)
        params[0] = (
            self.level * (1 - params[self.mean].sum()) - self.mean_z * params[self.obs].sum()
        )
        return space.make_feasible(params)

    @property
    def _free_lag_indices(self) -> list[int]:
        return [k for k in range(self.mean.start, self.mean.stop) if self.space.free_mask[k]]

    def run(self, objective: Objective, options: FitOptions) -> Solution:
        start = self.space.validate_params(self.build_start(self.space, *_START_LAG_SUMS))
        best = maximize(objective, self.space, start, options)
        if options.maxiter < MIN_MULTISTART_MAXITER or self._has_significant_obs_effect(
            objective, best
        ):
            return best
        return improve_solution(best, objective, self.build_multistart(options.maxiter))

    def build_multistart(self, maxiter: int) -> MultiStart:
        lags = self._free_lag_indices
        starts = [self.build_start(self.space, 0, 0)]
        obs_lag_count = self.obs.stop - self.obs.start if len(lags) == 1 else 0
        grids = {lag: self._build_grid(lag, lags) for lag in lags}
        return build_multistart(
            self.space, maxiter, starts, slice(self.obs.start, self.mean.stop), grids, obs_lag_count
        )

    def fit_with_divergent_terms_fixed(
        self, objective: Objective, ranges: Array, options: FitOptions
    ) -> Solution | None:
        """Refit with each term that separates zeros fixed where their means are negligible.

        Through the mean lags, such a term would otherwise make the others diverge too.
        """
        lags = slice(self.obs.start, self.mean.stop)
        space = self.space
        static_space = space.fix_params(lags, space.make_feasible(np.zeros(len(space)))[lags])
        params = maximize_newton(
            objective, static_space, self.build_start(static_space, 0, 0), options.maxiter
        ).params
        effect_sizes = np.abs(params[1 : lags.start]) * ranges
        for index in 1 + np.argsort(-effect_sizes)[: (effect_sizes > DIVERGENCE_THRESHOLD).sum()]:
            space = space.fix_params([index], params[index])
            if (solution := maximize_newton(objective, space, params, options.maxiter)).converged:
                return solution
        return None

    def _has_significant_obs_effect(self, objective: Objective, solution: Solution) -> bool:
        lags = self._free_lag_indices
        if not solution.converged or not lags:
            return solution.converged
        if len(lags) > 1 or not isinstance(objective, SolverObjective):
            return False
        obs = self.obs.start, self.obs.stop - self.obs.start
        return has_significant_effect(objective, *obs, solution.params, *self.space.arrays)

    def _build_grid(self, lag: int, lags: list[int]) -> Array:
        low = self.space.lower[lag]
        high = self.space.upper[lag]
        grid = np.minimum(np.maximum(_GRID if low < 0 else _POSITIVE_GRID, low), high)
        fixed_space = self.space.fix_params(lags, 0)
        points = self.build_start(fixed_space, 0, 0)[None].repeat(len(grid), axis=0)
        points[:, lag] = grid
        points[:, 0] = np.clip(
            points[:, 0] - self.level * grid, fixed_space.lower[0], fixed_space.upper[0]
        )
        return points[
            (
                points @ fixed_space.constraint_matrix.T
                <= fixed_space.constraint_upper + _CONSTRAINT_TOLERANCE
            ).all(axis=1)
        ]
