"""The tables and notes of a summary."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

from countmodels._utils._exceptions import InputError
from countmodels._utils._report import FrameReport, Report, Table, format_number
from countmodels._utils._typing import Array, Options
from countmodels._utils._validation import format_names
from countmodels.core._inference import compute_wald_intervals
from countmodels.core._kronecker_scaling import RescaledParameters
from countmodels.data._panel import Panel
from countmodels.data.calendar._working import WorkingWeek
from countmodels.effects._long_run import get_dynamics
from countmodels.estimation._parameter_space import Role
from countmodels.process._estimates import Estimates
from countmodels.process._fit import Fit
from countmodels.process._protocols import CountProcess, HasBaseline, MultivariateProcess, Process
from countmodels.process._tables import ParameterTable, merge_column_tables

# With more parameters than this, those of several series are shown as matrices.
_MAX_LISTED_PARAMETERS = 12
# A persistence this close to 1 is reported as a unit root.
_UNIT_ROOT_TOLERANCE = 1e-6
# The number of characters for the list of series in the header.
_MAX_RESPONSE_NAME_WIDTH = 30

type ParameterLabels = Sequence[str] | Mapping[str, str]


class SummaryOptions(NamedTuple):
    """The arguments that `summary` and `summary2` share."""

    alpha: float
    title: str | None
    yname: str | None
    xname: ParameterLabels | None


def get_response_name(panel: Panel) -> str:
    """The columns of a wide table have no common name, so they are listed."""
    layout = panel.layout
    if panel.schema.modes or layout.modes != ("series",) or isinstance(layout.levels[0][0], int):
        return layout.name
    return textwrap.shorten(
        ", ".join(layout.series_names), _MAX_RESPONSE_NAME_WIDTH, placeholder=" ..."
    )


def count_observations(fit: Fit[Process]) -> int:
    """Return the number of counts in the likelihood, over all the series."""
    return fit.nobs if fit.panel.schema.continuous else fit.observation_count


def build_header(fit: Fit[Process], title: str, extra_fields: Mapping[str, str]) -> Table:
    options = fit.options
    time = fit.panel.time
    estimator = options.estimator if options else "none (given)"
    extras = [str(v) for k, v in options.extra.items() if k != "strength"] if options else []
    if extras:
        estimator += f" ({', '.join(extras)})"
    ends = [
        time.describe_row(row).removeprefix("row ") for row in (fit.process.sample.hold_back, -1)
    ]
    observation_count = count_observations(fit)
    summary_fields = [
        ("Dep. Variable", get_response_name(fit.panel)),
        *fit.process.describe_options().items(),
        ("Estimator", estimator),
        ("Sample", " to ".join(ends)),
        *([("No. Periods", fit.nobs)] if observation_count != fit.nobs else []),
        ("No. Observations", observation_count),
        ("Log-Likelihood", f"{fit.llf:.3f}"),
        ("AIC", f"{fit.aic:.3f}"),
        ("BIC", f"{fit.bic:.3f}"),
        *extra_fields.items(),
        ("Covariance Type", fit.cov_type),
        ("Converged", fit.solution.converged),
    ]
    return Table.from_fields(title, summary_fields)


def build_coefficient_table(
    fit: Estimates, alpha: float, rows: Array | slice = slice(None)
) -> Table:
    def format_statistic(value: float) -> str:
        return f"{value:.3f}" if abs(value) < 1 else format_number(value, 3)

    boundary_mask = getattr(fit, "on_boundary", False)
    markers = np.where(fit.space.free_mask, np.where(boundary_mask, "bound", ""), "fixed")[rows]
    intervals = compute_wald_intervals(fit, alpha).to_numpy()
    columns = [fit.params, fit.bse, fit.tvalues, fit.pvalues, *intervals.T]
    cells = [
        [
            format_number(coef),
            format_number(standard_error),
            format_statistic(z),
            format_statistic(p),
            format_number(low, 3),
            format_number(high, 3),
        ]
        for coef, standard_error, z, p, low, high in np.column_stack(columns)[rows]
    ]
    headers = [
        "coef",
        "std err",
        "t" if fit.use_t else "z",
        "p-value",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    if any(markers):
        cells = [[*row, str(marker)] for row, marker in zip(cells, markers, strict=True)]
        headers.append("")
    return Table(np.array(fit.space.names)[rows].tolist(), cells, headers)


def _describe_censoring(fit: Fit[Process]) -> str:
    count_text = (
        f"{len(fit.process.sample.observed.censored_rows):,} " if fit.panel.has_data else ""
    )
    return f"Each of the {count_text}censored counts adds the probability of its interval."


def _has_cmp_shape(fit: Fit[Process]) -> bool:
    """Return whether a parameter is a Conway-Maxwell-Poisson shape.

    A thinning operator's shape has the same name, but a positive lower bound.
    """
    shape_mask = fit.space.select(Role.SHAPE) & fit.one_sided_mask
    return any(name.partition("[")[0] == "shape" for name in compress(fit.space.names, shape_mask))


def build_notes(fit: Fit[Process]) -> list[str]:
    messages = [f"Warning: {message}" for message in fit.notes + fit.covariance.warnings]
    if isinstance(fit.panel.time.step, WorkingWeek):
        messages.append(
            f"The calendar is a working week, inferred from the dates: {fit.panel.time.step}."
        )
    if fit.one_sided_mask.any():
        messages.append("Tests of parameters that cannot be negative are one-sided.")
    if _has_cmp_shape(fit):
        messages.append(
            "A shape of 1 is the Poisson distribution, and a larger one is underdispersed. Compare "
            "its interval with 1, since its p-value tests 0."
        )
    if fit.panel.is_censored:
        messages.append(_describe_censoring(fit))
    if fit.on_boundary.any():
        messages.append(
            "bound: the estimate is on a bound, where Wald intervals are approximate. A "
            "distribution's shape has no standard error there."
        )
    return messages + fit.covariance.notes


def _parse_xname(names: Sequence[str], xname: ParameterLabels | None) -> dict[str, str]:
    """Return the label of each parameter that `xname` renames."""
    if xname is None:
        return {}
    if isinstance(xname, Mapping):
        if unknown_names := [name for name in xname if name not in names]:
            raise InputError(
                f"xname renames {format_names(unknown_names)}, but the parameters are "
                f"{format_names(names)}."
            )
        return {name: str(label) for name, label in xname.items()}
    if np.ndim(xname) != 1 or len(xname) != len(names):
        raise InputError(
            f"xname must be a list of {len(names)} labels, for {format_names(names)}, or a mapping "
            f"from some of those names to labels, got {xname!r}."
        )
    return dict(zip(names, map(str, xname), strict=True))


def _relabel_header(header: Table, title: str | None, yname: str | None) -> Table:
    """Return `header`, whose first field is the response, with the user's labels."""
    first_row, *other_rows = header.rows
    response_name = first_row[0] if yname is None else str(yname)
    return replace(
        header,
        rows=[[response_name, *first_row[1:]], *other_rows],
        title=header.title if title is None else str(title),
    )


