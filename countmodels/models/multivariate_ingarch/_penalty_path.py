"""The fits along a penalty's path."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
lazy from matplotlib.figure import Figure

from countmodels._utils._typing import Array
from countmodels.estimation._maximize import Path
from countmodels.graphics import _canvas as canvas

_MAX_CURVES = 200


@dataclass(frozen=True, repr=False, eq=False)
class PenaltyPath:
    """A penalised `TensorINGARCH` at each strength that was tried, from the strongest down.

    Attributes
    ----------
    strength : float
        The strength that rolling validation chose.
    table : DataFrame
        By strength: the number of `spillovers` that are not zero, the margins' `llf`, the average
        `log_score` of the counts that the validation held out, and whether it was `chosen`.
    spillovers : DataFrame
        The penalised parameters, with a row for each strength.

    Examples
    --------
    >>> flights = cm.datasets.load_flights()
    >>> late = flights.groupby(["date", "airport"], observed=True)["late"].sum().reset_index()
    >>> options = {"link": "log", "family": "negbin", "mean_lags": 0, "penalty": "lasso"}
    >>> model = cmf.tensor_ingarch("late ~ 1", late, time="date", modes=["airport"], **options)
    >>> path = model.fit().penalty_path
    >>> len(path.table), int(path.table["spillovers"].iloc[0])
    (20, 0)
    """

    strength: float
    table: pd.DataFrame
    spillovers: pd.DataFrame

    def __repr__(self) -> str:
        return f"<PenaltyPath: strength {self.strength:g}, chosen among {len(self.table)}>"

    def plot(self) -> Figure:
        """The largest spillovers, and the validation's log score, against the strength.

        Returns
        -------
        Figure
            The figure drawn in.
        """
        figure, axes = canvas.create_grid(2, 1, (7, 6), sharex=True)
        spillover_ax, score_ax = axes[:, 0]
        strengths = self.table.index
        largest = self.spillovers.abs().max().nlargest(_MAX_CURVES).index
        spillover_ax.plot(
            strengths, self.spillovers[largest], color=canvas.BLUE, linewidth=0.8, alpha=0.7
        )
        spillover_ax.set(ylabel="Spillover", xscale="log")
        score_ax.plot(strengths, self.table["log_score"], "o-", color=canvas.BLUE, markersize=3)
        score_ax.set(xlabel="Strength", ylabel="Log score, held out")
        for ax in (spillover_ax, score_ax):
            ax.axvline(self.strength, color=canvas.RED, linestyle="--", label="Chosen")
        score_ax.legend(frameon=False)
        return figure


def build_penalty_path(path: Path, names: pd.Index, penalized_mask: Array) -> PenaltyPath:
    """Label `path`. `names` and `penalized_mask` may include later parameters that it lacks."""
    index = pd.Index(path.strengths, name="strength")
    penalized_indices = np.flatnonzero(penalized_mask)
    spillovers = pd.DataFrame(path.params[:, penalized_indices], index, names[penalized_indices])
    columns = {
        "spillovers": np.count_nonzero(spillovers, axis=1),
        "llf": path.llf,
        "log_score": path.scores,
        "chosen": np.arange(len(index)) == path.chosen,
    }
    return PenaltyPath(float(index[path.chosen]), pd.DataFrame(columns, index), spillovers)
