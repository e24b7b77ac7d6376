"""Heat maps of labelled matrices."""

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure
lazy from matplotlib.image import AxesImage

from countmodels._utils._typing import Array, Options
from countmodels.graphics import _canvas as canvas

_MAX_LABELS = 40
_MAX_ANNOTATED_SIZE = 8
# Larger matrices have smaller, vertical tick labels.
_MAX_SLANTED_LABEL_SIZE = 15
_MAX_HORIZONTAL_LABEL_LENGTH = 2
# Annotations are white above this proportion of the colour scale.
_DARK_CELL_THRESHOLD = 0.6


def set_matrix_ticks(ax: Axes, rows: pd.Index, columns: pd.Index) -> None:
    """Label the rows and columns of a heat map, or a regular subset if there are many."""
    size = max(len(rows), len(columns))
    label_width = 22 if size <= _MAX_ANNOTATED_SIZE else 70

    def select_ticks(index: pd.Index) -> tuple[Array, list[str]]:
        ticks = np.arange(0, len(index), -(-len(index) // _MAX_LABELS))
        return ticks, [canvas.format_label(index[tick], label_width) for tick in ticks]

    font_size = "small" if size <= _MAX_SLANTED_LABEL_SIZE else "x-small"
    style: Options = {
        "rotation": 45 if size <= _MAX_SLANTED_LABEL_SIZE else 90,
        "ha": "right",
        "va": "center",
        "rotation_mode": "anchor",
    }
    ticks, labels = select_ticks(columns)
    if max(map(len, labels)) <= _MAX_HORIZONTAL_LABEL_LENGTH:
        style = {}
    ax.set_xticks(ticks, labels, fontsize=font_size, **style)
    ax.set_yticks(*select_ticks(rows), fontsize=font_size)


def draw_cells(ax: Axes, values: Array, own_mask: Array, digits: int | None = 2) -> AxesImage:
    """Draw `values` as colours, and as numbers with `digits` decimals if there are few.

    The cells of `own_mask` are grey, since they would dominate the colour scale.
    """
    own_mask = own_mask & values[~own_mask].any()
    scale_values = values[~own_mask]
    vmax = np.abs(scale_values).max() or 1
    cmap_name, vmin = ("RdBu_r", -vmax) if (scale_values < 0).any() else ("Reds", 0)
    cmap = canvas.import_pyplot().get_cmap(cmap_name).with_extremes(bad="#dddddd")
    masked_values = np.ma.masked_where(own_mask, values)
    # With square cells, the layout pushes the titles off the page.
    image = ax.imshow(masked_values, cmap=cmap, vmin=vmin, vmax=vmax, aspect="auto")
    if digits is not None and max(values.shape) <= _MAX_ANNOTATED_SIZE:
        dark_mask = get_dark_mask(image)
        for (row, column), value in np.ndenumerate(values):
            ax.text(
                column,
                row,
                f"{value:.{digits}f}",
                ha="center",
                va="center",
                fontsize="small",
                color="white" if dark_mask[row, column] else "black",
            )
    return image


def get_dark_mask(image: AxesImage) -> Array:
    """Return the mask of the cells of `image` that need white annotations."""
    values = np.ma.asarray(image.get_array()).filled(0)
    return np.abs(values) > _DARK_CELL_THRESHOLD * image.get_clim()[1]


def _draw_heat_map(ax: Axes, title: str, matrix: pd.DataFrame, directed: bool) -> bool:
    """Draw the heat map of `matrix`, and return whether its diagonal is grey."""
    image = draw_cells(ax, matrix.to_numpy(), np.eye(len(matrix), dtype=bool))
    ax.figure.colorbar(image, ax=ax, shrink=0.7)
    set_matrix_ticks(ax, matrix.index, matrix.index)
    ax.set_title(canvas.format_label(title))
    if directed:
        ax.set(xlabel="From", ylabel="To")
    return bool(np.ma.is_masked(image.get_array()))


def _choose_column_count(labels: list[pd.Index]) -> int | None:
    """With factors at several lags, each lag has a row of panels."""
    modes = [tuple(index.names) for index in labels]
    length = len(set(modes))
    return length if length > 1 and modes == modes[:length] * (len(modes) // length) else None


def plot_matrices(matrices: dict[str, pd.DataFrame], directed: bool) -> Figure:
    side = min(2.9 + 0.25 * max(map(len, matrices.values())), 11)
    columns = _choose_column_count([matrix.index for matrix in matrices.values()])
    figure, axes = canvas.create_panels(len(matrices), side + 0.7, side + 0.3, columns)
    grey_diagonals = [
        _draw_heat_map(ax, *item, directed) for ax, item in zip(axes, matrices.items(), strict=True)
    ]
    notes = ["Each cell is the effect of its column's past on its row."] if directed else []
    if any(grey_diagonals):
        relation = "effect on" if directed else "correlation with"
        notes.append(f"Grey cells, each one's {relation} itself, are off the colour scale.")
    figure.supxlabel("\n".join(notes), fontsize="small", color=canvas.GREY)
    return figure
