from countmodels._cext.families.family cimport Family, Derivatives
from countmodels._cext.links.link cimport Link
from countmodels._cext.numerics.samplers cimport bitgen_t
from countmodels._cext.optimizers.solver cimport Objective


cdef enum:
    # The family and the link take this many rows in one call.
    BLOCK_SIZE = 64


cdef struct LagStructure:
    Py_ssize_t n_exog, n_obs, n_mean, depth
    const Py_ssize_t* obs_lags
    const Py_ssize_t* mean_lags
    const Py_ssize_t* external


cdef class Dynamics:
    cdef LagStructure structure
    cdef const Py_ssize_t[::1] table
    cdef Link link

    cdef require_matching(self, const double[::1] params, Family family, const double[::1] past_z,
                          const double[::1] past_nu, const double[:, ::1] exog,
                          const double[::1] offset, const double[::1] observed)
    cdef bint simulate_path(
        self, Family family, const double* params, bitgen_t* bitgen, const double* x,
        const double* offset, const double* observed, Py_ssize_t steps, double* z, double* nu,
        double* counts, double* means
    ) noexcept nogil


cdef inline void subtract_cross(double* information, Py_ssize_t size, Py_ssize_t i, double weight,
                                const double* row, Py_ssize_t width) noexcept nogil:
    """Subtract from row and column i. The two triangles are added up afterwards."""
    cdef Py_ssize_t j
    for j in range(width):
        information[i * size + j] -= weight * row[j]
    information[i * size + i] -= weight * row[i]


cdef inline void sum_triangles(double* matrix, Py_ssize_t size) noexcept nogil:
    """Set each pair of off-diagonal entries to its sum."""
    cdef Py_ssize_t i, j
    for i in range(size):
        for j in range(i):
            matrix[i * size + j] += matrix[j * size + i]
            matrix[j * size + i] = matrix[i * size + j]


cdef class SeriesLikelihood(Objective):
    cdef void reload_counts(self, double presample) noexcept nogil
    cdef const double* get_fitted_means(self) noexcept nogil
    cdef void allow_approximation(self) except *
    cdef bint approximate(self, const double* params) noexcept nogil


cdef class Likelihood(SeriesLikelihood):
    cdef Dynamics dynamics
    cdef LagStructure* s
    cdef Family family
    cdef Link link
    cdef Derivatives[BLOCK_SIZE] block
    cdef const double[::1] counts, observed_z, offset
    cdef const double[:, ::1] exog
    cdef const double* x
    cdef double presample
    cdef Py_ssize_t length, first, hold_back, width
    cdef bint has_gaps, has_external
    # Whether this is a first-order model, which has a fast path.
    cdef bint first_order
    cdef double* memory
    # z, nu, adjoint and the two Jacobians can be read `depth` rows before row 0.
    cdef double* z
    cdef double* nu
    cdef double* adjoint
    cdef double* d_eta
    cdef double* d_nu
    cdef double* mean

    cdef inline bint is_imputed(self, Py_ssize_t t) noexcept nogil
    cdef inline double compute_stationarity_margin(self, const double* params) noexcept nogil
    cdef bint filter(self, const double* params) noexcept nogil
    cdef void differentiate_start(self, const double* params) noexcept nogil
    cdef void differentiate(self, const double* params) noexcept nogil
    cdef inline const Derivatives* compute_derivatives(self, Py_ssize_t t) noexcept nogil
    cdef inline void add_row(self, Py_ssize_t t, const Derivatives* term,
                             double* information) noexcept nogil
    cdef void subtract_curvature(self, const double* params, double* information) noexcept nogil
    cdef void sum_expected_information(self, bint exact, double* information) noexcept nogil
    cdef void compute_first_order_derivatives(self, const double* params, double* score,
                                              double* information, double* outer) noexcept nogil
    cdef void compute_general_derivatives(self, const double* params, double* score,
                                          double* information) noexcept nogil
