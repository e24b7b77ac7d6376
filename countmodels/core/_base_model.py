"""The base of every model, and of the models that hold a process."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar, Self, cast, override

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel

from countmodels._utils._exceptions import InputError
from countmodels._utils._report import format_frame_html
from countmodels._utils._typing import Array, Data, Options, Params, Scope
from countmodels._utils._validation import (
    format_names,
    get_parameter_names,
    validate_bool,
    validate_choice,
    validate_integer,
    validate_option_names,
)
from countmodels.core._specification import (
    MODEL_REGISTRY,
    AutomaticOptions,
    Specification,
    get_specification,
    model_from_state,
)
from countmodels.data._formula import ComponentFormulas, select_nonempty_formulas
from countmodels.data._options import DATA_OPTION_NAMES, DataOptions
from countmodels.data._panel import Panel
from countmodels.data._read import get_caller_scope, read_formula
from countmodels.data.calendar._axis import TimeAxis
from countmodels.data.calendar._frequency import Frequency
from countmodels.estimation._constraints import parse_constraints
from countmodels.estimation._estimator import Likelihood
from countmodels.estimation._maximize import METHODS, FitOptions, Solution
from countmodels.estimation._sandwich import STATSMODELS_COV_TYPES
from countmodels.process._cov_kwds import normalize_cov_name, read_sandwich_options, select_cov_type
from countmodels.process._fit import fit_process
from countmodels.process._protocols import Process
from countmodels.storage._archive import Saved
from countmodels.storage._format import to_picklable


class BaseModel(GenericLikelihoodModel):
    """The base of `ProcessModel` and `PooledLevel`."""

    formula: str | None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        MODEL_REGISTRY.setdefault(cls.__name__, cls)

    def __init__(self, param_names: Sequence[str], response_name: str, formula: str | None) -> None:
        # statsmodels' own handling would squeeze, copy and relabel the data.
        super().__init__(np.zeros(1), hasconst=False)
        self._param_names = tuple(param_names)
        self.data.xnames = list(param_names)
        self.data.ynames = response_name
        self.formula = formula

    def initialize(self) -> None:
        """Nothing to do: the constructor prepares everything."""

    def _expose_arrays(self, endog: Array | None, exog: Array | None) -> None:
        """Make the views `endog` and `exog` read-only, and set statsmodels' attributes to them."""
        for view in (endog, exog):
            if view is not None:
                view.flags.writeable = False
        self.endog = self.data.endog = self.data.orig_endog = endog
        self.exog = self.data.exog = self.data.orig_exog = exog

    @classmethod
    def _build_from_formula(
        cls, formula: str, data: Data, scope: Mapping[str, object], options: Options
    ) -> Self:
        """Build the model. `scope` has the caller's variables.

        `options` has the constructor's keywords, and "subset" if it was given.
        """
        raise NotImplementedError

    def _get_time_axis(self) -> TimeAxis:
        raise NotImplementedError

    def _describe_response(self) -> str:
        """Return the text of `repr` that identifies the series."""
        raise NotImplementedError

    def _serialize(self) -> Saved:
        """Return the model's class name, options and data, under the keys of the storage format."""
        raise NotImplementedError

    def _get_deserializer(self) -> Callable[[Saved], object]:
        """Return the function that a pickle calls with the state from `_serialize`."""
        raise NotImplementedError

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        subset: Data = None,
        *,
        eval_env: Scope = 0,
        **options: Data,
    ) -> Self:
        """Build the model from a patsy formula and a frame.

        Parameters
        ----------
        formula : str
            For instance ``"cases ~ rain + fourier(52, 2)"``. Besides patsy's own terms it may use
            ``lag(x, k)``, ``trend()``, ``season(period)``, ``fourier(period, order)``,
            ``step(when)``, ``ramp(when)``, ``pulse(when, decay=0)``,
            ``holiday(calendar, before=0, after=0, names=None)``,
            ``crossbasis(x, max_lag, df, lag_df)`` and ``offset(x)``. A function of the caller's
            with such a name is used instead.
        data : DataFrame, Dataset or mapping of columns
            From pandas, polars, pyarrow or xarray.
        subset : array_like of bool, or index labels, optional
            The rows to use. An excluded period between selected ones is kept with a missing
            count, so that lags and trends keep their spacing.
        eval_env : int, mapping or patsy.EvalEnvironment
            Where names that are not columns are found: so many calls above the caller, or here.
            -1 is nowhere.
        **options
            The keyword options of the class. `time`, `offset` and `exposure` may name columns.

        Returns
        -------
        model
            Its `fit` gives the results.
        """
        validate_formula_options(cls, options)
        if subset is not None:
            options["subset"] = subset
        return cls._build_from_formula(formula, data, get_caller_scope(eval_env), options)

    def __repr__(self) -> str:
        time = self._get_time_axis()
        span = f"{time.describe_row(0)} to {time.describe_row(-1)}"
        return f"<{type(self).__name__}: {self._describe_response()}, {span}>"

    def __reduce__(self) -> tuple[object, ...]:
        return self._get_deserializer(), (to_picklable(self._serialize()),)

    @property
    def param_names(self) -> list[str]:
        """The names of the parameters, in their order."""
        return list(self._param_names)


