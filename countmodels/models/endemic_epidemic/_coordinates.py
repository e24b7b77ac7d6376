"""The coordinates in which the marginal likelihood is maximized and differentiated.

Covariates are centered and scaled, and the dispersions and the discount are logged. One more
coordinate, after the marginal parameters, is the center of any prior on the units' log dispersions.
"""

import numpy as np

from countmodels._utils._typing import Array
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.endemic_epidemic._means import NetworkSample
from countmodels.models.endemic_epidemic._parameters import NetworkParameters

# A dispersion of zero has this coordinate.
_MIN_LOG_DISPERSION = -60.0


class SolverCoordinates:
    """The covariates of a component with a fixed intercept are not centered."""

    def __init__(
        self, parameters: NetworkParameters, sample: NetworkSample, free_mask: Array
    ) -> None:
        self._parameters = parameters
        structure = parameters.structure
        self.marginal_param_count = len(parameters.space) - len(parameters.copula)
        self.has_prior = len(parameters.dispersions) > 1 and structure.dispersion_sd < np.inf
        self.size = self.marginal_param_count + self.has_prior
        self.centers = np.zeros(self.marginal_param_count)
        self.scales = np.ones(self.marginal_param_count)
        exog = sample.covariates.exog
        for regression in parameters.regressions:
            is_centered = len(regression.intercepts) > 0 and free_mask[regression.intercepts].all()
            for param_index, column in zip(
                regression.coefficient_indices, regression.columns, strict=True
            ):
                values = exog[:, :, column]
                self.centers[param_index] = center = values.mean() if is_centered else 0
                self.scales[param_index] = max(values.max() - center, center - values.min()) or 1
        self._log_indices = parameters.dispersions
        self._discount_indices = [
            k for name, k in parameters.dynamics.items() if name == "level.discount"
        ]

    def _scale_and_log(self, params: Array) -> Array:
        """Apply every transformation but the centering, so that it also maps bounds."""
        point = params[: self.marginal_param_count] * self.scales
        point[self._log_indices] = np.log(
            np.maximum(point[self._log_indices], np.exp(_MIN_LOG_DISPERSION))
        )
        point[self._discount_indices] = -np.log1p(-point[self._discount_indices])
        return point

    def to_point(self, params: Array) -> Array:
        point = self._scale_and_log(params)
        for regression in self._parameters.regressions:
            point[regression.intercepts] += (
                self.centers[regression.coefficient_indices]
                @ params[regression.coefficient_indices]
            )
        return (
            np.append(point, point[self._parameters.dispersions].mean())
            if self.has_prior
            else point
        )

    def build_box(self, space: ParameterSpace) -> ParameterSpace:
        names = space.names[: self.marginal_param_count]
        lower = self._scale_and_log(space.lower)
        upper = self._scale_and_log(space.upper)
        if self.has_prior:
            names += ("the typical dispersion",)
            lower = np.append(lower, _MIN_LOG_DISPERSION)
            upper = np.append(upper, np.inf)
        return ParameterSpace.from_bounds(names, lower, upper)

    def to_params(self, point: Array) -> Array:
        """Return the marginal parameters at `point`."""
        params = point[: self.marginal_param_count] / self.scales
        params[self._log_indices] = np.exp(params[self._log_indices])
        params[self._discount_indices] = -np.expm1(-params[self._discount_indices])
        for regression in self._parameters.regressions:
            params[regression.intercepts] -= (
                self.centers[regression.coefficient_indices]
                @ params[regression.coefficient_indices]
            )
        return params

    def compute_param_derivatives(self, params: Array) -> Array:
        """Return the derivative of each parameter in its coordinate."""
        derivatives = 1 / self.scales
        derivatives[self._log_indices] = params[self._log_indices]
        derivatives[self._discount_indices] = 1 - params[self._discount_indices]
        return derivatives

    def to_param_changes(self, params: Array, steps: Array) -> Array:
        """Convert small `steps`, shape (rows, coordinates), to changes in the parameters."""
        changes = steps[:, : self.marginal_param_count] * self.compute_param_derivatives(params)
        for regression in self._parameters.regressions:
            changes[:, regression.intercepts] -= (
                changes[:, regression.coefficient_indices]
                @ self.centers[regression.coefficient_indices]
            )[:, None]
        return changes

    def to_param_scores(self, params: Array, gradients: Array) -> Array:
        """Convert `gradients`, shape (rows, coordinates), to gradients in the parameters."""
        scores = gradients[:, : self.marginal_param_count] / self.compute_param_derivatives(params)
        for regression in self._parameters.regressions:
            intercept_scores = scores[:, regression.intercepts].sum(axis=1)
            scores[:, regression.coefficient_indices] += np.outer(
                intercept_scores, self.centers[regression.coefficient_indices]
            )
        return scores
