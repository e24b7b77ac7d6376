"""`auto_fit` as an sktime forecaster."""

import keyword
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._parallel import ParallelOptions
from countmodels._utils._typing import Array, Data, Options
from countmodels.core._specification import get_fit
from countmodels.data._formula import parse_formula
from countmodels.models.pooled._fit import PooledFit, refilter
from countmodels.models.pooled._results import PooledLevelResults, build_pooled_results
from countmodels.workflow._auto import auto_fit

try:
    from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

    from countmodels.adapters._skpro import ForecastDistribution
except ImportError as error:
    raise ImportError(
        "This forecaster needs sktime: install the extra countmodels[sktime]."
    ) from error

__all__ = ["AutoCountForecaster"]

_TABLE_MTYPES = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]
_COUNT_COLUMN = "_count"
_TIME_COLUMN = "_time"
_MAX_YEAR = 9999


def _get_instance_columns(rows: pd.DataFrame) -> list[str]:
    """Return the columns of a long table that label its series."""
    return list(rows.columns[: rows.columns.get_loc(_TIME_COLUMN)])


def _quote_column(name: str) -> str:
    """Return the formula term that refers to the column `name`."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"


class AutoCountForecaster(BaseForecaster):
    """The sktime form of `auto_fit`, with quantiles.

    A panel or hierarchy gets one `PooledLevel`. A period in which y or a covariate is NaN adds no
    term to the fit.

    Parameters
    ----------
    formula : str, optional
        The right side of a formula in the columns of X, such as ``"promotion + np.log(price)"``.
        By default, the sum of them all.
    exposure : str, optional
        The column of X that holds the exposure.
    seasonal : bool
        As in `auto_fit`.
    round_counts : bool
        Round y, and clip it below at 0. By default, a value that is not a count is an error.
    repetitions : int, optional
        The number of simulated paths.
    n_jobs : int
        For a panel, as in `PooledLevel.fit`.
    random_state : int
        The paths' seed.

    Attributes
    ----------
    results_ : CountResults or PooledLevelResults

    Examples
    --------
    >>> import countmodels as cm
    >>> from countmodels.adapters.sktime import AutoCountForecaster
    >>> flights = cm.datasets.load_flights()
    >>> late = flights.groupby(["airport", "date"], observed=True)[["late"]].sum()
    >>> forecaster = AutoCountForecaster().fit(late, fh=[1, 2, 3])
    >>> forecaster.predict_quantiles(alpha=[0.5, 0.95]).shape
    (9, 2)
    """

    _tags: ClassVar[Options] = {
        "authors": "countmodels developers",
        "maintainers": "countmodels developers",
        "y_inner_mtype": _TABLE_MTYPES,
        "X_inner_mtype": _TABLE_MTYPES,
        "requires-fh-in-fit": False,
        "capability:multivariate": False,
        "capability:exogenous": True,
        "capability:categorical_in_X": True,
        "capability:non_contiguous_X": False,
        "capability:missing_values": True,
        "capability:insample": False,
        "capability:pred_int": True,
        "capability:pred_int:insample": False,
        "capability:update": True,
        "capability:random_state": True,
        "property:randomness": "derandomized",
    }

    def __init__(
        self,
        formula: str | None = None,
        exposure: str | None = None,
        seasonal: bool = True,
        round_counts: bool = False,
        repetitions: int | None = None,
        n_jobs: int = 1,
        random_state: int | None = 0,
    ) -> None:
        self.formula = formula
        self.exposure = exposure
        self.seasonal = seasonal
        self.round_counts = round_counts
        self.repetitions = repetitions
        self.n_jobs = n_jobs
        self.random_state = random_state
        super().__init__()

    def _to_long(self, table: pd.DataFrame) -> pd.DataFrame:
        """Move the index of `table` into columns, under names that no covariate has."""
        names = [*(f"_level{level}" for level in range(table.index.nlevels - 1)), _TIME_COLUMN]
        rows = table.rename(columns=str).rename_axis(names).reset_index()
        return (
            rows.assign(**{_TIME_COLUMN: rows[_TIME_COLUMN] - self._origin})
            if self._origin
            else rows
        )

    def _build_rows(self, y: pd.DataFrame, X: pd.DataFrame | None) -> pd.DataFrame:
        counts = y.iloc[:, 0].round().clip(lower=0) if self.round_counts else y.iloc[:, 0]
        table = pd.DataFrame(index=y.index) if X is None else X.reindex(y.index)
        return self._to_long(table.assign(**{_COUNT_COLUMN: counts}))

    def _build_formula(self, rows: pd.DataFrame) -> str:
        reserved_names = (*_get_instance_columns(rows), _TIME_COLUMN, _COUNT_COLUMN, self.exposure)
        terms = [_quote_column(name) for name in rows if name not in reserved_names]
        return f"{_COUNT_COLUMN} ~ {self.formula or ' + '.join(terms) or 1}"

    def _mask_incomplete_rows(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Treat the count as missing wherever a covariate is, and impute that covariate."""
        names = [
            name for name in parse_formula(self._build_formula(rows)).variables if name in rows
        ]
        names += [] if self.exposure is None else [self.exposure]
        incomplete_mask = rows[names].isna().any(axis=1)
        if not incomplete_mask.any():
            return rows
        masked_rows = rows.assign(**{_COUNT_COLUMN: rows[_COUNT_COLUMN].mask(incomplete_mask)})
        # PooledLevel imputes within each series.
        return (
            masked_rows
            if _get_instance_columns(rows)
            else masked_rows.fillna(rows[names].ffill().bfill())
        )

    def _estimate(self, rows: pd.DataFrame) -> None:
        options: Options = {"exposure": self.exposure, "seasonal": self.seasonal, "missing": "skip"}
        if by := _get_instance_columns(rows):
            options |= {"by": by, "n_jobs": self.n_jobs}
        self.results_ = auto_fit(
            self._build_formula(rows), rows, time=_TIME_COLUMN, eval_env=-1, **options
        )

    def _refilter(self, rows: pd.DataFrame) -> None:
        """Replace the data of `results_` by `rows`, keeping its parameters."""
        if isinstance(self.results_, PooledLevelResults):
            workers = ParallelOptions(self.n_jobs)
            fit = get_fit(self.results_)
            fit = refilter(fit, fit.sample.with_rows(rows), workers)
            self.results_ = build_pooled_results(self.results_.model, fit, workers)
        else:
            self.results_ = self.results_.apply(rows)

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: Data) -> Self:
        self._name = y.columns[0]
        self._index_names = y.index.names
        times = y.index.get_level_values(-1)
        # sktime's integers count periods, so 20200131 must not be parsed as a date.
        is_shifted = times.dtype.kind in "iu" and times.max() > _MAX_YEAR
        self._origin = int(times.min()) if is_shifted else 0
        self._history = self._build_rows(y, X)
        self._estimate(self._mask_incomplete_rows(self._history))
        return self

    def _update(
        self, y: pd.DataFrame, X: pd.DataFrame | None = None, update_params: bool = True
    ) -> Self:
        new_rows = self._build_rows(y, X)
        previous_cutoff = self._history[_TIME_COLUMN].max()
        cutoff = new_rows[_TIME_COLUMN].max()
        # sktime's windows overlap, so past rows are a revision only if they differ.
        past_rows = new_rows[new_rows[_TIME_COLUMN] <= previous_cutoff]
        is_revision = len(past_rows.merge(self._history)) < len(past_rows)
        keys = [*_get_instance_columns(new_rows), _TIME_COLUMN]
        history = pd.concat([self._history, new_rows], ignore_index=True)
        history = history.drop_duplicates(keys, keep="last")
        history = history[history[_TIME_COLUMN] <= cutoff]
        rows = self._mask_incomplete_rows(history)
        if update_params:
            self._estimate(rows)
        elif is_revision or cutoff < previous_cutoff:
            self._refilter(rows)
        elif cutoff > previous_cutoff:
            self.results_ = self.results_.append(rows[rows[_TIME_COLUMN] > previous_cutoff])
        self._history = history
        return self

    def _resolve_horizon(self, fh: ForecastingHorizon) -> tuple[Array, pd.Index]:
        """Return the number of periods ahead, and the time label, of each entry of `fh`."""
        fit = get_fit(self.results_)
        time = fit.table.time if isinstance(fit, PooledFit) else fit.panel.time
        labels = fh.to_pandas()
        has_integer_time = time.index.dtype.kind in "iu"
        if fh.is_relative and labels.dtype.kind in "iu" and not has_integer_time:
            # The model's calendar counts the steps, since a panel's index seldom has a frequency.
            steps = labels.to_numpy()
            return steps, time.generate_future_labels(int(steps.max()))[steps - 1]
        if fh.is_relative:
            labels = fh.to_absolute_index(self.cutoff)
        model_labels = labels - self._origin if self._origin else labels
        future = time.generate_future_labels(
            max(time.find_position(model_labels.max()) - len(time) + 1, 1)
        )
        # An integer between two periods maps to the later one.
        steps = 1 + future.get_indexer(model_labels, "bfill" if has_integer_time else None)
        if steps.min() < 1:
            raise InputError(
                f"fh contains {labels[steps.argmin()]}, which is not a period after the cutoff. "
                f"The next period is {time.format_label(future[0])}."
            )
        return steps, labels

    def _build_distribution(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None
    ) -> ForecastDistribution:
        """Return the forecast at `fh`, with instances in the order in which y first had them."""
        steps, index = self._resolve_horizon(fh)
        forecast = self.results_.get_forecast(
            int(steps.max()),
            None if X is None else self._to_long(X),
            repetitions=self.repetitions,
            rng=self.random_state,
        )
        row_indices = steps - 1
        if by := _get_instance_columns(self._history):
            # The forecast has one row for each period and series, sorted in that order.
            series = forecast.predicted_mean.index.droplevel(0).unique()
            instances = self._history[by].drop_duplicates().set_index(by).index
            series_indices = series.get_indexer(instances)
            instances = instances[series_indices >= 0]
            series_indices = series_indices[series_indices >= 0]
            row_indices = (series_indices[:, None] + len(series) * row_indices).ravel()
            levels = [instances.get_level_values(name).repeat(len(steps)) for name in by]
            times = index[np.tile(np.arange(len(steps)), len(instances))]
            index = pd.MultiIndex.from_arrays([*levels, times])
        index = index.set_names(self._index_names)
        return ForecastDistribution(forecast, row_indices, index, pd.Index(self._get_varnames()))

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> pd.DataFrame:
        return self._build_distribution(fh, X).mean().set_axis([self._name], axis=1)

    def _predict_var(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None = None, cov: bool = False
    ) -> pd.DataFrame:
        if cov:
            raise NotImplementedError(
                "cov=True is not supported. Compute covariances from results_.get_forecast().paths."
            )
        return self._build_distribution(fh, X).var()

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: Sequence[float]
    ) -> pd.DataFrame:
        return self._build_distribution(fh, X).quantile(list(alpha))

    def _predict_proba(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, marginal: bool = True
    ) -> ForecastDistribution:
        return self._build_distribution(fh, X)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[Options]:
        """Return settings for sktime's estimator checks, whose series are not counts.

        Parameters
        ----------
        parameter_set : str
            It is ignored.

        Returns
        -------
        list of dict
            Keywords for the constructor.
        """
        return [
            {"round_counts": True, "repetitions": 200},
            {"round_counts": True, "repetitions": 200, "formula": "1", "seasonal": False},
        ]
