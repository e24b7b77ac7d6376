# Forecast paths of one series, vectorized across paths.

cdef enum:
    # The number of paths simulated together, and the number of vectors per inversion search.
    BATCH_SIZE = 256
    GROUP_SIZE = 4


cdef inline bits is_invertible(vec mean, double a) noexcept nogil:
    """Where a search from zero is short: the mean and two standard deviations are below 200."""
    cdef vec distance = 200.0 - mean
    return (less(splat(0), distance) & less(4.0 * mean * (1.0 + a * mean), distance * distance)
            & less(a * mean, splat(50)))


cdef inline void invert_cdf(const double* means, double a, double* values) noexcept nogil:
    """Replace GROUP vectors of uniform variates by their negative binomial quantiles."""
    cdef vec[GROUP_SIZE] remaining, term, ratio, counts
    cdef vec mean, step
    cdef bits mask, unfinished
    cdef double k = 0
    cdef int j
    for j in range(GROUP_SIZE):
        mask = is_invertible(load(means + j * LANES), a)
        mean = keep(mask, load(means + j * LANES))
        counts[j] = splat(0)
        # Rounding leaves the sum of the terms less than this short of 1, so every search ends.
        remaining[j] = load(values + j * LANES) * (1 - 1e-12)
        if is_overdispersed(a):
            term[j] = exponential(log_one_plus(a * mean) * (-1 / a))
            ratio[j] = mean / (1.0 + a * mean)
        else:
            term[j] = exponential(-mean)
            ratio[j] = mean
    while True:
        step = splat((1 + a * k) / (k + 1))
        unfinished = empty_mask()
        for j in range(GROUP_SIZE):
            remaining[j] = remaining[j] - term[j]
            mask = less(splat(0), remaining[j])
            counts[j], unfinished = counts[j] + keep(mask, splat(1)), unfinished | mask
            term[j] = term[j] * (ratio[j] * step)
        if not any_lane(unfinished):
            break
        k += 1
    for j in range(GROUP_SIZE):
        store(values + j * LANES, counts[j])


@cython.final
cdef class PathBatch:
    """A batch of paths. Their z and nu are ring buffers with one column per lag."""

    cdef LagStructure* s
    cdef Scale scale
    cdef Family family
    cdef const double* params
    cdef const double* shapes
    cdef double pseudocount, dispersion
    cdef bint uses_inversion
    cdef bitgen_t* random
    cdef ColumnPool columns
    cdef double* z
    cdef double* nu
    cdef double* mean
    cdef double* count
    # The number of paths, and that number rounded up to a multiple of the group size.
    cdef Py_ssize_t n, rows

    cdef inline double* get_ring_column(self, double* ring_buffer, Py_ssize_t t) noexcept nogil:
        return ring_buffer + (t + self.s.depth + 1) % (self.s.depth + 1) * self.columns.stride

    cdef void initialize_batch(self, Py_ssize_t n, const double[::1] past_z,
                               const double[::1] past_nu) noexcept nogil:
        cdef Py_ssize_t t, group = GROUP_SIZE * MAX_LANES
        self.n = n
        self.rows = (n + group - 1) // group * group
        for t in range(self.s.depth):
            fill_column(self.get_ring_column(self.z, t - self.s.depth), past_z[t], self.rows)
            fill_column(self.get_ring_column(self.nu, t - self.s.depth), past_nu[t], self.rows)

    cdef double predict(self, Py_ssize_t t, const double* x, double offset) noexcept nogil:
        """Set nu and the means. Returns the external effects, or the multiplicative baseline."""
        cdef LagStructure* s = self.s
        cdef const double* lags = self.params + 1 + s.n_exog
        cdef double* nu = self.get_ring_column(self.nu, t)
        cdef double internal = self.params[0], external = 0
        cdef Py_ssize_t i
        for i in range(s.n_exog):
            if s.external[i]:
                external += self.params[1 + i] * x[i]
            else:
                internal += self.params[1 + i] * x[i]
        if self.scale == MULTIPLICATIVE:
            external = exp(internal + external + offset)
            internal = 1
            for i in range(s.n_obs + s.n_mean):
                internal = fmax(internal - lags[i], 0)
        fill_column(nu, internal, self.rows)
        for i in range(s.n_obs):
            add_multiple(nu, lags[i], self.get_ring_column(self.z, t - s.obs_lags[i]), self.rows)
        for i in range(s.n_mean):
            add_multiple(
                nu, lags[s.n_obs + i], self.get_ring_column(self.nu, t - s.mean_lags[i]), self.rows
            )
        for i from 0 <= i < self.rows by LANES:
            if self.scale == LOG:
                store(self.mean + i, exponential(load(nu + i) + (external + offset)))
            elif self.scale == IDENTITY:
                store(self.mean + i, load(nu + i) + external)
            else:
                store(self.mean + i, load(nu + i) * external)
        return external

    cdef bint draw(self, double observed) noexcept nogil:
        """False on overflow. Padding lanes draw nothing, so every build gives the same paths."""
        cdef Py_ssize_t i
        cdef bits fallback_mask = empty_mask()
        cdef bint uses_inversion = self.uses_inversion and isnan(observed)
        memset(self.mean + self.n, 0, (self.rows - self.n) * sizeof(double))
        fill_column(self.count, 0 if isnan(observed) else observed, self.rows)
        if uses_inversion:
            for i in range(self.n):
                self.count[i] = self.random.next_double(self.random.state)
            for i from 0 <= i < self.rows by LANES:
                fallback_mask = (fallback_mask | ~is_invertible(load(self.mean + i),
                                                                self.dispersion)
                                 | less(load(self.mean + i), splat(0)))
            if any_lane(fallback_mask) and not self.has_valid_means():
                return False
            for i from 0 <= i < self.rows by GROUP_SIZE * LANES:
                invert_cdf(self.mean + i, self.dispersion, self.count + i)
            if not any_lane(fallback_mask):
                return True
        elif not self.has_valid_means():
            return False
        for i in range(self.n if isnan(observed) else 0):
            if not (uses_inversion and any_lane(is_invertible(splat(self.mean[i]),
                                                              self.dispersion))):
                self.count[i] = self.family.draw(self.random, self.shapes, self.mean[i])
                if self.count[i] < 0:
                    return False
        return True

    cdef bint has_valid_means(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n):
            if not is_in_count_range(self.mean[i]):
                return False
        return True

    cdef void update_feedback(self, Py_ssize_t t, double external, double offset) noexcept nogil:
        cdef double* z = self.get_ring_column(self.z, t)
        cdef const double* nu = self.get_ring_column(self.nu, t)
        cdef double k = self.pseudocount
        cdef Py_ssize_t i
        for i from 0 <= i < self.rows by LANES:
            if self.scale == MULTIPLICATIVE:
                store(z + i, (load(self.count + i) + k * load(nu + i)) / splat(external + k)
                      if external + k > 0 else load(nu + i))
            elif not offset > -INFINITY:
                store(z + i, load(nu + i) + external)
            elif self.scale == LOG:
                store(z + i, log_one_plus(load(self.count + i)) - offset)
            else:
                store(z + i, load(self.count + i))


