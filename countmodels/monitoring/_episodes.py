"""Classification of counts as outbreak or non-outbreak.

Each series follows a two-state hidden Markov model. Its p-values are uniform in the non-outbreak
state, and concentrated near zero in an outbreak. So a run of high counts is an outbreak though none
is extreme, while an isolated high count is usually noise, and stays in the fit.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from countmodels._cext.monitoring import episodes as kernel
from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array
from countmodels.estimation._maximize import FitOptions, Solution
from countmodels.estimation._moments import compute_column_means
from countmodels.monitoring._baseline import Baseline, BaselineFit, BaselinePredictive
from countmodels.process._protocols import CountProcess

# The probabilities that an outbreak starts, and that it continues.
_ENTRY_PROBABILITY = 0.01
_STAY_PROBABILITY = 0.85
# In an outbreak, this power of a p-value is uniform. A cold start uses the second power, which
# flags milder runs too: outbreaks that are still in the fit make each other look mild.
_OUTBREAK_POWER = 0.1
_INITIAL_OUTBREAK_POWER = 0.3
# A count with a p-value below this is left out of the fit, even if it is isolated.
_EXCLUSION_PVALUE = 0.002
# A count is masked in the lags if its outbreak probability or p-value is beyond these thresholds.
_MASKING_PROBABILITY = 0.3
_MASKING_PVALUE = 0.01
# What each parameter of the lags must add to the log-likelihood, as in Hannan and Quinn's rule.
_LAG_PENALTY = 1.7
# The maximum rounds of fitting and classifying: from a cold start, and from the last fit's mask.
_COLD_ROUNDS = 12
_WARM_ROUNDS = 3
# Limits that keep the likelihood ratios and normal scores finite.
_MIN_LOG_PVALUE = -300
_MAX_LOG_LIKELIHOOD_RATIO = 30
_MIN_LOG_TAIL_DIFFERENCE = 1e-9
_MIN_MID_PVALUE = 1e-4
_MAX_AUTOCORRELATION = 0.9
_INITIAL_OUTBREAK_PROBABILITY = 0.1
# A count is classified as an outbreak above this probability.
CLASSIFICATION_PROBABILITY = 0.5


class OutbreakEvidence(NamedTuple):
    """Each count's p-value and normal score, and its log likelihood ratio for an outbreak."""

    pvalues: Array
    scores: Array
    log_ratios: Array

    @classmethod
    def from_counts(
        cls, predictive: BaselinePredictive, counts: Array, power: float = _OUTBREAK_POWER
    ) -> OutbreakEvidence:
        filled_counts = np.nan_to_num(counts)
        log_at_least, log_above = np.maximum(
            predictive.logsf(np.array([filled_counts - 1, filled_counts])), _MIN_LOG_PVALUE
        )
        log_ratio = np.minimum(log_above - log_at_least, -_MIN_LOG_TAIL_DIFFERENCE)
        log_likelihood_ratios = (power - 1) * log_at_least + np.log(
            np.expm1(power * log_ratio) / np.expm1(log_ratio)
        )
        missing_mask = np.isnan(counts + log_likelihood_ratios)
        pvalues = np.where(
            missing_mask, np.nan, np.where(filled_counts > 0, np.exp(log_at_least), 1)
        )
        mid_pvalues = np.clip(
            (np.exp(log_at_least) + np.exp(log_above)) / 2, _MIN_MID_PVALUE, 1 - _MIN_MID_PVALUE
        )
        scores = np.where(missing_mask, np.nan, -special.ndtri(mid_pvalues))
        # After masked counts the scores are correlated, and each is less informative.
        return cls(
            pvalues, scores, np.where(missing_mask, 0, log_likelihood_ratios / predictive.variance)
        )

    def estimate_run_length(self, baseline_mask: Array) -> Array:
        """Return each series' number of non-outbreak periods per effectively independent one."""
        scores = np.where(baseline_mask, self.scores, np.nan)
        pair_mask = ~np.isnan(scores[1:] + scores[:-1])
        scores = np.nan_to_num(scores - compute_column_means(scores))
        sum_of_squares = (scores[1:] ** 2 + scores[:-1] ** 2).sum(axis=0, where=pair_mask) / 2
        correlation = (scores[1:] * scores[:-1]).sum(axis=0) / np.maximum(sum_of_squares, 1e-300)
        # Subtract one standard error.
        correlation = np.clip(
            correlation - 1 / np.sqrt(pair_mask.sum(axis=0) + 1), 0, _MAX_AUTOCORRELATION
        )
        return (1 + correlation) / (1 - correlation)

    def compute_probabilities(
        self, run_length: Array | float, initial_probabilities: Array | None = None
    ) -> Array:
        """Return outbreak probabilities: filtered from any `initial_probabilities`, or smoothed."""
        start = (
            np.full(self.pvalues.shape[1], _INITIAL_OUTBREAK_PROBABILITY)
            if initial_probabilities is None
            else initial_probabilities
        )
        ratios = np.ascontiguousarray(
            np.exp(np.minimum(self.log_ratios / run_length, _MAX_LOG_LIKELIHOOD_RATIO))
        )
        return kernel.compute_outbreak_probabilities(
            ratios, start, _ENTRY_PROBABILITY, _STAY_PROBABILITY, initial_probabilities is None
        )


