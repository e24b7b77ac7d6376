"""Monitoring new counts for a change from a fitted model."""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from countmodels._utils._exceptions import InputError
from countmodels._utils._parallel import ResamplingOptions
from countmodels._utils._report import Report, Table, format_frame_html, format_label
from countmodels._utils._typing import Array, Data, Label
from countmodels._utils._validation import format_names, validate_integer
from countmodels.core._leads import validate_no_leads
from countmodels.core._specification import HasSpecification, get_specification, model_from_state
from countmodels.data._future import FutureInputs
from countmodels.data._panel import Panel
from countmodels.data._read import NewData, read_new_records
from countmodels.data.calendar._labels import describe
from countmodels.diagnostics._outcomes import build_series_table
from countmodels.graphics._paths import plot_path, plot_paths
from countmodels.monitoring._open_ended import warn_of_drift
from countmodels.monitoring._residuals import ResidualDetector, warn_of_unused_counts
from countmodels.monitoring._sequential import (
    MonitorOptions,
    SequentialTest,
    Totals,
    calibrate_monitor,
)
from countmodels.process._fit import Fit
from countmodels.process._protocols import CountProcess
from countmodels.storage import _archive
from countmodels.storage._archive import Saved
from countmodels.storage._estimates import deserialize_monitor, serialize_monitor
from countmodels.storage._files import PathLike
from countmodels.storage._format import migrate_state, pin_pickle_module, to_picklable
from countmodels.storage._functions import check_functions