def simulate(Dynamics dynamics not None, const double[::1] params, Family family not None,
             const double[::1] past_z, const double[::1] past_nu, const double[:, ::1] exog,
             const double[::1] offset, const double[::1] given, Py_ssize_t paths, rng):
    """As `Dynamics.simulate`, with another random stream. Each period is contiguous in memory."""
    cdef LagStructure* s = &dynamics.structure
    cdef Py_ssize_t start, t, steps = offset.shape[0]
    cdef PathBatch batch = PathBatch()
    cdef double external
    cdef bint is_finite = True
    if get_scale(dynamics) == OTHER or rng is None:
        return dynamics.simulate(params, family, past_z, past_nu, exog, offset, given, paths, rng)
    dynamics.require_matching(params, family, past_z, past_nu, exog, offset, given)
    cdef double[:, ::1] counts = np.empty((steps, paths)), means = np.empty((steps, paths))
    batch.s, batch.scale, batch.family = s, get_scale(dynamics), family
    batch.params, batch.shapes = &params[0], &params[0] + 1 + s.n_exog + s.n_obs + s.n_mean
    batch.pseudocount = dynamics.pseudocount if batch.scale == MULTIPLICATIVE else 0
    batch.uses_inversion, batch.random = is_gamma_poisson(family), bit_generator(rng)
    batch.dispersion = batch.shapes[0] if family.n_shapes else 0
    batch.columns = ColumnPool(2 * s.depth + 4, BATCH_SIZE, 0)
    batch.z = batch.columns.allocate_columns(s.depth + 1)
    batch.nu = batch.columns.allocate_columns(s.depth + 1)
    batch.mean = batch.columns.allocate_columns()
    batch.count = batch.columns.allocate_columns()
    with rng.bit_generator.lock, nogil:
        for start from 0 <= start < paths by BATCH_SIZE:
            batch.initialize_batch(min(<Py_ssize_t> BATCH_SIZE, paths - start), past_z, past_nu)
            for t in range(steps if is_finite else 0):
                external = batch.predict(t, &exog[t, 0] if s.n_exog else NULL, offset[t])
                is_finite = batch.draw(NAN if given is None else given[t])
                if not is_finite:
                    break
                memcpy(&means[t, start], batch.mean, batch.n * sizeof(double))
                memcpy(&counts[t, start], batch.count, batch.n * sizeof(double))
                batch.update_feedback(t, external, offset[t])
    if not is_finite:
        raise OverflowError
    return counts.base.T, means.base.T
