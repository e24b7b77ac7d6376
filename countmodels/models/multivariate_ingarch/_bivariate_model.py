"""INGARCH for a pair of series, by joint maximum likelihood."""

from collections.abc import Mapping
from copy import copy

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Data, Lags, Options
from countmodels._utils._validation import parse_lags, validate_choice, validate_integer
from countmodels.core._count_model import CountModel
from countmodels.core._formula_help import with_formula_help
from countmodels.data._options import DataOptions
from countmodels.data._read import read_arrays
from countmodels.distributions.families import FAMILIES
from countmodels.distributions.links import LINKS
from countmodels.models.ingarch._recursion import (
    UNBOUNDED_LINKS,
    get_link_options,
    select_regression_link,
)
from countmodels.models.multivariate_ingarch._multiplicative import build_tensor_process
from countmodels.models.multivariate_ingarch._options import (
    build_equation,
    parse_exog_effects,
    parse_lag_effects,
)
from countmodels.models.multivariate_ingarch._pair_process import COPULA_HINT, PAIRS, PairProcess
from countmodels.models.multivariate_ingarch._process import VectorProcess
from countmodels.models.multivariate_ingarch._results import VectorINGARCHResults
from countmodels.models.multivariate_ingarch._sample import build_vector_sample

_POISSON_JOINTS = ("multiplicative", "common_shock")


