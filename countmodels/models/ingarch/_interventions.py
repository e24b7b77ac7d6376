"""The strongest intervention at an unknown date in an INGARCH model (Fokianos and Fried, 2010)."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import fft, signal, stats

from countmodels._utils._parallel import ResamplingOptions
from countmodels._utils._typing import Array, Label
from countmodels.data.calendar._labels import format_label_literal
from countmodels.diagnostics._bootstrap import run_parametric_bootstrap
from countmodels.diagnostics._change import (
    compute_orthonormal_basis,
    compute_standardized_residuals,
)
from countmodels.diagnostics._outcomes import compute_bootstrap_pvalue
from countmodels.distributions.links import Link
from countmodels.process._fit import Fit
from countmodels.process._protocols import (
    CountProcess,
    HasBaseline,
    HasDynamics,
    HasLatentLevel,
    HasMeanJacobian,
)

# A date is testable if its score keeps more than these fractions of variance after projection:
# of its own total, plus of the largest total at any date.
_MIN_VARIANCE_FRACTION = 1e-7
_ROUNDING_VARIANCE_FRACTION = 1e-13


class InterventionProcess(CountProcess, HasDynamics, HasMeanJacobian, Protocol):
    """A process of one series whose predictor responds linearly to a new term."""

    @property
    def link(self) -> Link: ...


def compute_score_statistics(process: InterventionProcess, params: Array, decays: Array) -> Array:
    """Return a new term's squared score over its conditional variance, as (decays, periods)."""
    likelihood_mask, residuals, jacobian = compute_standardized_residuals(process, params)
    basis = compute_orthonormal_basis(jacobian)
    distribution = process.build_distribution(params)
    length = len(process.sample.counts)
    rate = (
        process.link.mean_derivative(distribution.mean, distribution.trials)
        / np.sqrt(np.maximum(distribution.var, 1e-300))
    )[likelihood_mask]
    columns = np.zeros((length, 2 + basis.shape[1]))
    columns[likelihood_mask] = rate * np.column_stack(
        [rate, residuals - basis @ (basis.T @ residuals), basis]
    )
    dynamics = (
        process.build_count_dynamics(params)
        if isinstance(process, HasBaseline)
        else process.build_dynamics(params)
    )
    feedback = np.append(1.0, np.zeros(max(dynamics.combined_matrices, default=0)))
    numerator = feedback.copy()
    for lag, total in dynamics.combined_matrices.items():
        feedback[lag] = -dynamics.get_mean_matrix(lag).item()
        if isinstance(process, HasBaseline | HasLatentLevel):
            # A term shifts the baseline, and the level then offsets part of that shift.
            numerator[lag] = -total.item()
    # A term's effect has one shape at every date, so sums over it are correlations.
    terms = decays[:, None] ** np.arange(length)
    responses = signal.lfilter(numerator, feedback, terms)[:, :, None]
    fft_size = fft.next_fast_len(2 * length, True)

    def cross_correlate(values: Array, kernel: Array) -> Array:
        product = fft.rfft(values, fft_size, 0) * fft.rfft(kernel, fft_size, 1).conj()
        return fft.irfft(product, fft_size, 1)[:, :length]

    total_variance = cross_correlate(columns[:, :1], responses**2)[..., 0]
    sums = cross_correlate(columns[:, 1:], responses)
    score = sums[..., 0]
    variance = total_variance - (sums[..., 1:] ** 2).sum(axis=2)
    rounding_variance = _ROUNDING_VARIANCE_FRACTION * total_variance.max(axis=1, keepdims=True)
    testable_mask = variance > _MIN_VARIANCE_FRACTION * total_variance + rounding_variance
    testable_mask &= process.sample.likelihood_mask[:, 0]
    if not process.link.allows_negative:
        testable_mask &= score > 0
    return np.where(testable_mask, score**2 / np.where(testable_mask, variance, 1), 0)


class InterventionCandidate(NamedTuple):
    time: Label
    kind: str
    decay: float
    statistic: float
    pvalue: float
    term: str


def find_strongest_candidate(
    fit: Fit[InterventionProcess], decays: Array, resampling_options: ResamplingOptions
) -> InterventionCandidate:
    """Return the candidate most extreme in the bootstrap. Its p-value allows for the selection."""

    def compute_max_statistics(process: InterventionProcess, params: Array) -> Array:
        return compute_score_statistics(process, params, decays).max(axis=1)

    statistics = compute_score_statistics(fit.process, fit.params, decays)
    pooled = np.vstack(
        [
            statistics.max(axis=1),
            run_parametric_bootstrap(fit, compute_max_statistics, fit.options, resampling_options)[
                0
            ],
        ]
    )
    # The statistics' values only break ties.
    tie_breakers = stats.rankdata(pooled).reshape(pooled.shape) / (pooled.size + 1)
    extremeness = tie_breakers - stats.rankdata(-pooled, "max", axis=0)
    row = extremeness[0].argmax()
    max_extremeness = extremeness.max(axis=1)
    time = fit.panel.time.index[statistics[row].argmax()]
    decay = decays[row]
    time_literal = format_label_literal(time)
    if decay == 1:
        kind = "level shift"
        term = f"step({time_literal})"
    elif decay == 0:
        kind = "spike"
        term = f"pulse({time_literal})"
    else:
        kind = "decaying shift"
        term = f"pulse({time_literal}, decay={decay:g})"
    pvalue = float(compute_bootstrap_pvalue(max_extremeness[0], max_extremeness[1:]))
    return InterventionCandidate(time, kind, decay, statistics[row].max(), pvalue, term)
