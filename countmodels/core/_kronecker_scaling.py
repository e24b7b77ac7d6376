"""Rescaling of Kronecker factors for summaries and plots."""

from dataclasses import replace

import numpy as np

from countmodels._utils._typing import Array
from countmodels.estimation._covariance import compute_matrix_root
from countmodels.process._fit import Fit
from countmodels.process._protocols import MultivariateProcess
from countmodels.process._tables import ParameterTable, normalize_kronecker_factors

# A factor is rescaled once an entry is this many times its leading one.
_MAX_ENTRY_RATIO = 1.5


class RescaledParameters:
    """The parameters, followed by any rescaled Kronecker factors."""

    def __init__(self, fit: Fit[MultivariateProcess]) -> None:
        self._fit = fit
        self._rescaled_indices: dict[str, Array] = {}
        self._products: list[list[Array]] = []
        values = [fit.params]
        self._sources = [np.arange(len(fit.params))]
        for factors in fit.process.get_kronecker_products():
            entries = [table.to_frame(fit.params).to_numpy().ravel() for table in factors]
            if (
                max(np.abs(factor_values).max() for factor_values in entries[:-1])
                <= _MAX_ENTRY_RATIO
            ):
                continue
            self._products.append([])
            for table, factor_values in zip(factors, entries, strict=True):
                indices = sum(map(len, values)) + np.arange(len(factor_values))
                self._products[-1].append(indices)
                self._rescaled_indices[table.title] = indices.reshape(table.param_indices.shape)
                values.append(factor_values)
                self._sources.append(table.param_indices.ravel())
        self._unscaled_values = np.concatenate(values)
        self.values = normalize_kronecker_factors(
            self._unscaled_values, self._unscaled_values, self._products
        )[0]

    @property
    def rescaled_titles(self) -> list[str]:
        return list(self._rescaled_indices)

    def remap_table(self, table: ParameterTable) -> ParameterTable:
        """Return `table` with indices into `values`."""
        return replace(
            table, param_indices=self._rescaled_indices.get(table.title, table.param_indices)
        )

    def compute_bse_and_markers(self, alpha: float) -> tuple[Array, Array]:
        fit = self._fit
        sources = np.concatenate(self._sources)
        standard_errors = np.append(fit.bse, np.nan)[sources]
        rescaled_span = slice(len(fit.params), None)
        if self._products:
            source_indices, inverse_indices = np.unique(sources[rescaled_span], return_inverse=True)
            # A leading entry, at -1, is fixed.
            valid_mask = (source_indices >= 0) & ~np.isnan(fit.bse[source_indices])
            root = np.zeros((len(source_indices), valid_mask.sum()))
            root[valid_mask] = compute_matrix_root(
                fit.cov[np.ix_(source_indices[valid_mask], source_indices[valid_mask])]
            )
            perturbations = np.pad(root[inverse_indices].T, [(0, 0), (len(fit.params), 0)])
            _, rescaled_perturbations = normalize_kronecker_factors(
                self._unscaled_values, perturbations, self._products
            )
            norms = np.linalg.norm(rescaled_perturbations, axis=0)
            standard_errors[rescaled_span] = np.where(norms > 0, norms, np.nan)[rescaled_span]
        with np.errstate(divide="ignore", invalid="ignore"):
            one_sided_pvalues = fit.compute_one_sided_pvalues(self.values / standard_errors)
        one_sided = np.append(fit.one_sided_mask, False)[sources]
        on_boundary = np.append(fit.on_boundary, False)[sources]
        significant = np.where(one_sided, one_sided_pvalues, 2 * one_sided_pvalues) < alpha
        return standard_errors, np.where(significant, "*", np.where(on_boundary, "b", " "))
