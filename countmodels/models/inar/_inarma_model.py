"""INARMA for one series."""

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Data, Lags
from countmodels._utils._validation import parse_lags, validate_integer
from countmodels.core._count_model import CountModel
from countmodels.core._formula_help import with_formula_help
from countmodels.data._options import DataOptions
from countmodels.data._read import read_arrays
from countmodels.models.inar._inarma_process import INARMAProcess
from countmodels.models.inar._inarma_results import INARMAResults
from countmodels.process._sample import Sample


@with_formula_help
class INARMA(CountModel[INARMAResults]):
    """Integer-valued ARMA model: an innovation plus thinned past counts and past innovations.

    The equation is::

        y[t] = sum_i obs.Li o y[t-i] + e[t] + sum_j ma.Lj o e[t-j]

    The innovations ``e`` are Poisson with mean `Intercept`. They and the binomial thinnings are all
    independent.

    Parameters
    ----------
    endog : array, Series or one-column DataFrame
        The counts.
    exog : None
        The model has no covariates, so its formula is ``"y ~ 1"``.
    obs_lags, ma_lags : int or list of int
        `simulate_from` accepts any lags. All other methods require both to be 1.
    hold_back : int
        The number of leading periods that are filtered but add no term to the likelihood. At
        least 1 is always held back.
    missing : {"raise", "skip"}
        Under "skip", the likelihood and forecasts sum exactly over each missing count.

    Notes
    -----
    This is model (3.5) of Hudecová (2024). The likelihood is exact, for a stationary process given
    its first count. With ``ma.L1 = 0`` it is that of `INAR`.

    Examples
    --------
    >>> counts = cm.INARMA.simulate_from([2, 0.4, 0.5], 500, rng=0)
    >>> list(cm.INARMA(counts).fit().params.index)
    ['Intercept', 'obs.L1', 'ma.L1']
    >>> len(cm.INARMA.simulate_from([2, 0.3, 0.2, 0.5], 100, obs_lags=2, ma_lags=[12], rng=0))
    100
    """

    def __init__(
        self,
        endog: Data,
        exog: Data = None,
        *,
        obs_lags: Lags = 1,
        ma_lags: Lags = 1,
        time: Data = None,
        hold_back: int = 0,
        missing: str = "raise",
        fill_value: int | None = None,
        consecutive: bool = False,
        week_system: str | None = None,
    ) -> None:
        self.obs_lags = parse_lags("obs_lags", obs_lags)
        self.ma_lags = parse_lags("ma_lags", ma_lags)
        hold_back = validate_integer("hold_back", hold_back)
        data_options = DataOptions(
            time=time,
            missing=missing,
            fill_value=fill_value,
            consecutive=consecutive,
            week_system=week_system,
        )
        panel = read_arrays(endog, exog, data_options)
        panel.validate_univariate("INARMA")
        if panel.design.names or panel.has_offset:
            raise InputError("INARMA has no covariates or offset. Write 'y ~ 1', or use INAR.")
        process = INARMAProcess(Sample(panel, max(hold_back, 1)), self.obs_lags, self.ma_lags)
        options = {"obs_lags": self.obs_lags, "ma_lags": self.ma_lags, "hold_back": hold_back}
        super().__init__(process, options, INARMAResults)
