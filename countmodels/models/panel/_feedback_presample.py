"""The pre-sample mean estimator of the linear feedback model (Blundell et al. 2002).

The log of an entity's mean count in the pre-sample periods replaces its fixed effect, with a dummy
for a mean of zero. The other periods are fitted by Poisson quasi-likelihood.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from countmodels._utils._exceptions import ConvergenceWarning, InputError
from countmodels._utils._typing import Array
from countmodels.models.panel._feedback_sample import (
    FeedbackFit,
    FeedbackSample,
    apply_jackknife,
    compute_effective_df,
    divide_or_zero,
    estimate_conditional_dispersion,
    invert_scaled,
    validate_identified,
)

_MAX_ITERATIONS = 200
_MAX_HALVINGS = 40
# The search ends when the predicted decrease in the deviance, per event, is below this.
_TOLERANCE = 1e-15


class ScoringTerms(NamedTuple):
    """The parts of a scoring step. `jacobian` is that of the means, net of the intercepts."""

    jacobian: Array
    inverse_information: Array
    step: Array
    intercept_step: Array
    decrement: float


@dataclass(frozen=True)
class PresampleRegression:
    """The rows of the regression. Each of `group_codes`, a period or 0, has its own intercept."""

    counts: Array
    exog: Array
    lagged_counts: Array
    offset: Array
    group_codes: Array

    def compute_means(self, params: Array, intercepts: Array) -> tuple[Array, Array]:
        """Return the conditional means and the arrival rates."""
        coefficients, lag_coefficients = np.split(params, [self.exog.shape[1]])
        rates = np.exp(self.exog @ coefficients + self.offset + intercepts[self.group_codes])
        return self.lagged_counts @ lag_coefficients + rates, rates

    def compute_deviance(self, params: Array, intercepts: Array) -> float:
        """Return half the Poisson deviance, which is infinite unless every mean is positive."""
        with np.errstate(over="ignore", invalid="ignore"):
            means, _ = self.compute_means(params, intercepts)
            return float(special.kl_div(self.counts, means).sum()) if means.min() > 0 else np.inf

    def sum_groups(self, values: Array) -> Array:
        return np.bincount(self.group_codes, values)

    def compute_scoring_terms(self, params: Array, intercepts: Array) -> ScoringTerms:
        means, rates = self.compute_means(params, intercepts)
        jacobian = np.column_stack([self.exog * rates[:, None], self.lagged_counts])
        proportions = rates / means
        intercept_information = self.sum_groups(proportions * rates)
        loadings = np.column_stack([self.sum_groups(proportions * column) for column in jacobian.T])
        loadings = divide_or_zero(loadings, intercept_information[:, None])
        jacobian -= rates[:, None] * loadings[self.group_codes]
        relative_errors = self.counts / means - 1
        inverse_information = invert_scaled(jacobian.T @ (jacobian / means[:, None]))
        score = relative_errors @ jacobian
        intercept_score = self.sum_groups(relative_errors * rates)
        step = inverse_information @ score
        own_step = divide_or_zero(intercept_score, intercept_information)
        return ScoringTerms(
            jacobian=jacobian,
            inverse_information=inverse_information,
            step=step,
            intercept_step=own_step - loadings @ step,
            decrement=score @ step + intercept_score @ own_step,
        )

    def maximize(self, params: Array, intercepts: Array) -> tuple[Array, Array, bool]:
        """Return the parameters and the intercepts from Fisher scoring, and if it converged."""
        deviance = self.compute_deviance(params, intercepts)
        tolerance = _TOLERANCE * self.counts.sum()
        for _ in range(_MAX_ITERATIONS):
            terms = self.compute_scoring_terms(params, intercepts)
            if terms.decrement < tolerance:
                return params + terms.step, intercepts + terms.intercept_step, True
            for step_size in 0.5 ** np.arange(_MAX_HALVINGS):
                trial = (
                    params + step_size * terms.step,
                    intercepts + step_size * terms.intercept_step,
                )
                if (trial_deviance := self.compute_deviance(*trial)) < deviance + tolerance:
                    break
            else:
                break
            params, intercepts = trial
            deviance = trial_deviance
        return params, intercepts, False


def _build_presample_terms(sample: FeedbackSample, period_count: int) -> Array:
    """Return each entity's log pre-sample mean (0 for a mean of 0), and the dummy for 0."""
    means = divide_or_zero(
        sample.counts[:period_count].sum(axis=0), sample.observed_mask[:period_count].sum(axis=0)
    )
    return np.column_stack([np.log(np.where(means > 0, means, 1)), means == 0])


