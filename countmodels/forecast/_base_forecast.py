"""The base classes of the public forecast objects."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import override

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data, Label, Labelled
from countmodels._utils._validation import (
    validate_element_count,
    validate_integer,
    validate_probability,
)
from countmodels.data._layout import Layout
from countmodels.data.calendar._labels import describe
from countmodels.graphics._canvas import validate_panel_count

# By default a plot shows this many observed periods per forecast period, and at least the minimum.
_HISTORY_PERIODS_PER_STEP = 4
_MIN_HISTORY_PERIODS = 40


def _compute_tail_probabilities(alpha: float) -> tuple[float, float]:
    """Return the probabilities of the limits of a central interval with level 1 - `alpha`."""
    tail = validate_probability("alpha", alpha) / 2
    return tail, 1 - tail


class BaseForecast[ValuesT: Labelled](ABC):
    """The members that every forecast derives from its mean, variance and quantiles.

    The private methods exchange unlabelled arrays of shape (periods, series). `ValuesT` is the
    type of one such array after labelling.
    """

    # The forecast periods.
    _index: pd.Index

    @property
    @abstractmethod
    def _series_count(self) -> int: ...

    @abstractmethod
    def _compute_mean(self) -> Array: ...

    @abstractmethod
    def _compute_variance(self) -> Array: ...

    @abstractmethod
    def _compute_quantiles(self, probabilities: Sequence[float]) -> list[Array]:
        """Return one array for each of the validated `probabilities`."""

    @abstractmethod
    def _label_values(self, values: Array, name: str | float) -> ValuesT:
        """Label `values`. `name` is the statistic, which names a Series in long format."""

    @abstractmethod
    def _build_long_index(self) -> pd.Index:
        """Return an index with one row per period and series, sorted by period."""

    @property
    @abstractmethod
    def paths(self) -> pd.DataFrame:
        """Joint simulations, with one row per period and series and one column per path."""

    def _build_table(self, columns: Mapping[str, Array] | Mapping[float, Array]) -> pd.DataFrame:
        flat_columns = {name: values.flatten() for name, values in columns.items()}
        return pd.DataFrame(flat_columns, self._build_long_index(), copy=False)

    def _validate_column_count(self, column_count: int, subject: str, option: str) -> None:
        element_count = column_count * len(self._index) * self._series_count
        validate_element_count(element_count, subject, f"Pass fewer values as {option}=.")

    def _format_span(self) -> str:
        return " to ".join(dict.fromkeys(map(describe, self._index[[0, -1]])))

    @property
    def predicted_mean(self) -> ValuesT:
        """The mean of the predictive distribution."""
        return self._label_values(self._compute_mean(), "mean")

    @property
    def var_pred_mean(self) -> ValuesT:
        """The variance of the predictive distribution, not of its mean, as in `statsmodels.tsa`."""
        return self._label_values(self._compute_variance(), "var")

    @property
    def se_mean(self) -> ValuesT:
        """The square root of `var_pred_mean`."""
        return self._label_values(np.sqrt(self._compute_variance()), "std")

    @property
    def median(self) -> ValuesT:
        """The median of the predictive distribution; for counts, an integer."""
        return self._label_values(self._compute_quantiles([0.5])[0], "median")

    def quantile(self, q: float | Sequence[float]) -> Labelled:
        """The quantile at `q`: the smallest count whose cumulative probability is at least `q`.

        For continuous series it is interpolated linearly, as in `numpy.quantile`.

        Parameters
        ----------
        q : float or list of float
            Probabilities between 0 and 1. A list gives a column each.

        Returns
        -------
        Series or DataFrame
            Labelled as `predicted_mean`; for a list, by period and series. Quantiles of counts are
            integers.

        Examples
        --------
        >>> late = cm.datasets.load_flights_daily().set_index("date")["late"]
        >>> results = cm.INGARCH(late, family="negbin").fit()
        >>> results.get_forecast(2).quantile([0.5, 0.95])
                    0.50  0.95
        date
        2014-01-01   113   242
        2014-01-02   112   243
        """
        values = np.atleast_1d(np.asarray(q, object))
        self._validate_column_count(values.size, "The table of quantiles", "q")
        probabilities = [validate_probability("q", value) for value in values]
        quantiles = self._compute_quantiles(probabilities)
        if np.ndim(q) == 0:
            return self._label_values(quantiles[0], probabilities[0])
        return self._build_table(dict(zip(probabilities, quantiles, strict=True)))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Central prediction intervals.

        For counts, the limits are inclusive integers, with a coverage of at least 1 - `alpha`.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        DataFrame
            `lower` and `upper`, by period and series.
        """
        lower, upper = self._compute_quantiles(_compute_tail_probabilities(alpha))
        return self._build_table({"lower": lower, "upper": upper})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The forecast as one table.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        DataFrame
            `mean`, `std`, `median`, `lower` and `upper`, by period and series. A `Forecast` also
            has `mode`.

        Examples
        --------
        >>> late = cm.datasets.load_flights_daily().set_index("date")["late"]
        >>> results = cm.INGARCH(late, family="negbin").fit()
        >>> results.get_forecast(2).summary_frame().round(1)
                     mean   std  median  mode  lower  upper
        date
        2014-01-01  127.4  63.1     113    91     32    274
        2014-01-02  126.7  63.9     112    89     31    277
        """
        return self._build_table(self._compute_summary(_compute_tail_probabilities(alpha)))

    def _compute_summary(self, tail_probabilities: tuple[float, float]) -> dict[str, Array]:
        """Return the columns of `summary_frame`."""
        moments = {"mean": self._compute_mean(), "std": np.sqrt(self._compute_variance())}
        median, lower, upper = self._compute_quantiles([0.5, *tail_probabilities])
        return moments | {"median": median, "lower": lower, "upper": upper}

    def _compute_bands(self, levels: Sequence[float]) -> dict[float, tuple[Array, Array]]:
        """Return the lower and upper limits of the central interval at each of `levels`."""
        valid_levels = [validate_probability("Each of levels", level) for level in levels]
        limits = self._compute_quantiles(
            [q for level in valid_levels for q in _compute_tail_probabilities(1 - level)]
        )
        return dict(zip(valid_levels, zip(limits[::2], limits[1::2], strict=True), strict=True))

    def _resolve_history_length(self, history: int | None) -> int:
        if history is None:
            return max(_MIN_HISTORY_PERIODS, _HISTORY_PERIODS_PER_STEP * len(self._index))
        return validate_integer("history", history)


class LayoutForecast[ValuesT: Labelled](BaseForecast[ValuesT]):
    """A forecast whose series are labelled by a `Layout`, with one column per series."""

    _layout: Layout
    # The observed values, or None if the results have no data.
    _history: Labelled | None

    @abstractmethod
    def _compute_cdf(self, thresholds: Array) -> Array:
        """Return the cdf at `thresholds`, shape (periods, series)."""

    @property
    @override
    def _series_count(self) -> int:
        return self._layout.size

    @override
    def _label_values(self, values: Array, name: str | float) -> ValuesT:
        return self._layout.label_time_series(values, self._index)

    @override
    def _build_long_index(self) -> pd.Index:
        return self._layout.build_long_index(self._index)

    def __repr__(self) -> str:
        subject = f"{self._layout.size} series" if self._layout.modes else repr(self._layout.name)
        return f"<{type(self).__name__} of {subject}: {self._format_span()}>"

    def cdf(self, counts: float | Sequence[float] | Labelled) -> Labelled:
        """The probability of a value of at most `counts`.

        For demand, its complement is the stockout probability.

        Parameters
        ----------
        counts : number, list, Series or DataFrame
            The thresholds. A list gives a column each. Labelled values give each period, or each
            series, its own threshold.

        Returns
        -------
        Series or DataFrame
            The probabilities, labelled as the quantiles are.

        Examples
        --------
        >>> results = cm.INGARCH([3, 5, 4, 7, 2, 4, 6, 3], obs_lags=0, mean_lags=0).fit()
        >>> (1 - results.get_forecast(2).cumulative().cdf(12)).round(1).tolist()
        [0.0, 0.1]
        """
        if np.ndim(counts) == 0 or isinstance(counts, pd.Series | pd.DataFrame):
            return self._label_values(self._compute_cdf(self._broadcast_thresholds(counts)), "cdf")
        self._validate_column_count(np.size(counts), "The table of probabilities", "counts")
        return self._build_table(
            {
                threshold: self._compute_cdf(self._broadcast_thresholds(threshold))
                for threshold in np.asarray(counts).tolist()
            }
        )

    def _broadcast_thresholds(self, counts: Data) -> Array:
        """Validate a number or labelled `counts`, and broadcast it to (periods, series)."""
        if isinstance(counts, pd.Series | pd.DataFrame):
            counts = self._align_thresholds(counts)
        elif not isinstance(counts, numbers.Real) or math.isnan(counts):
            raise InputError(f"counts must be numbers, got {counts!r}.")
        return np.broadcast_to(np.asarray(counts, float), (len(self._index), self._layout.size))

    def _align_thresholds(self, counts: Labelled) -> Array:
        """Return `counts` with shape (periods or 1, series)."""
        if isinstance(counts, pd.Series) and self._layout.modes:
            table = counts.reindex(self._layout.columns).to_numpy(float)[None]
        else:
            columns = self._layout.columns if self._layout.modes else None
            table = pd.DataFrame(counts).reindex(self._index, columns=columns).to_numpy(float)
        if np.isnan(table).any() or table.shape[1] != self._layout.size:
            raise InputError("counts must have a number for each of the labels of predicted_mean.")
        return table

    def _select_series(
        self, series: Label | list[Label], default_count: int, ax: Axes | None, hint: str
    ) -> list[int]:
        """Return the indices of the `series` to plot; by default the first `default_count`."""
        labels = series if isinstance(series, list) else [series]
        indices = list(
            range(default_count) if series is None else map(self._layout.get_series_index, labels)
        )
        validate_panel_count(len(indices), ax, hint)
        return indices

    def _select_history(self, history: int | None) -> Labelled | None:
        """Return `history` observed periods before the forecast, and any that it overlaps."""
        if self._history is None:
            return None
        past_count = int((self._history.index < self._index[0]).sum())
        start = max(past_count - self._resolve_history_length(history), 0)
        return self._history.iloc[start : past_count + len(self._index)]
