"""Validation before an endemic-epidemic fit, and warnings after it."""

import re

import numpy as np

from countmodels._utils._exceptions import (
    BoundaryWarning,
    InputError,
    NonStationaryWarning,
    SeparationWarning,
)
from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.endemic_epidemic._covariance import find_vanished_params
from countmodels.models.endemic_epidemic._equation import NetworkEquation
from countmodels.models.endemic_epidemic._growth import is_supercritical
from countmodels.models.endemic_epidemic._means import NetworkMeans
from countmodels.process import _identification as identification
from countmodels.process._protocols import FitWarning

# A rate has vanished somewhere if it is below this fraction of its unit's average.
_VANISHING_RATE_RATIO = 1e-6


def validate_identified(equation: NetworkEquation, space: ParameterSpace, copula: str) -> None:
    sample = equation.sample
    parameters = equation.parameters
    likelihood_mask = sample.likelihood_mask[sample.start_row :]
    exog = sample.covariates.exog
    identification.validate_sample_size(
        int(space.free_mask.sum()), int(likelihood_mask.sum()), 1, sample.nobs
    )
    has_lags = len(parameters.regressions) > 1
    identification.validate_variation(
        sample.counts, sample.panel.layout.series_names, has_lags, True
    )
    for regression in parameters.regressions:
        free_mask = space.free_mask[regression.coefficient_indices]
        values = exog[:, :, np.array(regression.columns, int)[free_mask]]
        names = np.array(space.names)
        design_matrix = (
            values[likelihood_mask.any(axis=1), 0]
            if exog.shape[1] == 1
            else values[likelihood_mask]
        )
        if len(regression.intercepts) > 1:
            identification.validate_pooled_rank(
                values, names[regression.coefficient_indices[free_mask]].tolist(), likelihood_mask
            )
        elif len(regression.intercepts):
            identification.validate_full_rank(
                design_matrix, names[regression.coefficient_indices[free_mask]].tolist()
            )
        elif (
            np.linalg.matrix_rank(design_matrix / np.abs(design_matrix).max(axis=0, initial=1e-300))
            < free_mask.sum()
        ):
            raise InputError(f"The terms of {regression.name}= are collinear. Remove one of them.")
    correlation_dims = {
        "unstructured": [likelihood_mask.shape[1]],
        "tensor": sample.panel.layout.shape,
    }
    if max(correlation_dims.get(copula, [0])) ** 2 >= sample.nobs * likelihood_mask.shape[1]:
        raise InputError(
            f"The {sample.nobs} periods cannot identify the correlations of copula={copula!r}. Use "
            "'equicorrelation'."
        )


def validate_nested(full: NetworkEquation, restricted: NetworkEquation) -> None:
    """Validate the nesting conditions that the fits' counts and covariates do not show."""

    def get_prior_sd(equation: NetworkEquation) -> float:
        parameters = equation.parameters
        return parameters.structure.dispersion_sd if len(parameters.dispersions) > 1 else np.inf

    def get_term_names(equation: NetworkEquation) -> set[str]:
        # Unit-specific parameters nest a common one, as a longer Fourier series nests a shorter.
        return {
            re.sub(r"\[.*|(fourier\([^,]*),.*", r"\1", name)
            for name in equation.parameters.space.names
        }

    has_graph = "neighbors" in restricted.parameters.structure.components
    if not get_term_names(restricted) <= get_term_names(full) or (
        has_graph and not full.network.has_same_graph(restricted.network)
    ):
        raise InputError(
            "The restricted model is not nested in this one: it has other terms or other weights. "
            "Use countmodels.compare()."
        )
    if get_prior_sd(full) != get_prior_sd(restricted):
        raise InputError(
            "Shrunk dispersions have no likelihood-ratio test: the models' effective "
            f"dispersion_sd values are {get_prior_sd(full):g} and {get_prior_sd(restricted):g}. "
            "Give both the same family and dispersion, or use dispersion='common'."
        )


def _check_vanishing_rates(
    equation: NetworkEquation, params: Array, space: ParameterSpace, rates: Array
) -> list[FitWarning]:
    sample = equation.sample
    warning_list = []
    vanished_mask = find_vanished_params(equation, params) & space.free_mask
    likelihood_mask = sample.likelihood_mask[sample.start_row :]
    for regression in equation.parameters.regressions:
        vanished_intercepts = vanished_mask[regression.intercepts]
        if len(vanished_intercepts) > 1 and vanished_intercepts.any():
            series_names = np.array(sample.panel.layout.series_names)[vanished_intercepts]
            message = (
                f"The background of {format_names(series_names, 6)} has no finite maximum "
                "likelihood estimate, since it explains no cases. Its rate is at a bound near "
                "zero, without a standard error. unit_effects='adaptive' avoids that."
            )
            warning_list.append(FitWarning(BoundaryWarning, message))
        elif vanished_intercepts.any():
            hint = f" Use {regression.name}=None." if regression.row else ""
            message = (
                f"The {regression.name} component explains no cases, so its estimates are at a "
                f"bound and have no standard errors. The other estimates are valid.{hint}"
            )
            warning_list.append(FitWarning(BoundaryWarning, message))
        if space.free_mask[regression.coefficient_indices].any() and not (
            len(vanished_intercepts) and vanished_intercepts.all()
        ):
            component_rates = rates[regression.row]
            mean_rate = (
                component_rates.mean()
                if len(vanished_intercepts) < 2 and regression.row
                else component_rates.mean(axis=0)
            )
            if (
                low_rate_mask := likelihood_mask
                & (component_rates < _VANISHING_RATE_RATIO * mean_rate)
            ).any():
                location = sample.panel.records.describe_location(
                    sample.pad_rows(low_rate_mask, False)
                )
                message = (
                    f"The {regression.name} component vanishes at {location}: a term selects only "
                    "counts that this component does not explain, so that estimate may not be "
                    "finite. Forecasts are valid, but use fewer terms to interpret the effects."
                )
                warning_list.append(FitWarning(SeparationWarning, message))
    return warning_list


def check_network_fit(
    equation: NetworkEquation, params: Array, space: ParameterSpace, means: NetworkMeans
) -> list[FitWarning]:
    warning_list = _check_vanishing_rates(equation, params, space, means.rates)
    typical_covariates = equation.sample.covariates.average_periods()
    _, own_rates, neighbor_rates = equation.parameters.compute_rates(params, typical_covariates)[
        :, 0
    ]
    if is_supercritical(own_rates, neighbor_rates, means.weights):
        message = (
            "The reproduction number is above 1 even at the average covariates, so long forecasts "
            "diverge. Inspect reproduction_number(), and forecast only a few steps."
        )
        warning_list.append(FitWarning(NonStationaryWarning, message))
    return warning_list
