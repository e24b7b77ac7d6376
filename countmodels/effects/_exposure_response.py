"""Rate ratios of a covariate's values against a reference, in total and by lag."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
lazy from matplotlib.figure import Figure

from countmodels._utils._exceptions import InputError
from countmodels._utils._report import Report, Table
from countmodels._utils._typing import Array, Data, Label
from countmodels._utils._validation import format_names
from countmodels.data._layout import Layout
from countmodels.effects._exposure_scenarios import ExposureDesign
from countmodels.graphics._exposure_response import plot_exposure_response

_COLUMNS = ["ratio", "lower", "upper"]
# Series share one row if their ratios and limits agree to this relative tolerance.
_COMMON_TOLERANCE = 1e-6


@dataclass(frozen=True, repr=False, eq=False)
class ExposureResponse:
    """The outcome of `get_exposure_response`.

    Its tables have the columns `ratio`, `lower` and `upper`. If the series of a multivariate model
    differ, their labels are further levels of the index.

    Attributes
    ----------
    cumulative : DataFrame
        By value: the rate ratio of staying at that value rather than at `reference`. For a
        log-linear mean it is the product of the value's ratios in `by_lag`.
    by_lag : DataFrame
        By value and lag: the rate ratio that many periods after one period at that value.
    reference : float
        The value whose ratio is 1.
    alpha : float
        The pointwise intervals have the level 1 - `alpha`.

    Examples
    --------
    >>> days = cm.datasets.load_flights_daily()
    >>> formula = "late ~ lag(precip, range(3))"
    >>> results = cmf.ingarch(formula, days, time="date", exposure="scheduled").fit()
    >>> results.get_exposure_response("precip", 0.5, reference=0).by_lag.shape
    (3, 3)
    """

    cumulative: pd.DataFrame
    by_lag: pd.DataFrame
    reference: float
    alpha: float

    @property
    def _covariate(self) -> str:
        return str(self.cumulative.index.names[0])

    def __repr__(self) -> str:
        return f"<ExposureResponse of {self._covariate} against {self.reference:g}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def summary(self) -> Report:
        """Tabulate the cumulative rate ratios.

        Returns
        -------
        Report
            It prints as text, and has `as_html`, `as_latex` and `as_csv`.
        """
        headers = ["ratio", f"[{self.alpha / 2:g}", f"{1 - self.alpha / 2:g}]"]
        table = self.cumulative.set_axis(headers, axis=1).rename("{:.6g}".format, level=0)
        title = f"Cumulative rate ratios of {self._covariate} against {self.reference:g}"
        lags = self.by_lag.index.get_level_values(1)
        note = f"Each is the effect of a permanent change, over lags {lags.min()} to {lags.max()}."
        return Report([Table.from_frame(table, title)], [note])

    def plot(
        self, values: Data = None, series: Label = None, figsize: tuple[float, float] = (9, 3.6)
    ) -> Figure:
        """Plot the cumulative ratio by value, and the ratios by lag if there are lags.

        Parameters
        ----------
        values : number or list, optional
            Those whose ratios by lag are drawn; by default the lowest and the highest.
        series : label, optional
            The series to draw. It is required if the series have different ratios.
        figsize : tuple
            The size in inches.

        Returns
        -------
        Figure
            The figure.
        """
        cumulative = self.cumulative
        by_lag = self.by_lag
        if modes := cumulative.index.names[1:]:
            labels = cumulative.index.droplevel(0).unique()
            if series not in labels.tolist():
                raise InputError(f"series must be one of {format_names(labels)}, got {series!r}.")
            key = series if len(modes) > 1 else (series,)
            cumulative = cumulative.xs(key, level=modes)
            by_lag = by_lag.xs(key, level=modes)
        elif series is not None:
            raise InputError(f"series must be None, since no series differs, got {series!r}.")
        index = cumulative.index
        selected_values = index[[0, -1]].unique() if values is None else np.ravel(values).tolist()
        if not all(value in index for value in selected_values):
            raise InputError(
                f"values must be among those of the response, {format_names(index)}, got "
                f"{values!r}. Pass them to get_exposure_response()."
            )
        lag_curves = {float(value): by_lag.loc[value] for value in selected_values}
        return plot_exposure_response(
            cumulative, lag_curves, self.reference, 1 - self.alpha, figsize
        )


def build_exposure_response(
    exposure: ExposureDesign, ratios: Array, layout: Layout, alpha: float
) -> ExposureResponse:
    """Label `ratios`, which is (values, 1 + lags, 1 or series, 3)."""
    is_common = np.allclose(ratios, ratios[:, :, :1], _COMMON_TOLERANCE, equal_nan=True)
    ratios = ratios[:, :, :1] if is_common else ratios
    values = pd.Index(exposure.values, name=exposure.variable)
    modes = [] if is_common else list(layout.modes)
    levels = [] if is_common else list(layout.levels)
    lag_index = pd.MultiIndex.from_product(
        [values, exposure.lags, *levels], names=[values.name, "lag", *modes]
    )
    index = values if is_common else layout.build_long_index(values)
    return ExposureResponse(
        pd.DataFrame(ratios[:, 0].reshape(-1, 3), index, _COLUMNS),
        pd.DataFrame(ratios[:, 1:].reshape(-1, 3), lag_index, _COLUMNS),
        exposure.reference,
        alpha,
    )
