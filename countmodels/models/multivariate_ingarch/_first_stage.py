"""Fitting the series as if they were independent given their past."""

from dataclasses import replace

import numpy as np

from countmodels._utils._typing import Array, Options
from countmodels.data._options import DataOptions
from countmodels.data._panel import offset_to_trials
from countmodels.data._read import read_arrays
from countmodels.estimation._maximize import FitOptions, Solution
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.ingarch._factory import build_univariate_process
from countmodels.models.multivariate_ingarch._equation import VectorEquation
from countmodels.models.multivariate_ingarch._margins import (
    APPROXIMATE_JACOBIAN,
)
from countmodels.models.multivariate_ingarch._path import PenalizedSearch
from countmodels.models.multivariate_ingarch._penalty import Penalty
from countmodels.models.multivariate_ingarch._process import VectorProcess
from countmodels.models.multivariate_ingarch._search import (
    START_LAG_SUMS,
    fit_scalar_effects,
    maximize_marginal_likelihood,
)
from countmodels.process._recursion import RecursiveSample


def fit_margins(
    process: VectorProcess,
    options: FitOptions,
    space: ParameterSpace,
    start: Array | None,
    penalty: Penalty | None = None,
) -> Solution:
    """Fit the marginal models. The solution has no dependence parameters."""
    equation = process.equation
    marginal_space = space.get_leading_subspace(process.shapes.stop)
    margins = process.build_marginal_likelihood(APPROXIMATE_JACOBIAN)
    raw_space = process.to_raw_space(marginal_space)
    if start is not None and (penalty is None or len(penalty.strengths) == 1):
        raw = equation.to_raw(start[: len(marginal_space)])
    else:
        raw = (
            margins.build_start(*START_LAG_SUMS)
            if penalty
            else _compute_start_params(process, raw_space)
        )
    raw = raw_space.make_feasible(raw)
    if penalty:
        search = PenalizedSearch(margins, penalty, raw_space, options.maxiter)
        solution = search.maximize(raw, penalty.strengths)
    else:
        solution = maximize_marginal_likelihood(margins, raw_space, raw, options)
    raw = np.where(
        margins.find_inactive_mean_lags(solution.params), raw_space.lower, solution.params
    )
    return replace(solution, params=marginal_space.make_feasible(equation.raw_to_params(raw)))


def _compute_start_params(process: VectorProcess, space: ParameterSpace) -> Array:
    """Start from the best scalar-effects fit, or from separate fits if all terms are diagonal."""
    equation = process.equation
    panel = process.sample.panel
    if all(term.kind == "diagonal" for term in equation.terms):
        series_params = (
            process.build_marginal_likelihood()
            .build_start(*START_LAG_SUMS)
            .reshape(-1, equation.series_count)
        )
        for series in np.flatnonzero(
            space.free_mask.reshape(series_params.shape)[: len(equation.terms)].all(0)
        ):
            series_params[:, series] = _fit_single_series(process, int(series))
        return series_params.ravel()
    obs, mean = ({k.lag: "scalar" for k in terms} for terms in (equation.obs, equation.mean))
    scalar_equation = VectorEquation(
        panel.layout, [(name, "scalar") for name in panel.design.names], obs, mean
    )
    margins = process.marginal_likelihood_class(scalar_equation, process.family, process.sample)
    intercept_span = equation.intercept.span
    scalar_space = margins.build_space()
    fixed_indices = np.flatnonzero(~space.free_mask[intercept_span])
    pairs = list(zip(equation.terms[1:], scalar_equation.terms[1:], strict=True))
    zero_indices = [k.span.start for term, k in pairs if not space.upper[term.span].any()]
    scalar_space = scalar_space.fix_params(fixed_indices, space.lower[fixed_indices]).fix_params(
        zero_indices, 0
    )
    scalar_params = fit_scalar_effects(margins, scalar_space)
    effects = [
        term.effect.build_identity_values(scalar_params[scalar.span.start])
        for term, scalar in pairs
    ]
    return np.concatenate(
        [scalar_params[intercept_span], *effects, scalar_params[scalar_equation.size :]]
    )


def _fit_single_series(process: VectorProcess, series: int) -> Array:
    full_sample = process.sample
    link = process.link
    family = process.family
    covariates = full_sample.panel.covariates
    counts = full_sample.panel.counts[:, series]
    exog = covariates.exog[:, series % covariates.exog.shape[1]] if covariates.exog.size else None
    offset = np.where(np.isnan(counts), 0, covariates.offset[:, series])
    offset_inputs: Options = (
        {"trials": offset_to_trials(offset)} if family.is_bounded else {"offset": offset}
    )
    panel = read_arrays(
        counts, exog, DataOptions(missing="skip", **offset_inputs if link.takes_offset else {})
    )
    sample = RecursiveSample(panel, full_sample.hold_back, link, full_sample.initialization)
    obs, mean = (
        tuple(k.lag for k in terms) for terms in (process.equation.obs, process.equation.mean)
    )
    recursion = full_sample.recursion.select_series(series)
    series_process = build_univariate_process(sample, recursion, family, obs, mean)
    return (
        series_process.build_estimator(FitOptions("ml")).estimate(series_process.space, None).params
    )
