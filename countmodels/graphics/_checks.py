"""Plots that check a fit."""

import numpy as np
import pandas as pd
from scipy import special
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels._utils._typing import Array, Label, Options
from countmodels.graphics import _canvas as canvas

# The normal quantile for 95% reference bands.
_Z_95 = 1.96
# A histogram has a log scale if its values span more than this ratio.
_MAX_LINEAR_SCALE_RATIO = 100
# A correlogram with at least this many lags has smaller markers.
_MIN_DENSE_LAG_COUNT = 80


def draw_acf(ax: Axes, acf: pd.Series, nobs: int) -> None:
    ax.axhspan(-_Z_95 / np.sqrt(nobs), _Z_95 / np.sqrt(nobs), color=canvas.BLUE, alpha=0.15, lw=0)
    ax.vlines(acf.index, 0, acf, color=canvas.BLUE, linewidth=2)
    ax.axhline(0, color=canvas.GREY, linewidth=0.8)
    canvas.format_time(ax, acf.index)
    ax.set(title="Residual autocorrelation", xlabel="Lag", ylabel="Autocorrelation")


def draw_replicates(ax: Axes, replicates: Array, observed: float, label: str) -> None:
    bins: int | list[float] = canvas.HISTOGRAM_BIN_COUNT
    if min(replicates.min(), observed) > 0 and max(replicates.max(), observed) > (
        _MAX_LINEAR_SCALE_RATIO * replicates.min()
    ):
        bins = np.geomspace(
            replicates.min(), replicates.max(), canvas.HISTOGRAM_BIN_COUNT + 1
        ).tolist()
        ax.set_xscale("log")
    ax.hist(replicates, bins, color=canvas.BLUE, alpha=0.6, label="Bootstrap")
    ax.axvline(observed, color=canvas.RED, label="Observed")
    ax.set(xlabel=canvas.format_label(label, 40), ylabel="Replicates")
    canvas.set_integer_ticks(ax)


def draw_fitted(ax: Axes, observed: pd.Series, fitted: pd.Series, tick_count: int) -> None:
    x = canvas.to_x_values(observed.index)
    ax.plot(x, observed.to_numpy(), color=canvas.GREY, linewidth=0.7, label="Observed")
    ax.plot(x, fitted.to_numpy(), color=canvas.RED, linewidth=1, label="One-step mean")
    ax.set(ylabel="Count")
    canvas.set_integer_ticks(ax)
    canvas.format_time(ax, observed.index, tick_count)


def draw_pit(ax: Axes, pit: pd.Series, nobs: int) -> None:
    """The band is that of independent uniform values. PIT values of counts vary less."""
    half_width = _Z_95 * np.sqrt((len(pit) - 1) / max(nobs, 1))
    ax.axhspan(max(1 - half_width, 0), 1 + half_width, color=canvas.GREY, alpha=0.12, lw=0)
    ax.bar(pit.index.mid, pit.to_numpy(), 0.95 / len(pit), color=canvas.BLUE, alpha=0.6)
    ax.axhline(1, color=canvas.GREY, linestyle="--")
    ax.set(title="Probability integral transform", xlabel="Probability", ylabel="Density")


def plot_correlations(table: pd.DataFrame, title: str, level: float, ax: Axes | None) -> Figure:
    """`table` has the observed values by lag, and the model's with their limits."""
    is_user_axes = ax is not None
    figure, ax = canvas.get_or_create_axes(ax, (7, 3.8))
    lags = table.index.to_numpy()
    observed = table["observed"].to_numpy()
    lower = table["lower"].to_numpy()
    upper = table["upper"].to_numpy()
    fill_style: Options = {"color": canvas.BLUE, "alpha": 0.18}
    canvas.draw_band(
        ax, lags, lower, upper, True, label=f"Model's {100 * level:g}% range", **fill_style
    )
    ax.plot(lags, table["model"], "-", color=canvas.BLUE, label="Model")
    ax.vlines(lags, 0, observed, color=canvas.GREY, linewidth=0.8)
    marker_size = 4 if len(lags) < _MIN_DENSE_LAG_COUNT else 2
    ax.plot(lags, observed, "o", color=canvas.GREY, markersize=marker_size, label="Observed")
    outside_mask = (observed < lower) | (observed > upper)
    ax.plot(
        lags[outside_mask],
        observed[outside_mask],
        "D",
        color=canvas.RED,
        ms=marker_size,
        label="Outside",
    )
    ax.axhline(0, color=canvas.GREY, linewidth=0.8)
    ax.set(xlabel="Lag", ylabel="Correlation")
    canvas.set_title(ax, title)
    canvas.format_time(ax, table.index)
    canvas.add_legend(figure, ax, is_user_axes)
    return figure