def relabel_report(report: Report, estimates: Estimates, options: SummaryOptions) -> Report:
    """Apply the user's labels. A renamed parameter that no table lists gets a row of its own."""
    (header, *tables), notes = report.get_contents()
    names = estimates.space.names
    labels = _parse_xname(names, options.xname)
    listed_names = {stub for table in tables for stub in table.stubs}
    unlisted_mask = np.array([name in labels and name not in listed_names for name in names], bool)
    if unlisted_mask.any():
        tables.append(build_coefficient_table(estimates, options.alpha, unlisted_mask))
    tables = [replace(table, stubs=[labels.get(k, k) for k in table.stubs]) for table in tables]
    return Report([_relabel_header(header, options.title, options.yname), *tables], notes)


def build_frame_report(
    report: Report, estimates: Estimates, options: SummaryOptions, float_format: str
) -> summary2.Summary:
    """Return the header and notes of `report`, around one frame of all the parameters."""
    (header, *_), notes = report.get_contents()
    header = _relabel_header(header, options.title, options.yname)
    labels = _parse_xname(estimates.space.names, options.xname)
    statistic_name = "t" if estimates.use_t else "z"
    lower, upper = compute_wald_intervals(estimates, options.alpha).T.values
    columns = {
        "Coef.": estimates.params,
        "Std.Err.": estimates.bse,
        statistic_name: estimates.tvalues,
        f"P>|{statistic_name}|": estimates.pvalues,
        f"[{options.alpha / 2:g}": lower,
        f"{1 - options.alpha / 2:g}]": upper,
    }
    rows = [
        [stub, *map(str.strip, row)] for stub, row in zip(header.stubs, header.rows, strict=True)
    ]
    frame_report = FrameReport()
    frame_report.add_df(pd.DataFrame(rows), index=False, header=False, align="l")
    frame_report.add_df(
        pd.DataFrame(columns, estimates.space.index).rename(labels), float_format=float_format
    )
    frame_report.add_title(header.title)
    for note in notes:
        frame_report.add_text(note)
    return frame_report


