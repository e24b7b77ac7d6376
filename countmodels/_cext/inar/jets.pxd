# Probabilities with their first two derivatives, in a form that cannot underflow.
#
# A jet in n variables is log p, then the n ratios p_i / p, then the lower triangle of p_ij / p.
# At a bound some probabilities are zero while their derivatives are not. So derivatives are taken
# just inside it, at `nearly_zero()`, and sums keep terms as small as the square of that.

from libc.math cimport M_PI, cos, exp, fmax, log
from libc.string cimport memset


cdef inline double log_zero() noexcept nogil:
    """Finite, so that a count of zero times it is zero."""
    return -1e280


cdef inline double nearly_zero() noexcept nogil:
    return 1e-100


cdef inline double safe_log(double value) noexcept nogil:
    return log(value) if value > 0 else log_zero()


cdef inline Py_ssize_t jet_width(Py_ssize_t n) noexcept nogil:
    return 1 + n + n * (n + 1) // 2


cdef inline void compute_power_ratios(double power, double inverse, double derivative,
                                      double curvature,
                                      double* first, double* second) noexcept nogil:
    """The ratios of u^power * exp(h(u)), from 1 / u, h' and h''. Nothing cancels at small u."""
    first[0] = power * inverse + derivative
    second[0] = power * inverse * ((power - 1) * inverse + 2
                                   * derivative) + (derivative * derivative + curvature)


cdef inline void sum_strided_products(Py_ssize_t stride, const double* a, Py_ssize_t na,
                                      const double* b,
                                      Py_ssize_t nb, Py_ssize_t b_step, Py_ssize_t count,
                                      double* out) noexcept nogil:
    """As `sum_products`, of `count` terms that lie `stride` apart."""
    cdef Py_ssize_t k, i, j, out_index, b_index, width = jet_width(na + nb)
    cdef Py_ssize_t a_step = stride * jet_width(na)
    cdef double weight, total = 0, max_log = log_zero(), cutoff = -600 if na + nb else -40
    cdef const double* left
    cdef const double* right
    b_step *= stride * jet_width(nb)
    for k in range(count):
        weight = a[k * a_step] + b[k * b_step]
        max_log = weight if weight > max_log else max_log
    memset(out, 0, width * sizeof(double))
    for k in range(count if max_log > log_zero() / 2 else 0):
        left = a + k * a_step
        right = b + k * b_step
        weight = left[0] + right[0] - max_log
        if weight < cutoff:
            continue
        weight = exp(weight)
        total += weight
        for i in range(1, 1 + na):
            out[i] += weight * left[i]
        out_index = 1 + na + nb
        b_index = 1 + nb
        for i in range(1 + na, jet_width(na)):
            out[out_index] += weight * left[i]
            out_index += 1
        for i in range(nb):
            out[1 + na + i] += weight * right[1 + i]
            for j in range(na):
                out[out_index + j] += weight * right[1 + i] * left[1 + j]
            for j in range(i + 1):
                out[out_index + na + j] += weight * right[b_index + j]
            out_index = out_index + na + i + 1
            b_index = b_index + i + 1
    if total > 0:
        weight = 1 / total
        for i in range(1, width):
            out[i] *= weight
    out[0] = fmax(max_log + safe_log(total), log_zero())


cdef inline void sum_products(const double* a, Py_ssize_t na, const double* b, Py_ssize_t nb,
                              Py_ssize_t b_step, Py_ssize_t count, double* out) noexcept nogil:
    """The jet of the sum of a[k] * b[k * b_step], in a's variables and then b's."""
    sum_strided_products(1, a, na, b, nb, b_step, count, out)


cdef inline void convolve_smooth(const double* a, const double* b, Py_ssize_t n, Py_ssize_t count,
                                 double* out) noexcept nogil:
    """`sum_products` with b running backwards, for parametric pmfs in n variables each.

    Where the terms are unimodal and vanish at both ends, every h-th suffices. By Poisson's
    summation formula the relative error is about exp(-variance * (1 - cos(2 pi / h))), which we
    keep below rounding.
    """
    cdef Py_ssize_t k, mode = 0, low, high, stride = 1, step = jet_width(n)
    cdef double curvature, max_log = a[0] + b[0]
    for k in range(1, count if count > 64 else 0):
        if a[k * step] + b[-k * step] > max_log:
            mode = k
            max_log = a[k * step] + b[-k * step]
    k = count - 1
    if mode == 0 or fmax(a[0] + b[0], a[k * step] + b[-k * step]) > max_log - 60:
        sum_strided_products(1, a, n, b, n, -1, count, out)
        return
    curvature = 2 * max_log
    for k in range(mode - 1, mode + 2, 2):
        curvature -= a[k * step] + b[-k * step]
    while stride < 16 and 1 - cos(2 * M_PI / (stride + 1)) > 45 * curvature:
        stride += 1
    low = high = mode
    while low >= stride and a[low * step] + b[-low * step] > max_log - 60:
        low -= stride
    while high + stride < count and a[high * step] + b[-high * step] > max_log - 60:
        high += stride
    sum_strided_products(stride, a + low * step, n, b - low * step, n, -1, (high - low) // stride
                         + 1, out)
    out[0] += log(stride)


cdef inline void to_log_derivatives(const double* jet, Py_ssize_t n, double* gradient,
                                    double* hessian, Py_ssize_t size) noexcept nogil:
    """Write the derivatives of log p, the Hessian as the leading block of a (size, size) matrix."""
    cdef Py_ssize_t i, j, index = 1 + n
    for i in range(n):
        gradient[i] = jet[1 + i]
        for j in range(i + 1):
            hessian[i * size + j] = hessian[j * size + i] = jet[index] - jet[1 + i] * jet[1 + j]
            index += 1


cdef inline void tie_variables(double* gradient, double* hessian, Py_ssize_t n,
                               Py_ssize_t dependent,
                               Py_ssize_t independent, double rate) noexcept nogil:
    """Apply the chain rule for d `dependent` / d `independent` = `rate`."""
    cdef Py_ssize_t i
    gradient[independent] += rate * gradient[dependent]
    for i in range(n):
        hessian[independent * n + i] += rate * hessian[dependent * n + i]
    for i in range(n):
        hessian[i * n + independent] += rate * hessian[i * n + dependent]
