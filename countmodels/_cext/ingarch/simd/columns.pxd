# Linear algebra on columns whose rows are periods. Lengths are multiples of MAX_LANES.

from countmodels._cext.ingarch.simd.vec cimport (
    LANES,
    half_before,
    last_lane,
    load,
    pair_before,
    reverse,
    splat,
    store,
    total,
    unrolled,
    vec,
)


cdef enum:
    # Columns are taken this many at a time, which fills the registers.
    TILE_SIZE = 3


cdef struct ScaledColumn:
    double scale
    const double* column


cdef struct Lag:
    # Row t enters row t + lag with the factor obs * carried[t] + mean.
    Py_ssize_t lag
    double obs, mean


cdef struct Recursion:
    # In ascending order, and the first is always lag 1.
    Lag* lags
    Py_ssize_t n_lags
    const double* carried


cdef inline vec orient_lanes(vec v, int step) noexcept nogil:
    return v if step > 0 else reverse(v)


cdef inline unrolled recur_simd(const Recursion* r, const double** sources, const double* shifts,
                                double** out, int count, Py_ssize_t n, int step,
                                Py_ssize_t n_lags, bint carries_rows) noexcept nogil:
    """Only lag 1 acts within a vector. It is applied by a parallel prefix scan."""
    cdef vec[TILE_SIZE] sums, carries
    cdef vec factors, obs = splat(r.lags[0].obs), mean = splat(r.lags[0].mean)
    cdef const double* carried = r.carried
    cdef Py_ssize_t position, t, k, lag
    cdef int j
    for j in range(count):
        carries[j] = splat(out[j][-1 if step > 0 else n])
    for position from 0 <= position < n by LANES:
        t = position if step > 0 else n - LANES - position
        for j in range(count):
            sums[j] = load(sources[j] + t) - shifts[j]
        for k in range(1, n_lags):
            lag = r.lags[k].lag
            factors = r.lags[k].obs * load(carried + t - lag * (step > 0)) + r.lags[k].mean
            for j in range(count):
                sums[j] = sums[j] + factors * load(out[j] + t - step * lag)
        factors = mean
        if carries_rows:
            factors = orient_lanes(obs * load(carried + t - (step > 0)) + mean, step)
        for j in range(count):
            sums[j] = orient_lanes(sums[j], step)
        if LANES > 1:
            for j in range(count):
                sums[j] = sums[j] + factors * pair_before(sums[j], splat(0))
            factors = factors * pair_before(factors, splat(1))
        if LANES > 2:
            for j in range(count):
                sums[j] = sums[j] + factors * half_before(sums[j], splat(0))
            factors = factors * half_before(factors, splat(1))
        for j in range(count):
            store(out[j] + t, orient_lanes(sums[j] + factors * carries[j], step))
            if count == 1:
                # More work, but lower latency. With several columns the latency is hidden.
                carries[j] = last_lane(sums[j]) + last_lane(factors) * carries[j]
            else:
                carries[j] = last_lane(sums[j] + factors * carries[j])


cdef inline unrolled recur_scalar(const Recursion* r, const double** sources, const double* shifts,
                                  double** out, int count, Py_ssize_t n, int step) noexcept nogil:
    cdef double[TILE_SIZE] sums, previous
    cdef double factor
    cdef Py_ssize_t position, t, k, lag
    cdef int j
    for j in range(count):
        previous[j] = out[j][-1 if step > 0 else n]
    for position in range(n):
        t = position if step > 0 else n - 1 - position
        for j in range(count):
            sums[j] = sources[j][t] - shifts[j]
        for k in range(1, r.n_lags):
            lag = r.lags[k].lag
            factor = r.lags[k].obs * r.carried[t - lag if step > 0 else t] + r.lags[k].mean
            for j in range(count):
                sums[j] += factor * out[j][t - step * lag]
        factor = r.lags[0].obs * r.carried[t - (step > 0)] + r.lags[0].mean
        for j in range(count):
            previous[j] = out[j][t] = sums[j] + factor * previous[j]


cdef inline unrolled run_recursion(const Recursion* r, const double** sources, const double* shifts,
                                   double** out, int count, Py_ssize_t n, int step) noexcept nogil:
    """Each row of `out` is its source, less the shift, plus the terms of the rows before it.

    A `step` of -1 runs the adjoint, from the last row back. A source may be its own `out`.
    """
    if r.n_lags == 1 and r.lags[0].obs == 0:
        recur_simd(r, sources, shifts, out, count, n, step, 1, False)
    elif r.n_lags == 1:
        recur_simd(r, sources, shifts, out, count, n, step, 1, True)
    elif r.lags[1].lag >= LANES:
        recur_simd(r, sources, shifts, out, count, n, step, r.n_lags, True)
    else:
        recur_scalar(r, sources, shifts, out, count, n, step)


cdef inline void add_dot_products(const double** left, const double** right, Py_ssize_t n,
                                  double* out, Py_ssize_t stride) noexcept nogil:
    """Add the dot products of a tile of `left` and of `right` columns to a block of `out`."""
    cdef vec[TILE_SIZE][TILE_SIZE] sums
    cdef Py_ssize_t t
    cdef int i, j
    for i in range(TILE_SIZE):
        for j in range(TILE_SIZE):
            sums[i][j] = splat(0)
    for t from 0 <= t < n by LANES:
        for i in range(TILE_SIZE):
            for j in range(TILE_SIZE):
                sums[i][j] = sums[i][j] + load(left[i] + t) * load(right[j] + t)
    for i in range(TILE_SIZE):
        for j in range(TILE_SIZE):
            out[i * stride + j] += total(sums[i][j])


cdef inline void fill_column(double* out, double value, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t t
    for t from 0 <= t < n by LANES:
        store(out + t, splat(value))


cdef inline void combine_columns(double* out, double constant, const ScaledColumn* terms,
                                 Py_ssize_t count,
                                 Py_ssize_t n) noexcept nogil:
    """The constant plus all the terms, in one pass."""
    cdef Py_ssize_t t, k
    cdef vec result
    for t from 0 <= t < n by LANES:
        result = splat(constant)
        for k in range(count):
            result = result + terms[k].scale * load(terms[k].column + t)
        store(out + t, result)


cdef inline void add_multiple(double* out, double scale, const double* values,
                              Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t t
    for t from 0 <= t < n by LANES:
        store(out + t, load(out + t) + scale * load(values + t))


cdef inline void set_product(double* out, const double* left, const double* right,
                             Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t t
    for t from 0 <= t < n by LANES:
        store(out + t, load(left + t) * load(right + t))


cdef inline void add_product(double* out, double scale, const double* left, const double* right,
                             Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t t
    for t from 0 <= t < n by LANES:
        store(out + t, load(out + t) + scale * load(left + t) * load(right + t))
