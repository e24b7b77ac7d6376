# SIMD vectors, with exp and log. Cython treats a vector as a scalar, so arithmetic
# reads as usual; comparisons and constants need the functions here.

from libc.stdint cimport uint64_t


cdef extern from "ingarch/simd/vec.h" nogil:
    enum: LANES
    const bint CPU_HAS_AVX2
    ctypedef double vec
    # The bits of a vector, or a mask that has all or none of each lane's bits.
    ctypedef uint64_t bits
    # A function that returns this is compiled into each caller, with its constant arguments.
    ctypedef void unrolled "UNROLLED"

    vec load "vec_load"(const double* source)
    void store "vec_store"(double* target, vec v)
    vec splat "vec_splat"(double value)
    vec gather "vec_gather"(const double* table, const int* positions)
    bits bits_of "vec_bits"(vec v)
    vec from_bits "vec_from_bits"(bits b)
    bits less "vec_less"(vec a, vec b)
    bits equal "vec_equal"(vec a, vec b)
    vec keep "vec_keep"(bits mask, vec v)
    vec choose "vec_choose"(bits mask, vec yes, vec no)
    bint any_lane "vec_any"(bits mask)
    double total "vec_total"(vec v)
    vec larger "vec_larger"(vec a, vec b)
    vec smaller "vec_smaller"(vec a, vec b)
    vec reverse "vec_reversed"(vec v)
    vec last_lane "vec_last_lane"(vec v)
    vec pair_before "vec_pair_before"(vec v, vec fill)
    vec half_before "vec_half_before"(vec v, vec fill)


cdef enum:
    # Arrays are padded to a multiple of this, whatever the number of lanes.
    MAX_LANES = 4


cdef inline Py_ssize_t pad_length(Py_ssize_t n) noexcept nogil:
    return (n + MAX_LANES - 1) // MAX_LANES * MAX_LANES


cdef inline double* align_pointer(void* memory) noexcept nogil:
    """Round `memory` up to vector alignment, skipping less than one vector."""
    cdef size_t size = MAX_LANES * sizeof(double)
    return <double*> ((<size_t> memory + size - 1) // size * size)


cdef inline bits empty_mask() noexcept nogil:
    return bits_of(splat(0))


cdef inline bits is_observed(vec v) noexcept nogil:
    """Return the mask of lanes that are not NaN."""
    return equal(v, v)


cdef inline vec clip_below(vec v, double low) noexcept nogil:
    return larger(splat(low), v)


cdef inline vec exponential(vec x) noexcept nogil:
    """exp(x) within 2 ulp. It is 0 below -708, and saturates at 709."""
    cdef vec clipped = smaller(splat(709), x)
    # Adding 1.5 * 2^52 rounds to an integer, and leaves it in the lowest bits.
    cdef vec rounded = clipped * 1.4426950408889634 + 6755399441055744.0
    cdef vec k = rounded - 6755399441055744.0
    cdef vec r = (clipped - k * 0.6931471803691238) - k * 1.9082149292705877e-10
    # Estrin's scheme has a shorter dependency chain than Horner's rule.
    cdef vec square = r * r, fourth = square * square
    cdef vec low = (1. / 2 + r * (1. / 6)) + square * (1. / 24 + r * (1. / 120))
    cdef vec middle = (1. / 720 + r * (1. / 5040)) + square * (1. / 40320 + r * (1. / 362880))
    cdef vec high = (1. / 3628800 + r * (1. / 39916800)) + square * (
        1. / 479001600 + r * (1. / 6227020800.0))
    cdef vec series = r + square * (low + fourth * (middle + fourth * high))
    cdef vec power = from_bits((bits_of(rounded) + 1023) << 52)
    return keep(~less(x, splat(-708)), power + series * power)


cdef inline vec log_ratio(vec numerator, vec denominator, vec difference) noexcept nogil:
    """log(numerator / denominator), within 4 ulp, for positive normal numbers.

    Near a ratio of 1 its precision is that of `difference`, which is numerator - denominator.
    """
    # The bits' difference gives k, a power of two within a factor of 1.5 of the ratio.
    cdef bits biased = (bits_of(numerator) - bits_of(denominator) + (<uint64_t> 4097 << 51)) >> 52
    cdef vec k = from_bits(biased | (<uint64_t> 1075 << 52)) - 4503599627372544.0
    cdef vec scaled = from_bits(bits_of(denominator) + ((biased - 2048) << 52))
    cdef vec s = choose(equal(k, splat(0)), difference, numerator - scaled) / (numerator + scaled)
    # The remainder is 2 artanh(s).
    cdef vec square = s * s, fourth = square * square
    cdef vec eighth = fourth * fourth
    cdef vec low = (2. / 3 + square * (2. / 5)) + fourth * (2. / 7 + square * (2. / 9))
    cdef vec high = (2. / 11 + square * (2. / 13)) + fourth * (2. / 15 + square * (2. / 17))
    high = high + eighth * (2. / 19 + square * (2. / 21))
    return (k * 0.6931471805599453 + (s + s)) + s * square * (low + eighth * high)


cdef inline vec log_one_plus(vec x) noexcept nogil:
    return log_ratio(1.0 + x, splat(1), x)
