"""The calibration of many series' latest one-step forecasts."""

import numpy as np
import pandas as pd
from scipy import special, stats
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels._utils._exceptions import InputError
from countmodels._utils._report import Table
from countmodels._utils._typing import Array
from countmodels.diagnostics._calibration import compute_pit_densities
from countmodels.diagnostics._outcomes import HypothesisTest
from countmodels.effects._components import build_component_table
from countmodels.graphics import _canvas as canvas
from countmodels.models.pooled._distributions import compute_map_cdf
from countmodels.models.pooled._fit import PooledFit
from countmodels.models.pooled._shocks import RECENT_PERIODS

_MIN_PERIODS = 10
# The number of series in the summary's table, and of bins in the histogram of p-values.
_MAX_LISTED_SERIES = 10
_PVALUE_BIN_COUNT = 20
# The statistic is the proportion of the series that reject at this significance level.
_SIGNIFICANCE_LEVEL = 0.05
_MIN_TAIL_PROBABILITY = 1e-9


class CalibrationTest(HypothesisTest):
    """Its table has a row for each of very many series."""

    def _build_tables(self) -> list[Table]:
        assert self.table is not None
        listed_count = min(len(self.table), _MAX_LISTED_SERIES)
        title = f"The worst {listed_count} of {len(self.table):,} series"
        return [Table.from_frame(self.table.iloc[:listed_count], title)]

    def plot(self, ax: Axes | None = None) -> Figure:
        """A histogram of the series' p-values, which is flat if all are calibrated."""
        assert self.table is not None
        figure, ax = canvas.get_or_create_axes(ax, (7, 4))
        ax.hist(
            self.table["pvalue"].dropna(),
            np.linspace(0, 1, _PVALUE_BIN_COUNT + 1).tolist(),
            color=canvas.BLUE,
            alpha=0.6,
        )
        ax.axhline(
            self.table["pvalue"].count() / _PVALUE_BIN_COUNT, color=canvas.GREY, linestyle="--"
        )
        ax.set(title=self.title, xlabel="P-value", ylabel="Series")
        canvas.set_integer_ticks(ax)
        return figure


def compute_recent_cdfs(fit: PooledFit) -> tuple[Array, Array]:
    """Return the CDF at each recent count minus 1 and at the count, each (series, periods)."""
    period_count = min(fit.means.shape[1], RECENT_PERIODS)
    lower_cdf, upper_cdf = np.empty((2, len(fit.means), period_count))
    for chunk in fit.sample.split_into_chunks(np.arange(len(fit.means)), period_count):
        counts = fit.table.counts[chunk, -period_count:]
        distribution_args = (
            fit.means[chunk, -period_count:].astype(float),
            fit.states[chunk].dispersion_index,
            fit.compute_distribution_weights(chunk),
        )
        lower_cdf[chunk] = compute_map_cdf(counts - 1, *distribution_args)
        upper_cdf[chunk] = compute_map_cdf(counts, *distribution_args)
    return lower_cdf, upper_cdf


def compute_pit_histogram(lower_cdf: Array, upper_cdf: Array, bins: int) -> pd.Series:
    """Return the PIT histogram pooled over all the series."""
    densities = compute_pit_densities(lower_cdf.reshape(-1, 1), upper_cdf.reshape(-1, 1), bins)[
        :, 0
    ]
    return pd.Series(
        densities, pd.IntervalIndex.from_breaks(np.linspace(0, 1, bins + 1)), name="pit"
    )


def draw_quantile_residuals(lower_cdf: Array, upper_cdf: Array, rng: np.random.Generator) -> Array:
    return special.ndtri(
        np.clip(
            lower_cdf + rng.random(lower_cdf.shape) * (upper_cdf - lower_cdf),
            _MIN_TAIL_PROBABILITY,
            1 - _MIN_TAIL_PROBABILITY,
        )
    )


def run_calibration_test(fit: PooledFit, rng: np.random.Generator) -> HypothesisTest:
    """Test that the residuals have mean 0, variance 1 and no first autocorrelation."""
    residuals = draw_quantile_residuals(*compute_recent_cdfs(fit), rng)
    # Each has variance 1 under the model.
    moments = np.array(
        [residuals, (residuals**2 - 1) / np.sqrt(2), residuals * np.roll(residuals, 1, axis=1)]
    )
    moments[2, :, 0] = np.nan
    observation_counts = (~np.isnan(moments)).sum(axis=2)
    moments = np.nan_to_num(moments)
    with np.errstate(invalid="ignore"):
        means = np.where(
            observation_counts >= _MIN_PERIODS, moments.sum(axis=2) / observation_counts, np.nan
        )
    pvalues = stats.chi2.sf((observation_counts * means**2).sum(axis=0), len(moments))
    tested_mask = ~np.isnan(pvalues)
    if not tested_mask.any():
        raise InputError(
            f"test_gof needs a series with at least {_MIN_PERIODS} consecutive pairs of one-step "
            f"residuals, got at most {observation_counts[2].max()}. Fit more periods."
        )
    columns = {"bias": means[0], "variance": 1 + np.sqrt(2) * means[1], "autocorrelation": means[2]}
    table = pd.DataFrame(columns | {"pvalue": pvalues}, fit.table.labels)
    # Simes's rule holds when series share their shocks.
    sorted_pvalues = np.sort(pvalues[tested_mask])
    pvalue = float(
        (sorted_pvalues * len(sorted_pvalues) / np.arange(1, len(sorted_pvalues) + 1)).min()
    )
    return CalibrationTest(
        "Calibration of the one-step forecasts",
        "every series' latest quantile residuals have mean 0, variance 1 and no autocorrelation",
        float((sorted_pvalues < _SIGNIFICANCE_LEVEL).mean()),
        pvalue,
        table=table.sort_values("pvalue", kind="stable"),
        notes=[
            "The statistic is the proportion of the series that reject at "
            f"{_SIGNIFICANCE_LEVEL:.0%}, and the p-value is Simes's. The distributions were "
            "selected on these counts, so the test is conservative. backtest() is out of sample."
        ],
    )


def compute_pooled_components(fit: PooledFit, series: int) -> pd.DataFrame:
    series_fit = fit.select_series(np.array([series]))
    block = series_fit.sample.build_chunk(np.array([0]))
    time = series_fit.table.time
    states = series_fit.states
    baseline = (block.sizes * states.effects.compute_factors(block.exog))[0]
    season = series_fit.sample.build_season_indices().compute_factors(states, len(time))[0]
    return build_component_table(
        time.index, block.counts[0], series_fit.means[0].astype(float), baseline, season, False
    )
