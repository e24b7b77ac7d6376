# Sums of generating functions over many means, at a cost that barely grows with the nodes.
#
# Values are put in bins a sixteenth of an octave wide. Each transform is completely monotone, so
# the k-th term of its Taylor series about a bin's centre is below 32^-k.

from libc.math cimport exp, expm1, fmax, fmin, isnan, log1p
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from countmodels._cext.numerics.special cimport is_overdispersed


cdef enum:
    TAYLOR_TERMS = 9
    # Bins are taken this many at a time, so that their moments fit on the stack.
    BATCH_SIZE = 256


cdef inline Py_ssize_t get_bin_index(double value) noexcept nogil:
    cdef uint64_t bits
    value = fmin(fmax(value, 1e-18), 1e100)
    memcpy(&bits, &value, 8)
    return bits >> 48


cdef inline double get_bin_centre(Py_ssize_t index) noexcept nogil:
    cdef uint64_t bits = (<uint64_t> (2 * index + 1)) << 47
    cdef double value
    memcpy(&value, &bits, 8)
    return value


cdef inline double sum_taylor_series(const double* moments, double centre,
                                     double dispersion) noexcept nogil:
    """The sum of (1 + dispersion * x)^(-1 / dispersion), from moments of x / centre - 1."""
    cdef int k
    cdef double odds = dispersion * centre, ratio = -centre / (1 + odds), total = 0
    cdef double term = exp(-log1p(odds) / dispersion if is_overdispersed(dispersion) else -centre)
    for k in range(TAYLOR_TERMS):
        total += term * moments[k]
        term *= ratio * (1 + dispersion * k)
    return total


cdef inline void add_transforms(const double* values, const double* counts, Py_ssize_t n,
                                const double* nodes, Py_ssize_t n_nodes, bint are_means,
                                double scale, double dispersion, double weight,
                                double* out) noexcept nogil:
    """Add `weight` times the sum of the transforms at each node, less 1 for each value."""
    cdef double[BATCH_SIZE][TAYLOR_TERMS] moments
    cdef Py_ssize_t t, j, index, first_bin = 1 << 16, last_bin = -1
    cdef int k
    cdef double rate, deviation, power
    for t in range(n):
        if values[t] > 0 and not isnan(counts[t]):
            first_bin = min(first_bin, get_bin_index(values[t]))
            last_bin = max(last_bin, get_bin_index(values[t]))
    while first_bin <= last_bin:
        memset(moments, 0, sizeof(moments))
        for t in range(n):
            index = get_bin_index(values[t]) - first_bin
            if values[t] > 0 and not isnan(counts[t]) and 0 <= index < BATCH_SIZE:
                deviation = fmin(fmax(values[t], 1e-18), 1e100) / get_bin_centre(first_bin
                                                                                 + index) - 1
                power = 1
                for k in range(TAYLOR_TERMS):
                    moments[index][k] += power
                    power *= deviation
        for index in range(BATCH_SIZE):
            power = 1
            for k in range(2, TAYLOR_TERMS if moments[index][0] else 0):
                power *= k
                moments[index][k] /= power
        for j in range(n_nodes):
            rate = -expm1(-nodes[j]) * scale if are_means else nodes[j]
            for index in range(min(<Py_ssize_t> BATCH_SIZE, last_bin - first_bin + 1)):
                if moments[index][0]:
                    out[j] += weight * (sum_taylor_series(moments[index], rate
                                                          * get_bin_centre(first_bin
                                                                           + index),
                                                          dispersion) - moments[index][0])
        first_bin += BATCH_SIZE


cdef inline void compound_residuals(
    double (*exponent)(double, double) noexcept nogil, double shape, const double* counts,
    const double* means, Py_ssize_t n, const double* nodes, Py_ssize_t n_nodes, double* out
) noexcept nogil:
    """`Family.sum_laplace_residuals` for the transform exp(-mean * exponent(shape, node))."""
    cdef double[BATCH_SIZE] rates
    cdef Py_ssize_t j, size, start = 0
    memset(out, 0, n_nodes * sizeof(double))
    add_transforms(counts, counts, n, nodes, n_nodes, False, 1, 0, 1, out)
    while start < n_nodes:
        size = min(<Py_ssize_t> BATCH_SIZE, n_nodes - start)
        for j in range(size):
            rates[j] = exponent(shape, nodes[start + j])
        add_transforms(means, counts, n, rates, size, False, 1, 0, -1, out + start)
        start += size


cdef inline void gamma_poisson_residuals(double dispersion, double inflation, const double* counts,
                                         const double* means, Py_ssize_t n, const double* nodes,
                                         Py_ssize_t n_nodes, double* out) noexcept nogil:
    """`Family.sum_laplace_residuals` for a zero-inflated negative binomial; shapes may be 0."""
    cdef double weight = 1 - inflation
    memset(out, 0, n_nodes * sizeof(double))
    add_transforms(counts, counts, n, nodes, n_nodes, False, 1, 0, 1, out)
    add_transforms(means, counts, n, nodes, n_nodes, True, 1 / weight, dispersion, -weight, out)
