# The filter's matrix operations. The state's size n is a multiple of DYNAMIC_SIZE, so that rows
# can be taken four at a time and their loops have no remainder.

from countmodels._cext.numerics.clones cimport cloned


cdef extern from *:
    ctypedef double* exclusive_pointer "double* __restrict"


cdef enum:
    # The number of states that the transition matrix acts on.
    DYNAMIC_SIZE = 4


cdef cloned multiply_symmetric(const double* matrix, const double* vector, exclusive_pointer out,
                               Py_ssize_t n) noexcept nogil
cdef cloned add_outer_product(exclusive_pointer matrix, double factor, const double* left,
                              const double* right, Py_ssize_t rows, Py_ssize_t n) noexcept nogil
cdef cloned transform_matrix(const double* transition, exclusive_pointer matrix,
                             Py_ssize_t n) noexcept nogil


cdef inline void transform_vector(const double* transition, double* vector) noexcept nogil:
    cdef double a = vector[0], b = vector[1], c = vector[2], d = vector[3]
    cdef const double* row
    cdef int i
    for i in range(DYNAMIC_SIZE):
        row = transition + i * DYNAMIC_SIZE
        vector[i] = (row[0] * a + row[1] * b) + (row[2] * c + row[3] * d)
