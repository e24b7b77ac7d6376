"""The parameters of the multiplicative model, and its likelihood."""

import numbers
from typing import override

import numpy as np

from countmodels._cext.ingarch import censored_level
from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data
from countmodels.data._panel import Covariates
from countmodels.distributions.families._family import Family
from countmodels.models.ingarch._equation import FirstOrderRecursion, INGARCHEquation
from countmodels.models.ingarch._likelihood import INGARCHLikelihood
from countmodels.models.ingarch._recursion import PSEUDOCOUNT_FRACTION, MultiplicativeRecursion
from countmodels.process._missing_values import Periods
from countmodels.process._recursion import RecursiveSample
from countmodels.process._sample import Sample


def compute_default_pseudocount(sample: Sample) -> float:
    return PSEUDOCOUNT_FRACTION * float(np.nansum(sample.approximate_counts)) / max(sample.nobs, 1)


def parse_pseudocount(sample: Sample, pseudocount: Data) -> float:
    if pseudocount is None:
        return compute_default_pseudocount(sample)
    if not isinstance(pseudocount, numbers.Real) or not 0 <= float(pseudocount) < np.inf:
        raise InputError(f"pseudocount must be a finite number of at least 0, got {pseudocount!r}.")
    return float(pseudocount)


class MultiplicativeEquation(INGARCHEquation):
    """The covariates set the baseline, so none feeds back. The sample's link is the log."""

    mean_recursion: MultiplicativeRecursion

    def __init__(
        self,
        sample: RecursiveSample,
        family: type[Family],
        obs_lags: tuple[int, ...],
        mean_lags: tuple[int, ...],
        mean_recursion: MultiplicativeRecursion,
    ) -> None:
        external = [True] * len(sample.panel.design.names)
        super().__init__(
            sample,
            family,
            obs_lags,
            mean_lags,
            external,
            stationary=False,
            mean_recursion=mean_recursion,
        )
        self.pseudocount: float = mean_recursion.pseudocount.item()
        lower = self.space.lower.copy()
        upper = self.space.upper.copy()
        lower[self.lags] = mean_recursion.min_lag_coefficient
        upper[self.lags] = 1
        self.space = self.space.as_box(lower, upper)
        if len(obs_lags + mean_lags) > 1:
            sum_constraint = np.zeros((1, len(lower)))
            sum_constraint[:, self.lags] = 1
            self.space = self.space.with_constraints(sum_constraint, 1)

    def log_baseline(self, params: Array, covariates: Covariates) -> Array:
        return params[0] + covariates.exog @ params[self.exog] + covariates.offset

    @override
    def _build_first_order(
        self, params: Array, obs: float, mean: float, periods: Periods
    ) -> FirstOrderRecursion:
        baseline = np.exp(params[0] + periods.exog[:, 0] @ params[self.exog] + periods.offset[:, 0])
        slack = max(1 - obs - mean, 0)
        zeros = np.zeros(len(baseline))
        denominators = baseline + self.pseudocount
        gains = np.divide(obs, denominators, zeros.copy(), where=denominators > 1e-300)
        carries = obs + mean - gains * baseline
        return FirstOrderRecursion(False, slack, baseline, zeros, slack + zeros, carries, gains)


class MultiplicativeLikelihood(INGARCHLikelihood):
    equation: MultiplicativeEquation

    @override
    def _build_censored_kernel(self, family: type[Family] | None) -> censored_level.Likelihood:
        return censored_level.Likelihood(
            self.equation.pseudocount, *self._build_external_args(family)
        )
