"""Multistart search for the global maximum of the likelihood of a recursion."""

from libc.math cimport INFINITY, fabs, fmax, fmin
from libc.string cimport memcpy

from countmodels._cext.numerics.dense cimport cholesky, cholesky_solve, dot
from countmodels._cext.ingarch.recursion cimport SeriesLikelihood
from countmodels._cext.optimizers.solver cimport Basin, Objective, create_newton_solver

import numpy as np


# Above this z-statistic for the effect of past counts, the likelihood is assumed unimodal.
# The study `ingarch_optimum` checks that choice against many starts.
cpdef enum:
    MIN_EFFECT_Z = 6

# Distinct local maxima differ in a lag coefficient by over this fraction of the distance to 1.
cdef double BASIN_RADIUS = 0.15
# Above this mean-lag coefficient, the quadratic approximation fails at other local maxima.
cdef double MAX_APPROXIMATION_PERSISTENCE = 0.9


cdef bint is_effect_significant(Py_ssize_t n, Py_ssize_t obs, Py_ssize_t n_obs,
                                const double* params,
                                const double[::1] lower, const double[::1] upper,
                                const double[:, ::1] constraint_matrix,
                                const double[::1] constraint_upper, double* work) noexcept nogil:
    """The obs lags start at `obs`. `work` holds the information, then 2 n scratch elements."""
    cdef Py_ssize_t i, j
    cdef double* contrast = work + n * n
    cdef double* solution = contrast + n
    cdef double total = 0, variance
    for i in range(constraint_upper.shape[0]):
        if dot(&constraint_matrix[i, 0], params, n) >= constraint_upper[i] - 1e-12:
            return False
    for i in range(n):
        contrast[i] = 1 if obs <= i < obs + n_obs else 0
        total += contrast[i] * params[i]
        if not lower[i] < params[i] < upper[i]:
            contrast[i] = 0
            for j in range(n):
                work[i * n + j] = work[j * n + i] = 0
            work[i * n + i] = 1
        solution[i] = contrast[i]
    if not cholesky(work, n):
        return False
    cholesky_solve(work, n, solution)
    variance = dot(contrast, solution, n)
    return total * total > MIN_EFFECT_Z * MIN_EFFECT_Z * variance > 0


def has_significant_effect(
    Objective likelihood, Py_ssize_t obs, Py_ssize_t n_obs, const double[::1] params,
    const double[::1] lower, const double[::1] upper, const double[:, ::1] constraint_matrix,
    const double[::1] constraint_upper
):
    """Whether the effect of past counts is significant enough to skip the multistart search."""
    cdef double[::1] work = np.empty(likelihood.size * (likelihood.size + 2))
    cdef bint is_significant
    if not (lower.shape[0] == upper.shape[0] == constraint_matrix.shape[1] == likelihood.size
            and constraint_matrix.shape[0] == constraint_upper.shape[0]):
        raise ValueError("the constraints must match the likelihood's size")
    likelihood.validate_finite(params)
    with nogil:
        likelihood.compute_score_and_information(
            &params[0], &work[likelihood.size * likelihood.size], &work[0]
        )
        is_significant = is_effect_significant(likelihood.size, obs, n_obs, &params[0], lower,
                                               upper,
                                               constraint_matrix, constraint_upper,
                                               &work[0])
    return is_significant


cdef class MultiStart:
    """Starting points within a parameter space. Immutable, so threads share it.

    The solver runs from each of `starts`, and from the high local maxima of a profile along each
    of `lags`, whose points are the rows of `grid` up to its entry in `ends`. Profiles fix all of
    `lags`. Lag coefficients run from `obs` to `first_shape`. A significant effect of the first
    `n_obs` skips the search.
    """

    def __init__(self, *arguments):
        self.arguments = arguments
        (self.lower, self.upper, self.rows, self.limits, self.maxiter, self.starts, self.grid,
         self.lags, self.ends, self.obs, self.n_obs, self.first_shape) = arguments
        size = self.lower.shape[0]
        if not (self.starts.shape[1] == self.grid.shape[1] == size >= self.first_shape
                and 0 <= self.obs <= self.obs + self.n_obs <= self.first_shape
                and len(self.lags) == len(self.ends) and max(self.lags, default=0) < size
                and max(self.ends, default=0) == self.grid.shape[0]):
            raise ValueError("the points must match the space")

    def __reduce__(self):
        return MultiStart, self.arguments

    def find_global_maximum(self, Objective objective not None, params, double value,
                            bint converged,
                            int iterations):
        """Return the best of a solution and the candidates, in the format of `maximize`."""
        cdef MultiStartSearch search = MultiStartSearch(self, objective)
        cdef double[::1] solution = np.array(params)
        cdef LocalMaximum best = LocalMaximum(&solution[0], value, converged, iterations)
        if solution.shape[0] != objective.size:
            raise ValueError("the solution must match the objective's size")
        with nogil:
            search.find_global_maximum(&best)
        return solution.base, best.value, best.converged, best.iterations


