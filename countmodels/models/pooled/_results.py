"""Results of the model of many unrelated series."""

from collections.abc import Mapping
from functools import cached_property
from operator import methodcaller
from typing import Protocol, override

import numpy as np
import pandas as pd
lazy from matplotlib.figure import Figure

from countmodels._utils._exceptions import InputError
from countmodels._utils._parallel import ParallelOptions, draw_seed, make_generator
from countmodels._utils._report import Report, format_label
from countmodels._utils._typing import Array, Data, Label, Seed
from countmodels._utils._validation import (
    is_integer,
    validate_bool,
    validate_choice,
    validate_integer,
)
from countmodels.core._exposure_mixin import ExposureMixin
from countmodels.core._specification import get_model_class
from countmodels.data._columns import as_frame
from countmodels.data._design import Design
from countmodels.data._records import EXPOSURE, OFFSET
from countmodels.data.long_table._future import read_future
from countmodels.data.long_table._read import report_failures, validate_any_series_left
from countmodels.data.long_table._table import get_series_indices
from countmodels.diagnostics._outcomes import HypothesisTest
from countmodels.effects._spline_effects import merge_spline_ratios
from countmodels.graphics._canvas import validate_panel_count
from countmodels.graphics._components import plot_components
from countmodels.models.pooled._cov_options import CovarianceOptions
from countmodels.models.pooled._diagnostics import (
    compute_pit_histogram,
    compute_pooled_components,
    compute_recent_cdfs,
    run_calibration_test,
)
from countmodels.models.pooled._fit import PooledFit, update_fit
from countmodels.models.pooled._forecast import PooledForecast
from countmodels.models.pooled._grid import apply_drift
from countmodels.models.pooled._paths import PooledPaths
from countmodels.models.pooled._plots import plot_fits
from countmodels.models.pooled._sample import PooledSample
from countmodels.models.pooled._serialization import (
    deserialize_pooled_fit,
    deserialize_sample,
    serialize_pooled_fit,
)
from countmodels.models.pooled._simulator import PooledSimulator, resolve_path_count
from countmodels.models.pooled._summary import build_pooled_summary, compute_series_statistics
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
    "PooledLevel does not support remove_data, since its forecasts and updates need the counts."
)
# The defaults of `plot_diagnostics`.
_PLOTTED_SERIES_COUNT = 5
_PLOTTED_BIN_COUNT = 10


class PooledModel(Protocol):
    """What results need of `PooledLevel`, whose module imports this one."""

    formula: str | None

    def fit(
        self,
        *,
        n_jobs: int = 1,
        progress: bool | None = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Data] | None = None,
    ) -> PooledLevelResults: ...
    def _clone_with_sample(self, sample: PooledSample) -> PooledModel: ...
    def _extend_sample(
        self, endog: Data, exog: Data, offset_inputs: dict[str, Data], relearn: bool
    ) -> PooledSample: ...
    def _serialize(self) -> Saved: ...


