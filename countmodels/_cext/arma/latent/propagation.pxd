from countmodels._cext.arma.latent.arma cimport ARMA


cdef struct Site:
    # Z lies between `lower` and `upper`. Where it is not `known`, they are infinite.
    bint known
    double lower, upper, width
    # Its Gaussian approximation is
    # exp(linear_coefficient (Z - centre) - precision (Z - centre)^2 / 2).
    double centre, precision, linear_coefficient
    # Z given the other sites, and the interval's log-probability under that distribution.
    double cavity_mean, cavity_var, log_mass
    # Z given the sites before it.
    double ahead


cdef class ExpectationPropagation:
    cdef ARMA arma
    cdef Py_ssize_t length
    cdef Site* sites
    cdef bint is_warm
    cdef double tolerance
    # Each period's covariances of the state with Z, given the sites before it.
    cdef double[:, ::1] columns, vectors, matrix

    cdef double run_filter_pass(self, bint with_value) noexcept nogil
    cdef void run_smoother_pass(self) noexcept nogil
    cdef double update_sites(self, double step) noexcept nogil
    cdef double run_to_convergence(self) noexcept nogil


cdef double log_site_expectation(const Site* site, double mean, double var) noexcept nogil
