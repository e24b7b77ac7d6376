cdef class Objective:
    cdef readonly Py_ssize_t size

    cdef double compute_loglike(self, const double* params) noexcept nogil
    cdef void compute_score_and_information(self, const double* params, double* score,
                                            double* information) noexcept nogil
    cdef void compute_fallback_information(self, const double* params,
                                           double* information) noexcept nogil


cdef struct Basin:
    # A search that steps within `radius` of `params[start:stop]` converges to `value`.
    const double* params
    Py_ssize_t start, stop
    double radius, value


cdef class Solver:
    # A search terminates on entering this basin, unless its `params` are NULL.
    cdef Basin known

    cdef bint solve(self, double* point, double* value, int* iterations) noexcept nogil
    cdef bint estimate(self, double* point, double* value, double tolerance) noexcept nogil
    cdef const double* information(self) noexcept nogil


cdef Solver create_newton_solver(Objective objective, const double[::1] lower,
                                 const double[::1] upper,
                                 const double[:, ::1] constraint_matrix,
                                 const double[::1] constraint_upper, int maxiter,
                                 double tolerance=*)
