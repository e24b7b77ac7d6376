"""The score test for a change in level, in each of several series at once."""

from dataclasses import replace

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._parallel import ResamplingOptions
from countmodels._utils._typing import Array
from countmodels._utils._validation import format_names, validate_choice, validate_integer
from countmodels.diagnostics._bootstrap import run_parametric_bootstrap
from countmodels.diagnostics._change import (
    CHANGE_ALPHA,
    CHANGE_METHODS,
    CHANGE_STATISTICS,
    CONSTANT_INTERCEPT_NULL,
    ChangeTest,
    change_test,
    compute_gumbel_critical_value,
    compute_gumbel_pvalue,
    compute_unadjusted_variance,
)
from countmodels.diagnostics._familywise import MIN_OBSERVATIONS, MIN_REPLICATIONS, FamilyWiseTest
from countmodels.diagnostics._linearized import FiniteDifferencePlan, LinearizedRegression
from countmodels.process._fit import Fit
from countmodels.process._protocols import CountProcess, HasMeanJacobian

_MIN_VARIANCE = 1e-12
_MIN_RELATIVE_VARIANCE = 1e-6


class _ChangeStatisticPaths:
    """Each series' statistic for a change after each period: positive for a rise, NaN if none."""

    def __init__(self, fit: Fit[CountProcess], statistic: str) -> None:
        self._differences = FiniteDifferencePlan.from_fit(fit)
        self._statistic = statistic
        names = np.append(np.array(fit.space.names)[self._differences.param_indices], "")
        intercept_names = np.array(
            [f"Intercept[{series_name}]" for series_name in fit.panel.layout.series_names]
        )
        perturbed_names = np.char.replace(names, "endemic.Intercept[", "Intercept[")[
            self._differences.owners
        ]
        self._is_intercept = (perturbed_names == intercept_names[:, None]) | (
            perturbed_names == "Intercept"
        )
        # Without a level of its own, a series that always lay above its mean would seem to fall.
        self._rescaled_mask = ~self._is_intercept.any(axis=1) & bool(fit.panel.layout.modes)

    def _compute_level_derivatives(self, regression: LinearizedRegression) -> Array:
        """Return the derivative in each series' intercept or else in a factor of its mean."""
        jacobian = regression.jacobian[:, : self._is_intercept.shape[1]]
        derivatives = (self._is_intercept[:, None, :] @ jacobian)[:, 0]
        factor = np.nan_to_num(regression.means, posinf=0) * regression.scales
        return np.where(self._is_intercept.any(axis=1, keepdims=True), derivatives, factor)

    def build_regression(self, process: CountProcess, params: Array) -> LinearizedRegression:
        period_count = len(process.sample.counts)
        return LinearizedRegression(
            process, params, self._differences, _MIN_VARIANCE, period_count, self._rescaled_mask
        )

    def __call__(self, process: CountProcess, params: Array) -> Array:
        counts = process.sample.counts
        likelihood_mask = process.sample.likelihood_mask.T
        regression = self.build_regression(process, params)
        level_derivatives = self._compute_level_derivatives(regression)
        residuals = regression.residuals
        partial_information = np.cumsum(level_derivatives**2, axis=1)
        partial_count = likelihood_mask.cumsum(axis=1)
        total_information = partial_information[:, -1:]
        observation_count = partial_count[:, -1:]
        nonconstant_mask = np.fmax.reduce(counts) > np.fmin.reduce(counts)
        with np.errstate(divide="ignore", invalid="ignore"):
            if self._statistic == "T":
                variance = partial_information - regression.compute_explained_variance(
                    level_derivatives
                )
            else:
                variance = compute_unadjusted_variance(
                    self._statistic,
                    partial_information,
                    total_information,
                    partial_count,
                    observation_count,
                )
            identified_mask = (
                likelihood_mask
                & (partial_count < observation_count)
                & (variance > _MIN_RELATIVE_VARIANCE * total_information)
            )
            identified_mask &= nonconstant_mask[:, None]
            # The residuals' own variance stands for the dispersion that a refit would estimate.
            variance = variance * (residuals**2).sum(axis=1, keepdims=True) / observation_count
            sums = np.cumsum(level_derivatives * residuals, axis=1)
            return -sums / np.sqrt(np.where(identified_mask, variance, np.nan))


def _compute_path_maxima(paths: Array) -> Array:
    return np.fmax.reduce(np.abs(paths), axis=1, initial=0)


