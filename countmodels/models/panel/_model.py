"""Poisson regression for a panel, with absorbed entity and time effects."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Self, override

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data, Lags, Options, Params
from countmodels._utils._validation import parse_lags, validate_bool, validate_integer
from countmodels.core._base_model import BaseModel
from countmodels.core._formula_help import with_formula_help
from countmodels.data._columns import as_frame, is_name
from countmodels.data.calendar._axis import TimeAxis
from countmodels.estimation._parameter_space import ParameterBlock, ParameterSpace, Role
from countmodels.models.panel._absorbed import (
    AbsorbedFit,
    compute_gram,
    compute_within_design,
    fit_absorbed,
)
from countmodels.models.panel._append import to_reusable_keywords
from countmodels.models.panel._arrays import attach_key_columns, convert_arrays
from countmodels.models.panel._backtest import PanelBacktestRunner
from countmodels.models.panel._covariance import read_covariance_request
from countmodels.models.panel._estimation import fit_panel
from countmodels.models.panel._fit import FittedSample, PanelOptions, compute_poisson_loglikes
from countmodels.models.panel._results import (
    PanelPoissonResults,
    build_panel_results,
    panel_from_state,
)
from countmodels.models.panel._sample import PanelSample, read_panel_sample
from countmodels.models.panel._serialization import serialize_sample
from countmodels.storage._archive import Saved
from countmodels.storage._format import get_version_stamp
from countmodels.storage._functions import compute_design_fingerprint


def _validate_options(
    time_effects: bool = True,
    entity_trends: bool = False,
    obs_lags: Lags = 0,
    predetermined: bool = False,
    presample: int = 0,
) -> PanelOptions:
    options = PanelOptions(
        validate_bool("time_effects", time_effects),
        validate_bool("entity_trends", entity_trends),
        parse_lags("obs_lags", obs_lags),
        validate_bool("predetermined", predetermined),
        validate_integer("presample", presample),
    )
    if options.entity_trends and not options.is_static:
        raise InputError("entity_trends=True cannot be combined with obs_lags or presample.")
    if options.predetermined and (options.presample or not options.obs_lags):
        raise InputError("predetermined=True requires obs_lags of at least 1, and presample=0.")
    return options


@with_formula_help
class PanelPoisson(BaseModel):
    r"""Poisson regression for a panel, with absorbed entity and time effects.

    The mean of entity i in period t is

    .. math:: \mu_{it} = E_{it} \exp(x_{it}'\beta + \alpha_i + \gamma_t).

    The quasi-likelihood estimates are consistent whatever the variance and serial correlation of
    the counts, and standard errors are clustered by default. The panel may be unbalanced. Entities
    and periods whose counts are all zero are dropped, as are terms that the effects absorb.

    Parameters
    ----------
    endog : Series, array or DataFrame
        A count for each row, labelled by `entity` and `time` or by an (entity, time) index. Or a
        table with a row for each period and a column for each entity.
    exog : DataFrame, array or mapping, optional
        Covariates, by row. For a table, each has a value per period, or per period and entity.
    entity : str, list of str or array, optional
        The columns that label the entities, or a label for each row. By default, the first level
        of a two-level index.
    time : str, list of str or array, optional
        The columns of periods, or a period for each row. By default, the index.
    time_effects : bool
        Absorb an effect for each period.
    entity_trends : bool
        Absorb a log-linear trend for each entity.
    obs_lags : int or list of int
        Add lagged counts to the mean, and fit this linear feedback model by GMM.
    predetermined : bool
        With `obs_lags`, allow the covariates to respond to past counts.
    presample : int
        Replace each entity's effect by its log mean count in this many leading periods.
    exposure, offset : optional
        A column's name, or values. The mean is proportional to the exposure and to exp(offset).
    missing : {"raise", "skip"}, optional
        By default, rows with missing values are dropped with a warning. Absent rows are ignored,
        unless the table has small counts but no zero: then they are zeros, with a warning.
    fill_value : int, optional
        The count for each entity and period that has no row.

    Examples
    --------
    >>> sales = cm.datasets.load_groceries().dropna()
    >>> model = cmf.panel_poisson("sold ~ featured", sales, entity="item", time="date")
    >>> model.fit().rate_ratios().round(2)
              ratio  lower  upper
    featured   2.48   2.18   2.82
    """

    def __init__(
        self,
        endog: Data,
        exog: Data = None,
        *,
        entity: Data = None,
        time: Data = None,
        time_effects: bool = True,
        entity_trends: bool = False,
        obs_lags: Lags = 0,
        predetermined: bool = False,
        presample: int = 0,
        exposure: Data = None,
        offset: Data = None,
        missing: str | None = None,
        fill_value: int | None = None,
        consecutive: bool = False,
        week_system: str | None = None,
    ) -> None:
        options = _validate_options(time_effects, entity_trends, obs_lags, predetermined, presample)
        sample, param_names = endog if isinstance(endog, FittedSample) else (endog, None)
        if not isinstance(sample, PanelSample):
            sizes = {"offset": offset, "exposure": exposure}
            formula, frame, column_options = convert_arrays(endog, exog, entity, time, sizes)
            sample = read_panel_sample(
                formula,
                frame,
                {},
                missing=missing,
                fill_value=fill_value,
                consecutive=consecutive,
                week_system=week_system,
                requires_calendar=options.entity_trends or not options.is_static,
                **column_options,
            )
        self._sample: PanelSample = sample
        self._options = options
        if param_names is None:
            param_names = (*sample.names, *(f"obs.L{lag}" for lag in options.obs_lags))
        super().__init__(param_names, sample.table.name, None)
        self._expose_arrays(sample.counts[:], sample.exog[:] if sample.names else None)

    @classmethod
    @override
    def _build_from_formula(
        cls, formula: str, data: Data, scope: Mapping[str, object], options: Options
    ) -> Self:
        data_options = dict(options)
        model_options = {k: data_options.pop(k) for k in PanelOptions._fields if k in options}
        validated = _validate_options(**model_options)
        time = options.get("time")
        frame = as_frame(data, time if is_name(time) else None)
        frame, keys = attach_key_columns(frame, options.get("entity"), time)
        data_options |= {
            "requires_calendar": validated.entity_trends or not validated.is_static,
            "absorbs_entity": not validated.presample,
            "absorbs_time": validated.time_effects,
        }
        model = cls(
            read_panel_sample(formula, frame, scope, **data_options | keys), **model_options
        )
        model.formula = formula
        return model

    @override
    def _get_time_axis(self) -> TimeAxis:
        return self._sample.table.time

    @override
    def _describe_response(self) -> str:
        table = self._sample.table
        return f"{self.formula or table.name}, {len(table.entities):,} entities"

    def _build_backtest_runner(self) -> PanelBacktestRunner:
        return PanelBacktestRunner(self._sample, self._options)

    @override
    def _get_deserializer(self) -> Callable[[Saved], object]:
        return panel_from_state

    @override
    def _serialize(self) -> Saved:
        return get_version_stamp() | {
            "class": "PanelPoisson",
            "options": self._options._asdict(),
            "formula": self.formula,
            "param_names": self._param_names,
            "panel": serialize_sample(self._sample),
            "fingerprint": compute_design_fingerprint(self._sample.design),
        }

    @property
    def nobs(self) -> int:
        """The number of complete rows. A fit may drop some whose counts are zero."""
        return len(self._sample.counts)

    @property
    def df_model(self) -> int:
        """The number of `param_names`. That of the results also counts the absorbed effects."""
        return len(self.param_names)

    @property
    def df_resid(self) -> int:
        """`nobs` minus `df_model`."""
        return self.nobs - self.df_model

    def _fit_results(
        self,
        constraints: Data,
        cov_type: str | None,
        cov_kwds: Mapping[str, Data] | None,
        use_t: bool | None,
        maxiter: int,
    ) -> PanelPoissonResults:
        request = read_covariance_request(cov_type, cov_kwds, len(self._sample.table.time))
        use_t = None if use_t is None else validate_bool("use_t", use_t)
        maxiter = validate_integer("maxiter", maxiter, 1)
        fit = fit_panel(self._sample, self._options, request, maxiter, constraints)
        fit.use_t = fit.use_t if use_t is None else use_t
        fit.cov_kwds = to_reusable_keywords(self._sample, cov_kwds) if constraints is None else None
        return build_panel_results(type(self), self.formula, fit)

    def fit(
        self,
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Data] | None = None,
        use_t: bool | None = None,
        maxiter: int = 200,
        disp: bool = False,
    ) -> PanelPoissonResults:
        """Estimate the coefficients and the effects.

        Parameters
        ----------
        cov_type : str, optional
            The default, "adjusted", is clustered, with a bias correction and degrees of freedom
            that allow for few, unequal or few treated clusters. "cluster" is the conventional
            sandwich. "nonrobust", "HC0", "HC1", "hac-panel" and "hac-groupsum" are statsmodels'.
        cov_kwds : dict, optional
            Keywords such as `groups` and `maxlags`, as in statsmodels. `groups` names a column or
            has a label for each row; a pair gives two-way clusters. By default the groups are the
            entities or, for "adjusted", a column of larger groups that share a covariate.
        use_t : bool, optional
            Use Student's t for tests and intervals. It is the default for clustered errors.
        maxiter : int
            The maximum number of Newton steps of a static model.
        disp : bool
            Accepted for compatibility with statsmodels, and ignored.

        Returns
        -------
        PanelPoissonResults
            The estimates, with their summary, effects, forecasts and checks.

        Examples
        --------
        >>> sales = cm.datasets.load_groceries().dropna()
        >>> model = cmf.panel_poisson("sold ~ featured", sales, entity="item", time="date")
        >>> model.fit(cov_type="cluster", cov_kwds={"groups": ["item", "date"]}).bse.round(3)
        featured    0.062
        dtype: float64
        """
        return self._fit_results(None, cov_type, cov_kwds, use_t, maxiter)

    def fit_constrained(
        self,
        constraints: Data,
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Data] | None = None,
        use_t: bool | None = None,
        maxiter: int = 200,
    ) -> PanelPoissonResults:
        """Fit a static model under linear restrictions.

        Parameters
        ----------
        constraints : str, mapping or tuple
            Restrictions such as ``"x1 = x2"``, fixed values by name, or a pair of a matrix and its
            values.
        cov_type, cov_kwds, use_t, maxiter : optional
            As in `fit`.

        Returns
        -------
        PanelPoissonResults
            A fixed parameter has no standard error.

        Examples
        --------
        >>> sales = cm.datasets.load_groceries().dropna()
        >>> model = cmf.panel_poisson("sold ~ featured", sales, entity="item", time="date")
        >>> model.fit_constrained("featured = 0.5").params.tolist()
        [0.5]
        """
        return self._fit_results(constraints, cov_type, cov_kwds, use_t, maxiter)

    @cached_property
    def _space(self) -> ParameterSpace:
        return ParameterSpace.from_blocks(ParameterBlock(Role.COVARIATE, self._param_names))

    def _fit_effects(self, params: Params) -> tuple[AbsorbedFit, Array]:
        """Return the fit of the effects alone at `params`, and the design in its rows."""
        sample = self._sample
        options = self._options
        if not options.is_static:
            raise InputError("With obs_lags or presample, the model has no likelihood.")
        if isinstance(params, pd.Series) and params.index.isin(self._param_names).all():
            # The terms that a fit has dropped have no effect.
            params = params.reindex(self._param_names, fill_value=0.0)
        exog = sample.exog[:, [sample.names.index(name) for name in self._param_names]]
        fit = fit_absorbed(
            sample.counts,
            exog[:, :0],
            sample.offset + exog @ self._space.validate_params(self._space.to_vector(params)),
            sample.index,
            time_effects=options.time_effects,
            entity_trends=options.entity_trends,
        )
        return fit, exog[fit.row_mask]

    def loglikeobs(self, params: Params) -> Array:
        """The Poisson log-likelihood of each row, at the effects that maximise their sum.

        Parameters
        ----------
        params : sequence or mapping
            The parameters, in the order of `param_names` or by name.

        Returns
        -------
        ndarray
            A value for each row of `endog`, which is sorted by entity and period.
        """
        fit, _ = self._fit_effects(params)
        loglikes = np.zeros(self.nobs)
        loglikes[fit.row_mask] = compute_poisson_loglikes(fit.counts, fit.means)
        return loglikes

    def loglike(self, params: Params) -> float:
        """The profile log-likelihood: the sum of `loglikeobs`.

        Parameters
        ----------
        params : sequence or mapping
            The parameters, in the order of `param_names` or by name.

        Returns
        -------
        float
            Its value, with all constants.
        """
        return float(self.loglikeobs(params).sum())

    def score(self, params: Params) -> Array:
        """The gradient of `loglike`.

        Parameters
        ----------
        params : sequence or mapping
            The parameters, in the order of `param_names` or by name.

        Returns
        -------
        ndarray
            A value for each parameter.
        """
        fit, exog = self._fit_effects(params)
        return np.asarray(fit.resid @ exog)

    def hessian(self, params: Params) -> Array:
        """The Hessian of `loglike`.

        Parameters
        ----------
        params : sequence or mapping
            The parameters, in the order of `param_names` or by name.

        Returns
        -------
        ndarray
            A row and a column for each parameter.
        """
        fit, exog = self._fit_effects(params)
        return -compute_gram(compute_within_design(exog, fit.means, fit.projection), fit.means)
