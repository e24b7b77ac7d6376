"""The baseline, season and level of one series."""

import numpy as np
import pandas as pd
lazy from matplotlib.figure import Figure

from countmodels._utils._report import format_label
from countmodels._utils._typing import Label
from countmodels.graphics import _canvas as canvas
from countmodels.graphics._checks import draw_fitted

_COMPONENT_LABELS = {
    "baseline": ("Baseline: covariates and exposure", "Count"),
    "season": ("Season", "Factor"),
    "level": ("Level: what past counts add", "Factor"),
}


def plot_components(table: pd.DataFrame, name: Label, figsize: tuple[float, float]) -> Figure:
    """A model without seasonal terms has no panel for them."""
    has_season = not np.allclose(table["season"].dropna(), 1)
    components = [
        component for component in _COMPONENT_LABELS if has_season or component != "season"
    ]
    height_ratios = [1.5] + [1] * len(components)
    figure, axes = canvas.create_grid(
        len(height_ratios), 1, figsize, sharex=True, height_ratios=height_ratios
    )
    top, *component_axes = axes[:, 0]
    draw_fitted(top, table["observed"], table["mean"], 7)
    canvas.set_title(
        top, f"{format_label(name)}: mean = " + " \N{MULTIPLICATION SIGN} ".join(components)
    )
    for ax, component_name in zip(component_axes, components, strict=True):
        ax.plot(
            canvas.to_x_values(table.index), table[component_name], color=canvas.BLUE, linewidth=1
        )
        ax.set_title(_COMPONENT_LABELS[component_name][0], fontsize="medium", loc="left")
        ax.set_ylabel(_COMPONENT_LABELS[component_name][1])
        if component_name == "baseline":
            ax.set_ylim(0, 1.1 * table[component_name].fillna(0).max() or 1)
        else:
            ax.axhline(1, color=canvas.GREY, linewidth=0.6)
    canvas.add_legend(figure, top)
    return figure