def validate_formula_options(model_class: type[BaseModel], options: Options) -> None:
    """Validate the names of `options`. The formula replaces `endog` and `exog`."""
    valid = get_parameter_names(model_class.__init__)
    validate_option_names(options, [name for name in valid if name not in ("endog", "exog")])


def get_formula_parts(
    model_class: type[ProcessModel[object]], options: Options
) -> ComponentFormulas:
    names = model_class._formula_options  # noqa: SLF001
    return select_nonempty_formulas({name: options.get(name, "~ 1") for name in names})


def build_formula_model[ModelT: ProcessModel[object]](
    model_class: type[ModelT],
    formula: str,
    data: Data,
    scope: Mapping[str, object],
    options: Options,
    step: Frequency | None = None,
) -> ModelT:
    model_options = dict(options)
    subset = model_options.pop("subset", None)
    data_options = DataOptions(
        **{name: model_options.pop(name) for name in DATA_OPTION_NAMES if name in options}
    )
    panel = read_formula(
        formula,
        data,
        scope,
        data_options,
        parts=get_formula_parts(model_class, options),
        is_continuous=model_class._is_continuous,  # noqa: SLF001
        step=step,
        subset=subset,
    )
    build: Callable[..., ModelT] = model_class
    return build(panel, **model_options)


def _accepts_params(params: Params, process: Process) -> bool:
    """Return whether `params` has the names, or the length, of the parameters of `process`."""
    try:
        process.space.to_vector(params)
    except InputError:
        return False
    return True


def _accepts_constraints(constraints: Data, process: Process) -> bool:
    """Return whether `constraints` refer only to parameters of `process`."""
    try:
        return parse_constraints(constraints, process.space.names).names <= {*process.space.names}
    except InputError:
        return False


