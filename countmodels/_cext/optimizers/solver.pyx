"""Newton's method under bounds and linear inequalities, shared by all small models.

Each iteration maximises a quadratic model over the feasible set by an active-set method, so
estimates land exactly on their bounds. Where the observed information is not positive definite
it is blended with the expected information.
"""

cimport cython
from cpython.mem cimport PyMem_RawCalloc, PyMem_RawFree
from libc.math cimport INFINITY, fabs, fmax, fmin, isfinite, sqrt
from libc.string cimport memcpy, memset

from countmodels._cext.numerics.dense cimport cholesky, cholesky_solve, dot

import numpy as np

# Predicted increases in log-likelihood: below the first the solver stops; below the second, a
# failed line search is attributed to rounding error and counts as convergence.
cdef double INCREASE_TOLERANCE = 1e-9
cdef double ROUNDING_INCREASE = 1e-5
cdef double FACE_PENALTY = 1e3
cdef double[6] BLEND_WEIGHTS = [0.0, 0.02, 0.1, 0.3, 0.6, 1.0]


cdef inline double compute_rounding_tolerance(double value) noexcept nogil:
    """Return the smallest change in log-likelihood `value` that exceeds its rounding error."""
    return fmax(INCREASE_TOLERANCE, fmin(1e-13 * fabs(value), ROUNDING_INCREASE))


cdef class Objective:
    """A log-likelihood. Derivatives are evaluated only at the last `compute_loglike` point."""

    cdef double compute_loglike(self, const double* params) noexcept nogil:
        return -INFINITY

    cdef void compute_score_and_information(self, const double* params, double* score,
                                            double* information) noexcept nogil:
        pass

    cdef void compute_fallback_information(self, const double* params,
                                           double* information) noexcept nogil:
        """Compute a positive semi-definite approximation to the observed information."""
        pass

    def loglike(self, const double[::1] params):
        cdef double result
        if params.shape[0] != self.size:
            raise ValueError(f"expected {self.size} parameters, got {params.shape[0]}")
        with nogil:
            result = self.compute_loglike(&params[0])
        return result

    def score_and_information(self, const double[::1] params):
        """Return the gradient and the negative Hessian."""
        cdef double[::1] score = np.empty(self.size)
        cdef double[:, ::1] information = np.empty((self.size, self.size))
        self.validate_finite(params)
        with nogil:
            self.compute_score_and_information(&params[0], &score[0], &information[0, 0])
        return score.base, information.base

    def validate_finite(self, params):
        if not isfinite(self.loglike(params)):
            raise ValueError("the likelihood is zero or undefined at these parameters")


cdef class Solver:
    cdef bint solve(self, double* point, double* value, int* iterations) noexcept nogil:
        """Move a feasible point to the maximum, and return whether it converged."""
        return False

    cdef bint estimate(self, double* point, double* value, double tolerance) noexcept nogil:
        """Solve, but end with an unchecked step once the predicted increase is < `tolerance`."""
        return False

    cdef const double* information(self) noexcept nogil:
        """The observed information just before the last step."""
        return NULL


