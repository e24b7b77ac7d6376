"""The labelled results of impulse responses, variance decompositions and connectedness."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import override

import numpy as np
import pandas as pd
lazy from matplotlib.figure import Figure

from countmodels._utils._report import Report, Table, format_label
from countmodels._utils._typing import Array, Labels
from countmodels.data._layout import Layout
from countmodels.effects._causality import select_series
from countmodels.effects._dynamics_draws import IntervalEstimate
from countmodels.graphics import _spillovers as plots

_INTERVAL_COLUMNS = ["estimate", "lower", "upper"]
# A summary has at most this many pairs of series, unless they are selected, and this many steps.
_MAX_SUMMARY_PAIRS = 25
_MAX_SUMMARY_STEPS = 4
# A larger connectedness table is summarized by its largest entries.
_MAX_TABLE_SERIES = 10
_MAX_HEADER_LENGTH = 9
_MAX_DECIMALS = 8


@dataclass(frozen=True)
class SpilloverMetadata:
    """The series or levels in `layout`, the unit of the responses, and the draws."""

    layout: Layout
    scale: str
    alpha: float
    replications: int
    notes: tuple[str, ...]


def _format_decimal(value: float, digits: int) -> str:
    return f"{value:z.{digits}f}" if abs(value) < 1e9 else f"{value:.3g}"


def _format_interval(values: Array, digits: int) -> tuple[str, str]:
    """Format an estimate and its limits, as the estimate and the interval."""
    estimate, lower, upper = (_format_decimal(value, digits) for value in values)
    return estimate, "" if np.isnan(values[1]) else f" [{lower}, {upper}]"


def _select_steps(first_step: int, last_step: int, max_count: int) -> list[int]:
    """Return up to `max_count` steps, geometrically spaced, that include both ends."""
    if last_step - first_step < max_count:
        return list(range(first_step, last_step + 1))
    positive_steps = np.geomspace(1, last_step, max_count - (first_step == 0)).round()
    return sorted({first_step, *map(int, positive_steps)})


class _SpilloverTable(ABC):
    """Estimates whose last two axes are the responding series and the source of the impulse."""

    def __init__(self, values: IntervalEstimate, metadata: SpilloverMetadata) -> None:
        self._values = values
        self._metadata = metadata
        self._layout = metadata.layout

    @property
    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def _build_row_index(self) -> pd.Index: ...

    @abstractmethod
    def summary(self) -> Report: ...

    def __repr__(self) -> str:
        return f"<{self._title}: {self._layout.size} series>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _label(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(
            values.reshape(-1, self._layout.size),
            self._build_row_index(),
            self._layout.columns,
            copy=True,
        )

    @property
    def estimates(self) -> pd.DataFrame:
        """The estimates. A row is a responding series, and a column is the source."""
        return self._label(self._values.estimate)

    @property
    def lower(self) -> pd.DataFrame:
        """The lower confidence limits, labelled like `estimates`."""
        return self._label(self._values.lower)

    @property
    def upper(self) -> pd.DataFrame:
        """The upper confidence limits, labelled like `estimates`."""
        return self._label(self._values.upper)

    @property
    def scale(self) -> str:
        """The scale of the series: "count", "log(1 + count)" or "empirical logit"."""
        return self._metadata.scale

    def summary_frame(self) -> pd.DataFrame:
        """The estimates and their limits, in long format.

        Returns
        -------
        DataFrame
            Its columns are `estimate`, `lower` and `upper`. Its index has any step, then the
            labels of the response and of the impulse.
        """
        step_index = self._build_row_index()
        modes = self._layout.modes
        suffixes = [f"_{mode}" for mode in modes] if len(modes) > 1 else [""]
        levels = [*self._layout.levels, *self._layout.levels]
        names = [role + suffix for role in ("response", "impulse") for suffix in suffixes]
        if step_index.nlevels > len(modes):
            levels.insert(0, tuple(step_index.unique(0)))
            names.insert(0, "step")
        index = pd.MultiIndex.from_product(levels, names=names)
        return pd.DataFrame(self._values.stack().reshape(-1, 3), index, _INTERVAL_COLUMNS)

    def _build_header(self, fields: list[tuple[str, object]]) -> Table:
        metadata = self._metadata
        common_fields = [
            ("Scale", metadata.scale),
            ("Intervals", f"{100 * (1 - metadata.alpha):g}%"),
            ("Draws", metadata.replications),
        ]
        return Table.from_fields(self._title, [*fields, *common_fields])


class _StepTable(_SpilloverTable):
    """Estimates of shape (steps, responses, impulses), from step `_first_step`."""

    _first_step = 0

    @property
    def _steps(self) -> pd.RangeIndex:
        return pd.RangeIndex(
            self._first_step, self._first_step + len(self._values.estimate), name="step"
        )

    @override
    def _build_row_index(self) -> pd.Index:
        return self._layout.build_long_index(self._steps)

    def _select(self, name: str, labels: Labels) -> Array:
        if labels is None:
            return np.arange(self._layout.size)
        return select_series(self._layout, name, labels)

    def _build_pair_table(
        self, impulse: Labels, response: Labels, steps: list[int], digits: int | None
    ) -> Table:
        """Build a table with two lines for each pair, and a column for each of `steps`."""
        responses, impulses = (
            indices.ravel()
            for indices in np.meshgrid(
                self._select("response", response), self._select("impulse", impulse)
            )
        )
        values = self._values[np.array(steps) - self._first_step].stack()[:, responses, impulses]
        pair_indices = np.arange(len(responses))
        title = None
        if impulse is None and response is None and len(responses) > _MAX_SUMMARY_PAIRS:
            magnitudes = np.abs(self._values.estimate).max(axis=0)[responses, impulses]
            ranking = np.argsort(np.where(responses == impulses, 1, -magnitudes), kind="stable")
            pair_indices = ranking[:_MAX_SUMMARY_PAIRS]
            spillover_count = len(responses) - self._layout.size
            title = f"The {len(pair_indices)} largest of {spillover_count:,} spillovers"
        if digits is None:
            magnitude = np.abs(values[-1 if len(steps) == 1 else 1 :, pair_indices, 0]).max() or 1
            digits = int(np.clip(2 - np.floor(np.log10(magnitude)), 1, _MAX_DECIMALS))
        names = self._layout.series_names
        stubs = []
        rows: list[tuple[str, ...]] = []
        for pair in pair_indices:
            stubs += [names[responses[pair]], f"  from {names[impulses[pair]]}"]
            rows += zip(*(_format_interval(cell, digits) for cell in values[:, pair]), strict=True)
        return Table(stubs, rows, [f"step {step}" for step in steps], title)

    def _build_plot_data(self, impulse: Labels, response: Labels) -> plots.StepData:
        responses = self._select("response", response)
        impulses = self._select("impulse", impulse)
        labels = self._layout.columns
        return plots.StepData(
            self._values.stack()[:, responses[:, None], impulses],
            np.array(self._steps),
            labels[responses],
            labels[impulses],
            responses[:, None] == impulses,
            1 - self._metadata.alpha,
        )


class ImpulseResponses(_StepTable):
    """Impulse responses with pointwise confidence intervals, from `get_impulse_responses`.

    In `estimates`, `lower` and `upper`, a row is a step and a responding series, and a column is
    the series that has the impulse.

    Examples
    --------
    >>> late = cm.datasets.load_flights().pivot_table("late", "date", "airport", "sum")
    >>> results = cm.TensorINGARCH(late, link="log", family="negbin", mean_lags=0).fit()
    >>> results.get_impulse_responses(5).summary_frame().loc[1, "JFK"].round(2)
             estimate  lower  upper
    impulse
    EWR          0.14  -0.04   0.33
    JFK          0.39   0.21   0.57
    LGA          0.02  -0.13   0.16
    """

    def __init__(
        self,
        values: IntervalEstimate,
        metadata: SpilloverMetadata,
        cumulative: bool,
        generalized: bool,
    ) -> None:
        super().__init__(values, metadata)
        self._is_cumulative = cumulative
        self._is_generalized = generalized

    @property
    @override
    def _title(self) -> str:
        prefix = "Cumulative " * self._is_cumulative + "Generalized " * self._is_generalized
        return f"{prefix}Impulse Responses"

    @property
    def _impulse_size(self) -> str:
        return "one standard deviation" if self._is_generalized else "one unit"

    @override
    def summary(self, impulse: Labels = None, response: Labels = None) -> Report:
        """Summarize the responses at up to four steps, with their intervals.

        Parameters
        ----------
        impulse, response : label or list of labels, optional
            The series to show, or levels of a mode. By default all pairs are shown, or the 25
            largest spillovers if there are more than five series.

        Returns
        -------
        Report
            It prints as text, and has `as_html`, `as_latex` and `as_csv`.
        """
        last_step = self._steps[-1]
        # Plain responses at step 0 are the identity matrix.
        first_step = 0 if self._is_generalized else min(1, last_step)
        steps = _select_steps(first_step, last_step, _MAX_SUMMARY_STEPS)
        other_series = (
            "The other series' innovations have their expected values given that impulse."
            if self._is_generalized
            else "The other series' innovations are zero."
        )
        note = (
            f"Each entry is the {'cumulative ' * self._is_cumulative}change in a series' expected "
            f"{self.scale} after an innovation of {self._impulse_size} at step 0. {other_series}"
        )
        return Report(
            [
                self._build_header([("Steps", last_step)]),
                self._build_pair_table(impulse, response, steps, None),
            ],
            [note, *self._metadata.notes],
        )

    def plot(self, impulse: Labels = None, response: Labels = None) -> Figure:
        """Plot the responses with their intervals, in one panel for each pair of series.

        More than 36 pairs are drawn as heat maps, in which a dot marks an interval that excludes
        zero.

        Parameters
        ----------
        impulse, response : label or list of labels, optional
            The series to show, or levels of a mode; by default all of them.

        Returns
        -------
        Figure
            The figure drawn in.
        """
        title = f"{self._title.capitalize().replace('impulse ', '')} to {self._impulse_size}"
        return plots.plot_responses(
            self._build_plot_data(impulse, response),
            title,
            f"Change in {self.scale}",
            self._is_generalized,
        )


class VarianceDecomposition(_StepTable):
    """A generalized forecast error variance decomposition, from `get_variance_decomposition`.

    In `estimates`, `lower` and `upper`, a row is a forecast horizon and a series. A column has the
    percentage of that forecast's error variance that is due to one series' innovations.

    Examples
    --------
    >>> late = cm.datasets.load_flights().pivot_table("late", "date", "airport", "sum")
    >>> results = cm.TensorINGARCH(late, link="log", family="negbin", mean_lags=0).fit()
    >>> results.get_variance_decomposition(5).estimates.loc[5].round()
    airport   EWR   JFK   LGA
    airport
    EWR      47.0  28.0  26.0
    JFK      29.0  47.0  24.0
    LGA      26.0  24.0  49.0
    """

    _first_step = 1

    @property
    @override
    def _title(self) -> str:
        return "Forecast Error Variance Decomposition"

    @override
    def summary(self, impulse: Labels = None, response: Labels = None) -> Report:
        """Summarize the percentages at up to four horizons, with their intervals.

        Parameters
        ----------
        impulse, response : label or list of labels, optional
            The series to show, or levels of a mode. By default all pairs are shown, or the 25
            largest spillovers if there are more than five series.

        Returns
        -------
        Report
            It prints as text, and has `as_html`, `as_latex` and `as_csv`.
        """
        last_step = self._steps[-1]
        steps = _select_steps(1, last_step, _MAX_SUMMARY_STEPS)
        note = (
            "Each entry is the percentage of a series' forecast error variance that comes from one "
            "series' innovations. The decomposition is generalized, and normalized to sum to 100."
        )
        return Report(
            [
                self._build_header([("Steps", last_step)]),
                self._build_pair_table(impulse, response, steps, 1),
            ],
            [note, *self._metadata.notes],
        )

    def plot(self, response: Labels = None) -> Figure:
        """Plot each series' percentages as stacked bars, with the interval of its own percentage.

        More than 12 series are drawn as heat maps, at the first and last horizons.

        Parameters
        ----------
        response : label or list of labels, optional
            The series whose variances are shown, or levels of a mode; by default all of them.

        Returns
        -------
        Figure
            The figure drawn in.
        """
        return plots.plot_decomposition(self._build_plot_data(None, response))


class Connectedness(_SpilloverTable):
    """The connectedness table of Diebold and Yilmaz (2012), from `get_connectedness`.

    In `estimates`, `lower` and `upper`, each entry is the percentage of its row's forecast error
    variance that is due to its column's innovations.

    Examples
    --------
    >>> late = cm.datasets.load_flights().pivot_table("late", "date", "airport", "sum")
    >>> results = cm.TensorINGARCH(late, link="log", family="negbin", mean_lags=0).fit()
    >>> results.get_connectedness(10).total.round()
    estimate    52.0
    lower       49.0
    upper       55.0
    Name: total, dtype: float64
    """

    def __init__(
        self,
        values: IntervalEstimate,
        metadata: SpilloverMetadata,
        steps: int,
        directional: dict[str, IntervalEstimate],
        total: IntervalEstimate,
    ) -> None:
        super().__init__(values, metadata)
        self._horizon = steps
        self._directional = directional
        self._total = total

    @property
    @override
    def _title(self) -> str:
        return "Connectedness"

    @override
    def __repr__(self) -> str:
        return f"<Connectedness: {self._layout.size} series, total={self._total.estimate[0]:.1f}%>"

    @override
    def _build_row_index(self) -> pd.Index:
        return self._layout.columns

    @property
    def total(self) -> pd.Series:
        """The total connectedness, which is the mean of `from`, with its limits."""
        return pd.Series(self._total.stack()[0], _INTERVAL_COLUMNS, name="total")

    @property
    def directional(self) -> pd.DataFrame:
        """Each series' connectedness `to` and `from` the others, and the difference, `net`.

        The limits of `to` are in `to_lower` and `to_upper`, and likewise for the others.
        """
        columns = [
            name + suffix for name in self._directional for suffix in ("", "_lower", "_upper")
        ]
        values = np.hstack([interval.stack() for interval in self._directional.values()])
        return pd.DataFrame(values, self._layout.columns, columns)

    @property
    def table(self) -> pd.DataFrame:
        """`estimates` with a column `from`, rows `to` and `net`, and the total where they meet."""
        transmitted, received, net = (interval.estimate for interval in self._directional.values())
        values = np.column_stack(
            [
                np.vstack([self._values.estimate, transmitted, net]),
                np.r_[received, self._total.estimate, np.nan],
            ]
        )
        names = self._layout.series_names
        return pd.DataFrame(values, [*names, "to", "net"], [*names, "from"])

    def _build_matrix_table(self) -> Table:
        table = self.table
        stubs = list(table.index)
        headers = list(table.columns)
        size = self._layout.size
        if max(map(len, headers)) > _MAX_HEADER_LENGTH:
            headers[:size] = [f"({number})" for number in range(1, size + 1)]
            stubs[:size] = [f"{headers[index]} {stubs[index]}" for index in range(size)]
        rows = [
            ["" if np.isnan(value) else _format_decimal(value, 1) for value in row]
            for row in table.to_numpy()
        ]
        return Table(stubs, rows, headers, "Percentage of each row's variance from each column")

    def _build_largest_pair_table(self) -> Table:
        values = self._values.stack()
        responses, impulses = np.nonzero(~np.eye(self._layout.size, dtype=bool))
        ranking = np.argsort(-values[responses, impulses, 0], kind="stable")[:_MAX_TABLE_SERIES]
        names = self._layout.series_names
        stubs = []
        rows = []
        for response, impulse in zip(responses[ranking], impulses[ranking], strict=True):
            stubs += [names[response], f"  from {names[impulse]}"]
            rows += [_format_interval(values[response, impulse], 1), ("", "")]
        title = f"The {len(ranking)} largest of {len(responses):,} spillovers"
        return Table(stubs, rows, ["percent", ""], title)

    @override
    def summary(self) -> Report:
        """Summarize the table, and the total and directional connectedness with their intervals.

        With more than 10 series, the largest entries replace the table.

        Returns
        -------
        Report
            It prints as text, and has `as_html`, `as_latex` and `as_csv`.
        """
        total, total_interval = _format_interval(self._total.stack()[0], 1)
        header = self._build_header(
            [("Total (%)", total + total_interval), ("Steps", self._horizon)]
        )
        is_small = self._layout.size <= _MAX_TABLE_SERIES
        directional_rows = [
            [text for cell in row.reshape(3, 3) for text in _format_interval(cell, 1)]
            for row in self.directional.to_numpy()
        ]
        directional_table = Table(
            list(map(format_label, self._layout.columns)),
            directional_rows,
            ["to", "", "from", "", "net", ""],
            "Directional connectedness",
        )
        note = (
            "Percentages are of generalized forecast error variances, and include contemporaneous "
            "correlation. 'to' sums a series' effects on the others, 'from' sums theirs on it, and "
            "'net' is the difference. The total is the mean of 'from'."
        )
        pair_table = self._build_matrix_table() if is_small else self._build_largest_pair_table()
        return Report([header, pair_table, directional_table], [note, *self._metadata.notes])

    def plot(self) -> Figure:
        """Plot the table as a heat map, beside each series' net connectedness and its interval.

        Returns
        -------
        Figure
            The figure drawn in.
        """
        total, total_interval = _format_interval(self._total.stack()[0], 1)
        title = f"Total connectedness at step {self._horizon}: {total}%{total_interval}"
        return plots.plot_connectedness(
            self.estimates, self._directional["net"].stack(), title, 1 - self._metadata.alpha
        )
