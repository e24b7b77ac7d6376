"""The forecasts and simulations of a fitted count model."""

from countmodels._utils._typing import Data, Label, Labelled, Seed
from countmodels.core._forecast_storage import build_picklable_forecast
from countmodels.core._leads import complete_leads
from countmodels.core._likelihood_results import LikelihoodResults
from countmodels.data._future import FutureInputs
from countmodels.forecast import _predict as predict
from countmodels.forecast._forecast import Forecast
from countmodels.forecast._predict import Simulation
from countmodels.forecast._simulate import simulate_from_fit
from countmodels.process._fit import Fit
from countmodels.process._protocols import CountProcess


class ForecastMixin(LikelihoodResults):
    """A base of `CountResults`."""

    _fit: Fit[CountProcess]

    def get_forecast(
        self,
        steps: Label = 1,
        exog: Data = None,
        *,
        offset: Data = None,
        exposure: Data = None,
        repetitions: int | None = None,
        rng: Seed = 0,
        parameter_uncertainty: bool | None = None,
        trials: Data = None,
    ) -> Forecast:
        """The distribution of the next counts.

        Parameters
        ----------
        steps : int, date or DataFrame
            The number of periods, or the last one; or a frame of them, in place of `exog`.
        exog : DataFrame, mapping or array, optional
            Future covariates. Rows with dates are matched by date, and others by position. Time
            terms continue by themselves.
        offset, exposure : array or number, optional
            Needed if the model has them, unless they are columns of `exog`.
        repetitions : int, optional
            The number of paths, if the forecast is simulated; by default up to 10,000.
        rng : int or Generator
            The default is fixed, so forecasts repeat.
        parameter_uncertainty : bool, optional
            Widen the distribution for parameter uncertainty; the mean is unchanged. By default
            True, except after `filter`.
        trials : array or number, optional
            For a binomial family, as `exposure`. Constant trials are carried forward.

        Returns
        -------
        Forecast
            Means, quantiles, probabilities and joint paths.

        Examples
        --------
        >>> days = cm.datasets.load_flights_daily()
        >>> formula = "late ~ visibility + season(7)"
        >>> results = cmf.ingarch(formula, days[:-7], time="date", exposure="scheduled").fit()
        >>> results.get_forecast(3, exog=days).summary_frame()[["mean", "median"]].round(-1)
                     mean  median
        date
        2013-12-25   90.0      80
        2013-12-26  140.0     130
        2013-12-27  120.0     110
        """
        simulation_options = Simulation(repetitions, rng, parameter_uncertainty)
        future = FutureInputs(exog, offset, exposure, trials)
        request = predict.build_forecast_request(self._fit, steps, future, simulation_options)
        return self._build_forecast(request)

    def _build_forecast(self, request: predict.Request) -> Forecast:
        start = min(request.first, request.origin)
        sample_length = len(self._fit.panel.time)
        steps = start + len(request.covariates) - sample_length
        model, fit = complete_leads(self.model, self._fit, request.future, steps)
        if fit is not self._fit and start < sample_length:
            future_covariates = request.covariates[sample_length - start :]
            covariates = fit.panel.covariates[start:sample_length].concatenate(future_covariates)
            request = request._replace(covariates=covariates)
        return build_picklable_forecast(model, fit, request)

    def forecast(self, steps: Label = 1, exog: Data = None, **options: Data) -> Labelled:
        """The means of the next counts.

        Parameters
        ----------
        steps : int, date or DataFrame
            The number of periods, or the last one; or a frame of them, in place of `exog`.
        exog : DataFrame, mapping or array, optional
            Future covariates, as in `get_forecast`.
        **options
            The other keywords of `get_forecast`.

        Returns
        -------
        Series or DataFrame
            The means, by period.

        Examples
        --------
        >>> late = cm.datasets.load_flights_daily().set_index("date")["late"]
        >>> results = cm.INGARCH(late, family="negbin").fit()
        >>> results.forecast(3).round(1)
        date
        2014-01-01    127.4
        2014-01-02    126.7
        2014-01-03    126.0
        Freq: D, Name: late, dtype: float64
        """
        return self.get_forecast(steps, exog, **options).predicted_mean

    def get_prediction(
        self,
        start: Label = None,
        end: Label = None,
        dynamic: Label = False,
        exog: Data = None,
        *,
        offset: Data = None,
        exposure: Data = None,
        repetitions: int | None = None,
        rng: Seed = 0,
        parameter_uncertainty: bool | None = None,
        trials: Data = None,
    ) -> Forecast:
        """One-step distributions within the sample, and forecasts beyond it.

        Parameters
        ----------
        start, end : int or date, optional
            The first and last periods; by default those of `fittedvalues`. A frame of the next
            periods, given alone, is as in `get_forecast`.
        dynamic : bool, int or date
            Use no counts from this period on: True for `start`, or an integer counted from it.
        exog, offset, exposure : optional
            As in `get_forecast`, for every period from the end of the sample.
        repetitions : int, optional
            The number of simulated paths.
        rng : int or Generator, optional
            The seed of the simulation.
        parameter_uncertainty : bool, optional
            As in `get_forecast`, for the periods that are dynamic or beyond the sample.
        trials : array or number, optional
            For a binomial family, as `exposure`.

        Returns
        -------
        Forecast
            The distribution of each period's counts.

        Examples
        --------
        >>> late = cm.datasets.load_flights_daily().set_index("date")["late"]
        >>> results = cm.INGARCH(late, family="negbin").fit()
        >>> results.get_prediction("2013-12-30", "2014-01-01").conf_int()
                    lower  upper
        date
        2013-12-30     39    312
        2013-12-31     37    298
        2014-01-01     32    274
        """
        future = FutureInputs(exog, offset, exposure, trials)
        simulation_options = Simulation(repetitions, rng, parameter_uncertainty)
        request = predict.build_prediction_request(
            self._fit, start, end, dynamic, future, simulation_options
        )
        return self._build_forecast(request)

    def predict(
        self,
        start: Label = None,
        end: Label = None,
        dynamic: Label = False,
        exog: Data = None,
        **options: Data,
    ) -> Labelled:
        """The one-step means within the sample, and forecast means beyond it.

        Parameters
        ----------
        start, end, dynamic, exog : optional
            As in `get_prediction`.
        **options
            Its other keywords.

        Returns
        -------
        Series or DataFrame
            The means, by period.
        """
        return self.get_prediction(start, end, dynamic, exog, **options).predicted_mean

    def simulate(
        self,
        nsimulations: int | None = None,
        *,
        anchor: str = "start",
        repetitions: int | None = None,
        exog: Data = None,
        offset: Data = None,
        exposure: Data = None,
        rng: Seed = None,
        trials: Data = None,
    ) -> Labelled:
        """Simulate counts from the model.

        Parameters
        ----------
        nsimulations : int, optional
            The number of periods; by default the length of the sample.
        anchor : {"start", "end"}
            Begin where the sample began, keeping the rows that are held back, or after it.
        repetitions : int, optional
            If given, the result has one column per path.
        exog, offset, exposure : optional
            For periods after the sample, as in `get_forecast`.
        rng : int or Generator, optional
            The seed of the simulation.
        trials : array or number, optional
            For a binomial family, as `exposure`.

        Returns
        -------
        Series or DataFrame
            The counts, by period.

        Examples
        --------
        >>> late = cm.datasets.load_flights_daily().set_index("date")["late"]
        >>> results = cm.INGARCH(late, family="negbin").fit()
        >>> results.simulate(7, anchor="end", repetitions=100, rng=0).shape
        (7, 100)
        """
        future = FutureInputs(exog, offset, exposure, trials)

        def complete_fit(steps: int) -> Fit[CountProcess]:
            return complete_leads(self.model, self._fit, future, steps)[1]

        return simulate_from_fit(
            self._fit, nsimulations, anchor, future, repetitions, rng, complete_fit
        )
