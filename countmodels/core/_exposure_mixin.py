"""The exposure-response curve of a fit that has a formula."""

from collections.abc import Mapping
from itertools import compress

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data
from countmodels._utils._validation import format_names, validate_probability
from countmodels.core._base_results import BaseResults
from countmodels.data._design import Design
from countmodels.data._layout import Layout
from countmodels.effects._exposure_response import ExposureResponse, build_exposure_response
from countmodels.effects._exposure_scenarios import ExposureDesign, build_exposure_design
from countmodels.effects._spline_effects import compute_linear_ratios


class ExposureMixin(BaseResults):
    """A subclass defines `_get_design`. By default, coefficients are common log rate ratios."""

    def _get_design(self) -> Design:
        raise NotImplementedError

    def _compute_exposure_ratios(
        self, exposure: ExposureDesign, alpha: float
    ) -> tuple[Array, Layout]:
        """Return the ratios and limits, (values, 1 + lags, 1 or series, 3), and the layout."""
        design_names = self._get_design().names
        names = self._fit.space.names
        changed_mask = exposure.changes.any(axis=(0, 1))
        changed_names = [design_names[k] for k in compress(exposure.columns, changed_mask)]
        if dropped_names := [name for name in changed_names if name not in names]:
            raise InputError(
                f"The effect of {exposure.variable!r} is not identified, since the fit dropped "
                f"{format_names(dropped_names)}."
            )
        indices = [names.index(name) for name in changed_names]
        contrasts = exposure.changes[..., changed_mask]
        ratios = compute_linear_ratios(self._fit, indices, contrasts, alpha)
        return ratios[:, :, None], Layout(exposure.variable)

    def get_exposure_response(
        self,
        covariate: str,
        values: Data = None,
        reference: float | None = None,
        *,
        at: Mapping[str, Data] | None = None,
        alpha: float = 0.05,
    ) -> ExposureResponse:
        """Rate ratios of a covariate's values against a reference: cumulative, and by lag.

        Every term that reads the covariate contributes: `crossbasis()`, splines, lags and powers.
        As in `rate_ratios`, any feedback through past counts is included.

        Parameters
        ----------
        covariate : str
            A numeric or boolean column that the formula reads.
        values : number or list, optional
            By default, a grid from its 1st to its 99th percentile, or all of a few values.
        reference : float, optional
            By default its median, or the lower of two values.
        at : dict, optional
            The values of variables that interact with it. A numeric one defaults to its mean.
        alpha : float
            Intervals have the level 1 - `alpha`.

        Returns
        -------
        ExposureResponse
            The tables `cumulative` and `by_lag`, with `summary()` and `plot()`.

        Examples
        --------
        >>> days = cm.datasets.load_flights_daily()
        >>> formula = "late ~ crossbasis(visibility, max_lag=3, df=2)"
        >>> results = cmf.ingarch(formula, days, time="date", exposure="scheduled").fit()
        >>> results.get_exposure_response("visibility", [5, 8], reference=10).cumulative.round(1)
                    ratio  lower  upper
        visibility
        5.0           2.2    1.4    3.3
        8.0           1.8    1.3    2.4
        """
        alpha = validate_probability("alpha", alpha)
        exposure = build_exposure_design(self._get_design(), covariate, values, reference, at)
        return build_exposure_response(
            exposure, *self._compute_exposure_ratios(exposure, alpha), alpha
        )
