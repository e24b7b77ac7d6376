"""Granger causality tests between single series of a tensor."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Labels
from countmodels._utils._validation import format_names
from countmodels.diagnostics._outcomes import HypothesisTest
from countmodels.effects._causality import (
    Restriction,
    run_causality_test,
    run_wald_test,
    select_series,
)
from countmodels.effects._innovations import get_penalized_mask
from countmodels.estimation._covariance import (
    get_submatrix,
    invert_positive_definite,
    select_identified,
)
from countmodels.process._fit import Fit
from countmodels.process._protocols import MultivariateProcess, validate_dynamics

_MAX_LISTED_SERIES = 6
_PRODUCT_NOTE = (
    "Each effect is a product of Kronecker factors' entries, tested by the delta method."
)
_BONFERRONI_NOTE = (
    "The statistic is that of the most significant pair, and its p-value has a Bonferroni "
    "correction for {} pairs."
)


def _get_pair_param_indices(
    fit: Fit[MultivariateProcess], responses: Array, impulses: Array, factor_titles: set[str]
) -> list[int]:
    """Return the free parameters in the lagged effect of each of `impulses` on its response."""
    layout = fit.panel.layout
    response_levels = np.array(np.unravel_index(responses, layout.shape))
    impulse_levels = np.array(np.unravel_index(impulses, layout.shape))
    indices: list[int] = []
    for table in fit.process.build_spillover_tables():
        if table.rows.nlevels > 1:
            indices += table.param_indices[responses, impulses].tolist()
            continue
        axis = layout.get_axis(table.rows.name)
        entries = table.param_indices[response_levels[axis], impulse_levels[axis]]
        # An additive effect links only the series that share their levels of the other modes.
        linked_mask = np.delete(response_levels == impulse_levels, axis, 0).all(axis=0)
        indices += entries[linked_mask | (table.title in factor_titles)].tolist()
    return [index for index in dict.fromkeys(indices) if index >= 0 and fit.space.free_mask[index]]


def _test_products(
    fit: Fit[MultivariateProcess], restriction: Restriction, responses: Array, impulses: Array
) -> HypothesisTest:
    """Run a Wald test of each pair's entries in the lag matrices, and combine the pairs.

    Entries of different pairs share factors, so their joint Wald statistic is not chi-squared.
    """
    indices = restriction.param_indices

    def compute_entries(params: Array) -> Array:
        dynamics = validate_dynamics(fit.process).build_dynamics(params)
        matrices = [*dynamics.obs.values(), *dynamics.mean.values()]
        return np.column_stack([matrix[responses, impulses] for matrix in matrices])

    entries = compute_entries(fit.params)
    # The entries are linear in each parameter, so a unit step gives the exact derivative.
    unit_steps = (np.arange(len(fit.params)) == index for index in indices)
    jacobians = np.stack([compute_entries(fit.params + step) - entries for step in unit_steps], -1)
    covariances = jacobians @ np.nan_to_num(fit.cov[np.ix_(indices, indices)]) @ jacobians.mT
    is_one_sided = fit.one_sided_mask[indices].all()
    tests = []
    for estimates, covariance in zip(entries, covariances, strict=True):
        tested_mask = select_identified(covariance, estimates != 0)
        precision = invert_positive_definite(get_submatrix(covariance, tested_mask))
        if precision is None or (estimates.any() and not tested_mask.any()):
            raise InputError(
                "The effects to test have no positive definite covariance. See the notes in the "
                "summary, or try cov_type='fisher'."
            )
        if not tested_mask.any():
            tests.append(HypothesisTest("Wald test", restriction.null, 0.0, 1.0, len(estimates)))
            continue
        one_sided_mask = np.full(len(precision), is_one_sided)
        tests.append(
            run_wald_test(restriction.null, estimates[tested_mask], precision, one_sided_mask, True)
        )
    test = min(tests, key=lambda pair_test: pair_test.pvalue)
    test = replace(test, notes=[_PRODUCT_NOTE, *test.notes])
    if len(tests) == 1:
        return test
    names = np.array(fit.panel.layout.series_names, object)
    table = pd.DataFrame(
        [(pair_test.statistic, pair_test.df, pair_test.pvalue) for pair_test in tests],
        pd.Index(names[impulses] + " on " + names[responses], name="effect"),
        ["statistic", "df", "pvalue"],
    )
    notes = [*test.notes, _BONFERRONI_NOTE.format(len(tests))]
    return replace(test, pvalue=min(len(tests) * test.pvalue, 1.0), table=table, notes=notes)


def run_cell_causality_test(
    fit: Fit[MultivariateProcess],
    caused: Labels,
    causing: Labels,
    test_zeros: Callable[[Restriction], HypothesisTest],
) -> HypothesisTest:
    """Test that no series of `causing` has a lagged effect on another series of `caused`.

    Where each effect is one parameter, the test is the model's `test_zeros`.
    """
    layout = fit.panel.layout
    names = np.array(layout.series_names, object)
    pair_mask = ~np.eye(layout.size, dtype=bool)
    target = "another series"
    source = "no series helps"
    if caused is not None:
        targets = select_series(layout, "caused", caused)
        pair_mask &= np.isin(np.arange(layout.size), targets)[:, None]
        target = format_names(names[targets], _MAX_LISTED_SERIES)
    if causing is not None:
        sources = select_series(layout, "causing", causing)
        pair_mask &= np.isin(np.arange(layout.size), sources)
        source = f"{format_names(names[sources], _MAX_LISTED_SERIES)} does not help"
    responses, impulses = np.nonzero(pair_mask)
    factor_titles = {
        table.title for tables in fit.process.get_kronecker_products() for table in tables
    } & {table.title for table in fit.process.build_spillover_tables()}
    indices = _get_pair_param_indices(fit, responses, impulses, factor_titles)
    if not indices:
        raise InputError(
            f"The model has no free effects of causing={causing!r} on caused={caused!r}. Name "
            "different series, or fit a model with effects across series."
        )
    restriction = Restriction(indices, f"{source} to predict {target}")
    # `test_zeros` raises the model's error for penalized effects.
    if not factor_titles or get_penalized_mask(fit.process).any():
        return test_zeros(restriction)
    return run_causality_test(
        fit, restriction, partial(_test_products, responses=responses, impulses=impulses)
    )