def _select_rows(sample: FeedbackSample, period_count: int, time_effects: bool) -> Array:
    row_mask = sample.complete_mask & sample.observed_mask[:period_count].any(axis=0)
    row_mask[:period_count] = False
    if time_effects:
        row_mask &= (sample.counts * row_mask).any(axis=1, keepdims=True)
    if not (sample.counts * row_mask).any() or sample.count_clusters(row_mask) < 2:
        raise InputError(
            f"A pre-sample of {period_count} of the {len(row_mask)} periods leaves fewer than 2 "
            "clusters with rows in both parts, or no positive count. Use a shorter pre-sample."
        )
    return row_mask


def fit_feedback_presample(
    sample: FeedbackSample,
    presample_period_count: int,
    *,
    time_effects: bool = True,
    jackknife: bool = True,
) -> FeedbackFit:
    """Estimate the linear feedback model with the first periods as the pre-sample.

    `sample.lags` may be empty, and the pre-sample's covariates are not used. The parameters are the
    covariates, ``log_presample``, ``presample_zero`` if it varies, and the lags. An entity without
    a pre-sample row is left out. `jackknife` is as in `fit_feedback_gmm`.
    """
    row_mask = _select_rows(sample, presample_period_count, time_effects)
    period_indices, entity_indices = np.nonzero(row_mask)
    entity_terms = _build_presample_terms(sample, presample_period_count)
    term_names = ["log_presample", "presample_zero"]
    if not entity_terms[entity_indices, 1].any():
        entity_terms = entity_terms[:, :1]
        term_names.pop()
    names = (*sample.exog_names, *term_names, *sample.lag_names)
    exog = np.column_stack([sample.exog[row_mask], entity_terms[entity_indices]])
    exog_means = exog.mean(axis=0)
    regression = PresampleRegression(
        counts=sample.counts[row_mask],
        exog=exog - exog_means,
        lagged_counts=sample.lagged_counts[row_mask],
        offset=sample.offset[row_mask],
        group_codes=period_indices if time_effects else np.zeros_like(period_indices),
    )

    params = np.zeros(len(names))
    factors = divide_or_zero(
        regression.sum_groups(regression.counts), regression.sum_groups(np.exp(regression.offset))
    )
    intercepts = np.log(np.where(factors > 0, factors, 1))
    _, rates = regression.compute_means(params, intercepts)
    raw_columns = np.column_stack([regression.exog * rates[:, None], regression.lagged_counts])
    validate_identified(
        regression.compute_scoring_terms(params, intercepts).jacobian,
        (raw_columns**2).sum(axis=0),
        names,
    )
    params, intercepts, converged = regression.maximize(params, intercepts)

    means, _ = regression.compute_means(params, intercepts)
    terms = regression.compute_scoring_terms(params, intercepts)
    cluster_count = sample.count_clusters(row_mask)
    dispersion = estimate_conditional_dispersion(regression.counts, means, 1)

    def to_grid(values: Array) -> Array:
        grid = np.zeros(row_mask.shape + values.shape[1:])
        grid[row_mask] = values
        return grid

    def sum_clusters(values: Array) -> Array:
        return sample.sum_clusters(to_grid(values).sum(axis=0))

    row_influences = terms.jacobian @ terms.inverse_information / means[:, None]
    influences = sum_clusters(row_influences * (regression.counts - means)[:, None])
    if jackknife:
        leverages = to_grid(row_influences).transpose(1, 2, 0) @ to_grid(terms.jacobian).swapaxes(
            0, 1
        )
        influences = apply_jackknife(influences, sample.sum_clusters(leverages))
        variances = means + dispersion * means**2
        df = compute_effective_df(sum_clusters(row_influences**2 * variances[:, None]))
    else:
        influences *= np.sqrt(cluster_count / (cluster_count - 1))
        df = np.full(len(names), cluster_count - 1.0)

    coefficients = params[: exog.shape[1]]
    reference_intercept = intercepts[regression.group_codes].max()
    log_entity_factors = entity_terms @ coefficients[len(sample.exog_names) :]
    log_entity_factors += reference_intercept - exog_means @ coefficients
    time_factors = np.ones(len(row_mask))
    if time_effects:
        time_factors[:] = np.nan
        time_factors[period_indices] = np.exp(intercepts[period_indices] - reference_intercept)
    message = "The pre-sample mean estimator did not converge. Use fewer obs_lags or covariates."
    return FeedbackFit(
        names=names,
        params=params,
        cov=influences.T @ influences,
        df=df,
        entity_factors=np.where(row_mask.any(axis=0), np.exp(log_entity_factors), np.nan),
        entity_factor_shapes=np.full(row_mask.shape[1], np.inf),
        time_factors=time_factors,
        fitted_means=np.where(row_mask, to_grid(means), np.nan),
        dispersion=dispersion,
        nobs=len(means),
        cluster_count=cluster_count,
        converged=converged,
        warnings=() if converged else ((message, ConvergenceWarning),),
    )