def plot_rootogram(table: pd.DataFrame, title: str, ax: Axes | None) -> Figure:
    """`table` has the observed and expected frequencies, by the lowest count of each bin."""
    is_user_axes = ax is not None
    figure, ax = canvas.get_or_create_axes(ax, (7, 3.8))
    width = table.index[1] - table.index[0]
    x = table.index.to_numpy() + (width - 1) / 2
    observed, expected = np.sqrt(table.to_numpy().T)
    fill_style: Options = {"color": canvas.BLUE, "alpha": 0.4}
    ax.bar(x, observed, 0.9 * width, bottom=expected - observed, label="Observed", **fill_style)
    ax.plot(x, expected, ".-", color=canvas.RED, label="Expected")
    ax.axhline(0, color=canvas.GREY, linewidth=0.8)
    # The square root of a frequency has a standard deviation of about one half.
    ax.axhline(1, color=canvas.GREY, linestyle=":", linewidth=0.8, label="95% limits")
    ax.axhline(-1, color=canvas.GREY, linestyle=":", linewidth=0.8)
    bin_text = f", in bins of {width:,}" if width > 1 else ""
    ax.set_xlabel(f"Count{bin_text} (last bar: {table.index[-1]:,} or more)")
    ax.set_ylabel("Square root of frequency")
    canvas.set_title(ax, title)
    canvas.format_time(ax, table.index)
    canvas.add_legend(figure, ax, is_user_axes)
    return figure


def plot_checks(
    name: Label,
    observed: pd.Series,
    fitted: pd.Series,
    pearson: pd.Series,
    acf: pd.Series,
    pit: pd.Series,
    calibration: pd.Series,
    quantile_residuals: Array,
    figsize: tuple[float, float],
) -> Figure:
    figure, axes = canvas.create_grid(3, 2, figsize)
    figure.suptitle(canvas.format_label(name))
    x = canvas.to_x_values(observed.index)

    draw_fitted(axes[0, 0], observed, fitted, 5)
    axes[0, 0].set(title="Counts and fitted means")
    canvas.add_legend(figure, axes[0, 0])

    ax = axes[0, 1]
    ax.plot(x, pearson.to_numpy(), ".", color=canvas.BLUE, markersize=3)
    ax.axhline(0, color=canvas.GREY, linewidth=0.8)
    ax.set(title="Pearson residuals", ylabel="Residual")
    canvas.format_time(ax, observed.index, 5)

    draw_acf(axes[1, 0], acf, int(pearson.count()))

    draw_pit(axes[1, 1], pit, int(pearson.count()))

    ax = axes[2, 0]
    ax.step(calibration.index, calibration.to_numpy(), where="post", color=canvas.BLUE)
    ax.axhline(0, color=canvas.GREY, linestyle="--")
    y_limit = 1.1 * max(calibration.abs().max(), 0.01)
    ax.set_ylim(-y_limit, y_limit)
    ax.set(title="Marginal calibration", xlabel="Count", ylabel="Model minus\nempirical cdf")

    ax = axes[2, 1]
    sorted_residuals = np.sort(quantile_residuals[~np.isnan(quantile_residuals)])
    expected = special.ndtri((np.arange(len(sorted_residuals)) + 0.5) / len(sorted_residuals))
    ax.plot(expected, sorted_residuals, ".", color=canvas.BLUE, markersize=3)
    ax.axline((0, 0), slope=1, color=canvas.GREY, linestyle="--")
    ax.set(title="Quantile residuals", xlabel="Normal quantile", ylabel="Residual")
    return figure
