"""The parameter layout of a thinning model, and its innovation means and simulation."""

import math
import numbers
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from countmodels._cext.inar import thinning as kernel
from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data
from countmodels._utils._validation import validate_choice, validate_element_count
from countmodels.data._layout import Layout
from countmodels.data._panel import Covariates
from countmodels.distributions.links import LINKS
from countmodels.distributions.links._link import Link
from countmodels.estimation._parameter_space import (
    STATIONARITY_MARGIN,
    ParameterBlock,
    ParameterSpace,
    Role,
    validate_parameter_count,
)
from countmodels.models.inar._operators import THINNING_OPERATORS, ThinningOperator
from countmodels.process._checks import translate_overflow_error, validate_offset
from countmodels.process._lagged import LaggedSample

SHAPE_RANGE = (2.0, 100.0)


@dataclass(frozen=True)
class ThinningEquation:
    """Parameters come term by term, each for every series. A profiled `shape` comes last of all.

    The terms are the innovation mean's intercept and covariates, `feedback_term_count` more of that
    mean, a thinning coefficient for each lag in each regime, and the innovation's shapes.
    """

    layout: Layout
    link: Link
    operator_class: type[ThinningOperator]
    # None if it is profiled.
    shape: float | None
    lags: tuple[int, ...]
    # Zero for a nonparametric innovation, which has no mean parameter.
    mean_term_count: int
    feedback_term_count: int = 0
    regime_count: int = 1

    @classmethod
    def from_options(
        cls, sample: LaggedSample, link: str, thinning: str, shape: float | str
    ) -> ThinningEquation:
        """Build the equation from the user's options."""
        operator_class = THINNING_OPERATORS[
            validate_choice("thinning", thinning, THINNING_OPERATORS)
        ]
        link_function = LINKS[validate_choice("link", link, LINKS)]
        panel = sample.panel
        is_profiled = isinstance(shape, str) and shape == "profile"
        if is_profiled and not operator_class.has_random_coefficient:
            raise InputError(
                f"shape='profile' requires thinning='random_negbin', got thinning={thinning!r}."
            )
        if not (is_profiled or (isinstance(shape, numbers.Real) and 1 < float(shape) < np.inf)):
            raise InputError(f"shape must be a number above 1 or 'profile', got {shape!r}.")
        validate_offset(link_function, panel)
        fixed_shape = None if is_profiled else float(shape)
        return cls(
            panel.layout,
            link_function,
            operator_class,
            fixed_shape,
            sample.lags,
            1 + len(panel.design.names),
        )

    @property
    def is_profiled(self) -> bool:
        return self.shape is None

    @property
    def thinning_slice(self) -> slice:
        """The indices of the thinning coefficients."""
        start = self.layout.size * (self.mean_term_count + self.feedback_term_count)
        return slice(start, start + self.layout.size * self.regime_count * len(self.lags))

    def build_block(
        self, role: Role, terms: list[str], lower: float = -np.inf, upper: float = np.inf
    ) -> ParameterBlock:
        validate_parameter_count(len(terms) * self.layout.size)
        suffixes = [f"[{name}]" for name in self.layout.series_names] if self.layout.modes else [""]
        return ParameterBlock(
            role, [term + suffix for term in terms for suffix in suffixes], lower, upper
        )

    def build_lag_block(self) -> ParameterBlock:
        return self.build_block(
            Role.OBS_LAG, [f"obs.L{lag}" for lag in self.lags], 0, 1 - STATIONARITY_MARGIN
        )

    def build_space(self, covariates: list[str], *extra_blocks: ParameterBlock) -> ParameterSpace:
        """Build the space, with `extra_blocks` between the covariates and a profiled shape."""
        blocks = list(extra_blocks)
        if self.mean_term_count:
            intercepts = self.build_block(Role.INTERCEPT, ["Intercept"], self.link.min_intercept)
            blocks = [
                intercepts,
                self.build_block(Role.COVARIATE, covariates, self.link.min_coefficient),
                *blocks,
            ]
        if self.is_profiled:
            blocks.append(ParameterBlock(Role.SHAPE, ["shape"], *SHAPE_RANGE))
        return ParameterSpace.from_blocks(*blocks)

    def get_terms(self, params: Array, start: int, count: int) -> Array:
        """Return the parameters of `count` terms from `start`, shape (terms, series)."""
        size = self.layout.size
        return params[start * size : (start + count) * size].reshape(count, size)

    def get_coefficients(self, params: Array) -> Array:
        """Return the thinning coefficients, shape (regimes, series, lags)."""
        shape = self.regime_count, len(self.lags), self.layout.size
        return params[self.thinning_slice].reshape(shape).swapaxes(1, 2)

    def build_operator(self, params: Array) -> ThinningOperator:
        return self.operator_class(float(params[-1]) if self.shape is None else self.shape)

    def compute_innovation_means(self, params: Array, covariates: Covariates) -> Array:
        """Return the innovation means, before any feedback from past counts."""
        if not self.mean_term_count:
            probabilities = params[self.thinning_slice.stop : -1 if self.is_profiled else None]
            return covariates.offset + probabilities @ np.arange(1, len(probabilities) + 1)
        terms = self.get_terms(params, 0, self.mean_term_count)
        predictor = terms[0] + (covariates.exog * terms[1:].T).sum(axis=2)
        return self.link.mean(predictor, covariates.offset)

    def draw_paths(
        self,
        params: Array,
        past: Array,
        covariates: Covariates,
        paths: int,
        rng: Generator,
        **innovation: Data,
    ) -> Array:
        """Simulate paths. `innovation` has the kernel's innovation and feedback arguments."""
        thinning = self.build_operator(params)
        shape = (paths, len(past) + len(covariates), past.shape[1])
        validate_element_count(
            math.prod(shape), "That simulation", "Use fewer steps or repetitions."
        )
        counts = np.zeros(shape)
        counts[:, : len(past)] = past
        has_exposure = np.isfinite(covariates.offset)
        with translate_overflow_error():
            kernel.simulate(
                thinning.name,
                thinning.shape,
                lags=np.array(self.lags, np.intp),
                coefficients=np.ascontiguousarray(self.get_coefficients(params)),
                means=np.where(
                    has_exposure, self.compute_innovation_means(params, covariates), np.nan
                ),
                counts=counts,
                rng=rng,
                **innovation,
            )
        return counts[:, len(past) :]

    def describe(self) -> dict[str, str]:
        name = self.operator_class.name
        if self.operator_class.has_random_coefficient and self.shape is not None:
            return {"Thinning": f"{name} ({self.shape:g})"}
        return {"Thinning": name}
