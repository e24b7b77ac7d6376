"""The results of an event study. Pickles name this module, the class and its attributes."""

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels._utils._exceptions import InputError
from countmodels._utils._report import Report, Table, format_number
from countmodels._utils._validation import validate_bool
from countmodels.data.calendar._labels import describe
from countmodels.diagnostics._outcomes import HypothesisTest
from countmodels.effects._impact import describe_events_avoided
from countmodels.graphics._policy import plot_event_study
from countmodels.models.panel.policy._ratio_tables import (
    build_ratio_table,
    get_events_avoided,
    get_ratio,
)


class EventStudy:
    """The effects of a policy with staggered adoption, from `fit_event_study`.

    Every table has `ratio`, the observed over the expected count, with `lower`, `upper` and
    `pvalue`, and `std_err`, that of its log. It then has `observed`, `expected`, their difference
    `avoided` with `avoided_lower` and `avoided_upper`, and the number of `entities`.

    Attributes
    ----------
    total : Series
        Those values for all treated rows together.
    by_event_time : DataFrame
        One row for each number of periods since adoption; 0 is the first treated period. A
        negative one is a placebo, which compares its rows with all the other untreated rows.
        `band_lower` and `band_upper` hold for all rows simultaneously.
    by_cohort : DataFrame
        One row for each period of adoption.
    by_row : DataFrame
        The `event_time`, `observed` and `expected` count of each treated entity and period.
    params : Series
        The coefficients of the covariates, estimated from the untreated rows.
    nobs : int
        The number of rows used.
    alpha : float
        Intervals have the level 1 - `alpha`.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> states = pd.MultiIndex.from_product([range(30), range(2000, 2016)], names=["state", "year"])
    >>> states = states.to_frame(index=False).eval("law = year >= 2004 + state")
    >>> states["deaths"] = np.random.default_rng(0).poisson(500 * 0.8 ** states["law"])
    >>> study = cm.fit_event_study("deaths ~ 1", states, entity="state", time="year",
    ...                            treatment="law")
    >>> study.by_event_time.loc[-1:1, "ratio"].round(1).tolist()
    [1.0, 0.8, 0.8]
    """

    def __init__(
        self,
        *,
        total: pd.Series,
        by_event_time: pd.DataFrame,
        by_cohort: pd.DataFrame,
        by_row: pd.DataFrame,
        params: pd.Series,
        nobs: int,
        alpha: float,
        pretrend_test: HypothesisTest | None,
        summary_fields: dict[str, str],
        notes: list[str],
    ) -> None:
        self.total = total
        self.by_event_time = by_event_time
        self.by_cohort = by_cohort
        self.by_row = by_row
        self.params = params
        self.nobs = nobs
        self.alpha = alpha
        self._pretrend_test = pretrend_test
        self._summary_fields = summary_fields
        self._notes = notes

    def __repr__(self) -> str:
        ratio, lower, upper, _ = self.att
        return f"<EventStudy: ratio={ratio:.4g}, lower={lower:.4g}, upper={upper:.4g}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def att(self) -> pd.Series:
        """The average effect on the treated: the rate `ratio`, `lower`, `upper` and `pvalue`."""
        return get_ratio(self.total)

    @property
    def events_avoided(self) -> pd.Series:
        """The expected less the observed total: its `estimate`, `lower` and `upper` limit."""
        return get_events_avoided(self.total)

    def test_pretrends(self) -> HypothesisTest:
        """Test that every ratio before adoption is 1.

        It is a sup-t test of the negative event times, and of one ratio that pools the later half
        of each cohort's periods before adoption.

        Returns
        -------
        HypothesisTest
            Its `table` has the ratios tested.
        """
        if self._pretrend_test is None:
            raise InputError(
                "The pre-trend test requires a treated entity with at least 2 periods before its "
                "adoption, and a window that starts before 0. Add earlier periods."
            )
        return self._pretrend_test

    def summary(self, title: str = "Event Study Results") -> Report:
        """Summarize the effects: overall, by event time and by cohort.

        Parameters
        ----------
        title : str
            The title of the first table.

        Returns
        -------
        Report
            It prints as text, and has `as_html`, `as_latex` and `as_csv`.
        """
        event_times = list(map(str, self.by_event_time.index))
        cohorts = list(map(describe, self.by_cohort.index))
        tables = [
            Table.from_fields(title, list(self._summary_fields.items())),
            build_ratio_table(self.total.to_frame().T, ["Overall"], self.alpha),
            build_ratio_table(self.by_event_time, event_times, self.alpha, "By event time"),
            build_ratio_table(self.by_cohort, cohorts, self.alpha, "By cohort"),
        ]
        if len(self.params):
            tables.append(Table.from_frame(self.params.to_frame("coef"), "Covariates"))
        avoided, lower, upper = self.events_avoided
        notes = [describe_events_avoided(avoided, lower, upper, self.alpha)]
        if self._pretrend_test is not None:
            pvalue = format_number(np.round(self._pretrend_test.pvalue, 4))
            notes.append(f"Test of parallel pre-trends: p = {pvalue}.")
        notes.append(
            "Expected counts are imputed from the untreated rows. Standard errors are those of "
            "the log ratios, and allow for correlation within clusters."
        )
        return Report(tables, notes + self._notes)

    def plot(self, ax: Axes | None = None, *, simultaneous: bool = True) -> Figure:
        """Plot the rate ratio at each event time, with its intervals.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default in a new figure.
        simultaneous : bool
            Whether to draw the simultaneous band behind the pointwise intervals.

        Returns
        -------
        Figure
            The figure drawn in.
        """
        simultaneous = validate_bool("simultaneous", simultaneous)
        return plot_event_study(self.by_event_time, 1 - self.alpha, simultaneous, ax)
