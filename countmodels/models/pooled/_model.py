"""Automatic forecasts of many unrelated series."""

from collections.abc import Callable, Mapping
from typing import Self, override

import numpy as np

from countmodels._utils._exceptions import IdentificationWarning, warn
from countmodels._utils._parallel import ParallelOptions
from countmodels._utils._typing import Array, Data, Options, Params
from countmodels._utils._validation import (
    format_names,
    validate_bool,
    validate_choice,
)
from countmodels.core._base_model import BaseModel
from countmodels.core._formula_help import with_formula_help
from countmodels.data._formula import parse_formula
from countmodels.data._records import EXPOSURE, OFFSET, InputSchema
from countmodels.data.calendar._axis import TimeAxis
from countmodels.data.long_table._design import find_unidentified_columns, split_season_terms
from countmodels.data.long_table._frames import LongFrame, arrays_to_long_frame, build_long_frame
from countmodels.models.pooled._backtest import PooledBacktestRunner
from countmodels.models.pooled._cov_options import read_covariance_options
from countmodels.models.pooled._fit import estimate_pooled
from countmodels.models.pooled._results import (
    PooledLevelResults,
    build_pooled_results,
    pooled_from_state,
)
from countmodels.models.pooled._sample import PooledSample, read_sample
from countmodels.models.pooled._serialization import serialize_sample
from countmodels.models.pooled._subset import select_subset
from countmodels.storage._archive import Saved
from countmodels.storage._format import get_version_stamp
from countmodels.storage._functions import compute_design_fingerprint


def _build_sample(
    formula: str, long_data: LongFrame, scope: Mapping[str, object], **options: Data
) -> PooledSample:
    missing = options.get("missing")
    schema = InputSchema(
        long_data.time,
        tuple(long_data.by),
        "warn" if missing is None else validate_choice("missing", missing, ("raise", "skip")),
        options.get("fill_value"),
        options.get("consecutive", False),
        {key: [name] for key, name in long_data.sizes.items()},
        week_system=options.get("week_system"),
        is_many=True,
    )
    seasonal = validate_bool("seasonal", options.get("seasonal", True))
    return read_sample(formula, long_data.frame, scope, schema, seasonal)


