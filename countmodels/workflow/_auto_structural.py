"""The part of `auto_fit` that rests on `UnobservedComponents`: its default model for one series,
and the allowance for trend and drift in the effects of any other.
"""

from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from countmodels._utils._exceptions import InputError, collect_warnings
from countmodels._utils._typing import Options
from countmodels.core._specification import get_fit, get_specification
from countmodels.data._panel import Panel
from countmodels.estimation._maximize import FitOptions
from countmodels.estimation._parameter_space import Role
from countmodels.models.structural._coefficient_prior import CoefficientPrior
from countmodels.models.structural._distribution import NormalPredictorMixture
from countmodels.models.structural._equation import SLOPE
from countmodels.models.structural._model import UnobservedComponents
from countmodels.models.structural._process import StructuralProcess
from countmodels.process._fit import Fit, fit_process
from countmodels.process._patterns import detect_running_totals
from countmodels.process._protocols import CountProcess, HasBaseline
from countmodels.workflow._candidates import compute_hqic_penalty

TREND_TERM = "trend()"
# Counts are tested further if their dispersion is this many standard errors below Poisson's.
_UNDERDISPERSION_SCORE = 2
# Squared Pearson residuals are capped at this, so that outliers do not hide underdispersion.
_MAX_SQUARED_RESIDUAL = 6
# Above this one-step variance of the log mean, a negative binomial model is tried too.
_MAX_LOG_VARIANCE = 1.5
# A model without covariates gets a trend if the drift is this many standard errors from zero.
_MIN_DRIFT_SCORE = 2
# For Poisson counts, the median is about 0.45.
_MAX_RUNNING_TOTAL_DISPERSION = 0.05
_TYPICAL_HORIZON = 28
_DRIFT_PARAMETERS = ("level.sd", "slope.sd", "slow_transient.sd")


def reject_running_total(panel: Panel) -> None:
    """Raise InputError for a series that only rises, and far more smoothly than counts could."""
    counts = panel.approximate_counts
    if not detect_running_totals(counts)[0]:
        return
    counts = counts[~np.isnan(counts)]
    second_differences = np.diff(counts, 2)
    # A second difference of independent Poisson counts has six times their variance.
    dispersion = np.median(second_differences**2 / (6 * counts[1:-1] + 1))
    # The increments of a total vary, unlike those of an arithmetic sequence.
    if second_differences.any() and dispersion < _MAX_RUNNING_TOTAL_DISPERSION:
        raise InputError(
            f"{panel.layout.name!r} never decreases, and is too smooth to be a count per period, "
            "so it is a running total. Fit its differences, from diff(), and sum their forecast "
            "with cumulative(). To fit it as it is, pass family=."
        )