class ProcessModel[ResultsT](BaseModel):
    """A subclass's constructor must take a `Panel` as `endog`, with the `options` that it gave."""

    # Whether the series may hold any real number.
    _is_continuous: ClassVar[bool] = False
    # The options that are formulas too.
    _formula_options: ClassVar[tuple[str, ...]] = ()
    # The options that were None, and the pilot fit that resolved them if it has the same options.
    _automatic_names: tuple[str, ...] = ()
    _pilot_solution: Solution | None = None
    hold_back: int

    def __init__(self, process: Process, options: Options, results_class: type[ResultsT]) -> None:
        self._process = process
        self._results_class = cast(Callable[..., ResultsT], results_class)
        automatic = AutomaticOptions(self._automatic_names)
        self._specification = Specification(type(self), results_class, options, process, automatic)
        panel = process.sample.panel
        self.hold_back = process.sample.hold_back
        formula = panel.design.formula.text if panel.design.formula else None
        super().__init__(process.space.names, panel.layout.name, formula)
        self.k_constant = self.data.k_constant = 1
        self._expose_panel(panel)

    def _expose_panel(self, panel: Panel) -> None:
        """Set `endog`, shape (periods, *shape), and `exog`, which has no constant column."""
        if not panel.has_data:
            self._expose_arrays(None, None)
            return
        endog = panel.recorded_counts.reshape(-1, *panel.layout.shape)
        exog = panel.covariates.exog
        if exog.size:
            self._expose_arrays(endog, exog[:, 0] if exog.shape[1] == 1 else exog[:])
        else:
            self._expose_arrays(endog, None)

    @classmethod
    @override
    def _build_from_formula(
        cls, formula: str, data: Data, scope: Mapping[str, object], options: Options
    ) -> Self:
        return build_formula_model(cls, formula, data, scope, options)

    @override
    def _get_time_axis(self) -> TimeAxis:
        return self._process.sample.panel.time

    @override
    def _describe_response(self) -> str:
        layout = self._process.sample.panel.layout
        return self.formula or (f"{layout.size} series" if layout.modes else repr(layout.name))

    def _repr_html_(self) -> str:
        summary_fields = self._process.describe_options() | {
            "Parameters": format_names(self.param_names, 12)
        }
        return format_frame_html(repr(self), pd.Series(summary_fields, name="").to_frame())

    @override
    def _serialize(self) -> Saved:
        return self._specification.serialize()

    @override
    def _get_deserializer(self) -> Callable[[Saved], object]:
        return model_from_state

    @property
    def nobs(self) -> int:
        """The number of periods in the likelihood."""
        return self._process.sample.nobs

    @property
    def df_model(self) -> int:
        """The number of parameters. A constrained or penalized fit counts fewer."""
        return int(self._process.space.free_mask.sum())

    @property
    def df_resid(self) -> int:
        """The residual degrees of freedom: the counts in the likelihood, minus `df_model`."""
        return int(self._process.sample.likelihood_mask.sum()) - self.df_model

    def fit(
        self,
        start_params: Params | None = None,
        method: str | None = None,
        cov_type: str | None = None,
        maxiter: int = 200,
        *,
        estimator: str | None = None,
        disp: bool = False,
        use_t: bool | None = None,
        cov_kwds: Mapping[str, Data] | None = None,
    ) -> ResultsT:
        """Estimate the parameters.

        Parameters
        ----------
        start_params : sequence or mapping, optional
            The only start. By default, more are tried if the first maximum may be local.
        method : {"newton", "bfgs", "lbfgs", "nm", "powell", "cg", "ncg"}, optional
            The optimiser. Newton steps finish each of the others, to confirm the maximum.
        cov_type : str, optional
            The default, "adjusted", is a sandwich with a small-sample correction, and "robust"
            has none. "nonrobust", "fisher" and "opg" invert the observed, expected or
            outer-product information. "averaged" also allows for uncertainty in the dynamics. It
            requires the multiplicative link, where it is the default for a model with lags.
            "panel", the default for several series with covariates, allows for persistent and
            shared shocks.
            "HC0" to "HC3", "HAC", "cluster", "hac-panel" and "hac-groupsum" are statsmodels'.
        maxiter : int
            The maximum number of iterations from each start.
        estimator : str, optional
            One of those that the class lists; by default the first.
        disp : bool
            Accepted for compatibility with statsmodels, and ignored.
        use_t : bool, optional
            Test the parameters, and give their intervals, by Student's t. By default it is used
            only where the covariance needs it, as "HAC" does without `maxlags`.
        cov_kwds : dict, optional
            As in statsmodels: `maxlags`, `kernel`, `groups`, `time`, `use_correction`,
            `df_correction` and `scaling_factor`. `groups` has a label for each row of the data,
            or names a column or mode; a pair gives two-way clusters. By default the groups are
            the series of a panel.

        Returns
        -------
        results
            The estimates, with their summary, forecasts and checks.

        Examples
        --------
        >>> late = cm.datasets.load_flights_daily().set_index("date")["late"]
        >>> model = cm.INGARCH(late, family="negbin")
        >>> model.fit().params.round(2)
        Intercept     3.55
        obs.L1        0.15
        mean.L1       0.82
        dispersion    0.24
        dtype: float64
        """
        return self._fit(
            {}, start_params, method, cov_type, maxiter, estimator, disp, use_t, cov_kwds
        )

    def fit_constrained(
        self, constraints: Data, start_params: Params | None = None, **fit_options: Data
    ) -> ResultsT:
        """Fit under linear equality constraints on the parameters.

        Parameters
        ----------
        constraints : str, list of str, tuple or mapping
            Equations such as ``"x1 = 0"`` or ``"x1 + x2 = 1, x3 = x4"``; a tuple (R, q) for
            ``R @ params = q``; or values by name.
        start_params : sequence or mapping, optional
            As in `fit`.
        **fit_options
            The options of `fit`.

        Returns
        -------
        results
            Fixed parameters have no standard errors. Each constraint lowers `df_model` by one.

        Examples
        --------
        >>> late = cm.datasets.load_flights_daily().set_index("date")["late"]
        >>> model = cm.INGARCH(late, family="negbin")
        >>> model.fit_constrained("mean.L1 = 0").params.round(2)
        Intercept     50.22
        obs.L1         0.51
        mean.L1        0.00
        dispersion     0.25
        dtype: float64
        """
        signature = inspect.signature(self.fit)
        validate_option_names(fit_options, signature.parameters)
        options: Options = {name: option.default for name, option in signature.parameters.items()}
        options |= {**fit_options, "start_params": start_params}
        return self._fit(constraints, **options)

    def _find_variant(
        self, is_suitable: Callable[[Process], bool], prefers_published: bool
    ) -> Self:
        """Return this model under the first suitable values of its automatic options, or itself."""
        if self._specification.automatic.names:
            for variant in self._specification.iter_variants(prefers_published):
                model = cast(Self, variant or self)
                if is_suitable(get_specification(model).process):
                    return model
        return self

    def _prefers_published_options(self, params: Params) -> bool:
        """Return whether `params` cannot come from a fit, and so imply the published options."""
        return not (isinstance(params, pd.Series) or self._specification.automatic.is_fitted)

    def _match_params(self, params: Params) -> Self:
        """Return this model under the values of its automatic options that accept `params`."""
        return self._find_variant(
            partial(_accepts_params, params), self._prefers_published_options(params)
        )

    def _bind_params(self, params: Params) -> tuple[Likelihood, Array]:
        """Return the likelihood that accepts `params`, and `params` as an array."""
        process = get_specification(self._match_params(params)).process
        return process.build_likelihood(), process.space.to_vector(params)

    def _fit(
        self,
        constraints: Data,
        start_params: Params | None,
        method: str | None,
        cov_type: str | None,
        maxiter: int,
        estimator: str | None,
        disp: bool,
        use_t: bool | None,
        cov_kwds: Mapping[str, Data] | None = None,
        **extra: str,
    ) -> ResultsT:
        def is_suitable(process: Process) -> bool:
            own_types = process.get_cov_types()
            return (
                estimator in (None, *process.estimators)
                and normalize_cov_name(own_types, cov_type) in (*own_types, *STATSMODELS_COV_TYPES)
                and _accepts_constraints(constraints, process)
                and (start_params is None or _accepts_params(start_params, process))
            )

        prefers_published = start_params is not None and self._prefers_published_options(
            start_params
        )
        model = self._find_variant(is_suitable, prefers_published)
        process = get_specification(model).process
        estimators = process.estimators
        parsed_constraints = parse_constraints(constraints, process.space.names)
        options = FitOptions(
            validate_choice("estimator", estimator or estimators[0], estimators),
            validate_choice("method", method or METHODS[0], METHODS),
            validate_integer("maxiter", maxiter),
            parsed_constraints.fixed,
            extra,
            parsed_constraints.restrictions,
        )
        is_pilot = start_params is None and replace(options, extra={}) == FitOptions(estimators[0])
        solution = self._pilot_solution if is_pilot and model is self else None
        cov_type = select_cov_type(process, cov_type)
        sandwich = read_sandwich_options(process.sample, cov_type, cov_kwds)
        fit = fit_process(
            process, options, cov_type, start_params, solution=solution, sandwich=sandwich
        )
        get_specification(model).automatic.is_fitted = True
        fit.requested_use_t = None if use_t is None else validate_bool("use_t", use_t)
        return self._results_class(model, fit)

    def loglike(self, params: Params) -> float:
        """The log-likelihood, with all its constants, given any counts that are held back.

        Parameters
        ----------
        params : sequence or mapping
            The parameters, in the order of `param_names` or by name.

        Returns
        -------
        float
            The sum of `loglikeobs`.
        """
        likelihood, values = self._bind_params(params)
        return likelihood.loglike(values)

    def loglikeobs(self, params: Params) -> Array:
        """The log-likelihood of each period.

        Parameters
        ----------
        params : sequence or mapping
            The parameters, in the order of `param_names` or by name.

        Returns
        -------
        ndarray
            Zero for a period that is held back, missing or without weight.
        """
        likelihood, values = self._bind_params(params)
        return likelihood.loglikeobs(values)

    def score(self, params: Params) -> Array:
        """The gradient of the log-likelihood.

        Parameters
        ----------
        params : sequence or mapping
            The parameters, in the order of `param_names` or by name.

        Returns
        -------
        ndarray
            A value for each parameter.
        """
        likelihood, values = self._bind_params(params)
        return likelihood.score(values)

    def score_obs(self, params: Params) -> Array:
        """The gradient of each period's term.

        Parameters
        ----------
        params : sequence or mapping
            The parameters, in the order of `param_names` or by name.

        Returns
        -------
        ndarray
            A row for each period, and a column for each parameter.
        """
        likelihood, values = self._bind_params(params)
        return likelihood.score_obs(values)

    def hessian(self, params: Params) -> Array:
        """The Hessian of the log-likelihood.

        It comes from differences of the score for `NonlinearINARCH`, `CopulaCHARN`, a tensor's
        copula and a profiled shape.

        Parameters
        ----------
        params : sequence or mapping
            The parameters, in the order of `param_names` or by name.

        Returns
        -------
        ndarray
            A row and a column for each parameter.
        """
        likelihood, values = self._bind_params(params)
        return likelihood.hessian(values)

    def hessian_factor(self, params: Params, scale: object = None, observed: bool = True) -> Array:
        """Raise NotImplementedError, since a parameter acts through more than its own period.

        Parameters
        ----------
        params, scale, observed : optional
            They are ignored. Use `hessian`.
        """
        raise NotImplementedError(
            "The Hessian is not a weighted cross-product of exog. Use hessian()."
        )

    def nloglike(self, params: Params) -> float:
        """The negative of `loglike`.

        Parameters
        ----------
        params : sequence or mapping
            The parameters, in the order of `param_names` or by name.

        Returns
        -------
        float
            The value that a minimiser takes.
        """
        return -self.loglike(params)

    def expandparams(self, params: Params) -> Array:
        """The parameters as an array.

        Parameters
        ----------
        params : sequence or mapping
            The parameters, in the order of `param_names` or by name.

        Returns
        -------
        ndarray
            It includes the parameters that `fit_constrained` fixes.
        """
        return self._bind_params(params)[1]

    reduceparams = expandparams

    def information(self, params: Params) -> Array:
        """The conditional Fisher information.

        For thinning models, and for a pair's dependence, it is an average over seeded draws.
        `TensorINGARCH`, `EndemicEpidemic` and `CopulaCHARN` have none, and raise
        NotImplementedError.

        Parameters
        ----------
        params : sequence or mapping
            The parameters, in the order of `param_names` or by name.

        Returns
        -------
        ndarray
            A row and a column for each parameter.
        """
        likelihood, values = self._bind_params(params)
        return likelihood.information(values)
