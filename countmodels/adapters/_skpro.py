"""A count forecast as a skpro distribution."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
import pandas as pd
from skpro.distributions.base import BaseDistribution

from countmodels._utils._typing import Array, Data, Options
from countmodels.forecast._forecast import Forecast
from countmodels.models.pooled._forecast import PooledForecast

# Quantiles at 0 and 1 are evaluated this far inside the unit interval.
_MIN_TAIL_PROBABILITY = 1e-12


class ForecastDistribution(BaseDistribution):
    """The rows `row_indices` of the tables of `forecast`, labelled by `index` and one column.

    Without `index` and `columns` it is the scalar distribution of a single row.
    """

    _tags: ClassVar[Options] = {
        "capabilities:exact": ["mean", "var", "pmf", "log_pmf", "cdf", "ppf"],
        "distr:measuretype": "discrete",
        "distr:paramtype": "nonparametric",
    }

    def __init__(
        self,
        forecast: Forecast | PooledForecast,
        row_indices: Array,
        index: pd.Index | None = None,
        columns: pd.Index | None = None,
    ) -> None:
        self.forecast = forecast
        self.row_indices = row_indices
        super().__init__(index=index, columns=columns)

    def _subset_params(self, rowidx: Data, colidx: Data, coerce_scalar: bool = False) -> Options:
        row_indices = self.row_indices if rowidx is None else self.row_indices[rowidx]
        return {"forecast": self.forecast, "row_indices": np.atleast_1d(row_indices)}

    def _select_rows(self, values: pd.Series) -> Array:
        return values.to_numpy(float)[self.row_indices].reshape(self.shape)

    def _evaluate(self, tabulate: Callable[[list[float]], pd.DataFrame], points: Array) -> Array:
        """Evaluate each row at its own point, from a table with a column per distinct point."""
        distinct_points, column_indices = np.unique(np.ravel(points), return_inverse=True)
        table = tabulate(distinct_points.tolist()).to_numpy(float)
        return table[self.row_indices, column_indices].reshape(self.shape)

    def _mean(self) -> Array:
        return self._select_rows(self.forecast.predicted_mean)

    def _var(self) -> Array:
        return self._select_rows(self.forecast.var_pred_mean)

    def _cdf(self, x: Array) -> Array:
        return self._evaluate(self.forecast.cdf, np.floor(x))

    def _pmf(self, x: Array) -> Array:
        return np.where(x == np.floor(x), self._cdf(x) - self._cdf(x - 1), 0)

    def _ppf(self, p: Array) -> Array:
        probabilities = np.clip(p, _MIN_TAIL_PROBABILITY, 1 - _MIN_TAIL_PROBABILITY)
        return self._evaluate(self.forecast.quantile, probabilities)

    def quantile(self, alpha: float | list[float]) -> pd.DataFrame:
        """Return the quantiles at `alpha`, from one pass over the simulated paths."""
        if self.ndim == 0:
            return super().quantile(alpha)
        probabilities = np.atleast_1d(alpha).tolist()
        table = self.forecast.quantile(probabilities)[probabilities].to_numpy(float)
        columns = pd.MultiIndex.from_product([self.columns, probabilities])
        return pd.DataFrame(table[self.row_indices], self.index, columns)

    def _sample(self, n_samples: int | None = None) -> Data:
        """Draw whole simulated paths, which keep the dependence between the rows."""
        if self.ndim == 0:
            return super()._sample(n_samples)
        paths = self.forecast.paths.to_numpy(float)[self.row_indices]
        path_indices = np.random.default_rng().integers(paths.shape[1], size=n_samples or 1)
        samples = [pd.DataFrame(path, self.index, self.columns) for path in paths.T[path_indices]]
        return samples[0] if n_samples is None else pd.concat(samples, keys=range(n_samples))
