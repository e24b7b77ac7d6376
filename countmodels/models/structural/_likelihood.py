"""The likelihood of the unobserved components model, from its filter."""

from functools import cached_property
from typing import override

import numpy as np

from countmodels._utils._typing import Array
from countmodels.estimation._estimator import Likelihood
from countmodels.models.structural._equation import FilterInputs, StructuralEquation
from countmodels.process._sample import Sample

_RELATIVE_STEP = 1e-4
_MIN_STEP_SCALE = 1e-2


class StructuralLikelihood(Likelihood):
    """The likelihood given the coefficients. Its derivatives are finite differences."""

    def __init__(self, equation: StructuralEquation, sample: Sample) -> None:
        self.equation = equation
        self.sample = sample
        self.space = equation.space

    @cached_property
    def centre(self) -> Array:
        """The covariates' origin in the kernel's derivatives, which keeps them well conditioned."""
        return self.sample.panel.covariates.exog[0, 0]

    @cached_property
    def inputs(self) -> FilterInputs:
        """The inputs of the whole sample. The counts that are held back update the state."""
        panel = self.sample.panel
        limits = panel.counts, panel.counts if panel.upper is None else panel.upper
        return self.equation.build_inputs(panel.covariates, 0, self.centre, limits)

    @cached_property
    def separation_signs(self) -> Array:
        """For each covariate, -1 if only its lowest value has positive counts, 1 if only its
        highest has, and otherwise 0.
        """
        sample = self.sample
        exog = sample.panel.covariates.exog[sample.likelihood_mask[:, 0], 0]
        with_events = exog[sample.observed.upper_limits[sample.likelihood_mask] > 0]
        return (with_events == exog.max(axis=0)).all(axis=0) * 1.0 - (
            with_events == exog.min(axis=0)
        ).all(axis=0)

    def run_filter(self, params: Array) -> tuple[Array, Array, Array]:
        """Return each period's term, and the centred coefficients' score and information."""
        state = self.equation.build_prior_state(params)
        loglikes, score, information = self.equation.build_filter(
            params, self.inputs, state
        ).compute_likelihood()
        loglikes[: self.sample.hold_back] = 0
        return loglikes, score, information

    @override
    def loglikeobs(self, params: Array) -> Array:
        return self.run_filter(params)[0]

    @override
    def score_obs(self, params: Array) -> Array:
        scales = np.maximum(np.abs(params), _MIN_STEP_SCALE)
        scales[self.equation.coefficients] = 1 / np.maximum(
            np.abs(self.inputs.design).max(axis=0), 1e-100
        )
        columns = []
        for index, step in enumerate(np.diag(_RELATIVE_STEP * scales)):
            low = np.maximum(params - step, self.space.lower)
            high = np.minimum(params + step, self.space.upper)
            columns.append((self.loglikeobs(high) - self.loglikeobs(low)) / (high - low)[index])
        return np.column_stack(columns)
