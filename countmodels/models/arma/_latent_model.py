"""A count regression with a Gaussian ARMA copula, for one series."""

from collections.abc import Sequence

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Data, Options
from countmodels._utils._validation import validate_choice, validate_integer
from countmodels.core._count_model import CountModel
from countmodels.core._formula_help import with_formula_help
from countmodels.data._options import DataOptions
from countmodels.data._read import read_arrays
from countmodels.distributions.families import FAMILIES, NON_MIXTURE_FAMILIES
from countmodels.models.arma._latent_equation import LatentEquation
from countmodels.models.arma._latent_process import LatentProcess
from countmodels.models.arma._results import LatentARMAResults
from countmodels.process._family_validation import get_regression_link
from countmodels.process._sample import Sample

# The work grows with the square of the order, and the memory with the draws.
_MAX_ORDER = 60
_MAX_DRAWS = 1_000_000
_MIN_DRAWS = 10


def _parse_order(order: Sequence[int]) -> tuple[int, int]:
    if np.shape(np.array(order, object)) != (2,):
        raise InputError(
            f"order must be a pair of AR and MA orders, such as (1, 0), got {order!r}."
        )
    p, q = (validate_integer("Each element of order", element) for element in order)
    if max(p, q) > _MAX_ORDER:
        raise InputError(
            f"Each element of order must be at most {_MAX_ORDER}, got {(p, q)}. Use seasonal terms."
        )
    return p, q


@with_formula_help
class LatentARMA(CountModel[LatentARMAResults]):
    """A count regression whose serial dependence is a Gaussian ARMA copula.

    Each count has its family's cdf ``F[t]``, whose log mean, or logit if it has trials, is
    ``Intercept + x[t]'beta + offset[t]``. It is the smallest count at which ``F[t]`` reaches
    ``Phi(Z[t])``, for a stationary Gaussian process of variance 1::

        Z[t] = sum_i ar.Li Z[t-i] + u[t] + sum_j ma.Lj u[t-j]

    So the exponential of a coefficient is a marginal rate ratio or odds ratio, as in a GLM, and
    the autocorrelation may be negative.

    Parameters
    ----------
    endog : array, Series or one-column DataFrame
        The counts.
    exog : array or DataFrame, optional
        Covariates; row t drives period t. A constant column is taken as the intercept.
    order : (int, int)
        The AR and MA orders.
    family : str, optional
        Any of `INGARCH` but "poisson_mixture". It is the distribution of a count given its
        covariates, so dependence does not widen it. The default is that of `INGARCH`.
    draws : int
        The number of importance-sampling paths that correct the approximate likelihood. An AR(1)
        needs none. The draws are fixed, so results are reproducible.
    censored : bool, str or array, optional
        As in `INGARCH`. The likelihood of censored counts is exact.
    hold_back : int
        The number of leading periods that are treated as missing.
    missing : {"raise", "skip"}
        Under "skip", a missing count or date is integrated out.

    Notes
    -----
    The model is that of Masarotto and Varin (2012). Time and memory are linear in the length of
    the series. The Hessian is that of expectation propagation.

    Examples
    --------
    >>> days = cm.datasets.load_flights_daily()
    >>> options = {"time": "date", "exposure": "scheduled", "family": "negbin"}
    >>> cmf.latent_arma("late ~ visibility", days, **options).fit().params.round(2)
    Intercept    -0.07
    visibility   -0.17
    dispersion    0.25
    ar.L1         0.59
    dtype: float64
    """

    def __init__(
        self,
        endog: Data,
        exog: Data = None,
        *,
        order: Sequence[int] = (1, 0),
        family: str | None = None,
        draws: int = 1000,
        time: Data = None,
        offset: Data = None,
        exposure: Data = None,
        trials: Data = None,
        censored: Data = None,
        hold_back: int = 0,
        missing: str = "raise",
        fill_value: int | None = None,
        consecutive: bool = False,
        week_system: str | None = None,
    ) -> None:
        self.order = _parse_order(order)
        self.draws = validate_integer("draws", draws, _MIN_DRAWS)
        if self.draws > _MAX_DRAWS:
            raise InputError(f"draws must be at most {_MAX_DRAWS:,}, got {self.draws:,}.")
        hold_back = validate_integer("hold_back", hold_back)
        data_options = DataOptions(
            time=time,
            offset=offset,
            exposure=exposure,
            missing=missing,
            fill_value=fill_value,
            consecutive=consecutive,
            week_system=week_system,
            trials=trials,
            censored=censored,
        )
        panel = read_arrays(endog, exog, data_options)
        panel.validate_univariate("LatentARMA")
        options: Options = {
            "order": self.order,
            "family": family,
            "draws": self.draws,
            "hold_back": hold_back,
        }
        options = self._resolve_defaults(panel, options)
        self.family = validate_choice("family", options["family"], NON_MIXTURE_FAMILIES)
        family_class = FAMILIES[self.family]
        link = get_regression_link(family_class, panel)
        equation = LatentEquation(panel.design.names, family_class, link, self.order)
        process = LatentProcess(Sample(panel, hold_back), equation, self.draws)
        super().__init__(process, options, LatentARMAResults)
