"""The parameters of a count regression with a Gaussian ARMA copula, and its latent state."""

from collections.abc import Sequence

import numpy as np

from countmodels._cext.arma.latent import filter as quadrature
from countmodels._cext.arma.latent.arma import ARMA
from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.data._panel import Covariates
from countmodels.distributions.families._family import Family
from countmodels.distributions.links._link import Link
from countmodels.estimation._parameter_space import (
    ParameterBlock,
    ParameterSpace,
    Role,
    validate_parameter_count,
)
from countmodels.models.arma._latent_distribution import LatentScoreMixture
from countmodels.process._family_validation import build_family
from countmodels.process._protocols import State

# Nearer to 1, the innovation is too small for the quadrature to resolve.
_MAX_AR_COEFFICIENT = 0.999


class LatentEquation:
    """The parameter layout: the intercept, `exog`, the family's `shapes`, `ar` and `ma`.

    A state is the distribution of the next state-space vector: a Gaussian mixture with "weights",
    "means" and one "cov". An empty state is the stationary distribution.
    """

    def __init__(
        self, covariates: Sequence[str], family: type[Family], link: Link, order: tuple[int, int]
    ) -> None:
        p, q = order
        shape_bounds = family.shape_upper_bounds
        self.family = family
        self.link = link
        self.order = order
        self.exog = slice(1, 1 + len(covariates))
        self.shapes = slice(self.exog.stop, self.exog.stop + len(shape_bounds))
        self.ar = slice(self.shapes.stop, self.shapes.stop + p)
        self.ma = slice(self.ar.stop, None)
        self.lags = slice(self.ar.start, None)
        validate_parameter_count(self.ar.stop + q)
        ar_bound = _MAX_AR_COEFFICIENT if p == 1 else np.inf
        ma_bound = 1 if q == 1 else np.inf
        self.space = ParameterSpace.from_blocks(
            ParameterBlock(Role.INTERCEPT, ["Intercept"]),
            ParameterBlock(Role.COVARIATE, covariates),
            ParameterBlock(Role.SHAPE, list(shape_bounds), 0, list(shape_bounds.values())),
            ParameterBlock(
                Role.ARMA_LAG, [f"ar.L{lag + 1}" for lag in range(p)], -ar_bound, ar_bound
            ),
            ParameterBlock(
                Role.ARMA_LAG, [f"ma.L{lag + 1}" for lag in range(q)], -ma_bound, ma_bound
            ),
        )

    def build_kernel(self) -> ARMA:
        return ARMA(*self.order)

    def compute_matrices(self, params: Array) -> tuple[Array, Array, Array]:
        """Return the padded AR coefficients, innovation loadings and stationary covariance."""
        if (matrices := self.build_kernel().matrices(params[self.lags])) is None:
            raise InputError(
                f"The AR coefficients {params[self.ar].tolist()} are not stationary, so the latent "
                "process cannot have unit variance. Use smaller values."
            )
        return matrices

    def build_marginal(self, params: Array, covariates: Covariates) -> Family:
        """Return the marginal distribution of each count, given only its covariates."""
        offset = covariates.offset
        eta = params[0] + covariates.exog @ params[self.exog]
        with np.errstate(over="ignore"):
            means = self.link.mean(eta, offset)
        return build_family(self.family, means, params[self.shapes], offset, eta)

    def resolve_state(self, params: Array, state: State) -> State:
        """Return `state`, or the stationary distribution if `state` is empty."""
        cov = self.compute_matrices(params)[2]
        return state or {"weights": np.ones(1), "means": np.zeros((1, len(cov))), "cov": cov}

    def run_filter(
        self, params: Array, state: State, limits: Array, store_distributions: bool = False
    ) -> tuple[Array, LatentScoreMixture, State]:
        """Return each interval's log-probability and latent distribution, given earlier ones."""
        start = self.resolve_state(params, state)
        terms, (weights, means, sd), (last_weights, last_means, cov) = quadrature.run_filter(
            self.build_kernel(),
            params[self.lags],
            np.ascontiguousarray(limits),
            start["weights"],
            start["means"],
            start["cov"],
            store_distributions,
        )
        scores = LatentScoreMixture(weights.T[:, None], means.T[:, None], sd[:, None, None])
        return terms, scores, {"weights": last_weights, "means": last_means, "cov": cov}

    def make_invertible(self, params: Array) -> Array:
        """Return equivalent parameters with no MA root inside the unit circle."""
        inverse_roots = np.roots([1, *params[self.ma]])
        params = params.copy()
        if (outside := np.abs(inverse_roots) > 1).any():
            inverse_roots[outside] = 1 / inverse_roots[outside].conj()
            params[self.ma] = np.poly(inverse_roots).real[1:]
        return params
