"""Plots of selections, backtests and many fits."""

import textwrap
from collections.abc import Mapping

import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels.graphics import _canvas as canvas

# The colour-blind-safe palette of Okabe and Ito. Dashes distinguish the lines in greyscale.
_COLOURS = [canvas.BLUE, "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"]
_DASHES = ["-", "--", "-.", ":"]
_CHARACTERS_PER_INCH = 12


def plot_ranking(differences: pd.Series, criterion: str, ax: Axes | None) -> Figure:
    """`differences` are each candidate's criterion minus that of the best, which comes first."""
    figure, ax = canvas.get_or_create_axes(ax, (8, 1.5 + 0.28 * len(differences)))
    bars = ax.barh(
        range(len(differences)), differences.to_numpy(), 0.6, color=canvas.BLUE, alpha=0.6
    )
    ax.bar_label(
        bars, ["best", *(f"{k:+,.1f}" for k in differences.iloc[1:])], padding=3, size="small"
    )
    ax.set_yticks(
        range(len(differences)),
        [canvas.format_label(k, 90) for k in differences.index],
        fontsize="small",
    )
    ax.set_xlabel(f"{criterion} minus the best candidate's\n(lower is better)")
    ax.set(ylim=(len(differences) - 0.5, -0.5), xmargin=0.2)
    return figure


def plot_forecasts(table: pd.DataFrame, title: str, level: float, ax: Axes | None) -> Figure:
    """`table` is indexed by time."""
    is_user_axes = ax is not None
    figure, ax = canvas.get_or_create_axes(ax)
    x = canvas.to_x_values(table.index, ax)
    lower = table["lower"].to_numpy()
    upper = table["upper"].to_numpy()
    in_steps = len(x) > 1 and upper.max() <= canvas.MAX_STEP_COUNT
    label = f"{100 * level:g}% interval"
    canvas.draw_band(ax, x, lower, upper, in_steps, color=canvas.BLUE, alpha=0.2, label=label)
    ax.plot(x, table["mean"].to_numpy(), color=canvas.BLUE, label="Forecast mean")
    ax.plot(x, table["observed"].to_numpy(), ".", color=canvas.GREY, label="Observed")
    ax.set_ylabel("Count")
    canvas.set_title(ax, title)
    canvas.set_integer_ticks(ax)
    canvas.format_time(ax, table.index)
    canvas.add_legend(figure, ax, is_user_axes)
    return figure


def plot_running_total(differences: pd.Series, title: str, ax: Axes | None) -> Figure:
    figure, ax = canvas.get_or_create_axes(ax)
    ax.plot(
        canvas.to_x_values(differences.index, ax),
        differences.cumsum().to_numpy(),
        color=canvas.BLUE,
    )
    ax.axhline(0, color=canvas.GREY, linewidth=0.8)
    ax.set(title=title, ylabel="Total loss:\nfirst minus second")
    canvas.format_time(ax, differences.index)
    return figure


def plot_curves(
    curves: Mapping[str, pd.DataFrame], label: str, columns: int | None, ax: Axes | None
) -> Figure:
    """A panel for each title, with a line over time for each column of its table."""
    is_single_panel = len(curves) == 1
    if is_single_panel:
        figure, ax = canvas.get_or_create_axes(ax, (7, 4.2))
        axes = [ax]
    else:
        figure, axes = canvas.create_panels(len(curves), 2.9, 2.2, columns)
    for panel, (title, table) in zip(axes, curves.items(), strict=True):
        x = canvas.to_x_values(table.index, panel)
        lines = [
            panel.plot(
                x,
                values,
                color=_COLOURS[k % len(_COLOURS)],
                ls=_DASHES[k % len(_DASHES)],
                lw=1.4,
                marker="o" if len(x) == 1 else "",
            )[0]
            for k, values in enumerate(table.to_numpy().T)
        ]
        panel.set_title(
            canvas.format_label(title, 80 if is_single_panel else 34),
            size=None if is_single_panel else 10,
        )
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(axis="y", alpha=0.3)
        canvas.format_time(panel, table.index, 7 if is_single_panel else 4)
    names = [canvas.format_label(name, 40) for name in table.columns]
    if is_single_panel:
        axes[0].set_ylabel(label)
        axes[0].legend(lines, names, frameon=False)
    else:
        figure.supylabel(
            textwrap.fill(label, int(_CHARACTERS_PER_INCH * figure.get_figheight())), size="medium"
        )
        legend_columns = min(len(names), max(int(figure.get_figwidth() / 2.8), 1))
        figure.legend(lines, names, loc="outside upper center", ncols=legend_columns, frameon=False)
    return figure


def plot_estimates(table: pd.DataFrame) -> Figure:
    """A histogram for each column."""
    figure, axes = canvas.create_panels(table.shape[1])
    for ax, (name, values) in zip(axes, table.items(), strict=True):
        ax.hist(
            values.dropna().to_numpy(), canvas.HISTOGRAM_BIN_COUNT, color=canvas.BLUE, alpha=0.6
        )
        ax.set(xlabel=canvas.format_label(name, 40), ylabel="Series")
        canvas.set_integer_ticks(ax)
    return figure
