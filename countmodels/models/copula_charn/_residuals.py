"""The standardised residuals of continuous series, and their ranks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import override

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels._utils._validation import MAX_ELEMENTS
from countmodels.copula import _ranks as ranks
from countmodels.data._panel import Panel
from countmodels.models.copula_charn._garch import GarchMargin, GarchOrder
from countmodels.models.copula_charn._margins import LocalPolynomial, LocationScale, MarginalModel
from countmodels.process import _identification as identification
from countmodels.process._sample import Sample

# Smoothing time is quadratic in the periods, and the data needed exponential in the covariates.
_MAX_SMOOTHED_PERIODS = 50_000
_MAX_SMOOTHED_COVARIATES = 5
# The default `trim` is this over the square root of the sample size.
_DEFAULT_TRIM_FACTOR = 0.5


@dataclass(frozen=True)
class MarginOptions:
    """As in `CopulaCHARN`. `location` and `scale` are indices among the covariates."""

    kind: str
    lags: tuple[int, ...]
    cross_lags: bool
    degree: int
    bandwidths: Array | None
    trim: float | None
    location: list[int]
    scale: list[int]
    garch: GarchOrder | None
    garch_params: Array | None


class ResidualSample(Sample):
    """Its `counts` are the residuals. The margins are fitted when they are first needed."""

    def __init__(
        self, panel: Panel, hold_back: int, options: MarginOptions, copula_size: int
    ) -> None:
        super().__init__(panel, max(hold_back, *options.lags, 0))
        self.options = options
        self._copula_size = copula_size

    def regressors(self, lagged: Array, exog: Array) -> list[Array]:
        """Each series' covariates and then its past. `lagged` is (rows, lags, series)."""
        all_lags = lagged.reshape(len(lagged), lagged.shape[1] * lagged.shape[2])
        return [
            np.hstack(
                [exog[:, j % exog.shape[1]], all_lags if self.options.cross_lags else series_lags]
            )
            for j, series_lags in enumerate(lagged.transpose(2, 0, 1))
        ]

    def _build_all_regressors(self) -> tuple[Array, list[Array]]:
        """The periods that are not held back, and each series' regressors in them."""
        rows = np.arange(self.hold_back, len(self.panel.time))
        lagged = self.panel.counts[rows[:, None] - np.array(self.options.lags, int)]
        return rows, self.regressors(lagged, self.panel.covariates.exog[rows])

    def get_own_lag_indices(self, series: int) -> Array:
        """Return the indices of the own lags of `series` in its ARMA-GARCH parameters."""
        lags = np.arange(len(self.options.lags))
        lag_columns = lags * self.panel.layout.size + series if self.options.cross_lags else lags
        return 1 + len(self.panel.design.names) + lag_columns

    @cached_property
    def complete(self) -> tuple[Array, list[Array]]:
        """The periods without missing values, and each series' covariates in them."""
        rows, regressors = self._build_all_regressors()
        complete_mask = ~np.isnan(np.hstack([self.panel.counts[rows], *regressors])).any(axis=1)
        return rows[complete_mask], [x[complete_mask] for x in regressors]

    def _fit_margin(self, series: int, x: Array, y: Array) -> MarginalModel:
        options = self.options
        design = self.panel.design
        name = self.panel.layout.series_names[series]
        param_count = 2 * x.shape[1] + 2 + self._copula_size
        identification.validate_sample_size(param_count, len(y), 0, len(self.panel.time))
        if np.ptp(y) == 0:
            raise InputError(f"{name!r} is constant, so it has no ranks. Exclude it from endog.")
        lag_count = x.shape[1] - len(design.names)
        identification.validate_full_rank(x, [*design.names, *[f"the past of {name}"] * lag_count])
        if options.garch:
            return self._fit_garch_margin(series, options.garch)
        if x.shape[1] == 0:
            return (
                MarginalModel(0, 1) if options.kind == "none" else MarginalModel(y.mean(), y.std())
            )
        if options.kind == "parametric":
            return LocationScale(x, y, lag_count, options.location, options.scale)
        if len(y) > _MAX_SMOOTHED_PERIODS or x.shape[1] > _MAX_SMOOTHED_COVARIATES:
            raise InputError(
                f"Local polynomials are limited to {_MAX_SMOOTHED_PERIODS:,} periods and "
                f"{_MAX_SMOOTHED_COVARIATES} covariates and lags, got {len(y):,} and "
                f"{x.shape[1]}. Use margins='parametric'."
            )
        trim = _DEFAULT_TRIM_FACTOR / np.sqrt(len(y)) if options.trim is None else options.trim
        bandwidths = None if options.bandwidths is None else options.bandwidths[series]
        return LocalPolynomial(x, y, options.degree, trim, bandwidths)

    def _fit_garch_margin(self, series: int, order: GarchOrder) -> GarchMargin:
        """Its recursions need every period, whether or not the other series are observed."""
        rows, regressors = self._build_all_regressors()
        space = order.space(self.panel, self.options.cross_lags)
        complete_rows = self.complete[0] - self.hold_back
        garch_params = self.options.garch_params
        max_ma_lag = max(order.ma_lags, default=0)
        identification.validate_sample_size(
            2 * len(space), len(complete_rows), max_ma_lag, len(rows)
        )
        params = None if garch_params is None else garch_params[:, series]
        y = self.panel.counts[rows, series]
        return GarchMargin(regressors[series], y, complete_rows, order, space, params)

    @cached_property
    def margins(self) -> list[MarginalModel]:
        rows, regressors = self.complete
        return [
            self._fit_margin(j, x, self.panel.counts[rows, j]) for j, x in enumerate(regressors)
        ]

    @property
    def garch_margins(self) -> list[GarchMargin]:
        return [margin for margin in self.margins if isinstance(margin, GarchMargin)]

    @cached_property
    def fitted(self) -> Array:
        """Means and standard deviations, as (2, periods, series)."""
        rows, regressors = self.complete
        fitted = np.full((2, *self.panel.counts.shape), np.nan)
        pairs = zip(self.margins, regressors, strict=True)
        fitted[:, rows] = np.stack([margin.predict_in_sample(x) for margin, x in pairs], axis=2)
        return fitted

    @cached_property
    @override
    def counts(self) -> Array:
        """The standardised residuals, with NaN in the periods that have no weight."""
        rows, regressors = self.complete
        support_masks = [
            margin.get_support_mask(x) for margin, x in zip(self.margins, regressors, strict=True)
        ]
        weighted_rows = rows[np.all(support_masks, axis=0)]
        residuals = np.full(self.panel.counts.shape, np.nan)
        residuals[weighted_rows] = ((self.panel.counts - self.fitted[0]) / self.fitted[1])[
            weighted_rows
        ]
        return residuals

    @cached_property
    def weighted(self) -> Array:
        return np.flatnonzero(~np.isnan(self.counts[:, 0]))

    @cached_property
    def u(self) -> Array:
        return ranks.compute_pseudo_observations(self.counts[self.weighted])

    @cached_property
    def innovations(self) -> Array:
        """Each series' sorted innovations, shape (series, values): its empirical distribution."""
        pairs = zip(self.margins, self.counts[self.weighted].T, strict=True)
        return np.sort([margin.innovations(residuals) for margin, residuals in pairs])

    def build_residual_refitter(self) -> Callable[[Array], Array]:
        """Return a function from a copula sample to the residuals of refitted marginals."""
        rows, regressors = self.complete
        max_cached_elements = 2 * MAX_ELEMENTS // len(regressors)
        weighted_mask = np.isin(rows, self.weighted)
        refitters = [
            margin.build_refitter(x, self.fitted[:, rows, j], max_cached_elements)
            for j, (margin, x) in enumerate(zip(self.margins, regressors, strict=True))
        ]
        probabilities = np.linspace(0, 1, len(self.weighted))
        sorted_innovations = self.innovations

        def compute_residuals(sample: Array) -> Array:
            series_inputs = zip(refitters, sample.T, sorted_innovations, strict=True)
            columns = [
                refit(np.interp(u, probabilities, series_innovations))
                for refit, u, series_innovations in series_inputs
            ]
            return np.column_stack(columns)[weighted_mask]

        return compute_residuals
