"""Fan charts of forecasts."""

import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels._utils._typing import Array, Labelled, Options
from countmodels.graphics import _canvas as canvas

# The lower and upper limits, each (periods, series), at each coverage level.
type Bands = dict[float, tuple[Array, Array]]
# Figures with at least this many panels have narrower ones.
_MIN_NARROW_PANEL_COUNT = 10
_TARGET_GRID_ASPECT_RATIO = 1.5


def _get_column(values: Labelled, series_index: int) -> Array:
    return pd.DataFrame(values).iloc[:, series_index].to_numpy()


def _draw_fan(ax: Axes, x: Array, series_index: int, bands: Bands, is_continuous: bool) -> None:
    limits = {
        level: (lower[:, series_index], upper[:, series_index])
        for level, (lower, upper) in bands.items()
    }
    in_steps = not is_continuous and not any(
        (upper > canvas.MAX_STEP_COUNT).any() for _, upper in limits.values()
    )
    for rank, level in enumerate(sorted(limits, reverse=True)):
        color = canvas.import_pyplot().get_cmap("Blues")(0.2 + 0.45 * rank / len(bands))
        style: Options = {"color": color, "label": f"{100 * level:g}% interval"}
        lower, upper = limits[level]
        if len(x) == 1:
            ax.vlines(x, lower, upper, linewidth=10, **style)
        else:
            canvas.draw_band(ax, x, lower, upper, in_steps, **style)


def _draw_panel(
    ax: Axes,
    series_index: int,
    mean: Labelled,
    bands: Bands | None,
    observed: Labelled | None,
    tick_count: int,
    is_continuous: bool,
) -> None:
    x = canvas.to_x_values(mean.index, ax)
    means = _get_column(mean, series_index)
    if bands is None:
        ax.plot(x, means, ".-", color=canvas.BLUE, label="Probability of a 1")
        ax.set_ylim(-0.05, 1.05)
    else:
        _draw_fan(ax, x, series_index, bands, is_continuous)
        ax.plot(x, means, color=canvas.BLUE, marker="o" if len(x) == 1 else None, label="Mean")
        if not is_continuous:
            canvas.set_integer_ticks(ax)
    if observed is not None and len(observed):
        past_x = canvas.to_x_values(observed.index, ax)
        style = "." if bands is None else "-"
        ax.plot(
            past_x,
            _get_column(observed, series_index),
            style,
            color=canvas.GREY,
            lw=1,
            label="Observed",
        )
    canvas.format_time(ax, mean.index, tick_count)


def plot_fans(
    mean: Labelled,
    bands: Bands | None,
    observed: Labelled | None,
    series_indices: list[int],
    column_count: int | None,
    ax: Axes | None,
    is_continuous: bool = False,
) -> Figure:
    """Plot one fan chart for each of `series_indices`.

    Binary series have no `bands`, since the mean determines their distribution. `column_count` is
    the size of a tensor's last mode, whose levels then form the columns of the grid.
    """
    names = pd.DataFrame(mean).columns
    if len(series_indices) == 1:
        is_user_axes = ax is not None
        figure, ax = canvas.get_or_create_axes(ax)
        _draw_panel(ax, series_indices[0], mean, bands, observed, 7, is_continuous)
        ax.set_ylabel(canvas.format_label(names[series_indices[0]], 40))
        ax.set_xlabel(canvas.format_label(mean.index.name or "Period"))
        canvas.add_legend(figure, ax, is_user_axes)
        return figure
    if column_count is not None:
        column_count *= max(
            round((len(series_indices) / column_count**2 / _TARGET_GRID_ASPECT_RATIO) ** 0.5), 1
        )
    figure, axes = canvas.create_panels(
        len(series_indices),
        3.8 if len(series_indices) < _MIN_NARROW_PANEL_COUNT else 3,
        2.3,
        column_count,
    )
    for series_index, panel in zip(series_indices, axes, strict=True):
        _draw_panel(panel, series_index, mean, bands, observed, 4, is_continuous)
        panel.set_title(canvas.format_label(names[series_index], 34), fontsize="medium")
    figure.supylabel("Value" if is_continuous else "Count", fontsize="medium")
    canvas.add_legend(figure, axes[0])
    return figure
