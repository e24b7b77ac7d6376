"""The copula of several continuous series, given their past and covariates."""

import numbers
from collections.abc import Sequence

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data, Lags, Params
from countmodels._utils._validation import (
    format_names,
    parse_lags,
    validate_bool,
    validate_choice,
    validate_integer,
)
from countmodels.copula._families import COPULA_FAMILIES, build_copula_family
from countmodels.core._base_model import ProcessModel
from countmodels.core._formula_help import with_formula_help
from countmodels.data._options import DataOptions
from countmodels.data._read import read_arrays
from countmodels.estimation._parameter_space import ParameterSpace, validate_parameter_count
from countmodels.models.copula_charn._garch import GarchOrder
from countmodels.models.copula_charn._process import CHARNProcess
from countmodels.models.copula_charn._residuals import MarginOptions, ResidualSample
from countmodels.models.copula_charn._results import CopulaCHARNResults
from countmodels.process._fit import build_fit_at_params

_MARGINS = ("local_polynomial", "parametric", "arma_garch", "none")
_MAX_DEGREE = 3
# `trim` must be below this.
_MAX_TRIM = 0.25


@with_formula_help
class CopulaCHARN(ProcessModel[CopulaCHARNResults]):
    """Continuous series whose standardised innovations are tied by a copula.

    For series j::

        y[t, j] = m_j(x[t]) + sigma_j(x[t]) e[t, j]

    ``x[t]`` holds the covariates and past values. The innovations' marginals are unspecified, and
    the parameters are the copula's alone.

    Parameters
    ----------
    endog : array or DataFrame
        From 2 to 50 series.
    exog : array, DataFrame or mapping, optional
        Covariates; row t drives period t.
    copula : {"gaussian", "student", "clayton", "gumbel", "frank"}
        The first two have a correlation for each pair of series. The others have one parameter,
        and allow only positive dependence, except for Frank's copula of two series.
    margins : {"local_polynomial", "parametric", "arma_garch", "none"}
        m and sigma are smooth functions; or m and log(sigma) are linear; or they are an ARMA and
        a GARCH, which needs the ``arch`` extra; or the series are residuals already.
    obs_lags : int or list of int
        Which past values are among the covariates. It is ignored if `margins` is "none".
    cross_lags : bool
        Let each series depend on the past of all, and not only on its own.
    degree : int
        Of the local polynomials, from 0 to 3.
    bandwidth : float or array, optional
        In standard deviations of the covariates: one number, or (series, 2) for each mean and
        volatility. By default they are chosen by cross-validation.
    trim : float, optional
        Periods in which a smoothed covariate lies in a tail of this size get no weight. By default
        it is ``0.5 / sqrt(periods)``.
    location, scale : list of str, optional
        For parametric margins, the formula terms in m and in log(sigma); by default all of them.
    modes : list of str, optional
        The columns of a long table that identify a series, or names for an array's axes.
    missing : {"raise", "skip"}
        Under "skip", a missing value or date adds no term to the likelihood.
    ma_lags : int or list of int
        For ARMA-GARCH margins, the past errors in the mean. `obs_lags` are the AR terms.
    garch_order : (int, int)
        For ARMA-GARCH margins, the numbers of past squared errors and of past variances.
    margin_params : array or DataFrame, optional
        For ARMA-GARCH margins, fixed values to use, laid out as the results' `margin_params`.

    Notes
    -----
    ``fit(estimator=)`` is "pml" for pseudo-likelihood, "tau" for the inversion of Kendall's tau,
    or "trimmed_pml", which excludes the extreme ranks. `llf` is the pseudo-log-likelihood. The
    model is that of Hudecová (2024, chapter 4).

    Examples
    --------
    >>> import numpy as np
    >>> values = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 300,
    ...                                                       method="cholesky")
    >>> results = cm.CopulaCHARN(values, margins="parametric").fit()
    >>> results.params.round(2)
    copula.r    0.52
    dtype: float64
    """

    _is_continuous = True

    def __init__(
        self,
        endog: Data,
        exog: Data = None,
        *,
        copula: str = "gaussian",
        margins: str = "local_polynomial",
        obs_lags: Lags = 1,
        cross_lags: bool = False,
        degree: int = 1,
        bandwidth: Data = None,
        trim: float | None = None,
        location: Sequence[str] | None = None,
        scale: Sequence[str] | None = None,
        time: Data = None,
        modes: Data = None,
        hold_back: int = 0,
        missing: str = "raise",
        consecutive: bool = False,
        week_system: str | None = None,
        ma_lags: Lags = 0,
        garch_order: tuple[int, int] = (1, 1),
        margin_params: Data = None,
    ) -> None:
        self.copula = validate_choice("copula", copula, COPULA_FAMILIES)
        self.margins = validate_choice("margins", margins, _MARGINS)
        hold_back = validate_integer("hold_back", hold_back)
        self.obs_lags = () if margins == "none" else parse_lags("obs_lags", obs_lags)
        data_options = DataOptions(
            time=time,
            modes=modes,
            missing=missing,
            consecutive=consecutive,
            week_system=week_system,
        )
        panel = read_arrays(endog, exog, data_options, is_continuous=True)
        family = build_copula_family(copula, panel.layout)
        if margins == "none" and panel.design.names:
            raise InputError(
                "With margins='none' the series are residuals, and take no covariates."
            )
        if margins != "parametric" and not (location is None and scale is None):
            raise InputError(
                f"location= and scale= require margins='parametric', got margins={margins!r}."
            )
        if validate_integer("degree", degree) > _MAX_DEGREE:
            raise InputError(f"degree must be at most {_MAX_DEGREE}, got {degree}.")
        if not (trim is None or (isinstance(trim, numbers.Real) and 0 <= float(trim) < _MAX_TRIM)):
            raise InputError(f"trim must be at least 0 and below {_MAX_TRIM}, got {trim!r}.")
        location_columns, scale_columns = (
            panel.get_covariate_indices(option, panel.design.names if terms is None else terms)
            for option, terms in (("location", location), ("scale", scale))
        )
        cross_lags = validate_bool("cross_lags", cross_lags)
        bandwidths = _validate_bandwidths(bandwidth, panel.layout.size)
        order = _validate_garch_order(self.obs_lags, ma_lags, garch_order)
        is_garch = margins == "arma_garch"
        if is_garch and not (bandwidth is None and trim is None):
            raise InputError(
                f"bandwidth= and trim= require margins='local_polynomial', got margins={margins!r}."
            )
        if not is_garch and (
            order.ma_lags or (order.p, order.q) != (1, 1) or margin_params is not None
        ):
            raise InputError(
                "ma_lags=, garch_order= and margin_params= require margins='arma_garch', got "
                f"margins={margins!r}."
            )
        options = {
            "copula": copula,
            "margins": margins,
            "obs_lags": self.obs_lags,
            "cross_lags": cross_lags,
            "degree": degree,
            "bandwidth": bandwidths,
            "trim": trim,
            "location": location,
            "scale": scale,
            "hold_back": hold_back,
        }
        garch_params = None
        if is_garch:
            space = order.space(panel, cross_lags)
            garch_params = _validate_margin_params(margin_params, space, panel.layout.columns)
            options |= {
                "ma_lags": order.ma_lags,
                "garch_order": (order.p, order.q),
                "margin_params": garch_params,
            }
        margin_options = MarginOptions(
            margins,
            self.obs_lags,
            cross_lags,
            degree,
            bandwidths,
            trim,
            location_columns,
            scale_columns,
            order if is_garch else None,
            garch_params,
        )
        sample = ResidualSample(panel, hold_back, margin_options, len(family.names))
        super().__init__(CHARNProcess(sample, copula, family), options, CopulaCHARNResults)

    def filter(self, params: Params) -> CopulaCHARNResults:
        """The results at given copula parameters, which are taken as known.

        Parameters
        ----------
        params : sequence or mapping
            The parameters, in the order of `param_names` or by name.

        Returns
        -------
        CopulaCHARNResults
            The margins are still estimated.
        """
        return self._results_class(self, build_fit_at_params(self._process, params, "robust"))

    def predict(self, params: Data, *arguments: object, **options: object) -> None:
        """Raise NotImplementedError, since the copula's parameters set no mean.

        Parameters
        ----------
        params, *arguments, **options : optional
            They are ignored. Use the results' `predict`.
        """
        raise NotImplementedError(
            "The means do not depend on the copula's parameters. Use fit().predict()."
        )


