from countmodels._cext.families.family cimport Derivatives


cdef class Link:
    cdef double compute_mean(self, double predictor, double offset) noexcept nogil
    cdef double compute_feedback(self, double count, double offset) noexcept nogil
    cdef double compute_mean_derivative(self, double mean) noexcept nogil
    cdef double compute_curvature(self, double mean) noexcept nogil
    cdef void to_means(self, double* values, const double* offset, Py_ssize_t n,
                       double* log_means) noexcept nogil
    cdef void apply_chain_rule(
        self, const double* means, Py_ssize_t n, Derivatives* out
    ) noexcept nogil
