"""Outbreak detection: alarms for counts above a quantile of their one-step forecast."""

from typing import ClassVar, cast

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data, Label
from countmodels._utils._validation import validate_integer, validate_probability
from countmodels.core._count_model import CountModel
from countmodels.core._count_results import CountResults
from countmodels.core._specification import (
    Specification,
    get_fit,
    get_specification,
    model_from_state,
)
from countmodels.data._read import NewData, read_new_panel
from countmodels.data.calendar._axis import TimeAxis
from countmodels.estimation._parameter_space import Role
from countmodels.graphics._alarms import plot_alarms
from countmodels.graphics._canvas import validate_panel_count
from countmodels.process._protocols import CountProcess
from countmodels.storage._archive import Saved, write_archive
from countmodels.storage._files import PathLike
from countmodels.storage._format import (
    LoadOptions,
    migrate_state,
    pin_pickle_module,
    resolve_references,
    to_picklable,
)
from countmodels.storage._frames import deserialize_frame, serialize_frame
from countmodels.storage._functions import check_functions
from countmodels.workflow._attempts import get_count_specification
from countmodels.workflow._surveillance import DetectorProgress, DetectorSettings, OutbreakDetector

# The default window is this many years, and at least so many periods.
_DEFAULT_WINDOW_YEARS = 5
_MIN_DEFAULT_WINDOW = 60
_DEFAULT_PANEL_COUNT = 9
_DAYS_PER_YEAR = 365.25
_MIN_PERIODS_PER_YEAR = 4
_UNDATED_PERIODS_PER_YEAR = 52
# Keys of the storage format, beside "figures" and those of the model, and their attributes.
_SETTINGS = frozendict(
    start="start",
    alpha="alpha",
    fdr="fdr",
    min_count="min_count",
    window="window",
    refit_every="refit_every",
    year="periods_per_year",
    estimator="estimator",
    fixed="fixed",
)
_PROGRESS = frozendict(origin="origin", outbreak="outbreak_mask", since="level_starts")


def _count_periods_per_year(time: TimeAxis) -> int:
    """Return the number of periods in a year. Periods without dates are treated as weeks."""
    if not time.period_days:
        return _UNDATED_PERIODS_PER_YEAR
    return max(round(_DAYS_PER_YEAR / time.period_days), _MIN_PERIODS_PER_YEAR)


def _build_probe_params(process: CountProcess) -> Array:
    """Return the parameters at which a user's function is evaluated to detect changes."""
    return process.space.make_feasible(np.full(len(process.space), 0.5))


def _build_frame(
    specification: Specification[CountProcess], settings: DetectorSettings, statistics: Array
) -> pd.DataFrame:
    """Tabulate `statistics`: the means, thresholds and p-values, each (periods, series)."""
    panel = specification.process.sample.panel
    observed = panel.recorded_counts[settings.start :]
    means, thresholds, pvalues = statistics
    columns = {"observed": observed, "expected": means, "threshold": thresholds}
    columns |= {"alarm": observed > thresholds, "pvalue": pvalues}
    for name in ("observed", "threshold"):
        if not np.isnan(columns[name]).any():
            columns[name] = columns[name].astype(np.int64)
    index = panel.layout.build_long_index(panel.time.index[settings.start :])
    return pd.DataFrame({name: values.flatten() for name, values in columns.items()}, index)