@cython.final
cdef class Newton(Solver):
    """The workspace of one maximisation. Constraints are numbered bounds first, then rows."""

    cdef Objective objective
    cdef Py_ssize_t n, m
    cdef const double* lower
    cdef const double* upper
    cdef const double* rows
    cdef const double* limits
    cdef double* memory
    cdef double* x
    cdef double* trial
    cdef double* score
    cdef double* step
    cdef double* move
    cdef double* residual
    cdef double* scale
    cdef double* observed
    cdef double* expected
    cdef double* model
    cdef double* factor
    cdef double* solved_rows
    cdef double* schur
    cdef double* multipliers
    cdef double* active  # -1 at a lower bound, 1 at an upper bound or a row's limit, else 0
    cdef double* penalised
    cdef bint has_expected
    cdef int maxiter
    cdef double tolerance

    def __cinit__(self, Objective objective, Py_ssize_t m):
        cdef Py_ssize_t n = objective.size
        self.objective = objective
        self.n = n
        self.m = m
        self.memory = <double*> PyMem_RawCalloc(
            9 * n + 4 * n * n + m * (n + m + 3), sizeof(double))
        if self.memory == NULL:
            raise MemoryError
        self.x = self.memory
        self.trial = self.x + n
        self.score = self.trial + n
        self.step = self.score + n
        self.move = self.step + n
        self.residual = self.move + n
        self.scale = self.residual + n
        self.observed = self.scale + n
        self.expected = self.observed + n * n
        self.model = self.expected + n * n
        self.factor = self.model + n * n
        self.solved_rows = self.factor + n * n
        self.schur = self.solved_rows + m * n
        self.multipliers = self.schur + m * m
        self.active = self.multipliers + m
        self.penalised = self.active + n + m

    def __dealloc__(self):
        PyMem_RawFree(self.memory)

    cdef bint factor_model(self, bint on_face) noexcept nogil:
        """Factor the model with fixed variables (and, on a face, active ones) taken out."""
        cdef Py_ssize_t i, j, n = self.n
        memcpy(self.factor, self.model, n * n * sizeof(double))
        for i in range(n):
            if self.lower[i] == self.upper[i] or (on_face and self.active[i] != 0):
                for j in range(n):
                    self.factor[i * n + j] = self.factor[j * n + i] = i == j
        return cholesky(self.factor, n)

    cdef void penalise_face(self) noexcept nogil:
        """Add curvature across the active constraints. The step along them is unchanged."""
        cdef Py_ssize_t i, j, r, n = self.n
        cdef const double* row
        cdef double squared_norm
        memcpy(self.penalised, self.active, (n + self.m) * sizeof(double))
        for i in range(n):
            if self.active[i] != 0:
                self.model[i * n + i] += FACE_PENALTY * self.scale[i]
        for r in range(self.m):
            if self.active[n + r] != 0:
                row = self.rows + r * n
                squared_norm = 0
                for i in range(n):
                    squared_norm += row[i] * row[i] / self.scale[i]
                for i in range(n):
                    for j in range(n):
                        self.model[i * n + j] += FACE_PENALTY * row[i] * row[j] / squared_norm

    cdef bint blend_model(self, double blend, double ridge) noexcept nogil:
        cdef Py_ssize_t i, n = self.n
        memset(self.penalised, 0, (n + self.m) * sizeof(double))
        memcpy(self.model, self.observed, n * n * sizeof(double))
        if blend > 0:
            if not self.has_expected:
                self.objective.compute_fallback_information(self.x, self.expected)
                self.has_expected = True
            for i in range(n * n):
                self.model[i] = blend * self.expected[i] + (
                    (1 - blend) * self.observed[i] if blend < 1 else 0)
        for i in range(n):
            self.scale[i] = fabs(self.model[i * n + i]) or 1.0
            self.model[i * n + i] += ridge * self.scale[i]
        if self.factor_model(False):
            return True
        self.penalise_face()
        return self.factor_model(False)

    cdef bint choose_model(self, double damping) noexcept nogil:
        cdef int i
        if damping == 0:
            for i in range(6):
                if self.blend_model(BLEND_WEIGHTS[i], 0):
                    return True
            damping = 1e-13
        while damping < 1e3:
            if self.blend_model(1, damping):
                return True
            damping *= 100
        return False

    cdef void update_residual(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n):
            self.residual[i] = self.score[i] - dot(self.model + i * self.n, self.step, self.n)

    cdef bint solve_on_face(self) noexcept nogil:
        """Solve the equality-constrained subproblem for `move` and the Lagrange multipliers."""
        cdef Py_ssize_t i, r, s, n = self.n, m = self.m
        cdef double* solved_row
        if not self.factor_model(True):
            return False
        self.update_residual()
        for i in range(n):
            self.move[i] = self.residual[i] if self.active[i] == 0 else 0
        cholesky_solve(self.factor, n, self.move)
        for r in range(m):
            solved_row = self.solved_rows + r * n
            for i in range(n):
                solved_row[i] = (self.active[n + r] * self.rows[r * n + i]
                                 if self.active[i] == 0 else 0)
            cholesky_solve(self.factor, n, solved_row)
            self.multipliers[r] = self.active[n + r] * dot(self.rows + r * n, self.move, n)
            for s in range(r + 1):
                self.schur[r * m + s] = self.active[n + s] * dot(self.rows + s * n, solved_row, n)
            self.schur[r * m + r] = self.schur[r * m + r] * (1 + 1e-14) or 1.0
        if not cholesky(self.schur, m):
            return False
        cholesky_solve(self.schur, m, self.multipliers)
        for r in range(m):
            for i in range(n):
                self.move[i] -= self.multipliers[r] * self.solved_rows[r * n + i]
        return True

    cdef bint advance_until_blocked(self) noexcept nogil:
        cdef Py_ssize_t i, r, blocking_index = -1, n = self.n
        cdef double slack, rate, fraction = 1, side = 0
        for i in range(n):
            rate = fabs(self.move[i])
            if self.active[i] == 0 and rate > 1e-14 * (fabs(self.x[i]) + fabs(self.step[i])):
                slack = self.x[i] + self.step[i]
                slack = self.upper[i] - slack if self.move[i] > 0 else slack - self.lower[i]
                if slack < fraction * rate:
                    fraction = fmax(slack, 0) / rate
                    blocking_index = i
                    side = 1 if self.move[i] > 0 else -1
        for r in range(self.m):
            rate = dot(self.rows + r * n, self.move, n)
            if self.active[n + r] == 0 and rate > 1e-15:
                slack = (self.limits[r] - dot(self.rows + r * n, self.x, n)
                         - dot(self.rows + r * n, self.step, n))
                if slack < fraction * rate:
                    fraction = fmax(slack, 0) / rate
                    blocking_index = n + r
                    side = 1
        for i in range(n):
            self.step[i] += fraction * self.move[i]
        if blocking_index >= 0:
            self.active[blocking_index] = side
        return blocking_index >= 0

    cdef bint release_constraint(self) noexcept nogil:
        """Drop an active constraint whose multiplier has the wrong sign."""
        cdef Py_ssize_t i, r, release_index = -1, n = self.n
        cdef double violation, max_violation = 1e-9
        for r in range(self.m):
            if self.active[n + r] != 0 and self.multipliers[r] < 0:
                self.active[n + r] = 0
                return True
        self.update_residual()
        for i in range(n):
            if self.active[i] != 0 and self.lower[i] < self.upper[i]:
                violation = self.residual[i]
                for r in range(self.m):
                    violation -= self.multipliers[r] * self.rows[r * n + i]
                violation *= -self.active[i] / sqrt(self.scale[i])
                if violation > max_violation:
                    release_index = i
                    max_violation = violation
        if release_index >= 0:
            self.active[release_index] = 0
        return release_index >= 0

    cdef void set_active_bounds(self) noexcept nogil:
        cdef Py_ssize_t i
        memset(self.active, 0, (self.n + self.m) * sizeof(double))
        for i in range(self.n):
            if self.x[i] <= self.lower[i]:
                self.active[i] = -1
            elif self.x[i] >= self.upper[i]:
                self.active[i] = 1

    cdef double solve_subproblem(self) noexcept nogil:
        """Solve the quadratic programme; return its predicted increase, or -1 on failure."""
        cdef Py_ssize_t _, n = self.n
        memset(self.step, 0, n * sizeof(double))
        self.set_active_bounds()
        for _ in range(20 + 5 * (n + self.m)):
            if not self.solve_on_face():
                return -1
            if not self.advance_until_blocked() and not self.release_constraint():
                break
        self.update_residual()
        return fmax(0.5 * (dot(self.score, self.step, n) + dot(self.residual, self.step, n)), 0)

    cdef bint has_left_penalised_face(self) noexcept nogil:
        """If true, the penalty shortened the step, so a small increase is not convergence."""
        cdef Py_ssize_t i
        for i in range(self.n + self.m):
            if self.penalised[i] != 0 and self.active[i] == 0:
                return True
        return False

    cdef void set_trial_point(self, double step_size) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n):
            if step_size == 1 and self.active[i] != 0:
                self.trial[i] = self.lower[i] if self.active[i] < 0 else self.upper[i]
            else:
                self.trial[i] = fmin(fmax(self.x[i] + step_size * self.step[i], self.lower[i]),
                                     self.upper[i])

    cdef bint line_search(self, double* value, bint is_final) noexcept nogil:
        cdef double trial_value, step_size = 1, derivative = dot(self.score, self.step, self.n)
        cdef int attempt
        for attempt in range(1 if is_final else 40):
            self.set_trial_point(step_size)
            trial_value = self.objective.compute_loglike(self.trial)
            if trial_value > value[0] + (-compute_rounding_tolerance(value[0]) if is_final
                                         else 1e-4 * step_size
                                         * derivative):
                memcpy(self.x, self.trial, self.n * sizeof(double))
                value[0] = trial_value
                return True
            step_size *= 0.5 if attempt < 3 else 0.25
        return False

    cdef bint solve(self, double* point, double* value, int* iterations) noexcept nogil:
        cdef bint converged
        memcpy(self.x, point, self.n * sizeof(double))
        converged = self.run_iterations(value, iterations, self.tolerance, False)
        memcpy(point, self.x, self.n * sizeof(double))
        return converged

    cdef bint estimate(self, double* point, double* value, double tolerance) noexcept nogil:
        cdef bint converged
        cdef int iterations
        memcpy(self.x, point, self.n * sizeof(double))
        converged = self.run_iterations(value, &iterations, tolerance, True)
        memcpy(point, self.x, self.n * sizeof(double))
        return converged

    cdef const double* information(self) noexcept nogil:
        return self.observed

    cdef bint enters_known_basin(self, double value, double increase) noexcept nogil:
        cdef Py_ssize_t i
        if self.known.params == NULL or increase < 0 or value + 0.9 * increase > self.known.value:
            return False
        for i in range(self.known.start, self.known.stop):
            if not fabs(self.x[i] + self.step[i] - self.known.params[i]) < self.known.radius:
                return False
        return True

    cdef bint run_iterations(self, double* value, int* iterations, double tolerance,
                             bint skip_final_search) noexcept nogil:
        cdef double increase, damping = 0
        cdef bint is_final
        value[0] = self.objective.compute_loglike(self.x)
        iterations[0] = 0
        if not isfinite(value[0]):
            return False
        self.set_active_bounds()
        while True:
            self.objective.compute_score_and_information(self.x, self.score, self.observed)
            self.has_expected = False
            increase = self.solve_subproblem() if self.choose_model(damping) else -1
            is_final = (
                0 <= increase < fmax(tolerance, compute_rounding_tolerance(value[0]))
                and not self.has_left_penalised_face()
            )
            if iterations[0] >= self.maxiter:
                return is_final
            if self.enters_known_basin(value[0], increase):
                value[0] = -INFINITY
                return False
            iterations[0] += 1
            if is_final and skip_final_search:
                self.set_trial_point(1)
                memcpy(self.x, self.trial, self.n * sizeof(double))
                value[0] += increase
                return True
            if is_final:
                self.line_search(value, True)
                return True
            if increase >= 0 and self.line_search(value, False):
                damping = 0
            elif 0 <= increase < ROUNDING_INCREASE and not self.has_left_penalised_face():
                return True
            elif damping > 1e-5:
                return False
            else:
                damping = 1e-12 if damping == 0 else damping * 1e4
                self.objective.compute_loglike(self.x)


