"""A score test that entries of a tensor model's Kronecker factors are zero."""

import numpy as np
from scipy import stats

from countmodels._utils._typing import Array
from countmodels.diagnostics._outcomes import HypothesisTest
from countmodels.effects._causality import Restriction
from countmodels.estimation._covariance import (
    get_submatrix,
    invert_positive_definite,
    select_identified,
)
from countmodels.models.multivariate_ingarch._first_stage import fit_margins
from countmodels.models.multivariate_ingarch._penalty import get_spillover_mask
from countmodels.models.multivariate_ingarch._process import VectorProcess
from countmodels.process._fit import Fit
from countmodels.process._panel_covariance import PANEL_COV_TYPE

# The scores' covariance is too noisy with fewer periods than this for each coefficient.
_MIN_PERIODS_PER_COEFFICIENT = 2
_OMITTED_NOTE = "Coefficients that are not identified under the null hypothesis are omitted."


def _compute_efficient_scores(fit: Fit[VectorProcess], positions: list[int]) -> Array:
    """Return each period's scores under the null, less their projection on the nuisance scores.

    A coefficient that can have no effect there, because its other factor is zero, is left out.
    """
    process = fit.process
    equation = fit.process.equation
    null_space = (
        process.fix_unidentified_params(fit.space)
        .fix_params(positions, 0)
        .get_leading_subspace(process.shapes.stop)
    )
    raw = equation.to_raw(fit_margins(process, fit.refit_options, null_space, None).params)
    margins = process.build_marginal_likelihood()
    space = process.to_raw_space(null_space)
    scores = margins.compute_period_scores(raw, margins.compute_derivatives(raw))
    information = margins.expected_information(raw)
    tested_mask = equation.to_raw(np.isin(np.arange(len(null_space)), positions), False)
    nuisance_mask = space.free_mask & ~equation.find_pivots(raw, space)
    nuisance_mask[equation.size :] = False
    combined_mask = tested_mask | nuisance_mask
    combined_mask[combined_mask] = select_identified(
        get_submatrix(information, combined_mask), nuisance_mask[combined_mask]
    )
    tested_mask = tested_mask & combined_mask
    nuisance_mask = nuisance_mask & combined_mask
    projection = np.linalg.solve(
        get_submatrix(information, nuisance_mask), information[np.ix_(nuisance_mask, tested_mask)]
    )
    return np.asarray(scores[:, tested_mask] - scores[:, nuisance_mask] @ projection)


def run_score_test(fit: Fit[VectorProcess], restriction: Restriction) -> HypothesisTest | None:
    """Test that entries of Kronecker factors are zero, or return None if not applicable.

    Those are ratios to an entry that a weak lag determines poorly, so Wald's test seldom rejects.
    The test is two-sided even where they cannot be negative: dependence between the series gives
    the scores a small upward bias, which would make a one-sided test reject too often.
    """
    process = fit.process
    positions, null = restriction
    equation = process.equation
    sample = process.sample
    spillover_mask = equation.drop_leading_entries(
        get_spillover_mask(equation, equation.size + len(fit.params))
    )
    if not (
        any(len(term.factors) > 1 for term in equation.lag_terms)
        and spillover_mask[positions].all()
        and fit.options
        and not fit.options.restrictions
        and fit.panel.has_data
        and fit.cov_type in ("adjusted", PANEL_COV_TYPE)
        and _MIN_PERIODS_PER_COEFFICIENT * len(positions) <= fit.nobs == sample.nobs
    ):
        return None
    scores = _compute_efficient_scores(fit, positions)
    df = scores.shape[1]
    observation_count = sample.likelihood_mask.sum()
    variance = (
        scores.T @ scores * observation_count / (observation_count - fit.space.free_mask.sum())
    )
    if not df or (precision := invert_positive_definite(variance)) is None:
        return None
    total = scores.sum(axis=0)
    notes = [_OMITTED_NOTE] if df < len(positions) else []
    statistic = float(total @ precision @ total)
    pvalue = float(stats.chi2.sf(statistic, df))
    return HypothesisTest("Score test", null, statistic, pvalue, df, notes=notes)
