"""A fitted panel model, static or dynamic, as the results and their functions use it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, override

import numpy as np
from scipy import special

from countmodels._utils._typing import Array, Options
from countmodels.estimation._parameter_space import ParameterSpace, Role
from countmodels.models.panel._absorbed import AbsorbedFit
from countmodels.models.panel._covariance import PanelCovariance
from countmodels.models.panel._index import FixedEffects
from countmodels.models.panel._sample import PanelSample
from countmodels.process._estimates import Estimates
from countmodels.process._fit import SelectionRecord


class PanelOptions(NamedTuple):
    """The validated options of `PanelPoisson` that define the model."""

    time_effects: bool = True
    entity_trends: bool = False
    obs_lags: tuple[int, ...] = ()
    predetermined: bool = False
    presample: int = 0

    @property
    def is_static(self) -> bool:
        """Whether the estimator is the Poisson quasi-likelihood with absorbed effects."""
        return not self.obs_lags and not self.presample


class FittedSample(NamedTuple):
    """The data of the model of some results, with the parameters that their fit has kept."""

    sample: PanelSample
    param_names: tuple[str, ...]


class StaticDetails(NamedTuple):
    """`basis` maps a change in `absorbed.params` to the parameters; constraints make it narrow."""

    absorbed: AbsorbedFit
    basis: Array


class FeedbackDetails(NamedTuple):
    """The fields of a `FeedbackFit` that have no counterpart in a static fit."""

    entity_factor_shapes: Array
    dispersion: float
    instrument_count: int
    hansen_statistic: float
    hansen_df: int
    hansen_pvalue: float
    first_stage_f: float


def compute_poisson_loglikes(counts: Array, means: Array) -> Array:
    return np.asarray(special.xlogy(counts, means) - means - special.gammaln(counts + 1))


@dataclass(eq=False)
class PanelFit(Estimates):
    """The parameters are those of the design's `columns`, any pre-sample terms, and the lags.

    `means` has a value for each row of the sample: 0 if it is separated, and NaN if it lacks a
    lagged count. `covariance` is that of the free parameters. `cov_kwds` repeat it on other rows;
    they are None if the fit cannot be repeated.
    """

    sample: PanelSample
    options: PanelOptions
    names: tuple[str, ...]
    estimates: Array
    columns: Array
    effects: FixedEffects
    means: Array
    row_mask: Array
    covariance: PanelCovariance
    details: StaticDetails | FeedbackDetails
    converged: bool
    use_t: bool
    notes: list[str] = field(default_factory=list)
    cov_kwds: Options | None = field(default_factory=dict)
    selection_record: SelectionRecord | None = None

    @property
    @override
    def params(self) -> Array:
        return self.estimates

    @property
    def coefficients(self) -> Array:
        return self.estimates[: len(self.columns)]

    @property
    def lag_coefficients(self) -> Array:
        return self.estimates[len(self.estimates) - len(self.options.obs_lags) :]

    @property
    def basis(self) -> Array:
        details = self.details
        return details.basis if isinstance(details, StaticDetails) else np.eye(len(self.names))

    @cached_property
    @override
    def space(self) -> ParameterSpace:
        lag_count = len(self.options.obs_lags)
        roles = (Role.COVARIATE,) * (len(self.names) - lag_count) + (Role.OBS_LAG,) * lag_count
        free_mask = self.basis.any(axis=1)
        lower, upper = (np.where(free_mask, bound, self.estimates) for bound in (-np.inf, np.inf))
        return ParameterSpace(
            self.names, roles, lower, upper, np.empty((0, len(roles))), np.empty(0)
        )

    @property
    @override
    def one_sided_mask(self) -> Array:
        return np.zeros(len(self.names), bool)

    @cached_property
    @override
    def cov(self) -> Array:
        basis = self.basis
        free_matrix = self.covariance.covariance.matrix
        undefined_mask = ~basis.any(axis=1) | basis[:, np.isnan(free_matrix.diagonal())].any(axis=1)
        matrix = basis @ np.nan_to_num(free_matrix) @ basis.T
        matrix[undefined_mask] = matrix[:, undefined_mask] = np.nan
        return np.asarray(matrix)

    @cached_property
    def cov_root(self) -> Array:
        """A matrix whose product with its transpose is `cov`, with zeros in place of NaN."""
        scale = np.where(self.bse > 0, self.bse, 1)
        eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(self.cov) / np.outer(scale, scale))
        return np.asarray(scale[:, None] * eigenvectors * np.sqrt(np.maximum(eigenvalues, 0)))

    @cached_property
    @override
    def param_df(self) -> Array | None:
        if (df := self.covariance.covariance.df) is None or len(df) == len(self.names):
            return df
        return np.array([self.compute_df(row[None]) for row in np.eye(len(self.names))])

    def compute_df(self, contrasts: Array) -> float:
        """Return the degrees of freedom of the covariance of `contrasts`, (rows, parameters)."""
        contrasts = contrasts @ self.basis
        df = self.covariance.covariance.df
        if df is None or not contrasts.any():
            return self.df_resid
        if self.covariance.inference is None:
            return float(df[contrasts.any(axis=0)].min())
        return self.covariance.inference.compute_df(contrasts)

    @property
    def nobs(self) -> int:
        return int(self.row_mask.sum())

    @property
    @override
    def df_resid(self) -> int:
        if isinstance(self.details, StaticDetails):
            return self.details.absorbed.df_resid
        return self.nobs - len(self.names)

    @cached_property
    def llf(self) -> float:
        if not isinstance(self.details, StaticDetails):
            return np.nan
        absorbed = self.details.absorbed
        return float(compute_poisson_loglikes(absorbed.counts, absorbed.means).sum())

    def compute_log_rates(self, exog: Array, offset: Array, log_effects: Array) -> Array:
        """Return the log of the mean without its lagged counts. `exog` has every design column."""
        return np.asarray(exog[:, self.columns] @ self.coefficients + offset + log_effects)
