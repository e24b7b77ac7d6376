"""The penalised marginal likelihood and its derivatives, in the solver's coordinates."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from countmodels._cext.endemic_epidemic import varying_negbin as varying
from countmodels._utils._typing import Array
from countmodels.estimation._count_scores import build_count_scores
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.estimation.optimizers._block_newton import BlockArrowheadMatrix
from countmodels.models.endemic_epidemic._coordinates import SolverCoordinates
from countmodels.models.endemic_epidemic._means import NetworkMeans, NetworkSample
from countmodels.models.endemic_epidemic._parameters import COMPONENTS, DYNAMICS, NetworkParameters
from countmodels.models.endemic_epidemic._varying_negbin import compute_power_dispersion
from countmodels.models.endemic_epidemic._weights import Network

# A block of derivatives holds about this many numbers, so that it stays in the cache.
_BLOCK_ELEMENT_COUNT = 100_000
_FINITE_DIFFERENCE_STEP = 1e-4
# A block has at least this many counts, to amortize the overhead of each call.
_MIN_BLOCK_COUNTS = 200


class CountDerivatives(NamedTuple):
    """The derivatives of some term of each count, in its log mean and its log dispersion."""

    mean: Array
    dispersion: Array


class _Evaluation(NamedTuple):
    point: Array
    params: Array
    means: NetworkMeans
    log_means: Array
    dispersions: Array
    logpmf: Array
    dispersion_derivatives: Array


class _JacobianLayout:
    """The rows of a block of derivatives: those of the means, the dispersion and the power.

    One row serves a parameter of every unit. But a missing count carries a unit's intercept into
    the others' means, and then each has its own row.
    """

    def __init__(self, parameters: NetworkParameters, sample: NetworkSample) -> None:
        terms: list[tuple[int, int, int]] = []
        param_indices: list[Array] = []
        for regression in parameters.regressions:
            if len(regression.intercepts) > 1 and sample.has_missing_values:
                terms += [(regression.row, -1, unit) for unit in range(len(regression.intercepts))]
                param_indices += list(regression.intercepts[:, None])
            elif len(regression.intercepts):
                terms.append((regression.row, -1, -1))
                param_indices.append(regression.intercepts)
            terms += [(regression.row, column, -1) for column in regression.columns]
            param_indices += list(regression.coefficient_indices[:, None])
        for name, param_index in parameters.dynamics.items():
            terms.append((len(COMPONENTS) + list(DYNAMICS).index(name), -1, -1))
            param_indices.append(np.array([param_index]))
        self.terms = np.array(terms, np.intp)
        self.mean_param_indices = [indices[0] for indices in param_indices]
        param_indices += [
            indices for indices in (parameters.dispersions, parameters.power) if len(indices)
        ]
        self.size = len(param_indices)
        self.shared_rows = [k for k, indices in enumerate(param_indices) if len(indices) == 1]
        self.unit_rows = [k for k, indices in enumerate(param_indices) if len(indices) > 1]
        self.shared_indices = np.array([param_indices[k][0] for k in self.shared_rows], int)
        series = sample.panel.layout.size
        self.unit_indices = (
            np.array([param_indices[k] for k in self.unit_rows], int).reshape(-1, series).T
        )


class NetworkMarginalLikelihood:
    """An objective for `maximize_block_newton`. It caches a point, so it is not thread-safe."""

    def __init__(
        self,
        sample: NetworkSample,
        parameters: NetworkParameters,
        network: Network,
        free_mask: Array,
    ) -> None:
        self.sample = sample
        self.parameters = parameters
        self._network = network
        self.coordinates = SolverCoordinates(parameters, sample, free_mask)
        self._jacobian_layout = _JacobianLayout(parameters, sample)
        self.counts = sample.counts[sample.start_row :]
        self._excluded_mask = np.isnan(self.counts)
        self._means: NetworkMeans | None = None
        self._cached_evaluation: _Evaluation | None = None
        self.unit_indices = self._jacobian_layout.unit_indices
        self.shared_indices = self._jacobian_layout.shared_indices
        # The precision of the prior on each log dispersion.
        self.prior_precision = self.coordinates.has_prior / parameters.structure.dispersion_sd**2
        if self.prior_precision:
            self.shared_indices = np.append(
                self.shared_indices, self.coordinates.marginal_param_count
            )

    def build_means(self, params: Array) -> NetworkMeans:
        self._means = NetworkMeans(self.sample, self.parameters, self._network, params, self._means)
        return self._means

    def evaluate_point(self, point: Array) -> _Evaluation:
        if self._cached_evaluation is not None and np.array_equal(
            point, self._cached_evaluation.point
        ):
            return self._cached_evaluation
        params = self.coordinates.to_params(point)
        means = self.build_means(params)
        with np.errstate(all="ignore"):
            log_means = np.log(np.maximum(means.values, 1e-300))
            dispersions = compute_power_dispersion(
                log_means, *self.parameters.get_variance_params(params)
            )
        flat_inputs = (
            self.counts.ravel(),
            means.values.ravel(),
            log_means.ravel(),
            dispersions.ravel(),
        )
        terms = varying.compute_terms(*flat_inputs, 0).reshape(2, *log_means.shape)
        self._cached_evaluation = _Evaluation(
            point.copy(), params, means, log_means, dispersions, *terms
        )
        return self._cached_evaluation

    def _compute_prior_deviations(self, point: Array) -> Array:
        return point[self.parameters.dispersions] - point[-1]

    def loglike(self, point: Array) -> float:
        with np.errstate(invalid="ignore"):
            value = float(self.evaluate_point(point).logpmf.sum())
        if self.prior_precision:
            value -= self.prior_precision * (self._compute_prior_deviations(point) ** 2).sum() / 2
        return value if np.isfinite(value) else -np.inf

    def compute_derivatives(self, point: Array) -> CountDerivatives:
        """Return the derivatives of the log-probabilities."""
        evaluation = self.evaluate_point(point)
        means = evaluation.means.values
        mean_derivatives = (self.counts - means) / (1 + evaluation.dispersions * means)
        mean_derivatives[self._excluded_mask] = 0
        return CountDerivatives(mean_derivatives, evaluation.dispersion_derivatives)

    def _iter_jacobian_blocks(self, point: Array) -> Iterator[tuple[slice, Array]]:
        """Yield chunks of periods with their log means' Jacobian, shape (rows, periods, series)."""
        evaluation = self.evaluate_point(point)
        layout = self._jacobian_layout
        coordinates = self.coordinates
        centers_and_scales = np.c_[
            coordinates.centers, coordinates.compute_param_derivatives(evaluation.params)
        ][layout.mean_param_indices]
        mean_filter = evaluation.means.build_derivative_filter(layout.terms, centers_and_scales)
        periods, series = self.counts.shape
        chunk_length = max(
            _BLOCK_ELEMENT_COUNT // (layout.size * series), 1 + _MIN_BLOCK_COUNTS // series
        )
        for start in range(0, periods, chunk_length):
            jacobian = np.empty(
                (len(centers_and_scales), min(chunk_length, periods - start), series)
            )
            mean_filter.advance(np.empty(jacobian.shape[1:]), jacobian)
            yield slice(start, start + chunk_length), jacobian

    def _compute_dispersion_jacobian(self, point: Array, rows: slice) -> Array:
        """Return the log dispersions' Jacobian: the layout's rows after those of the means."""
        log_means = self.evaluate_point(point).log_means[rows]
        layout = self._jacobian_layout
        return np.array([np.ones(log_means.shape), log_means])[
            : layout.size - len(layout.mean_param_indices)
        ]

    def _iter_count_scores(
        self, point: Array, derivatives: CountDerivatives
    ) -> Iterator[tuple[slice, Array]]:
        """Yield chunks of periods with their terms' gradients, shape (rows, periods, series)."""
        log_mean_derivatives = self._compute_log_mean_derivatives(point, derivatives)
        for rows, jacobian in self._iter_jacobian_blocks(point):
            dispersion_scores = (
                self._compute_dispersion_jacobian(point, rows) * derivatives.dispersion[rows]
            )
            yield rows, np.concatenate([jacobian * log_mean_derivatives[rows], dispersion_scores])

    def compute_period_scores(self, point: Array, derivatives: CountDerivatives) -> Array:
        """Return the gradient of each period's sum of terms, shape (periods, coordinates)."""
        layout = self._jacobian_layout
        scores = np.zeros((len(self.counts), len(point)))
        for rows, count_scores in self._iter_count_scores(point, derivatives):
            scores[rows, layout.shared_indices] = count_scores.sum(axis=2)[layout.shared_rows].T
            scores[rows, layout.unit_indices.T] = count_scores[layout.unit_rows].swapaxes(0, 1)
        return scores

    def compute_count_scores(self, point: Array) -> sparse.csr_array:
        """Return each count's score, with a row for each period and series."""
        layout = self._jacobian_layout
        columns = np.empty((self.counts.shape[1], layout.size), int)
        columns[:, layout.shared_rows] = layout.shared_indices
        columns[:, layout.unit_rows] = layout.unit_indices
        chunks = [
            build_count_scores(count_scores.transpose(1, 2, 0), columns, len(point))
            for _, count_scores in self._iter_count_scores(point, self.compute_derivatives(point))
        ]
        return sparse.vstack(chunks, "csr")

    def _assemble_gradient(
        self, point: Array, derivatives: CountDerivatives, mean_scores: Array
    ) -> Array:
        """`mean_scores` holds each series' sums for the rows of the means."""
        layout = self._jacobian_layout
        score = np.zeros(len(point))
        dispersion_scores = [
            derivatives.dispersion,
            derivatives.dispersion * self.evaluate_point(point).log_means,
        ]
        sums = np.vstack([mean_scores, np.sum(dispersion_scores, axis=1)])
        score[layout.shared_indices] = sums[layout.shared_rows].sum(axis=1)
        score[layout.unit_indices] = sums[layout.unit_rows].T
        if self.prior_precision:
            prior_gradient = self.prior_precision * self._compute_prior_deviations(point)
            score[self.parameters.dispersions] -= prior_gradient
            score[-1] = prior_gradient.sum()
        return score

    def _compute_log_mean_derivatives(self, point: Array, derivatives: CountDerivatives) -> Array:
        """Return the total derivatives, including the path through the dispersion if power != 2."""
        power = self.parameters.get_variance_params(self.evaluate_point(point).params)[1]
        return derivatives.mean + (power - 2) * derivatives.dispersion

    def score(self, point: Array) -> Array:
        derivatives = self.compute_derivatives(point)
        log_mean_derivatives = self._compute_log_mean_derivatives(point, derivatives)
        sums = sum(
            np.einsum("pti,ti->pi", jacobian, log_mean_derivatives[rows])
            for rows, jacobian in self._iter_jacobian_blocks(point)
        )
        return self._assemble_gradient(point, derivatives, np.asarray(sums))

    def score_and_block_information(self, point: Array) -> tuple[Array, BlockArrowheadMatrix]:
        """Return the score and information: Fisher's for means, squared scores for dispersions."""
        evaluation = self.evaluate_point(point)
        layout = self._jacobian_layout
        derivatives = self.compute_derivatives(point)
        means = evaluation.means.values
        size = len(layout.mean_param_indices)
        unit_rows = layout.unit_rows
        fisher = np.where(self._excluded_mask, 0, means / (1 + evaluation.dispersions * means))
        squared_scores = derivatives.dispersion**2
        dispersion_exponent = self.parameters.get_variance_params(evaluation.params)[1] - 2
        log_mean_derivatives = self._compute_log_mean_derivatives(point, derivatives)
        weights = fisher + dispersion_exponent**2 * squared_scores
        information = np.zeros((layout.size, layout.size))
        sums = np.zeros((size, means.shape[1]))
        unit_information = np.zeros((len(unit_rows), layout.size, means.shape[1]))
        shared_rows = layout.shared_rows
        for rows, jacobian in self._iter_jacobian_blocks(point):
            sums += np.einsum("pti,ti->pi", jacobian, log_mean_derivatives[rows])
            flat = jacobian.reshape(size, -1)
            dispersion_jacobian = self._compute_dispersion_jacobian(point, rows)
            information[:size, :size] += (flat * weights[rows].ravel()) @ flat.T
            for row in [k for k in unit_rows if k < size] + list(range(size, layout.size)):
                if row < size:
                    mean_weights = jacobian[row] * weights[rows]
                    dispersion_weights = dispersion_exponent * jacobian[row] * squared_scores[rows]
                else:
                    dispersion_weights = dispersion_jacobian[row - size] * squared_scores[rows]
                    mean_weights = dispersion_exponent * dispersion_weights
                pairs = (jacobian, mean_weights), (dispersion_jacobian, dispersion_weights)
                column = np.vstack([np.einsum("pti,ti->pi", *pair) for pair in pairs])
                if row in unit_rows:
                    unit_information[unit_rows.index(row)] += column
                if row >= size:
                    information[row] += column.sum(axis=1)
        information[:size, size:] = information[size:, :size].T
        border, blocks = (
            unit_information[:, row_indices].transpose(2, 0, 1)
            for row_indices in (shared_rows, unit_rows)
        )
        shared_block = information[np.ix_(shared_rows, shared_rows)]
        if self.prior_precision:
            shared_block = np.pad(shared_block, (0, 1))
            border = np.pad(border, [(0, 0), (0, 0), (0, 1)])
            shared_block[-1, -1] = self.prior_precision * len(border)
            border[:, -1, -1] = -self.prior_precision
            blocks[:, -1, -1] += self.prior_precision
        block_matrix = BlockArrowheadMatrix(
            self.shared_indices, self.unit_indices, shared_block, border, blocks
        )
        return self._assemble_gradient(point, derivatives, sums), block_matrix

    def compute_observed_information(
        self, point: Array, box: ParameterSpace, free_mask: Array
    ) -> BlockArrowheadMatrix:
        """Return the observed information by finite differences of the score.

        All units are perturbed at once, since they do not interact.
        """

        def compute_score_difference(param_indices: Array) -> tuple[Array, Array]:
            step = np.zeros(len(point))
            step[param_indices] = _FINITE_DIFFERENCE_STEP * free_mask[param_indices]
            if not step.any():
                return step, np.ones(len(point))
            low = np.maximum(point - step, box.lower)
            high = np.minimum(point + step, box.upper)
            low = np.minimum(low, point)
            high = np.maximum(high, point)
            return self.score(low) - self.score(high), np.where(step, high - low, 1)

        columns = np.empty((len(point), len(self.shared_indices)))
        for k, param_index in enumerate(self.shared_indices):
            change, step_sizes = compute_score_difference(param_index)
            columns[:, k] = change / step_sizes[param_index]
        blocks = np.empty((*self.unit_indices.shape, self.unit_indices.shape[1]))
        for k, param_indices in enumerate(self.unit_indices.T):
            change, step_sizes = compute_score_difference(param_indices)
            blocks[:, :, k] = change[self.unit_indices] / step_sizes[param_indices, None]
        shared_block = columns[self.shared_indices]
        blocks = (blocks + blocks.swapaxes(1, 2)) / 2
        return BlockArrowheadMatrix(
            self.shared_indices,
            self.unit_indices,
            (shared_block + shared_block.T) / 2,
            columns[self.unit_indices],
            blocks,
        )
