"""Results of the panel regression with absorbed effects."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from operator import methodcaller
from typing import Protocol, override

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import WaldTestResults
lazy from matplotlib.figure import Figure

from countmodels._utils._exceptions import InputError
from countmodels._utils._parallel import draw_seed
from countmodels._utils._report import Report
from countmodels._utils._typing import Array, Data, Label, Labels, Seed
from countmodels._utils._validation import is_integer, validate_bool
from countmodels.core._exposure_mixin import ExposureMixin
from countmodels.core._null_model_mixin import NullModelMixin
from countmodels.core._specification import get_model_class
from countmodels.diagnostics._outcomes import HypothesisTest
from countmodels.effects._impact import Impact
from countmodels.effects._marginal_effects import MarginalEffects
from countmodels.effects._spline_effects import merge_spline_ratios
from countmodels.forecast._forecast import Forecast
from countmodels.models.panel._absorbed import fit_absorbed
from countmodels.models.panel._append import append_rows, extend_fit
from countmodels.models.panel._contrasts import PanelContrasts, build_term_constraints
from countmodels.models.panel._counterfactual import compute_counterfactual
from countmodels.models.panel._covariance import read_covariance_request
from countmodels.models.panel._design import PanelDesign
from countmodels.models.panel._diagnostics import (
    compute_pearson_residuals,
    run_gof_test,
    run_serial_correlation_test,
)
from countmodels.models.panel._estimation import fit_panel
from countmodels.models.panel._fit import (
    FittedSample,
    PanelFit,
    PanelOptions,
    StaticDetails,
    compute_poisson_loglikes,
)
from countmodels.models.panel._forecast import build_panel_forecast
from countmodels.models.panel._marginal_effects import compute_marginal_effects
from countmodels.models.panel._new_rows import read_future_rows
from countmodels.models.panel._plots import plot_panel_diagnostics
from countmodels.models.panel._predict import predict_frame
from countmodels.models.panel._serialization import (
    deserialize_panel_fit,
    deserialize_sample,
    serialize_panel_fit,
)
from countmodels.models.panel._summary import build_panel_summary, list_absorbed_effects
from countmodels.storage._archive import Saved
from countmodels.storage._format import (
    LoadOptions,
    import_saved_modules,
    migrate_state,
    pin_pickle_module,
    resolve_references,
    to_picklable,
)
from countmodels.storage._functions import check_design

_REMOVE_DATA_MESSAGE = (
    "PanelPoisson does not support remove_data, since its tests and forecasts need the rows."
)


class PanelModel(Protocol):
    """What results need of `PanelPoisson`, whose module imports this one."""

    formula: str | None

    def _serialize(self) -> Saved: ...


class PanelPoissonResults(NullModelMixin, ExposureMixin):
    """A fitted `PanelPoisson`.

    `params` has the coefficients that the effects do not absorb, and then any lagged counts'.
    Values by row, such as `fittedvalues`, have the index and order of the data.

    Examples
    --------
    >>> sales = cm.datasets.load_groceries().dropna()
    >>> results = cmf.panel_poisson("sold ~ featured", sales, entity="item", time="date").fit()
    >>> results.conf_int().round(2)
                 0     1
    featured  0.78  1.04
    """

    model: PanelModel
    _fit: PanelFit

    def __init__(self, model: PanelModel, fit: PanelFit) -> None:
        self.model = model
        self.cov_type = fit.covariance.cov_type
        self._fit = fit

    def __repr__(self) -> str:
        status = "" if self.converged else ", not converged"
        return f"<Results of {repr(self.model).strip('<>')}{status}>"

    @override
    def _build_contrasts(self) -> PanelContrasts:
        return PanelContrasts(self.model, self._fit)

    @override
    def _get_design(self) -> PanelDesign:
        return self._fit.sample.design

    @override
    def _build_summary(self, alpha: float) -> Report:
        return build_panel_summary(self._fit, alpha)

    @property
    def converged(self) -> bool:
        """Whether the estimator converged."""
        return self._fit.converged

    @property
    def nobs(self) -> int:
        """The number of rows in the fit, without those that were dropped."""
        return self._fit.nobs

    @property
    def df_model(self) -> int:
        """The number of free parameters. A static model counts its absorbed effects too."""
        return self.nobs - self.df_resid

    @property
    def param_df(self) -> pd.Series:
        """The degrees of freedom of each parameter's t distribution; infinite for the normal."""
        fit = self._fit
        df = fit.df_resid if fit.param_df is None else fit.param_df
        return pd.Series(df if fit.use_t else np.inf, fit.space.index, float, copy=True)

    @property
    def llf(self) -> float:
        """The Poisson log-likelihood, with all its constants. It is NaN for a dynamic model."""
        return self._fit.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, ``-2 llf + 2 df_model``."""
        return 2 * (self.df_model - self.llf)

    @property
    def bic(self) -> float:
        """The Bayesian criterion, ``-2 llf + df_model log(nobs)``."""
        return float(self.df_model * np.log(self.nobs) - 2 * self.llf)

    @cached_property
    @override
    def llnull(self) -> float:
        """The log-likelihood of the fixed effects and the offset alone, on the same rows."""
        fit = self._fit
        if not isinstance(fit.details, StaticDetails):
            return np.nan
        absorbed = fit.details.absorbed
        null_fit = fit_absorbed(
            absorbed.counts,
            absorbed.within[:, :0],
            fit.sample.offset[fit.row_mask],
            absorbed.index,
            time_effects=absorbed.time_effects,
            entity_trends=absorbed.entity_trends,
        )
        return float(compute_poisson_loglikes(null_fit.counts, null_fit.means).sum())

    @property
    @override
    def df_null(self) -> int:
        """The number of free fixed effects."""
        return self.df_model - self._fit.basis.shape[1]

    @override
    def _is_null_model_nested(self) -> bool:
        fit = self._fit
        if not isinstance(fit.details, StaticDetails):
            return False
        return bool(np.allclose(fit.params, fit.basis @ fit.details.absorbed.params))

    @property
    def selection(self) -> pd.DataFrame | None:
        """After `auto_fit`, the models that it tried."""
        return self._fit.selection_record and pd.DataFrame(self._fit.selection_record.table)

    @property
    def absorbed_effects(self) -> list[str]:
        """The names of the fixed effects, such as ``["state", "year"]``."""
        return list_absorbed_effects(self._fit)

    @property
    def dropped_terms(self) -> list[str]:
        """The columns of the design that were absorbed, collinear or separated."""
        return [name for name in self._fit.sample.names if name not in self._fit.names]

    @property
    def entity_effects(self) -> pd.Series:
        """Each entity's log rate in the first period, at zero covariates; -inf if all zero."""
        fit = self._fit
        return pd.Series(
            fit.effects.intercepts, fit.sample.table.entities, copy=True, name="effect"
        )

    @property
    def entity_trends(self) -> pd.Series:
        """Each entity's change in the log rate per period; 0 without ``entity_trends=True``."""
        fit = self._fit
        slopes = np.where(np.isfinite(fit.effects.intercepts), fit.effects.slopes, np.nan)
        return pd.Series(slopes, fit.sample.table.entities, name="trend")

    @property
    def time_effects(self) -> pd.Series:
        """Each period's log effect. The first is 0, and with entity trends so is the last."""
        fit = self._fit
        return pd.Series(
            fit.effects.periods, fit.sample.table.period_labels, copy=True, name="effect"
        )

    def _label_rows(self, values: Array, name: str) -> pd.Series:
        sample = self._fit.sample
        return sample.frame.to_series(values, sample.frame_rows, name)

    @property
    def fittedvalues(self) -> pd.Series:
        """The mean of each row: 0 if it is separated, and NaN if it is incomplete."""
        return self._label_rows(self._fit.means, self._fit.sample.table.name)

    @property
    def resid(self) -> pd.Series:
        """The counts minus their means."""
        return self._label_rows(self._fit.sample.counts - self._fit.means, "resid")

    @property
    def resid_pearson(self) -> pd.Series:
        """The residuals over the square roots of the means."""
        return self._label_rows(compute_pearson_residuals(self._fit), "resid_pearson")

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The factor by which a unit increase in each covariate multiplies the mean count.

        With `obs_lags` it is the long-run ratio.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        DataFrame
            `ratio`, `lower` and `upper`, by covariate.

        Examples
        --------
        >>> sales = cm.datasets.load_groceries().dropna()
        >>> results = cmf.panel_poisson("sold ~ featured", sales, entity="item", time="date").fit()
        >>> results.rate_ratios(0.1).round(2)
                  ratio  lower  upper
        featured   2.48   2.23   2.76
        """
        log_ratios = self.conf_int(alpha).set_axis(["lower", "upper"], axis=1)
        log_ratios.insert(0, "ratio", self.params)
        with np.errstate(over="ignore"):
            ratios = np.exp(log_ratios.iloc[: len(self._fit.columns)])
        return merge_spline_ratios(ratios, self._get_design(), self._fit, alpha)

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", *, dummy: bool = False
    ) -> MarginalEffects:
        """Each covariate's average effect in counts per row, through every term that reads it.

        The effect is that of a permanent change, so it sums over lags. A level of a categorical
        or boolean covariate is compared with the first level.

        Parameters
        ----------
        at : {"overall"}
            Average the effect over the fitted rows.
        method : {"dydx", "eyex", "dyex", "eydx"}
            An "e" in place of a "d" takes the change in the log of the count, or of the covariate.
        dummy : bool
            For covariates of zeros and ones, give the whole change from 0 to 1, not the derivative.

        Returns
        -------
        MarginalEffects
            The effects, with their standard errors and `summary()`.

        Examples
        --------
        >>> sales = cm.datasets.load_groceries().dropna()
        >>> results = cmf.panel_poisson("sold ~ featured", sales, entity="item", time="date").fit()
        >>> results.get_margeff(dummy=True).margeff.round(1).tolist()
        [6.2]
        """
        return compute_marginal_effects(self._fit, at, method, dummy)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Data]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool | None = None,
    ) -> WaldTestResults:
        """A joint Wald test for each term of the formula, and one for each other parameter.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one coefficient.
        extra_constraints : list of (name, matrix), optional
            More tests, each as in `wald_test`.
        combine_terms : list of str, optional
            For each, also test together all the parameters whose names contain it.
        scalar : bool
            Accepted for compatibility with statsmodels. Statistics are always scalars.

        Returns
        -------
        WaldTestResults
            Its `table` has a row for each test.
        """
        constraints = build_term_constraints(self._fit, skip_single, combine_terms)
        return self._build_contrasts().test_terms([*constraints, *(extra_constraints or ())])

    def t_test_pairwise(self, *arguments: object, **options: object) -> None:
        """Raise NotImplementedError. Name the contrasts in `t_test`.

        Parameters
        ----------
        *arguments, **options : optional
            They are ignored.
        """
        raise NotImplementedError("Name the contrasts in t_test().")

    def counterfactual(self, terms: Labels, alpha: float = 0.05) -> Impact:
        """The observed counts against those expected had some terms been zero throughout.

        Only the entities and periods that the terms affect are counted.

        Parameters
        ----------
        terms : str or list of str
            Terms of the formula, or covariates. Their interactions go with them.
        alpha : float
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        Impact
            The differences by period, by entity and in total, with their intervals.

        Examples
        --------
        >>> sales = cm.datasets.load_groceries().dropna()
        >>> results = cmf.panel_poisson("sold ~ featured", sales, entity="item", time="date").fit()
        >>> results.counterfactual("featured").total[["observed", "expected"]].round(-2)
        observed    121700.0
        expected     49000.0
        Name: total, dtype: float64
        """
        return compute_counterfactual(self._fit, terms, alpha)

    def predict(
        self, exog: Data = None, *, offset: Data = None, exposure: Data = None
    ) -> pd.Series:
        """The mean of each row of a frame; by default, `fittedvalues`.

        Parameters
        ----------
        exog : DataFrame, optional
            The entity, the period and the covariates of each row. Periods after the sample are
            forecast. An incomplete row gets NaN.
        offset, exposure : optional
            If `exog` lacks their columns: a number, or a value for each of its rows.

        Returns
        -------
        Series
            The means, with the index of `exog`.

        Examples
        --------
        >>> sales = cm.datasets.load_groceries().dropna()
        >>> results = cmf.panel_poisson("sold ~ featured", sales, entity="item", time="date").fit()
        >>> results.predict(sales.head(2).assign(featured=1)).round(1).tolist()
        [95.6, 112.3]
        """
        if exog is not None:
            return predict_frame(self._fit, exog, offset, exposure)
        if offset is not None or exposure is not None:
            raise InputError("offset and exposure need exog, the frame of the rows to predict.")
        return self.fittedvalues

    def get_forecast(
        self,
        steps: Label = 1,
        exog: Data = None,
        *,
        offset: Data = None,
        exposure: Data = None,
        repetitions: int | None = None,
        rng: Seed = 0,
    ) -> Forecast:
        """The distribution of each entity's counts after the last period.

        The time effects continue as a random walk. In a static model, each entity's persistent
        deviation from its fitted means is filtered and continued too.

        Parameters
        ----------
        steps : int or date
            The number of periods, or the last one.
        exog : DataFrame, optional
            The future covariates and exposure, beside the `entity` and `time` columns. Rows without
            an entity serve every entity, and rows without dates are taken in order. An entity that
            lacks a value is left out.
        offset, exposure : optional
            If `exog` lacks their columns: a number, or a value for each of its rows.
        repetitions : int, optional
            The number of simulated paths; by default 2,000, or fewer for a large panel.
        rng : seed or Generator
            The seed of the paths.

        Returns
        -------
        Forecast
            Means, quantiles and totals, with a column for each entity.

        Examples
        --------
        >>> sales = cm.datasets.load_groceries().dropna()
        >>> past = sales[sales["date"] < "2017-10-02"]
        >>> results = cmf.panel_poisson("sold ~ featured", past, entity="item", time="date").fit()
        >>> results.get_forecast(3, exog=sales).total().predicted_mean.round(-1).tolist()
        [1100.0, 940.0, 910.0]
        """
        future = read_future_rows(self._fit.sample, steps, exog, offset, exposure)
        seed = rng if is_integer(rng) else draw_seed(rng)
        options = {"offset": offset, "exposure": exposure, "repetitions": repetitions, "rng": seed}
        exog = exog.copy(deep=False) if isinstance(exog, pd.DataFrame) else exog
        call = methodcaller("get_forecast", steps, exog, **options)
        return build_panel_forecast(self._fit, future, repetitions, seed, lambda: (call, (self,)))

    def forecast(
        self, steps: Label = 1, exog: Data = None, *, offset: Data = None, exposure: Data = None
    ) -> pd.DataFrame:
        """The means of the next counts.

        Parameters
        ----------
        steps : int or date
            The number of periods, or the last one.
        exog, offset, exposure : optional
            Their future values, as in `get_forecast`.

        Returns
        -------
        DataFrame
            A row for each period, and a column for each entity.
        """
        return self.get_forecast(steps, exog, offset=offset, exposure=exposure).predicted_mean

    def append(
        self,
        endog: Data,
        exog: Data = None,
        refit: bool = False,
        *,
        offset: Data = None,
        exposure: Data = None,
    ) -> PanelPoissonResults:
        """New results, with later periods of the same entities added.

        The parameters and their covariance stay, and the fixed effects are updated.

        Parameters
        ----------
        endog : DataFrame
            A long frame with the model's columns; or a wide table, if the model has one.
        exog : DataFrame or mapping, optional
            The covariates of a wide table.
        refit : bool
            Estimate everything again, with the same type of covariance.
        offset, exposure : optional
            For the new rows, unless the frame holds them.

        Returns
        -------
        PanelPoissonResults
            The original ones are unchanged.

        Examples
        --------
        >>> sales = cm.datasets.load_groceries().dropna()
        >>> past = sales[sales["date"] < "2017-10-02"]
        >>> results = cmf.panel_poisson("sold ~ featured", past, entity="item", time="date").fit()
        >>> results.append(sales[sales["date"] == "2017-10-02"])
        <Results of PanelPoisson: sold ~ featured, 200 entities, 2017-01-01 to 2017-10-02>
        """
        fit = self._fit
        sizes = {"offset": offset, "exposure": exposure}
        sample = append_rows(fit.sample, endog, exog, sizes, validate_bool("refit", refit))
        if not refit:
            return build_panel_results(
                type(self.model), self.model.formula, extend_fit(fit, sample)
            )
        if fit.cov_kwds is None:
            raise InputError(
                "refit=True cannot repeat a fit with constraints, or with arrays in cov_kwds. "
                "Name the columns in cov_kwds, or build the model again on all the rows."
            )
        request = read_covariance_request(self.cov_type, fit.cov_kwds, len(sample.table.time))
        new_fit = replace(
            fit_panel(sample, fit.options, request), cov_kwds=fit.cov_kwds, use_t=fit.use_t
        )
        return build_panel_results(type(self.model), self.model.formula, new_fit)

    def test_gof(self) -> HypothesisTest:
        """Run Pearson's test of Poisson counts or, for a GMM fit, Hansen's test.

        Clustered standard errors do not assume Poisson counts, so a rejection of Pearson's test
        counts only against ``cov_type="nonrobust"``, `llr_pvalue` and the information criteria.

        Returns
        -------
        HypothesisTest
            Its `statistic`, `pvalue`, `summary()` and `plot()`.

        Examples
        --------
        >>> sales = cm.datasets.load_groceries().dropna()
        >>> results = cmf.panel_poisson("sold ~ featured", sales, entity="item", time="date").fit()
        >>> test = results.test_gof()
        >>> round(test.statistic / test.df, 1)
        3.0
        """
        return run_gof_test(self._fit)

    def test_serial_correlation(self, lags: int | None = None) -> HypothesisTest:
        """Test that a static model's errors are uncorrelated within each entity.

        It allows for overdispersion, and for the negative correlation that entity effects induce
        in the residuals of a short panel. A rejection calls for clustered standard errors.

        Parameters
        ----------
        lags : int, optional
            The number of lags; by default 1.

        Returns
        -------
        HypothesisTest
            Its `table` has the corrected autocorrelation at each lag.

        Examples
        --------
        >>> sales = cm.datasets.load_groceries().dropna()
        >>> results = cmf.panel_poisson("sold ~ featured", sales, entity="item", time="date").fit()
        >>> results.test_serial_correlation().table.round(2)
             autocorrelation
        lag
        1               0.28
        """
        return run_serial_correlation_test(self._fit, 1 if lags is None else lags)

    def plot_diagnostics(self, figsize: tuple[float, float] = (10, 7)) -> Figure:
        """Plot counts against means, and the residuals by mean, by period and by lag.

        Parameters
        ----------
        figsize : (float, float)
            The width and height, in inches.

        Returns
        -------
        Figure
            A new figure.

        Examples
        --------
        >>> sales = cm.datasets.load_groceries().dropna()
        >>> results = cmf.panel_poisson("sold ~ featured", sales, entity="item", time="date").fit()
        >>> figure = results.plot_diagnostics()
        """
        return plot_panel_diagnostics(self._fit, figsize)

    def _build_state(self) -> Saved:
        return self.model._serialize() | {"results": serialize_panel_fit(self._fit)}  # noqa: SLF001

    def __reduce__(self) -> tuple[object, ...]:
        return panel_from_state, (to_picklable(self._build_state()),)

    @override
    def _serialize(self, remove_data: bool) -> Saved:
        if remove_data:
            raise NotImplementedError(_REMOVE_DATA_MESSAGE)
        return self._build_state() | {"workflow": "PanelPoisson"}

    @classmethod
    @override
    def _deserialize(cls, state: Saved) -> PanelPoissonResults:
        state = migrate_state(state)
        if state.get("workflow") != "PanelPoisson":
            raise InputError(
                "The file does not contain PanelPoisson results. Open it with countmodels.load()."
            )
        return read_panel_results(state, LoadOptions())

    def remove_data(self) -> None:
        """Raise NotImplementedError, since tests and forecasts need the rows."""
        raise NotImplementedError(_REMOVE_DATA_MESSAGE)


def _build_model(
    model_class: Callable[..., PanelModel],
    formula: str | None,
    sample: FittedSample,
    options: PanelOptions,
) -> PanelModel:
    model = model_class(sample, **options._asdict())
    model.formula = formula
    return model


def build_panel_results(
    model_class: Callable[..., PanelModel], formula: str | None, fit: PanelFit
) -> PanelPoissonResults:
    """Return results whose model has the parameters that `fit` has kept."""
    model = _build_model(model_class, formula, FittedSample(fit.sample, fit.names), fit.options)
    return PanelPoissonResults(model, fit)


@pin_pickle_module
def panel_from_state(state: Saved) -> PanelPoissonResults | PanelModel:
    """Return the model, or its results if `state` has them."""
    state = import_saved_modules(migrate_state(state))
    sample = deserialize_sample(state["panel"])
    check_design(sample.design, state["fingerprint"])
    model_class: Data = get_model_class(state)
    options = PanelOptions(**state["options"])
    if "results" in state:
        fit = deserialize_panel_fit(sample, options, state["results"])
        return build_panel_results(model_class, state["formula"], fit)
    fitted_sample = FittedSample(sample, tuple(state["param_names"]))
    return _build_model(model_class, state["formula"], fitted_sample, options)


def read_panel_results(state: Saved, options: LoadOptions) -> PanelPoissonResults:
    results = panel_from_state(resolve_references(state, options))
    assert isinstance(results, PanelPoissonResults)
    return results