class Outbreaks(pd.DataFrame):
    """The outcome of `detect_outbreaks`: a frame with a row for each period and series.

    Its columns are `observed`; `expected`, the mean without an outbreak; `threshold`; `alarm`,
    which is true for a count above that; and `pvalue`, the probability of at least that count. A
    selection from it is a plain DataFrame.

    Examples
    --------
    >>> days = cm.datasets.load_flights_daily()
    >>> model = cmf.ingarch("late ~ 1", days, time="date", family="negbin")
    >>> list(cm.detect_outbreaks(model, "2013-12-01"))
    ['observed', 'expected', 'threshold', 'alarm', 'pvalue']
    """

    _metadata: ClassVar[list[str]] = []
    # pandas documents this attribute for subclasses.
    _internal_names_set = pd.DataFrame._internal_names_set | {"_detection"}  # noqa: SLF001

    def __init__(
        self,
        specification: Specification[CountProcess],
        settings: DetectorSettings,
        progress: DetectorProgress,
        statistics: Array,
        frame: pd.DataFrame | None = None,
    ) -> None:
        """Tabulate `statistics`, or hold `frame`, which is that table with the user's edits."""
        frame = _build_frame(specification, settings, statistics) if frame is None else frame
        super().__init__(frame)
        self.attrs = frame.attrs
        self._detection = specification, settings, progress, statistics

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame

    def _serialize(self) -> Saved:
        specification, settings, progress, statistics = self._detection
        fields = {key: getattr(settings, name) for key, name in _SETTINGS.items()}
        fields |= {key: getattr(progress, name) for key, name in _PROGRESS.items()}
        fields["figures"] = statistics
        return (
            specification.serialize_with_fingerprint(_build_probe_params(specification.process))
            | {"workflow": "Outbreaks"}
            | fields
        )

    def _has_edits(self) -> bool:
        """Return whether the frame differs from the one that `detect_outbreaks` returned."""
        original = Outbreaks(*self._detection)
        return not (self.equals(original) and self.index.names == original.index.names)

    def __reduce__(self) -> tuple[object, ...]:
        arguments: tuple[object, ...] = (to_picklable(self._serialize()),)
        if self._has_edits() or self.attrs:
            arguments += (self.copy(),)
        return outbreaks_from_state, arguments

    def __deepcopy__(self, memo: object = None) -> Outbreaks:
        return Outbreaks(*self._detection, frame=self.copy())

    __copy__ = __deepcopy__

    def save(self, path: PathLike) -> None:
        """Write a file that `countmodels.load` opens, in this release and every later one.

        Parameters
        ----------
        path : str, path or binary file
            The file.
        """
        write_archive(
            path,
            self._serialize() | ({"frame": serialize_frame(self)} if self._has_edits() else {}),
        )

    def update(
        self,
        endog: Data,
        exog: Data = None,
        *,
        offset: Data = None,
        exposure: Data = None,
        trials: Data = None,
        censored: Data = None,
    ) -> Outbreaks:
        """Evaluate later periods, and append their rows to this frame, which is also returned.

        Earlier rows stay as they are, and the new ones are the same however the periods are divided
        among calls. Columns that you added are NaN in the new rows.

        Parameters
        ----------
        endog : DataFrame, Series or array
            The new periods, in the form of the original data.
        exog, offset, exposure, trials, censored : optional
            As in `CountResults.append`.

        Returns
        -------
        Outbreaks
            This frame.

        Examples
        --------
        >>> days = cm.datasets.load_flights_daily()
        >>> model = cmf.ingarch("late ~ 1", days[:-1], time="date", family="negbin")
        >>> len(cm.detect_outbreaks(model, "2013-12-01").update(days[-1:]))
        31
        """
        specification, settings, progress, statistics = self._detection
        data = NewData(endog, exog, offset, exposure, trials, censored)
        panel = read_new_panel(specification.process.sample.panel, data, append=True, relearn=False)
        specification = get_specification(specification.clone_with_reset_options(panel))
        run_statistics, new_progress = OutbreakDetector(specification, settings).run(progress)
        new_statistics = run_statistics[:, settings.start + statistics.shape[1] - progress.origin :]
        all_statistics = np.hstack([statistics, new_statistics])
        frame = _build_frame(specification, settings, all_statistics)
        if self._has_edits():
            frame = pd.concat([self.copy(), frame.iloc[statistics[0].size :]])
        frame.attrs = self.attrs
        Outbreaks.__init__(self, specification, settings, new_progress, all_statistics, frame)
        return self

    def plot(self, series: Label | list[Label] = None, ax: Axes | None = None) -> Figure:
        """Plot the counts, their means and thresholds, and the alarms.

        Parameters
        ----------
        series : label or list of labels, optional
            By default, up to nine series with the most alarms.
        ax : Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        Figure
            The figure drawn in.

        Examples
        --------
        >>> days = cm.datasets.load_flights_daily()
        >>> model = cmf.ingarch("late ~ 1", days, time="date", family="negbin")
        >>> len(cm.detect_outbreaks(model, "2013-12-01").plot().axes)
        1
        """
        specification, settings, _, (means, thresholds, _) = self._detection
        panel = specification.process.sample.panel
        layout = panel.layout
        counts = panel.recorded_counts[settings.start :]
        if series is None:
            max_panels = _DEFAULT_PANEL_COUNT if ax is None else 1
            series_indices = np.argsort(-(counts > thresholds).sum(axis=0), kind="stable")[
                :max_panels
            ].tolist()
        else:
            series_indices = list(
                map(layout.get_series_index, series if isinstance(series, list) else [series])
            )
        validate_panel_count(len(series_indices), ax)
        values = {
            layout.series_names[k]: (counts[:, k], means[:, k], thresholds[:, k])
            for k in series_indices
        }
        return plot_alarms(panel.time.index[settings.start :], values, ax)


@pin_pickle_module
def outbreaks_from_state(state: Saved, frame: pd.DataFrame | None = None) -> Outbreaks:
    state = migrate_state(state)
    specification = cast(Specification[CountProcess], get_specification(model_from_state(state)))
    check_functions(state, specification.process, _build_probe_params(specification.process), None)
    settings = DetectorSettings(**{name: state[key] for key, name in _SETTINGS.items()})
    progress = DetectorProgress(**{name: state[key] for key, name in _PROGRESS.items()})
    return Outbreaks(specification, settings, progress, state["figures"], frame)


