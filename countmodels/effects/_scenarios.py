"""Expected counts under hypothetical covariates, and their standard errors."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError, NonStationaryWarning, warn
from countmodels._utils._typing import Array
from countmodels.data._panel import Covariates, Panel
from countmodels.estimation._covariance import compute_matrix_root
from countmodels.process._fit import Fit
from countmodels.process._protocols import (
    CountProcess,
    HasARMA,
    HasBaseline,
    HasLatentLevel,
    Simulator,
    validate_dynamics,
)
from countmodels.process._simulators import LagSimulator, MeanSimulator

# A simulated mean uses about this many counts.
_SIMULATED_COUNTS = 400_000
# Simulations compare scenarios that differ by at least this much, so that noise is a small part.
_MIN_SIMULATED_CHANGE = 0.3
_MAX_BURN_IN = 8192
_PROBE_PERIODS = 50
_MIN_SIMULATED_PATHS = 100
# Below this mean, the simulation grows in inverse proportion to it, up to this factor.
_SMALL_MEAN = 5
_MAX_SAMPLE_FACTOR = 8
_INITIAL_BURN_IN_PER_LAG = 16
# The tolerances within which the means have converged.
_RELATIVE_TOLERANCE = 1e-7
_ABSOLUTE_TOLERANCE = 1e-12
_DIFFERENCE_STEP = 1e-5


class Scenarios:
    """Means given only the covariates, including their feedback through the counts.

    They are smooth in the parameters wherever the model allows. Under the log link that requires a
    plug-in recursion, which `compute_calibration_factor` corrects by simulation.
    """

    def __init__(self, fit: Fit[CountProcess]) -> None:
        self.fit = fit
        self._process = fit.process
        self._state = fit.process.get_initial_state(fit.params)
        probe = self._build_simulator(
            fit.params, fit.panel.covariates.average_periods().repeat_first_period(_PROBE_PERIODS)
        )
        if isinstance(fit.process, HasARMA | HasLatentLevel):
            self.is_plug_in = self.is_simulated = False
        elif isinstance(probe, MeanSimulator):
            self.is_plug_in = probe.exact_mean is None
            self.is_simulated = probe.plug_in_mean is None and self.is_plug_in
        else:
            exact = isinstance(probe, LagSimulator) and (
                probe.exact_mean or probe.exact_distribution()
            )
            self.is_plug_in = False
            self.is_simulated = not exact

    def _build_simulator(self, params: Array, covariates: Covariates) -> Simulator:
        # Levels that were fitted compensate for a change in the parameters, and so must follow it.
        state = self._process.get_initial_state(params) if "levels" in self._state else self._state
        return self._process.build_simulator(params, state, covariates)

    def simulate_means(
        self, params: Array, covariates: Covariates, sample_factor: float = 1
    ) -> Array:
        path_count = max(
            int(sample_factor * _SIMULATED_COUNTS) // covariates.offset.size, _MIN_SIMULATED_PATHS
        )
        return self._build_simulator(params, covariates).predict(path_count, 0).mean

    @cached_property
    def _compute_latent_means(self) -> Callable[[Array, Covariates], Array]:
        return cast(HasLatentLevel, self._process).build_scenario_means(self.fit.params)

    def compute_smooth_means(self, params: Array, covariates: Covariates) -> Array:
        if isinstance(self._process, HasLatentLevel):
            return np.nan_to_num(self._compute_latent_means(params, covariates))
        if isinstance(self._process, HasBaseline):
            return np.nan_to_num(np.exp(self._process.compute_log_baseline(params, covariates)))
        if isinstance(self._process, HasARMA):
            return np.nan_to_num(self._process.compute_marginal_mean(params, covariates))
        simulator = self._build_simulator(params, covariates)
        if isinstance(simulator, MeanSimulator) and simulator.plug_in_mean:
            return simulator.plug_in_mean()
        return self.simulate_means(params, covariates)

    def compute_calibration_factor(
        self, base: Covariates, changed: Covariates, contrast: Callable[[Array, Array], Array]
    ) -> float:
        """Return the ratio of a contrast's simulated value to its smooth value."""
        if self.is_simulated or not self.is_plug_in:
            return 1.0
        params = self.fit.params
        base_means = self.compute_smooth_means(params, base)
        changed_means = self.compute_smooth_means(params, changed)
        max_log_ratio = np.abs(log_ratio(changed_means, base_means)).max()
        if max_log_ratio == 0:
            return 1.0
        scale_factor = max(_MIN_SIMULATED_CHANGE / max_log_ratio, 1)
        changed = replace(changed, exog=base.exog + scale_factor * (changed.exog - base.exog))
        smooth_contrast = contrast(base_means, self.compute_smooth_means(params, changed))
        # Small counts are the noisiest, and the quickest to draw.
        sample_factor = float(
            np.clip(_SMALL_MEAN / max(base_means.mean(), 1e-9), 1, _MAX_SAMPLE_FACTOR)
        )
        simulated_contrast = contrast(
            *(self.simulate_means(params, x, sample_factor) for x in (base, changed))
        )
        return float(
            (simulated_contrast * smooth_contrast).sum() / max((smooth_contrast**2).sum(), 1e-300)
        )

    @cached_property
    def burn_in(self) -> int | None:
        """Periods until the means converge under typical covariates; None if they never do."""
        if isinstance(self._process, HasBaseline | HasARMA | HasLatentLevel):
            return 1
        params = self.fit.params
        typical = self.fit.panel.covariates.average_periods()
        dynamics = validate_dynamics(self._process).build_dynamics(params)
        if self.is_simulated:
            return dynamics.burn_in if dynamics.is_stationary else None
        # A second scenario shows slow dynamics even if the start happens to be the steady state.
        last_covariates = self.fit.panel.covariates[-1:]
        periods = _INITIAL_BURN_IN_PER_LAG * max(dynamics.combined_matrices, default=1)
        while periods <= max(_MAX_BURN_IN, dynamics.burn_in):
            try:
                paths = [
                    self.compute_smooth_means(params, x.repeat_first_period(2 * periods))
                    for x in (typical, last_covariates)
                ]
            except InputError:
                return None
            if all(
                np.allclose(path[periods:], path[-1], _RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE)
                for path in paths
            ):
                return periods
            periods *= 2
        return None

    def linearize(self, function: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Return `function` at the estimates, and its change along each covariance root column.

        The squares of the changes add up to its variance. A simulated function takes long steps.
        """
        params = self.fit.params
        space = self.fit.space
        root = compute_matrix_root(self.fit.cov)
        at_estimates = function(params)
        changes = []
        for axis in root.T[root.any(axis=0)]:
            if self.is_simulated:
                low, high = (function(space.make_feasible(params + k * axis)) for k in (-0.5, 0.5))
                changes.append(high - low)
            else:
                changes.append(
                    (function(params + _DIFFERENCE_STEP * axis) - at_estimates) / _DIFFERENCE_STEP
                )
        return at_estimates, np.reshape(changes, (len(changes), *at_estimates.shape))

    def has_standard_error(self, covariate: int) -> bool:
        fit = self.fit
        param_indices = self._process.get_covariate_indices(covariate)
        return not (np.isnan(fit.bse) & fit.space.free_mask)[param_indices].any()


def build_effect_scenarios(fit: Fit[CountProcess]) -> Scenarios:
    if not fit.panel.design.names:
        raise InputError("The model has no covariates, and so no effects. Add a term.")
    return Scenarios(fit)


def log_ratio(numerator: Array, denominator: Array) -> Array:
    """Return the log of the ratio, which is zero where both means are zero."""
    return np.log(np.maximum(numerator, 1e-300)) - np.log(np.maximum(denominator, 1e-300))


def with_values(covariates: Covariates, columns: list[int], values: Array | float) -> Covariates:
    exog = covariates.exog.copy()
    exog[:, :, columns] = values
    return replace(covariates, exog=exog)


def build_dummy_scenarios(
    panel: Panel, base: Covariates, covariate: int
) -> tuple[Covariates, Covariates] | None:
    """Return `base` with a dummy `covariate` at 0 and at 1. Its factor's other levels stay 0."""

    def is_dummy(columns: list[int]) -> bool:
        values = panel.covariates.exog[:, :, columns]
        return bool(np.isin(values, (0, 1)).all() and values.sum(axis=2).max() <= 1)

    if not is_dummy([covariate]):
        return None
    levels = next(columns for columns in panel.design.terms.values() if covariate in columns)
    off = with_values(base, levels if is_dummy(levels) else [covariate], 0)
    return off, with_values(off, [covariate], 1)


def build_covariate_index(panel: Panel, names: list[str] | None = None) -> pd.Index:
    """Return an index with one row per covariate, or each of `names`, and series."""
    return panel.layout.build_long_index(pd.Index(names or panel.design.names, name="covariate"))


def warn_of_no_long_run() -> None:
    warn(
        "The fitted process is not stationary, so effects have no long-run value. Use "
        "counterfactual(), or INGARCH with link='multiplicative'.",
        NonStationaryWarning,
    )