cdef Solver create_newton_solver(Objective objective, const double[::1] lower,
                                 const double[::1] upper,
                                 const double[:, ::1] constraint_matrix,
                                 const double[::1] constraint_upper, int maxiter,
                                 double tolerance=INCREASE_TOLERANCE):
    """The caller keeps the arrays alive."""
    cdef Newton solver = Newton(objective, constraint_upper.shape[0])
    if not (lower.shape[0] == upper.shape[0] == constraint_matrix.shape[1] == objective.size
            and constraint_matrix.shape[0] == constraint_upper.shape[0]):
        raise ValueError("the constraints must match the objective's size")
    solver.lower, solver.upper = &lower[0], &upper[0]
    solver.maxiter, solver.tolerance = maxiter, tolerance
    if constraint_upper.shape[0] > 0:
        solver.rows, solver.limits = &constraint_matrix[0, 0], &constraint_upper[0]
    return solver


def maximize(Objective objective, const double[::1] start, const double[::1] lower,
             const double[::1] upper, const double[:, ::1] constraint_matrix,
             const double[::1] constraint_upper,
             int maxiter, double tolerance=INCREASE_TOLERANCE):
    """Maximise from a feasible start, subject to bounds and linear inequalities.

    The constraints are `lower <= x <= upper` and `constraint_matrix @ x <= constraint_upper`.
    Returns the maximiser, the maximum, whether it converged, and the number of iterations.
    """
    cdef Solver solver = create_newton_solver(objective, lower, upper, constraint_matrix,
                                              constraint_upper, maxiter, tolerance)
    cdef double[::1] solution = np.empty(objective.size)
    cdef double value
    cdef int iterations
    cdef bint converged
    if start.shape[0] != objective.size:
        raise ValueError("the start must match the objective's size")
    with nogil:
        memcpy(&solution[0], &start[0], start.shape[0] * sizeof(double))
        converged = solver.solve(&solution[0], &value, &iterations)
    return solution.base, value, converged, iterations


