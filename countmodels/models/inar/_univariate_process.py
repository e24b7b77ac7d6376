"""The INAR process of one series."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import override

import numpy as np

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Options
from countmodels._utils._validation import validate_integer
from countmodels.data._panel import Panel
from countmodels.distributions.links._link import Link
from countmodels.estimation._maximize import FitOptions
from countmodels.estimation._parameter_space import ParameterBlock, Role
from countmodels.models.inar._equation import ThinningEquation
from countmodels.models.inar._innovations import Innovation
from countmodels.models.inar._likelihood import (
    build_mean_columns,
    compute_start_mean_and_intercept,
    get_offsets,
    iter_start_coefficient_sums,
)
from countmodels.models.inar._linear_process import LinearThinningProcess
from countmodels.models.inar._moments import SecondMoments, compute_mean_jacobian
from countmodels.models.inar._operators import BinomialThinning
from countmodels.process._lagged import LaggedSample
from countmodels.process._regression import RegressionData

MAX_INNOVATION = 200
# The nonparametric likelihood is multimodal, so its search starts from each coefficient sum.
_NONPARAMETRIC_STARTS = (0.02, 0.15, 0.3, 0.5, 0.75)
# Its starting probabilities mix the residuals' frequencies with a uniform distribution.
_UNIFORM_START_WEIGHT = 0.1
_MAX_START_SHAPE = 5


def _resolve_max_innovation(panel: Panel, link: Link, requested: int | None) -> int:
    if panel.design.names or not link.is_linear:
        raise InputError(
            "A nonparametric innovation has no mean to link to covariates or an offset. Use "
            "innovation='negbin'."
        )
    max_innovation = int(np.nanmax(panel.counts, initial=1)) if requested is None else requested
    if validate_integer("max_innovation", max_innovation, 1) > MAX_INNOVATION:
        raise InputError(
            f"max_innovation must be at most {MAX_INNOVATION}, got {max_innovation:,}. It defaults "
            "to the largest count. Pass a smaller value, or use innovation='negbin' or INGARCH."
        )
    return int(max_innovation)


class INARProcess(LinearThinningProcess):
    """`max_innovation` is None unless the innovation is nonparametric."""

    def __init__(
        self,
        sample: LaggedSample,
        equation: ThinningEquation,
        innovation_class: type[Innovation],
        max_innovation: int | None,
    ) -> None:
        self._innovation_class = innovation_class
        self.innovation_name = innovation_class.name
        self._family = innovation_class.shape_family
        shape_block = ParameterBlock(
            Role.SHAPE,
            list(self._family.shape_upper_bounds),
            0,
            list(self._family.shape_upper_bounds.values()),
        )
        if not innovation_class.is_parametric:
            max_innovation = _resolve_max_innovation(sample.panel, equation.link, max_innovation)
            equation = replace(equation, mean_term_count=0)
            shape_block = ParameterBlock(
                Role.SHAPE, [f"innovation[{k + 1}]" for k in range(max_innovation)], 0, 1
            )
        elif max_innovation is not None:
            raise InputError(
                f"max_innovation={max_innovation!r} requires innovation='nonparametric', got "
                f"innovation={innovation_class.name!r}."
            )
        self.max_innovation = max_innovation
        has_multiple_lags = len(sample.lags) > 1
        self._shapes = slice(
            equation.thinning_slice.stop, equation.thinning_slice.stop + len(shape_block.names)
        )
        space = equation.build_space(
            sample.panel.design.names, equation.build_lag_block(), shape_block
        )
        if has_multiple_lags:
            space = space.with_sum_below_one(equation.thinning_slice, 1)
        if max_innovation:
            constraint_matrix = np.zeros((1, len(space)))
            constraint_matrix[:, self._shapes] = 1
            space = space.with_constraints(constraint_matrix, 1)
        super().__init__(sample, equation, space, has_quadratic_cost=has_multiple_lags)

    @override
    def get_inferred_options(self) -> Options:
        is_inferred = self.sample.panel.has_data and self.max_innovation == self.max_count
        return {"max_innovation": self.max_innovation} if is_inferred else {}

    @override
    def build_innovation(self, params: Array) -> Innovation:
        return self._innovation_class(params[None, self._shapes])

    @cached_property
    def _regression(self) -> RegressionData:
        """The kernel's inputs are the coefficients, any mean, and the shapes."""
        sample = self.sample
        lag_count = len(self.sample.lags)
        periods = np.flatnonzero(sample.likelihood_mask)
        shape_count = self._shapes.stop - self._shapes.start
        data = np.column_stack([sample.counts[periods], sample.lagged_counts[periods, 0]])
        columns = [] if self.max_innovation else build_mean_columns(sample, periods, 0, lag_count)
        link_mask = (
            [False] * lag_count + ([] if self.max_innovation else [True]) + [False] * shape_count
        )
        columns += [
            (input_index, 1.0) for input_index, is_mean in enumerate(link_mask) if not is_mean
        ]
        span = slice(self._shapes.stop)
        offset = get_offsets(sample, periods, {lag_count: 0})
        return RegressionData.from_periods(
            span, periods, data, columns, self.equation.link, link_mask, offset
        )

    @override
    def build_regressions(self, params: Array) -> list[RegressionData]:
        return [self._regression]

    @override
    def iter_start_params(self, data: RegressionData) -> Iterator[Array]:
        lag_count = len(self.sample.lags)
        for coefficient_sum in (
            _NONPARAMETRIC_STARTS
            if self.max_innovation
            else iter_start_coefficient_sums(self.sample, 0)
        ):
            coefficients = np.full(lag_count, coefficient_sum / max(lag_count, 1))
            innovations = np.round(np.maximum(data.data[:, 0] - data.data[:, 1:] @ coefficients, 0))
            if self.max_innovation:
                clipped_innovations = np.minimum(innovations, self.max_innovation).astype(int)
                frequencies = np.bincount(
                    clipped_innovations, data.weights, self.max_innovation + 1
                )
                probabilities = (1 - _UNIFORM_START_WEIGHT) * frequencies / frequencies.sum()
                probabilities += _UNIFORM_START_WEIGHT / len(frequencies)
                yield np.append(coefficients, probabilities[1:])
                continue
            mean, intercept = compute_start_mean_and_intercept(
                self.equation, self.sample, 0, coefficient_sum if lag_count else 0
            )
            shapes = [
                min(shape, _MAX_START_SHAPE)
                for shape in self._family.estimate_start_shapes(
                    innovations[data.inverse_indices], mean
                )
            ]
            covariate_effects = np.zeros(self.equation.mean_term_count - 1)
            yield np.array([intercept, *covariate_effects, *coefficients, *shapes])

    @override
    def compute_moment_conditions(self, params: Array, moments: SecondMoments) -> Array:
        return (
            moments.excess_squares - self.build_innovation(params).compute_variance(moments.means)
        ) * moments.means**2

    @override
    def estimate_moment_shape(self, mean_params: Array, moments: SecondMoments) -> float:
        means = moments.means
        overdispersion = ((moments.excess_squares - means) * means**2).sum() / (means**4).sum()
        return self._family.shape_from_overdispersion(max(overdispersion, 0))

    def compute_mean_jacobian(self, params: Array) -> Array:
        exog = self.sample.panel.covariates.exog
        return compute_mean_jacobian(self.equation.link, self.build_distribution(params), exog)[
            :, 0
        ]

    def estimate_thinning_probability(
        self, params: Array, options: FitOptions | None
    ) -> float | None:
        sample = self.sample
        if not (sample.is_first_order and self.equation.operator_class is BinomialThinning):
            return None
        if options is None or "obs.L1" in options.fixed:
            return float(self.get_coefficients(params).item())
        covariance = np.cov(
            sample.lagged_counts[sample.likelihood_mask, 0], sample.counts[sample.likelihood_mask]
        )
        return float(np.clip(covariance[0, 1] / max(covariance[0, 0], 1e-300), 0, 1))
