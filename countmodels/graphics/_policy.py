"""Plots of event studies and synthetic controls."""

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels._utils._typing import Array, Options
from countmodels.graphics import _canvas as canvas

# Beyond this many event times, intervals are drawn as bands.
_MAX_ERROR_BARS = 50
# The axis of an event study does not extend beyond this ratio, or its inverse, to show a limit.
_MAX_PLOTTED_LIMIT = 20
# The proportion of the placebos' ratios that may lie outside the axis at each end.
_PLACEBO_TAIL = 0.005


def _set_log_ratio_axis(ax: Axes, low: float, high: float) -> None:
    """Use a log scale from `low` to `high`, with ticks in plain numbers."""
    from matplotlib import ticker

    margin = (high / low) ** 0.05
    ax.set_yscale("log")
    ax.set_ylim(low / margin, high * margin)
    if high / low < 4:
        ax.yaxis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 5, 10]))
    else:
        multiples = (1, 1.5, 2, 3, 5, 7) if high / low < 30 else (1, 2, 5)
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=multiples))
    ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.yaxis.set_minor_locator(ticker.NullLocator())


def plot_event_study(
    table: pd.DataFrame, level: float, simultaneous: bool, ax: Axes | None
) -> Figure:
    """`table` is `EventStudy.by_event_time`."""
    is_user_axes = ax is not None
    figure, ax = canvas.get_or_create_axes(ax, (7.5, 4.2))
    x = table.index.to_numpy()
    prefixes = {"": f"Pointwise {100 * level:g}% interval"}
    if simultaneous:
        prefixes["band_"] = f"Simultaneous {100 * level:g}% band"
    limit_columns = [prefix + side for prefix in prefixes for side in ("lower", "upper")]
    limits = table[limit_columns].clip(1 / _MAX_PLOTTED_LIMIT, _MAX_PLOTTED_LIMIT)
    values = np.r_[limits.to_numpy().ravel(), table["ratio"], 1]
    values = values[np.isfinite(values) & (values > 0)]
    _set_log_ratio_axis(ax, values.min(), values.max())
    # A ratio of 0 or infinity is drawn at the edge of the axis.
    table = table[["ratio", *limit_columns]].clip(*ax.get_ylim())

    spacing = np.diff(x).min(initial=max(np.ptp(x), 1))
    ax.axhline(1, color=canvas.GREY, linewidth=0.8)
    ax.axvline(-spacing / 2, color=canvas.GREY, linewidth=0.8, linestyle="--")
    has_error_bars = len(table) <= _MAX_ERROR_BARS
    for prefix, label in prefixes.items():
        lower = table[f"{prefix}lower"]
        upper = table[f"{prefix}upper"]
        style: Options = {"color": canvas.BLUE, "label": label}
        if has_error_bars:
            style |= {"linewidth": 6, "alpha": 0.2} if prefix else {"linewidth": 1.3}
            ax.vlines(x, lower, upper, **style)
        else:
            ax.fill_between(x, lower, upper, linewidth=0, alpha=0.15 if prefix else 0.25, **style)
    for mask, label, face_color in [
        (x < 0, "Before adoption", "white"),
        (x >= 0, "After adoption", canvas.BLUE),
    ]:
        if mask.any():
            ax.plot(
                x[mask],
                table["ratio"][mask],
                "o",
                color=canvas.BLUE,
                markerfacecolor=face_color,
                markersize=5 if has_error_bars else 2.5,
                label=label,
            )
    ax.set(xlabel="Periods since adoption", ylabel="Rate ratio")
    canvas.format_time(ax, table.index, 12)
    canvas.add_legend(figure, ax, is_user_axes)
    return figure


def plot_synthetic_control(
    observed: pd.DataFrame,
    expected: pd.DataFrame,
    band: Array,
    level: float,
    name: str,
    figsize: tuple[float, float],
) -> Figure:
    """The first column is the treated entity, and the others are placebos.

    `band` has the lower and the upper limits of the treated entity's last periods.
    """
    figure, axes = canvas.create_grid(2, 1, figsize, sharex=True, height_ratios=[3, 2])
    top, bottom = axes[:, 0]
    x = canvas.to_x_values(observed.index)
    start = len(x) - band.shape[1]
    observed_style: Options = {"color": "black", "marker": ".", "markersize": 4, "linewidth": 1.3}
    top.plot(x, observed.iloc[:, 0], label="Observed", **observed_style)
    top.plot(x, expected.iloc[:, 0], "--", color=canvas.BLUE, label="Synthetic control")
    band_style: Options = {
        "color": canvas.BLUE,
        "alpha": 0.2,
        "label": f"{100 * level:g}% interval",
    }
    if band.shape[1] > 1:
        top.fill_between(x[start:], *band, linewidth=0, **band_style)
    else:
        top.vlines(x[start:], *band, linewidth=6, **band_style)
    top.set_ylabel(canvas.format_label(name, 40))
    entity = observed.columns[0]
    is_text = isinstance(entity, str | tuple)
    canvas.set_title(top, entity if is_text else f"{observed.columns.name} {entity}")

    ratios = (observed / expected.where(expected > 0)).to_numpy()
    bottom.axhline(1, color=canvas.GREY, linewidth=0.8)
    if ratios.shape[1] > 1:
        placebo_style: Options = {"color": canvas.GREY, "alpha": 0.25, "linewidth": 0.6}
        bottom.plot(x, ratios[:, 1:], **placebo_style)
        # The legend is built from the top axes.
        top.plot(x[:0], [], label="Placebo donors", **placebo_style)
    bottom.plot(x, ratios[:, 0], **observed_style)
    values = np.r_[np.nanquantile(ratios, [_PLACEBO_TAIL, 1 - _PLACEBO_TAIL]), ratios[:, 0], 1]
    margin = 0.05 * max(np.nanmax(values) - np.nanmin(values), 0.01)
    bottom.set(
        ylim=(np.nanmin(values) - margin, np.nanmax(values) + margin),
        ylabel="Observed / synthetic",
        xlabel=canvas.format_label(observed.index.name or "Period"),
    )
    boundary = x[start - 1] + (x[start] - x[start - 1]) / 2
    for ax in (top, bottom):
        ax.axvline(boundary, color=canvas.GREY, linewidth=0.8, linestyle=":")
    canvas.format_time(bottom, observed.index)
    canvas.add_legend(figure, top)
    return figure
