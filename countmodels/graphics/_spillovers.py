"""Plots of impulse responses, variance decompositions and connectedness."""

from typing import NamedTuple

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels._utils._typing import Array, Label, Options
from countmodels.graphics import _canvas as canvas
from countmodels.graphics._heat import draw_cells, get_dark_mask, set_matrix_ticks

# Larger selections are drawn as heat maps.
_MAX_RESPONSE_PANELS = 36
_MAX_DECOMPOSITION_PANELS = 12
_MAX_COLORED_SOURCES = 9
_MAX_LABEL_LENGTH = 70
_MAX_COLUMN_LABEL_LENGTH = 12
_LABEL_WIDTH = 23
_INCHES_PER_CHARACTER = 0.058
# The colour-blind safe "muted" palette of Paul Tol.
_SOURCE_COLORS = (
    *("#88ccee", "#cc6677", "#ddcc77", "#44aa99", "#332288"),
    *("#aa4499", "#117733", "#999933", "#882255"),
)
_OWN_CELL_NOTE = "Grey cells, each one's effect on itself, are off the colour scale."
_OWN_COLOR = "#dddddd"
_REMAINDER_COLOR = "#888888"


class StepData(NamedTuple):
    """`values` is (steps, responses, impulses, 3): the estimate and its limits at `level`.

    `own_mask` marks the pairs whose response and impulse are the same series.
    """

    values: Array
    steps: Array
    responses: pd.Index
    impulses: pd.Index
    own_mask: Array
    level: float


def _style_step_axis(ax: Axes) -> None:
    from matplotlib import ticker

    ax.xaxis.set_major_locator(
        ticker.MaxNLocator(6, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
    )
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize="small")


def _join_label(label: Label) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _get_label_length(labels: pd.Index) -> int:
    return min(max(len(_join_label(label)) for label in labels), _MAX_LABEL_LENGTH)


def _create_matrix_panels(
    rows: pd.Index, columns: pd.Index, matrix_count: int, extra_width: float = 0
) -> tuple[Figure, Array, pd.Index, pd.Index]:
    """Return a figure with heat maps in a row, its axes, and their row and column labels.

    An `extra_width`, in inches, adds a last panel. Long labels of a square matrix are numbered, so
    that the columns need only the numbers.
    """
    if rows.equals(columns) and _get_label_length(rows) > _MAX_COLUMN_LABEL_LENGTH:
        columns = pd.RangeIndex(1, len(rows) + 1)
        rows = pd.Index(
            [f"{_join_label(label)} ({number})" for number, label in enumerate(rows, 1)]
        )
    side = min(2.6 + 0.1 * max(len(rows), len(columns)), 6.5)
    widths = [side] * matrix_count + [extra_width] * (extra_width > 0)
    figsize = (
        sum(widths) + matrix_count + 0.7 + _INCHES_PER_CHARACTER * _get_label_length(rows),
        side + 1.2 + _INCHES_PER_CHARACTER * _get_label_length(columns),
    )
    figure, axes = canvas.create_grid(1, len(widths), figsize, width_ratios=widths, sharey=True)
    return figure, axes[0], rows, columns


def _draw_level_boundaries(ax: Axes, rows: pd.Index, columns: pd.Index) -> None:
    """Separate the levels of a tensor's first mode."""
    for labels, draw_line in ((rows, ax.axhline), (columns, ax.axvline)):
        if isinstance(labels, pd.MultiIndex):
            for index in np.flatnonzero(np.diff(labels.codes[0])):
                draw_line(index + 0.5, color=canvas.GREY, linewidth=0.5)