class Monitor:
    """A sequential test that new counts follow the fitted model. It comes from `monitor`.

    If they do, the probability of any alarm within the horizon, in any series, is `alpha`.

    Attributes
    ----------
    critical_value : float
        An alarm is raised when `path` first exceeds it. For several series it is 1, as each one's
        detector is divided by its own critical value.
    alpha : float

    Examples
    --------
    >>> clinic = cm.datasets.load_semmelweis()
    >>> before, after = clinic[clinic["month"] < "1847-06"], clinic[clinic["month"] >= "1847-06"]
    >>> options = {"time": "month", "exposure": "births", "missing": "skip", "family": "negbin"}
    >>> usual = cmf.ingarch("deaths ~ 1", before, link="log", obs_lags=0, mean_lags=0, **options)
    >>> usual.fit().monitor(24, rng=0).update(after).alarm_time
    Period('1848-01', 'M')
    """

    critical_value: float
    alpha: float

    def __init__(
        self, model: HasSpecification[CountProcess], test: SequentialTest, values: Array
    ) -> None:
        # The model spans the training and any horizon, with placeholders for the periods still to
        # come. Without a horizon it ends at the last period seen.
        self._specification = get_specification(model)
        self._test = test
        self._training_length = test.training_length
        self._values = values
        self._totals: Totals | None = None
        self.critical_value = test.critical_value
        self.alpha = test.alpha

    @property
    def _panel(self) -> Panel:
        return self._specification.process.sample.panel

    @property
    def _progress_text(self) -> str:
        return f"{len(self._values)}" + ("" if self.horizon is None else f" of {self.horizon}")

    def __repr__(self) -> str:
        status = f"alarm at {describe(self.alarm_time)}" if self.alarm else "no alarm"
        if self.alarm and self._panel.layout.modes:
            status += f", in {format_names(map(format_label, self.changed), 3)}"
        return f"<Monitor: {self._progress_text} periods seen, {status}>"

    def _repr_html_(self) -> str:
        if self._panel.layout.modes:
            return self.summary().as_html()
        return format_frame_html(repr(self), self.path.to_frame())

    @property
    def horizon(self) -> int | None:
        """The number of periods that can be monitored; None if there is no limit."""
        return None if self._test.open_ended else len(self._panel.time) - self._training_length

    @property
    def paths(self) -> pd.DataFrame:
        """Each series' detector in each period so far.

        For several series, it is above zero for a rise and below for a fall, and an alarm is a
        value beyond -1 or 1. It is NaN for a series with too few training periods to be monitored.

        Examples
        --------
        >>> import countmodels as cm
        >>> late = cm.datasets.load_flights_daily()["late"]
        >>> results = cm.INGARCH(late[:300], family="negbin").fit()
        >>> results.monitor(None, replications=19, rng=0).update(late[300:]).paths.shape
        (65, 1)
        """
        layout = self._panel.layout
        index = self._panel.time.index[self._training_length :][: len(self._values)]
        return pd.DataFrame(self._values.reshape(-1, layout.size), index, layout.columns, copy=True)

    @property
    def path(self) -> pd.Series:
        """The detector in each period so far; for several series, the largest in absolute value."""
        return self.paths.abs().max(axis=1).rename("detector")

    @property
    def alarm(self) -> bool:
        """Whether the detector has ever exceeded the critical value."""
        return bool((np.abs(self._values) > self.critical_value).any())

    @property
    def alarm_time(self) -> Label:
        """The first period in which the detector exceeded the critical value, or None."""
        return self.path.gt(self.critical_value).idxmax() if self.alarm else None

    def _find_alarm_rows(self) -> dict[int, int]:
        """Map the index of each series with an alarm to its first alarm row, earliest first."""
        magnitudes = self.paths.abs().to_numpy()
        alarm_mask = magnitudes > self.critical_value
        rows = {
            k: int(alarm_mask[:, k].argmax())
            for k in np.flatnonzero(alarm_mask.any(axis=0)).tolist()
        }
        return dict(sorted(rows.items(), key=lambda item: (item[1], -magnitudes[item[1], item[0]])))

    @property
    def changed(self) -> list[Label]:
        """The series that have raised an alarm, the earliest first.

        Examples
        --------
        >>> import numpy as np, pandas as pd, countmodels as cm
        >>> means = np.repeat([[5, 5], [5, 12]], [100, 20], axis=0)
        >>> counts = pd.DataFrame(np.random.default_rng(0).poisson(means), columns=["a", "b"])
        >>> model = cm.TensorINGARCH(counts[:100], obs_effects="none", mean_effects="none")
        >>> monitor = model.fit().monitor(20, replications=99, rng=0).update(counts[100:])
        >>> monitor.changed
        ['b']
        >>> monitor.table.loc["b", "direction"]
        'up'
        """
        return list(self._panel.layout.columns[list(self._find_alarm_rows())])

    @property
    def table(self) -> pd.DataFrame:
        """A row for each series. `changed` has an example.

        `nobs` is the number of new counts in its detector, `latest` the detector now, `largest`
        its largest magnitude, and `alarm_time` its first alarm. Several series also have the
        `direction` of that alarm.
        """
        likelihood_mask = self._specification.process.sample.likelihood_mask[
            self._training_length :
        ][: len(self._values)]
        paths = self.paths
        alarm_rows = self._find_alarm_rows()
        times = pd.Series({k: paths.index[row] for k, row in alarm_rows.items()}, dtype=object)
        columns = {
            "nobs": (likelihood_mask & paths.notna().to_numpy()).sum(axis=0),
            "latest": paths.iloc[-1:].max().to_numpy(),
            "largest": paths.abs().max().to_numpy(),
            "alarm_time": times,
        }
        if self._panel.layout.modes:
            directions = {
                k: "up" if self._values[row, k] > 0 else "down" for k, row in alarm_rows.items()
            }
            columns["direction"] = pd.Series(directions, dtype=object)
        return pd.DataFrame(columns, range(paths.shape[1])).set_axis(paths.columns)

    def summary(self) -> Report:
        """The settings, and `table` with the earliest alarms first.

        Returns
        -------
        Report
            It prints as text, and has `as_html`, `as_latex` and `as_csv`.

        Examples
        --------
        >>> import countmodels as cm
        >>> late = cm.datasets.load_flights_daily()["late"]
        >>> results = cm.INGARCH(late[:300], family="negbin").fit()
        >>> report = results.monitor(65, replications=19, rng=0).update(late[300:]).summary()
        >>> "65 of 65" in str(report)
        True
        """
        layout = self._panel.layout
        detector = self._test.detector
        table = self.table
        summary_fields = [
            ("Training periods", str(self._training_length)),
            ("Periods observed", self._progress_text),
            ("Alpha", f"{self.alpha:g}"),
            ("Gamma", f"{detector.gamma:g}"),
            ("Critical value", f"{self.critical_value:.4g}"),
            ("First alarm", describe(self.alarm_time) if self.alarm else "none"),
        ]
        span = "at any time" if self.horizon is None else "within the horizon"
        notes = [f"Without a change, the probability of any alarm {span} is {self.alpha:g}."]
        if isinstance(detector, ResidualDetector):
            monitored_mask = detector.monitored_mask
            summary_fields += [
                ("Series monitored", str(monitored_mask.sum())),
                ("Alarms", str(len(self.changed))),
            ]
            notes.append("Each series' detector is divided by its own critical value.")
            if not monitored_mask.all():
                names = format_names(np.array(layout.series_names)[~monitored_mask], 6)
                notes.append(f"Not monitored (too few training periods): {names}.")
        priority = table["largest"].to_numpy(copy=True)
        alarm_indices = list(self._find_alarm_rows())
        priority[alarm_indices[::-1]] = table["largest"].max() + np.arange(len(alarm_indices))
        header = Table.from_fields(f"Monitor of {layout.name}", summary_fields)
        return Report([header, build_series_table(table, priority, "alarm_time")], notes)

    def update(
        self,
        new_counts: Data,
        exog: Data = None,
        *,
        offset: Data = None,
        exposure: Data = None,
        missing: str | None = None,
        fill_value: int | None = None,
        trials: Data = None,
        censored: Data = None,
    ) -> Monitor:
        """Add the next periods, and return this monitor. An error leaves it unchanged.

        Parameters
        ----------
        new_counts : DataFrame, Series, array or number
            The next periods, in the form of the fitted data.
        exog, offset, exposure : optional
            For those periods, if the model has them and the frame does not.
        missing, fill_value : optional
            As in the model, for these periods alone; by default the model's. With
            ``missing="skip"``, a monitor continues when a count is late or a series ends.
        trials, censored : optional
            As in `CountResults.append`.

        Returns
        -------
        Monitor
            This monitor.

        Examples
        --------
        >>> import numpy as np, countmodels as cm
        >>> counts = np.random.default_rng(0).poisson(5, (60, 2))
        >>> model = cm.TensorINGARCH(counts, obs_effects="none", mean_effects="none")
        >>> monitor = model.fit().monitor(None, replications=19, rng=0)
        >>> monitor.update([[4, 6], [5, np.nan]], missing="skip").table["nobs"].tolist()
        [2, 1]
        """
        panel = self._panel
        start = self._training_length + len(self._values)
        past_records = panel.records[:start]
        reader = panel.with_missing_options(missing, fill_value)
        new_data = NewData(new_counts, exog, offset, exposure, trials, censored)
        new_records = read_new_records(reader, past_records.time, new_data)
        stop = start + len(new_records.time)
        remaining_periods = len(panel.time) - start
        if stop > len(panel.time) and not self._test.open_ended:
            raise InputError(
                f"{new_records.time.describe_row(remaining_periods)} is past the horizon of "
                f"{self.horizon} periods, where the false-alarm rate is not controlled. Refit the "
                "model and start a new monitor."
            )
        records = past_records.concatenate(new_records)
        if stop < len(panel.time):
            future_records = panel.records[stop:]
            if not panel.time.regular:
                future_records = replace(
                    future_records,
                    time=replace(
                        future_records.time,
                        index=new_records.time.generate_future_labels(len(future_records.time)),
                    ),
                )
            records = records.concatenate(future_records)
        panel = panel.with_records(records, start)
        specification = get_specification(self._specification.clone_with_data(panel))
        totals = self._totals or self._test.compute_totals(specification.process, start)
        new_values, totals = self._test.advance(specification.process, totals, slice(start, stop))
        if panel.layout.modes:
            warn_of_unused_counts(specification.process.sample, stop)
        if self._test.open_ended:
            warn_of_drift(panel, self._training_length)
        self._specification = specification
        self._totals = totals
        self._values = np.concatenate([self._values.reshape(-1, *new_values.shape[1:]), new_values])
        return self

    def plot(self, ax: Axes | None = None) -> Figure:
        """The detector so far, its critical value and any alarm. Series with an alarm are named.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        Figure
            The figure drawn in.
        """
        title = f"Monitor of {self._panel.layout.name}"
        limit = self.critical_value
        if self._panel.layout.modes:
            paths = self.paths
            alarm_times = {
                paths.columns[k]: paths.index[row] for k, row in self._find_alarm_rows().items()
            }
            return plot_paths(paths, [limit, -limit], alarm_times, title, ax)
        marker = (self.alarm_time, f"Alarm: {describe(self.alarm_time)}") if self.alarm else None
        return plot_path(self.path, limit, marker, title, ax)

    def _serialize(self) -> Saved:
        test = replace(self._test, critical_value=self.critical_value, alpha=self.alpha)
        return self._specification.serialize_with_fingerprint(test.params) | {
            "monitor": serialize_monitor(test, self._values)
        }

    def __reduce__(self) -> tuple[object, ...]:
        return monitor_from_state, (to_picklable(self._serialize()),)

    def save(self, path: PathLike) -> None:
        """Write a file that `countmodels.load` opens, in this release and every later one.

        Parameters
        ----------
        path : str, path or binary file
            The file.
        """
        _archive.write_archive(path, self._serialize())


def start_monitor(
    model: HasSpecification[CountProcess],
    fit: Fit[CountProcess],
    horizon: int | None,
    future: FutureInputs,
    options: MonitorOptions,
    resampling_options: ResamplingOptions,
) -> Monitor:
    validate_no_leads(fit, "monitor()")
    steps = len(fit.panel.time) if horizon is None else validate_integer("horizon", horizon, 1)
    extended_model = get_specification(model).clone_with_data(
        fit.panel.extend_periods(steps, future)
    )
    test = calibrate_monitor(
        fit, get_specification(extended_model).process, options, resampling_options
    )
    return Monitor(model if horizon is None else extended_model, test, np.empty(0))


@pin_pickle_module
def monitor_from_state(state: Saved) -> Monitor:
    model = cast(HasSpecification[CountProcess], model_from_state(state := migrate_state(state)))
    test, values = deserialize_monitor(get_specification(model).process, state["monitor"])
    check_functions(state, get_specification(model).process, test.params, None)
    return Monitor(model, test, values)
