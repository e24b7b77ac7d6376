"""The likelihood of many series taken as independent given their past."""

from functools import partial
from typing import override

import numpy as np
from scipy import sparse

from countmodels._utils._typing import Array
from countmodels.distributions.families._family import Family
from countmodels.estimation._count_scores import build_count_scores
from countmodels.estimation._parameter_space import ParameterSpace
from countmodels.models.multivariate_ingarch._equation import VectorEquation
from countmodels.models.multivariate_ingarch._filtered import FilterPass, JacobianOptions
from countmodels.models.multivariate_ingarch._levels import LevelFilterPass, RowSumConstraint
from countmodels.models.multivariate_ingarch._sample import VectorSample
from countmodels.process._family_validation import build_family

# A fit's steps ignore how z couples the series where that takes more multiplications than this.
APPROXIMATE_JACOBIAN = JacobianOptions(max_multiplications=2e9)
EXACT_JACOBIAN = JacobianOptions()
# The total count assumed for the starting intercept of a series without events.
_MIN_START_TOTAL = 0.01


class MarginalLikelihood:
    """An objective over raw values, followed by each of the family's shapes for every series.

    With `APPROXIMATE_JACOBIAN` it is for fitting, and excludes non-invertible filters, whose
    likelihoods have spurious spikes. `row_count` limits it to the recursion's first rows.
    """

    def __init__(
        self,
        equation: VectorEquation,
        family: type[Family],
        sample: VectorSample,
        jacobian_options: JacobianOptions = EXACT_JACOBIAN,
        row_count: int | None = None,
    ) -> None:
        self.equation = equation
        self.family = family
        self.sample = sample
        self.jacobian_options = jacobian_options
        self.data = (
            sample.observations if row_count is None else sample.observations.head(row_count)
        )
        self.link = sample.link
        self.counts = self.data.counts
        self.likelihood_mask = ~np.isnan(self.counts)
        self._shape_count = len(family.shape_upper_bounds)
        self._cached_params: Array | None = None
        self._derivatives: tuple[Array, Array] | None = None

    @property
    def row_sum_constraint(self) -> RowSumConstraint | None:
        """The constraint on the sum of each series' lag coefficients, if there is one."""
        return None

    @property
    def has_expensive_hessian(self) -> bool:
        """Whether a fit should start with a first-order method."""
        return False

    def find_inactive_mean_lags(self, raw: Array) -> Array:
        """Mask the mean-lag coefficients that have no effect at `raw`."""
        return np.zeros(len(raw), bool)

    def _run_filter(self, raw: Array) -> FilterPass:
        return FilterPass(self.equation, raw, self.data, self.jacobian_options)

    def evaluate(self, raw: Array) -> tuple[FilterPass, Family]:
        if self._cached_params is None or not np.array_equal(raw, self._cached_params):
            equation = self.equation
            raw = raw.copy()
            with np.errstate(over="ignore", invalid="ignore"):
                filter_pass = self._run_filter(raw)
                means = filter_pass.compute_means(self.link)
            shapes = raw[equation.size :][: self._shape_count * equation.series_count]
            shapes = shapes.reshape(-1, equation.series_count)
            offset = self.data.offset
            distribution = build_family(
                self.family, means, shapes, offset, filter_pass.nu[equation.max_lag :]
            )
            self._cached_params = raw
            self._cached_result = (filter_pass, distribution)
            self._derivatives = None
        return self._cached_result

    def loglike(self, raw: Array) -> float:
        if (
            self.jacobian_options is APPROXIMATE_JACOBIAN
            and self.equation.compute_decay_rate(raw) > 1
        ):
            return -np.inf
        with np.errstate(over="ignore", invalid="ignore"):
            total = self.evaluate(raw)[1].logpmf(self.counts).sum(where=self.likelihood_mask)
        return float(total) if np.isfinite(total) else -np.inf

    def compute_derivatives(self, raw: Array, expected: bool = False, exact: bool = False) -> Array:
        """Return derivatives, shape (fields, periods, series), in the kernel's table layout."""
        distribution = self.evaluate(raw)[1]
        shapes = distribution.shape_table(self.equation.series_count)
        link = self.link.kernel
        trials = np.array(distribution.trials) if distribution.is_bounded else None
        arguments = link, shapes, self.counts, distribution.mean, expected, exact, trials
        return distribution.kernel().tabulate_derivatives(*arguments)

    def get_curvature(self, derivatives: Array, row: int, column: int) -> Array:
        """Return the negated second derivatives, where index 0 is nu and the shapes follow."""
        low, high = sorted((row, column))
        return derivatives[max(self._shape_count, 1) + 1 + high * (high + 1) // 2 + low]

    def _compute_score(self, raw: Array, derivatives: Array) -> Array:
        shape_scores = derivatives[1 : 1 + self._shape_count].sum(axis=1)
        return np.append(self.evaluate(raw)[0].gradient(derivatives[0]), shape_scores)

    def score(self, raw: Array) -> Array:
        if self._shape_count:
            return self._compute_score(raw, self.compute_derivatives(raw))
        # Poisson and binomial derivatives cost far less than the whole table.
        filter_pass, distribution = self.evaluate(raw)
        derivatives = np.subtract(
            self.counts, distribution.mean, np.zeros(self.counts.shape), where=self.likelihood_mask
        )
        return filter_pass.gradient(
            derivatives / distribution.mean if self.link.is_linear else derivatives
        )

    def _compute_information(self, raw: Array, derivatives: Array, observed: bool) -> Array:
        shape_indices = range(1, 1 + self._shape_count)
        get_curvature = partial(self.get_curvature, derivatives)
        predictor_derivatives = derivatives[0] if observed else None
        cross = [get_curvature(0, k) for k in shape_indices]
        block, by_series = self.evaluate(raw)[0].information(
            get_curvature(0, 0), predictor_derivatives, cross
        )
        if not self._shape_count:
            return block
        shape_block = np.block(
            [
                [np.diag(get_curvature(j, k).sum(axis=0)) for k in shape_indices]
                for j in shape_indices
            ]
        )
        return np.block([[block, by_series.T], [by_series, shape_block]])

    def score_and_information(self, raw: Array) -> tuple[Array, Array]:
        self.evaluate(raw)
        if self._derivatives is None:
            derivatives = self.compute_derivatives(raw)
            self._derivatives = (
                self._compute_score(raw, derivatives),
                self._compute_information(raw, derivatives, True),
            )
        return self._derivatives

    def expected_information(self, raw: Array, exact: bool = False) -> Array:
        return self._compute_information(raw, self.compute_derivatives(raw, True, exact), False)

    def compute_period_scores(self, raw: Array, derivatives: Array) -> Array:
        """Return each period's score, from its `derivatives` in nu and in the shapes."""
        scores = self.evaluate(raw)[0].compute_period_gradients(derivatives[0])
        return (
            np.hstack([scores, *derivatives[1 : 1 + self._shape_count]])
            if self._shape_count
            else scores
        )

    def compute_count_scores(self, raw: Array) -> sparse.csr_array:
        """Return each count's score, with a row for each period and series."""
        derivatives = self.compute_derivatives(raw)
        series_count = self.equation.series_count
        shape_scores = [
            build_count_scores(values[..., None], np.arange(series_count)[:, None], series_count)
            for values in derivatives[1 : 1 + self._shape_count]
        ]
        gradients = self.evaluate(raw)[0].compute_count_gradients(derivatives[0])
        return sparse.hstack([gradients, *shape_scores], "csr")

    def build_space(self) -> ParameterSpace:
        lower, upper = self.equation.compute_bounds(self.sample.recursion, self.family)
        return ParameterSpace.from_bounds(("",) * len(lower), lower, upper)

    def build_start(self, obs: float, mean: float) -> Array:
        """Return multiples of the identity, with sums `obs` and `mean`, that match the means."""
        equation = self.equation
        likelihood_mask = self.likelihood_mask
        period_counts = np.maximum(likelihood_mask.sum(axis=0), 1)
        means = (
            np.maximum(self.counts.sum(axis=0, where=likelihood_mask), _MIN_START_TOTAL)
            / period_counts
        )
        mean_z = self.data.z[equation.max_lag :].sum(axis=0, where=likelihood_mask) / period_counts
        obs = obs if equation.obs else 0
        mean = mean if equation.mean else 0
        pairs = (equation.obs, obs), (equation.mean, mean)
        scales = {term: total / len(terms) for terms, total in pairs for term in terms}
        raw = np.concatenate(
            [term.effect.build_identity_values(scales.get(term, 0)) for term in equation.terms]
        )
        mean_predictor = self.link.predictor(means, self.sample.compute_mean_offset())
        raw[equation.intercept.span] = self.sample.recursion.compute_start_intercept(
            mean_predictor, mean_z, obs, mean
        )
        if self._shape_count:
            columns = zip(self.counts.T, likelihood_mask.T, means, strict=True)
            shapes = [self.family.estimate_start_shapes(np.r_[y[u], m], m) for y, u, m in columns]
            raw = np.append(raw, np.transpose(shapes))
        return self.build_space().make_feasible(raw)


class MultiplicativeMarginalLikelihood(MarginalLikelihood):
    """The marginal likelihood under a `MultiplicativeRecursion`."""

    @property
    @override
    def row_sum_constraint(self) -> RowSumConstraint | None:
        return RowSumConstraint(self.equation) if self.equation.lag_terms else None

    @property
    @override
    def has_expensive_hessian(self) -> bool:
        # With spillovers, every baseline affects every level.
        return any(term.factors for term in self.equation.lag_terms)

    @override
    def find_inactive_mean_lags(self, raw: Array) -> Array:
        """Mask the coefficients of past levels that no count affects, and so are constant."""
        equation = self.equation
        inactive_mask = np.zeros(len(raw), bool)
        if not equation.obs:
            return inactive_mask
        ones = np.ones((1, equation.series_count))
        has_obs_effect = np.sum([term.apply(raw, ones)[0] for term in equation.obs], axis=0) > 0
        if has_obs_effect.any() and any(term.factors for term in equation.mean):
            return inactive_mask
        for term in equation.mean:
            inactive_mask[(term.factors or [term.span])[-1]] = True
            inactive_mask[term.span.start + term.effect.columns[has_obs_effect]] = False
        return inactive_mask

    @override
    def _run_filter(self, raw: Array) -> FilterPass:
        pseudocounts = np.asarray(self.sample.recursion.pseudocount)
        return LevelFilterPass(self.equation, raw, self.data, self.jacobian_options, pseudocounts)
