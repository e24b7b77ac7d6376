"""The innovations of a matrix INAR: their marginal distributions and Gaussian copula."""

from typing import cast

import numpy as np

from countmodels._cext.matrix_inar import simulation as kernel
from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels._utils._validation import validate_element_count
from countmodels.copula._rectangle import is_definite
from countmodels.copula._structures import build_correlation_structure
from countmodels.data._layout import Layout
from countmodels.distributions._distribution import ConditionalDistribution
from countmodels.distributions._tables import find_unique_rows
from countmodels.distributions.families._poisson import Poisson
from countmodels.estimation._parameter_space import ParameterBlock, Role
from countmodels.models.matrix_inar._delaporte import Delaporte
from countmodels.models.matrix_inar._structures import validate_parameter_count
from countmodels.process._tables import ParameterTable, build_series_table

INNOVATIONS = ("poisson", "negbin")
USE_ML_HINT = "estimator='ml' keeps every coefficient non-negative."
# Truncating Mehler's series here changes a correlation by under 0.001 if the copula's is under 0.9.
HERMITE_TERM_COUNT = 48
# A dispersion without limit could make an innovation of any mean vanish in every period.
_MAX_DISPERSION = 1e4


class _MeanOnlyDistribution:
    """A placeholder distribution for when least squares gives a negative mean."""

    def __init__(
        self, mean: Array, innovations: MatrixInnovations, params: Array, innovation_means: Array
    ) -> None:
        self.mean = mean
        self._arguments = (innovations, params, innovation_means)

    def __getitem__(self, rows: slice | Array) -> ConditionalDistribution:
        innovations, params, innovation_means = self._arguments
        return innovations.build_distribution(
            params, self.mean[rows] - innovation_means[rows], innovation_means[rows]
        )

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        raise InputError(
            f"A mean is negative, so the probability distribution is undefined. {USE_ML_HINT}"
        )


def compute_hermite_coefficients(innovation_means: Array, dispersion: Array) -> Array:
    """Return each innovation's Hermite expansion in its normal score, (periods, series, terms)."""
    parameter_table = np.column_stack(
        [innovation_means.ravel(), np.broadcast_to(dispersion, innovation_means.shape).ravel()]
    )
    unique_indices, inverse_indices = find_unique_rows(parameter_table)
    means, dispersions = np.ascontiguousarray(parameter_table[unique_indices].T)
    coefficients = kernel.compute_hermite_coefficients(means, dispersions, HERMITE_TERM_COUNT)
    return coefficients[inverse_indices].reshape(*innovation_means.shape, HERMITE_TERM_COUNT)


def sum_mehler_series(products: Array, corr: Array) -> Array:
    """Return covariances from the products of two expansions' coefficients, along axis 0."""
    total = np.zeros(np.broadcast_shapes(products.shape[1:], corr.shape))
    for term in products[::-1]:
        total = (total + term) * corr
    return total


class MatrixInnovations:
    """The dispersions, then the copula's parameters, follow the mean's `mean_size` parameters."""

    def __init__(self, innovation: str, copula: str, layout: Layout, mean_size: int) -> None:
        self.name = innovation
        self.copula = copula
        self._layout = layout
        self.is_negbin = innovation == "negbin"
        series_count = layout.size
        pair_count = series_count * (series_count - 1) // 2 if copula == "unstructured" else 0
        self.shapes = slice(mean_size, mean_size + (series_count if self.is_negbin else 0))
        validate_parameter_count(self.shapes.stop + pair_count)
        if copula != "independent":
            validate_element_count(
                HERMITE_TERM_COUNT * series_count**2,
                "The copula's table of moments",
                "Use fewer series.",
            )
        self.structure = build_correlation_structure(copula, layout)
        self.dependence = slice(self.shapes.stop, None)

    @property
    def is_independent_poisson(self) -> bool:
        """Whether the innovations are independent Poisson counts."""
        return not self.is_negbin and self.structure is None

    def build_parameter_blocks(self) -> list[ParameterBlock]:
        series_names = self._layout.series_names if self.is_negbin else []
        blocks = [
            ParameterBlock(
                Role.SHAPE, [f"dispersion[{name}]" for name in series_names], 0, _MAX_DISPERSION
            )
        ]
        if (structure := self.structure) is not None:
            blocks.append(
                ParameterBlock(Role.COPULA, structure.names, structure.lower, structure.upper)
            )
        return blocks

    def build_tables(self) -> list[ParameterTable]:
        layout = self._layout
        start_index = self.shapes.start
        tables = []
        if self.is_negbin:
            tables.append(
                build_series_table("dispersion", start_index + np.arange(layout.size), layout)
            )
        if self.structure is not None and self.copula == "unstructured":
            owner = self.structure.param_indices
            indices = np.where(owner < 0, -1, owner + self.shapes.stop)
            tables.append(ParameterTable("copula", indices, layout.columns, layout.columns, True))
        return tables

    def find_series_params(self, mask: Array) -> Array:
        """Return the mask of dispersion and copula parameters specific to the series in `mask`."""
        masks = [mask if self.is_negbin else mask[:0]]
        if (structure := self.structure) is not None:
            param_indices = np.arange(len(structure.names))
            is_pair = self.copula == "unstructured"
            masks.append(np.isin(param_indices, structure.param_indices[mask] if is_pair else []))
        return np.concatenate(masks)

    def get_dispersions(self, params: Array) -> Array:
        return params[self.shapes] if self.is_negbin else np.zeros(self._layout.size)

    def build_corr(self, params: Array) -> Array:
        if self.structure is None:
            return np.eye(self._layout.size)
        return self.structure.matrix(params[self.dependence])

    def validate(self, params: Array) -> None:
        if self.structure is not None and not is_definite(self.build_corr(params)):
            raise InputError(
                "The copula's correlation matrix is not positive definite. Use smaller "
                "correlations."
            )

    def build_distribution(
        self, params: Array, survivors: Array, innovation_means: Array
    ) -> ConditionalDistribution:
        """Return the distribution of the counts, given the survivor and innovation means."""
        mean = survivors + innovation_means
        if ((np.minimum(survivors, innovation_means) if self.is_negbin else mean) < 0).any():
            innovation_means = np.broadcast_to(innovation_means, mean.shape)
            return cast(
                ConditionalDistribution, _MeanOnlyDistribution(mean, self, params, innovation_means)
            )
        return (
            Delaporte(survivors, innovation_means, params[self.shapes])
            if self.is_negbin
            else Poisson(mean)
        )

    def compute_excess_covariance(self, params: Array, innovation_means: Array) -> Array:
        """Return one period's innovation covariance minus that of independent Poisson counts."""
        dispersion = self.get_dispersions(params)
        excess_covariance = np.zeros((len(innovation_means),) * 2)
        if self.structure is not None:
            terms = compute_hermite_coefficients(innovation_means[None], dispersion)[0].T
            excess_covariance = sum_mehler_series(
                terms[:, :, None] * terms[:, None], self.build_corr(params)
            )
        np.fill_diagonal(excess_covariance, dispersion * innovation_means**2)
        return excess_covariance
