"""The structures of a matrix INAR's mean: their parameters, and the mean's derivatives in them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.data._layout import Layout
from countmodels.estimation._parameter_space import MAX_PARAMETERS
from countmodels.process._tables import ParameterTable, build_series_table

STRUCTURES = ("additive", "additive_i", "additive_ii", "bilinear", "full", "diagonal")


@dataclass(frozen=True)
class PeriodBlock:
    """A block of periods. `counts` is NaN where there is no term, and `previous` is never NaN.

    `previous` has all the cells at the first lag, then all at the second, and so on.
    """

    counts: Array
    previous: Array
    constant: Array
    exog: Array


class MatrixStructure:
    """Parameters are D, the covariates' effects, and each lag's free entries of A, B and C.

    Each series' mean depends on a few of them. `param_indices` lists those as (series, terms), with
    -1 for an entry that is always zero; `build_design` returns the matching derivatives. The first
    `lag_term_count` terms multiply past counts, and the others form the innovation mean.
    """

    def __init__(
        self,
        name: str,
        layout: Layout,
        covariates: Sequence[str],
        lags: tuple[int, ...],
        has_log_link: bool = False,
    ) -> None:
        self.has_log_link = has_log_link and bool(covariates)
        self.name = name
        self.layout = layout
        self.covariate_count = len(covariates)
        self.lags = lags
        self.is_bilinear = name == "bilinear"
        series_count = layout.size
        self.has_factors = name not in ("full", "diagonal")
        factor_size = {"full": series_count**2, "diagonal": 0}.get(
            name, np.square(layout.shape).sum()
        )
        validate_parameter_count(series_count + len(lags) * (series_count + factor_size))
        self.names = [f"Intercept[{cell}]" for cell in layout.series_names] + list(covariates)
        self.intercepts = build_series_table("Intercept", np.arange(series_count), layout)
        # For each lag, its tables by their letters.
        self.tables: dict[int, dict[str, ParameterTable]] = {lag: {} for lag in lags}
        param_indices, sources = zip(*map(self._add_lag, lags), strict=True)
        self._lag_indices = np.hstack(param_indices)
        self._source_indices = sources[0]
        self.lag_term_count = self._lag_indices.shape[1]
        covariate_indices = np.tile(series_count + np.arange(len(covariates)), (series_count, 1))
        self.param_indices = np.column_stack(
            [self._lag_indices, np.arange(series_count), covariate_indices]
        )
        self.size = len(self.names)

    def _add_lag(self, lag: int) -> tuple[Array, Array]:
        """Add a lag's parameters. Return each term's parameter and source series indices."""
        name = self.name
        layout = self.layout
        series_count = self.layout.size
        title = f"obs.L{lag}"
        param_indices = []
        sources = []
        series_indices = np.arange(series_count)
        if self.has_factors:
            m, n = layout.shape
            row, column = np.divmod(series_indices, n)
            a_indices = self._add_factor(lag, "A", 0, name in ("additive_ii", "bilinear"))
            b_indices = self._add_factor(lag, "B", 1, name in ("additive_i", "bilinear"))
            param_indices += [a_indices[row], b_indices[column]]
            sources += [np.arange(m) * n + column[:, None], row[:, None] * n + np.arange(n)]
        if name in ("additive", "diagonal"):
            c_indices = self._add_params([f"{title}[{cell}]" for cell in layout.series_names])
            self.tables[lag]["C"] = build_series_table(title, c_indices, layout)
            param_indices = [*param_indices, c_indices[:, None]]
            sources = [*sources, series_indices[:, None]]
        if name == "full":
            pair_names = [
                f"{title}[{layout.format_pair_name(*pair)}]"
                for pair in np.ndindex(series_count, series_count)
            ]
            param_indices = [self._add_params(pair_names).reshape(series_count, series_count)]
            sources = [np.tile(series_indices, (series_count, 1))]
            labels = layout.columns
            self.tables[lag]["Phi"] = ParameterTable(title, param_indices[0], labels, labels, True)
        return np.hstack(param_indices), np.hstack(sources)

    def _add_params(self, names: list[str]) -> Array:
        self.names += names
        return np.arange(len(self.names) - len(names), len(self.names))

    def _add_factor(self, lag: int, letter: str, axis: int, with_diagonal: bool) -> Array:
        mode = self.layout.modes[axis]
        levels = self.layout.levels[axis]
        title = f"obs.{mode}" if lag == 1 else f"obs.L{lag}.{mode}"
        free_mask = ~np.eye(len(levels), dtype=bool) | with_diagonal
        param_indices = np.full(free_mask.shape, -1)
        names = [f"{title}[{levels[i]},{levels[k]}]" for i, k in np.argwhere(free_mask)]
        param_indices[free_mask] = self._add_params(names)
        labels: pd.Index = self.layout.get_mode_index(axis)
        self.tables[lag][letter] = ParameterTable(title, param_indices, labels, labels, True, 0.0)
        return param_indices

    def _get_factors(self, params: Array, lag: int) -> list[Array]:
        return [params[self.tables[lag][letter].param_indices] for letter in "AB"]

    def build_effects(self, params: Array) -> Array:
        """Return each column's lagged effect on each row's mean, shape (lags, series, series)."""
        if self.is_bilinear:
            return np.array([np.kron(*self._get_factors(params, lag)) for lag in self.lags])
        series_count = self.layout.size
        lag_count = len(self.lags)
        effects = np.zeros((lag_count, series_count, series_count))
        indices = (
            np.arange(lag_count)[:, None],
            np.arange(series_count)[:, None, None],
            self._source_indices[:, None],
        )
        np.add.at(
            effects,
            indices,
            np.append(params, 0)[self._lag_indices].reshape(series_count, lag_count, -1),
        )
        return effects

    def build_matrix(self, params: Array) -> Array:
        """Return the effects stacked horizontally, to match a block's `previous`."""
        return self.build_effects(params).swapaxes(0, 1).reshape(self.layout.size, -1)

    def find_dependent_series(self, mask: Array) -> Array:
        """For each row of `mask`, return the series that depend on a selected series' lag."""
        return mask @ self.build_effects(np.ones(self.size))[0].T > 0

    def find_unlinked_params(self, mask: Array) -> Array:
        """Return the mask of lag parameters that link no two series in `mask`."""
        previous = np.tile(mask.astype(float), (1, len(self.lags)))
        block = PeriodBlock(previous, previous, np.ones(1), np.ones((1, 1, self.covariate_count)))
        nonzero_mask = self.build_design(np.ones(self.size), block)[:, : self.lag_term_count, 0] > 0
        param_indices = np.arange(self.size)
        is_lagged = param_indices >= self.layout.size + self.covariate_count
        return is_lagged & ~np.isin(param_indices, self._lag_indices[nonzero_mask & mask[:, None]])

    def get_factor_indices(self) -> list[tuple[Array, Array]]:
        """Return the indices of A and B at each lag of a bilinear mean. Each A starts with 1."""
        tables = self.tables.values() if self.is_bilinear else []
        return [
            (lag_tables["A"].param_indices.ravel(), lag_tables["B"].param_indices.ravel())
            for lag_tables in tables
        ]

    def compute_innovation_means(
        self, params: Array, exog: Array, constant: Array | float = 1.0
    ) -> Array:
        """Return shape (periods, series). `constant` is the regressor of the intercepts."""
        series_count = self.layout.size
        effects = exog @ params[series_count : series_count + self.covariate_count]
        intercepts = np.multiply.outer(constant, params[:series_count])
        return intercepts * np.exp(effects) if self.has_log_link else intercepts + effects

    def compute_innovation_mean_derivatives(
        self, params: Array, exog: Array
    ) -> tuple[Array, Array]:
        """Return the derivatives in D and in ``x'eta``, each (periods, 1 or series)."""
        if not self.has_log_link:
            return np.ones(exog.shape[:2]), np.ones(exog.shape[:2])
        series_count = self.layout.size
        factors = np.exp(exog @ params[series_count : series_count + self.covariate_count])
        return factors, factors * params[:series_count]

    def build_design(self, params: Array, block: PeriodBlock) -> Array:
        """Return the derivatives of the means, shape (series, terms, periods)."""
        design = np.empty((*self.param_indices.shape, len(block.previous)))
        width = self._source_indices.shape[1]
        by_lag = np.split(np.ascontiguousarray(block.previous.T), len(self.lags))
        for k, (lag, values) in enumerate(zip(self.lags, by_lag, strict=True)):
            sources = self._source_indices
            terms = slice(k * width, (k + 1) * width)
            if self.is_bilinear:
                a_matrix, b_matrix = self._get_factors(params, lag)
                m, n = self.layout.shape
                products = [b_matrix @ values.reshape(m, n, -1), a_matrix @ values.reshape(m, -1)]
                values = np.vstack([product.reshape(m * n, -1) for product in products])
                sources = sources + np.where(np.arange(width) < m, 0, m * n)
            for series, series_sources in enumerate(sources):
                np.take(values, series_sources, axis=0, out=design[series, terms], mode="clip")
        design[:, self.lag_term_count] = block.constant
        design[:, self.lag_term_count + 1 :] = block.exog.transpose(1, 2, 0)
        if self.has_log_link:
            by_intercept, by_effect = self.compute_innovation_mean_derivatives(params, block.exog)
            design[:, self.lag_term_count] *= by_intercept.T
            design[:, self.lag_term_count + 1 :] *= by_effect.T[:, None]
        return design

    def subtract_curvature(self, information: Array, weighted: Array) -> None:
        """Subtract a bilinear mean's second-derivative term from `information`, in place.

        `weighted` is the terms' derivatives in their means, times `previous`.
        """
        m, n = self.layout.shape
        for (a_indices, b_indices), lag_weights in zip(
            self.get_factor_indices(), np.hsplit(weighted, len(self.lags)), strict=True
        ):
            cross = lag_weights.reshape(m, n, m, n).transpose(0, 2, 1, 3).reshape(m * m, n * n)
            information[np.ix_(a_indices, b_indices)] -= cross
            information[np.ix_(b_indices, a_indices)] -= cross.T


def validate_parameter_count(parameter_count: int) -> None:
    if parameter_count > MAX_PARAMETERS:
        raise InputError(
            f"The parameter count must be at most {MAX_PARAMETERS:,}, got about "
            f"{parameter_count:,}. Use fewer series or lags, or a simpler structure or copula."
        )
