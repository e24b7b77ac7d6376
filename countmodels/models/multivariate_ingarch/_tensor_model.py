"""Copula tensor autoregressions for counts."""

from collections.abc import Mapping, Sequence
from copy import copy

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Data, Lags, Options, Params
from countmodels._utils._validation import parse_lags, validate_choice, validate_integer
from countmodels.copula._structures import COPULAS
from countmodels.core._count_model import CountModel
from countmodels.core._formula_help import with_formula_help
from countmodels.data._options import DataOptions
from countmodels.data._read import read_arrays
from countmodels.distributions.families import FAMILIES, NON_MIXTURE_FAMILIES
from countmodels.models.ingarch._recursion import (
    UNBOUNDED_LINKS,
    get_link_options,
    select_regression_link,
)
from countmodels.models.multivariate_ingarch._effects import EFFECTS
from countmodels.models.multivariate_ingarch._multiplicative import (
    build_tensor_process,
)
from countmodels.models.multivariate_ingarch._options import (
    EXOG_EFFECTS,
    build_equation,
    parse_exog_effects,
    parse_lag_effects,
)
from countmodels.models.multivariate_ingarch._penalty import parse_penalty
from countmodels.models.multivariate_ingarch._results import VectorINGARCHResults
from countmodels.models.multivariate_ingarch._sample import build_vector_sample
from countmodels.process._family_validation import validate_family, validate_link

# With fewer periods, each series' dispersion is too imprecise to weight its counts by.
_MIN_ML_PERIODS = 50
_MIN_QML_SERIES = 10
_LIKELIHOOD_COV_TYPES = ("nonrobust", "fisher", "opg")


