"""GLARMA: a regression whose predictor gains an ARMA filter of past residuals.

    eta[t] = Intercept + x[t]'beta + nu[t]
    nu[t] = sum ar.Li (nu + z)[t-i] + sum ma.Lj z[t-j]
    z[t] = (y[t] - mean[t]) / variance[t]^power

The AR lags take the place of an INGARCH model's obs lags, and the MA lags that of its mean lags.
"""

cimport cython
from libc.math cimport exp, fmin, isfinite, isnan
from libc.string cimport memset

from countmodels._cext.ingarch cimport feedback
from countmodels._cext.ingarch cimport recursion as ingarch
from countmodels._cext.families.family cimport Family, Derivatives
from countmodels._cext.ingarch.feedback cimport PeriodDerivatives
from countmodels._cext.ingarch.recursion cimport LagStructure
from countmodels._cext.links.link cimport Link
from countmodels._cext.numerics.samplers cimport bitgen_t
from countmodels._cext.numerics.derivatives cimport add_outer, add_derivatives, add_symmetric

# A residual feeds back through exp, so a rare path may diverge. Its mean is clipped to this
# value, which leaves the quantiles of the other paths unchanged.
cdef double MAX_MEAN = 1e12


@cython.final
cdef class Dynamics(ingarch.Dynamics):
    cdef double power
    cdef tuple arguments

    def __init__(self, ar_lags, ma_lags, Py_ssize_t n_exog, Link link not None, double power):
        super().__init__(ar_lags, ma_lags, [True] * n_exog, link)
        self.power = power
        self.arguments = (ar_lags, ma_lags, n_exog, link, power)

    def __reduce__(self):
        return Dynamics, self.arguments

    cdef bint simulate_path(
        self, Family family, const double* params, bitgen_t* bitgen, const double* x,
        const double* offset, const double* fixed_counts, Py_ssize_t steps, double* z, double* nu,
        double* counts, double* means
    ) noexcept nogil:
        cdef const LagStructure* s = &self.structure
        cdef const double* ar = params + 1 + s.n_exog
        cdef const double* ma = ar + s.n_obs
        cdef const double* shapes = ma + s.n_mean
        cdef Py_ssize_t t, i
        cdef double predictor
        # The variance needs no table.
        for i in range(family.n_shapes):
            family.shapes[i] = shapes[i]
        for t in range(steps):
            predictor = params[0]
            nu[t] = 0
            for i in range(s.n_exog):
                predictor += params[1 + i] * x[t * s.n_exog + i]
            for i in range(s.n_obs):
                nu[t] += ar[i] * (nu[t - s.obs_lags[i]] + z[t - s.obs_lags[i]])
            for i in range(s.n_mean):
                nu[t] += ma[i] * z[t - s.mean_lags[i]]
            if not (isfinite(nu[t]) and self.link.compute_mean(predictor, offset[t]) <= MAX_MEAN):
                return False
            means[t] = fmin(self.link.compute_mean(predictor + nu[t], offset[t]), MAX_MEAN)
            family.set_offset(offset[t])
            if fixed_counts != NULL and not isnan(fixed_counts[t]):
                counts[t] = fixed_counts[t]
            else:
                counts[t] = means[t] if bitgen == NULL else family.draw(bitgen, shapes, means[t])
            if counts[t] < 0:
                return False
            z[t] = counts[t] - means[t]
            if z[t] != 0:
                z[t] /= exp(self.power * family.compute_log_variance(means[t], NULL))
        return True


@cython.final
cdef class Likelihood(feedback.Likelihood):
    cdef double power

    def __init__(self, double power, *arguments):
        super().__init__(*arguments)
        self.power = power

    cdef double transform_count(self, double count, double offset) noexcept nogil:
        return count

    cdef double impute_feedback(
        self, double eta, double nu, PeriodDerivatives* period
    ) noexcept nogil:
        return 0

    cdef double compute_feedback(self, double response, double mean, double nu,
                                 PeriodDerivatives* period) noexcept nogil:
        cdef double scale, p = mean / self.family.trials, error = response - mean
        cdef Derivatives variance, raw
        if period == NULL:
            return error * exp(-self.power * self.family.compute_log_variance(mean, NULL))
        memset(&variance, 0, sizeof(Derivatives))
        scale, raw = exp(-self.power * self.family.compute_log_variance(mean, &variance)), period.z
        # The mean's own derivatives. Without trials p is 0, and they are those of the log link.
        raw.mean -= mean * (1 - p)
        raw.mean_mean += mean * (1 - p) * (1 - 2 * p)
        memset(&period.z, 0, sizeof(Derivatives))
        add_derivatives(scale, &raw, &period.z)
        add_derivatives(-self.power * scale * error, &variance, &period.z)
        add_symmetric(self.power * scale, &raw, &variance, &period.z)
        add_outer(-self.power * self.power * scale * error, &variance, &period.z)
        return scale * error