class ClassifiedFit(NamedTuple):
    """A baseline, the mask of excluded counts, and the last period's outbreak probabilities."""

    baseline: Baseline
    outbreak_mask: Array
    probabilities: Array
    run_length: Array
    baseline_fit: BaselineFit
    solution: Solution | None


def _try_solve(baseline_fit: BaselineFit, start: Solution | None) -> Solution | None:
    try:
        return baseline_fit.solve(None if start is None else start.params)
    except InputError:
        return None


def _select_lag_model(
    baseline_fit: BaselineFit, solution: Solution | None, run_length: Array
) -> tuple[BaselineFit, Solution | None, Baseline]:
    """Drop lags that explain nothing: they are unidentified, and their estimates are unstable."""
    if (
        not baseline_fit.lag_param_count
        or (static_solution := _try_solve(static_fit := baseline_fit.fix_lag_params(), solution))
        is None
    ):
        return baseline_fit, solution, baseline_fit.build_baseline(solution, run_length)
    if (
        solution is not None
        and solution.value > static_solution.value + _LAG_PENALTY * baseline_fit.lag_param_count
    ):
        baseline = baseline_fit.build_baseline(solution, run_length)
        if not baseline.is_unstable:
            return baseline_fit, solution, baseline
    return static_fit, static_solution, static_fit.build_baseline(static_solution, run_length)


def fit_and_classify(
    process: CountProcess, options: FitOptions, outbreak_mask: Array | None, dropped_mask: Array
) -> ClassifiedFit:
    """Alternate fitting and classifying, from any `outbreak_mask`. Never use `dropped_mask` counts.

    Lags would absorb an outbreak, so a cold start begins without them.
    """
    counts = np.where(dropped_mask, np.nan, process.sample.counts)
    zeros = np.zeros(dropped_mask.shape[1])
    is_cold = outbreak_mask is None
    solution = None
    outbreak_mask = np.zeros(counts.shape, bool) if outbreak_mask is None else outbreak_mask
    for is_initial_pass in [True, False] if is_cold else [False]:
        solution = None
        rounds = _COLD_ROUNDS if is_cold else _WARM_ROUNDS
        for remaining_rounds in reversed(range(rounds)):
            baseline_fit = BaselineFit(process, options, outbreak_mask | dropped_mask)
            baseline_fit = baseline_fit.fix_lag_params() if is_initial_pass else baseline_fit
            solution = _try_solve(baseline_fit, solution)
            predictive = baseline_fit.build_baseline(solution).build_predictive(
                process, outbreak_mask | dropped_mask
            )
            evidence = OutbreakEvidence.from_counts(
                predictive, counts, _INITIAL_OUTBREAK_POWER if is_initial_pass else _OUTBREAK_POWER
            )
            run_length = (
                zeros + 1 if is_initial_pass else evidence.estimate_run_length(~outbreak_mask)
            )
            probabilities = evidence.compute_probabilities(run_length)
            new_mask = (
                (probabilities > CLASSIFICATION_PROBABILITY)
                | (evidence.pvalues < _EXCLUSION_PVALUE)
            ) & ~np.isnan(counts)
            if np.array_equal(new_mask, outbreak_mask) or not remaining_rounds:
                break
            outbreak_mask = new_mask
    baseline_fit, solution, baseline = _select_lag_model(baseline_fit, solution, run_length)
    return ClassifiedFit(
        baseline, outbreak_mask, probabilities[-1], run_length, baseline_fit, solution
    )


def evaluate_new_periods(
    process: CountProcess, classified_fit: ClassifiedFit, dropped_mask: Array
) -> tuple[BaselinePredictive, Array, Array]:
    """Return the distributions, p-values and outbreak probabilities after the fitted periods."""
    origin = len(dropped_mask)
    baseline = classified_fit.baseline
    counts = process.sample.panel.counts[origin:]
    new_rows = slice(origin, None)
    excluded_mask = np.vstack(
        [classified_fit.outbreak_mask | dropped_mask, np.zeros(counts.shape, bool)]
    )
    excluded_mask[origin - 1] |= classified_fit.probabilities > _MASKING_PROBABILITY
    while True:
        predictive = baseline.build_predictive(process, excluded_mask).select_rows(new_rows)
        evidence = OutbreakEvidence.from_counts(predictive, counts)
        probabilities = evidence.compute_probabilities(
            classified_fit.run_length, classified_fit.probabilities
        )
        suspect_mask = (
            (probabilities > _MASKING_PROBABILITY) | (evidence.pvalues < _MASKING_PVALUE)
        ) & ~np.isnan(counts)
        # A period's mask depends only on earlier ones, so each round fixes at least one more.
        if not len(baseline.squared_impulse_responses) or np.array_equal(
            suspect_mask, excluded_mask[new_rows]
        ):
            return predictive, evidence.pvalues, probabilities
        excluded_mask[new_rows] = suspect_mask
