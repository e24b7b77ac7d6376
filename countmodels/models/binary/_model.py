"""Logit and probit autoregression."""

from countmodels._utils._typing import Data, Lags
from countmodels._utils._validation import parse_lags, validate_choice, validate_integer
from countmodels.core._count_model import CountModel
from countmodels.core._formula_help import with_formula_help
from countmodels.data._options import DataOptions
from countmodels.data._read import read_arrays
from countmodels.models.binary._bernoulli import BINARY_LINKS
from countmodels.models.binary._dynamic_process import DynamicBinaryProcess
from countmodels.models.binary._process import BinaryProcess
from countmodels.models.binary._results import BinaryARResults
from countmodels.process._lagged import LaggedSample
from countmodels.process._protocols import CountProcess


@with_formula_help
class BinaryAR(CountModel[BinaryARResults]):
    """A series of zeros and ones.

    The probability of a one depends on its past and covariates::

        nu[t] = Intercept + x[t]'eta + sum_i obs.Li y[t-i] + sum_j mean.Lj nu[t-j]
        link(P(y[t] = 1)) = nu[t] + offset[t]

    Parameters
    ----------
    endog : array, Series or one-column DataFrame
        The zeros and ones.
    exog : array or DataFrame, optional
        Covariates; row t drives period t.
    obs_lags : int or list of int
        The lags of past counts. An integer p means lags 1 to p.
    link : {"logit", "probit"}
        The function that maps the probability to the predictor.
    mean_lags : int or list of int
        Lags of the predictor ``nu``, which let the effects of past values and covariates decay
        slowly. Each coefficient, and their sum, is below 1 in absolute value.

    Notes
    -----
    The model is that of Hudecová (2024, chapter 2). `persistence` is the sum of the lag
    coefficients on the link's scale. Only the mean lags affect stationarity.

    Examples
    --------
    >>> y = cm.BinaryAR.simulate_from([-0.4, 0.8, 0.7], 500, mean_lags=1, link="probit", rng=0)
    >>> list(cm.BinaryAR(y, mean_lags=1, link="probit").fit().params.index)
    ['Intercept', 'obs.L1', 'mean.L1']
    """

    def __init__(
        self,
        endog: Data,
        exog: Data = None,
        *,
        obs_lags: Lags = 1,
        link: str = "logit",
        time: Data = None,
        offset: Data = None,
        hold_back: int = 0,
        missing: str = "raise",
        fill_value: int | None = None,
        consecutive: bool = False,
        week_system: str | None = None,
        mean_lags: Lags = 0,
    ) -> None:
        self.obs_lags = parse_lags("obs_lags", obs_lags)
        self.mean_lags = parse_lags("mean_lags", mean_lags)
        self.link = validate_choice("link", link, BINARY_LINKS)
        hold_back = validate_integer("hold_back", hold_back)
        data_options = DataOptions(
            time=time,
            offset=offset,
            missing=missing,
            fill_value=fill_value,
            consecutive=consecutive,
            week_system=week_system,
        )
        panel = read_arrays(endog, exog, data_options)
        panel.validate_univariate("BinaryAR")
        sample = LaggedSample(panel, hold_back, self.obs_lags)
        options = {"obs_lags": self.obs_lags, "link": link, "hold_back": hold_back}
        process: CountProcess
        if self.mean_lags:
            # Listed only here, or `select_order` would add mean lags to every search.
            options["mean_lags"] = self.mean_lags
            process = DynamicBinaryProcess(sample, link, self.mean_lags)
        else:
            process = BinaryProcess(sample, link)
        super().__init__(process, options, BinaryARResults)
