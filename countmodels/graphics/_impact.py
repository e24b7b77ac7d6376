"""Observed counts against those expected without an intervention."""

import numpy as np
import pandas as pd
lazy from matplotlib.figure import Figure

from countmodels._utils._typing import Array, Label
from countmodels.graphics import _canvas as canvas


def plot_impact(
    table: pd.DataFrame,
    total_limits: Array,
    level: float,
    title: str,
    name: Label,
    figsize: tuple[float, float],
) -> Figure:
    """`table` spans the sample. All but "observed" are NaN where no effect is possible."""
    figure, axes = canvas.create_grid(2, 1, figsize, sharex=True, height_ratios=[2, 1])
    top, bottom = axes[:, 0]
    x = canvas.to_x_values(table.index)
    label = f"{100 * level:g}% interval"
    affected_mask = table["expected"].notna().to_numpy()
    # An isolated period has no neighbour to draw a line to.
    isolated_mask = (
        affected_mask & ~np.r_[False, affected_mask[:-1]] & ~np.r_[affected_mask[1:], False]
    )
    fill_style = {"color": canvas.BLUE, "alpha": 0.2}
    top.fill_between(x, table["lower"], table["upper"], linewidth=0, label=label, **fill_style)
    top.vlines(
        x[isolated_mask],
        table["lower"][isolated_mask],
        table["upper"][isolated_mask],
        linewidth=4,
        **fill_style,
    )
    top.plot(x, table["observed"], color=canvas.GREY, linewidth=1, label="Observed")
    top.plot(
        x, table["expected"], ".-", color=canvas.BLUE, markevery=isolated_mask, label="Expected"
    )
    top.set_ylabel(canvas.format_label(name, 40))
    canvas.set_title(top, title)
    cumulative_difference = (table["observed"] - table["expected"]).fillna(0).cumsum()
    bottom.axhline(0, color=canvas.GREY, linewidth=0.6)
    bottom.plot(x, cumulative_difference, color=canvas.RED)
    bottom.vlines(x[-1:], *total_limits, color=canvas.RED, linewidth=4, alpha=0.4)
    bottom.set(
        ylabel="Cumulative\ndifference", xlabel=canvas.format_label(table.index.name or "Period")
    )
    canvas.format_time(bottom, table.index)
    canvas.add_legend(figure, top)
    return figure
