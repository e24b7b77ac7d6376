from countmodels._cext.families.family cimport Family, Derivatives
from countmodels._cext.links.link cimport Link
from countmodels._cext.optimizers.solver cimport Objective
from countmodels._cext.families.summation cimport Summation


cdef struct LagTerm:
    # A lag whose coefficient multiplies `z_weight` times z, plus `nu_weight` times nu.
    Py_ssize_t lag
    double z_weight, nu_weight


cdef struct PeriodDerivatives:
    # The derivatives in eta and the shapes, of the likelihood's term and of z.
    Derivatives term, z
    # The derivative of eta in nu, and of z in nu at a fixed eta.
    double eta_by_nu, z_by_nu
    # The likelihood's total derivatives.
    double z_adjoint, eta_adjoint, nu_adjoint


cdef class Likelihood(Objective):
    cdef Family family
    cdef Link link
    cdef Summation summation
    cdef const double[::1] counts, upper, offset
    cdef const double[:, ::1] exog
    cdef const unsigned char[::1] external
    cdef Py_ssize_t length, first, hold_back, n_exog, n_terms, width, depth
    cdef LagTerm* terms
    cdef PeriodDerivatives* periods
    # All have `depth` rows before the sample.
    cdef double[::1] z, nu, eta
    cdef double[:, ::1] d_z, d_nu, d_eta

    cdef double compute_predictor(self, double external, double nu,
                                  PeriodDerivatives* period) noexcept nogil
    cdef double transform_count(self, double count, double offset) noexcept nogil
    cdef double compute_feedback(self, double response, double mean, double nu,
                                 PeriodDerivatives* period) noexcept nogil
    cdef double impute_feedback(
        self, double eta, double nu, PeriodDerivatives* period
    ) noexcept nogil
    cdef void add_curvature(self, Py_ssize_t t, double* information) noexcept nogil

    cdef double process_observation(self, Py_ssize_t t, PeriodDerivatives* period) noexcept nogil
    cdef double run_recursion(self, const double* params, bint differentiate) noexcept nogil
    cdef void differentiate(self, const double* params) noexcept nogil
    cdef void add_row(self, Py_ssize_t t, const Derivatives* term,
                      double* information) noexcept nogil
    cdef void add_score(self, Py_ssize_t t, double* score) noexcept nogil
    cdef void sum_expected_information(self, bint exact, double* information) noexcept nogil
