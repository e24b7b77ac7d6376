"""Counts against their thresholds."""

import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels._utils._typing import Array, Options
from countmodels.graphics import _canvas as canvas


def plot_alarms(
    index: pd.Index, values: dict[str, tuple[Array, Array, Array]], ax: Axes | None
) -> Figure:
    """`values` holds each series' counts, means and thresholds."""
    figure, axes = canvas.create_series_panels(len(values), ax)
    for panel, (title, (counts, means, thresholds)) in zip(axes, values.items(), strict=True):
        x = canvas.to_x_values(index, panel)
        alarm_mask = counts > thresholds
        fill_style: Options = {"color": canvas.BLUE, "alpha": 0.18, "linewidth": 0}
        panel.fill_between(x, 0, thresholds, step="mid", label="Up to the threshold", **fill_style)
        panel.plot(x, means, color=canvas.BLUE, linewidth=1, label="Expected")
        panel.plot(x, counts, color=canvas.GREY, linewidth=0.8, label="Observed")
        panel.plot(
            x[alarm_mask], counts[alarm_mask], "^", color=canvas.RED, markersize=5, label="Alarm"
        )
        panel.set(title=canvas.format_label(title), ylabel="Count")
        panel.set_ylim(bottom=0)
        canvas.set_integer_ticks(panel)
        canvas.format_time(panel, index, 7 if len(values) == 1 else 4)
    canvas.add_legend(figure, axes[0], ax is not None)
    return figure