def profile_likelihood(Objective objective, double[:, ::1] points,
                       const Py_ssize_t[::1] fixed_indices,
                       lower, upper,
                       const double[:, ::1] constraint_matrix, const double[::1] constraint_upper,
                       int maxiter, double tolerance):
    """Move each row of `points` near the maximum with the parameters at `fixed_indices` fixed.

    Returns the maxima, and the information at each.
    """
    cdef Py_ssize_t k, j, n = objective.size
    cdef double[::1] lower_bounds = np.array(lower), upper_bounds = np.array(upper)
    cdef double[::1] values = np.empty(points.shape[0])
    cdef double[:, :, ::1] information = np.empty((points.shape[0], n, n))
    cdef Solver solver = create_newton_solver(objective, lower_bounds, upper_bounds,
                                              constraint_matrix,
                                              constraint_upper, maxiter)
    if points.shape[1] != n or not set(fixed_indices) <= set(range(n)):
        raise ValueError("the points must match the objective's size")
    with nogil:
        for k in range(points.shape[0]):
            for j in range(fixed_indices.shape[0]):
                lower_bounds[fixed_indices[j]] = points[k, fixed_indices[j]]
                upper_bounds[fixed_indices[j]] = points[k, fixed_indices[j]]
            solver.estimate(&points[k, 0], &values[k], tolerance)
            memcpy(&information[k, 0, 0], solver.information(), n * n * sizeof(double))
    return values.base, information.base
