# NumPy's C samplers. Its own declarations bring the array interface, which is slow to compile.

from libc.stdint cimport int64_t, uint32_t, uint64_t


cdef extern from "numpy/random/distributions.h" nogil:
    ctypedef struct bitgen_t:
        void* state
        uint64_t (*next_uint64)(void* state) noexcept nogil
        uint32_t (*next_uint32)(void* state) noexcept nogil
        double (*next_double)(void* state) noexcept nogil
        uint64_t (*next_raw)(void* state) noexcept nogil

    ctypedef struct binomial_t:
        int has_binomial

    double random_beta(bitgen_t* bits, double a, double b)
    int64_t random_binomial(bitgen_t* bits, double chance, int64_t trials, binomial_t* memo)
    int64_t random_poisson(bitgen_t* bits, double mean)
    double random_standard_exponential(bitgen_t* bits)
    double random_standard_gamma(bitgen_t* bits, double shape)
    double random_standard_normal(bitgen_t* bits)
    double random_standard_uniform(bitgen_t* bits)
