"""The bias-reduced clustered covariance (CR2), with its effective degrees of freedom.

It follows Bell and McCaffrey (2002) and Pustejovsky and Tipton (2018), in the space of the
coefficients so that its cost is linear in the rows. In the working model, a count of cluster g has
the variance ``v[g] * mean``. `v` is linear in the cluster's size, since a shock multiplies the
mean, and its slope is estimated.

All arrays are in coordinates in which the information is the identity. The time effects are taken
to be orthogonal to each other, which is exact if the means are an entity's times a period's factor.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from countmodels._utils._typing import Array
from countmodels._utils._validation import iter_chunks
from countmodels.models.panel._absorbed import AbsorbedFit, compute_gram
from countmodels.models.panel._cluster import Clusters
from countmodels.models.panel._reference_df import compute_critical_value, match_student_df

# Only this many clusters are adjusted: those with the highest leverage.
_MAX_ADJUSTED_CLUSTERS = 200
# For degrees of freedom, all but this many clusters add a constant to the variance estimate.
_MAX_DF_CLUSTERS = 60
# If a cluster's residuals keep less of its variance in some direction, that variance is imputed.
_MIN_RESIDUAL_PROPORTION = 0.05
# An eigenvalue of a cluster's information below this fraction of the largest is zero.
_RANK_TOLERANCE = 1e-10
# The other clusters cannot supply a direction in which they have less information than this.
_MIN_DONOR_INFORMATION = 1e-9
# The candidate proportions of a typical cluster's variance that grow with its size.
_SHOCK_PROPORTIONS = (0, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99)
_MAX_WORKING_MODEL_CLUSTERS = 20_000
# The number of temporary arrays for a chunk of the design.
_CHUNK_COPIES = 3


def _transpose(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def _compose(eigenvectors: Array, eigenvalues: Array) -> Array:
    return np.asarray((eigenvectors * eigenvalues[..., None, :]) @ _transpose(eigenvectors))


def _trace(matrices: Array) -> Array:
    return np.asarray(np.trace(matrices, axis1=-2, axis2=-1))


def _estimate_variance_factors(sizes: Array, squares: Array, expected_squares: Array) -> Array:
    """Return `v`, by the Gaussian likelihood of the clusters' squared scores."""
    valid_clusters = np.flatnonzero(expected_squares > _RANK_TOLERANCE * expected_squares.max())
    valid_clusters = valid_clusters[:: len(valid_clusters) // _MAX_WORKING_MODEL_CLUSTERS + 1]
    ratios = squares[valid_clusters] / expected_squares[valid_clusters]
    if not ratios.any():
        return np.ones(len(sizes))
    relative_sizes = sizes / np.median(sizes[valid_clusters])
    proportions = np.array(_SHOCK_PROPORTIONS)[:, None]
    factors = 1 - proportions + proportions * relative_sizes[valid_clusters]
    deviances = np.log((ratios / factors).mean(axis=1)) + np.log(factors).mean(axis=1)
    proportion = _SHOCK_PROPORTIONS[deviances.argmin()]
    return np.asarray(1 - proportion + proportion * relative_sizes)


class _Imputation(NamedTuple):
    """A cluster's unobserved score is `transform` times each other cluster's adjusted score.

    `fallback` is the working covariance in the directions that no other cluster supplies.
    """

    transform: Array
    fallback: Array


class _ScoreMoments(NamedTuple):
    """The working covariances of the adjusted scores of some contrasts.

    `covariances` is (clusters, clusters, contrasts, contrasts). `cross_covariances`, (clusters,
    contrasts, contrasts), is with the errors of the estimates.
    """

    covariances: Array
    cross_covariances: Array


class BiasReducedCovariance:
    """The covariance `matrix` of a fit's coefficients, for `clusters` that nest the entities.

    Where one cluster alone identifies a contrast, as a single treated state does, its residuals say
    nothing of its variance. That comes from the other clusters' residuals, scaled by the working
    model (Conley and Taber 2011; Ferman and Pinto 2019). `imputed_mask` marks the coefficients
    that mostly depend on this, and `unsupported_mask` those for which no cluster could supply it.
    """

    def __init__(self, fit: AbsorbedFit, clusters: Clusters) -> None:
        self._cluster_count = clusters.count
        root = np.linalg.cholesky(fit.information)
        self._whitener = linalg.solve_triangular(root, np.eye(len(root)), lower=True).T
        scores = clusters.sum_columns(fit.within, fit.counts - fit.means) @ self._whitener
        weights = np.bincount(clusters.codes, fit.means)
        leverages = np.zeros(clusters.count)
        for rows in iter_chunks(len(fit.means), _CHUNK_COPIES * len(root)):
            squares = ((fit.within[rows] @ self._whitener) ** 2).sum(axis=1) * fit.means[rows]
            leverages += np.bincount(clusters.codes[rows], squares, clusters.count)
        selected = np.argsort(-leverages - weights / weights.sum())[:_MAX_ADJUSTED_CLUSTERS]
        period_weights = fit.index.sum_by_period(fit.means)
        # Periods without rows, and all periods without time effects, have no loadings.
        period_scale = fit.time_effects / np.sqrt(np.where(period_weights, period_weights, np.inf))
        self._read_selected_clusters(fit, clusters, selected, period_scale)

        residual_information = self._information - self._loadings @ _transpose(self._loadings)
        expected_squares = leverages.copy()
        expected_squares[selected] = _trace(residual_information)
        expected_squares[expected_squares < _MIN_RESIDUAL_PROPORTION * leverages] = 0
        sizes = weights / self._count_periods(fit, clusters)
        factors = _estimate_variance_factors(sizes, (scores**2).sum(axis=1), expected_squares)
        self._factors = factors[selected]
        self._sum_working_variances(fit, factors[clusters.codes] * fit.means, period_scale)

        singular_directions = self._compute_adjustments(residual_information)
        scores[selected] = (self._adjustments @ scores[selected, :, None])[..., 0]
        self._combine_scores(scores, singular_directions)

    @staticmethod
    def _count_periods(fit: AbsorbedFit, clusters: Clusters) -> Array:
        """Return the largest number of rows of an entity in each cluster."""
        starts = fit.index.starts
        row_counts = np.diff(starts)
        period_counts = np.zeros(clusters.count, int)
        first_rows = starts[:-1][row_counts > 0]
        np.maximum.at(period_counts, clusters.codes[first_rows], row_counts[row_counts > 0])
        return period_counts

    def _read_selected_clusters(
        self,
        fit: AbsorbedFit,
        clusters: Clusters,
        selected: Array,
        period_scale: Array,
    ) -> None:
        """Set each selected cluster's information, and its loadings on coefficients and periods."""
        ranks = np.full(clusters.count, len(selected), np.int16)
        ranks[selected] = np.arange(len(selected))
        row_ranks = ranks[clusters.codes]
        rows = np.flatnonzero(row_ranks < len(selected))
        row_counts = np.bincount(row_ranks[rows])
        rows = rows[row_ranks[rows].argsort(kind="stable")]
        selected_design = fit.within[rows] @ self._whitener
        weighted_design = selected_design * fit.means[rows, None]
        stops = row_counts.cumsum().tolist()
        self._information = np.array(
            [
                weighted_design[start:stop].T @ selected_design[start:stop]
                for start, stop in zip([0, *stops], stops, strict=False)
            ]
        )
        shape = len(selected), len(period_scale)
        cells = row_ranks[rows] * np.int64(shape[1]) + fit.index.period_codes[rows]
        period_loadings = [
            np.bincount(cells, column, shape[0] * shape[1]).reshape(shape) * period_scale
            for column in weighted_design.T
        ]
        self._loadings = np.concatenate([self._information, np.stack(period_loadings, 1)], axis=2)

    def _sum_working_variances(
        self, fit: AbsorbedFit, variances: Array, period_scale: Array
    ) -> None:
        """Set the working covariance of the coefficients and the time effects, in blocks."""
        whitener = self._whitener
        self._params_variance = whitener.T @ compute_gram(fit.within, variances) @ whitener
        period_sums = [fit.index.sum_by_period(column * variances) for column in fit.within.T]
        self._cross_variance = whitener.T @ period_sums * period_scale
        self._period_variances = fit.index.sum_by_period(variances) * period_scale**2

    def _apply_working_variance(self, loadings: Array) -> Array:
        """Multiply `loadings`, (..., coefficients + periods), by the working covariance."""
        on_params, on_periods = np.split(loadings, [len(self._whitener)], axis=-1)
        return np.concatenate(
            [
                on_params @ self._params_variance + on_periods @ self._cross_variance.T,
                on_params @ self._cross_variance + on_periods * self._period_variances,
            ],
            axis=-1,
        )

    def _compute_adjustments(self, residual_information: Array) -> list[tuple[int, Array]]:
        """Set the matrices that make each score's working covariance that of its true score.

        Return each cluster that has unobserved directions, with the root of its information there.
        """
        eigenvalues, eigenvectors = np.linalg.eigh(self._information)
        rank_mask = eigenvalues > _RANK_TOLERANCE * np.maximum(eigenvalues[:, -1:], _RANK_TOLERANCE)
        roots = np.sqrt(np.where(rank_mask, eigenvalues, 1))
        root = _compose(eigenvectors, roots * rank_mask)
        inverse_root = _compose(eigenvectors, rank_mask / roots)
        proportions, directions = np.linalg.eigh(
            inverse_root @ residual_information @ inverse_root + _compose(eigenvectors, ~rank_mask)
        )
        observed_mask = proportions >= _MIN_RESIDUAL_PROPORTION
        observed = _compose(directions, observed_mask) @ _compose(eigenvectors, rank_mask)
        factors = self._factors[:, None, None]
        working_variance = factors * (2 * residual_information - self._information) + (
            self._apply_working_variance(self._loadings) @ _transpose(self._loadings)
        )
        basis = observed @ inverse_root
        ratios, axes = np.linalg.eigh(basis @ working_variance @ _transpose(basis) / factors)
        scale = _compose(axes, np.maximum(ratios, _MIN_RESIDUAL_PROPORTION**2) ** -0.5)
        self._adjustments = root @ scale @ basis
        return [
            (cluster, root[cluster] @ directions[cluster][:, ~observed_mask[cluster]])
            for cluster in np.flatnonzero(~observed_mask.all(axis=1)).tolist()
        ]

    def _build_imputation(self, cluster: int, root: Array, observed_variance: Array) -> _Imputation:
        eigenvalues, eigenvectors = np.linalg.eigh(root.T @ observed_variance @ root)
        supported_mask = eigenvalues > _MIN_DONOR_INFORMATION
        inverse_roots = supported_mask / np.sqrt(np.where(supported_mask, eigenvalues, 1))
        factor = self._factors[cluster]
        return _Imputation(
            np.sqrt(factor) * root @ _compose(eigenvectors, inverse_roots) @ root.T,
            factor * root @ _compose(eigenvectors, ~supported_mask) @ root.T,
        )

    def _combine_scores(self, scores: Array, singular_directions: list[tuple[int, Array]]) -> None:
        # The working covariances of the adjusted scores: of each selected cluster, and of all.
        self._score_variances = self._factors[:, None, None] * self._information
        observed_variance = self._params_variance.copy()
        for cluster, root in singular_directions:
            self._score_variances[cluster] -= self._factors[cluster] * root @ root.T
            observed_variance -= self._factors[cluster] * root @ root.T
        self._observed_variance = observed_variance
        self._imputations = [
            self._build_imputation(cluster, root, observed_variance)
            for cluster, root in singular_directions
        ]
        meat = scores.T @ scores
        dispersion = np.trace(meat) / max(np.trace(observed_variance), _MIN_DONOR_INFORMATION)
        imputed = np.zeros_like(meat)
        fallback = np.zeros_like(meat)
        for imputation in self._imputations:
            imputed += imputation.transform @ meat @ imputation.transform.T
            fallback += max(dispersion, 1) * imputation.fallback
        meat, imputed, fallback = self._whitener @ [meat, imputed, fallback] @ self._whitener.T
        self.matrix: Array = meat + imputed + fallback
        self.imputed_mask: Array = 2 * imputed.diagonal() > self.matrix.diagonal()
        self.unsupported_mask: Array = 2 * fallback.diagonal() > self.matrix.diagonal()

    def _compute_score_moments(self, vectors: Array) -> _ScoreMoments:
        """Return the moments for the contrasts `vectors`, whose working covariance is I."""
        own_variances = vectors @ self._score_variances @ vectors.T
        variances = own_variances.copy()
        for imputation in self._imputations:
            imputed_vectors = vectors @ imputation.transform
            variances += imputed_vectors @ self._score_variances @ imputed_vectors.T
        selected = np.argsort(-_trace(variances), kind="stable")[:_MAX_DF_CLUSTERS]
        variances = variances[selected]
        # A cluster that supplies an imputation counts for more, with the same correlations.
        own_traces = np.maximum(_trace(own_variances[selected]), _RANK_TOLERANCE)
        scale = np.sqrt(np.maximum(_trace(variances), 0) / own_traces)[:, None, None]
        loadings = scale * (vectors @ self._adjustments[selected] @ self._loadings[selected])
        weighted = self._factors[selected, None, None] * loadings
        projected = self._apply_working_variance(loadings)
        shape = len(selected), len(vectors)
        half = (projected / 2 - weighted).reshape(shape[0] * shape[1], -1)
        half = half @ loadings.reshape(half.shape).T
        covariances = (half + half.T).reshape(*shape, *shape).swapaxes(1, 2)
        covariances[np.diag_indices(len(selected))] = variances
        return _ScoreMoments(
            covariances, (weighted - projected)[..., : vectors.shape[1]] @ vectors.T
        )

    def compute_df(self, contrasts: Array) -> float:
        """Return the degrees of freedom of the covariance of `contrasts`, (rows, coefficients).

        For one row, Student's t then has the working model's exact 5% critical value. For several,
        they are those of the Wishart distribution with the same total variance (Tipton and
        Pustejovsky 2015), scaled by the typical ratio of one row's to its Satterthwaite value.
        """
        vectors = contrasts @ self._whitener
        vectors /= np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), np.finfo(float).tiny)
        eigenvalues, eigenvectors = np.linalg.eigh(vectors @ self._params_variance @ vectors.T)
        rank_mask = eigenvalues > _RANK_TOLERANCE * eigenvalues[-1]
        vectors = (eigenvectors[:, rank_mask] / np.sqrt(eigenvalues[rank_mask])).T @ vectors
        covariances, cross_covariances = self._compute_score_moments(vectors)
        max_df = self._cluster_count - 1
        total_variance = (covariances * _transpose(covariances)).sum() + (
            _trace(covariances) ** 2
        ).sum()
        if total_variance < _RANK_TOLERANCE:
            return max_df
        log_ratios = []
        # These axes do not depend on how the restrictions are written.
        for axis in np.linalg.eigh(np.einsum("ghij,ghkj->ik", covariances, covariances))[1].T:
            covariance = covariances @ axis @ axis
            critical_value = compute_critical_value(covariance, cross_covariances @ axis @ axis)
            satterthwaite_df = 1 / max((covariance**2).sum(), _RANK_TOLERANCE)
            log_ratios.append(np.log(match_student_df(critical_value, max_df) / satterthwaite_df))
        wishart_df = len(vectors) * (len(vectors) + 1) / total_variance
        # An imputed variance rests on the working model alone, so it keeps Satterthwaite's margin.
        observed_proportion = np.trace(vectors @ self._observed_variance @ vectors.T) / len(vectors)
        df = wishart_df * np.exp(np.clip(observed_proportion, 0, 1) * np.mean(log_ratios))
        return float(np.clip(df, 1, max_df))