def _plot_step_matrices(
    data: StepData, step_indices: list[int], label: str, mark_significance: bool
) -> Figure:
    """Plot a heat map of the estimates at each of `step_indices`, with its own colour scale."""
    figure, axes, *labels = _create_matrix_panels(data.responses, data.impulses, len(step_indices))
    for ax, step_index in zip(axes, step_indices, strict=True):
        estimate, lower, upper = np.moveaxis(data.values[step_index], -1, 0)
        image = draw_cells(ax, estimate, data.own_mask, None)
        figure.colorbar(image, ax=ax, shrink=0.7, label=label)
        set_matrix_ticks(ax, *labels)
        _draw_level_boundaries(ax, data.responses, data.impulses)
        ax.set(title=f"Step {data.steps[step_index]}", xlabel="From")
        if mark_significance:
            rows, columns = np.nonzero(((lower > 0) | (upper < 0)) & ~data.own_mask)
            colors = np.where(get_dark_mask(image)[rows, columns], "white", "black")
            marker_area = min(100 / max(estimate.shape), 8)
            ax.scatter(columns, rows, marker_area, list(colors), linewidths=0)
    axes[0].set_ylabel("To")
    notes = [_OWN_CELL_NOTE] if np.ma.is_masked(image.get_array()) else []
    if mark_significance:
        notes.append(f"A dot marks a {100 * data.level:g}% interval that excludes zero.")
    figure.supxlabel("\n".join(notes), fontsize="small", color=canvas.GREY)
    return figure


def _draw_response(ax: Axes, steps: Array, values: Array) -> None:
    estimate, lower, upper = values.T
    ax.axhline(0, color=canvas.GREY, linewidth=0.6)
    canvas.draw_band(ax, steps, lower, upper, False, color=canvas.BLUE, alpha=0.2)
    ax.plot(steps, estimate, color=canvas.BLUE, marker="o" if len(steps) == 1 else None)
    ax.locator_params(axis="y", nbins=4)
    _style_step_axis(ax)


def plot_responses(data: StepData, title: str, label: str, is_generalized: bool) -> Figure:
    """Plot one panel for each pair, with responses in rows; or heat maps if there are many."""
    row_count, column_count = data.own_mask.shape
    if data.own_mask.size > _MAX_RESPONSE_PANELS and min(row_count, column_count) > 1:
        last_index = len(data.steps) - 1
        # Plain responses at step 0 are the identity matrix.
        first_index = 0 if is_generalized else min(1, last_index)
        figure = _plot_step_matrices(data, sorted({first_index, last_index}), label, True)
        figure.suptitle(title)
        return figure
    canvas.validate_panel_count(data.own_mask.size, None, " Pass impulse= and response=.")
    is_wrapped = min(row_count, column_count) == 1
    width, height = (2.4, 1.9) if data.own_mask.size > 4 else (3.3, 2.6)
    figure, axes = canvas.create_panels(
        data.own_mask.size, width, height, None if is_wrapped else column_count
    )
    for ax, (row, column) in zip(axes, np.ndindex(row_count, column_count), strict=True):
        _draw_response(ax, data.steps, data.values[:, row, column])
        response = canvas.format_label(f"To {_join_label(data.responses[row])}", _LABEL_WIDTH)
        impulse = canvas.format_label(f"From {_join_label(data.impulses[column])}", _LABEL_WIDTH)
        if is_wrapped:
            ax.set_title(response if column_count == 1 else impulse, size="small")
            continue
        if row == 0:
            ax.set_title(impulse, size="medium")
        if column == 0:
            ax.set_ylabel(response)
    if column_count == 1:
        title += f"\nfrom {canvas.format_label(data.impulses[0])}"
    elif row_count == 1:
        title += f"\nof {canvas.format_label(data.responses[0])}"
    figure.set_size_inches(figure.get_size_inches() + np.array([0.5, 0.8]))
    figure.align_ylabels()
    figure.suptitle(title, wrap=True)
    figure.supxlabel(f"Step (bands are {100 * data.level:g}% intervals)", fontsize="medium")
    figure.supylabel(label, fontsize="medium")
    return figure


