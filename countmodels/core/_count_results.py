"""The results of every count model: the summary, the fitted dynamics, and refits."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Self, override

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError, collect_warnings
from countmodels._utils._report import Report, Table
from countmodels._utils._typing import Array, Data, Labelled, Options
from countmodels._utils._validation import validate_bool
from countmodels.core import _summary as summary
from countmodels.core._bootstrap_mixin import BootstrapMixin
from countmodels.core._effects_mixin import EffectsMixin
from countmodels.core._forecast_mixin import ForecastMixin
from countmodels.core._null_model_mixin import NullModelMixin
from countmodels.core._plot_mixin import PlotMixin
from countmodels.core._specification import (
    HasSpecification,
    align_automatic_options,
    get_fit,
    get_specification,
)
from countmodels.data._read import NewData, read_new_panel
from countmodels.effects import _long_run as long_run
from countmodels.effects._nested import (
    LikelihoodRatio,
    run_likelihood_ratio_test,
)
from countmodels.estimation._parameter_space import Role
from countmodels.process._dynamics import LinearDynamics
from countmodels.process._fit import Fit
from countmodels.process._missing_values import warn_missing_counts
from countmodels.process._protocols import CountProcess, HasBaseline, HasDynamics


class CountResults(EffectsMixin, ForecastMixin, PlotMixin, BootstrapMixin, NullModelMixin):
    """A fitted count model. It comes from `fit`, `fit_constrained`, `filter` or `load`.

    Parameters are always labelled. Values over time carry the data's time index, and leave out the
    periods that are held back.

    Examples
    --------
    >>> days = cm.datasets.load_flights_daily()
    >>> formula = "late ~ visibility + season(7)"
    >>> results = cmf.ingarch(formula, days, time="date", exposure="scheduled").fit()
    >>> results.rate_ratios().loc[["visibility"]].round(2)
                ratio  lower  upper
    covariate
    visibility   0.84   0.81   0.87
    >>> results.test_serial_correlation().pvalue > 0.05
    True
    """

    _fit: Fit[CountProcess]

    @property
    @override
    def llnull(self) -> float:
        """The log-likelihood of the same model and periods with no covariates and no lags.

        This null model keeps the family, offset, intercepts, copula and any unobserved components.
        The value is minus infinity if a nonparametric innovation alone cannot reach the counts.

        Examples
        --------
        >>> late = cm.datasets.load_flights_daily()["late"]
        >>> results = cm.INGARCH(late, family="negbin").fit()
        >>> results.llf > results.llnull
        True
        """
        return self._fit.llnull

    @property
    @override
    def df_null(self) -> int:
        """The number of free parameters in the null model of `llnull`."""
        process = self._fit.process
        space = self._fit.space
        if space.select(Role.OTHER).all():
            return 1
        free_mask = process.fix_lag_params(space).free_mask.copy()
        for covariate in range(len(self._fit.panel.design.names)):
            free_mask[process.get_covariate_indices(covariate)] = False
        return int(free_mask.sum())

    @override
    def _is_null_model_nested(self) -> bool:
        is_penalized = "Penalty" in self._fit.process.describe_options()
        options = self._fit.refit_options
        return not (is_penalized or options.restrictions or any(options.fixed.values()))

    @property
    def selection(self) -> pd.DataFrame | None:
        """After `auto_fit`, the models that it tried, with the best criterion first."""
        return self._fit.selection_record and pd.DataFrame(self._fit.selection_record.table)

    def _build_tables(self, alpha: float) -> list[Table]:
        return [summary.build_coefficient_table(self._fit, alpha)]

    def _build_notes(self, alpha: float) -> list[str]:
        return summary.build_notes(self._fit)

    def _get_summary_fields_and_warnings(self) -> tuple[dict[str, str], list[str]]:
        summary_fields = {}
        notes = []
        if isinstance(self._fit.process, HasDynamics):
            summary_fields["Persistence"] = f"{self.persistence:.4f}"
            allows_unit_root = isinstance(self._fit.process, HasBaseline)
            if not (self._fit.notes or allows_unit_root or self.is_stationary):
                notes.append("Warning: these parameters are not stationary.")
        return summary_fields, notes

    @override
    def _build_summary(self, alpha: float) -> Report:
        summary_fields, notes = self._get_summary_fields_and_warnings()
        header = summary.build_header(self._fit, self._get_title(), summary_fields)
        return Report(
            [header, *self._build_tables(alpha)],
            notes
            + self._build_notes(alpha)
            + summary.build_selection_notes(self._fit)
            + summary.describe_defaults(get_specification(self.model).get_changed_defaults()),
        )

    # The fitted process

    @cached_property
    def _dynamics(self) -> LinearDynamics:
        return long_run.get_dynamics(self._fit)

    @cached_property
    def _stationary_mean(self) -> Array:
        return long_run.stationary_mean(self._fit)

    @property
    def persistence(self) -> float:
        """The sum of the lag coefficients; for several series, that matrix's spectral radius."""
        return self._dynamics.persistence

    @property
    def is_stationary(self) -> bool:
        """Whether the recursion is stable. Covariates and offsets are not considered."""
        return self._dynamics.is_stationary

    @property
    def stationary_mean(self) -> pd.Series | float:
        """The long-run mean, with covariates and offset fixed at their sample averages.

        Exact for linear models, and from a long seeded simulation otherwise.
        """
        return self._fit.panel.layout.label_by_series(
            self._stationary_mean.copy(), "stationary_mean"
        )

    @property
    def obs_effects(self) -> pd.Series:
        """The coefficients of past counts, by lag."""
        return to_lag_series(self._dynamics.obs, "obs")

    @property
    def mean_effects(self) -> pd.Series:
        """The coefficients of past means, by lag."""
        return to_lag_series(self._dynamics.mean, "mean")

    def acf(self, nlags: int = 10) -> Labelled:
        """The process's autocorrelations at lags 0 to `nlags`, with covariates held constant.

        Exact for linear thinning models and linear models of one series. Otherwise they come from
        a long seeded simulation.

        Parameters
        ----------
        nlags : int
            The longest lag.

        Returns
        -------
        Series or DataFrame
            The autocorrelations, by lag.

        Examples
        --------
        >>> model = cm.INGARCH([3, 5, 4, 8], mean_lags=0)
        >>> model.filter({"Intercept": 2, "obs.L1": 0.5}).acf(3).round(3).tolist()
        [1.0, 0.5, 0.25, 0.125]
        """
        return long_run.acf(self._fit, nlags)

    def impulse_responses(self, steps: int = 10) -> Labelled:
        """The effect of one unexpected count on the expected counts 0 to `steps` periods later.

        Under the log link both are on the log scale, so the responses are near elasticities.
        Threshold and nonlinear models start from the average, and binary ones from zeros.

        Parameters
        ----------
        steps : int
            The number of periods.

        Returns
        -------
        Series or DataFrame
            By step. For several series, a row is a step and a responding series, and a column is
            the impulse.

        Examples
        --------
        >>> late = cm.datasets.load_flights_daily().set_index("date")["late"]
        >>> results = cm.INGARCH(late, family="negbin").fit()
        >>> results.impulse_responses(3).round(2).tolist()
        [1.0, 0.15, 0.14, 0.14]
        """
        return long_run.impulse_responses(self._fit, steps)

    def compare_lr_test(self, restricted: CountResults) -> LikelihoodRatio:
        """The likelihood-ratio test of a special case of this model, fitted to the same counts.

        Parameters
        ----------
        restricted : results
            The fit of the special case.

        Returns
        -------
        LikelihoodRatio
            A tuple of `statistic`, `pvalue` and `df`. The test of one parameter that cannot be
            negative, such as a dispersion, is one-sided.

        Examples
        --------
        >>> days = cm.datasets.load_flights_daily()
        >>> options = {"time": "date", "link": "multiplicative", "family": "negbin"}
        >>> full, restricted = (
        ...     cmf.ingarch(formula, days, **options).fit()
        ...     for formula in ("late ~ season(7)", "late ~ 1")
        ... )
        >>> full.compare_lr_test(restricted).df
        6
        """
        if not isinstance(restricted, CountResults):
            raise InputError(
                f"restricted must be the results of a count model, got {type(restricted).__name__}."
                " Pass the return value of fit()."
            )
        full, restricted = self._align_automatic_options(restricted)
        return run_likelihood_ratio_test(get_fit(full), get_fit(restricted))

    def _refit_with_options(self, changes: Options) -> CountResults:
        specification = get_specification(self.model)
        if changes.items() <= specification.options.items():
            return self
        with collect_warnings():
            return self._refit_model(
                specification.clone_with_reset_options(self._fit.panel, **changes)
            )

    def _align_automatic_options(
        self, restricted: CountResults
    ) -> tuple[CountResults, CountResults]:
        """Return both results, refitted where automatic options made them non-nested."""
        if type(restricted.model) is not type(self.model):
            return self, restricted
        full_changes, restricted_changes = align_automatic_options(
            get_specification(self.model), get_specification(restricted.model)
        )
        return self._refit_with_options(full_changes), restricted._refit_with_options(
            restricted_changes
        )

    # New data

    def _refit_model(self, model: HasSpecification[CountProcess]) -> Self:
        process = get_specification(model).process
        options = self._fit.refit_options
        # An automatic option that changed can change the supported estimators.
        if options.estimator not in process.estimators:
            options = replace(options, estimator=process.estimators[0])
        return type(self)(model, self._fit.refit(process, options))  # type: ignore[arg-type]

    def _apply_new_data(self, append: bool, refit: bool, new_data: NewData) -> Self:
        panel = read_new_panel(
            self._fit.panel, new_data, append=append, relearn=validate_bool("refit", refit)
        )
        if self._fit.selection_record and not self._fit.selection_record.skips_missing:
            warn_missing_counts(panel, len(self._fit.panel.time) if append else 0)
        specification = get_specification(self.model)
        if refit:
            is_constrained = (
                bool(self._fit.refit_options.constraints)
                or self._fit.refit_options.estimator != self._fit.process.estimators[0]
            )
            clone = (
                specification.clone_with_reset_options
                if is_constrained
                else specification.clone_for_refit
            )
            return self._refit_model(clone(panel))
        model = specification.clone_with_data(panel)
        return type(self)(model, self._fit.apply_to_process(get_specification(model).process))

    def append(
        self,
        endog: Data,
        exog: Data = None,
        refit: bool = False,
        *,
        offset: Data = None,
        exposure: Data = None,
        trials: Data = None,
        censored: Data = None,
    ) -> Self:
        """New results, with later periods added to the data.

        Parameters
        ----------
        endog : DataFrame, Series or array
            The new periods, in the form of the original data. For a formula, one frame holds
            the counts and the covariates. One period may be a number, a row or a mapping.
        exog : DataFrame, mapping or array, optional
            The new periods' covariates, unless the frame holds them.
        refit : bool
            Estimate again. By default the parameters, and what the formula has inferred from the
            data (levels, centres, knots), stay as they are.
        offset, exposure, trials, censored : optional
            For the new periods, if the model has them and the frame does not. If the model has
            upper limits and all the new counts are exact, pass ``censored=False``.

        Returns
        -------
        results
            They have the same class. The original ones are unchanged.

        Examples
        --------
        >>> late = cm.datasets.load_flights_daily().set_index("date")["late"]
        >>> results = cm.INGARCH(late, family="negbin").fit()
        >>> results.append(250).forecast(1).round(1)
        date
        2014-01-02    144.6
        Freq: D, Name: late, dtype: float64
        """
        new_data = NewData(endog, exog, offset, exposure, trials, censored)
        return self._apply_new_data(True, refit, new_data)

    def apply(
        self,
        endog: Data,
        exog: Data = None,
        refit: bool = False,
        *,
        offset: Data = None,
        exposure: Data = None,
        trials: Data = None,
        censored: Data = None,
    ) -> Self:
        """New results, with other data in place of the original.

        If both have dates, trends and seasonal terms stay aligned with the calendar.

        Parameters
        ----------
        endog : DataFrame, Series or array
            The other data, in the form of the original.
        exog, refit, offset, exposure, trials, censored : optional
            As in `append`.

        Returns
        -------
        results
            They have the same class. The original ones are unchanged.
        """
        new_data = NewData(endog, exog, offset, exposure, trials, censored)
        return self._apply_new_data(False, refit, new_data)


def to_lag_series(terms: Mapping[int, Array | float], name: str) -> pd.Series:
    values = [np.asarray(term).item() for term in terms.values()]
    return pd.Series(values, pd.Index(list(terms), dtype=int, name="lag"), float, name)