def _build_notes(names: list[str], tested_mask: Array) -> list[str]:
    notes = [
        "The p-values and critical values allow for the number of series: the family-wise error "
        "rate is 5%. The header describes the series with the strongest evidence."
    ]
    if not tested_mask.all():
        notes.append(
            f"Not tested, being constant or having fewer than {MIN_OBSERVATIONS} residual degrees "
            f"of freedom: {format_names(np.array(names)[~tested_mask], 6)}."
        )
    return notes


def run_series_change_test(
    fit: Fit[CountProcess], statistic: str, method: str, resampling: ResamplingOptions
) -> ChangeTest:
    """Test any process. A single series with analytic derivatives uses Hudecová's test."""
    layout = fit.panel.layout
    index = fit.panel.time.index
    if isinstance(fit.process, HasMeanJacobian) and not layout.modes:
        return change_test(fit, statistic, method, resampling)
    if validate_choice("method", method, CHANGE_METHODS) != "asymptotic":
        validate_integer("replications", resampling.replications, MIN_REPLICATIONS)
    compute_paths = _ChangeStatisticPaths(
        fit, validate_choice("statistic", statistic, CHANGE_STATISTICS)
    )
    signed_paths = compute_paths(fit.process, fit.params)
    # A penalty allows more parameters than periods, and then they can explain any change.
    signed_paths[
        compute_paths.build_regression(fit.process, fit.params).df_resid < MIN_OBSERVATIONS
    ] = np.nan
    tested_mask = np.asarray(~np.isnan(signed_paths).all(axis=1))
    if not tested_mask.any():
        raise InputError(
            f"test_change requires a nonconstant series with at least {MIN_OBSERVATIONS} periods "
            "more than its mean has parameters. Use simpler effects, or more data."
        )
    observed = _compute_path_maxima(signed_paths[tested_mask])
    observation_counts = fit.process.sample.likelihood_mask.sum(axis=0)[tested_mask]

    # Bonferroni's bound divides alpha among the Gumbel limits.
    asymptotic_pvalues = len(observation_counts) * np.array(
        list(map(compute_gumbel_pvalue, observed, observation_counts, strict=False))
    )
    pvalues = np.minimum(asymptotic_pvalues, 1)
    strongest_index = int(asymptotic_pvalues.argmin())
    replicates = None
    failures = 0
    critical_values = np.array(
        [
            compute_gumbel_critical_value(CHANGE_ALPHA / len(observation_counts), n)
            for n in observation_counts
        ]
    )
    if method != "asymptotic":
        options = fit.options if method == "refit" else None
        draws, failures = run_parametric_bootstrap(
            fit,
            lambda process, params: _compute_path_maxima(
                compute_paths(process, params)[tested_mask]
            ),
            options,
            resampling,
        )
        familywise = FamilyWiseTest.from_replicates(draws)
        pvalues = familywise.compute_pvalues(observed)
        critical_values = familywise.compute_critical_values(CHANGE_ALPHA)
        strongest_index = int(familywise.compute_scores(observed).argmax())
        replicates = (
            familywise.start[strongest_index]
            + familywise.scale[strongest_index] * familywise.max_scores
        )

    change_indices = np.nanargmax(np.abs(signed_paths[tested_mask]), axis=1)
    columns = {
        "statistic": observed,
        "critical_value": critical_values,
        "pvalue": pvalues,
        "change_point": pd.Series(index[change_indices], dtype=object),
        "direction": np.where(signed_paths[tested_mask, change_indices] > 0, "up", "down"),
    }
    table = pd.DataFrame(columns).set_axis(np.flatnonzero(tested_mask)).reindex(range(layout.size))
    rows = np.flatnonzero(fit.process.sample.likelihood_mask.any(axis=1))[:-1]
    paths = pd.DataFrame(np.abs(signed_paths).T[rows], index[rows], layout.columns)
    test = ChangeTest(
        f"Change-point test ({statistic})",
        "each series' intercept is the same in all periods",
        float(observed[strongest_index]),
        float(pvalues[strongest_index]),
        replicates=replicates,
        failures=failures,
        table=table.set_axis(layout.columns),
        notes=_build_notes(layout.series_names, tested_mask),
        path=paths.iloc[:, np.flatnonzero(tested_mask)[strongest_index]].copy(),
        paths=paths,
        critical_value=float(critical_values[strongest_index]),
        asymptotic_pvalue=float(min(asymptotic_pvalues.min(), 1)),
    )
    return (
        test if layout.modes else replace(test, null=CONSTANT_INTERCEPT_NULL, table=None, notes=[])
    )
