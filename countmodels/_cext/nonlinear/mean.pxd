cdef class Mean:
    cdef Py_ssize_t size, n_obs, n_inputs, depth
    cdef const Py_ssize_t[::1] lags

    cdef double compute_level(self, const double* params, const double* inputs,
                              double switch) noexcept nogil
    cdef void compute_gradient(self, const double* params, const double* inputs, double switch,
                               double* out) noexcept nogil
    cdef void compute_levels(
        self, const double* params, const double* inputs, const double* switches, Py_ssize_t rows,
        double* out
    ) noexcept nogil
    cdef void compute_gradients(
        self, const double* params, const double* inputs, const double* switches, Py_ssize_t rows,
        double* out
    ) noexcept nogil
