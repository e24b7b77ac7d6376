cdef class Term:
    cdef readonly Py_ssize_t n_data, n_inputs

    cdef bint fits_workspace(self, const double* data) noexcept nogil
    cdef double evaluate(self, const double* data, const double* inputs, double* gradient,
                         double* hessian) noexcept nogil