def build_selection_notes(fit: Fit[CountProcess]) -> list[str]:
    messages = []
    if (
        isinstance(fit.process, HasBaseline)
        and get_dynamics(fit).persistence > 1 - _UNIT_ROOT_TOLERANCE
    ):
        messages.append(
            "The lag coefficients sum to 1, so the level has a unit root. That suits forecasts, "
            "but the intercept and slowly varying terms are weakly identified, as their standard "
            "errors show."
        )
    if fit.selection_record:
        model_count = len(fit.selection_record.table["model"])
        selection = f"auto_fit chose this among {model_count} models (see .selection). "
        messages.append(
            f"{selection if model_count > 1 else ''}To repeat the fit:\n{fit.selection_record.call}"
        )
    return messages


def describe_defaults(options: Options) -> list[str]:
    """Return a note that names the automatic `options`, if there are any."""
    values = ", ".join(f"{name}={value!r}" for name, value in options.items())
    return [f"Chosen from the formula and the data: {values}."] if options else []


def _get_matrices(fit: Fit[MultivariateProcess]) -> list[ParameterTable]:
    return (
        fit.process.build_tables()
        if len(fit.params) > _MAX_LISTED_PARAMETERS or RescaledParameters(fit).rescaled_titles
        else []
    )


def build_matrix_tables(fit: Fit[MultivariateProcess], alpha: float) -> list[Table]:
    ungrouped_mask = np.ones(len(fit.params), bool)
    rescaled_params = RescaledParameters(fit)
    standard_errors, markers = rescaled_params.compute_bse_and_markers(alpha)
    tables = []
    large_matrices = []
    for matrix in merge_column_tables(_get_matrices(fit)):
        ungrouped_mask[matrix.param_indices[matrix.param_indices >= 0]] = False
        if matrix.is_large:
            large_matrices.append(rescaled_params.remap_table(matrix))
        else:
            tables += rescaled_params.remap_table(matrix).build_summary_tables(
                rescaled_params.values, standard_errors, markers
            )
    if large_matrices:
        headers = ["entries", "min", "25%", "median", "75%", "max"]
        rows = [matrix.format_quantiles(rescaled_params.values) for matrix in large_matrices]
        title = "Large matrices (see params and bse)"
        tables.append(Table([matrix.title for matrix in large_matrices], rows, headers, title))
    return (
        [build_coefficient_table(fit, alpha, ungrouped_mask), *tables]
        if ungrouped_mask.any()
        else tables
    )


def build_matrix_notes(fit: Fit[MultivariateProcess], alpha: float) -> list[str]:
    messages = []
    if not all(matrix.is_large for matrix in _get_matrices(fit)):
        messages.append(
            f"In matrices, * marks p < {alpha:g}, b marks a bound, and standard errors are in "
            "brackets."
        )
        if titles := [
            table.title for table in fit.process.build_spillover_tables() if not table.is_large
        ]:
            messages[-1] += (
                f" In {', '.join(titles)}, each entry is the effect of its column on its row."
            )
    if rescaled := RescaledParameters(fit).rescaled_titles:
        messages.append(
            f"The factors {', '.join(rescaled)} are shown with a largest entry of 1 in each but "
            "the last. Their product is the same as in params, which has 1 as the first entry."
        )
    return messages