def _validate_garch_order(
    obs_lags: tuple[int, ...], ma_lags: Lags, garch_order: Data
) -> GarchOrder:
    try:
        p, q = garch_order
    except TypeError, ValueError:
        raise InputError(
            f"garch_order must be a pair such as (1, 1), got {garch_order!r}."
        ) from None
    p = validate_integer("garch_order[0]", p, 1)
    q = validate_integer("garch_order[1]", q)
    order = GarchOrder(obs_lags, parse_lags("ma_lags", ma_lags), p, q)
    validate_parameter_count(len(order.ma_lags) + p + q)
    return order


def _validate_margin_params(
    margin_params: Data, space: ParameterSpace, series: pd.Index
) -> Array | None:
    if margin_params is None:
        return None
    shape = len(space), len(series)
    try:
        if isinstance(margin_params, pd.DataFrame):
            margin_params = margin_params.reindex(index=space.index, columns=series)
        values = np.array(margin_params, float)
    except TypeError, ValueError:
        values = np.zeros(1)
    if values.shape != shape or not np.isfinite(values).all():
        raise InputError(
            f"margin_params must contain finite numbers, with a column for each of the {shape[1]} "
            f"series and the rows {format_names(space.names)}."
        )
    # Omega's own bound is for a series with unit variance.
    omega_index = space.names.index("omega")
    if not (values[omega_index] > 0).all():
        raise InputError(
            f"omega in margin_params must be positive, got {values[omega_index].min():g}."
        )
    for series_params in values.T:
        space.validate_params(np.where(np.arange(len(space)) == omega_index, 1, series_params))
    return values


def _validate_bandwidths(bandwidth: Data, series_count: int) -> Array | None:
    if bandwidth is None:
        return None
    try:
        values = np.broadcast_to(np.array(bandwidth, float), (series_count, 2)).copy()
    except TypeError, ValueError:
        values = np.zeros(1)
    if not ((values > 0) & (values < np.inf)).all():
        raise InputError(
            f"bandwidth must be positive, and a number or an array of shape ({series_count}, 2), "
            f"got {bandwidth!r}."
        )
    return values
