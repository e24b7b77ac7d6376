from libc.math cimport exp, rint
from countmodels._cext.numerics.samplers cimport bitgen_t


cdef enum:
    MAX_SHAPES = 2


cdef struct Derivatives:
    # First derivatives in the log mean and the shapes, then the negated second derivatives.
    # For a bounded family, the logit stands for the log mean here and in every method.
    double mean
    double[MAX_SHAPES] shape
    double mean_mean
    double[MAX_SHAPES] mean_shape
    # The lower triangle.
    double[MAX_SHAPES][MAX_SHAPES] shape_shape


cdef inline double to_trials(double offset) noexcept nogil:
    """The trials of a bounded count are its exposure, so the offset is their log."""
    return rint(exp(offset))


cdef class Family:
    cdef readonly Py_ssize_t n_shapes
    cdef bint is_bounded
    # The largest count of the current period.
    cdef double trials
    cdef double[MAX_SHAPES] shapes
    cdef const double* log_factorial

    # These use the shapes from the last `set_shapes`.
    cdef void set_shapes(self, const double* shapes) noexcept nogil
    cdef double logpmf(self, double y, double mean, double log_mean) noexcept nogil
    cdef void compute_derivatives(self, double y, double mean, Derivatives* out) noexcept nogil
    cdef void compute_expected_information(
        self, double mean, bint exact, Derivatives* out
    ) noexcept nogil
    cdef double compute_log_variance(self, double mean, Derivatives* out) noexcept nogil
    cdef double approximate_mode(self, double mean) noexcept nogil
    cdef void sum_laplace_residuals(
        self, const double* counts, const double* means, Py_ssize_t n, const double* nodes,
        Py_ssize_t n_nodes, double* out
    ) noexcept nogil

    # These take `shapes`, since a simulation alternates between several series.
    cdef double draw(self, bitgen_t* bitgen, const double* shapes, double mean) noexcept nogil
    cdef double quantile(self, double score, const double* shapes, double mean) noexcept nogil

    # Implemented in terms of the methods above.
    cdef void set_offset(self, double offset) noexcept nogil
    cdef double to_log_mean(self, double mean) noexcept nogil
    cdef double checked_logpmf(self, double y, double mean) noexcept nogil
    cdef double add_logpmfs(self, double total, const double* counts, const double* means,
                            const double* log_means, const double* offset,
                            Py_ssize_t n) noexcept nogil
    cdef void fill_derivatives(self, const double* counts, const double* means,
                               const double* offset,
                               Py_ssize_t n, Derivatives* out) noexcept nogil


cdef validate_dimensions(Family family, const double[:, :] shapes, const double[:, :] counts,
                         const double[:, :] means, const double[:, :] trials)
