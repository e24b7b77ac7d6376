# Each period's term of a likelihood, and its derivatives in the predictor, as columns.

# A positive count is impossible below the first mean, and any count is above the second.
cdef double MIN_MEAN = 1e-200, MAX_MEAN = 1e100


cdef enum:
    # Counts are hashed modulo this. A collision only stores a count twice.
    HASH_SIZE = 1024


cdef class Terms:
    """For any family, by its scalar kernel. A row without a term has NaN as its count."""

    cdef Family family
    cdef Link link
    cdef Scale scale
    cdef ColumnPool columns
    cdef Py_ssize_t rows, n_shapes
    cdef const double* offset
    cdef double* counts
    # On entry to `compute_loglike` it holds the predictors, or the means under MULTIPLICATIVE.
    cdef double* mean
    # The fields of `Derivatives`, for every row; and the sum of the last field.
    cdef double* derivative
    cdef double* curvature
    cdef double* shape_derivative[MAX_SHAPES]
    cdef double* cross[MAX_SHAPES]
    cdef double[MAX_SHAPES][MAX_SHAPES] shape_curvature

    cdef void allocate_workspace(self, Family family, Link link, Scale scale, const double* offset,
                                 Py_ssize_t rows) except *:
        cdef Py_ssize_t k
        self.family = family
        self.link = link
        self.scale = scale
        self.offset = offset
        self.rows = rows
        self.n_shapes = family.n_shapes
        self.columns = ColumnPool(4 + 2 * self.n_shapes, rows, 0)
        self.counts = self.columns.allocate_columns()
        self.mean = self.columns.allocate_columns()
        self.derivative = self.columns.allocate_columns()
        self.curvature = self.columns.allocate_columns()
        for k in range(self.n_shapes):
            self.shape_derivative[k] = self.columns.allocate_columns()
            self.cross[k] = self.columns.allocate_columns()

    cdef void read_counts(self) noexcept nogil:
        """Update cached values after `counts` has changed."""

    cdef double compute_loglike(self, const double* shapes) noexcept nogil:
        cdef Py_ssize_t t, n, start = 0
        cdef double loglike = 0
        cdef double[BLOCK_SIZE] log_means
        self.family.set_shapes(shapes)
        while start < self.rows:
            n = min(<Py_ssize_t> BLOCK_SIZE, self.rows - start)
            if self.scale == MULTIPLICATIVE:
                for t in range(n):
                    log_means[t] = log(self.mean[start + t])
            else:
                self.link.to_means(self.mean + start, self.offset + start, n, log_means)
            loglike = self.family.add_logpmfs(loglike, self.counts + start, self.mean + start,
                                              log_means, self.offset + start, n)
            start += n
        return loglike

    cdef void differentiate(self, bint expected) noexcept nogil:
        """Call after `compute_loglike`. If `expected`, only the second derivatives are defined."""
        cdef Py_ssize_t t, k, j
        cdef Derivatives term
        memset(self.shape_curvature, 0, sizeof(self.shape_curvature))
        for t in range(self.rows):
            memset(&term, 0, sizeof(term))
            if not isnan(self.counts[t]):
                self.family.set_offset(self.offset[t])
                if expected:
                    self.family.compute_expected_information(self.mean[t], False, &term)
                else:
                    self.family.compute_derivatives(self.counts[t], self.mean[t], &term)
                self.link.apply_chain_rule(self.mean + t, 1, &term)
            self.derivative[t], self.curvature[t] = term.mean, term.mean_mean
            for k in range(self.n_shapes):
                self.shape_derivative[k][t], self.cross[k][t] = term.shape[k], term.mean_shape[k]
                for j in range(k + 1):
                    self.shape_curvature[k][j] += term.shape_shape[k][j]

    cdef void set_outer_products(self) noexcept nogil:
        """Replace the second derivatives by the products of the first."""
        cdef Py_ssize_t k, j
        set_product(self.curvature, self.derivative, self.derivative, self.rows)
        for k in range(self.n_shapes):
            set_product(self.cross[k], self.derivative, self.shape_derivative[k], self.rows)
            for j in range(k + 1):
                self.shape_curvature[k][j] = dot(self.shape_derivative[k],
                                                 self.shape_derivative[j], self.rows)


