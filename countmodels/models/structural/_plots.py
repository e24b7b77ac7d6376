"""The plot of the smoothed components."""

import numpy as np
import pandas as pd
lazy from matplotlib import ticker
lazy from matplotlib.figure import Figure

from countmodels._utils._typing import Label
from countmodels.graphics import _canvas as canvas

# A factor that stays this close to 1 has no panel.
_MIN_DEPARTURE = 0.03
# A factor whose band spans more than this ratio has a log axis.
_MAX_LINEAR_RATIO = 6
_PANEL_TITLES = {
    "level": "Level",
    "covariates": "Covariates",
    "season": "Season",
    "calendar": "Calendar effects",
    "transient": "Transient",
}


def plot_smoothed_components(
    table: pd.DataFrame,
    outliers: pd.Series,
    name: Label,
    level_label: str,
    figsize: tuple[float, float],
) -> Figure:
    """`table` is that of `get_smoothed_components`, and `outliers` are the flagged counts."""
    components = [
        component
        for component in _PANEL_TITLES
        if component == "level" or np.abs(table[component] - 1).max() > _MIN_DEPARTURE
    ]
    height_ratios = [1.8] + [1] * len(components)
    figure, axes = canvas.create_grid(
        len(height_ratios), 1, figsize, sharex=True, height_ratios=height_ratios
    )
    top, *component_axes = axes[:, 0]
    x = canvas.to_x_values(table.index)
    top.plot(x, table["observed"], ".", color=canvas.GREY, markersize=3, label="Observed")
    top.plot(x, table["mean"], color=canvas.BLUE, linewidth=1, label="Smoothed mean")
    if len(outliers):
        outlier_x = x[table.index.get_indexer(outliers.index)]
        top.plot(outlier_x, outliers, "o", color=canvas.RED, fillstyle="none", label="Outlier")
    top.set_ylabel("Count")
    canvas.set_title(top, name)
    for ax, component in zip(component_axes, components, strict=True):
        if f"{component}_lower" in table:
            limits = table[f"{component}_lower"], table[f"{component}_upper"]
            ax.fill_between(x, *limits, color=canvas.BLUE, alpha=0.2, linewidth=0)
        ax.plot(x, table[component], color=canvas.BLUE, linewidth=1)
        ax.set_title(_PANEL_TITLES[component], fontsize="medium", loc="left")
        low, high = ax.dataLim.intervaly
        if low > 0 and high > _MAX_LINEAR_RATIO * low:
            ax.set_yscale("log")
            ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 3), numticks=6))
            ax.yaxis.set_major_formatter("{x:g}")
            ax.minorticks_off()
        ax.set_ylabel(level_label if component == "level" else "Factor")
        if component != "level":
            ax.axhline(1, color=canvas.GREY, linewidth=0.6)
    canvas.format_time(component_axes[-1], table.index)
    canvas.add_legend(figure, top)
    return figure
