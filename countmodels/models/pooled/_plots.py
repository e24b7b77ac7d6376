"""Plots that check a fit to many series."""

import pandas as pd
lazy from matplotlib.figure import Figure

from countmodels.graphics import _canvas as canvas
from countmodels.graphics._checks import draw_fitted, draw_pit


def plot_fits(observed: pd.DataFrame, fitted: pd.DataFrame, pit: pd.Series, nobs: int) -> Figure:
    """A panel for each column, and a last one for the calibration of them all."""
    figure, axes = canvas.create_panels(observed.shape[1] + 1, 4.2)
    for k, name in enumerate(observed.columns):
        draw_fitted(axes[k], observed.iloc[:, k], fitted.iloc[:, k], 4)
        axes[k].set_title(canvas.format_label(name, 34), fontsize="medium")
    canvas.add_legend(figure, axes[0])
    draw_pit(axes[-1], pit, nobs)
    axes[-1].set_title("Probability integral transform", fontsize="medium")
    return figure
