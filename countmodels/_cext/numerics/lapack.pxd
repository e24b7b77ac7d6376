# Each works in place on the lower triangle of a row-major matrix, and returns whether it succeeded.

cdef bint factorize(double* a, int n) noexcept nogil
cdef bint invert_factored(double* a, int n) noexcept nogil