@cython.final
cdef class GammaPoissonTerms(Terms):
    """For the Poisson and the negative binomial family, with SIMD.

    A term is the saturated term minus half the deviance, which is accurate at large counts.
    What depends on the count alone comes from the scalar kernel, once for each distinct count.
    """

    # For each row, the position of its count among the distinct ones.
    cdef int[::1] positions
    # Those counts; how often each occurs; and its term's derivatives in the shape, at a mean of 0.
    cdef double* unique_counts
    cdef double* frequency
    cdef double* count_derivative
    cdef double* count_curvature
    cdef ColumnPool tables
    cdef int n_unique
    # The saturated log-likelihood, and the dispersion at which it was computed.
    cdef double saturated, dispersion

    cdef void allocate_workspace(self, Family family, Link link, Scale scale, const double* offset,
                                 Py_ssize_t rows) except *:
        Terms.allocate_workspace(self, family, link, scale, offset, rows)
        self.positions = np.zeros(rows, np.intc)
        self.tables = ColumnPool(4, rows, 0)
        self.unique_counts = self.tables.allocate_columns()
        self.frequency = self.tables.allocate_columns()
        self.count_derivative = self.tables.allocate_columns()
        self.count_curvature = self.tables.allocate_columns()

    cdef void read_counts(self) noexcept nogil:
        cdef int[HASH_SIZE] buckets
        cdef int* bucket
        cdef Py_ssize_t t
        memset(buckets, 0, sizeof(buckets))
        self.n_unique = 1
        self.unique_counts[0] = 0
        self.frequency[0] = 0
        self.dispersion = NAN
        for t in range(self.rows):
            if isnan(self.counts[t]):
                self.positions[t] = 0
                continue
            bucket = buckets + <unsigned long long> <long long> self.counts[t] % HASH_SIZE
            if self.unique_counts[bucket[0]] != self.counts[t]:
                bucket[0] = self.n_unique
                self.unique_counts[bucket[0]] = self.counts[t]
                self.frequency[bucket[0]] = 0
                self.n_unique += 1
            self.frequency[bucket[0]] += 1
            self.positions[t] = bucket[0]

    cdef void set_dispersion(self, double dispersion) noexcept nogil:
        cdef Py_ssize_t k
        cdef double y
        if dispersion == self.dispersion:
            return
        self.family.set_shapes(&dispersion)
        self.dispersion = dispersion
        self.saturated = 0
        for k in range(1, self.n_unique):
            y = self.unique_counts[k]
            self.saturated += self.frequency[k] * self.family.checked_logpmf(y, y)

    cdef double compute_loglike(self, const double* shapes) noexcept nogil:
        cdef Py_ssize_t t
        cdef double* mean = self.mean
        cdef const double* offset = self.offset
        self.set_dispersion(shapes[0] if self.n_shapes else 0)
        if self.scale == LOG:
            for t from 0 <= t < self.rows by LANES:
                store(mean + t, exponential(load(mean + t) + load(offset + t)))
        if not is_overdispersed(self.dispersion):
            return self.saturated - half_deviance(self.counts, mean, self.rows, 0)
        return self.saturated - half_deviance(self.counts, mean, self.rows, self.dispersion)

    cdef void differentiate(self, bint expected) noexcept nogil:
        cdef Py_ssize_t t
        cdef vec y, mean
        cdef bits mask
        if self.n_shapes and not expected:
            self.differentiate_negbin()
        elif self.n_shapes:
            self.set_negbin_information()
        else:
            for t from 0 <= t < self.rows by LANES:
                y = load(self.counts + t)
                mean = load(self.mean + t)
                mask = is_observed(y)
                store(self.derivative + t, splat(0) if expected else keep(mask, y - mean))
                store(self.curvature + t, keep(mask, mean))
        if self.scale == IDENTITY:
            self.chain_identity()

    cdef void differentiate_negbin(self) noexcept nogil:
        """The formulas are those of `negbin_derivatives`."""
        cdef Py_ssize_t t, k
        cdef double a = self.dispersion
        cdef vec y, mean, q, weight, derivative, remainder, d_remainder, curvatures = splat(0)
        cdef bits mask
        cdef Derivatives term
        cdef const int* positions = &self.positions[0]
        for k in range(self.n_unique):
            self.family.compute_derivatives(self.unique_counts[k], 0, &term)
            self.count_derivative[k], self.count_curvature[k] = (
                term.shape[0], term.shape_shape[0][0]
            )
        for t from 0 <= t < self.rows by LANES:
            mask = is_observed(load(self.counts + t))
            y = keep(mask, load(self.counts + t))
            mean = keep(mask, load(self.mean + t))
            q = splat(1) / (1.0 + a * mean)
            weight = mean * q
            derivative = (y - mean) * q
            remainder = log1p_remainders(a * mean, q, &d_remainder)
            store(self.derivative + t, derivative)
            store(self.curvature + t, weight * q * (1.0 + a * y))
            store(self.cross[0] + t, derivative * weight)
            store(self.shape_derivative[0] + t, gather(self.count_derivative, positions + t) - y
                  * weight
                  + mean * mean * (q - remainder))
            # These cancel at large counts, so they are added row by row.
            curvatures = curvatures + (gather(self.count_curvature, positions + t) + (mean - y)
                                       * weight * weight
                                       + mean * mean * mean * d_remainder)
        self.shape_curvature[0][0] = total(curvatures)

    cdef void set_negbin_information(self) noexcept nogil:
        cdef Py_ssize_t t
        cdef vec mean
        for t from 0 <= t < self.rows by LANES:
            mean = keep(is_observed(load(self.counts + t)), load(self.mean + t))
            store(self.curvature + t, mean / (1.0 + self.dispersion * mean))
        fill_column(self.derivative, 0, self.rows)
        fill_column(self.cross[0], 0, self.rows)
        self.shape_curvature[0][0] = dot(self.curvature, self.curvature, self.rows) / 2

    cdef void chain_identity(self) noexcept nogil:
        cdef Py_ssize_t t
        cdef vec inverse, derivative
        for t from 0 <= t < self.rows by LANES:
            inverse = keep(is_observed(load(self.counts + t)), splat(1) / load(self.mean + t))
            derivative = load(self.derivative + t)
            store(self.curvature + t, (load(self.curvature + t) + derivative) * inverse * inverse)
            store(self.derivative + t, derivative * inverse)
            if self.n_shapes:
                store(self.cross[0] + t, load(self.cross[0] + t) * inverse)


