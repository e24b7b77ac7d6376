"""The likelihood of a nonlinear INGARCH model."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import override

import numpy as np

from countmodels._cext.nonlinear import mean as nonlinear_mean
from countmodels._cext.nonlinear import recursion as kernel
from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.distributions.families._family import Family
from countmodels.distributions.links import LINKS
from countmodels.estimation._covariance import ZERO_LIKELIHOOD_MESSAGE
from countmodels.estimation._differences import compute_numerical_hessian
from countmodels.estimation._estimator import Likelihood
from countmodels.estimation._parameter_space import ParameterBlock, ParameterSpace, Role
from countmodels.models.nonlinear._means import NonlinearMean
from countmodels.models.nonlinear._sample import NonlinearSample
from countmodels.process._protocols import compute_independent_logpmf

INVALID_MEAN_HINT = "Change mean= or its parameters, or pass bounds=."


class NonlinearEquation:
    """The parameters are `mean_params`, then those in `exog`, and the family's `shapes`."""

    # The link through which the covariates act.
    link = LINKS["log"]

    def __init__(self, mean: NonlinearMean, family: type[Family], covariates: list[str]) -> None:
        self.mean = mean
        self.family = family
        mean_space = mean.space
        shape_bounds = family.shape_upper_bounds
        self.mean_params = slice(len(mean_space))
        self.exog = slice(len(mean_space), len(mean_space) + len(covariates))
        self.shapes = slice(self.exog.stop, None)
        mean_blocks = (
            ParameterBlock(role, [name], lower, upper)
            for role, name, lower, upper in zip(
                mean_space.roles, mean_space.names, mean_space.lower, mean_space.upper, strict=True
            )
        )
        box = ParameterSpace.from_blocks(
            *mean_blocks,
            ParameterBlock(Role.COVARIATE, covariates),
            ParameterBlock(Role.SHAPE, list(shape_bounds), 0, list(shape_bounds.values())),
        )
        constraint_matrix = np.pad(
            mean_space.constraint_matrix, [(0, 0), (0, len(box) - len(mean_space))]
        )
        self.space = replace(
            box, constraint_matrix=constraint_matrix, constraint_upper=mean_space.constraint_upper
        )

    def distribution_at(self, params: Array, means: Array) -> Family:
        return self.family(means, *params[self.shapes])


class NonlinearLikelihood(Likelihood):
    def __init__(self, equation: NonlinearEquation, sample: NonlinearSample) -> None:
        self.equation = equation
        self.sample = sample
        self.space = equation.space

    @property
    def switches(self) -> Array:
        """The count that sets each period's regime."""
        delay = self.equation.mean.delay
        return self.sample.get_switches(delay)[:-delay]

    def build_objective(self, mean: nonlinear_mean.Mean, family: type[Family]) -> kernel.Likelihood:
        sample = self.sample
        counts = sample.panel.counts[:, 0], sample.counts[:, 0], self.switches
        return kernel.Likelihood(
            mean, family.kernel(), *counts, *sample.design, sample.presample_row_count
        )

    @contextmanager
    def open_objective(self) -> Iterator[kernel.Likelihood]:
        """Yield a new kernel. Each has a workspace, so callers cannot share one."""
        with self.equation.mean.open_kernel() as mean:
            yield self.build_objective(mean, self.equation.family)

    @contextmanager
    def _open_finite_objective(self, params: Array) -> Iterator[kernel.Likelihood]:
        with self.open_objective() as objective:
            if not np.isfinite(objective.loglike(params)):
                raise InputError(ZERO_LIKELIHOOD_MESSAGE)
            yield objective

    def paths(self, params: Array) -> tuple[Array, Array, Array]:
        """The means, and z and the level with their pre-sample rows."""
        with self.open_objective() as objective:
            means, z, level = objective.paths(params)
        if (invalid_mask := np.isnan(means)).any():
            raise InputError(
                "The mean is negative or not finite at "
                f"{self.sample.panel.time.describe_row(int(invalid_mask.argmax()))}. "
                f"{INVALID_MEAN_HINT}"
            )
        return means, z, level

    def distribution(self, params: Array) -> Family:
        return self.equation.distribution_at(params, self.paths(params)[0][:, None])

    @override
    def loglikeobs(self, params: Array) -> Array:
        return compute_independent_logpmf(self.distribution(params), self.sample.counts)

    @override
    def loglike(self, params: Array) -> float:
        with self.open_objective() as objective:
            return objective.loglike(params)

    @override
    def score_obs(self, params: Array) -> Array:
        with self._open_finite_objective(params) as objective:
            return objective.by_period(params)[0]

    def compute_mean_jacobian(self, params: Array) -> Array:
        with self._open_finite_objective(params) as objective:
            return objective.by_period(params)[1] * objective.paths(params)[0][:, None]

    @override
    def hessian(self, params: Array) -> Array:
        with self._open_finite_objective(params) as objective:
            return compute_numerical_hessian(objective, params, self.space)

    @override
    def information(self, params: Array) -> Array:
        with self._open_finite_objective(params) as objective:
            return objective.expected_information(params)
