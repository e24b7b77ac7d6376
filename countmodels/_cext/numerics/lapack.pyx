"""LAPACK's Cholesky routines. SciPy's declarations take over a second to compile, so they are read
here alone.
"""

from scipy.linalg.cython_lapack cimport blas_int, dpotrf, dpotri


cdef bint factorize(double* a, int n) noexcept nogil:
    cdef blas_int order = n, info = 0
    dpotrf("U", &order, a, &order, &info)
    return info == 0


cdef bint invert_factored(double* a, int n) noexcept nogil:
    cdef blas_int order = n, info = 0
    dpotri("U", &order, a, &order, &info)
    return info == 0