def read_outbreaks(state: Saved, options: LoadOptions) -> Outbreaks:
    frame = deserialize_frame(state["frame"]) if "frame" in state else None
    return outbreaks_from_state(resolve_references(state, options), frame)


def detect_outbreaks(
    model: CountModel[CountResults] | CountResults,
    start: Label,
    alpha: float = 0.01,
    *,
    fdr: float | None = None,
    min_count: int = 1,
    window: int | None = None,
    refit_every: int | None = None,
) -> Outbreaks:
    """Compare each count from `start` on with the upper quantile of its one-step forecast.

    Each forecast uses earlier counts alone. Outbreak counts are excluded from the fits and
    masked in the model's lags, so neither a past outbreak nor an ongoing one raises the baseline.
    One that lasts a year becomes the new baseline. Thresholds allow for parameter uncertainty.
    A fit leaves out the model's lags if they explain nothing.

    Parameters
    ----------
    model : count model or results
        On all the data, of one series or several. Results supply their model, which is fitted
        again.
    start : date or int
        The first period to evaluate.
    alpha : float
        The maximum probability of an alarm for one count outside an outbreak.
    fdr : float, optional
        In place of `alpha`, the false discovery rate of each period's alarms, by the
        Benjamini-Hochberg procedure. Thresholds then fall in a period in which many series are
        high.
    min_count : int
        No smaller count raises an alarm, however rare cases are.
    window : int, optional
        Fit to this many of the latest periods; by default five years of them, and at least 60.
    refit_every : int, optional
        The number of periods between fits; by default a tenth of those fitted.

    Returns
    -------
    Outbreaks
        A frame of `observed`, `expected`, `threshold`, `alarm` and `pvalue`, which can be plotted,
        saved and updated.

    Examples
    --------
    >>> weekly = cm.datasets.load_outbreak().query("district == 'C3'")
    >>> options = {"time": "week", "link": "multiplicative", "family": "negbin"}
    >>> model = cmf.ingarch("cases ~ fourier(52.18, 1)", weekly, **options)
    >>> cm.detect_outbreaks(model, "2023-10-16")[["observed", "threshold", "alarm"]].head(3)
                observed  threshold  alarm
    week
    2023-10-16         1          3  False
    2023-10-23         0          3  False
    2023-10-30       121          2   True
    """
    refit_options = get_fit(model).refit_options if isinstance(model, CountResults) else None
    count_model = model.model if isinstance(model, CountResults) else model
    specification = get_count_specification(count_model, "detect_outbreaks")
    if refit_options and refit_options.restrictions:
        raise InputError(
            "detect_outbreaks keeps only constraints that fix single parameters, but model has "
            f"{refit_options.restrictions[0].describe()}. Combine the covariates in the formula."
        )
    fixed = refit_options.fixed if refit_options else {}
    panel = specification.process.sample.panel
    if specification.options.get("copula", "independent") != "independent":
        # Each series is evaluated under its marginal distribution.
        copula_names = specification.process.space.get_names(Role.COPULA)
        specification = get_specification(
            specification.clone_with_reset_options(panel, copula="independent")
        )
        fixed = {name: value for name, value in fixed.items() if name not in copula_names}
    start_index = panel.time.resolve_row(start)
    hold_back = count_model.hold_back
    estimators = specification.process.estimators
    if not hold_back < start_index < len(panel.time):
        raise InputError(
            f"start={start!r} must leave periods to fit before it and to evaluate from it on. The "
            f"sample runs from {panel.time.describe_row(hold_back)} to "
            f"{panel.time.describe_row(-1)}."
        )
    periods_per_year = _count_periods_per_year(panel.time)
    settings = DetectorSettings(
        start_index,
        validate_probability("alpha", alpha),
        None if fdr is None else validate_probability("fdr", alpha if fdr is True else fdr),
        validate_integer("min_count", min_count, 1),
        max(_DEFAULT_WINDOW_YEARS * periods_per_year, _MIN_DEFAULT_WINDOW)
        if window is None
        else validate_integer("window", window, hold_back + 1),
        None if refit_every is None else validate_integer("refit_every", refit_every, 1),
        periods_per_year,
        refit_options.estimator
        if refit_options and refit_options.estimator in estimators
        else estimators[0],
        fixed,
    )
    progress = DetectorProgress(start_index, None, np.zeros(panel.layout.size, np.int64))
    statistics, progress = OutbreakDetector(specification, settings).run(progress)
    return Outbreaks(specification, settings, progress, statistics)
