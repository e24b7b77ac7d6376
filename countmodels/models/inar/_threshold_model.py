"""INAR with two regimes, for any number of series."""

import numbers

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Data, Label
from countmodels._utils._validation import validate_integer
from countmodels.core._count_model import CountModel
from countmodels.core._count_results import CountResults
from countmodels.core._formula_help import with_formula_help
from countmodels.core._multivariate_results import MultivariateResults
from countmodels.data._options import DataOptions
from countmodels.data._read import read_arrays
from countmodels.models.inar._equation import ThinningEquation
from countmodels.models.inar._threshold_process import ThresholdProcess, is_any_lag_missing
from countmodels.process._lagged import LaggedSample


@with_formula_help
class ThresholdINAR(CountModel[CountResults]):
    """Thinning whose coefficients switch when a past count passes a threshold.

    For series j::

        y[t, j] = a[t, j] o y[t-1, j] + e[t, j]
        log E e[t, j] = Intercept[j] + x[t]'eta[j] + sum_k feedback[j,k] y[t-1, k]

    ``a[t, j]`` is ``obs.L1.low[j]`` if the threshold variable was at most `threshold` in the last
    period, and ``obs.L1.high[j]`` otherwise. Innovations are independent negative binomial counts.

    Parameters
    ----------
    endog : array, Series or DataFrame
        One series or several.
    exog : array, DataFrame or mapping, optional
        Covariates; row t drives period t.
    threshold_variable : "max" or the label of a series
        The largest of the last counts, or one of them.
    threshold : float, optional
        By default it is estimated, among the values that leave 15% of periods in each regime.
    thinning, shape : optional
        The operator, and the shape of a random one, as in `INAR`.
    offset : str or array, optional
        Added to the log of the innovation's mean.
    exposure : str or array, optional
        A multiplier of the innovation's mean, such as a population.
    missing : {"raise", "skip"}
        Under "skip", a missing count drops the transitions into and out of its period.

    Notes
    -----
    Fan and Wang (2024, section 7) propose this model without asymptotic theory. With positive
    feedback it eventually diverges, so simulations and forecasts clip each count that feeds back
    at that series' running maximum.

    Examples
    --------
    >>> weekly = cm.datasets.load_outbreak().pivot(index="week", columns="district", values="cases")
    >>> results = cm.ThresholdINAR(weekly["B2"], threshold=2).fit()
    >>> list(results.params.index)
    ['Intercept', 'feedback', 'obs.L1.low', 'obs.L1.high', 'dispersion', 'threshold']
    """

    obs_lags: tuple[int, ...] = (1,)

    def __init__(
        self,
        endog: Data,
        exog: Data = None,
        *,
        threshold_variable: Label = "max",
        threshold: float | None = None,
        thinning: str = "binomial",
        shape: float | str = 5,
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
        self.link = "log"
        self.threshold_variable = threshold_variable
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
        is_valid_threshold = isinstance(threshold, numbers.Real) and 0 <= float(threshold) < np.inf
        if not (is_valid_threshold or threshold is None):
            raise InputError(f"threshold must be a number of at least 0, not {threshold!r}.")
        sample = LaggedSample(panel, hold_back, dropped=is_any_lag_missing)
        equation = ThinningEquation.from_options(sample, self.link, thinning, shape)
        options = {
            "threshold_variable": threshold_variable,
            "threshold": threshold,
            "thinning": thinning,
            "shape": shape,
            "hold_back": hold_back,
        }
        process = ThresholdProcess(sample, equation, threshold_variable, threshold)
        results_class = MultivariateResults if panel.layout.modes else CountResults
        super().__init__(process, options, results_class)
