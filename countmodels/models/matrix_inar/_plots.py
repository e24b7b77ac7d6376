"""Stacked bars that decompose each series' value into components."""

import numpy as np
import pandas as pd
lazy from matplotlib.figure import Figure

from countmodels.graphics import _canvas as canvas

_COLOURS = [canvas.BLUE, "#e08e2b", "#4a9b6e", "#9467bd"]


def plot_stacked_components(components: pd.DataFrame, label: str) -> Figure:
    """Plot the last component in grey. Negative components stack to the left of zero."""
    figure, ax = canvas.get_or_create_axes(None, (9, min(1.6 + 0.22 * len(components), 60)))
    right, left = np.zeros((2, len(components)))
    colours = [*_COLOURS[: components.shape[1] - 1], "#bbbbbb"]
    for (name, column), colour in zip(components.items(), colours, strict=True):
        values = column.to_numpy()
        start = np.where(values < 0, left, right)
        ax.barh(
            range(len(components)),
            values,
            left=start,
            color=colour,
            label=canvas.format_label(name),
        )
        right = right + np.maximum(values, 0)
        left = left + np.minimum(values, 0)
    ax.set_yticks(
        range(len(components)),
        [canvas.format_label(series_label, 80) for series_label in components.index],
        fontsize="small",
    )
    ax.set(xlabel=label, ylim=(len(components) - 0.4, -0.6))
    figure.legend(loc="outside upper center", ncols=components.shape[1], frameon=False)
    return figure
