"""The diagnostic plot of a fitted panel model."""

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels._utils._typing import Array, Options
from countmodels.graphics import _canvas as canvas
from countmodels.graphics._checks import draw_acf
from countmodels.models.panel._diagnostics import ResidualProducts, compute_pearson_residuals
from countmodels.models.panel._fit import PanelFit, StaticDetails

_MAX_POINTS = 10_000
_MAX_LAG = 14
_POINT_STYLE: Options = {"color": canvas.BLUE, "markersize": 3, "alpha": 0.4, "rasterized": True}


def _compute_autocorrelations(fit: PanelFit, residuals: Array) -> pd.Series:
    """A static model's are corrected for the entity effects."""
    index = fit.sample.index
    lags = pd.RangeIndex(1, min(max(index.period_count // 2, 1), _MAX_LAG) + 1)
    if isinstance(fit.details, StaticDetails):
        products = ResidualProducts(fit.details.absorbed)
        return pd.Series([products.compute(lag)[1] for lag in lags], lags)
    lagged = [np.append(residuals, np.nan)[index.find_lagged_rows(lag)] for lag in lags]
    return pd.DataFrame(np.column_stack(lagged), columns=lags).corrwith(pd.Series(residuals))


def _draw_residuals_by_period(ax: Axes, fit: PanelFit, residuals: Array) -> None:
    time = fit.sample.table.time
    quantiles = (
        pd.Series(residuals).groupby(fit.sample.index.period_codes).quantile([0.1, 0.5, 0.9])
    )
    lower, median, upper = quantiles.unstack().reindex(range(len(time))).to_numpy().T
    x = canvas.to_x_values(time.index)
    ax.fill_between(x, lower, upper, color=canvas.BLUE, alpha=0.2, linewidth=0)
    ax.plot(x, median, color=canvas.BLUE)
    ax.axhline(0, color=canvas.GREY, linewidth=0.8)
    ax.set(title="Median residual, and central 80%", ylabel="Pearson residual")
    canvas.format_time(ax, time.index, 5)


def plot_panel_diagnostics(fit: PanelFit, figsize: tuple[float, float]) -> Figure:
    figure, axes = canvas.create_grid(2, 2, figsize)
    figure.suptitle(canvas.format_label(fit.sample.table.name))
    fitted_mask = fit.means > 0
    residuals = np.where(fitted_mask, compute_pearson_residuals(fit), np.nan)
    rows = np.flatnonzero(fitted_mask)
    rows = rows[:: len(rows) // _MAX_POINTS + 1]
    means = fit.means[rows]

    ax = axes[0, 0]
    ax.plot(means, fit.sample.counts[rows], ".", **_POINT_STYLE)
    ax.plot(*[[means.min(), means.max()]] * 2, color=canvas.GREY, linestyle="--", linewidth=0.8)
    ax.set_xscale("symlog", linthresh=1)
    ax.set_yscale("symlog", linthresh=1)
    ax.autoscale()
    ax.set(title="Counts and fitted means", xlabel="Fitted mean", ylabel="Count")

    ax = axes[0, 1]
    ax.plot(means, residuals[rows], ".", **_POINT_STYLE)
    ax.axhline(0, color=canvas.GREY, linewidth=0.8)
    ax.set(title="Residuals by mean", xlabel="Fitted mean", ylabel="Pearson residual", xscale="log")

    _draw_residuals_by_period(axes[1, 0], fit, residuals)
    draw_acf(axes[1, 1], _compute_autocorrelations(fit, residuals), fit.nobs)
    return figure