class PooledLevelResults(ExposureMixin):
    """A fitted `PooledLevel`.

    `params` are the panel's mean coefficients, and then the prior weights of the variance
    powers, tails and dispersions. Only the coefficients have standard errors, which by default
    account for between-series variance, serial correlation and shared shocks. They are NaN for a
    covariate that is collinear with the level and the seasons.

    Examples
    --------
    >>> sales = cm.datasets.load_groceries()
    >>> past = sales[sales["date"] < "2017-10-02"]
    >>> results = cm.auto_fit("sold ~ featured", past, time="date", by="item")
    >>> results.rate_ratios().round(2)
              ratio  lower  upper
    featured   2.06   1.88   2.26
    """

    model: PooledModel
    _fit: PooledFit

    def __init__(
        self,
        model: PooledModel,
        fit: PooledFit,
        workers: ParallelOptions,
        cov_options: CovarianceOptions,
    ) -> None:
        self.model = model
        self._fit = fit
        self._workers = workers
        self._cov_options = cov_options

    @property
    def cov_type(self) -> str:
        """The type of the coefficients' covariance."""
        return self._cov_options.cov_type

    @property
    def cov_kwds(self) -> dict[str, object]:
        """The keywords of `cov_type`, in a form that `fit` accepts."""
        return dict(self._cov_options.to_fit_options()["cov_kwds"])

    @property
    def df_model(self) -> int:
        """The number of `params`."""
        return len(self._fit.params)

    def __repr__(self) -> str:
        time = self._fit.table.time
        failed = len(self._fit.sample.failed_series)
        span = f"{time.describe_row(0)} to {time.describe_row(-1)}"
        return f"<PooledLevelResults: {len(self._fit.table):,} fitted, {failed:,} failed, {span}>"

    def wald_test_terms(self, *arguments: object, **options: object) -> None:
        """Raise NotImplementedError. Name the coefficients in `wald_test` or `t_test`.

        Parameters
        ----------
        *arguments, **options : optional
            They are ignored.
        """
        raise NotImplementedError("Name the coefficients in wald_test() or t_test().")

    t_test_pairwise = wald_test_terms

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """A typical series' `ratio` from one more unit of each covariate, with its interval.

        Parameters
        ----------
        alpha : float
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        DataFrame
            `ratio`, `lower` and `upper`, by covariate.
        """
        log_ratios = self.conf_int(alpha).set_axis(["lower", "upper"], axis=1)
        log_ratios.insert(0, "ratio", self.params.where(self.bse.notna()))
        with np.errstate(over="ignore"):
            ratios = np.exp(log_ratios.iloc[: len(self._fit.sample.design.names)])
        return merge_spline_ratios(ratios, self._fit.sample.design, self._fit, alpha)

    @override
    def _get_design(self) -> Design:
        return self._fit.sample.design

    @property
    def coefficients(self) -> pd.DataFrame:
        """Each series' own log rate ratios, shrunk towards the panel's."""
        names = self._fit.sample.design.names
        return pd.DataFrame(self._fit.states.coefficients, self._fit.table.labels, names, copy=True)

    def seasonal_factors(self, cycle: str | None = None) -> pd.DataFrame:
        """The seasonal factors of each series.

        Weeks start on Monday, and years in January.

        Parameters
        ----------
        cycle : str, optional
            One that the summary lists. The default is the first, whose factors may drift; they are
            given at their latest values.

        Returns
        -------
        DataFrame
            A row for each series, and a column for each season of the cycle.

        Examples
        --------
        >>> sales = cm.datasets.load_groceries()
        >>> past = sales[sales["date"] < "2017-10-02"]
        >>> results = cm.auto_fit("sold ~ featured", past, time="date", by="item")
        >>> results.seasonal_factors().loc["bananas 1"].round(1).tolist()
        [1.0, 0.9, 0.9, 0.9, 0.9, 1.1, 1.2]
        """
        cycles = self._fit.sample.cycles
        states = self._fit.states
        if not (names := [candidate.name for candidate in cycles]):
            raise InputError(
                "The model has no cycle: the data have no dates or span too few cycles, or "
                "seasonal=False. Add season(period) to the formula."
            )
        cycle_index = names.index(
            validate_choice("cycle", names[0] if cycle is None else cycle, names)
        )
        start_index = sum(candidate.size for candidate in cycles[:cycle_index])
        factors = states.profiles[:, start_index : start_index + cycles[cycle_index].size]
        factors = apply_drift(factors, 0 if cycle_index else states.drift)
        season_labels = pd.RangeIndex(1, cycles[cycle_index].size + 1, name="slot")
        return pd.DataFrame(
            factors / factors.mean(axis=1)[:, None], self._fit.table.labels, season_labels
        )

    @property
    def statistics(self) -> pd.DataFrame:
        """A row for each series.

        The columns are its `first` period after any late start, `nobs` and `mean`; the current
        `level`, and `trend` per period; the level's `smoothing` weight; `dispersion`, variance over
        mean; the probabilities of a trend and of transient errors, `p_trend` and `p_transient`;
        and the number of level shifts detected, `changes`.
        """
        return self._statistics.copy()

    @cached_property
    def _statistics(self) -> pd.DataFrame:
        return compute_series_statistics(self._fit)

    @property
    def failures(self) -> pd.DataFrame:
        """The series whose rows were invalid: the `stage`, and the `error` that says why."""
        return self._fit.sample.failures.copy()

    @property
    def nobs(self) -> int:
        """The number of counts that have a one-step forecast."""
        return self._fit.nobs

    @property
    def llf(self) -> float:
        """The log-likelihood given the one-step means, marginal over the distribution grid."""
        return float(self._fit.loglikes.sum())

    def _to_long_series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(
            values.T.astype(float).ravel(), self._fit.table.build_long_index(), name=name
        )

    @property
    def fittedvalues(self) -> pd.Series:
        """The one-step means, to seven digits. NaN for first and missing counts, and closures."""
        return self._to_long_series(self._fit.means, self._fit.table.name)

    @property
    def resid(self) -> pd.Series:
        """The counts minus their one-step means."""
        return self._to_long_series(self._fit.table.counts - self._fit.means, "resid")

    def predict(self) -> pd.Series:
        """Return `fittedvalues`. For later periods, use `forecast`.

        Returns
        -------
        Series
            The one-step means, by period and series.
        """
        return self.fittedvalues

    @override
    def _build_summary(self, alpha: float) -> Report:
        ratios = self.rate_ratios(alpha)
        return build_pooled_summary(self._fit, self.model.formula, self._statistics, ratios, alpha)

    def pit(self, bins: int = 10) -> pd.Series:
        """The PIT histogram of all the series' latest 128 periods. It is near 1 if calibrated.

        Parameters
        ----------
        bins : int
            The number of equal bins.

        Returns
        -------
        Series
            The densities, by bin.
        """
        return compute_pit_histogram(
            *compute_recent_cdfs(self._fit), validate_integer("bins", bins, 2)
        )

    def test_gof(self, *, rng: Seed = 0) -> HypothesisTest:
        """Test each series' latest 128 quantile residuals for bias, variance and autocorrelation.

        Its `table` lists the series, worst first.

        Parameters
        ----------
        rng : int or Generator
            The seed of the quantile residuals.

        Returns
        -------
        HypothesisTest
            Its `statistic`, `pvalue`, `summary()` and `plot()`.
        """
        return run_calibration_test(self._fit, make_generator(rng))

    def plot_diagnostics(self, series: Label | list[Label] = None, history: int = 200) -> Figure:
        """Plot the last counts and one-step means of some series, and their PIT.

        Parameters
        ----------
        series : label or list of labels, optional
            By default the first five.
        history : int
            How many periods to show.

        Returns
        -------
        Figure
            The figure drawn in.
        """
        rows = get_series_indices(self._fit.table.labels, series, _PLOTTED_SERIES_COUNT)
        validate_panel_count(len(rows), None, " Choose fewer with series=.")
        fit = self._fit.select_series(np.array(rows))
        start_index = -validate_integer("history", history, 1)
        axes = fit.table.time.index[start_index:], list(map(format_label, fit.table.labels))
        tables = [
            pd.DataFrame(values[:, start_index:].T, *axes)
            for values in (fit.table.counts, fit.means)
        ]
        lower_cdf, upper_cdf = compute_recent_cdfs(fit)
        nobs = int((~np.isnan(upper_cdf)).sum())
        return plot_fits(
            tables[0],
            tables[1],
            compute_pit_histogram(lower_cdf, upper_cdf, _PLOTTED_BIN_COUNT),
            nobs,
        )

    def _get_series_index(self, series: Label) -> int:
        labels = None if series is None else [series]
        return get_series_indices(self._fit.table.labels, labels, 1)[0]

    def components(self, series: Label = None) -> pd.DataFrame:
        """Split one series' one-step means into a baseline, times a season, times a level.

        The baseline holds the covariates and the exposure, and the season the profiles of the whole
        sample. The level is the rest, any drift in the season included, and averages 1.

        Parameters
        ----------
        series : label, optional
            The one to split; by default the first.

        Returns
        -------
        DataFrame
            `observed`, `mean`, `baseline`, `season` and `level`, by period.

        Examples
        --------
        >>> sales = cm.datasets.load_groceries()
        >>> results = cm.auto_fit("sold ~ featured", sales, time="date", by="item", missing="skip")
        >>> results.components("bananas 1").tail(2).round(2)
                    observed   mean  baseline  season  level
        date
        2017-12-30      53.0  49.20      47.3    1.07   0.97
        2017-12-31      39.0  58.49      47.3    1.25   0.99
        """
        return compute_pooled_components(self._fit, self._get_series_index(series))

    def plot_components(
        self, series: Label = None, figsize: tuple[float, float] = (8, 7)
    ) -> Figure:
        """Plot one series' counts and means, above the three factors of `components`.

        Parameters
        ----------
        series : label, optional
            The one to show; by default the first.
        figsize : (float, float)
            The width and height, in inches.

        Returns
        -------
        Figure
            A new figure.
        """
        name = self._fit.table.labels[self._get_series_index(series)]
        return plot_components(self.components(series), name, figsize)

    def _build_future_frame(
        self, exog: Data, steps: int, offset_inputs: Mapping[str, Data]
    ) -> Data:
        """Return `exog` as a frame, with columns for any separately passed offset and exposure."""
        sources = self._fit.sample.schema.sources
        frame = None if exog is None else as_frame(exog)
        for key, value in offset_inputs.items():
            if value is None:
                continue
            if key not in sources:
                raise InputError(f"The model was built without an {key.strip('<>')}.")
            if frame is None and isinstance(value, pd.Series):
                frame = value.to_frame(sources[key][0])
            frame = pd.DataFrame(index=range(steps)) if frame is None else frame
            try:
                frame = frame.assign(
                    **{sources[key][0]: frame[value] if isinstance(value, str) else value}
                )
            except KeyError, ValueError:
                raise InputError(
                    f"{key.strip('<>')} must be a number, a column of exog, or a value for "
                    "each of its rows."
                ) from None
        return frame

    def get_forecast(
        self,
        steps: Label = 1,
        exog: Data = None,
        *,
        offset: Data = None,
        exposure: Data = None,
        repetitions: int | None = None,
        rng: Seed = 0,
    ) -> PooledForecast:
        """The distribution of every series' counts after the last period of the table.

        Parameters
        ----------
        steps : int or date
            The number of periods, or the last one.
        exog : DataFrame, optional
            The future covariates and exposure, beside the `time` and `by` columns. Rows without
            some `by` columns serve every series that they match, and rows without dates are taken
            in order. A series that lacks a value is listed in the forecast's `failures`.
        offset, exposure : optional
            If `exog` lacks their columns: a number, or a value for each of its rows.
        repetitions : int, optional
            The number of paths; by default 1,000, or 500 for a table of over 200,000 rows.
        rng : seed or Generator
            The seed. Results do not depend on `n_jobs`.

        Returns
        -------
        PooledForecast
            Means, quantiles and totals.

        Examples
        --------
        >>> sales = cm.datasets.load_groceries()
        >>> past = sales[sales["date"] < "2017-10-02"]
        >>> results = cm.auto_fit("sold ~ featured", past, time="date", by="item")
        >>> results.get_forecast(7, exog=sales).total().predicted_mean.round(-1).tolist()
        [1140.0, 990.0, 950.0, 950.0, 1040.0, 1270.0, 1410.0]
        """
        table = self._fit.table
        sample = self._fit.sample
        step_count = steps if is_integer(steps) else table.time.count_steps_to(steps)
        step_count = validate_integer("steps", step_count, 1)
        paths = resolve_path_count(repetitions, step_count * len(table))
        frame = self._build_future_frame(exog, step_count, {OFFSET: offset, EXPOSURE: exposure})
        design = sample.design
        future = read_future(
            table, design.covariate_lags, sample.schema, step_count, frame, design.max_lead
        )
        seed = rng if is_integer(rng) else draw_seed(rng)
        simulator = PooledSimulator(self._fit, *future, paths, draw_seed(seed), step_count)
        frame_copy = None if frame is None else frame.copy()
        call = methodcaller("get_forecast", step_count, frame_copy, repetitions=paths, rng=seed)
        forecast = PooledForecast(PooledPaths(simulator, self._workers), lambda: (call, (self,)))
        if simulator.errors:
            validate_any_series_left(len(table) - len(simulator.errors), forecast.failures)
            report_failures(forecast.failures, len(table), "have no forecast")
        simulator.warn_of_extrapolation()
        return forecast

    def forecast(
        self, steps: Label = 1, exog: Data = None, *, offset: Data = None, exposure: Data = None
    ) -> pd.Series:
        """The means of the next counts.

        Parameters
        ----------
        steps : int
            The number of periods.
        exog : DataFrame, mapping or array, optional
            Future covariates, as in `get_forecast`.
        offset : array or number, optional
            Its future values, unless `exog` holds them.
        exposure : array or number, optional
            Its future values, unless `exog` holds them.

        Returns
        -------
        Series
            The means, by period and series.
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
    ) -> PooledLevelResults:
        """New results, with later periods added. They may bring new series.

        Each series' level, drift and weights are updated; the prior and the series' effects and
        seasonal profiles are fixed. A series that is new, has under 30 counts or was never above
        zero is refitted under that prior. One whose new rows are invalid continues without them.

        Parameters
        ----------
        endog, exog : DataFrame
            As the model took them. For a formula, `endog` is one frame that holds both.
        refit : bool
            Estimate everything again.
        offset, exposure : optional
            For the new rows, unless the frame holds them.

        Returns
        -------
        PooledLevelResults
            The original ones are unchanged.

        Examples
        --------
        >>> sales = cm.datasets.load_groceries()
        >>> past = sales[sales["date"] < "2017-10-02"]
        >>> results = cm.auto_fit("sold ~ featured", past, time="date", by="item")
        >>> results.append(sales[sales["date"] == "2017-10-02"])
        <PooledLevelResults: 200 fitted, 0 failed, 2017-01-01 to 2017-10-02>
        """
        offset_inputs = {OFFSET: offset, EXPOSURE: exposure}
        sample = self.model._extend_sample(
            endog, exog, offset_inputs, validate_bool("refit", refit)
        )
        if refit:
            fit_options = self._workers._asdict() | self._cov_options.to_fit_options()
            results = self.model._clone_with_sample(sample).fit(**fit_options)
        else:
            fit = update_fit(self._fit, sample, self._workers)
            results = build_pooled_results(self.model, fit, self._workers, self._cov_options)
        results.use_t = self.use_t
        return results

    def _build_state(self) -> Saved:
        results = {
            "results": serialize_pooled_fit(self._fit),
            "parallel": tuple(self._workers),
            "cov_options": tuple(self._cov_options),
        }
        return self.model._serialize() | results | ({"use_t": True} if self.use_t else {})

    def __reduce__(self) -> tuple[object, ...]:
        return pooled_from_state, (to_picklable(self._build_state()),)

    @override
    def _serialize(self, remove_data: bool) -> Saved:
        if remove_data:
            raise NotImplementedError(_REMOVE_DATA_MESSAGE)
        return self._build_state() | {"workflow": "PooledLevel"}

    @classmethod
    @override
    def _deserialize(cls, state: Saved) -> PooledLevelResults:
        state = migrate_state(state)
        if state.get("workflow") != "PooledLevel":
            raise InputError(
                "The file does not contain PooledLevel results. Open it with countmodels.load()."
            )
        return read_pooled(state, LoadOptions())

    def remove_data(self) -> None:
        """Raise NotImplementedError, since forecasts and updates need the counts."""
        raise NotImplementedError(_REMOVE_DATA_MESSAGE)


def build_pooled_results(
    model: PooledModel,
    fit: PooledFit,
    workers: ParallelOptions,
    cov_options: CovarianceOptions | None = None,
) -> PooledLevelResults:
    """Report failures, and build results whose model has only the fitted series."""
    report_failures(
        fit.sample.failures, len(fit.table) + len(fit.sample.failed_series), "had errors"
    )
    return PooledLevelResults(
        model._clone_with_sample(fit.sample), fit, workers, cov_options or CovarianceOptions()
    )


@pin_pickle_module
def pooled_from_state(state: Saved) -> PooledLevelResults | PooledModel:
    """Return the model, or its results if `state` has them."""
    state = import_saved_modules(migrate_state(state))
    sample = deserialize_sample(state["panel"])
    check_design(sample.design, state["fingerprint"])
    build: Data = get_model_class(state)
    model = build(sample, **state["options"])
    model.formula = state["formula"]
    if "results" not in state:
        return model
    fit = deserialize_pooled_fit(sample, state["results"])
    fit.use_t = state.get("use_t", False)
    cov_options = CovarianceOptions(*state.get("cov_options", ()))
    return PooledLevelResults(model, fit, ParallelOptions(*state["parallel"]), cov_options)


def read_pooled(state: Saved, options: LoadOptions) -> PooledLevelResults:
    results = pooled_from_state(resolve_references(state, options))
    assert isinstance(results, PooledLevelResults)
    return results
