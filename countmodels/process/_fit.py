"""Fitting a process, and unlabelled inference from the estimates."""

from dataclasses import replace
from functools import cached_property
from typing import Final, NamedTuple, cast, override

import numpy as np

from countmodels._utils._exceptions import (
    ConvergenceWarning,
    CovarianceWarning,
    InputError,
    SeparationWarning,
    warn,
)
from countmodels._utils._typing import Array, Options, Params
from countmodels.data._panel import Panel
from countmodels.estimation._covariance import Covariance
from countmodels.estimation._estimator import Estimator
from countmodels.estimation._maximize import FitOptions, Solution
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.estimation._restricted import apply_restrictions
from countmodels.estimation._sandwich import (
    HasSandwichParts,
    SandwichOptions,
    compute_sandwich_covariance,
)
from countmodels.process._cov_kwds import (
    to_cov_kwds,
    transfer_sandwich_options,
    validate_sandwich_labels,
)
from countmodels.process._draws import draw_parameters
from countmodels.process._estimates import Estimates
from countmodels.process._null import compute_null_loglike
from countmodels.process._protocols import CountProcess, FitWarning, Process, State
from countmodels.process._separation import (
    add_separation_variance,
    describe_separation,
    penalize_separation,
)


class SelectionRecord(NamedTuple):
    """The selection by `auto_fit`: the columns of its table, and the call that repeats the fit."""

    table: dict[str, list[object]]
    call: str

    @property
    def skips_missing(self) -> bool:
        """Whether the user asked to skip missing values, or was warned that they are skipped."""
        return "missing='skip'" in self.call


class ParameterDraw(NamedTuple):
    """Parameters drawn from their sampling distribution, and the resulting state."""

    params: Array
    state: State


def build_estimator(process: Process, options: FitOptions) -> Estimator:
    """Build the estimator of `process`, subject to any linear restrictions in `options`."""
    return apply_restrictions(process.build_estimator(options), options)