@with_formula_help
class PooledLevel(BaseModel):
    r"""Many unrelated series of any lengths, each smoothed in the ways that suit it.

    The mean of series i is

    .. math:: \mu_{it} = E_{it} \, e^{x_{it}'\beta_i} \, s_{it} \, (l_{it} + b_{it} + a_{it}),

    the exposure and the covariates' effects, times the calendar's seasonal factors, times a level
    with a damped trend and a transient. The count is negative binomial around it, or binomial if it
    is underdispersed, and may have heavy tails. Nothing is tuned by hand or optimised:
    each series weights 64 smoothers and 90 distributions by its own one-step errors, under a prior
    estimated from the panel. Effects and seasonal factors are shrunk towards the panel's.

    Parameters
    ----------
    endog : DataFrame or array
        A column for each series; or, with `by`, a long table with one column of counts.
    exog : DataFrame or mapping, optional
        Covariates. For wide counts, each has a value per period, or per period and series.
    by : str or list of str, optional
        The columns of a long table that label the series.
    time : str or list of str, optional
        The columns of dates. By default, the index.
    exposure, offset : optional
        A column's name, or values. The mean is proportional to the exposure and to exp(offset).
    seasonal : bool
        Use the calendar's week and year, where the table spans one and a half. The formula may add
        a cycle of any length as ``season(period)``.
    missing : {"raise", "skip"}, optional
        By default, periods with no count are zeros if the table has small counts but no zero.
        Otherwise they are skipped, and a series that ended long ago is forecast as zero. Either
        gives a warning.
    fill_value : int, optional
        The count for dates that have no row. Pass 0 if the table lists only periods with sales.

    Examples
    --------
    >>> sales = cm.datasets.load_groceries()
    >>> model = cmf.pooled_level("sold ~ featured", sales, time="date", by="item", missing="skip")
    >>> model.fit().rate_ratios().round(2)
              ratio  lower  upper
    featured    2.0   1.83    2.2
    """

    def __init__(
        self,
        endog: Data,
        exog: Data = None,
        *,
        by: Data = None,
        time: Data = None,
        exposure: Data = None,
        offset: Data = None,
        seasonal: bool = True,
        missing: str | None = None,
        fill_value: int | None = None,
        consecutive: bool = False,
        week_system: str | None = None,
    ) -> None:
        sample = endog
        if not isinstance(endog, PooledSample):
            long_data, formula = arrays_to_long_frame(
                endog, exog, time, by, {OFFSET: offset, EXPOSURE: exposure}
            )
            sample = _build_sample(
                formula,
                long_data,
                {},
                seasonal=seasonal,
                missing=missing,
                fill_value=fill_value,
                consecutive=consecutive,
                week_system=week_system,
            )
        self._sample: PooledSample = sample
        self._seasonal = seasonal
        super().__init__(sample.space.names, sample.table.name, None)
        self._expose_arrays(sample.table.counts.T, None)

    @classmethod
    @override
    def _build_from_formula(
        cls, formula: str, data: Data, scope: Mapping[str, object], options: Options
    ) -> Self:
        offset_inputs = {OFFSET: options.get("offset"), EXPOSURE: options.get("exposure")}
        long_data = build_long_frame(data, options.get("time"), options.get("by"), offset_inputs)
        if (subset := options.get("subset")) is not None:
            long_data = select_subset(long_data, subset, options.get("week_system"))
        sample = _build_sample(formula, long_data, scope, **options)
        model = cls(sample, seasonal=options.get("seasonal", True))
        model.formula = formula
        return model

    @override
    def _get_time_axis(self) -> TimeAxis:
        return self._sample.table.time

    @override
    def _describe_response(self) -> str:
        table = self._sample.table
        return f"{self.formula or table.name}, {len(table):,} series"

    def _build_backtest_runner(self) -> PooledBacktestRunner:
        return PooledBacktestRunner(self._sample, self._refit_design)

    def _clone_with_sample(self, sample: PooledSample) -> PooledLevel:
        model = PooledLevel(sample, seasonal=self._seasonal)
        model.formula = self.formula
        return model

    def _refit_design(self, sample: PooledSample) -> PooledSample:
        periods = split_season_terms(parse_formula(self.formula))[1] if self.formula else []
        return sample.refit_design(periods, self._seasonal)

    def _extend_sample(
        self, endog: Data, exog: Data, offset_inputs: dict[str, Data], relearn: bool
    ) -> PooledSample:
        sample = self._sample.with_appended_rows(
            self._sample.build_append_frame(endog, exog, offset_inputs, bool(self.formula))
        )
        return self._refit_design(sample) if relearn else sample

    @override
    def _get_deserializer(self) -> Callable[[Saved], object]:
        return pooled_from_state

    @override
    def _serialize(self) -> Saved:
        return get_version_stamp() | {
            "class": "PooledLevel",
            "options": {"seasonal": self._seasonal},
            "formula": self.formula,
            "panel": serialize_sample(self._sample),
            "fingerprint": compute_design_fingerprint(self._sample.design),
        }

    @property
    def df_model(self) -> int:
        """The number of parameters."""
        return len(self.param_names)

    @property
    def df_resid(self) -> int:
        """The number of counts minus `df_model`."""
        return int(np.count_nonzero(~np.isnan(self._sample.table.counts))) - self.df_model

    def fit(
        self,
        *,
        n_jobs: int = 1,
        progress: bool | None = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Data] | None = None,
        use_t: bool | None = None,
    ) -> PooledLevelResults:
        """Estimate the prior from up to 3,000 evenly spaced series, and then fit each series.

        A series that cannot be fitted is listed in `failures`, and does not stop the others.

        Parameters
        ----------
        n_jobs : int
            Threads, or -1 for all cores; under `joblib.parallel_config`, that backend's workers.
            It also applies to forecasts and updates, and never changes the results.
        progress : bool, optional
            Show a progress bar. By default, only for long work on a terminal or in a notebook.
        cov_type : str, optional
            The covariance of the mean coefficients. The default, "robust", allows for serial
            correlation and for shocks that series share, and "nonrobust" for neither. "HC0" to
            "HC3", "HAC", "cluster", "hac-panel" and "hac-groupsum" are statsmodels'.
        cov_kwds : dict, optional
            Keywords of statsmodels' types. `groups` names a `by` column or the `time`
            column, and a pair gives two-way clusters. By default the groups are the series.
        use_t : bool, optional
            Use Student's t for tests and intervals. By default it is used where the covariance
            needs it, as "robust" does.

        Returns
        -------
        PooledLevelResults
            The fit of every series.
        """
        workers = ParallelOptions(n_jobs, progress)
        cov_options = read_covariance_options(self._sample, cov_type, cov_kwds)
        if use_t is not None:
            validate_bool("use_t", use_t)
        fit = estimate_pooled(self._sample, workers, cov_options=cov_options)
        needs_t = fit.prior.covariance is not None and fit.prior.covariance.use_t
        fit.use_t = needs_t if use_t is None else bool(use_t)
        if unidentified_terms := find_unidentified_columns(
            self._sample.design, fit.prior.effects.identified
        ):
            warn(
                f"{format_names(unidentified_terms, 6)} is nearly collinear with each series' "
                "level and seasons, so its effect is not identified. Remove it, or interact it "
                "with a covariate that varies within a series.",
                IdentificationWarning,
            )
        return build_pooled_results(self, fit, workers, cov_options)

    def loglikeobs(self, params: Params) -> Array:
        """One term for each series, with the prior's coefficients and weights fixed at `params`.

        Each call refilters every series. The estimates come from EM and from moments, so they
        do not maximise this; and after `append` without a refit, `llf` differs from it.

        Parameters
        ----------
        params : sequence or mapping
            The parameters, in the order of `param_names` or by name.

        Returns
        -------
        ndarray
            A value for each series.
        """
        space = self._sample.space
        values = space.validate_params(space.to_vector(params))
        return estimate_pooled(self._sample, ParallelOptions(), values).loglikes

    def loglike(self, params: Params) -> float:
        """The sum of `loglikeobs`.

        Parameters
        ----------
        params : sequence or mapping
            The parameters, in the order of `param_names` or by name.

        Returns
        -------
        float
            The log-likelihood of all the series.
        """
        return float(self.loglikeobs(params).sum())
