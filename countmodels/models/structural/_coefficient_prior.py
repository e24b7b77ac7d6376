"""The prior of the intercept, the covariates' coefficients and the drift."""

import numpy as np

from countmodels._utils._typing import Array
from countmodels.models.structural._likelihood import StructuralLikelihood
from countmodels.models.structural._variance_prior import fit_growth_curve

_INTERCEPT_PRECISION = 1e-6
# The standard deviation of a covariate's effect across its range. It matters only where the
# counts say almost nothing, as when a term selects only zeros.
_COVARIATE_STD = 4
# For forecasts, the drift has Student's t distribution. Its scale is this much a year, or the
# second value over the whole sample if that is more.
_ANNUAL_DRIFT_SCALE = 0.04
_MIN_TOTAL_DRIFT_SCALE = 0.04
_DRIFT_DEGREES_OF_FREEDOM = 3
# A shrunk drift would bias an effect, so its scale is then this much over the whole sample.
_DIFFUSE_TOTAL_DRIFT_SCALE = 2
# The covariates could take up a trend if they explain this proportion of the time's variance.
# Above the second value they are a trend, and the drift is left out.
_MIN_CONFOUNDING = 0.05
_MAX_CONFOUNDING = 0.9999
_MIN_TRENDING_CONFOUNDING = 0.3
# A growth curve is steady if its final slope is this proportion of its average one. The drift's
# scale is then that average.
_MIN_STEADY_GROWTH = 0.7
_NEGLIGIBLE_SCALE = 1e-8


def _measure_confounding(design: Array) -> float:
    """Return the R-squared of the last column of `design`, regressed on the other columns."""
    centred = design[:, 1:] - design[:, 1:].mean(axis=0)
    centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    coefficients = np.linalg.lstsq(centred[:, :-1], centred[:, -1])[0]
    return float(centred[:, -1] @ centred[:, :-1] @ coefficients)


class CoefficientPrior:
    """Independent priors centred on zero. `is_for_effect` makes that of the drift diffuse."""

    def __init__(self, likelihood: StructuralLikelihood, is_for_effect: bool = False) -> None:
        equation = likelihood.equation
        design = likelihood.inputs.design
        self._precision = (np.ptp(design, axis=0) / _COVARIATE_STD) ** 2 + 1e-200
        self._precision[0] = _INTERCEPT_PRECISION
        self._drift_scale = None
        self.has_free_drift = False
        # Whether the covariates could take up a trend.
        self.is_confounded = False
        # Whether one of them trends without being a step.
        self.has_trending_covariate = False
        if not equation.has_drift:
            return
        self._precision[-1] = 0
        confounding = _measure_confounding(design) if len(likelihood.centre) else 0
        self._drift_scale = max(
            _ANNUAL_DRIFT_SCALE * (equation.period_days or 0) / 365.25,
            _MIN_TOTAL_DRIFT_SCALE / len(design),
        )
        self.has_free_drift = confounding <= _MAX_CONFOUNDING
        self.is_confounded = confounding > _MIN_CONFOUNDING
        self.has_trending_covariate = self.is_confounded and any(
            len(np.unique(design[:, k])) > 2
            and _measure_confounding(design[:, [0, k, -1]]) > _MIN_TRENDING_CONFOUNDING
            for k in range(1, design.shape[1] - 1)
        )
        if not self.has_free_drift:
            self._drift_scale = _NEGLIGIBLE_SCALE / len(design)
        elif is_for_effect or self.is_confounded:
            self._drift_scale = max(self._drift_scale, _DIFFUSE_TOTAL_DRIFT_SCALE / len(design))
        elif (curve := fit_growth_curve(likelihood)) is not None:
            slopes = np.diff(curve)
            if slopes[-1] * slopes.mean() > _MIN_STEADY_GROWTH * slopes.mean() ** 2:
                self._drift_scale = max(self._drift_scale, abs(slopes.mean()))

    def evaluate(self, coefficients: Array) -> tuple[float, Array]:
        """Return the log density, and the precision of the normal prior with the same gradient."""
        log_density = -self._precision[1:] @ coefficients[1:] ** 2 / 2
        if self._drift_scale is None:
            return log_density, self._precision
        df = _DRIFT_DEGREES_OF_FREEDOM
        squared_scale = df * self._drift_scale**2
        precision = self._precision.copy()
        precision[-1] = (df + 1) / (squared_scale + coefficients[-1] ** 2)
        return log_density - (df + 1) / 2 * np.log1p(
            coefficients[-1] ** 2 / squared_scale
        ), precision
