"""The dynamics and identification check of AR and MA coefficients, keyed by lag."""

from collections.abc import Callable

import numpy as np
from scipy import special

from countmodels._utils._exceptions import IdentificationWarning
from countmodels.process._dynamics import LinearDynamics
from countmodels.process._protocols import FitWarning

# The p-value above which the lags have no clear effect.
_SIGNIFICANCE_LEVEL = 0.015


def build_arma_dynamics(ar: dict[int, float], ma: dict[int, float]) -> LinearDynamics:
    """With z the process and nu its prediction, the innovation is z - nu."""
    lags = sorted({*ar, *ma})
    obs = {lag: np.full((1, 1), ar.get(lag, 0) + ma.get(lag, 0)) for lag in lags}
    return LinearDynamics(1, obs, {lag: np.full((1, 1), -ma[lag]) for lag in ma}, exact=False)


def check_arma_cancellation(
    ar: dict[int, float], ma: dict[int, float], compute_likelihood_ratio: Callable[[], float]
) -> list[FitWarning]:
    """Without serial dependence, any AR term fits as well beside the MA term that cancels it.

    `compute_likelihood_ratio` returns the statistic against the model without lags.
    """
    shared_lags = [lag for lag in ar if lag in ma and ar[lag] * ma[lag] < 0]
    if not shared_lags or compute_likelihood_ratio() > special.chdtri(
        len(ar) + len(ma), _SIGNIFICANCE_LEVEL
    ):
        return []
    lag = max(shared_lags, key=lambda lag: abs(ar[lag]))
    message = (
        f"ar.L{lag} ({ar[lag]:.2f}) and ma.L{lag} ({ma[lag]:.2f}) cancel and are not jointly "
        "significant, so they are not identified and their standard errors are unreliable. Drop "
        "one of them."
    )
    return [FitWarning(IdentificationWarning, message)]