class StructuralCandidate:
    """An `UnobservedComponents` model of `panel`, which is fitted on first use."""

    def __init__(self, panel: Panel, options: Options) -> None:
        self.model = UnobservedComponents(panel, **options)
        self.process = cast(StructuralProcess, get_specification(self.model).process)

    @cached_property
    def fit(self) -> Fit[StructuralProcess]:
        """The fit, whose warnings are issued only if it is selected."""
        with collect_warnings():
            return get_fit(self.model.fit())

    @property
    def criterion(self) -> float:
        """Hannan and Quinn's criterion. The variances, having priors, count as one parameter."""
        param_count = self.process.equation.coefficients.stop + 1
        return compute_hqic_penalty(param_count, self.fit.nobs) - 2 * self.fit.solution.value

    @property
    def table_row(self) -> dict[str, object]:
        return {
            "model": UnobservedComponents.__name__,
            "terms": "",
            "family": self.model.family,
            "obs_lags": "",
            "mean_lags": "",
            "parameters": len(self.fit.params),
            "llf": float(self.fit.solution.value),
            "hqic": float(self.criterion),
            "converged": bool(self.fit.solution.converged),
        }

    @cached_property
    def _baseline(self) -> NormalPredictorMixture:
        return self.process.build_baseline_distribution(self.fit.params)

    def is_lumpy(self) -> bool:
        """Return whether the log mean varies so much that its lognormal tail sets the mean."""
        if self.process.sample.panel.has_trials:
            return False
        return bool(np.nanmedian(self._baseline.log_variance) > _MAX_LOG_VARIANCE)

    def has_levelled_off(self) -> bool:
        """Return whether the series has stopped growing, while the volatile slope of its growth
        would still set the forecast's mean through the upper tail.
        """
        if self.process.sample.panel.design.names or "slope.sd" not in self.fit.space.names:
            return False
        state = self.fit.last_state
        transition, variances = self.process.equation.build_transition(self.fit.params)
        responses = np.cumsum(transition[SLOPE, SLOPE] ** np.arange(_TYPICAL_HORIZON))
        slope = state["mean"][SLOPE] + self.fit.params[self.fit.space.names.index("drift")]
        return bool(
            variances[SLOPE] * responses @ responses > _MAX_LOG_VARIANCE
            and slope**2 < state["cov"][SLOPE, SLOPE] / 4
        )

    def may_be_underdispersed(self) -> bool:
        """Return whether the counts vary less about their predictions than Poisson counts would."""
        sample = self.process.sample
        if sample.panel.has_trials:
            return False
        means = self._baseline.mean
        counts = sample.approximate_counts
        valid_mask = sample.likelihood_mask & (means > 0)
        squares = (counts - means)[valid_mask] ** 2 / means[valid_mask]
        # The mean of a capped square, which falls below 1 as the counts become sparse.
        expected = np.minimum(1, means[valid_mask] * _MAX_SQUARED_RESIDUAL).mean()
        dispersion = np.minimum(squares, _MAX_SQUARED_RESIDUAL).mean()
        return bool(dispersion < expected - _UNDERDISPERSION_SCORE * np.sqrt(2 / len(squares)))

    def _fit_without(self, *names: str) -> Fit[StructuralProcess]:
        """Fit with those standard deviations in `names` that the model has fixed at zero."""
        fixed = {name: 0.0 for name in names if name in self.process.space.names}
        with collect_warnings():
            return fit_process(self.process, FitOptions("map", fixed=fixed), "averaged")

    def needs_trend_term(self) -> bool:
        """Return whether a model with a fixed baseline needs a trend, for its effects to hold."""
        if not CoefficientPrior(self.process.build_likelihood()).has_free_drift:
            return False
        if self.process.sample.panel.design.names:
            return True
        if self.has_levelled_off():
            return False
        # A varying slope would carry a steady trend too, and leave the drift insignificant.
        fit = self._fit_without("slope.sd")
        return bool(abs(fit.tvalues[fit.space.names.index("drift")]) > _MIN_DRIFT_SCORE)

    def allow_for_drift(self, fit: Fit[CountProcess]) -> None:
        """Widen the covariates' standard errors in `fit` by the factor that drift adds in this
        model, over a linear trend alone.
        """
        names = self.process.sample.panel.design.names
        if not (names and self.model.trend):
            return
        try:
            with collect_warnings():
                stable_fit = self._fit_without(*_DRIFT_PARAMETERS)
                ratios = (self.fit.bse / stable_fit.bse)[self.fit.space.select(Role.COVARIATE)]
        except InputError:
            return
        if isinstance(fit.process, HasBaseline):
            # The coefficients are log rate ratios in both, so their errors can be compared.
            rows = slice(1, 1 + len(names))
            own_errors = np.sqrt(fit.covariance.matrix.diagonal()[rows])
            ratios = np.fmax(ratios, self.fit.bse[rows] / own_errors)
        factors = np.ones(len(fit.params))
        for covariate, ratio in enumerate(np.fmax(ratios, 1)):
            factors[fit.process.get_covariate_indices(covariate)] = ratio
        note = "The covariates' standard errors allow for a drifting level; trend=False omits that."
        fit.covariance = replace(
            fit.covariance,
            matrix=fit.covariance.matrix * np.outer(factors, factors),
            notes=[*fit.covariance.notes, note],
        )
