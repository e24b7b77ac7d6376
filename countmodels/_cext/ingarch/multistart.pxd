from countmodels._cext.ingarch.recursion cimport SeriesLikelihood
from countmodels._cext.optimizers.solver cimport Objective, Solver


cdef struct LocalMaximum:
    double* params
    double value
    bint converged
    int iterations


cdef class MultiStart:
    cdef tuple arguments
    cdef const double[::1] lower, upper, limits
    cdef const double[:, ::1] rows, starts, grid
    cdef const Py_ssize_t[::1] lags, ends
    cdef Py_ssize_t obs, n_obs, first_shape
    cdef int maxiter


cdef class MultiStartSearch:
    cdef MultiStart rivals
    cdef Objective objective
    cdef SeriesLikelihood series
    cdef Solver solver, profiler
    cdef double[::1] low, high, start, profile_values, work
    cdef double[:, ::1] points

    cdef bint is_unimodal(self, const LocalMaximum* best) noexcept nogil
    cdef void find_global_maximum(self, LocalMaximum* best) noexcept nogil
    cdef void maximize_locally(self, const double* start, LocalMaximum* best) noexcept nogil
    cdef bint compute_profile(self, const LocalMaximum* best) noexcept nogil
    cdef void refine_profile_maxima(self, Py_ssize_t profile_index, bint is_approximate,
                                    LocalMaximum* best) noexcept nogil
