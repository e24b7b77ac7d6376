"""The unobserved components model for one series."""

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Data, Options
from countmodels._utils._validation import validate_bool, validate_integer
from countmodels.core._count_model import CountModel
from countmodels.core._formula_help import with_formula_help
from countmodels.data._options import DataOptions
from countmodels.data._read import read_arrays
from countmodels.data.calendar._holidays import parse_holidays
from countmodels.models.structural._equation import StructuralEquation, Structure
from countmodels.models.structural._process import StructuralProcess
from countmodels.models.structural._results import UnobservedComponentsResults
from countmodels.models.structural._seasons import is_monthly, is_weekly
from countmodels.process._sample import Sample


@with_formula_help
class UnobservedComponents(CountModel[UnobservedComponentsResults]):
    """Counts with a drifting level, seasons, a transient, calendar events and outliers.

    The count is Poisson with log mean ``eta``, or with `trials` binomial with logit ``eta``::

        eta[t] = Intercept + x[t]'beta + drift t + offset[t]
                 + level[t] + season[t] + transient[t] + event[t] + noise[t]

    The level is a random walk with a slowly changing slope, and the transient is a stationary
    autoregression. The exponential of a coefficient is a rate ratio, or an odds ratio, whose
    interval allows for trend, drift and serial correlation.

    Parameters
    ----------
    endog : array, Series or one-column DataFrame
        The counts.
    exog : array or DataFrame, optional
        Covariates; row t acts on period t. A constant column is taken as the intercept.
    trend : bool
        Include the drift, the level and its slope. False asserts that the level is stable.
    autoregressive : bool
        Include the transient.
    seasonal : bool
        Include the daily, weekly and annual cycles that the dates have.
    robust : bool
        Allow for outliers, level shifts, closures and a changing variance. With `seasonal`, an
        outlier or zero that recurs on a date, a day of the month or a weekday is forecast.
    momentum : bool, optional
        Replace the level's slope by a slope in the transient, so that a rise continues and then
        reverts, as an epidemic wave does. The default for weekly data, with `autoregressive`.
    seasonal_variance : bool, optional
        Divide the transient and the noise by the square root of the seasonal factor, so that quiet
        periods vary more in relative terms. The default for periods under a day, without `trials`.
    trading_days : bool, optional
        Include shrunk effects of each month's numbers of working days, Mondays, Fridays and
        Saturdays. The default for monthly data, with `seasonal`.
    holidays : str, DataFrame, Series or mapping, optional
        A country code such as "US" or "DE-BY", or a table of dates and names. Each holiday and its
        adjacent days get effects that are shrunk towards zero.

    Notes
    -----
    The variance parameters are the mode of their posterior under weak priors, with the
    coefficients integrated out. The default covariance, "averaged", averages over that posterior;
    "nonrobust" takes the mode as known. Each ``step()`` has the parameters `lead` and `length`:
    the numbers of periods before and after its date over which its effect builds up.

    Examples
    --------
    >>> clinic = cm.datasets.load_semmelweis()
    >>> options = {"time": "month", "exposure": "births", "missing": "skip"}
    >>> results = cmf.unobserved_components("deaths ~ step('1847-06')", clinic, **options).fit()
    >>> results.rate_ratios()["ratio"].round(1).tolist()
    [0.2]
    """

    def __init__(
        self,
        endog: Data,
        exog: Data = None,
        *,
        trend: bool = True,
        autoregressive: bool = True,
        seasonal: bool = True,
        robust: bool = True,
        momentum: bool | None = None,
        seasonal_variance: bool | None = None,
        trading_days: bool | None = None,
        holidays: Data = None,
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
        self.trend = validate_bool("trend", trend)
        self.autoregressive = validate_bool("autoregressive", autoregressive)
        self.seasonal = validate_bool("seasonal", seasonal)
        self.robust = validate_bool("robust", robust)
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
        panel.validate_univariate("UnobservedComponents")
        self.family = "binomial" if panel.has_trials else "poisson"
        self.holidays = None if holidays is None else parse_holidays(holidays)
        if holidays is not None and not panel.time.has_dates:
            raise InputError(
                "holidays requires dates, but the periods have labels such as "
                f"{panel.time.describe_row(0)!r}. Pass a column of dates as time=."
            )
        period_days = panel.time.period_days
        if momentum is None:
            momentum = self.autoregressive and is_weekly(period_days)
        self.momentum = validate_bool("momentum", momentum)
        if self.momentum and not self.autoregressive:
            raise InputError(
                "momentum=True acts on the transient, so it requires autoregressive=True."
            )
        if seasonal_variance is None:
            seasonal_variance = (period_days or 1) < 1 and not panel.has_trials
        self.seasonal_variance = validate_bool("seasonal_variance", seasonal_variance)
        if self.seasonal_variance and panel.has_trials:
            raise InputError(
                "seasonal_variance=True requires the log link, so it excludes trials=."
            )
        if trading_days is None:
            trading_days = self.seasonal and is_monthly(period_days)
        self.trading_days = validate_bool("trading_days", trading_days)
        if self.trading_days and not is_monthly(period_days):
            raise InputError("trading_days=True requires monthly dates as time=.")
        options: Options = {
            "trend": self.trend,
            "autoregressive": self.autoregressive,
            "seasonal": self.seasonal,
            "robust": self.robust,
            "momentum": self.momentum,
            "seasonal_variance": self.seasonal_variance,
            "trading_days": self.trading_days,
            "holidays": self.holidays,
        }
        equation = StructuralEquation(panel, Structure(**options))
        process = StructuralProcess(Sample(panel, hold_back), equation)
        super().__init__(process, options | {"hold_back": hold_back}, UnobservedComponentsResults)