def plot_decomposition(data: StepData) -> Figure:
    """Plot stacked bars for each response, with its own percentage first; or heat maps."""
    label = "Percentage of forecast error variance"
    if len(data.responses) > _MAX_DECOMPOSITION_PANELS:
        return _plot_step_matrices(data, sorted({0, len(data.steps) - 1}), label, False)
    spillovers = np.where(data.own_mask, 0, data.values[..., 0])
    ranking = np.argsort(-spillovers.max(axis=(0, 1)), kind="stable")
    colored_indices = np.sort(ranking[:_MAX_COLORED_SOURCES])
    layers = [
        (canvas.format_label(data.impulses[index], 40), color, spillovers[..., index])
        for index, color in zip(colored_indices, _SOURCE_COLORS, strict=False)
        if (~data.own_mask[:, index]).any()
    ]
    if len(remaining_indices := ranking[_MAX_COLORED_SOURCES:]):
        remainder = spillovers[..., remaining_indices].sum(axis=-1)
        layers.append(("Remaining series", _REMAINDER_COLOR, remainder))
    figure, axes = canvas.create_panels(len(data.responses), 2.8, 2.3)
    for row, ax in enumerate(axes):
        own, lower, upper = data.values[:, row, data.own_mask[row].argmax()].T
        errors = [own - lower, upper - own]
        style = {"elinewidth": 0.9, "zorder": 3}
        handles = [ax.bar(data.steps, own, color=_OWN_COLOR, yerr=errors, error_kw=style)]
        bottom = own
        for _, color, percentages in layers:
            handles.append(ax.bar(data.steps, percentages[:, row], bottom=bottom, color=color))
            bottom = bottom + percentages[:, row]
        ax.set_title(canvas.format_label(data.responses[row], _LABEL_WIDTH), size="medium")
        ax.set_ylim(0, 100)
        _style_step_axis(ax)
    names = [f"Own, with {100 * data.level:g}% interval", *(layer[0] for layer in layers)]
    legend_width = 0.7 + 0.07 * max(len(line) for name in names for line in name.splitlines())
    width, height = figure.get_size_inches()
    figure.set_size_inches(width + legend_width, max(height + 0.3, 3.6))
    options: Options = {"loc": "outside right center", "frameon": False, "fontsize": "small"}
    figure.legend([bars[0] for bars in handles[::-1]], names[::-1], title="From", **options)
    figure.supxlabel("Step", fontsize="medium")
    figure.supylabel(label, fontsize="medium")
    return figure


def plot_connectedness(table: pd.DataFrame, net: Array, title: str, level: float) -> Figure:
    """Plot `table` as a heat map, beside `net`, shape (series, 3): an estimate and its limits."""
    figure, (table_ax, net_ax), *labels = _create_matrix_panels(table.index, table.columns, 1, 2.2)
    image = draw_cells(table_ax, table.to_numpy(), np.eye(len(table), dtype=bool), 1)
    figure.colorbar(image, ax=table_ax, shrink=0.7)
    set_matrix_ticks(table_ax, *labels)
    _draw_level_boundaries(table_ax, table.index, table.columns)
    table_ax.set(xlabel="From", ylabel="To")
    table_ax.set_title("Percentage of each row's variance", size="medium")
    positions = np.arange(len(table))
    net_ax.axvline(0, color=canvas.GREY, linewidth=0.6)
    net_ax.hlines(positions, net[:, 1], net[:, 2], color=canvas.BLUE, linewidth=1)
    net_ax.plot(net[:, 0], positions, "o", color=canvas.BLUE, markersize=min(5, 200 / len(table)))
    net_ax.set_title(f"Net, with {100 * level:g}% interval", size="medium")
    net_ax.set_xlabel("To others less from others")
    net_ax.spines[["top", "right"]].set_visible(False)
    figure.suptitle(title)
    if np.ma.is_masked(image.get_array()):
        figure.supxlabel(_OWN_CELL_NOTE, fontsize="small", color=canvas.GREY)
    return figure