class Fit[ProcessT: Process](Estimates):
    """A process at its estimates; or, if `options` is None, at parameters that were given.

    Attributes that need the counts are computed lazily, or set by storage on loading.
    """

    def __init__(
        self,
        process: ProcessT,
        solution: Solution,
        options: FitOptions | None,
        cov_type: str,
        notes: list[str],
        sandwich: SandwichOptions | None = None,
    ) -> None:
        self.process: Final = process
        self.solution = solution
        self.options = options
        self.cov_type = cov_type
        self.sandwich = sandwich
        self.notes = notes
        self.selection_record: SelectionRecord | None = None
        # The user's `use_t`; None leaves it to the covariance.
        self.requested_use_t: bool | None = None
        # Whether forecasts include parameter uncertainty by default.
        self.parameter_uncertainty = options is not None
        self.refit_options = options or FitOptions(process.estimators[0])
        self._search_space = self._build_estimator().get_search_space()
        self._space = self._search_space.fix_by_name(self.refit_options.fixed)

    def _build_estimator(self) -> Estimator:
        return build_estimator(self.process, self.refit_options)

    @property
    @override
    def params(self) -> Array:
        return self.solution.params

    @property
    @override
    def space(self) -> ParameterSpace:
        return self._space

    @property  # type: ignore[explicit-override]
    @override
    def use_t(self) -> bool:
        return self.covariance.use_t if self.requested_use_t is None else self.requested_use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self.requested_use_t = value

    @property
    @override
    def param_df(self) -> Array | None:
        return self.covariance.df

    @property
    def cov_kwds(self) -> Options:
        return to_cov_kwds(self.sandwich, self.panel)

    @property
    def panel(self) -> Panel:
        return self.process.sample.panel

    @cached_property
    def llf(self) -> float:
        return self.process.build_likelihood().loglike(self.params)

    @cached_property
    def llnull(self: Fit[CountProcess]) -> float:
        return compute_null_loglike(self.process, self.refit_options)

    @cached_property
    def nobs(self) -> int:
        return self.process.sample.nobs

    @cached_property
    def observation_count(self) -> int:
        """The number of counts in the likelihood, over all series."""
        return int(self.process.sample.likelihood_mask.sum())

    @cached_property
    def on_boundary(self) -> Array:
        return self._build_estimator().get_boundary_mask(self.params, self.space)

    def compute_covariance(self, params: Array, space: ParameterSpace) -> Covariance:
        """Return this fit's type of covariance at `params`, for the free parameters of `space`."""
        estimator = self._build_estimator()
        likelihood_mask = self.process.sample.likelihood_mask
        if (sandwich := self.sandwich) is None:
            return estimator.compute_covariance(
                params, space, self.cov_type, self.observation_count
            )
        by_series = likelihood_mask.shape[1] > 1 and sandwich.uses_series_scores
        parts = cast(HasSandwichParts, estimator).compute_sandwich_parts(params, space, by_series)
        restriction_count = len(self.refit_options.restrictions)
        return compute_sandwich_covariance(
            parts, sandwich, likelihood_mask, space.names, restriction_count
        )

    @cached_property
    def covariance(self) -> Covariance:
        if (separation := self.solution.separation) is None:
            return self.compute_covariance(self.params, self.space)
        space = self.space.fix_params(separation.pivots, self.params[separation.pivots])
        return add_separation_variance(self.compute_covariance(self.params, space), separation)

    @cached_property
    def last_state(self: Fit[CountProcess]) -> State:
        return self.process.compute_state(self.params, len(self.panel.time))

    @cached_property
    def last_draws(self: Fit[CountProcess]) -> list[ParameterDraw]:
        return self.draw_params_and_states(len(self.panel.time))

    def draw_params_and_states(self: Fit[CountProcess], row: int) -> list[ParameterDraw]:
        """Return parameter draws, each with its state just before `row`."""
        param_draws = draw_parameters(self.process, self.params, self.space, self.cov)
        return [
            ParameterDraw(params, self.process.compute_state(params, row)) for params in param_draws
        ]

    @cached_property
    @override
    def cov(self) -> Array:
        """The covariance matrix. Its warnings are issued once, on first access."""
        for message in self.covariance.warnings:
            warn(message, CovarianceWarning)
        return self.covariance.matrix

    @property
    @override
    def one_sided_mask(self) -> Array:
        return self._search_space.lower == 0

    @cached_property
    def df_model(self) -> int:
        return self._build_estimator().count_free_params(self.params, self.space)

    @property
    @override
    def df_resid(self) -> int:
        return self.observation_count - self.df_model

    @property
    def aic(self) -> float:
        return 2 * self.df_model - 2 * self.llf

    @property
    def bic(self) -> float:
        return float(np.log(self.nobs)) * self.df_model - 2 * self.llf

    @property
    def aicc(self) -> float:
        denominator = self.df_resid - 1
        return (
            self.aic + 2 * self.df_model * (self.df_model + 1) / denominator
            if denominator > 0
            else np.inf
        )

    def _transfer_sandwich(self, process: Process) -> SandwichOptions | None:
        return self.sandwich and transfer_sandwich_options(
            self.sandwich, self.panel, process.sample.panel
        )

    def apply_to_process[OtherT: Process](self, process: OtherT) -> Fit[OtherT]:
        """Return a fit of `process` that has these estimates and this covariance."""
        fit = Fit(
            process,
            self.solution,
            self.options,
            self.cov_type,
            self.notes,
            self._transfer_sandwich(process),
        )
        fit.selection_record = self.selection_record
        fit.requested_use_t = self.requested_use_t
        fit.parameter_uncertainty = self.parameter_uncertainty
        origin_note = "The estimates and their standard errors come from the original sample."
        notes = list(dict.fromkeys([*self.covariance.notes, origin_note]))
        fit.on_boundary = self.on_boundary
        fit.covariance = replace(self.covariance, notes=notes)
        return fit

    def refit[OtherT: Process](self, process: OtherT, options: FitOptions) -> Fit[OtherT]:
        """Fit `process` with this fit's covariance type and options, if it supports them."""
        cov_type = self.cov_type
        sandwich = self._transfer_sandwich(process)
        if sandwich is None and cov_type not in process.get_cov_types():
            cov_type = process.get_cov_types()[0]
        fit = fit_process(process, options, cov_type, sandwich=sandwich)
        fit.selection_record = self.selection_record
        fit.requested_use_t = self.requested_use_t
        return fit


