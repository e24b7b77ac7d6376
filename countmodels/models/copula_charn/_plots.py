"""Diagnostic plots for the copula of continuous series."""

import pandas as pd
lazy from matplotlib.figure import Figure

from countmodels._utils._typing import Array
from countmodels.graphics import _canvas as canvas


def plot_ranks(
    values: pd.DataFrame,
    means: pd.DataFrame,
    scales: pd.DataFrame,
    ranks: Array,
    sample: Array,
    copula: str,
) -> Figure:
    figure, axes = canvas.create_grid(2, 2, (10, 8), height_ratios=[2, 3])
    x = canvas.to_x_values(values.index)
    names = [canvas.format_label(name) for name in values]
    for k, ax in enumerate(axes[0]):
        mean = means.iloc[:, k].to_numpy()
        half_width = 2 * scales.iloc[:, k].to_numpy()
        ax.fill_between(x, mean - half_width, mean + half_width, color=canvas.BLUE, alpha=0.3, lw=0)
        ax.plot(x, values.iloc[:, k].to_numpy(), color=canvas.GREY, linewidth=0.6)
        ax.set_title(f"{names[k]}\nwith its mean ± 2 s.d.")
        canvas.format_time(ax, values.index, 5)
    titles = "Ranks of the residuals", f"Draws from the fitted\n{copula} copula"
    for ax, points, title in zip(axes[1], (ranks, sample), titles, strict=True):
        ax.plot(*points.T, ".", color=canvas.BLUE, markersize=3)
        ax.set(title=title, xlabel=names[0], ylabel=names[1], xlim=(0, 1), ylim=(0, 1), aspect=1)
    return figure
