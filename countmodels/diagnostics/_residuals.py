"""A fit's conditional distributions against its counts, after the `hold_back` periods."""

import numpy as np
import pandas as pd
lazy from matplotlib.figure import Figure

from countmodels._utils._exceptions import InputError
from countmodels._utils._parallel import make_generator
from countmodels._utils._typing import Array, Label, Labelled, Seed
from countmodels._utils._validation import validate_integer
from countmodels.diagnostics._calibration import (
    compute_pit_densities,
    compute_proper_scores,
    marginal_calibration,
    tabulate_frequencies,
)
from countmodels.diagnostics._outcomes import HypothesisTest
from countmodels.diagnostics._serial import run_ljung_box_test
from countmodels.estimation._moments import compute_sample_autocorrelations
from countmodels.graphics._checks import plot_checks
from countmodels.process._fit import Fit
from countmodels.process._protocols import CountProcess, HasARMA, HasDynamics

_MAX_PIT_BINS = 100_000
_MAX_FREQUENCY_BINS = 1000
_DEFAULT_PLOT_LAGS = 30
_PLOT_PIT_BINS = 10


class Residuals:
    def __init__(self, fit: Fit[CountProcess]) -> None:
        self._fit = fit
        self._sample = fit.process.sample
        self._layout = fit.panel.layout
        self._observed = self._sample.observed[self._sample.hold_back :]
        self.distribution = fit.process.build_distribution(fit.params)[self._sample.hold_back :]
        self.counts = self._observed.impute_censored(self.distribution)

    @property
    def raw(self) -> Array:
        return self.counts - self.distribution.mean

    @property
    def pearson(self) -> Array:
        return self.raw / np.sqrt(self.distribution.var)

    def draw_quantile_residuals(self, rng: Seed) -> Array:
        fractions = make_generator(rng).uniform(size=self.counts.shape)
        return self._observed.normal_scores(self.distribution, fractions)

    def compute_pit(self, bins: int) -> Labelled:
        if validate_integer("bins", bins, 2) > _MAX_PIT_BINS:
            raise InputError(f"bins must be at most {_MAX_PIT_BINS:,}, got {bins:,}.")
        edges = np.arange(bins + 1) / bins
        index = pd.IntervalIndex.from_breaks(edges, name="probability")
        densities = compute_pit_densities(*self._observed.cdf_limits(self.distribution), bins)
        return self._layout.label_time_series(densities, index)

    def compute_calibration(self) -> Labelled:
        thresholds, differences = marginal_calibration(self.distribution, self._observed)
        return self._layout.label_time_series(differences, pd.Index(thresholds, name="count"))

    def tabulate_frequencies(self, series: Label, bins: int) -> pd.DataFrame:
        series_indices = (
            range(self._layout.size) if series is None else [self._layout.get_series_index(series)]
        )
        if validate_integer("bins", bins, 2) > _MAX_FREQUENCY_BINS:
            raise InputError(f"bins must be at most {_MAX_FREQUENCY_BINS:,}, got {bins:,}.")
        return tabulate_frequencies(self.distribution, self._observed, list(series_indices), bins)

    def compute_scores(self) -> pd.DataFrame:
        """Return the proper scores. A period's joint score is repeated for each series."""
        fit = self._fit
        hold_back = self._sample.hold_back
        by_name = compute_proper_scores(self.distribution, self._observed)
        scores = {name: values.ravel() for name, values in by_name.items()}
        if self._layout.modes:
            joint = -fit.process.build_likelihood().loglikeobs(fit.params)[hold_back:]
            joint[np.isnan(self.counts).all(axis=1)] = np.nan
            scores["joint_log"] = np.repeat(joint, self._layout.size)
        return pd.DataFrame(scores, self._layout.build_long_index(fit.panel.time.index[hold_back:]))

    def run_ljung_box_test(self, lags: int | None) -> HypothesisTest:
        fit = self._fit
        fitted_lag_count = 0
        if fit.options and isinstance(fit.process, HasDynamics):
            fitted_lag_count = fit.process.build_dynamics(fit.params).param_count
        if fit.options and isinstance(fit.process, HasARMA):
            fitted_lag_count = sum(map(len, fit.process.get_arma_coefficients(fit.params)))
        return run_ljung_box_test(self.pearson, lags, fitted_lag_count, self._layout.columns)

    def plot(
        self, series: Label, lags: int | None, figsize: tuple[float, float], rng: Seed
    ) -> Figure:
        series_index = self._layout.get_series_index_or_first(series)
        pearson = self.pearson
        lags = (
            min(_DEFAULT_PLOT_LAGS, len(self.counts) // 2)
            if lags is None
            else validate_integer("lags", lags, 1)
        )
        correlations, _ = compute_sample_autocorrelations(pearson[:, [series_index]], lags)
        acf = pd.Series(correlations[:, 0], pd.RangeIndex(1, lags + 1))
        over_time = map(self._sample.label_periods, (self.counts, self.distribution.mean, pearson))
        counts, means, residuals, pit, calibration = (
            pd.DataFrame(values).iloc[:, series_index]
            for values in (*over_time, self.compute_pit(_PLOT_PIT_BINS), self.compute_calibration())
        )
        name = self._layout.columns[series_index]
        scores = self.draw_quantile_residuals(rng)[:, series_index]
        return plot_checks(name, counts, means, residuals, acf, pit, calibration, scores, figsize)
