"""The INGARCH recursion for many series: nu[t] = drive[t] + sum A_j nu[t-j] + sum B_i z[t-i].

Arrays over time are (periods, series). A and B act by mode products; no Kronecker product is
formed. Each z includes the fraction `carried` of its own nu: all of it where the count is missing.
"""

cimport cython
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport INFINITY, fmax, isnan
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport blas_int, dgemm

from countmodels._cext.numerics.dense cimport add_scaled, dot
from countmodels._cext.families.family cimport Family
from countmodels._cext.links.link cimport Link
from countmodels._cext.numerics.samplers cimport bitgen_t
from countmodels._cext.numerics.sampling cimport (
    bit_generator,
    draw_common_shock,
    draw_multiplicative,
    is_in_count_range,
)

import numpy as np


cdef enum:
    INDEPENDENT
    GAUSSIAN
    MULTIPLICATIVE
    COMMON_SHOCK
    # Products with fewer multiplications than this are not worth a call to BLAS.
    MIN_BLAS_SIZE = 200

JOINTS = {"independent": INDEPENDENT, "gaussian": GAUSSIAN, "multiplicative": MULTIPLICATIVE,
          "common_shock": COMMON_SHOCK}


cdef struct Matrix:
    Py_ssize_t lag, order
    const double* values
    const Py_ssize_t* dims


cdef void add_mode_product(double* out, const double* factor, const double* source,
                           blas_int blocks, blas_int size, blas_int inner) noexcept nogil:
    """Along the middle axis of (blocks, size, inner) arrays."""
    cdef Py_ssize_t start, block, i, k
    cdef double one = 1
    if inner == 1 and <Py_ssize_t>blocks * size * size >= MIN_BLAS_SIZE:
        dgemm("T", "N", &size, &blocks, &size, &one, <double*>factor, &size, <double*>source,
              &size, &one, out, &size)
        return
    for block in range(blocks):
        start = block * size * inner
        if <Py_ssize_t>inner * size * size >= MIN_BLAS_SIZE:
            dgemm("N", "N", &inner, &size, &size, &one, <double*>source + start, &inner,
                  <double*>factor, &size, &one, out + start, &inner)
            continue
        for i in range(size):
            if inner == 1:
                out[start + i] += dot(factor + i * size, source + start, size)
                continue
            for k in range(size):
                add_scaled(out + start + i * inner, factor[i * size + k],
                           source + start + k * inner, inner)


