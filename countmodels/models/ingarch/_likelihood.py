"""The likelihood of an INGARCH model of one series."""

from typing import Any, override

import numpy as np

from countmodels._cext.ingarch import feedback
from countmodels._cext.ingarch import recursion as kernel
from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.distributions.families._family import Family
from countmodels.estimation._covariance import ZERO_LIKELIHOOD_MESSAGE
from countmodels.estimation._estimator import Likelihood
from countmodels.models.ingarch._equation import INGARCHEquation
from countmodels.models.ingarch._recursion import KernelArguments
from countmodels.process._family_validation import build_family
from countmodels.process._recursion import RecursiveSample

LikelihoodKernel = kernel.Likelihood | feedback.Likelihood
SolverObjective = kernel.SeriesLikelihood | feedback.Likelihood


class INGARCHLikelihood(Likelihood):
    def __init__(self, equation: INGARCHEquation, sample: RecursiveSample) -> None:
        self.equation = equation
        self.sample = sample
        self.space = equation.space

    def _build_feedback_args(
        self, family: type[Family] | None, external: list[bool], presample: float, early_z: Array
    ) -> tuple[Any, ...]:
        """Return the arguments of a kernel whose z depends on the parameters."""
        equation = self.equation
        panel = self.sample.panel
        upper = panel.counts if panel.upper is None else panel.upper
        return (
            (family or equation.family).kernel(),
            equation.link.kernel,
            panel.counts[:, 0],
            upper[:, 0],
            panel.covariates.exog[:, 0],
            panel.covariates.offset[:, 0],
            external,
            equation.terms,
            presample,
            early_z,
            self.sample.hold_back,
        )

    def _build_external_args(self, family: type[Family] | None) -> tuple[Any, ...]:
        """Return kernel arguments with every term external, and a recursion that starts at zero."""
        external = [True] * self.equation.exog.stop
        return self._build_feedback_args(
            family, external, 0, np.zeros(self.sample.panel.design.max_lag)
        )

    def _build_kernel_arguments(self, family: type[Family] | None) -> KernelArguments:
        sample = self.sample
        panel = sample.panel
        recursion = self.equation.mean_recursion
        return KernelArguments(
            dynamics=self.equation.kernel,
            family=(family or self.equation.family).kernel(),
            counts=panel.counts[:, 0],
            z=recursion.get_inputs(sample)[:, 0],
            exog=panel.covariates.exog[:, 0],
            offset=panel.covariates.offset[:, 0],
            presample=recursion.get_presample(sample),
            first=panel.design.max_lag,
            hold_back=sample.hold_back,
        )

    def build_replicate_objective(
        self, counts: Array, z: Array, presample: float
    ) -> kernel.SeriesLikelihood:
        """Build a solver's kernel for other uncensored `counts`, with the same covariates."""
        arguments = self._build_kernel_arguments(None)
        return self.equation.mean_recursion.build_solver_kernel(
            arguments._replace(counts=counts, z=z, presample=presample)
        )

    def _build_censored_kernel(self, family: type[Family] | None) -> feedback.Likelihood:
        sample = self.sample
        external = [False, *self.equation.external.tolist()]
        early_z = sample.z[: sample.panel.design.max_lag, 0]
        return feedback.Likelihood(
            *self._build_feedback_args(family, external, sample.presample[0], early_z)
        )

    def objective(self, family: type[Family] | None = None) -> LikelihoodKernel:
        """Build a new kernel. Each has a workspace, so callers cannot share one."""
        if self.sample.panel.upper is not None:
            return self._build_censored_kernel(family)
        return self.equation.mean_recursion.build_scalar_kernel(
            self._build_kernel_arguments(family)
        )

    def build_solver_objective(self, family: type[Family] | None = None) -> SolverObjective:
        """Build a kernel for a solver, which needs only sums over the periods."""
        if self.sample.panel.upper is not None:
            return self._build_censored_kernel(family)
        return self.equation.mean_recursion.build_solver_kernel(
            self._build_kernel_arguments(family)
        )

    def distribution(self, params: Array) -> Family:
        equation = self.equation
        eta = self.objective().paths(params)[0][:, None]
        offset = self.sample.panel.covariates.offset
        shapes = params[equation.shapes]
        return build_family(equation.family, equation.link.mean(eta, offset), shapes, offset, eta)

    @override
    def loglikeobs(self, params: Array) -> Array:
        return self.sample.observed.logpmf(self.distribution(params)).sum(
            axis=1, where=self.sample.likelihood_mask
        )

    @override
    def loglike(self, params: Array) -> float:
        return self.objective().loglike(params)

    @override
    def score(self, params: Array) -> Array:
        return self.objective().score_and_information(params)[0]

    @override
    def score_obs(self, params: Array) -> Array:
        return self.objective().score_obs(params)

    @override
    def hessian(self, params: Array) -> Array:
        return -self.objective().score_and_information(params)[1]

    @override
    def information(self, params: Array) -> Array:
        if self.sample.panel.upper is not None:
            raise NotImplementedError(
                "The Fisher information of censored counts depends on the censoring mechanism, "
                "which is unknown."
            )
        return self.fallback_information(params)

    @override
    def fallback_information(self, params: Array) -> Array:
        return self.objective().expected_information(params)

    @override
    def compute_information_and_opg(self, params: Array) -> tuple[Array, Array]:
        try:
            return self.build_solver_objective().compute_information_and_opg(params)
        except ValueError:
            raise InputError(ZERO_LIKELIHOOD_MESSAGE) from None
