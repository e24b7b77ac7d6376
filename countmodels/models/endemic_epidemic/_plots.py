"""Counts over the stacked components of their means."""

import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels.graphics import _canvas as canvas

_COMPONENT_STYLES = {
    "endemic": ("Background", "#c8c8c8"),
    "own": ("Own past", "#6f9fd0"),
    "neighbors": ("Neighbours", "#e8a04c"),
}


def plot_stacked_components(frames: dict[str, pd.DataFrame], name: str, ax: Axes | None) -> Figure:
    """Each frame has the column "observed", and one for each component."""
    figure, axes = canvas.create_series_panels(len(frames), ax)
    labels, colours = zip(*_COMPONENT_STYLES.values(), strict=True)
    for panel_ax, (title, frame) in zip(axes, frames.items(), strict=True):
        x = canvas.to_x_values(frame.index, panel_ax)
        panel_ax.stackplot(
            x, frame[list(_COMPONENT_STYLES)].T, labels=labels, colors=colours, linewidth=0
        )
        panel_ax.plot(x, frame["observed"], ".", color=canvas.GREY, markersize=3, label="Observed")
        panel_ax.set(title=canvas.format_label(title), ylabel=canvas.format_label(name, 40))
        canvas.format_time(panel_ax, frame.index, 7 if len(frames) == 1 else 4)
    canvas.add_legend(figure, axes[0], ax is not None)
    return figure
