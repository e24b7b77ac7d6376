"""INAR for a pair of series with dependent innovations."""

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Data, Options
from countmodels._utils._validation import validate_choice, validate_integer
from countmodels.core._count_model import CountModel
from countmodels.core._formula_help import with_formula_help
from countmodels.data._options import DataOptions
from countmodels.data._read import read_arrays
from countmodels.models.inar._bivariate_process import BivariateINARProcess, is_any_count_missing
from countmodels.models.inar._equation import ThinningEquation
from countmodels.models.inar._innovations import BIVARIATE_INNOVATIONS
from countmodels.models.inar._results import BivariateINARResults
from countmodels.process._lagged import LaggedSample


@with_formula_help
class BivariateINAR(CountModel[BivariateINARResults]):
    """Two INAR(1) series whose innovations are dependent.

    Each is thinned independently::

        y[t, j] = obs.L1[j] o y[t-1, j] + e[t, j]

    Parameters
    ----------
    endog : array or DataFrame
        Two columns of counts, or a long frame with `time` and `modes`.
    exog : array, DataFrame or mapping, optional
        Covariates of the innovation means, with a coefficient for each series.
    thinning : str
        The operator, as in `INAR`. Fan and Wang's model has "random_negbin".
    shape : float or "profile"
        For random thinning, as in `INAR`. Fan and Wang's m is ``shape * obs.L1``.
    innovation : {"poisson", "negbin"}
        Poisson counts that share a shock with mean `covariance`, or that share a gamma factor with
        variance `dispersion`. Neither allows negative dependence. By default "negbin" if the
        counts are overdispersed.
    link : {"identity", "log"}, optional
        The link of the innovation means. By default "log" with covariates or an offset.
    offset : str or array, optional
        Added to the log of the innovation's mean.
    exposure : str or array, optional
        A multiplier of the innovation's mean, such as a population.
    missing : {"raise", "skip"}
        Under "skip", a missing count drops both series' transitions into and out of its period.

    Notes
    -----
    ``fit(estimator=)`` is "ml", "cls" or "yw", as in Fan and Wang (2024).

    Examples
    --------
    >>> truth = [2, 3, 0.4, 0.6, 1]
    >>> counts = cm.BivariateINAR.simulate_from(truth, 1000, series=["a", "b"], rng=0)
    >>> cm.BivariateINAR(counts).fit().params.round(2)
    Intercept[a]    2.03
    Intercept[b]    3.02
    obs.L1[a]       0.39
    obs.L1[b]       0.59
    covariance      1.18
    dtype: float64
    """

    obs_lags: tuple[int, ...] = (1,)

    def __init__(
        self,
        endog: Data,
        exog: Data = None,
        *,
        thinning: str = "binomial",
        shape: float | str = 5,
        innovation: str | None = None,
        link: str | None = None,
        time: Data = None,
        modes: Data = None,
        offset: Data = None,
        exposure: Data = None,
        hold_back: int = 0,
        missing: str = "raise",
        fill_value: int | None = None,
        consecutive: bool = False,
        week_system: str | None = None,
    ) -> None:
        self.thinning = thinning
        self.shape = shape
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
                f"BivariateINAR models two series, not {panel.layout.size}. Write 'a + b ~ 1', or "
                "use INAR or MatrixINAR."
            )
        options: Options = {
            "thinning": thinning,
            "shape": shape,
            "innovation": innovation,
            "link": link,
            "hold_back": hold_back,
        }
        options = self._resolve_defaults(panel, options)
        self.innovation = validate_choice(
            "innovation", options["innovation"], BIVARIATE_INNOVATIONS
        )
        self.link = options["link"]
        sample = LaggedSample(panel, hold_back, dropped=is_any_count_missing)
        equation = ThinningEquation.from_options(sample, self.link, thinning, shape)
        process = BivariateINARProcess(sample, equation, BIVARIATE_INNOVATIONS[self.innovation])
        super().__init__(process, options, BivariateINARResults)
