"""Figures, time axes and escaped labels for all plots."""

import math
import textwrap
from types import ModuleType
from typing import cast

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data, Label, Options

BLUE = "#1f5fa8"
GREY = "#444444"
RED = "#c0392b"
_MAX_PANELS = 100
# Up to this, limits of counts are drawn as steps.
MAX_STEP_COUNT = 20
HISTOGRAM_BIN_COUNT = 30


def import_pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install countmodels with its 'plot' extra, or "
            "run: pip install matplotlib"
        ) from error
    return plt


def create_grid(
    rows: int, columns: int, figsize: tuple[float, float], **options: object
) -> tuple[Figure, Array]:
    return import_pyplot().subplots(
        rows, columns, figsize=figsize, layout="constrained", squeeze=False, **options
    )


def create_panels(
    panel_count: int, width: float = 3.4, height: float = 2.6, columns: int | None = None
) -> tuple[Figure, list[Axes]]:
    columns = columns or min(panel_count, max(3, math.ceil(math.sqrt(panel_count))))
    rows = math.ceil(panel_count / columns)
    figure, axes = create_grid(rows, columns, (width * columns, height * rows))
    for unused in axes.flat[panel_count:]:
        unused.remove()
    return figure, list(axes.flat[:panel_count])


def get_or_create_axes(
    ax: Axes | None, figsize: tuple[float, float] = (8, 4)
) -> tuple[Figure, Axes]:
    if ax is not None:
        return cast(Figure, ax.get_figure(root=True)), ax
    figure, axes = create_grid(1, 1, figsize)
    return figure, axes[0, 0]


def validate_panel_count(panel_count: int, ax: Axes | None, hint: str = "") -> None:
    """Raise InputError unless the figure, or `ax`, can show `panel_count` series."""
    if not 0 < panel_count <= (_MAX_PANELS if ax is None else 1):
        raise InputError(
            f"A figure shows 1 to {_MAX_PANELS} series, and ax= takes one, got "
            f"{panel_count:,}.{hint}"
        )


def create_series_panels(panel_count: int, ax: Axes | None) -> tuple[Figure, list[Axes]]:
    if panel_count > 1:
        return create_panels(panel_count, 4.2)
    figure, single_ax = get_or_create_axes(ax, (9, 4))
    return figure, [single_ax]


def add_legend(figure: Figure, ax: Axes, is_user_axes: bool = False) -> None:
    """Add a legend below the figure, where it hides no data, or in `ax` if `is_user_axes`."""
    compact_style: Options = {"fontsize": "small", "handlelength": 1.2, "handletextpad": 0.5}
    if is_user_axes:
        ax.legend(framealpha=0.7, **compact_style)
        return
    handles, labels = ax.get_legend_handles_labels()
    placement: Options = {"loc": "outside lower center", "ncols": 5, "columnspacing": 0.9}
    figure.legend(handles, labels, frameon=False, **placement, **compact_style)


def set_title(ax: Axes, text: Label) -> None:
    """Set a title that wraps again if the figure is made smaller."""
    ax.set_title(format_label(text, 80), wrap=True)


def set_integer_ticks(ax: Axes) -> None:
    """Use integer ticks on the vertical axis."""
    from matplotlib import ticker

    ax.yaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))


def compute_step_vertices(x: Array, values: Array) -> tuple[Array, Array]:
    """The corners of a line that holds each value halfway to its neighbours."""
    half_widths = np.diff(x) / 2 if len(x) > 1 else np.array([0.5])
    edges = np.concatenate(
        [x[:1] - half_widths[0], x[:-1] + half_widths[: len(x) - 1], x[-1:] + half_widths[-1]]
    )
    return np.repeat(edges, 2)[1:-1], np.repeat(values, 2)


def draw_band(
    ax: Axes, x: Array, lower: Array, upper: Array, in_steps: bool, **style: Data
) -> None:
    """Fill an interval band. `in_steps` avoids interpolating between small integers."""
    if in_steps:
        upper = compute_step_vertices(x, upper)[1]
        x, lower = compute_step_vertices(x, lower)
    ax.fill_between(x, lower, upper, linewidth=0, **style)


def format_label(label: Label, width: int = 60) -> str:
    """Return `label` wrapped to `width`, with mathtext escaped."""
    text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return textwrap.fill(text, width).replace("$", r"\$")


def _get_pandas_freq(ax: Axes | None) -> object:
    """Return the period frequency of the x-axis, if pandas drew a series on it."""
    return None if ax is None else getattr(ax.xaxis, "freq", None)


def to_x_values(index: pd.Index, ax: Axes | None = None) -> Array:
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if ax is not None and _get_pandas_freq(ax) and isinstance(index, pd.DatetimeIndex):
        return np.asarray(ax.xaxis.convert_units(list(index.tz_localize(None))))
    return np.asarray(index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index)


def format_time(ax: Axes, index: pd.Index, tick_count: int = 7) -> None:
    from matplotlib import dates, ticker

    if (freq := _get_pandas_freq(ax)) is not None:
        # pandas labels its own axis, and has fixed its limits.
        ax.autoscale(axis="x")
        ax.fmt_xdata = lambda x: str(pd.Period(ordinal=round(x), freq=freq))
        return
    if index.dtype.kind in "iu":
        ax.xaxis.set_major_locator(ticker.MaxNLocator(tick_count, integer=True))
        return
    locator = dates.AutoDateLocator(minticks=2, maxticks=tick_count + 1)
    ax.xaxis.set_major_locator(locator)
    # For ticks that are years, months, days and so on. Each can be read without its neighbours.
    formats = ["%Y", "%b\n%Y", "%d %b", "%H:%M", "%H:%M", "%S.%f"]
    zero_formats = ["", "%b\n%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
    formatter = dates.ConciseDateFormatter(
        locator, None, formats, None, zero_formats, show_offset=False
    )
    ax.xaxis.set_major_formatter(formatter)
