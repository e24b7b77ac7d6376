"""What an intervention changed: observed counts against those expected without it."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
lazy from matplotlib.figure import Figure

from countmodels._utils._report import Report, Table, format_number
from countmodels._utils._typing import Array, Label
from countmodels.data._layout import Layout
from countmodels.data.calendar._axis import TimeAxis
from countmodels.data.calendar._labels import describe
from countmodels.graphics._impact import plot_impact


class Comparison(NamedTuple):
    """Arrays of one shape. The limits have one more axis in front, for lower and upper."""

    observed: Array
    expected: Array
    difference_limits: Array
    relative_limits: Array

    @classmethod
    def from_expected_limits(
        cls, observed: Array, expected: Array, expected_limits: Array
    ) -> Comparison:
        """Build a comparison that treats `observed` as known."""
        reversed_limits = expected_limits[::-1]
        return cls(
            observed,
            expected,
            observed - reversed_limits,
            compute_relative_change(observed, reversed_limits),
        )

    def to_columns(self) -> dict[str, Array]:
        observed, expected, difference, relative = self
        return {
            "observed": observed,
            **_build_interval_columns(
                "expected", expected, np.maximum(observed - difference[::-1], 0)
            ),
            **_build_interval_columns("difference", observed - expected, difference),
            **_build_interval_columns(
                "relative", compute_relative_change(observed, expected), relative
            ),
        }


def _build_interval_columns(name: str, value: Array, limits: Array) -> dict[str, Array]:
    return {name: value, f"{name}_lower": limits[0], f"{name}_upper": limits[1]}


def compute_relative_change(value: Array, reference: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(value == reference, 0.0, value / reference - 1)


def append_grand_total(values: Array) -> Array:
    """Append the sum over all series along the last axis."""
    return np.concatenate([values, values.sum(axis=-1, keepdims=True)], axis=-1)


@dataclass(frozen=True)
class Findings:
    """The stored results of an `Impact`.

    `expected` is (periods, series), for the `rows` of the panel in which an effect is possible.
    `totals` is by series, and then for all. `band` holds the limits of each period's count.
    """

    title: str
    note: str
    alpha: float
    rows: Array
    expected: Array
    band: Array
    totals: Comparison


class RecordedCounts(Protocol):
    """The members of a `Panel` that an `Impact` reads."""

    @property
    def layout(self) -> Layout: ...

    @property
    def recorded_counts(self) -> Array: ...

    @property
    def time(self) -> TimeAxis: ...


class Impact:
    """Observed counts against those expected without an intervention.

    It comes from `counterfactual` or `impact`. Every table has the columns `observed`, `expected`,
    `difference` (observed minus expected, so negative for events avoided) and `relative` (the
    difference over the expected count). The last three have limits, such as `difference_lower`.

    Examples
    --------
    >>> clinic = cm.datasets.load_semmelweis()
    >>> options = {"time": "month", "exposure": "births", "missing": "skip"}
    >>> results = cmf.ingarch("deaths ~ step('1847-06') + fourier(12, 1)", clinic, **options).fit()
    >>> found = results.counterfactual("step('1847-06')")
    >>> found.total[["observed", "expected", "relative"]].round(1)
    observed    142.0
    expected    736.8
    relative     -0.8
    Name: total, dtype: float64
    """

    def __init__(self, panel: RecordedCounts, findings: Findings) -> None:
        self._layout = panel.layout
        self._findings = findings
        self._counts = panel.recorded_counts
        self._index = panel.time.index

    def __repr__(self) -> str:
        total = self.total
        return f"<Impact: difference={total['difference']:.4g}, relative={total['relative']:.1%}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def by_period(self) -> pd.DataFrame:
        """One row per period and series. Its limits allow for the variance of a single count."""
        findings = self._findings
        columns = Comparison.from_expected_limits(
            self._counts[findings.rows], findings.expected, findings.band
        ).to_columns()
        columns |= _build_interval_columns("expected", findings.expected, findings.band)
        index = self._layout.build_long_index(self._index[findings.rows])
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)

    @property
    def by_series(self) -> pd.DataFrame:
        """Each series' total over the periods that have a count."""
        table = pd.DataFrame(self._findings.totals.to_columns())
        return table.iloc[:-1].set_axis(self._layout.columns)

    @property
    def total(self) -> pd.Series:
        """The total over all series, and the periods that have a count."""
        return pd.DataFrame(self._findings.totals.to_columns()).iloc[-1].rename("total")

    def summary(self) -> Report:
        """Summarize the total with its limits, and each series' if there are several.

        Returns
        -------
        Report
            It prints as text, and has `as_html`, `as_latex` and `as_csv`.
        """
        return Report(self._build_tables(), self._build_notes())

    def _build_notes(self) -> list[str]:
        avoided, lower, upper = -self.total[["difference", "difference_upper", "difference_lower"]]
        return [
            describe_events_avoided(avoided, lower, upper, self._findings.alpha),
            self._findings.note,
        ]

    def _build_tables(self) -> list[Table]:
        findings = self._findings
        total = self.total
        labels = self._index[findings.rows]
        span = f"{describe(labels[0])} to {describe(labels[-1])}"
        fields = [("Dep. Variable", self._layout.name), ("Periods", f"{len(labels):,}, {span}")]
        limit_headers = [f"[{findings.alpha / 2:g}", f"{1 - findings.alpha / 2:g}]"]
        rows = {
            "Observed": [f"{total['observed']:,.0f}", "", ""],
            "Expected": _format_cells(total, "expected"),
            "Difference": _format_cells(total, "difference"),
            "Difference per period": _format_cells(total / len(labels), "difference"),
            "Relative": _format_cells(total, "relative"),
        }
        tables = [
            Table.from_fields(findings.title, fields, columns=1),
            Table(list(rows), list(rows.values()), ["total", *limit_headers]),
        ]
        if self._layout.modes:
            series_rows = [row for _, row in self.by_series.iterrows()]
            cells = [
                _format_cells(row, "difference") + _format_cells(row, "relative")
                for row in series_rows
            ]
            headers = ["difference", *limit_headers, "relative", *limit_headers]
            tables.append(Table(self._layout.series_names, cells, headers))
        return tables

    def plot(self, series: Label = None, figsize: tuple[float, float] = (9, 6)) -> Figure:
        """Plot observed and expected counts, and their running difference with its interval.

        Parameters
        ----------
        series : label, optional
            Of several, the one to show; by default the first.
        figsize : (float, float)
            The width and height, in inches.

        Returns
        -------
        Figure
            The figure drawn in.
        """
        findings = self._findings
        series_index = self._layout.get_series_index_or_first(series)
        curves = np.full((len(self._index), 3), np.nan)
        curves[findings.rows] = np.column_stack(
            [findings.expected[:, series_index], *findings.band[:, :, series_index]]
        )
        table = pd.DataFrame(curves, self._index, ["expected", "lower", "upper"])
        table["observed"] = self._counts[:, series_index]
        limits = findings.totals.difference_limits[:, series_index]
        name = self._layout.columns[series_index]
        return plot_impact(table, limits, 1 - findings.alpha, findings.title, name, figsize)


def _format_cells(row: pd.Series, name: str) -> list[str]:
    values = row[[name, f"{name}_lower", f"{name}_upper"]]
    if name == "relative":
        return [
            f"{value:+.1%}" if abs(value) < 1e4 else format_number(value, 2) for value in values
        ]
    digits = 1 if abs(row[name]) >= 10 else 3
    return [f"{value:,.{digits}f}" if abs(value) < 1e12 else f"{value:.3g}" for value in values]


def describe_events_avoided(avoided: float, lower: float, upper: float, alpha: float) -> str:
    """State the events avoided, or those in excess if `avoided` is not positive."""
    direction = "avoided" if avoided > 0 else "in excess"
    if not avoided > 0:
        lower, upper = np.negative([upper, lower])
    return (
        f"Events {direction}: {abs(avoided):,.1f} ({100 * (1 - alpha):g}% interval {lower:,.1f} to "
        f"{upper:,.1f})."
    )
