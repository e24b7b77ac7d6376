cdef class ARMA:
    cdef readonly Py_ssize_t p, q, size
    cdef double[::1] ar, loading, work
    cdef double[:, ::1] stationary
    cdef double[:, :, ::1] powers

    cdef bint set_coefficients(self, const double* coefficients) noexcept nogil
    cdef void advance(self, double* state) noexcept nogil
    cdef void advance_cov(self, double* cov) noexcept nogil


cdef inline void apply_transpose(const double* column, double* vector, Py_ssize_t r) noexcept nogil:
    """Multiply by A', where A is the transition matrix with `column` as its first column."""
    cdef Py_ssize_t i
    cdef double total = column[0] * vector[0]
    for i in range(r - 1, 0, -1):
        total += column[i] * vector[i]
        vector[i] = vector[i - 1]
    vector[0] = total


cdef inline void apply_congruence(const double* column, double* matrix, double* work,
                                  Py_ssize_t r) noexcept nogil:
    """Replace a symmetric M by A' M A."""
    cdef Py_ssize_t i, j
    for i in range(r):
        apply_transpose(column, matrix + i * r, r)
    for j in range(r):
        for i in range(r):
            work[i] = matrix[i * r + j]
        apply_transpose(column, work, r)
        for i in range(r):
            matrix[i * r + j] = work[i]
