"""Series over time with marked periods: test statistics, detectors and interventions."""

import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels._utils._typing import Label
from countmodels.data.calendar._labels import describe
from countmodels.graphics import _canvas as canvas

# Red is left out, as it marks alarms elsewhere, and so is grey.
_COLOURS = ("C0", "C1", "C2", "C4", "C5", "C6", "C8", "C9")
# Lines with fewer periods than this also have markers.
_MAX_MARKED_LENGTH = 30


def plot_path(
    path: pd.Series,
    critical_value: float,
    mark: tuple[Label, str] | None,
    title: str,
    ax: Axes | None,
) -> Figure:
    """`mark` is a period and its entry in the legend."""
    is_user_axes = ax is not None
    figure, ax = canvas.get_or_create_axes(ax)
    x = canvas.to_x_values(path.index, ax)
    ax.plot(
        x,
        path.to_numpy(),
        ".-" if len(x) < _MAX_MARKED_LENGTH else "-",
        color=canvas.BLUE,
        label="Statistic",
    )
    ax.axhline(critical_value, color=canvas.GREY, linestyle="--", label="Critical value")
    if mark is not None:
        ax.axvline(
            x[path.index.get_loc(mark[0])], color=canvas.RED, label=canvas.format_label(mark[1])
        )
    ax.set(title=canvas.format_label(title), ylabel="Statistic", ylim=(0, None))
    canvas.format_time(ax, path.index)
    canvas.add_legend(figure, ax, is_user_axes)
    return figure


def plot_paths(
    paths: pd.DataFrame, limits: list[float], marks: dict[Label, Label], title: str, ax: Axes | None
) -> Figure:
    """A line for each series. The first of those with a marked period are named, in colour."""
    figure, ax = canvas.get_or_create_axes(ax, (10, 4.5))
    x = canvas.to_x_values(paths.index, ax)
    style = ".-" if len(paths) < _MAX_MARKED_LENGTH else "-"
    labelled_series = [*marks, *(name for name in paths if name not in marks)]
    if len(labelled_series) > len(_COLOURS):
        labelled_series = list(marks)[: len(_COLOURS)]
    for name, colour in zip(labelled_series, _COLOURS, strict=False):
        values = paths[name].to_numpy()
        label = canvas.format_label(name, 40)
        if name in marks:
            row = paths.index.get_loc(marks[name])
            ax.plot(x[row], values[row], "o", color=colour, markeredgecolor="black", zorder=4)
            label += f": {describe(marks[name])}"
        ax.plot(x, values, style, color=colour, linewidth=1.2, label=label, zorder=3)
    other_paths = paths.loc[:, [name not in labelled_series for name in paths]]
    if other_paths.size:
        lines = ax.plot(x, other_paths.to_numpy(), style, color="0.75", linewidth=0.6)
        unlabelled_text = (
            f" ({len(marks) - len(labelled_series)} changed)"
            if len(marks) > len(labelled_series)
            else ""
        )
        lines[0].set_label(
            f"{len(lines)} {'other ' if labelled_series else ''}series{unlabelled_text}"
        )
    lines = [ax.axhline(limit, color=canvas.GREY, linestyle="--") for limit in limits]
    lines[0].set_label("Critical value")
    ax.set(title=canvas.format_label(title), ylabel="Statistic over\nits critical value")
    canvas.format_time(ax, paths.index)
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def plot_marks(
    counts: pd.Series, means: pd.Series, marks: list[tuple[Label, str]], ax: Axes | None
) -> Figure:
    """Counts and their means, with a numbered line at each marked period."""
    figure, ax = canvas.get_or_create_axes(ax, (10, 4))
    x = canvas.to_x_values(counts.index, ax)
    ax.plot(x, counts.to_numpy(), color=canvas.GREY, linewidth=0.8, label="Observed")
    ax.plot(x, means.to_numpy(), color=canvas.BLUE, linewidth=1, label="One-step mean")
    for number, (time, label) in enumerate(marks, 1):
        x_value = x[counts.index.get_loc(time)]
        ax.axvline(
            x_value,
            color=canvas.RED,
            linestyle=":",
            label=canvas.format_label(f"{number}: {label}"),
        )
        ax.text(
            x_value,
            1.01,
            str(number),
            color=canvas.RED,
            ha="center",
            transform=ax.get_xaxis_transform(),
        )
    ax.set_ylabel(canvas.format_label(counts.name))
    canvas.format_time(ax, counts.index)
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure
