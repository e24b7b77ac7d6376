"""The public forecast class for many series."""

from collections.abc import Mapping, Sequence
from functools import partial
from operator import methodcaller
from typing import NamedTuple, override

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels._utils._exceptions import (
    InputError,
    SimulationWarning,
    WorkflowWarning,
    warn,
)
from countmodels._utils._report import format_frame_html, format_label
from countmodels._utils._typing import Array, Data, Label, Labelled
from countmodels._utils._validation import (
    format_names,
    validate_choice,
    validate_element_count,
)
from countmodels.data._columns import as_names
from countmodels.data.long_table._rows import factorize_columns
from countmodels.data.long_table._table import (
    build_failure_table,
    build_long_index,
    get_series_indices,
)
from countmodels.forecast._base_forecast import BaseForecast
from countmodels.forecast._forecast import Recipe
from countmodels.graphics._canvas import validate_panel_count
from countmodels.graphics._fan import plot_fans
from countmodels.models.pooled._paths import PathSummary, PooledPaths, select_quantiles
from countmodels.models.pooled._simulator import PathBatch

# The HTML representation omits its table if that needs at least this many simulated counts.
_MAX_HTML_DRAWS = 10**7
# A quantile is unreliable if fewer paths are expected beyond it: one, allowing for rounding.
_MIN_TAIL_PATHS = 0.999
# Quantiles are clipped to this, so that they fit in int64.
_MAX_QUANTILE = 2.0**62
_MAX_DEFAULT_PANELS = 9
_MAX_LISTED_LABELS = 6


def _compute_moments_and_quantiles(
    probabilities: Array, batch: PathBatch, _: Array | None
) -> Array:
    centred = batch.paths - batch.means[..., None]
    variance = np.einsum("ihp,ihp->ih", centred, centred) / centred.shape[-1]
    if len(probabilities):
        centred[:] = batch.paths
        centred.sort()
    return np.dstack([batch.means, variance, select_quantiles(centred, probabilities)])


def _compute_empirical_cdf(batch: PathBatch, thresholds: Array | None) -> Array:
    assert thresholds is not None
    return np.dstack(
        [
            (batch.paths <= threshold[..., None]).mean(axis=2)
            for threshold in np.moveaxis(thresholds, 2, 0)
        ]
    )


def _get_paths(batch: PathBatch, _: Array | None) -> Array:
    return batch.paths


class _Aggregation(NamedTuple):
    """Row `labels`, each series' row for totals, and the number of cumulative sums over time."""

    labels: pd.Index | None
    groups: Array | None = None
    cumsum_count: int = 0


class PooledForecast(BaseForecast[pd.Series]):
    """The distribution of many series' future counts, from `PooledLevelResults.get_forecast`.

    Tables have a row for each period and series, indexed by the `time` and `by` columns. All come
    from one set of joint paths. If those are too many to cache, each call simulates them again, so
    request several quantiles in one call. `predicted_mean` averages the paths' one-step means,
    which has a lower variance than averaging their counts.

    Examples
    --------
    >>> sales = cm.datasets.load_groceries()
    >>> past = sales[sales["date"] < "2017-10-02"]
    >>> results = cm.auto_fit("sold ~ featured", past, time="date", by="item")
    >>> week = results.get_forecast(7, exog=sales).cumulative()
    >>> week.quantile([0.5, 0.95]).loc[("2017-10-08", "bananas 1")].tolist()
    [329, 368]
    """

    def __init__(
        self, paths: PooledPaths, recipe: Recipe, aggregation: _Aggregation | None = None
    ) -> None:
        self._paths = paths
        self._recipe = recipe
        self._future = paths.simulator.future
        self._index = self._future.time.index
        self._aggregation = aggregation or _Aggregation(self._future.labels[paths.series])
        self._cached_statistics: dict[str | float, Array] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return self._recipe()

    def __repr__(self) -> str:
        return f"<PooledForecast of {self._series_count:,} series: {self._format_span()}>"

    def _repr_html_(self) -> str:
        """Omit the table if it is expensive to compute."""
        is_cheap = len(self._paths.series) * self._paths.draws_per_series < _MAX_HTML_DRAWS
        return format_frame_html(repr(self), self.summary_frame() if is_cheap else pd.DataFrame())

    @property
    @override
    def _series_count(self) -> int:
        return 1 if self._aggregation.labels is None else len(self._aggregation.labels)

    @override
    def _build_long_index(self) -> pd.Index:
        return build_long_index(self._index, self._aggregation.labels)

    @override
    def _label_values(self, values: Array, name: str | float) -> pd.Series:
        return pd.Series(values.flatten(), self._build_long_index(), name=name, copy=False)

    def _summarise_paths(self, summary: PathSummary, values: Array | None = None) -> Array:
        """Return `summary` of the paths, shape (series, periods, columns)."""
        aggregation = self._aggregation
        return self._paths.summarise(summary, values, aggregation.groups, aggregation.cumsum_count)

    def _cache_statistics(self, probabilities: Sequence[float] = ()) -> None:
        """Compute the moments and the uncached quantiles, in one pass over the paths."""
        path_count = self._paths.simulator.plan.paths
        cache = self._cached_statistics
        uncached = [q for q in dict.fromkeys(probabilities) if q not in cache]
        if extreme := [q for q in uncached if min(q, 1 - q) * path_count < _MIN_TAIL_PATHS]:
            message = (
                f"{path_count:,} paths are too few to estimate the quantile at {extreme[0]:g}. "
                "Increase repetitions=."
            )
            warn(message, SimulationWarning)
        if uncached or not cache:
            summary = partial(_compute_moments_and_quantiles, np.array(uncached))
            statistics = self._summarise_paths(summary).T
            cache |= {"mean": statistics[0], "var": statistics[1]}
            quantiles = np.minimum(statistics[2:], _MAX_QUANTILE).astype(np.int64)
            cache |= dict(zip(uncached, quantiles, strict=True))

    @override
    def _compute_mean(self) -> Array:
        self._cache_statistics()
        return self._cached_statistics["mean"]

    @override
    def _compute_variance(self) -> Array:
        self._cache_statistics()
        return self._cached_statistics["var"]

    @override
    def _compute_quantiles(self, probabilities: Sequence[float]) -> list[Array]:
        self._cache_statistics(probabilities)
        return [self._cached_statistics[q] for q in probabilities]

    @override
    def _compute_summary(self, tail_probabilities: tuple[float, float]) -> dict[str, Array]:
        # Computing the moments first would take a second pass over the paths.
        self._cache_statistics([0.5, *tail_probabilities])
        return super()._compute_summary(tail_probabilities)

    @property
    def failures(self) -> pd.DataFrame:
        """The fitted series that have no rows here, each with its `error` message."""
        return build_failure_table(self._future.labels, self._paths.simulator.errors, "forecast")

    def cdf(self, counts: float | Sequence[float] | pd.Series) -> Labelled:
        """The probability of at most `counts`. Its complement is the stockout probability.

        Parameters
        ----------
        counts : number, list or Series
            A list gives a column each. A Series, such as the stock on hand, is indexed by the
            series' labels, or as `predicted_mean` is.

        Returns
        -------
        Series or DataFrame
            The probabilities, labelled as the quantiles are.
        """
        shape = (self._series_count, len(self._index))
        if not isinstance(counts, pd.Series):
            count_array = np.atleast_1d(counts)
            self._validate_column_count(count_array.size, "The table of probabilities", "counts")
            is_numeric = count_array.ndim == 1 and count_array.dtype.kind in "iuf"
            thresholds = np.broadcast_to(
                count_array if is_numeric else [np.nan], (*shape, count_array.size)
            )
        elif counts.index.nlevels == (long_index := self._build_long_index()).nlevels:
            thresholds = _align_values(counts, long_index).reshape(shape[::-1]).T[..., None]
        else:
            series_thresholds = _align_values(counts, self._aggregation.labels)
            thresholds = np.broadcast_to(series_thresholds[:, None, None], (*shape, 1))
        if np.isnan(thresholds).any():
            raise InputError(
                "counts must have a number for each series, or for each row of predicted_mean."
            )
        probabilities = self._summarise_paths(_compute_empirical_cdf, thresholds).T
        if isinstance(counts, pd.Series) or not np.ndim(counts):
            return self._label_values(probabilities[0], "cdf")
        return self._build_table(dict(zip(count_array.tolist(), probabilities, strict=True)))

    @property
    @override
    def paths(self) -> pd.DataFrame:
        """Joint simulations, with one row per period and series and one column per path."""
        element_count = self._series_count * self._paths.draws_per_series
        validate_element_count(element_count, "The paths", "Use the paths of a total().")
        values = self._summarise_paths(_get_paths).swapaxes(0, 1).astype(np.int64)
        columns = pd.RangeIndex(values.shape[-1], name="path")
        return pd.DataFrame(values.reshape(-1, len(columns)), self._build_long_index(), columns)

    def _with_aggregation(self, aggregation: _Aggregation, call: methodcaller) -> PooledForecast:
        return PooledForecast(self._paths, lambda: (call, (self,)), aggregation)

    def cumulative(self) -> PooledForecast:
        """The forecast of the running totals, such as the demand over a lead time.

        Returns
        -------
        PooledForecast
            Each period's value is the total up to and including it.
        """
        aggregation = self._aggregation._replace(cumsum_count=self._aggregation.cumsum_count + 1)
        return self._with_aggregation(aggregation, methodcaller("cumulative"))

    def total(self, over: str | Sequence[str] | None = None, *, by: Data = None) -> PooledForecast:
        """The forecast of the sums over some of the `by` columns; by default, over all.

        It allows for the shocks that the series shared in their latest 128 periods.

        Parameters
        ----------
        over : str or list of str, optional
            The columns to sum over.
        by : mapping or Series, optional
            The group of each label of one column, such as each item's category. There is then a
            total for each group, and the other columns stay unless `over` names them.

        Returns
        -------
        PooledForecast
            The forecast of the sums.
        """
        if self._aggregation.labels is None:
            return self
        keys = self._aggregation.labels.to_frame(index=False)
        summed_columns = (list(keys) if by is None else []) if over is None else as_names(over)
        keys = keys.drop(
            columns=[validate_choice("over", name, list(keys)) for name in summed_columns]
        )
        keys = keys if by is None else _map_labels_to_groups(keys, by)
        if failed_count := len(self._paths.simulator.fit.sample.failed_series) + len(self.failures):
            message = f"The totals exclude {failed_count:,} series that failed; see .failures."
            warn(message, WorkflowWarning)
        rows, labels = (
            factorize_columns(keys, list(keys))
            if keys.shape[1]
            else (np.zeros(len(keys), int), None)
        )
        groups = rows if self._aggregation.groups is None else rows[self._aggregation.groups]
        aggregation = _Aggregation(labels, groups, self._aggregation.cumsum_count)
        return self._with_aggregation(aggregation, methodcaller("total", over, by=by))

    def _sum_past_counts(self, rows: list[int], period_count: int) -> Array:
        """Return the past counts, (periods, rows). A total is missing where all its series are."""
        table = self._paths.simulator.fit.table
        series = self._paths.series
        groups = (
            np.arange(len(series)) if self._aggregation.groups is None else self._aggregation.groups
        )
        counts = table.counts[:, len(table.time) - period_count :]
        sums = [pd.DataFrame(counts[series[groups == row]]).sum(min_count=1) for row in rows]
        return np.column_stack(sums)

    def plot(
        self,
        levels: Sequence[float] = (0.5, 0.8, 0.95),
        history: int | None = None,
        ax: Axes | None = None,
        series: Label | list[Label] = None,
    ) -> Figure:
        """Plot a fan chart of central intervals, after the last observed periods.

        Parameters
        ----------
        levels : list of float
            The coverage probabilities of the bands.
        history : int, optional
            How many observed periods to show; by default four times the forecast's, and at least
            40.
        ax : Axes, optional
            Where to draw; by default in a new figure.
        series : label or list of labels, optional
            The series to show, each in a panel; by default the first nine.

        Returns
        -------
        Figure
            The figure drawn in.
        """
        labels = (
            pd.Index(["total"]) if self._aggregation.labels is None else self._aggregation.labels
        )
        rows = get_series_indices(labels, series, _MAX_DEFAULT_PANELS if ax is None else 1)
        validate_panel_count(len(rows), ax, " Select fewer with series=.")
        subset = PooledForecast(*self._select_rows(rows))
        bands = subset._compute_bands(levels)
        names = [format_label(label) for label in labels[rows]]
        means = pd.DataFrame(subset._compute_mean(), self._index, names)
        past_index = self._paths.simulator.fit.table.time.index
        period_count = min(self._resolve_history_length(history), len(past_index))
        if self._aggregation.cumsum_count:
            period_count = 0
        observed = pd.DataFrame(
            self._sum_past_counts(rows, period_count), past_index[len(past_index) - period_count :]
        )
        return plot_fans(means, bands, observed, list(range(len(rows))), None, ax)

    def _select_rows(self, rows: list[int]) -> tuple[PooledPaths, Recipe, _Aggregation]:
        """Return constructor arguments for `rows`, so that only their series are simulated."""
        groups = (
            np.arange(self._series_count)
            if self._aggregation.groups is None
            else self._aggregation.groups
        )
        indices = pd.Index(rows).get_indexer(groups)
        aggregation = _Aggregation(
            pd.RangeIndex(len(rows)), indices[indices >= 0], self._aggregation.cumsum_count
        )
        return self._paths.select_series(indices >= 0), self._recipe, aggregation


def _align_values(values: pd.Series, index: pd.Index | None) -> Array:
    """Reindex `values` to `index`, matching levels by name if both have the same names."""
    if index is not None and index.nlevels > 1 and set(values.index.names) == set(index.names):
        values = values.reorder_levels(index.names)
    return values.reindex(index).to_numpy(float)


def _map_labels_to_groups(keys: pd.DataFrame, groups: Data) -> pd.DataFrame:
    """Return `keys` with the column that `groups` maps replaced by its group labels."""
    if not isinstance(groups, Mapping | pd.Series) or not keys.shape[1]:
        raise InputError("by= must map the labels of a column that is not summed over to groups.")
    mapped = {name: keys[name].astype(object).map(dict(groups.items())) for name in keys}
    name = min(keys, key=lambda name: (mapped[name].isna().mean(), -keys[name].nunique()))
    if (unmapped_mask := mapped[name].isna()).any():
        unmapped_labels = format_names(keys[name][unmapped_mask].unique(), _MAX_LISTED_LABELS)
        raise InputError(f"by= gives no group for {unmapped_labels}.")
    title = str(getattr(groups, "name", None) or "group")
    return keys.assign(**{name: mapped[name]}).rename(
        columns={} if title in keys else {name: title}
    )
