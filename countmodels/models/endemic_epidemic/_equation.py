"""An endemic-epidemic model on one sample: its means and distributions at any parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from countmodels._utils._typing import Array
from countmodels.distributions.families._family import Family
from countmodels.distributions.families._poisson import Poisson
from countmodels.distributions.links import LINKS
from countmodels.models.endemic_epidemic._dependence import Dependence
from countmodels.models.endemic_epidemic._likelihood import (
    CountDerivatives,
    NetworkMarginalLikelihood,
)
from countmodels.models.endemic_epidemic._means import NetworkMeans, NetworkSample
from countmodels.models.endemic_epidemic._parameters import NetworkParameters
from countmodels.models.endemic_epidemic._varying_negbin import VaryingNegativeBinomial
from countmodels.models.endemic_epidemic._weights import Network, NetworkWeights
from countmodels.models.multivariate_ingarch._two_stage import LatentIntervalModel
from countmodels.process._absorbed_terms import find_absorbed_columns


@dataclass(frozen=True)
class NetworkEquation:
    """`dependence` is None if the series are independent given the past."""

    sample: NetworkSample
    network: Network
    parameters: NetworkParameters
    dependence: Dependence | None

    @cached_property
    def absorbed_indices(self) -> list[int]:
        """The indices of the redundant coefficients, which a fit fixes at zero."""
        return [
            int(regression.coefficient_indices[regression.columns.index(column)])
            for regression in self.parameters.regressions
            if len(regression.intercepts) and regression.columns
            for column in find_absorbed_columns(
                self.sample, regression.columns, len(regression.intercepts) > 1
            )
        ]

    def build_means(self, params: Array) -> NetworkMeans:
        return NetworkMeans(self.sample, self.parameters, self.network, params)

    def build_weights(self, params: Array) -> NetworkWeights:
        return self.network.compute_weights(self.parameters.get_value(params, "decay"))

    def build_marginal_likelihood(self, free_mask: Array) -> NetworkMarginalLikelihood:
        return NetworkMarginalLikelihood(self.sample, self.parameters, self.network, free_mask)

    def find_all_zero_intercepts(self) -> Array:
        """Return the intercept indices of the units that have no cases."""
        intercept_indices = self.parameters.regressions[0].intercepts
        return (
            intercept_indices[np.nansum(self.sample.counts, axis=0) == 0]
            if len(intercept_indices) > 1
            else intercept_indices[:0]
        )

    def build_distribution_from_means(self, params: Array, means: Array) -> Family:
        if not self.parameters.structure.dispersion:
            return Poisson(means)
        return VaryingNegativeBinomial.from_power_variance(
            means, *self.parameters.get_variance_params(params)
        )

    def build_distribution(self, params: Array) -> Family:
        return self.build_distribution_from_means(
            params, self.sample.pad_rows(self.build_means(params).values, 1)
        )

    def build_latent_model(self, params: Array) -> LatentIntervalModel:
        start_index = self.sample.start_row
        return LatentIntervalModel(
            self.build_distribution(params)[start_index:],
            self.sample.counts[start_index:],
            LINKS["log"],
        )

    def compute_dependence_derivatives(
        self, latent: LatentIntervalModel, copula_params: Array
    ) -> tuple[CountDerivatives, Array]:
        """Differentiate the copula terms in each count's distribution, and in `copula_params`."""
        assert self.dependence is not None
        (mean_derivatives, *shape_derivatives), copula_scores = self.dependence.compute_derivatives(
            latent, copula_params
        )
        dispersion_derivatives = (
            shape_derivatives[0] * latent.distribution.excess
            if shape_derivatives
            else np.zeros(mean_derivatives.shape)
        )
        return CountDerivatives(mean_derivatives, dispersion_derivatives), copula_scores

    def compute_average_rates(self, params: Array) -> Array:
        """Return shape (3, series). With strong seasons, rates at mean covariates are far lower."""
        return self.parameters.compute_rates(params, self.sample.covariates).mean(axis=1)
