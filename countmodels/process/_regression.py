"""Likelihoods that are one or more compiled regressions on lagged counts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol, override

import numpy as np

from countmodels._cext.optimizers.regression import Regression, Term
from countmodels._utils._typing import Array
from countmodels.distributions._tables import find_unique_rows
from countmodels.distributions.links._link import Link
from countmodels.estimation._estimator import Likelihood
from countmodels.estimation._maximize import FitOptions, Solution, maximize
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.process._protocols import CountProcess, with_counts
from countmodels.process._simulators import build_sample_simulator

# The expected information is an average over simulated series with about this many periods in all.
_INFORMATION_PERIODS = 30_000
_MAX_SIMULATED_EVENTS = 3e7
_MIN_INFORMATION_PATHS = 4
_MAX_INFORMATION_PATHS = 200


@dataclass(frozen=True)
class RegressionData:
    """The terms of some `periods`, which depend on the parameters in `span` alone.

    Duplicate rows are stored once, and `inverse_indices` maps periods to rows.
    """

    span: slice
    periods: Array
    inverse_indices: Array
    data: Array
    weights: Array
    regressors: Array
    offset: Array
    owners: list[int]
    link: Link
    linked: list[bool]

    @classmethod
    def from_periods(
        cls,
        span: slice,
        periods: Array,
        data: Array,
        columns: Sequence[tuple[int, Array | float]],
        link: Link,
        linked: list[bool],
        offsets: dict[int, Array],
    ) -> RegressionData:
        """`columns` holds each parameter's input and regressor; `offsets` is keyed by input.

        `linked` is the mask of the inputs that pass through the link.
        """
        varying_columns = [
            array
            for array in (*(array for _, array in columns), *offsets.values())
            if np.ndim(array)
        ]
        unique_rows, inverse_indices = find_unique_rows(np.column_stack([data, *varying_columns]))
        regressors = np.empty((len(unique_rows), len(columns)))
        for index, (_, column) in enumerate(columns):
            regressors[:, index] = column[unique_rows] if isinstance(column, np.ndarray) else column
        offset = np.zeros((len(unique_rows), len(linked)))
        for owner, values in offsets.items():
            offset[:, owner] = values[unique_rows]
        weights = np.bincount(inverse_indices).astype(float)
        owners = [owner for owner, _ in columns]
        return cls(
            span,
            periods,
            inverse_indices,
            data[unique_rows],
            weights,
            regressors,
            offset,
            owners,
            link,
            linked,
        )

    def objective(self, term: Term) -> Regression:
        arrays = self.data, self.weights, self.regressors
        return Regression(term, *arrays, self.owners, self.offset, self.link.kernel, self.linked)


class RegressionProcess(CountProcess, Protocol):
    """A process whose regression data and term may depend on parameters outside all spans."""

    def build_regressions(self, params: Array) -> list[RegressionData]: ...

    def build_term(self, params: Array) -> Term: ...

    def iter_start_params(self, data: RegressionData) -> Iterable[Array]: ...


class RegressionLikelihood(Likelihood):
    def __init__(self, process: RegressionProcess) -> None:
        self.process = process
        self.space = process.space

    def _build_objectives(self, params: Array) -> list[tuple[RegressionData, Regression, Array]]:
        term = self.process.build_term(params)
        return [
            (data, data.objective(term), np.ascontiguousarray(params[data.span]))
            for data in self.process.build_regressions(params)
        ]

    @override
    def loglike(self, params: Array) -> float:
        return sum(
            objective.loglike(span_params)
            for _, objective, span_params in self._build_objectives(params)
        )

    @override
    def loglikeobs(self, params: Array) -> Array:
        terms = np.zeros(len(self.process.sample.counts))
        for data, objective, span_params in self._build_objectives(params):
            terms[data.periods] += objective.rows(span_params, False)[data.inverse_indices, 0]
        return terms

    @override
    def score_obs(self, params: Array) -> Array:
        scores = np.zeros((len(self.process.sample.counts), len(params)))
        for data, objective, span_params in self._build_objectives(params):
            scores[data.periods, data.span] = objective.rows(span_params, True)[
                data.inverse_indices
            ]
        return scores

    @override
    def hessian(self, params: Array) -> Array:
        hessian = np.zeros((len(params),) * 2)
        for data, objective, span_params in self._build_objectives(params):
            hessian[data.span, data.span] = -objective.score_and_information(span_params)[1]
        return hessian

    @override
    def information(self, params: Array) -> Array:
        """Estimate the Fisher information from seeded simulations of the sample."""
        process = self.process
        sample = self.process.sample
        max_path_count = _MAX_SIMULATED_EVENTS / np.nansum(sample.counts + 1)
        path_count = int(
            np.clip(
                min(_INFORMATION_PERIODS / sample.nobs, max_path_count),
                _MIN_INFORMATION_PATHS,
                _MAX_INFORMATION_PATHS,
            )
        )
        simulate = build_sample_simulator(
            process, params, process.get_replicate_state(params), sample.panel.covariates
        )
        total = np.zeros((len(params),) * 2)
        for counts in simulate(path_count, np.random.default_rng(0)):
            scores = with_counts(process, counts).build_likelihood().score_obs(params)
            total += scores.T @ scores
        return total / path_count

    def maximize(
        self, options: FitOptions, space: ParameterSpace, params: Array, warm: bool
    ) -> Solution:
        """Maximize each span, from `params` if `warm`. Other parameters keep their values."""
        params = params.copy()
        solutions = []
        for data, objective, span_params in self._build_objectives(params):
            subspace = space.get_subspace(data.span)
            starts = [span_params] if warm else self.process.iter_start_params(data)
            best, *candidates = (
                maximize(objective, subspace, subspace.make_feasible(start), options)
                for start in starts
            )
            for candidate in candidates:
                best = candidate if candidate.is_better_than(best) else best
            params[data.span] = best.params
            solutions.append(best)
        value = sum(solution.value for solution in solutions)
        converged = all(solution.converged for solution in solutions)
        return Solution(
            params, value, converged, max(solution.iterations for solution in solutions)
        )