cdef inline double half_deviance(const double* counts, const double* means, Py_ssize_t rows,
                                 double a) noexcept nogil:
    cdef Py_ssize_t t
    cdef vec y, mean, deviance = splat(0), log_ratio_sum = splat(0)
    cdef vec min_slack = splat(0), max_mean = splat(0)
    cdef bits mask
    for t from 0 <= t < rows by LANES:
        mask = is_observed(load(counts + t))
        y = keep(mask, load(counts + t))
        mean = keep(mask, load(means + t))
        min_slack = smaller(min_slack, mean - y * MIN_MEAN)
        max_mean = larger(max_mean, mean)
        if is_overdispersed(a):
            deviance = deviance - y * log_ratio(clip_below(mean, MIN_MEAN) * (1.0 + a * y),
                                                clip_below(y, 1) * (1.0 + a * mean), mean - y)
            log_ratio_sum = log_ratio_sum + log_ratio(1.0 + a * mean, 1.0 + a * y, a * (mean - y))
        else:
            deviance = deviance + (
                (mean - y) - y * log_ratio(clip_below(mean, MIN_MEAN), clip_below(y, 1), mean - y))
    if any_lane(less(min_slack, splat(0)) | less(splat(MAX_MEAN), max_mean)):
        return INFINITY
    return total(deviance) + total(log_ratio_sum) / a if is_overdispersed(a) else total(deviance)


cdef inline vec log1p_remainders(vec u, vec q, vec* derivative) noexcept nogil:
    """`log1p_remainder` and its derivative. `q` is 1 / (1 + u)."""
    cdef bits is_small = less(u, splat(0.02))
    cdef vec inverse, remainder = splat(0)
    derivative[0] = remainder
    if any_lane(~is_small):
        inverse = splat(1) / u
        remainder = (u - log_one_plus(u)) * inverse * inverse
        derivative[0] = (q - 2.0 * remainder) * inverse
    if any_lane(is_small):
        remainder = choose(is_small, 0.5 - u * (1. / 3 - u * (0.25 - u * (0.2 - u * (
            1. / 6 - u * (1. / 7 - u * (0.125 - u * (1. / 9))))))), remainder)
        derivative[0] = choose(is_small, -1. / 3 + u * (0.5 - u * (0.6 - u * (2. / 3 - u * (
            5. / 7 - u * (0.75 - u * (7. / 9)))))), derivative[0])
    return remainder


@cython.final
cdef class QuadraticTerms(Terms):
    """A quadratic expansion of other terms: the least-squares objective of Fisher scoring.

    The shapes are ignored.
    """

    cdef double* centre
    cdef double* central_derivative
    cdef double height
    cdef ColumnPool expansion

    cdef void allocate_workspace(self, Family family, Link link, Scale scale, const double* offset,
                                 Py_ssize_t rows) except *:
        Terms.allocate_workspace(self, family, link, scale, offset, rows)
        self.expansion = ColumnPool(2, rows, 0)
        self.centre = self.expansion.allocate_columns()
        self.central_derivative = self.expansion.allocate_columns()

    cdef bint build_expansion(self, Terms exact, const double* shapes) noexcept nogil:
        """Expand about the predictors in `exact`. Return False if the counts do not fit them.

        Strong overdispersion relative to the family also magnifies the approximation error.
        """
        cdef Py_ssize_t t
        cdef double overdispersion = 0
        cdef size_t size = self.rows * sizeof(double)
        memcpy(self.centre, exact.mean, size)
        self.height = exact.compute_loglike(shapes)
        exact.differentiate(False)
        memcpy(self.central_derivative, exact.derivative, size)
        exact.differentiate(True)
        memcpy(self.curvature, exact.curvature, size)
        for t in range(self.rows):
            overdispersion += (
                self.central_derivative[t] * self.central_derivative[t] - 2 * self.curvature[t]
            )
        return isfinite(self.height) and overdispersion < 0

    cdef double compute_loglike(self, const double* shapes) noexcept nogil:
        cdef Py_ssize_t t
        cdef vec change, derivative, increase = splat(0)
        for t from 0 <= t < self.rows by LANES:
            change = load(self.mean + t) - load(self.centre + t)
            derivative = load(self.central_derivative + t) - load(self.curvature + t) * change
            increase = increase + change * (derivative + load(self.central_derivative + t))
            store(self.derivative + t, derivative)
        return self.height + total(increase) / 2

    cdef void differentiate(self, bint expected) noexcept nogil:
        """Do nothing: `compute_loglike` has already set the derivatives."""
