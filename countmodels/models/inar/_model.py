"""INAR for one series."""

from countmodels._utils._typing import Data, Lags, Options
from countmodels._utils._validation import parse_lags, validate_choice, validate_integer
from countmodels.core._count_model import CountModel
from countmodels.core._formula_help import with_formula_help
from countmodels.data._options import DataOptions
from countmodels.data._read import read_arrays
from countmodels.models.inar._equation import ThinningEquation
from countmodels.models.inar._innovations import INNOVATIONS
from countmodels.models.inar._results import INARResults
from countmodels.models.inar._univariate_process import INARProcess
from countmodels.process._lagged import LaggedSample


@with_formula_help
class INAR(CountModel[INARResults]):
    """Integer-valued autoregression: thinned past counts plus an innovation.

    The equation is::

        y[t] = sum_i obs.Li o y[t-i] + e[t],    link(E e[t]) = Intercept + x[t]'eta

    The thinnings ``a o y`` and the innovation ``e`` are all independent.

    Parameters
    ----------
    endog : array, Series or one-column DataFrame
        The counts.
    exog : array or DataFrame, optional
        Covariates of the innovation mean.
    obs_lags : int or list of int
        The lags of past counts. An integer p means lags 1 to p.
    thinning : {"binomial", "poisson", "negbin", "modified_negbin", "random_negbin"}
        ``a o y`` is a sum of y Bernoulli, Poisson or geometric counts with mean a. The last two
        sum y + 1 geometric counts, and "random_negbin" redraws a in each period.
    shape : float or "profile"
        For "random_negbin", a is beta prime with variance ``a * (1 + a) / (shape - 1)``.
        "profile" estimates the shape, between 2 and 100.
    innovation : {"poisson", "negbin", "geometric", "zip", "nonparametric"}, optional
        By default "negbin" if the counts are overdispersed, and otherwise "poisson".
        "nonparametric" has a probability ``innovation[k]`` for each k from 1, in place of a mean.
    max_innovation : int, optional
        The largest nonparametric innovation; by default the largest count.
    link : {"identity", "log"}, optional
        The link of the innovation mean, which an offset or exposure scales. By default "log"
        with covariates or an offset, and otherwise "identity".
    offset : str or array, optional
        Added to the log of the innovation's mean.
    exposure : str or array, optional
        A multiplier of the innovation's mean, such as a population.
    missing : {"raise", "skip"}
        Under "skip", the transitions that involve a missing count are dropped.

    Notes
    -----
    ``fit(estimator=)`` is "ml", "cls" for conditional least squares, or "yw" for Yule-Walker. The
    last two take any dispersion or inflation from the residuals' variance.

    The model is that of Du and Li (1991). The modified and random operators are Fan and Wang's
    (2024), and the nonparametric estimator that of Drost, van den Akker and Werker (2009).

    Examples
    --------
    >>> counts = cm.INAR.simulate_from({"Intercept": 1, "obs.L1": 0.5}, 500, rng=0)
    >>> results = cm.INAR(counts).fit()
    >>> results.params.round(2)
    Intercept    0.91
    obs.L1       0.55
    dtype: float64
    """

    def __init__(
        self,
        endog: Data,
        exog: Data = None,
        *,
        obs_lags: Lags = 1,
        thinning: str = "binomial",
        shape: float | str = 5,
        innovation: str | None = None,
        max_innovation: int | None = None,
        link: str | None = None,
        time: Data = None,
        offset: Data = None,
        exposure: Data = None,
        hold_back: int = 0,
        missing: str = "raise",
        fill_value: int | None = None,
        consecutive: bool = False,
        week_system: str | None = None,
    ) -> None:
        self.obs_lags = parse_lags("obs_lags", obs_lags)
        self.thinning = thinning
        self.shape = shape
        hold_back = validate_integer("hold_back", hold_back)
        data_options = DataOptions(
            time=time,
            offset=offset,
            exposure=exposure,
            missing=missing,
            fill_value=fill_value,
            consecutive=consecutive,
            week_system=week_system,
        )
        panel = read_arrays(endog, exog, data_options)
        panel.validate_univariate("INAR")
        options: Options = {
            "obs_lags": self.obs_lags,
            "thinning": thinning,
            "shape": shape,
            "innovation": innovation,
            "max_innovation": max_innovation,
            "link": link,
            "hold_back": hold_back,
        }
        options = self._resolve_defaults(panel, options)
        self.innovation = validate_choice("innovation", options["innovation"], INNOVATIONS)
        self.link = options["link"]
        sample = LaggedSample(panel, hold_back, self.obs_lags)
        equation = ThinningEquation.from_options(sample, self.link, thinning, shape)
        process = INARProcess(sample, equation, INNOVATIONS[self.innovation], max_innovation)
        options["max_innovation"] = process.max_innovation
        super().__init__(process, options, INARResults)
