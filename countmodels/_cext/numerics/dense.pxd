# Small dense linear algebra on row-major arrays.

from libc.math cimport NAN, isfinite, log, sqrt
from scipy.linalg.cython_blas cimport blas_int, dgemm

from countmodels._cext.numerics.lapack cimport factorize, invert_factored


cdef inline double dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    # Four accumulators break the dependency chain between additions.
    cdef Py_ssize_t i = 0
    cdef double sum0 = 0, sum1 = 0, sum2 = 0, sum3 = 0
    while i + 4 <= n:
        sum0 += a[i] * b[i]
        sum1 += a[i + 1] * b[i + 1]
        sum2 += a[i + 2] * b[i + 2]
        sum3 += a[i + 3] * b[i + 3]
        i += 4
    while i < n:
        sum0 += a[i] * b[i]
        i += 1
    return (sum0 + sum2) + (sum1 + sum3)


cdef inline void add_scaled(double* out, double scale, const double* values,
                            Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] += scale * values[i]


cdef inline void multiply(double* left, double* right, double* out, blas_int n) noexcept nogil:
    cdef double one = 1, zero = 0
    dgemm("N", "N", &n, &n, &n, &one, right, &n, left, &n, &zero, out, &n)


cdef inline double invert(double* a, int n) noexcept nogil:
    """Invert a positive definite matrix in place. Returns its log-determinant, or NaN."""
    cdef int i, j
    cdef double pivot, factor, log_det = 0
    if n > 48:
        if not factorize(a, n):
            return NAN
        for i in range(n):
            log_det += 2 * log(a[i * n + i])
        if not invert_factored(a, n):
            return NAN
        for i in range(n):
            for j in range(i):
                a[j * n + i] = a[i * n + j]
        return log_det
    # Gauss-Jordan elimination, which at this size costs less than LAPACK's overhead.
    for i in range(n):
        log_det += log(a[i * n + i])
        pivot = 1 / a[i * n + i]
        a[i * n + i] = 1
        for j in range(n):
            a[i * n + j] *= pivot
        for j in range(n):
            if j != i:
                factor = a[j * n + i]
                a[j * n + i] = 0
                add_scaled(a + j * n, -factor, a + i * n, n)
    return log_det


cdef inline bint cholesky(double* a, Py_ssize_t n) noexcept nogil:
    """Overwrite the lower triangle with its factor. LAPACK's overhead exceeds this work."""
    cdef Py_ssize_t i, j, k
    cdef double total
    for i in range(n):
        for j in range(i + 1):
            total = a[i * n + j]
            for k in range(j):
                total -= a[i * n + k] * a[j * n + k]
            if j < i:
                a[i * n + j] = total / a[j * n + j]
            elif total > 1e-15 * a[i * n + i] and isfinite(total):
                a[i * n + i] = sqrt(total)
            else:
                return False
    return True


cdef inline void cholesky_solve(const double* factor, Py_ssize_t n, double* b) noexcept nogil:
    cdef Py_ssize_t i, k
    for i in range(n):
        for k in range(i):
            b[i] -= factor[i * n + k] * b[k]
        b[i] /= factor[i * n + i]
    for i in range(n - 1, -1, -1):
        for k in range(i + 1, n):
            b[i] -= factor[k * n + i] * b[k]
        b[i] /= factor[i * n + i]