cdef void add_product(double* out, const Matrix* matrix, const double* source, Py_ssize_t n,
                      Py_ssize_t width, double* work) noexcept nogil:
    """Add the product with an (n, width) matrix. `work` holds two more of those."""
    cdef Py_ssize_t mode, i, size, total = n * width, inner = total
    cdef const double* factor = matrix.values
    cdef double* target
    if matrix.order == 0 and width == 1:
        for i in range(n):
            out[i] += factor[i] * source[i]
    elif matrix.order == 0:
        for i in range(n):
            add_scaled(out + i * width, factor[i], source + i * width, width)
    for mode in range(matrix.order):
        size = matrix.dims[mode]
        target = out
        inner //= size
        if mode < matrix.order - 1:
            target = work + mode % 2 * total
            memset(target, 0, total * sizeof(double))
        add_mode_product(target, factor, source, total // (size * inner), size, inner)
        source = target
        factor = factor + size * size


cdef validate_shapes(bint condition):
    if not condition:
        raise ValueError("the arrays do not match the model")


@cython.final
cdef class LagMatrices:
    """Matrices on n series, each as (lag, values, dims).

    One is diagonal if it has no dims. Otherwise its values are square factors, laid end to end.
    """

    cdef Matrix* matrices
    cdef list arrays
    cdef Py_ssize_t n, count, depth

    def __cinit__(self, Py_ssize_t n, terms):
        cdef const double[::1] values
        cdef const Py_ssize_t[::1] sizes
        self.n = n
        self.arrays = []
        self.matrices = <Matrix*>PyMem_Malloc(len(terms) * sizeof(Matrix))
        if self.matrices == NULL:
            raise MemoryError
        for lag, coefficients, dims in terms:
            values = np.ascontiguousarray(coefficients, float)
            sizes = np.array([*dims, 1], np.intp)
            series_count = 1
            entry_count = 0
            for size in dims:
                series_count = series_count * size
                entry_count = entry_count + size * size
            validate_shapes(lag > 0 and values.shape[0] == (entry_count or n) and (
                series_count == n or not entry_count
            ))
            self.arrays.append((values, sizes))
            self.matrices[self.count] = Matrix(lag, len(dims), &values[0], &sizes[0])
            self.count, self.depth = self.count + 1, max(self.depth, lag)

    def __dealloc__(self):
        PyMem_Free(self.matrices)

    cdef void add_lagged(self, double* out, const double* row, double* work) noexcept nogil:
        """Add the products with the rows before `row` to `out`."""
        cdef Py_ssize_t k
        for k in range(self.count):
            add_product(out, self.matrices + k, row - self.matrices[k].lag * self.n, self.n, 1,
                        work)

    cdef void add_leads(self, double* out, const double* row, Py_ssize_t remaining,
                        double* work) noexcept nogil:
        """Add the products with the `remaining` rows after `row` to `out`."""
        cdef Py_ssize_t k
        for k in range(self.count):
            if self.matrices[k].lag <= remaining:
                add_product(out, self.matrices + k, row + self.matrices[k].lag * self.n, self.n,
                            1, work)


def run_forward(LagMatrices mean not None, LagMatrices obs not None, const double[:, ::1] carried,
                double[:, ::1] z,
                double[:, ::1] nu):
    """Complete nu, which holds the drive, and z. Both begin with the rows before the sample."""
    cdef Py_ssize_t t, i, n = mean.n, max_lag = z.shape[0] - carried.shape[0]
    cdef double[::1] work = np.empty(2 * n)
    validate_shapes(n == obs.n == carried.shape[1] == z.shape[1] == nu.shape[1]
                    and z.shape[0] == nu.shape[0] and max_lag >= max(mean.depth, obs.depth))
    with nogil:
        for t in range(max_lag, z.shape[0]):
            mean.add_lagged(&nu[t, 0], &nu[t, 0], &work[0])
            obs.add_lagged(&nu[t, 0], &z[t, 0], &work[0])
            for i in range(n):
                if carried[t - max_lag, i] != 0:
                    z[t, i] += carried[t - max_lag, i] * nu[t, i]


def run_backward(LagMatrices mean not None, LagMatrices obs not None, const double[:, ::1] carried,
                 double[:, ::1] d_nu, double[:, ::1] d_z):
    """Turn each period's partial derivative in nu into the total one, given A' and B'.

    `d_z`, if given, is filled with the derivatives in z.
    """
    cdef Py_ssize_t t, i, n = mean.n, length = d_nu.shape[0]
    cdef double[::1] work = np.empty(3 * n)
    cdef bint has_d_z = d_z is not None
    cdef double* gradient
    validate_shapes(n == obs.n == carried.shape[1] == d_nu.shape[1] and carried.shape[0] == length
                    and (not has_d_z or (d_z.shape[0] == length and d_z.shape[1] == n)))
    with nogil:
        for t in range(length - 1, -1, -1):
            mean.add_leads(&d_nu[t, 0], &d_nu[t, 0], length - 1 - t, &work[0])
            if has_d_z or dot(&carried[t, 0], &carried[t, 0], n):
                gradient = &d_z[t, 0] if has_d_z else &work[2 * n]
                memset(gradient, 0, n * sizeof(double))
                obs.add_leads(gradient, &d_nu[t, 0], length - 1 - t, &work[0])
                for i in range(n):
                    d_nu[t, i] += carried[t, i] * gradient[i]


@cython.final
cdef class Sensitivities:
    """The derivatives of nu, a chunk of periods at a time.

    Series i's j-th direct derivative is sources[t, gather[i, j]], and belongs in its column
    columns[i, j]. The first `n_through` act on z, times `through`, and the others on nu.
    """

    cdef LagMatrices mean, obs
    cdef const Py_ssize_t[:, ::1] gather, columns
    cdef Py_ssize_t n_through, width, period
    # Ring buffers of the last derivatives of nu and z, and whether each of the latter is nonzero.
    cdef double[:, ::1] d_nu, d_z
    cdef unsigned char[::1] moves

    def __init__(self, LagMatrices mean not None, LagMatrices obs not None, gather, columns,
                 Py_ssize_t n_through, Py_ssize_t width):
        validate_shapes(gather.shape == columns.shape and len(gather) == mean.n == obs.n
                        and 0 <= n_through <= gather.shape[1]
                        and ((0 <= columns) & (columns < width)).all())
        self.mean = mean
        self.obs = obs
        self.gather = gather
        self.columns = columns
        self.n_through = n_through
        self.width = width
        self.d_nu = np.zeros((max(mean.depth, 1), mean.n * width))
        self.d_z = np.zeros((max(obs.depth, 1), mean.n * width))
        self.moves = np.zeros(self.d_z.shape[0], np.uint8)

    cdef void advance_period(self, double* out, const double* sources, const double* carried,
                             const double* through, double* work) noexcept nogil:
        cdef Py_ssize_t i, j, k, slot, n = self.mean.n, width = self.width
        cdef double* d_z
        for i in range(n):
            for j in range(self.n_through, self.gather.shape[1]):
                out[i * width + self.columns[i, j]] += sources[self.gather[i, j]]
        for k in range(self.mean.count):
            slot = self.period - self.mean.matrices[k].lag
            if slot >= 0:
                add_product(out, self.mean.matrices + k, &self.d_nu[slot % self.d_nu.shape[0], 0],
                            n, width, work)
        for k in range(self.obs.count):
            slot = self.period - self.obs.matrices[k].lag
            if slot >= 0 and self.moves[slot % self.d_z.shape[0]]:
                add_product(out, self.obs.matrices + k, &self.d_z[slot % self.d_z.shape[0], 0],
                            n, width, work)
        memcpy(&self.d_nu[self.period % self.d_nu.shape[0], 0], out, n * width * sizeof(double))
        slot = self.period % self.d_z.shape[0]
        self.moves[slot] = self.n_through > 0 or dot(carried, carried, n) > 0
        for i in range(n if self.moves[slot] else 0):
            d_z = &self.d_z[slot, i * width]
            for j in range(width):
                d_z[j] = carried[i] * out[i * width + j]
            for j in range(self.n_through):
                d_z[self.columns[i, j]] += through[i] * sources[self.gather[i, j]]
        self.period += 1

    def advance(self, const double[:, ::1] sources, const double[:, ::1] carried,
                const double[:, ::1] through):
        """(periods, series, width) for the next periods."""
        cdef Py_ssize_t t, n = self.mean.n, length = sources.shape[0]
        cdef double[:, :, ::1] out = np.zeros((length, n, self.width))
        cdef double[::1] work = np.empty(2 * n * self.width)
        validate_shapes(carried.shape[0] == through.shape[0] == length
                        and carried.shape[1] == through.shape[1] == n
                        and np.max(self.gather, initial=0) < sources.shape[1])
        with nogil:
            for t in range(length):
                self.advance_period(
                    &out[t, 0, 0], &sources[t, 0], &carried[t, 0], &through[t, 0], &work[0]
                )
        return out.base


cdef int draw_counts(bitgen_t* bitgen, int joint, double dependence, Family family,
                     const double* shapes,
                     const double* means, const double* offset, double* counts,
                     Py_ssize_t n) noexcept nogil:
    """Return 1 on overflow, 2 on an invalid distribution. A copula reads scores from `counts`."""
    cdef Py_ssize_t i
    for i in range(n):
        if not is_in_count_range(means[i]):
            return 1
        family.set_offset(offset[i])
        if bitgen == NULL:
            counts[i] = means[i]
        elif joint == GAUSSIAN:
            counts[i] = family.quantile(counts[i], shapes + i * family.n_shapes, means[i])
        elif joint == INDEPENDENT:
            counts[i] = family.draw(bitgen, shapes + i * family.n_shapes, means[i])
        if counts[i] < 0:
            return 1
    if bitgen == NULL or joint == GAUSSIAN or joint == INDEPENDENT:
        return 0
    if joint == MULTIPLICATIVE:
        return 0 if draw_multiplicative(bitgen, dependence, means, counts) else 2
    return 0 if draw_common_shock(bitgen, dependence, means, counts) else 2


def simulate(LagMatrices mean not None, LagMatrices obs not None, Link link not None,
             const double[:, ::1] drive, const double[:, ::1] offset, const double[::1] past_z,
             const double[::1] past_nu, str joint, double dependence, Family family not None,
             const double[:, ::1] shapes, double[:, :, ::1] counts, rng,
             const double[:, ::1] fixed_counts=None, const double[::1] pseudocounts=None):
    """Fill `counts`, which is (paths, steps, series), and return their conditional means.

    On entry it holds the copula's normal scores, or zeros. Without `rng` each count is its mean.
    Where `fixed_counts` is not NaN, it replaces the count that was drawn. The past holds whole
    periods, oldest first. With `pseudocounts`, the drive sets a baseline, and 1 + nu is its level.
    Raises OverflowError on explosion, and FloatingPointError where the distribution is invalid.
    """
    cdef Py_ssize_t path, t, i, n = mean.n, steps = drive.shape[0], past_size = past_z.shape[0]
    cdef double[:, :, ::1] means = np.empty((counts.shape[0], steps, n))
    cdef double[:, ::1] history = np.empty((2, past_size + steps * n))
    cdef double[::1] work = np.empty(2 * n)
    cdef double[:, ::1] baseline
    cdef double* z
    cdef double* nu
    cdef bitgen_t* bitgen = NULL
    cdef const double* shape_data = &shapes[0, 0] if shapes.shape[1] else NULL
    cdef int status = 0, joint_code = JOINTS[joint]
    cdef bint has_fixed = fixed_counts is not None, has_level = pseudocounts is not None
    validate_shapes(
        n == obs.n == drive.shape[1] == offset.shape[1] == shapes.shape[0] and n == counts.shape[2]
        and past_size == past_nu.shape[0] >= n * max(mean.depth, obs.depth, 1)
        and shapes.shape[1] == family.n_shapes and offset.shape[0] == counts.shape[1] == steps
        and (fixed_counts is None or (
            fixed_counts.shape[0] == steps and fixed_counts.shape[1] == n
        )) and (pseudocounts is None or pseudocounts.shape[0] == n)
        and (n == 2 or joint_code == GAUSSIAN or joint_code == INDEPENDENT)
    )
    history[0, :past_size] = past_z
    history[1, :past_size] = past_nu
    baseline = np.empty((steps if has_level else 0, n))
    for t in range(baseline.shape[0]):
        for i in range(n):
            baseline[t, i] = link.compute_mean(drive[t, i], offset[t, i])
    if rng is not None:
        bitgen = bit_generator(rng)
        rng.bit_generator.lock.acquire()
    with nogil:
        for path in range(counts.shape[0]):
            for t in range(0 if status else steps):
                z, nu = &history[0, past_size + t * n], &history[1, past_size + t * n]
                for i in range(n):
                    nu[i] = 0 if has_level else drive[t, i]
                mean.add_lagged(nu, nu, &work[0])
                obs.add_lagged(nu, z, &work[0])
                for i in range(n):
                    if has_level:
                        means[path, t, i] = baseline[t, i] * fmax(1 + nu[i], 0)
                    else:
                        means[path, t, i] = link.compute_mean(nu[i], offset[t, i])
                status = draw_counts(bitgen, joint_code, dependence, family, shape_data,
                                     &means[path, t, 0],
                                     &offset[t, 0], &counts[path, t, 0], n)
                if status:
                    break
                for i in range(n):
                    if has_fixed and not isnan(fixed_counts[t, i]):
                        counts[path, t, i] = fixed_counts[t, i]
                    z[i] = nu[i]
                    if has_level and baseline[t, i] + pseudocounts[i] > 0:
                        z[i] += ((counts[path, t, i] - means[path, t, i])
                                 / (baseline[t, i] + pseudocounts[i]))
                    elif not has_level and offset[t, i] > -INFINITY:
                        z[i] = link.compute_feedback(counts[path, t, i], offset[t, i])
    if rng is not None:
        rng.bit_generator.lock.release()
    if status:
        raise OverflowError if status == 1 else FloatingPointError
    return means.base