@with_formula_help
class BivariateINGARCH(CountModel[VectorINGARCHResults]):
    """Two counts that drive each other, and may be correlated either way.

    With ``z`` and ``nu`` as in `INGARCH`, but holding both series::

        nu[t] = Intercept + Q x[t] + sum_i B_i z[t-i] + sum_j A_j nu[t-j]

    Parameters
    ----------
    endog : array or DataFrame
        Two columns of counts, or a long frame with `time` and `modes`.
    exog : array, DataFrame or mapping, optional
        Covariates; row t drives period t.
    joint : {"multiplicative", "common_shock", "gaussian", "independent"}
        "multiplicative" scales the product of the marginal pmfs by
        ``1 + delta * (exp(-y1) - E exp(-Y1)) * (exp(-y2) - E exp(-Y2))``. "common_shock" adds one
        Poisson count, with mean `covariance`, to both series. "gaussian" is a copula. The
        first two need Poisson counts under the identity or log link. By default "multiplicative"
        for such counts, and otherwise "gaussian".
    obs_effects, mean_effects : {"full", "diagonal", "scalar", "none"}
        The structures of B and A, or a mapping with one for each lag.
    exog_effects : {"cell", "common", "full"}
        A coefficient for each series, one for both, or effects across them; or a mapping by term.
    delta_bounds : {"valid", "observed"}
        "valid" keeps `delta` or `covariance` where every reachable joint distribution is
        valid. "observed" uses the papers' bounds at the fitted means alone.
    link : {"identity", "log", "multiplicative"}, optional
        The link of both means, with the default of `INGARCH`. Under the identity link, coefficients
        cannot be negative.
    initialization : {"backcast", "first"}
        Pre-sample values are the mean of the first 10, or the first.
    modes : list of str, optional
        The columns of a long frame that label the series, or names for an array's axes.
    obs_lags : int or list of int
        The lags of past counts. An integer p means lags 1 to p.
    mean_lags : int or list of int
        The lags of past means. An integer p means lags 1 to p.
    family : {"poisson", "negbin"}, optional
        By default "negbin" if the counts are overdispersed. That family, and the multiplicative
        link, are estimated in two stages as in `TensorINGARCH`.
    pseudocount : float or array, optional
        As in `TensorINGARCH`.

    Notes
    -----
    The multiplicative model is that of Cui and Zhu (2018), and the common shock that of Liu (2012).

    Examples
    --------
    >>> options = {"joint": "gaussian", "obs_effects": "scalar", "mean_effects": "none"}
    >>> counts = cm.BivariateINGARCH.simulate_from([2, 3, 0.5, -0.4], 1000, series=["a", "b"],
    ...                                            rng=0, **options)
    >>> cm.BivariateINGARCH(counts, **options).fit().params.round(2)
    Intercept[a]    1.99
    Intercept[b]    2.99
    obs.L1          0.49
    copula.r       -0.44
    dtype: float64
    """

    def __init__(
        self,
        endog: Data,
        exog: Data = None,
        *,
        joint: str | None = None,
        obs_effects: str | Mapping[int, str] = "full",
        mean_effects: str | Mapping[int, str] = "diagonal",
        exog_effects: str | Mapping[str, str] = "cell",
        delta_bounds: str = "valid",
        link: str | None = None,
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
        family: str | None = None,
        pseudocount: Data = None,
    ) -> None:
        if joint is not None:
            validate_choice("joint", joint, PAIRS)
        self.delta_bounds = validate_choice("delta_bounds", delta_bounds, ("valid", "observed"))
        self.obs_lags = parse_lags("obs_lags", obs_lags)
        self.mean_lags = parse_lags("mean_lags", mean_lags)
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
        )
        panel = read_arrays(endog, exog, data_options)
        if panel.layout.size != 2:
            raise InputError(
                f"BivariateINGARCH requires two series, got {panel.layout.size}. Write 'a + b ~ "
                "1', or use INGARCH or TensorINGARCH."
            )
        options: Options = {
            "joint": joint,
            "obs_effects": copy(obs_effects),
            "mean_effects": copy(mean_effects),
            "exog_effects": copy(exog_effects),
            "delta_bounds": delta_bounds,
            "link": link,
            "family": family,
            "initialization": initialization,
            "hold_back": hold_back,
            "obs_lags": self.obs_lags,
            "mean_lags": self.mean_lags,
        }
        structures = ("full", "diagonal", "scalar", "none")
        obs = parse_lag_effects("obs", obs_effects, self.obs_lags, structures, panel.layout)
        mean = parse_lag_effects("mean", mean_effects, self.mean_lags, structures, panel.layout)
        kinds = parse_exog_effects(panel, exog_effects, ("cell", "common", "full"))
        equation = build_equation(panel, kinds, obs, mean, 1)
        regression_link = select_regression_link(initialization, bool(obs), bool(mean))
        if joint in _POISSON_JOINTS or delta_bounds == "observed":
            options["family"] = family or "poisson"
            regression_link = "identity" if joint == "common_shock" else "log"
        options |= get_link_options(link, pseudocount)
        options = self._resolve_defaults(panel, options, regression_link)
        self.link = validate_choice("link", options["link"], UNBOUNDED_LINKS)
        self.family = validate_choice("family", options["family"], ("poisson", "negbin"))
        is_pair = self.family == "poisson" and self.link in LINKS
        if joint is None and self._automatic_names:
            self._automatic_names += ("joint",)
        self.joint = options["joint"] = joint or ("multiplicative" if is_pair else "gaussian")
        sample = build_vector_sample(panel, options, equation.max_lag)
        process: VectorProcess
        if is_pair:
            if joint == "common_shock" and sample.link.allows_negative:
                raise InputError(
                    f"joint='common_shock' requires link='identity', got link={self.link!r}, under "
                    f"which a mean can fall below the common shock. {COPULA_HINT}"
                )
            process = PairProcess(sample, equation, self.joint, delta_bounds == "observed")
        elif self.joint in _POISSON_JOINTS:
            raise InputError(
                f"joint={joint!r} requires family='poisson' and the identity or log link, got "
                f"family={self.family!r} and link={self.link!r}. {COPULA_HINT}"
            )
        else:
            copula = "equicorrelation" if self.joint == "gaussian" else "independent"
            process = build_tensor_process(sample, equation, FAMILIES[self.family], copula)
        super().__init__(process, options, VectorINGARCHResults)
