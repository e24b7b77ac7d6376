from countmodels._cext.families.family cimport Family, Derivatives


cdef enum:
    MAX_POINTS = 4096


cdef class Summation:
    cdef Py_ssize_t size
    # The interval's log-probability, and each point's conditional probability within it.
    cdef double log_mass
    cdef double* points
    cdef double* probabilities
    cdef double* values
    cdef double best

    cdef double add_point(self, Family family, double y, double log_weight, double mean,
                          double log_mean) noexcept nogil
    cdef double add_points(self, Family family, double start, double end, double direction,
                           double mean,
                           double log_mean) noexcept nogil
    cdef void tabulate(self, Family family, double low, double high, double mean,
                       double log_mean) noexcept nogil
    cdef double compute_expectation(self, const double* values) noexcept nogil
    cdef void compute_derivatives(self, Family family, double mean, const double* values,
                                  Derivatives* d_mass,
                                  Derivatives* d_average) noexcept nogil
    cdef double quantile(self, Family family, double score, double mean) noexcept nogil


cdef class SummedFamily(Family):
    cdef Summation summation

    cdef void sum_information(self, double mean, Derivatives* out) noexcept nogil
