# The likelihood of one series under every link, vectorized across periods.
#
# Both kinds of recursion are nu[t] = base[t] + sum obs.Li z[t-i] + sum mean.Lj nu[t-j], with
# z = u + carried * nu. That is linear in nu, and so are the recursions of nu's Jacobian N and of
# the adjoint. An external covariate x acts outside the recursion. It enters z as
# `leak` * x, and the predictor's Jacobian is `gain` * N + X, where X is the external covariates.
#
#                   u                   carried            leak                gain
#   INGARCH         z (missing: X b)    0 (missing: 1)     carried             1
#   multiplicative  y / (m + k)         k / (m + k)        (carried - 1) z     1 / nu
#
# Every derivative is then a dot product of a weighted column with a column of N or of X.

cdef enum:
    # The Jacobian is stored for this many rows at a time, which keeps it in the L1 cache.
    CHUNK_ROWS = 256
    # With fewer positive counts, the terms are too far from quadratic to be approximated.
    MIN_POSITIVE_COUNTS = 150


cdef inline Py_ssize_t pad_to_tiles(Py_ssize_t n) noexcept nogil:
    return (n + TILE_SIZE - 1) // TILE_SIZE * TILE_SIZE


@cython.final
cdef class Likelihood(SeriesLikelihood):
    """The arguments are those of `ingarch.Likelihood`, but `presample` cannot be NaN.

    Under the multiplicative link `observed_z` holds the counts. Row 0 of each column is `first`.
    """

    cdef Dynamics dynamics
    cdef LagStructure* s
    cdef Scale scale
    cdef double pseudocount
    cdef const double[::1] counts, observed_z
    cdef Py_ssize_t first, hold_back, n, rows, obs, width
    cdef Terms exact
    cdef QuadraticTerms quadratic
    # Whichever of the two is in use. A pointer can be changed without the GIL.
    cdef void* terms
    cdef Recursion recursion
    cdef double[::1] sums, lag_table, right_table, effect_table
    cdef ScaledColumn* effects
    # Whether z ever depends on nu; whether any covariate is external; and whether nu is recursive.
    cdef bint carries, has_external, is_recursive
    cdef ColumnPool columns, spans
    # The covariates, after a column of ones.
    cdef double* x
    cdef double* offset
    cdef double* drive
    cdef double* z
    cdef double* nu
    cdef double* carried
    cdef double* z_sensitivity
    cdef double* gain
    cdef double* adjoint
    # These have SPAN rows: the Jacobian; the weights of N N', N X' and X X'; a tile's columns.
    cdef double* jacobian
    cdef double* weights
    cdef double* tile
    cdef double* zeros
    # N's columns in the current chunk. If nu is not recursive, they are not copied to `jacobian`.
    cdef const double** right

    def __init__(self, Dynamics dynamics not None, Family family not None, const double[::1] counts,
                 const double[::1] observed_z, const double[:, ::1] exog,
                 const double[::1] offset, double presample, Py_ssize_t first,
                 Py_ssize_t hold_back):
        cdef LagStructure* s = &dynamics.structure
        cdef Py_ssize_t t, j, length = counts.shape[0]
        if not (length == observed_z.shape[0] == exog.shape[0] == offset.shape[0]
                and exog.shape[1] == s.n_exog and 0 <= first <= hold_back < length
                and not isnan(presample)):
            raise ValueError("the arrays do not match the model")
        self.dynamics = dynamics
        self.s = s
        self.scale = get_scale(dynamics)
        if self.scale == MULTIPLICATIVE and s.depth == 0:
            self.scale = LOG
        self.pseudocount = dynamics.pseudocount if self.scale == MULTIPLICATIVE else 0
        self.counts = counts
        self.observed_z = observed_z
        self.first = first
        self.hold_back = hold_back
        self.n = length - first
        self.rows = pad_length(self.n)
        self.obs = 1 + s.n_exog
        self.width = self.obs + s.n_obs + s.n_mean
        self.size = self.width + family.n_shapes
        self.allocate(family)
        with nogil:
            fill_column(self.x, 1, self.rows)
            memcpy(self.offset, &offset[first], self.n * sizeof(double))
            for j in range(self.obs):
                self.has_external |= self.is_external(j)
            for t in range(self.n):
                for j in range(s.n_exog):
                    self.get_covariate(1 + j)[t] = exog[first + t, j]
            self.reload_counts(presample)

    cdef void allocate(self, Family family) except *:
        cdef Py_ssize_t margin = self.s.depth + 1, tiles = pad_to_tiles(self.width)
        cdef bint has_level = self.scale == MULTIPLICATIVE
        cdef ColumnPool columns = ColumnPool(self.obs + 5 + 3 * has_level, self.rows, margin)
        self.columns = columns
        self.spans = ColumnPool(tiles + 4 + TILE_SIZE, CHUNK_ROWS, margin)
        self.x = columns.allocate_columns(self.obs)
        self.offset = columns.allocate_columns()
        self.z = columns.allocate_columns()
        self.nu = columns.allocate_columns()
        self.carried = columns.allocate_columns()
        self.adjoint = columns.allocate_columns()
        self.drive, self.z_sensitivity, self.gain = self.z, self.carried, self.x
        if has_level:
            self.drive = columns.allocate_columns()
            self.z_sensitivity = columns.allocate_columns()
            self.gain = columns.allocate_columns()
        self.jacobian = self.spans.allocate_columns(tiles)
        self.weights = self.spans.allocate_columns(3)
        self.tile = self.spans.allocate_columns(TILE_SIZE)
        self.zeros = self.spans.allocate_columns()
        self.sums = np.empty(pad_to_tiles(2 * self.size + 1) * tiles)
        self.lag_table = np.empty(3 * (1 + self.s.n_obs + self.s.n_mean))
        self.recursion.lags, self.recursion.carried = <Lag*> &self.lag_table[0], self.carried
        self.right_table, self.effect_table = np.empty(tiles), np.empty(2 * self.width)
        self.effects = <ScaledColumn*> &self.effect_table[0]
        self.right = <const double**> &self.right_table[0]
        uses_simd = is_gamma_poisson(family) and self.scale != OTHER
        self.exact = GammaPoissonTerms() if uses_simd else Terms()
        self.exact.allocate_workspace(
            family, self.dynamics.link, self.scale, self.offset, self.rows
        )
        self.terms = <void*> self.exact

    cdef inline double* get_covariate(self, Py_ssize_t j) noexcept nogil:
        return self.x + j * self.columns.stride

    cdef inline double* get_jacobian_column(self, Py_ssize_t j) noexcept nogil:
        return self.jacobian + j * self.spans.stride

    cdef inline bint is_external(self, Py_ssize_t j) noexcept nogil:
        """Without lags internal and external are equivalent, and internal is faster."""
        if j >= self.obs or self.s.depth == 0:
            return False
        return self.scale == MULTIPLICATIVE or (j > 0 and self.s.external[j - 1])

    cdef void reload_counts(self, double presample) noexcept nogil:
        cdef Py_ssize_t t, n = self.n
        cdef const double* observed = &self.observed_z[self.first]
        cdef bint has_level = self.scale == MULTIPLICATIVE, has_missing = False
        for t in range(-self.s.depth, 0):
            self.nu[t] = self.z[t] = 1 if has_level else presample
            if not (has_level or t < -self.first or isnan(observed[t])):
                self.z[t] = observed[t]
        memcpy(self.drive, observed, n * sizeof(double))
        for t in range(n):
            has_missing |= isnan(observed[t])
        for t in range(n if has_missing or self.carries else 0):
            self.carried[t] = isnan(observed[t])
        self.carries = (has_missing or has_level) and self.s.n_obs > 0
        self.is_recursive = self.carries or self.s.n_mean > 0
        memcpy(self.exact.counts, &self.counts[self.first], n * sizeof(double))
        for t in range(self.hold_back - self.first):
            self.exact.counts[t] = NAN
        for t in range(n, self.rows):
            self.exact.counts[t] = NAN
            self.drive[t] = NAN if has_level else 0
        self.exact.read_counts()

    cdef const double* get_fitted_means(self) noexcept nogil:
        return self.exact.mean + self.hold_back - self.first

    cdef void set_lags(self, const double* params) noexcept nogil:
        """Merge the two lists of lags. The obs lags matter only if z carries nu."""
        cdef LagStructure* s = self.s
        cdef Py_ssize_t i = 0 if self.carries else s.n_obs, j = 0, lag
        cdef Lag* last = self.recursion.lags
        cdef bint is_obs
        last[0] = Lag(1, 0, 0)
        while i < s.n_obs or j < s.n_mean:
            is_obs = j == s.n_mean or (i < s.n_obs and s.obs_lags[i] < s.mean_lags[j])
            lag = s.obs_lags[i] if is_obs else s.mean_lags[j]
            if lag != last.lag:
                last += 1
                last[0] = Lag(lag, 0, 0)
            if is_obs:
                last.obs, i = params[self.obs + i], i + 1
            else:
                last.mean, j = params[self.obs + s.n_obs + j], j + 1
        self.recursion.n_lags = last - self.recursion.lags + 1

    cdef Py_ssize_t list_effects(self, const double* params, bint external) noexcept nogil:
        """Write the external or internal covariates' terms to `effects`; return their count."""
        cdef Py_ssize_t j, count = 0
        for j in range(1, self.obs):
            if self.is_external(j) == external:
                self.effects[count] = ScaledColumn(params[j], self.get_covariate(j))
                count += 1
        return count

    cdef void sum_external_effects(self, const double* params, double* out) noexcept nogil:
        """Sum the effects of the external covariates into `out`."""
        combine_columns(out, params[0] if self.is_external(0) else 0, self.effects,
                        self.list_effects(params, True), self.rows)

    cdef void compute_states(self, const double* params, double constant) noexcept nogil:
        """Compute nu and z. On entry `z` holds u."""
        cdef Py_ssize_t i, count = self.list_effects(params, False)
        cdef double shift = 0
        for i in range(self.s.n_obs):
            self.effects[count + i] = ScaledColumn(params[self.obs + i], self.z
                                                   - self.s.obs_lags[i])
        combine_columns(self.nu, constant, self.effects, count + self.s.n_obs, self.rows)
        if self.is_recursive:
            self.set_lags(params)
            run_recursion(&self.recursion, <const double**> &self.nu, &shift, &self.nu, 1,
                          self.rows, 1)
        if self.carries:
            add_product(self.z, 1, self.carried, self.nu, self.rows)

    cdef void predict(self, const double* params, double* eta) noexcept nogil:
        cdef Py_ssize_t t
        cdef bits is_missing
        if not (self.has_external or self.carries):
            self.compute_states(params, params[0])
            memcpy(eta, self.nu, self.rows * sizeof(double))
            return
        self.sum_external_effects(params, eta)
        for t from 0 <= t < (self.rows if self.carries else 0) by LANES:
            is_missing = less(splat(0), load(self.carried + t))
            store(self.z + t, choose(is_missing, load(eta + t), load(self.z + t)))
        self.compute_states(params, params[0])
        add_multiple(eta, 1, self.nu, self.rows)

    cdef void compute_multiplicative_means(
        self, const double* params, double* means
    ) noexcept nogil:
        cdef Py_ssize_t t, j
        cdef double slack = 1, k = self.pseudocount
        cdef vec baseline, inverse
        cdef bits is_informative
        cdef bint has_obs_effect = False
        self.sum_external_effects(params, means)
        for t from 0 <= t < self.rows by LANES:
            baseline = exponential(load(means + t) + load(self.offset + t))
            is_informative = is_observed(load(self.drive + t)) & less(splat(0), baseline + k)
            inverse = splat(1) / (baseline + k)
            store(means + t, baseline)
            store(self.z + t, keep(is_informative, load(self.drive + t) * inverse))
            store(self.carried + t, choose(is_informative, k * inverse, splat(1)))
        for j in range(self.obs, self.width):
            slack -= params[j]
            has_obs_effect |= j < self.obs + self.s.n_obs and params[j] != 0
        self.compute_states(params, fmax(slack, 0))
        if not has_obs_effect:
            # Rounding would give the mean lags a spurious effect, which misleads the solver.
            fill_column(self.nu, 1, self.rows)
        set_product(means, means, self.nu, self.rows)

    cdef double compute_loglike(self, const double* params) noexcept nogil:
        cdef double loglike
        if self.scale == MULTIPLICATIVE:
            self.compute_multiplicative_means(params, (<Terms> self.terms).mean)
        else:
            self.predict(params, (<Terms> self.terms).mean)
        loglike = (<Terms> self.terms).compute_loglike(params + self.width)
        return loglike if isfinite(loglike) else -INFINITY

    cdef void allow_approximation(self) except *:
        if self.scale != MULTIPLICATIVE and self.quadratic is None:
            self.quadratic = QuadraticTerms()
            self.quadratic.allocate_workspace(self.exact.family, None, self.scale, NULL, self.rows)

    cdef bint approximate(self, const double* params) noexcept nogil:
        cdef Py_ssize_t t, positive_count = 0
        self.terms = <void*> self.exact
        if params == NULL or self.quadratic is None or self.carries:
            return False
        for t in range(self.n):
            positive_count += self.exact.counts[t] > 0
        if positive_count < MIN_POSITIVE_COUNTS:
            return False
        self.predict(params, self.exact.mean)
        if not self.quadratic.build_expansion(self.exact, params + self.width):
            return False
        self.terms = <void*> self.quadratic
        return True

    cdef void linearize(self) noexcept nogil:
        """Set the multiplicative link's `gain` and `leak`."""
        cdef Py_ssize_t t
        cdef vec level
        for t from 0 <= t < self.rows by LANES:
            level = load(self.nu + t)
            store(self.gain + t, keep(less(splat(1e-300), level), splat(1) / level))
            store(self.z_sensitivity + t, (load(self.carried + t) - 1.0) * load(self.z + t))

    cdef const double* compute_direct_derivative(
        self, const double* params, Py_ssize_t j, Py_ssize_t start, Py_ssize_t n
    ) noexcept nogil:
        """The derivative of nu in parameter j, with past values of nu fixed."""
        cdef Py_ssize_t i, row
        cdef double* out = self.get_jacobian_column(j)
        if j >= self.width:
            return self.zeros
        if j >= self.obs + self.s.n_obs:
            return self.nu + start - self.s.mean_lags[j - self.obs - self.s.n_obs]
        if j >= self.obs:
            return self.z + start - self.s.obs_lags[j - self.obs]
        if not self.is_external(j):
            return self.get_covariate(j) + start
        if not self.carries:
            return self.zeros
        fill_column(out, 0, n)
        for i in range(self.s.n_obs):
            row = start - self.s.obs_lags[i]
            add_product(out, params[self.obs + i], self.z_sensitivity + row, self.get_covariate(j)
                        + row, n)
        return out

    cdef void advance_jacobian(self, const double* params, Py_ssize_t start,
                               Py_ssize_t n) noexcept nogil:
        """Point `right` at N's next rows."""
        cdef Recursion recursion = self.recursion
        cdef const double* sources[TILE_SIZE]
        cdef double* out[TILE_SIZE]
        cdef double[TILE_SIZE] shifts
        cdef Py_ssize_t first, j, i, margin = self.s.depth + 1
        recursion.carried += start
        for first from 0 <= first < self.width by TILE_SIZE:
            for i in range(TILE_SIZE):
                j = first + i
                out[i] = self.get_jacobian_column(j)
                if start:
                    memmove(out[i] - margin, out[i] + CHUNK_ROWS - margin, margin * sizeof(double))
                else:
                    memset(out[i] - margin, 0, margin * sizeof(double))
                sources[i] = self.compute_direct_derivative(params, j, start, n)
                shifts[i] = self.scale == MULTIPLICATIVE and self.obs <= j < self.width
                self.right[j] = out[i] if self.is_recursive else sources[i]
            if not self.is_recursive:
                continue
            if first + 1 == self.width:
                run_recursion(&recursion, sources, shifts, out, 1, n, 1)
            else:
                run_recursion(&recursion, sources, shifts, out, TILE_SIZE, n, 1)

    cdef void set_level_weights(self, const double* params, bint observed, Py_ssize_t start,
                                Py_ssize_t n) noexcept nogil:
        """The `weights` under the multiplicative link, where log(nu) and z add curvature."""
        cdef Py_ssize_t t, i, stride = self.spans.stride
        cdef const double* curvatures = (<Terms> self.terms).curvature
        cdef const double* derivatives = (<Terms> self.terms).derivative
        cdef vec gain, carried, z_adjoint, curvature
        for t from start <= t < start + n by LANES:
            gain = load(self.gain + t)
            carried = load(self.carried + t)
            curvature = load(curvatures + t)
            z_adjoint = splat(0)
            for i in range(self.s.n_obs if observed else 0):
                z_adjoint = z_adjoint + params[self.obs + i] * load(self.adjoint + t
                                                                    + self.s.obs_lags[i])
            z_adjoint = z_adjoint * (1.0 - carried)
            store(self.weights + t - start,
                  (curvature + load(derivatives + t) if observed else curvature) * gain * gain)
            store(self.weights + stride + t - start, curvature * gain + z_adjoint * carried)
            store(self.weights + 2 * stride + t - start,
                  curvature + z_adjoint * load(self.z + t) * (2.0 * carried - 1.0))

    cdef const double* compute_left_column(
        self, Py_ssize_t i, bint external, Py_ssize_t start, Py_ssize_t n, double* out
    ) noexcept nogil:
        """The column whose products with N, or with X, add up to row i of `sums`.

        The rows are those of the information, then the score, then each lag's second derivatives.
        """
        cdef Py_ssize_t lag = i - self.size - 1, stride = self.spans.stride
        cdef const double* column = (<Terms> self.terms).curvature + start
        cdef bint has_level = self.scale == MULTIPLICATIVE
        if i < self.width:
            set_product(out, self.weights + external * stride if has_level else column,
                        self.right[i], n)
            if self.is_external(i):
                add_product(out, 1, self.weights + (1 + external) * stride if has_level else column,
                            self.get_covariate(i) + start, n)
            return out
        if i <= self.size:
            column = ((<Terms> self.terms).derivative if i == self.size
                      else (<Terms> self.terms).cross[i - self.width]) + start
            if external or not has_level:
                return column
            set_product(out, column, self.gain + start, n)
            return out
        if lag < self.s.n_mean:
            return self.zeros if external else self.adjoint + start + self.s.mean_lags[lag]
        set_product(out, self.adjoint + start + self.s.obs_lags[lag - self.s.n_mean],
                    (self.z_sensitivity if external else self.carried) + start, n)
        return out

    cdef void add_products(self, Py_ssize_t n_left, bint external, Py_ssize_t start,
                           Py_ssize_t n) noexcept nogil:
        cdef const double* left[TILE_SIZE]
        cdef const double* covariates[TILE_SIZE]
        cdef Py_ssize_t i, j, k, stride = pad_to_tiles(self.width)
        for i from 0 <= i < n_left by TILE_SIZE:
            for k in range(TILE_SIZE):
                left[k] = self.zeros if i + k >= n_left else self.compute_left_column(
                    i + k, external, start, n, self.tile + k * self.spans.stride)
            for j from 0 <= j < (min(i + TILE_SIZE, self.obs if external
                                     else self.width)) by TILE_SIZE:
                for k in range(TILE_SIZE):
                    covariates[k] = (
                        self.get_covariate(j + k) + start if self.is_external(j + k) else self.zeros
                    )
                add_dot_products(left, &covariates[0] if external else self.right + j, n,
                                 &self.sums[i * stride + j], stride)

    cdef void accumulate(self, const double* params, bint observed, double* score,
                         double* information) noexcept nogil:
        """Sum the terms' derivatives. Include the recursion's curvature if `observed`."""
        cdef LagStructure* s = self.s
        cdef Py_ssize_t i, j, n, start, size = self.size, stride = pad_to_tiles(self.width)
        cdef Py_ssize_t n_lags = (s.n_mean + s.n_obs * self.carries) * observed
        cdef double shift = 0
        cdef double* sums = &self.sums[0]
        if self.scale == MULTIPLICATIVE:
            self.linearize()
        if n_lags:
            set_product(self.adjoint, (<Terms> self.terms).derivative, self.gain, self.rows)
            run_recursion(&self.recursion, <const double**> &self.adjoint, &shift, &self.adjoint, 1,
                          self.rows, -1)
        memset(sums, 0, self.sums.shape[0] * sizeof(double))
        for start from 0 <= start < self.rows by CHUNK_ROWS:
            n = min(<Py_ssize_t> CHUNK_ROWS, self.rows - start)
            self.advance_jacobian(params, start, n)
            if self.scale == MULTIPLICATIVE:
                self.set_level_weights(params, observed, start, n)
            for j in range(1 + self.has_external):
                self.add_products(size + 1 + n_lags, j, start, n)
        for i in range(size):
            for j in range(i + 1):
                information[i * size + j] = information[j * size + i] = (
                    sums[i * stride + j] if j < self.width
                    else (<Terms> self.terms).shape_curvature[i - self.width][j - self.width])
            if score != NULL:
                score[i] = sums[size * stride + i] if i < self.width else dot(
                    (<Terms> self.terms).shape_derivative[i - self.width], self.x, self.rows)
        for n in range(n_lags):
            i = self.obs + (s.n_obs + n if n < s.n_mean else n - s.n_mean)
            for j in range(self.width):
                information[i * size + j] -= sums[(size + 1 + n) * stride + j]
                information[j * size + i] -= sums[(size + 1 + n) * stride + j]

    cdef void compute_score_and_information(self, const double* params, double* score,
                                            double* information) noexcept nogil:
        (<Terms> self.terms).differentiate(False)
        self.accumulate(params, self.terms == <void*> self.exact, score, information)

    cdef void compute_fallback_information(self, const double* params,
                                           double* information) noexcept nogil:
        (<Terms> self.terms).differentiate(True)
        self.accumulate(params, False, NULL, information)

    def compute_information_and_opg(self, const double[::1] params):
        """The negative Hessian, and the sum of the scores' outer products."""
        cdef double[:, :, ::1] matrices = np.empty((2, self.size, self.size))
        self.validate_finite(params)
        with nogil:
            self.compute_score_and_information(&params[0], NULL, &matrices[0, 0, 0])
            self.exact.set_outer_products()
            self.accumulate(&params[0], False, NULL, &matrices[1, 0, 0])
        return matrices.base[0], matrices.base[1]