@with_formula_help
class TensorINGARCH(CountModel[VectorINGARCHResults]):
    """A vector, matrix or tensor of counts, with spillovers and a Gaussian copula.

    With ``z`` and ``nu`` as in `INGARCH`, but holding every series::

        nu[t] = Intercept + Q x[t] + sum_i B_i z[t-i] + sum_j A_j nu[t-j]

    Under the multiplicative link, the intercepts and covariates set each series' baseline, and::

        l[t] = 1 + sum_i B_i (r[t-i] - 1) + sum_j A_j (l[t-j] - 1)

    A Kronecker effect is a product of one small matrix for each mode. The leading entry of each
    but the last is fixed at 1 (condition I) and is not among the parameters.

    Parameters
    ----------
    endog : array or DataFrame
        An array (periods, n1, ..., nN); a wide frame, whose columns may be a MultiIndex; or a long
        frame with `time` and `modes`.
    exog : array, DataFrame or mapping, optional
        Covariates, each with one value per period, or per period and series.
    link : {"identity", "log", "multiplicative", "logit"}, optional
        By default "multiplicative" with covariates or an offset, and otherwise "identity".
        Under the multiplicative link, lag coefficients cannot be negative, and each series' sum to
        at most 1. The logit is the link of the families with trials, and their default.
    family : str, optional
        Any of `INGARCH` but "poisson_mixture", with the same default. Each series has its own
        shapes.
    obs_effects, mean_effects : {"kronecker", "scalar", "diagonal", "full", "none"} or a mode
        The structures of B and A, or a mapping with one for each lag. With both "diagonal", each
        series has its own INGARCH. With a mode, the series of each level share a coefficient.
    exog_effects : {"common", "cell", "kronecker", "full"}, a mode, or a mapping
        One coefficient for all series, one for each, effects across series, or one for each level
        of a mode. A mapping gives these by term, as in ``{"season(12)": "offence"}``, and leaves
        the other terms common.
    copula : {"independent", "equicorrelation", "tensor_equicorrelation", "tensor", "unstructured"}
        One correlation for all pairs, one for each mode, a correlation matrix for each mode, or
        one correlation for each pair. By default "equicorrelation" if the residuals are
        correlated, and otherwise "independent".
    initialization : {"backcast", "first"}
        Pre-sample values are the mean of the first 10, or the first.
    modes : list of str, optional
        The columns of a long frame that label the series, or names for an array's axes.
    obs_lags, mean_lags : int or list of int
        An integer p means lags 1 to p.
    pseudocount : float or array, optional
        As in `INGARCH`, for all series or for each.
    penalty : {"lasso", "ridge", "elastic_net"}, optional
        Shrink the spillovers, which are the entries of each B and A off its diagonal. The first
        stage maximises ``llf / nobs`` less `strength` times the sum over them of
        ``l1_ratio * abs(b) + (1 - l1_ratio) * b**2 / 2``.
    strength : float or list of float, optional
        Rolling validation chooses from a list; by default, from 20 values that suit the data.
    l1_ratio : float, optional
        For "elastic_net"; by default 0.5.
    relax : bool
        Use the penalty only to select, and refit what it selects without it.

    Notes
    -----
    The model is that of Armillotta, Gorgi and Lucas (2025). `llf` is always the exact joint
    log-likelihood, whichever estimator was used.

    Examples
    --------
    >>> late = cm.datasets.load_flights().pivot_table("late", "date", "airport", "sum")
    >>> results = cm.TensorINGARCH(late, link="log", family="negbin", mean_lags=0).fit()
    >>> results.obs_effects["airport"].round(2)
    airport   EWR   JFK   LGA
    airport
    EWR      0.26  0.13  0.07
    JFK      0.15  0.40  0.02
    LGA      0.06  0.09  0.26
    """

    def __init__(
        self,
        endog: Data,
        exog: Data = None,
        *,
        link: str | None = None,
        family: str | None = None,
        obs_effects: str | Mapping[int, str] = "kronecker",
        mean_effects: str | Mapping[int, str] = "scalar",
        exog_effects: str | Mapping[str, str] = "common",
        copula: str | None = None,
        initialization: str = "backcast",
        time: Data = None,
        modes: Data = None,
        offset: Data = None,
        exposure: Data = None,
        hold_back: int = 0,
        missing: str = "raise",
        fill_value: int | None = None,
        consecutive: bool = False,
        week_system: str | None = None,
        obs_lags: Lags = 1,
        mean_lags: Lags = 1,
        pseudocount: Data = None,
        penalty: str | None = None,
        strength: float | Sequence[float] | None = None,
        l1_ratio: float | None = None,
        relax: bool = False,
        trials: Data = None,
    ) -> None:
        self.obs_lags = parse_lags("obs_lags", obs_lags)
        self.mean_lags = parse_lags("mean_lags", mean_lags)
        parsed_penalty = parse_penalty(penalty, strength, l1_ratio, relax)
        self.initialization = validate_choice(
            "initialization", initialization, ("backcast", "first")
        )
        hold_back = validate_integer("hold_back", hold_back)
        data_options = DataOptions(
            time=time,
            modes=modes,
            offset=offset,
            exposure=exposure,
            missing=missing,
            fill_value=fill_value,
            consecutive=consecutive,
            week_system=week_system,
            trials=trials,
        )
        panel = read_arrays(endog, exog, data_options)
        if not panel.layout.modes:
            raise InputError(
                "TensorINGARCH needs several series: write 'a + b ~ ...' or pass modes=. For one "
                "series use INGARCH."
            )
        options: Options = {
            "link": link,
            "family": family,
            "obs_effects": copy(obs_effects),
            "mean_effects": copy(mean_effects),
            "exog_effects": copy(exog_effects),
            "copula": copula,
            "initialization": initialization,
            "hold_back": hold_back,
            "obs_lags": self.obs_lags,
            "mean_lags": self.mean_lags,
        }
        obs = parse_lag_effects("obs", obs_effects, self.obs_lags, EFFECTS, panel.layout)
        mean = parse_lag_effects("mean", mean_effects, self.mean_lags, EFFECTS, panel.layout)
        if parsed_penalty:
            options |= {"penalty": penalty, "strength": parsed_penalty.strengths or None}
            options |= {"l1_ratio": l1_ratio, "relax": parsed_penalty.relax}
        options |= get_link_options(link, pseudocount)
        options = self._resolve_defaults(
            panel, options, select_regression_link(initialization, bool(obs), bool(mean))
        )
        self.copula = copula = validate_choice("copula", options["copula"], COPULAS)
        self.family = family = validate_choice("family", options["family"], NON_MIXTURE_FAMILIES)
        self.link = link = validate_link(family, options["link"], UNBOUNDED_LINKS)
        validate_family(FAMILIES[family], panel)
        series_count = panel.layout.size
        shape = panel.layout.shape
        correlation_dims = {"unstructured": [series_count], "tensor": shape}.get(copula, [])
        other_param_count = series_count * len(FAMILIES[family].shape_upper_bounds) + sum(
            k * (k - 1) // 2 for k in correlation_dims
        )
        kinds = parse_exog_effects(panel, exog_effects, list(EXOG_EFFECTS))
        equation = build_equation(
            panel, kinds, obs, mean, other_param_count, parsed_penalty is not None
        )
        if parsed_penalty and (
            series_count == 1 or not any(term.factors for term in equation.lag_terms)
        ):
            raise InputError(
                f"penalty={penalty!r} applies to spillovers, but the model has no spillovers. Use "
                "several series and obs_effects='kronecker'."
            )
        sample = build_vector_sample(panel, options, equation.max_lag)
        process = build_tensor_process(sample, equation, FAMILIES[family], copula, parsed_penalty)
        is_short = len(panel.time) < _MIN_ML_PERIODS and (
            series_count >= _MIN_QML_SERIES or not equation.lag_terms
        )
        is_automatic = "family" in self._automatic_names and "qml" in process.estimators
        if is_short and is_automatic and panel.design.names:
            process.estimators = ("qml", "two_stage")
        super().__init__(process, options, VectorINGARCHResults)

    def fit(
        self,
        start_params: Params | None = None,
        method: str | None = None,
        cov_type: str | None = None,
        maxiter: int = 200,
        *,
        estimator: str | None = None,
        copula_likelihood: str = "exact",
        disp: bool = False,
        use_t: bool | None = None,
        cov_kwds: Mapping[str, Data] | None = None,
    ) -> VectorINGARCHResults:
        """Estimate the marginal models by quasi-likelihood, and then the copula.

        Parameters
        ----------
        start_params, method, cov_type, maxiter : optional
            As in `CountModel.fit`. With covariates the default `cov_type` is "panel".
            "nonrobust", "fisher" and "opg" ignore a copula's dependence.
        estimator : {"two_stage", "qml"}, optional
            The means maximize the family's likelihood, or Poisson's. "qml" is the default for
            covariates in under 50 periods, without lags or with at least 10 series, if the
            family is not given.
        copula_likelihood : {"exact", "midpoint", "adjusted"}
            The probability of each rectangle, the copula's density at its midpoint, or the
            correlations of the midpoints' normal scores. The last two are faster, and biased when
            counts are small.
        disp, use_t, cov_kwds : optional
            As in `CountModel.fit`.

        Returns
        -------
        VectorINGARCHResults
            The estimates, with their summary, forecasts and checks.
        """
        if estimator is None and cov_type in _LIKELIHOOD_COV_TYPES:
            estimator = "two_stage"
        return self._fit(
            {},
            start_params,
            method,
            cov_type,
            maxiter,
            estimator,
            disp,
            use_t,
            cov_kwds,
            copula_likelihood=copula_likelihood,
        )
