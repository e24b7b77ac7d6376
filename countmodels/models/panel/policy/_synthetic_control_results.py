"""The results of a synthetic control. Pickles name this module, the class and its attributes."""

import numpy as np
import pandas as pd
lazy from matplotlib.figure import Figure

from countmodels._utils._report import Report, Table, format_label
from countmodels._utils._typing import Label, Labelled
from countmodels.diagnostics._outcomes import compute_bootstrap_pvalue
from countmodels.effects._impact import Findings, Impact, RecordedCounts
from countmodels.graphics._policy import plot_synthetic_control
from countmodels.models.panel.policy._ratio_tables import (
    build_ratio_table,
    get_events_avoided,
    get_ratio,
)

_MAX_SUMMARY_DONORS = 10


class SyntheticControl(Impact):
    """An `Impact` whose expected counts are a weighted mean of donors.

    It comes from `fit_synthetic_control`.

    Attributes
    ----------
    weight_type : str
        "nonnegative" or "ridge".
    placebos : DataFrame
        The placebo distribution: the `ratio`, its t `statistic`, and the `observed` and `expected`
        totals when each donor is predicted from the others. Of over 100 donors, it has the 100
        that are nearest in size to the treated entities.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> states = pd.MultiIndex.from_product([range(20), range(2000, 2020)], names=["state", "year"])
    >>> states = states.to_frame(index=False).eval("law = state == 0 and year >= 2012")
    >>> states["deaths"] = np.random.default_rng(0).poisson(500 * 0.8 ** states["law"])
    >>> control = cm.fit_synthetic_control("deaths ~ 1", states, entity="state", time="year",
    ...                                    treated=0, start=2012)
    >>> print(f"{control.weights.sum():.1f}, {len(control.placebos)}, {control.placebo_pvalue}")
    1.0, 19, 0.05
    """

    def __init__(
        self,
        panel: RecordedCounts,
        findings: Findings,
        *,
        estimate: pd.Series,
        total_statistic: float,
        weights: pd.DataFrame,
        weight_type: str,
        placebos: pd.DataFrame,
        observed: pd.DataFrame,
        expected: pd.DataFrame,
        notes: list[str],
    ) -> None:
        # The columns of `observed` and `expected` are the treated entities, and then the placebos.
        super().__init__(panel, findings)
        self.weight_type = weight_type
        self.placebos = placebos
        self._estimate = estimate
        self._total_statistic = total_statistic
        self._weights = weights
        self._observed = observed
        self._expected = expected
        self._notes = notes

    def __repr__(self) -> str:
        ratio, lower, upper, _ = self.att
        return f"<SyntheticControl: ratio={ratio:.4g}, lower={lower:.4g}, upper={upper:.4g}>"

    @property
    def att(self) -> pd.Series:
        """The average effect on the treated: the rate `ratio`, `lower`, `upper` and `pvalue`."""
        return get_ratio(self._estimate)

    @property
    def events_avoided(self) -> pd.Series:
        """The expected less the observed total: its `estimate`, `lower` and `upper` limit."""
        return get_events_avoided(self._estimate)

    @property
    def weights(self) -> Labelled:
        """Each donor's weight. With several treated entities, there is a column for each."""
        weights = self._weights.copy()
        return weights if self._layout.modes else weights.iloc[:, 0].rename("weight")

    @property
    def fittedvalues(self) -> Labelled:
        """The synthetic control's counts in every period, including those that it was fitted to."""
        values = self._expected.to_numpy()[:, : self._layout.size]
        return self._layout.label_time_series(values, self._expected.index)

    @property
    def placebo_pvalue(self) -> float:
        """The permutation p-value of the absolute t statistic, at least 1 / (placebos + 1)."""
        statistics = self.placebos["statistic"].dropna().abs().to_numpy()
        return float(compute_bootstrap_pvalue(abs(self._total_statistic), statistics))

    def summary(self) -> Report:
        """Summarize the totals, the rate ratio and the largest weights.

        Returns
        -------
        Report
            It prints as text, and has `as_html`, `as_latex` and `as_csv`.
        """
        estimate = self._estimate.to_frame().T.assign(entities=self._layout.size)
        magnitudes = self._weights.abs().max(axis=1).to_numpy()
        donor_count = min(np.count_nonzero(magnitudes), _MAX_SUMMARY_DONORS)
        weights = self._weights.iloc[np.argsort(-magnitudes, kind="stable")[:donor_count]]
        tables = [
            *self._build_tables(),
            build_ratio_table(estimate, ["Rate ratio"], self._findings.alpha),
            Table.from_frame(weights, "Largest weights"),
        ]
        notes = self._build_notes() + self._notes
        if len(self.placebos):
            notes.insert(1, f"Permutation p-value among the placebos: {self.placebo_pvalue:.3f}.")
        return Report(tables, notes)

    def plot(self, series: Label = None, figsize: tuple[float, float] = (8, 6)) -> Figure:
        """Plot the observed and synthetic counts, and their ratio beside those of the placebos.

        Parameters
        ----------
        series : label, optional
            Of several treated entities, the one to show; by default the first.
        figsize : (float, float)
            The width and height, in inches.

        Returns
        -------
        Figure
            The figure drawn in.
        """
        layout = self._layout
        findings = self._findings
        label = format_label(self._observed.columns[0])
        is_only_entity = not layout.modes and format_label(series) == label
        index = layout.get_series_index_or_first(None if is_only_entity else series)
        columns = [index, *range(layout.size, self._observed.shape[1])]
        return plot_synthetic_control(
            self._observed.iloc[:, columns].set_axis(self._index),
            self._expected.iloc[:, columns].set_axis(self._index),
            findings.band[:, :, index],
            1 - findings.alpha,
            layout.name,
            figsize,
        )
