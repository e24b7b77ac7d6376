"""INGARCH for one series."""

from collections.abc import Sequence
from functools import partial

from countmodels._utils._typing import Data, Lags, Options
from countmodels._utils._validation import (
    parse_lags,
    validate_bool,
    validate_choice,
    validate_integer,
)
from countmodels.core._count_model import CountModel
from countmodels.core._formula_help import with_formula_help
from countmodels.data._options import DataOptions
from countmodels.data._read import read_arrays
from countmodels.distributions.families import FAMILIES
from countmodels.models.ingarch._factory import build_univariate_process
from countmodels.models.ingarch._multiplicative_equation import (
    parse_pseudocount,
)
from countmodels.models.ingarch._recursion import (
    UNBOUNDED_LINKS,
    get_link_options,
    parse_recursion,
    select_regression_link,
)
from countmodels.models.ingarch._results import INGARCHResults
from countmodels.process._family_validation import validate_family, validate_link
from countmodels.process._recursion import START_LENGTHS, RecursiveSample
from countmodels.process._sample import Sample


@with_formula_help
class INGARCH(CountModel[INGARCHResults]):
    """A count whose conditional mean follows past counts, past means and covariates.

    With ``z = y`` (identity link), ``z = log(1 + y)`` (log link) or ``z = log((y + 1/2) / (trials
    - y + 1/2))`` (logit link), and ``nu`` the mean on the link's scale::

        nu[t] = Intercept + x[t]'eta + sum_i obs.Li z[t-i] + sum_j mean.Lj nu[t-j]

    Under the multiplicative link the mean is a baseline ``m`` times a level ``l`` that averages 1,
    so the exponential of a covariate's coefficient is its rate ratio::

        m[t] = exp(Intercept + x[t]'beta + offset[t])
        r[t] = (y[t] + k l[t]) / (m[t] + k)
        l[t] = 1 + sum_i obs.Li (r[t-i] - 1) + sum_j mean.Lj (l[t-j] - 1)

    Parameters
    ----------
    endog : array, Series or one-column DataFrame
        The counts.
    exog : array or DataFrame, optional
        Covariates; row t drives period t. A constant column is taken as the intercept.
    obs_lags, mean_lags : int or list of int
        An integer p means lags 1 to p.
    link : {"identity", "log", "multiplicative", "logit"}, optional
        By default "multiplicative" with covariates or an offset, and otherwise "identity".
        Under the identity link, coefficients and covariates cannot be negative. Under the
        multiplicative link the lag coefficients cannot, and they sum to at most 1. The logit is
        the link of the two families with trials, and their default.
    family : str, optional
        By default "negbin" if the counts are overdispersed and "poisson" if not, or with `trials`
        "betabinomial" and "binomial". With d the `dispersion`, "negbin" has variance
        ``mean + d * mean**2``, "negbin1" has ``mean * (1 + d)`` and "genpoisson" has
        ``mean * (1 + d)**2``. "cmp" is underdispersed if its `shape` exceeds 1, and
        overdispersed below that. "binomial" and "betabinomial" count successes in `trials`, the
        second with ``1 + (trials - 1) * d`` times the variance. "zip" and "zinb" are zero with
        probability `inflation`, and otherwise Poisson or "negbin"; the mean includes those zeros.
        "poisson_mixture" has two Poisson components, and draws with probability `mixture.weight`
        from the lower, whose mean is ``1 - mixture.gap`` times that of the higher.
    external : list of str
        Covariates or formula terms that are added after the recursion, and so do not feed back
        through past means.
    initialization : {"backcast", "first", "stationary"}
        Pre-sample z and nu are the mean of the first 10 values of z, its first value, or
        ``Intercept / (1 - sum of lag coefficients)``.
    enforce_stationarity : bool
        Keep the sum of the lag coefficients, and each of them, below 1 in size.
    offset, exposure : str or array, optional
        Not for the identity link. The offset includes ``log(exposure)``, and under the log link
        the recursion then runs on rates: ``z = log(1 + y) - offset``.
    missing : {"raise", "skip"}
        Under "skip", a missing count or date adds no term, and is imputed by its mean.
    pseudocount : float, optional
        The multiplicative link's ``k``, which stops a period with a tiny baseline from moving the
        level. By default it is 0.05 times the average count, and is kept with the fit.
    censored : bool, str or array, optional
        True reads counts such as "<5", "10+" and "1-4" as intervals. Or give each count's upper
        limit, with the lower one as the count: missing if it is exact, and inf if it has none. An
        interval adds its probability to the likelihood, and its expected z to the recursion.

    Notes
    -----
    ``fit(estimator=)`` is "ml", or "qml" for Poisson coefficients and a moment estimate of the
    dispersion of "negbin" or the inflation of "zip". Other families and censored counts need "ml".

    The linear model is that of Ferland, Latour and Oraichi (2006), and the log-linear one that of
    Fokianos and Tjøstheim (2011).

    Examples
    --------
    >>> days = cm.datasets.load_flights_daily()
    >>> options = {"time": "date", "exposure": "scheduled", "family": "negbin"}
    >>> results = cmf.ingarch("late ~ visibility", days, link="multiplicative", **options).fit()
    >>> results.params.round(2)
    Intercept    -0.11
    visibility   -0.17
    obs.L1        0.40
    mean.L1       0.42
    dispersion    0.16
    dtype: float64
    """

    def __init__(
        self,
        endog: Data,
        exog: Data = None,
        *,
        obs_lags: Lags = 1,
        mean_lags: Lags = 1,
        link: str | None = None,
        family: str | None = None,
        external: str | Sequence[str] = (),
        initialization: str = "backcast",
        enforce_stationarity: bool = True,
        time: Data = None,
        offset: Data = None,
        exposure: Data = None,
        hold_back: int = 0,
        missing: str = "raise",
        fill_value: int | None = None,
        consecutive: bool = False,
        pseudocount: float | None = None,
        week_system: str | None = None,
        trials: Data = None,
        censored: Data = None,
    ) -> None:
        self.obs_lags = parse_lags("obs_lags", obs_lags)
        self.mean_lags = parse_lags("mean_lags", mean_lags)
        self.initialization = validate_choice("initialization", initialization, START_LENGTHS)
        self.enforce_stationarity = validate_bool("enforce_stationarity", enforce_stationarity)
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
        panel.validate_univariate("INGARCH")
        external_indices = (
            panel.get_covariate_indices("external", external) if len(external) else []
        )
        self.external = tuple(panel.design.names[k] for k in external_indices)
        options: Options = {
            "obs_lags": self.obs_lags,
            "mean_lags": self.mean_lags,
            "link": link,
            "family": family,
            "external": (external,) if isinstance(external, str) else tuple(external),
            "initialization": initialization,
            "enforce_stationarity": self.enforce_stationarity,
            "hold_back": hold_back,
        }
        options |= get_link_options(link, pseudocount)
        if len(external) or not enforce_stationarity:
            regression_link = "log"
        else:
            regression_link = select_regression_link(
                initialization, bool(self.obs_lags), bool(self.mean_lags)
            )
        options = self._resolve_defaults(panel, options, regression_link)
        self.family = validate_choice("family", options["family"], FAMILIES)
        self.link = validate_link(self.family, options["link"], UNBOUNDED_LINKS)
        validate_family(FAMILIES[self.family], panel)
        recursion = parse_recursion(options, partial(parse_pseudocount, Sample(panel, hold_back)))
        if recursion.pseudocount is not None:
            self.pseudocount: float = recursion.pseudocount.item()
            options["pseudocount"] = self.pseudocount
        process = build_univariate_process(
            RecursiveSample(panel, hold_back, recursion.link, self.initialization),
            recursion,
            FAMILIES[self.family],
            self.obs_lags,
            self.mean_lags,
            self.external,
            self.enforce_stationarity,
        )
        super().__init__(process, options, INGARCHResults)