def _validate_sandwich_support(
    process: Process, estimator: Estimator, sandwich: SandwichOptions | None
) -> None:
    if sandwich is None:
        return
    validate_sandwich_labels(sandwich, process.sample)
    if not isinstance(estimator, HasSandwichParts):
        raise InputError(
            f"cov_type={sandwich.cov_type!r} needs estimates that set a sum of per-period scores "
            "to zero, and this model's estimator is not of that form. Use cov_type="
            f"{' or '.join(map(repr, process.get_cov_types()))}."
        )


def fit_process[ProcessT: Process](
    process: ProcessT,
    options: FitOptions,
    cov_type: str,
    start_params: Params | None = None,
    expected: tuple[type[Warning], ...] = (),
    solution: Solution | None = None,
    sandwich: SandwichOptions | None = None,
) -> Fit[ProcessT]:
    """Fit `process`, and issue each warning whose category is not in `expected`.

    A `solution` from an earlier search with the same `options` is reused.
    """
    estimator = process.build_estimator(options)
    _validate_sandwich_support(process, estimator, sandwich)
    space = estimator.get_search_space().fix_by_name(options.fixed)
    if options.restrictions:
        space.reject_unknown(sorted(options.constraints.names))
        if "Penalty" in process.describe_options():
            raise InputError(
                "A penalized fit takes no constraint on several parameters. Omit penalty."
            )
    estimator = apply_restrictions(estimator, options)
    start = None if start_params is None else space.validate_params(space.to_vector(start_params))
    process.validate_identified(space)
    solution = solution or estimator.estimate(space, start)
    if not np.isfinite(solution.value):
        raise InputError(
            "The likelihood is zero at the starting values. Change start_params or the constraints."
        )
    if solution.converged and not process.sample.panel.schema.continuous:
        indices = [space.names.index(k) for row in options.restrictions for k in row.coefficients]
        unrestricted_space = (
            space.fix_params(indices, solution.params[indices]) if indices else space
        )
        solution = penalize_separation(cast(CountProcess, process), unrestricted_space, solution)
    fit_warnings = process.list_warnings(solution.params, space)
    if solution.separation is not None:
        fit_warnings.append(
            FitWarning(SeparationWarning, describe_separation(space, solution.separation))
        )
    fit_warnings = [warning for warning in fit_warnings if warning.category not in expected]
    if not solution.converged:
        message = (
            f"The fit did not converge in {solution.iterations} iterations. Increase maxiter, "
            "pass start_params, or use a smaller model."
        )
        fit_warnings = [FitWarning(ConvergenceWarning, message), *fit_warnings]
    for category, message in fit_warnings:
        warn(message, category)
    if path := solution.path:
        # Refits keep the strength that was chosen.
        strength = {"strength": repr(float(path.strengths[path.chosen]))}
        options = replace(options, extra=options.extra | strength)
    notes = [fit_warning.message for fit_warning in fit_warnings]
    fit = Fit(process, solution, options, cov_type, notes, sandwich)
    if sandwich is not None:
        # This raises InputError for groups that the scores do not support.
        _ = fit.covariance
    return fit


def parse_params(process: Process, params: Params) -> Array:
    values = process.space.to_vector(params)
    process.validate_params(values)
    return values


def build_fit_at_params[ProcessT: Process](
    process: ProcessT, params: Params, cov_type: str, sandwich: SandwichOptions | None = None
) -> Fit[ProcessT]:
    solution = Solution(parse_params(process, params), np.nan, converged=True, iterations=0)
    fit = Fit(process, solution, None, cov_type, [], sandwich)
    if sandwich is not None:
        _validate_sandwich_support(process, process.build_estimator(fit.refit_options), sandwich)
        _ = fit.covariance
    return fit
