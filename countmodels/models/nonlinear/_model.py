"""INGARCH with a nonlinear mean, for one series."""

import numbers
from collections.abc import Sequence

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Data, Lags, Options, Params
from countmodels._utils._validation import (
    format_names,
    parse_lags,
    validate_choice,
    validate_integer,
)
from countmodels.core._count_model import CountModel
from countmodels.core._formula_help import with_formula_help
from countmodels.data._options import DataOptions
from countmodels.data._panel import Panel
from countmodels.data._read import read_arrays
from countmodels.distributions.families import UNBOUNDED_FAMILIES
from countmodels.estimation._parameter_space import validate_parameter_count
from countmodels.models.nonlinear._function import FunctionMean, MeanFunction
from countmodels.models.nonlinear._inarch_model import Bounds, parse_user_parameters
from countmodels.models.nonlinear._means import BUILT_IN_MEANS
from countmodels.models.nonlinear._process import (
    BuiltInMeanProcess,
    FunctionMeanProcess,
    NonlinearINGARCHProcess,
)
from countmodels.models.nonlinear._results import NonlinearINGARCHResults
from countmodels.models.nonlinear._sample import NonlinearSample, average_covariates


def _parse_center(panel: Panel, center: Sequence[float] | None) -> tuple[float, ...]:
    if center is None:
        return average_covariates(panel)
    names = [*panel.design.names, *["the offset"] * panel.has_offset]
    values = np.ravel(center)
    if len(values) != len(names) or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise InputError(
            f"center must list a finite number for each of [{format_names(names)}], or be None, "
            f"got {center!r}."
        )
    return tuple(values.astype(float).tolist())


def _validate_threshold(mean: object, threshold: object) -> None:
    if threshold is None:
        return
    if mean != "threshold":
        raise InputError(f"threshold requires mean='threshold', got mean={mean!r}.")
    if not (isinstance(threshold, numbers.Real) and 0 <= float(threshold) < np.inf):
        raise InputError(f"threshold must be a number of at least 0, or None, got {threshold!r}.")


