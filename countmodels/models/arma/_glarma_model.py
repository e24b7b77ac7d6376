"""GLARMA for one series."""

from countmodels._utils._typing import Data, Lags, Options
from countmodels._utils._validation import parse_lags, validate_choice, validate_integer
from countmodels.core._count_model import CountModel
from countmodels.core._formula_help import with_formula_help
from countmodels.data._options import DataOptions
from countmodels.data._read import read_arrays
from countmodels.distributions.families import FAMILIES
from countmodels.models.arma._glarma_process import RESIDUAL_POWERS, GLARMAEquation, GLARMAProcess
from countmodels.models.arma._results import GLARMAResults
from countmodels.process._family_validation import get_regression_link
from countmodels.process._recursion import RecursiveSample

# The families whose kernels have the derivatives of the variance.
_FAMILIES = ("poisson", "negbin", "negbin1", "genpoisson", "binomial", "betabinomial")


@with_formula_help
class GLARMA(CountModel[GLARMAResults]):
    """A regression whose predictor gains an ARMA filter of its own past residuals.

    With ``W`` the log of the mean, or the logit for a family with trials::

        W[t] = Intercept + x[t]'beta + offset[t] + Z[t]
        Z[t] = sum_i ar.Li (Z + e)[t-i] + sum_j ma.Lj e[t-j]

    ``Z`` and ``e`` are zero before the sample. The exponential of a covariate's coefficient is its
    rate ratio, or with trials its odds ratio, given the past.

    Parameters
    ----------
    endog : array, Series or one-column DataFrame
        The counts.
    exog : array or DataFrame, optional
        Covariates; row t drives period t. A constant column is taken as the intercept.
    ar_lags, ma_lags : int or list of int
        An integer p means lags 1 to p.
    residuals : {"pearson", "score"}
        ``e`` is the count minus its mean, divided by its standard deviation or by its variance.
    family : {"poisson", "negbin", "negbin1", "genpoisson", "binomial", "betabinomial"}
        The distribution of a count given its mean, with the default of `INGARCH`.
    censored : bool, str or array, optional
        As in `INGARCH`. A censored count has the residual of its conditional expectation.
    missing : {"raise", "skip"}
        Under "skip", a missing count or date adds no term, and has a residual of zero.

    Notes
    -----
    The model is that of Davis, Dunsmuir and Streett (2003). R's glarma reports the inverse of the
    negative binomial's `dispersion`, and divides that family's score residuals by the mean.

    Examples
    --------
    >>> days = cm.datasets.load_flights_daily()
    >>> options = {"time": "date", "trials": "scheduled", "family": "betabinomial"}
    >>> cmf.glarma("late ~ visibility", days, **options).fit().params.round(2)
    Intercept     0.14
    visibility   -0.17
    ma.L1         0.22
    dispersion    0.04
    dtype: float64
    """

    def __init__(
        self,
        endog: Data,
        exog: Data = None,
        *,
        ar_lags: Lags = 0,
        ma_lags: Lags = 1,
        residuals: str = "pearson",
        family: str | None = None,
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
        self.ar_lags = parse_lags("ar_lags", ar_lags)
        self.ma_lags = parse_lags("ma_lags", ma_lags)
        self.residuals = validate_choice("residuals", residuals, RESIDUAL_POWERS)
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
        panel.validate_univariate("GLARMA")
        options: Options = {
            "ar_lags": self.ar_lags,
            "ma_lags": self.ma_lags,
            "residuals": residuals,
            "family": family,
            "hold_back": hold_back,
        }
        options = self._resolve_defaults(panel, options)
        self.family = validate_choice("family", options["family"], _FAMILIES)
        family_class = FAMILIES[self.family]
        sample = RecursiveSample(
            panel, hold_back, get_regression_link(family_class, panel), "backcast"
        )
        equation = GLARMAEquation(sample, family_class, self.ar_lags, self.ma_lags, residuals)
        super().__init__(GLARMAProcess(sample, equation), options, GLARMAResults)