cdef class MultiStartSearch:
    """The workspace for one objective."""

    def __cinit__(self, MultiStart multistart not None, Objective objective not None):
        cdef Py_ssize_t n = objective.size
        self.rivals = multistart
        self.objective = objective
        self.solver = create_newton_solver(objective, multistart.lower, multistart.upper,
                                           multistart.rows,
                                           multistart.limits, multistart.maxiter)
        self.low = np.array(multistart.lower)
        self.high = np.array(multistart.upper)
        self.profiler = create_newton_solver(objective, self.low, self.high, multistart.rows,
                                             multistart.limits,
                                             30)
        self.points = np.array(multistart.grid)
        self.profile_values = np.empty(multistart.grid.shape[0])
        self.start = np.empty(n)
        self.work = np.empty(n * (n + 2))
        # With several mean lags the local maxima are too far apart for one approximation.
        if isinstance(objective, SeriesLikelihood) and multistart.lags.shape[0] == 1:
            self.series = objective
            self.series.allow_approximation()

    cdef bint is_unimodal(self, const LocalMaximum* best) noexcept nogil:
        """Test for a significant effect. Call directly after `solver` has found `best`."""
        cdef Py_ssize_t n = self.objective.size
        if not (best.converged and self.rivals.n_obs):
            return False
        memcpy(&self.work[0], self.solver.information(), n * n * sizeof(double))
        return is_effect_significant(n, self.rivals.obs, self.rivals.n_obs, best.params,
                                     self.rivals.lower, self.rivals.upper, self.rivals.rows,
                                     self.rivals.limits, &self.work[0])

    cdef void find_global_maximum(self, LocalMaximum* best) noexcept nogil:
        cdef Py_ssize_t k
        cdef bint is_approximate = self.compute_profile(best)
        # With enough counts for the approximation, the profile grid makes other starts redundant.
        for k in range(0 if is_approximate else self.rivals.starts.shape[0]):
            self.maximize_locally(&self.rivals.starts[k, 0], best)
        for k in range(self.rivals.lags.shape[0]):
            self.refine_profile_maxima(k, is_approximate, best)

    cdef void maximize_locally(self, const double* start, LocalMaximum* best) noexcept nogil:
        """Solve from `start` and update `best`. Near-ties favour convergence, then `best`."""
        cdef size_t size = self.objective.size * sizeof(double)
        cdef LocalMaximum candidate = LocalMaximum(&self.start[0], 0, False, 0)
        cdef double tolerance = 1e-7, distance = 1, total = 0
        cdef Py_ssize_t j, first_lag = self.rivals.obs, stop = self.rivals.first_shape
        memcpy(candidate.params, start, size)
        for j in range(first_lag, stop):
            distance = fmin(distance, 1 - fabs(best.params[j]))
            total = total + best.params[j]
        distance = fmin(distance, 2 * (1 - fabs(total)))
        if best.converged:
            self.solver.known = Basin(best.params, first_lag, stop, BASIN_RADIUS * distance,
                                      best.value)
        candidate.converged = self.solver.solve(candidate.params, &candidate.value,
                                                &candidate.iterations)
        self.solver.known.params = NULL
        if candidate.converged != best.converged:
            tolerance += -1e-4 if candidate.converged else 1e-4
        if candidate.value > best.value + tolerance:
            memcpy(best.params, candidate.params, size)
            best.value, best.converged = candidate.value, candidate.converged
            best.iterations = candidate.iterations

    cdef bint compute_profile(self, const LocalMaximum* best) noexcept nogil:
        """Set `points` and `heights`. Returns whether they are approximate."""
        cdef Py_ssize_t k, j, n = self.objective.size
        cdef double* point
        cdef bint is_approximate = (
            self.series is not None and best.converged
            and fabs(best.params[self.rivals.lags[0]]) < MAX_APPROXIMATION_PERSISTENCE
            and self.series.approximate(best.params)
        )
        for j in range(self.rivals.first_shape, n):
            self.low[j] = best.params[j] if is_approximate else self.rivals.lower[j]
            self.high[j] = best.params[j] if is_approximate else self.rivals.upper[j]
        for k in range(self.points.shape[0]):
            point = &self.points[k, 0]
            memcpy(point, &self.rivals.grid[k, 0], n * sizeof(double))
            for j in range(self.rivals.first_shape, n if is_approximate else 0):
                point[j] = best.params[j]
            for j in range(self.rivals.lags.shape[0]):
                self.low[self.rivals.lags[j]] = point[self.rivals.lags[j]]
                self.high[self.rivals.lags[j]] = point[self.rivals.lags[j]]
            self.profiler.estimate(point, &self.profile_values[k], INFINITY if is_approximate
                                   else 1e-3)
        if is_approximate:
            self.series.approximate(NULL)
        return is_approximate

    cdef void refine_profile_maxima(self, Py_ssize_t profile_index, bint is_approximate,
                                    LocalMaximum* best) noexcept nogil:
        cdef Py_ssize_t k, first = self.rivals.ends[profile_index - 1] if profile_index else 0
        cdef Py_ssize_t last = self.rivals.ends[profile_index] - 1
        cdef Py_ssize_t lag = self.rivals.lags[profile_index]
        cdef double max_value = -INFINITY, best_coefficient = best.params[lag]
        cdef double best_value = best.value
        for k in range(first, last + 1):
            max_value = fmax(max_value, self.profile_values[k])
        for k in range(first, last + 1):
            if (is_approximate and self.profile_values[k] <= best_value + 1e-6
                    and self.points[max(k - 1, first), lag] <= best_coefficient
                    and best_coefficient <= self.points[min(k + 1, last), lag]):
                # This local maximum is the approximation's expansion point.
                continue
            if (self.profile_values[k] > max_value - 3
                    and (k == first or self.profile_values[k] > self.profile_values[k - 1])
                    and (k == last or self.profile_values[k] >= self.profile_values[k + 1])):
                self.maximize_locally(&self.points[k, 0], best)
