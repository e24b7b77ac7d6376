"""The matrix operations of the unobserved components filter, in portable and AVX2 builds."""

from libc.string cimport memset


cdef cloned multiply_symmetric(const double* matrix, const double* vector, exclusive_pointer out,
                               Py_ssize_t n) noexcept nogil:
    """Set out = matrix @ vector, skipping the rows whose four weights are zero."""
    cdef Py_ssize_t i, j, size = n // 4 * 4
    cdef const double* row
    cdef double a, b, c, d
    memset(out, 0, n * sizeof(double))
    for i in range(0, size, 4):
        a = vector[i]
        b = vector[i + 1]
        c = vector[i + 2]
        d = vector[i + 3]
        if a != 0 or b != 0 or c != 0 or d != 0:
            row = matrix + i * n
            for j in range(size):
                out[j] += (a * row[j] + b * row[n + j]) + (c * row[2 * n + j] + d * row[3 * n + j])


cdef cloned add_outer_product(exclusive_pointer matrix, double factor, const double* left,
                              const double* right, Py_ssize_t rows, Py_ssize_t n) noexcept nogil:
    """Add factor * outer(left, right) to the `matrix`, which has shape (rows, n)."""
    cdef Py_ssize_t i, j
    cdef double* row
    cdef double weight
    for i in range(rows):
        row = matrix + i * n
        weight = factor * left[i]
        for j in range(n // 4):
            row[4 * j] += weight * right[4 * j]
            row[4 * j + 1] += weight * right[4 * j + 1]
            row[4 * j + 2] += weight * right[4 * j + 2]
            row[4 * j + 3] += weight * right[4 * j + 3]


cdef inline void transform_rows(const double* columns, exclusive_pointer row0,
                                exclusive_pointer row1, exclusive_pointer row2,
                                exclusive_pointer row3, Py_ssize_t n) noexcept nogil:
    cdef double a, b, c, d
    cdef Py_ssize_t j
    for j in range(n):
        a = row0[j]
        b = row1[j]
        c = row2[j]
        d = row3[j]
        row0[j] = (columns[0] * a + columns[4] * b) + (columns[8] * c + columns[12] * d)
        row1[j] = (columns[1] * a + columns[5] * b) + (columns[9] * c + columns[13] * d)
        row2[j] = (columns[2] * a + columns[6] * b) + (columns[10] * c + columns[14] * d)
        row3[j] = (columns[3] * a + columns[7] * b) + (columns[11] * c + columns[15] * d)


cdef cloned transform_matrix(const double* transition, exclusive_pointer matrix,
                             Py_ssize_t n) noexcept nogil:
    """Set the symmetric `matrix` to T @ matrix @ T', where T extends `transition` by identity."""
    cdef double[DYNAMIC_SIZE][DYNAMIC_SIZE] columns
    cdef double* row
    cdef double a, b, c, d
    cdef Py_ssize_t i, j
    for i in range(DYNAMIC_SIZE):
        for j in range(DYNAMIC_SIZE):
            columns[j][i] = transition[i * DYNAMIC_SIZE + j]
    for j in range(n):
        row = matrix + j * n
        a = row[0]
        b = row[1]
        c = row[2]
        d = row[3]
        for i in range(DYNAMIC_SIZE):
            row[i] = (columns[0][i] * a + columns[1][i] * b) + (
                columns[2][i] * c + columns[3][i] * d)
    transform_rows(&columns[0][0], matrix, matrix + n, matrix + 2 * n, matrix + 3 * n, n)
