"""The base of every count model."""

from collections.abc import Callable, Mapping
from typing import Self, cast

import numpy as np
import pandas as pd

from countmodels._utils._typing import Data, Labelled, Options, Params, Seed
from countmodels._utils._validation import validate_element_count, validate_integer
from countmodels.core._base_model import ProcessModel
from countmodels.core._count_results import CountResults
from countmodels.core._defaults import resolve_defaults
from countmodels.core._specification import get_specification
from countmodels.data._panel import Panel
from countmodels.forecast._simulate import simulate_stationary
from countmodels.process._cov_kwds import read_sandwich_options, select_cov_type
from countmodels.process._fit import build_fit_at_params, parse_params
from countmodels.process._protocols import CountProcess


class CountModel[ResultsT: CountResults](ProcessModel[ResultsT]):
    """The base of every model of counts but `PooledLevel`.

    Build one of its subclasses. All are fitted, filtered and simulated in the same way.

    Examples
    --------
    >>> isinstance(cm.INGARCH([3, 5, 4, 7]), cm.CountModel)
    True
    """

    _process: CountProcess

    def _resolve_defaults(
        self, panel: Panel, options: Options, regression_link: str = "log"
    ) -> Options:
        """Return the constructor's `options` with a value for each automatic one that is None."""

        def build_process(explicit_options: Options) -> CountProcess:
            build: Callable[..., Self] = type(self)
            return cast(CountProcess, get_specification(build(panel, **explicit_options)).process)

        resolution = resolve_defaults(build_process, panel, options, regression_link)
        self._automatic_names = resolution.automatic_names
        self._pilot_solution = resolution.solution
        return resolution.options

    def filter(
        self,
        params: Params,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Data] | None = None,
    ) -> ResultsT:
        """The results at given parameters, which are taken as known.

        Parameters
        ----------
        params : sequence or mapping
            The parameters, in the order of `param_names` or by name. Before any fit, a list or
            dict that suits the Poisson, identity-link model takes that for options left as None.
        cov_type, cov_kwds : optional
            As in `fit`.

        Returns
        -------
        CountResults
            They forecast and test as a fit's do, but nothing is refitted.

        Examples
        --------
        >>> model = cm.INGARCH([3, 5, 4, 8], mean_lags=0)
        >>> model.filter({"Intercept": 2, "obs.L1": 0.5}).forecast(3).tolist()
        [6.0, 5.0, 4.5]
        """
        model = self._match_params(params)
        process = cast(CountProcess, get_specification(model).process)
        cov_type = select_cov_type(process, cov_type)
        sandwich = read_sandwich_options(process.sample, cov_type, cov_kwds)
        fit = build_fit_at_params(process, params, cov_type, sandwich)
        # This raises InputError for a series with no count to start the recursion from.
        _ = fit.last_state
        return self._results_class(model, fit)

    def predict(self, params: Params, *args: Data, **options: Data) -> Labelled:
        """The predicted means at given parameters.

        Parameters
        ----------
        params : sequence or mapping
            The parameters, in the order of `param_names` or by name.
        *args, **options : optional
            The arguments of `CountResults.predict`.

        Returns
        -------
        Series or DataFrame
            The means, by period.
        """
        return self.filter(params).predict(*args, **options)

    def simulate(
        self, params: Params, nsimulations: int | None = None, **options: Data
    ) -> Labelled:
        """Simulate at given parameters, with this model's covariates and start.

        Parameters
        ----------
        params : sequence or mapping
            The parameters, in the order of `param_names` or by name.
        nsimulations : int, optional
            The number of periods; by default the length of the sample.
        **options
            The options of `CountResults.simulate`.

        Returns
        -------
        Series or DataFrame
            The counts, by period.
        """
        model = self._match_params(params)
        process = self._get_generating_process(cast(CountProcess, get_specification(model).process))
        fit = build_fit_at_params(process, params, select_cov_type(process, None))
        _ = fit.last_state
        return self._results_class(model, fit).simulate(nsimulations, **options)

    @staticmethod
    def _get_generating_process(process: CountProcess) -> CountProcess:
        """Return the data-generating process, which may differ from the one that results use."""
        return process

    @classmethod
    def simulate_from(
        cls,
        params: Params,
        nsimulations: int,
        *,
        exog: Data = None,
        series: Data = None,
        repetitions: int | None = None,
        rng: Seed = None,
        **options: Data,
    ) -> Labelled:
        """Simulate without data, after a burn-in at the first period's covariates.

        Parameters
        ----------
        params : sequence or mapping
            The parameters, in the order of `param_names` or by name.
        nsimulations : int
            The number of periods.
        exog : array or DataFrame, optional
            Covariates, with a row for each period.
        series : int, tuple of int, or labels, optional
            For several series: their number, the tensor's shape, or the result's columns.
        repetitions : int, optional
            If given, the result has one column per path.
        rng : int or Generator, optional
            The seed of the simulation.
        **options
            The keyword options of the class, such as `link` and `obs_lags`.

        Returns
        -------
        Series or DataFrame
            The counts, by period.

        Examples
        --------
        >>> truth = {"Intercept": 2, "obs.L1": 0.4, "mean.L1": 0.3}
        >>> counts = cm.INGARCH.simulate_from(truth, 5000, rng=0)
        >>> cm.INGARCH(counts).fit().params.round(1)
        Intercept    1.8
        obs.L1       0.4
        mean.L1      0.3
        dtype: float64
        """
        periods = validate_integer("nsimulations", nsimulations, 1)
        is_shape = series is None or np.asarray(series).dtype.kind == "i"
        shape = (
            () if series is None else tuple(np.atleast_1d(series)) if is_shape else (len(series),)
        )
        validate_element_count(periods * np.prod(shape), "That simulation", "Use fewer periods.")
        placeholder_counts: Data = np.zeros((periods, *shape))
        index = exog.index if len(getattr(exog, "axes", [[]])[0]) == periods else None
        if not is_shape or not shape:
            placeholder_counts = pd.DataFrame(
                placeholder_counts, index, ["y"] if is_shape else series
            )
        build: Callable[..., CountModel[ResultsT]] = cls
        model = build(placeholder_counts, exog, **options)._match_params(params)  # noqa: SLF001
        process = cast(CountProcess, get_specification(model).process)
        process = cls._get_generating_process(process)
        return simulate_stationary(process, parse_params(process, params), repetitions, rng)
