"""The Poisson mixture under a nonlinear mean, by the search and the checks of linear INGARCH."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

from countmodels._cext.nonlinear import mean as nonlinear_mean
from countmodels._cext.nonlinear import recursion as kernel
from countmodels._utils._typing import Array
from countmodels.distributions.families._family import Family
from countmodels.distributions.families._poisson_mixture import PoissonMixture
from countmodels.estimation._estimator import SearchFunction
from countmodels.estimation._maximize import FitOptions, Solution
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.ingarch import _mixture as linear
from countmodels.models.ingarch._likelihood import INGARCHLikelihood
from countmodels.models.nonlinear._likelihood import NonlinearLikelihood
from countmodels.models.nonlinear._search import maximize_locally
from countmodels.process._protocols import FitWarning


class _LinearLikelihoodAdapter:
    """Provides the part of `INGARCHLikelihood` that the mixture search and checks use."""

    def __init__(self, likelihood: NonlinearLikelihood, mean: nonlinear_mean.Mean) -> None:
        self._likelihood = likelihood
        self._mean = mean
        self.equation = likelihood.equation
        self.sample = likelihood.sample
        self.distribution = likelihood.distribution
        self.loglike = likelihood.loglike
        self.hessian = likelihood.hessian

    def build_solver_objective(self, family: type[Family] | None = None) -> kernel.Likelihood:
        return self._likelihood.build_objective(self._mean, family or self.equation.family)


@contextmanager
def _adapt_likelihood(likelihood: NonlinearLikelihood) -> Iterator[INGARCHLikelihood]:
    with likelihood.equation.mean.open_kernel() as mean:
        yield cast(INGARCHLikelihood, _LinearLikelihoodAdapter(likelihood, mean))


def maximize_over_shapes(
    likelihood: NonlinearLikelihood,
    maximize_over_mean: SearchFunction,
    options: FitOptions,
    space: ParameterSpace,
    start: Array | None,
) -> Solution:
    """Maximize under any family. Only the mixture needs more than `maximize_over_mean`."""
    if likelihood.equation.family is not PoissonMixture:
        return maximize_over_mean(space, start)
    with _adapt_likelihood(likelihood) as adapter:
        best = linear.fit_mixture(adapter, maximize_over_mean, options, space, start)
        if not best.params[likelihood.equation.shapes].all():
            return best
        return maximize_locally(adapter.build_solver_objective(), space, best.params, options)


def check_mixture(
    likelihood: NonlinearLikelihood, params: Array, space: ParameterSpace
) -> list[FitWarning]:
    if likelihood.equation.family is not PoissonMixture:
        return []
    with _adapt_likelihood(likelihood) as adapter:
        return linear.check_mixture(adapter, params, space)