@with_formula_help
class NonlinearINGARCH(CountModel[NonlinearINGARCHResults]):
    """A count whose conditional mean is a nonlinear function of past counts and means.

    The mean is a baseline ``m`` times a level ``l``. Without covariates or an offset ``m`` is 1::

        m[t] = exp((x[t] - center)'beta + offset[t] - its center),    z[t] = y[t] / m[t]
        l[t] = mean(z[t-i] for i in obs_lags, l[t-j] for j in mean_lags)

    The built-in means are linear, with coefficients that move with the count ``s = y[t-delay]``.
    With one lag of each kind::

        "threshold"     Intercept.low + obs.L1.low z + mean.L1.low l  if s <= threshold,
                        and the same with .high otherwise
        "exponential"   Intercept + (w obs.L1.low + (1 - w) obs.L1.high) z + mean.L1 l,
                        where w = exp(-(s / scale)**2)
        "power_decay"   Intercept / (1 + s)**exponent + obs.L1 z + mean.L1 l

    Parameters
    ----------
    endog : array, Series or one-column DataFrame
        The counts.
    exog : array or DataFrame, optional
        Covariates of the baseline. They and their coefficients may have either sign.
    mean : {"threshold", "exponential", "power_decay"} or callable
        A function ``mean(obs, means, params)`` returns the level of many periods at once.
        ``obs[k]`` is an array of z at the k-th of `obs_lags`, and ``means[k]`` one of the level at
        the k-th of `mean_lags`. Its derivatives are taken by differences, and a saved file refers
        to it by name.
    obs_lags, mean_lags : int or list of int
        An integer p means lags 1 to p. There must be at least one of `obs_lags`.
    family : str, optional
        Any family of `INGARCH`, with the same default.
    threshold : float, optional
        By default it is estimated, among the counts that leave 15% of periods in each regime.
    delay : int
        For a built-in mean, the lag of the count ``s``.
    start_params : mapping or sequence, optional
        For a function: where its own parameters start. A mapping names them.
    bounds : mapping, optional
        For a function: pairs (lower, upper) by name, in which None is no bound.
    center : list of float, optional
        The covariates, and then any offset, at which the baseline is 1. By default they are the
        averages, and are kept with the fit.
    offset : str or array, optional
        Added to the log of the mean.
    missing : {"raise", "skip"}
        Under "skip" a missing count adds no term, and is imputed by its mean. Nor does a period
        add one if its ``s`` is missing or, for a function, any of its ``obs``; nor do the
        periods that its mean reaches in one or two steps through `mean_lags`.

    Notes
    -----
    This is model (3.2) of Hudecová (2024). The coefficients of a built-in mean cannot be negative,
    and those at large counts sum to less than 1.

    Examples
    --------
    >>> truth = [1, 0.9, 0.3, 1, 0.2, 0.3, 6]
    >>> counts = cm.NonlinearINGARCH.simulate_from(truth, 500, rng=0)
    >>> float(cm.NonlinearINGARCH(counts, mean="threshold").fit().params["threshold"])
    6.0
    """

    def __init__(
        self,
        endog: Data,
        exog: Data = None,
        *,
        mean: str | MeanFunction = "threshold",
        obs_lags: Lags = 1,
        mean_lags: Lags = 1,
        family: str | None = None,
        threshold: float | None = None,
        delay: int = 1,
        start_params: Params | None = None,
        bounds: Bounds | None = None,
        center: Sequence[float] | None = None,
        time: Data = None,
        offset: Data = None,
        exposure: Data = None,
        hold_back: int = 0,
        missing: str = "raise",
        fill_value: int | None = None,
        consecutive: bool = False,
        week_system: str | None = None,
    ) -> None:
        lags = parse_lags("obs_lags", obs_lags), parse_lags("mean_lags", mean_lags)
        if not lags[0]:
            raise InputError(
                "A nonlinear mean requires at least one lag of past counts, got "
                f"obs_lags={obs_lags!r}. Pass obs_lags, or use INGARCH."
            )
        (self.delay,) = parse_lags("delay", [validate_integer("delay", delay, 1)])
        self.obs_lags, self.mean_lags = lags
        self.mean = mean
        _validate_threshold(mean, threshold)
        hold_back = validate_integer("hold_back", hold_back)
        data_options = DataOptions(
            time=time,
            offset=offset,
            exposure=exposure,
            missing=missing,
            fill_value=fill_value,
            consecutive=consecutive,
            week_system=week_system,
        )
        panel = read_arrays(endog, exog, data_options)
        panel.validate_univariate("NonlinearINGARCH")
        validate_parameter_count(len(lags[0]) + len(lags[1]) + len(panel.design.names))
        self.center = _parse_center(panel, center)
        options: Options = {
            "mean": mean,
            "obs_lags": self.obs_lags,
            "mean_lags": self.mean_lags,
            "family": family,
            "threshold": threshold,
            "delay": self.delay,
            "start_params": start_params,
            "bounds": bounds,
            "center": self.center,
            "hold_back": hold_back,
        }
        options = self._resolve_defaults(panel, options)
        self.family = family = validate_choice("family", options["family"], UNBOUNDED_FAMILIES)
        process: NonlinearINGARCHProcess
        if callable(mean):
            if start_params is None or self.delay != 1:
                raise InputError(
                    "A callable mean requires start_params=, and does not support delay=."
                )
            user_params = parse_user_parameters(start_params, bounds)
            options |= {"start_params": user_params.start_params, "bounds": user_params.bounds}
            function = FunctionMean(*lags, mean, user_params.space, user_params.default_start)
            sample = NonlinearSample(panel, hold_back, self.obs_lags, self.mean_lags, self.center)
            process = FunctionMeanProcess(sample, function, UNBOUNDED_FAMILIES[family])
        else:
            built_in = BUILT_IN_MEANS[validate_choice("mean", mean, BUILT_IN_MEANS)](
                *lags, self.delay
            )
            if start_params is not None or bounds is not None:
                raise InputError(
                    f"start_params= and bounds= require a callable mean, got mean={mean!r}. For a "
                    "built-in mean use fit(start_params=) or fit_constrained()."
                )
            sample = NonlinearSample(panel, hold_back, (self.delay,), self.mean_lags, self.center)
            process = BuiltInMeanProcess(sample, built_in, UNBOUNDED_FAMILIES[family], threshold)
        super().__init__(process, options, NonlinearINGARCHResults)
