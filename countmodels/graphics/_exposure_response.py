"""Rate ratios by a covariate's value, and by lag."""

import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels.graphics import _canvas as canvas

# Fewer points than this are drawn with error bars, and not as a curve.
_MIN_CURVE_POINTS = 8
_LAG_COLORS = (canvas.BLUE, canvas.RED, "#2e8b57", "#8e44ad", "#d68910")
# Error bars of several values are this far apart, in lags.
_BAR_SPACING = 0.12


def _draw_ratios(ax: Axes, table: pd.DataFrame, color: str, label: str, shift: float = 0) -> None:
    x = table.index.to_numpy(float)
    if len(table) >= _MIN_CURVE_POINTS:
        ax.fill_between(x, table["lower"], table["upper"], color=color, alpha=0.2, linewidth=0)
        ax.plot(x, table["ratio"], color=color, label=label)
    else:
        ax.vlines(x + shift, table["lower"], table["upper"], color=color)
        ax.plot(x + shift, table["ratio"], "o", color=color, label=label)


def plot_exposure_response(
    cumulative: pd.DataFrame,
    lag_curves: dict[float, pd.DataFrame],
    reference: float,
    level: float,
    figsize: tuple[float, float],
) -> Figure:
    """Plot `cumulative`, indexed by value, and the `lag_curves` of some values if any has lags."""
    from matplotlib import ticker

    has_lags = any(len(curve) > 1 for curve in lag_curves.values())
    figure, axes = canvas.create_grid(1, 1 + has_lags, figsize)
    name = canvas.format_label(cumulative.index.name, 40)
    ratio_label = f"Rate ratio against {reference:.4g} ({100 * level:g}% interval)"
    for ax in axes.flat:
        ax.axhline(1, color=canvas.GREY, linewidth=0.6)
    ax = axes[0, 0]
    _draw_ratios(ax, cumulative, canvas.GREY, name)
    ax.axvline(reference, color=canvas.GREY, linewidth=0.6, linestyle=":")
    ax.set(xlabel=name, ylabel=ratio_label)
    if len(cumulative) < _MIN_CURVE_POINTS:
        ax.set_xticks(sorted({reference, *cumulative.index}))
        ax.margins(x=0.2)
    if has_lags:
        canvas.set_title(ax, "Cumulative")
        ax = axes[0, 1]
        for k, (value, curve) in enumerate(lag_curves.items()):
            shift = _BAR_SPACING * (k - (len(lag_curves) - 1) / 2)
            _draw_ratios(ax, curve, _LAG_COLORS[k % len(_LAG_COLORS)], f"{value:.4g}", shift)
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        ax.set_xlabel("Lag")
        canvas.set_title(ax, "By lag")
        ax.legend(title=name, frameon=False)
    return figure
