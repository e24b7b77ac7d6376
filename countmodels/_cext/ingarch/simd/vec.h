/* A vector of LANES doubles, as wide as the instruction set of this build allows.
 * It rests on the vector types of GCC and Clang. Other compilers get one lane. */
#ifndef COUNTMODELS_VEC_H
#define COUNTMODELS_VEC_H

#include <stdint.h>
#include <string.h>

#if defined(__GNUC__)

#if defined(__AVX2__)
#include <immintrin.h>
#define LANES 4
#else
#define LANES 2
#endif
#define UNROLLED __attribute__((always_inline)) void
#define VEC_FUNCTION static inline __attribute__((always_inline))

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef uint64_t bits __attribute__((vector_size(8 * LANES)));

#define LANE(v, i) (v)[i]
#define MASK(comparison) (bits) (comparison)

#else

#define LANES 1
#define UNROLLED void
#define VEC_FUNCTION static __inline

typedef double vec;
typedef uint64_t bits;

#define LANE(v, i) (v)
#define MASK(comparison) ((bits) 0 - (comparison))

#endif

#if defined(__GNUC__) && defined(__x86_64__)
#define CPU_HAS_AVX2 (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#else
#define CPU_HAS_AVX2 0
#endif

VEC_FUNCTION vec vec_load(const double *from) { vec v; memcpy(&v, from, sizeof v); return v; }
VEC_FUNCTION void vec_store(double *to, vec v) { memcpy(to, &v, sizeof v); }
VEC_FUNCTION vec vec_splat(double value) { vec zero = {0}; return value - zero; }
VEC_FUNCTION bits vec_bits(vec v) { bits b; memcpy(&b, &v, sizeof b); return b; }
VEC_FUNCTION vec vec_from_bits(bits b) { vec v; memcpy(&v, &b, sizeof v); return v; }
VEC_FUNCTION bits vec_less(vec a, vec b) { return MASK(a < b); }
VEC_FUNCTION bits vec_equal(vec a, vec b) { return MASK(a == b); }
VEC_FUNCTION vec vec_keep(bits mask, vec v) { return vec_from_bits(mask & vec_bits(v)); }

VEC_FUNCTION vec vec_gather(const double *table, const int *positions) {
    vec v = {0};
    for (int i = 0; i < LANES; i++) LANE(v, i) = table[positions[i]];
    return v;
}

/* `larger` and `smaller` give b if either is NaN. For lanes (p, q, r, s) and a `fill` f,
 * `pair_before` gives (f, p, f, r), and `half_before` gives (f, f, q, q). */
#if LANES == 4

VEC_FUNCTION vec vec_choose(bits mask, vec a, vec b) { return _mm256_blendv_pd(b, a, (vec) mask); }
VEC_FUNCTION vec vec_larger(vec a, vec b) { return _mm256_max_pd(a, b); }
VEC_FUNCTION vec vec_smaller(vec a, vec b) { return _mm256_min_pd(a, b); }
VEC_FUNCTION int vec_any(bits mask) { return _mm256_movemask_pd((vec) mask) != 0; }
VEC_FUNCTION double vec_total(vec v) { return (v[0] + v[2]) + (v[1] + v[3]); }
VEC_FUNCTION vec vec_reversed(vec v) { return _mm256_permute4x64_pd(v, 0x1B); }
VEC_FUNCTION vec vec_last_lane(vec v) { return _mm256_permute4x64_pd(v, 0xFF); }
VEC_FUNCTION vec vec_pair_before(vec v, vec fill) { return _mm256_unpacklo_pd(fill, v); }
VEC_FUNCTION vec vec_half_before(vec v, vec fill) {
    return _mm256_permute2f128_pd(fill, _mm256_unpackhi_pd(v, v), 0x20);
}

#else

VEC_FUNCTION vec vec_choose(bits mask, vec a, vec b) {
    return vec_from_bits((mask & vec_bits(a)) | (~mask & vec_bits(b)));
}
VEC_FUNCTION vec vec_larger(vec a, vec b) { return vec_choose(vec_less(b, a), a, b); }
VEC_FUNCTION vec vec_smaller(vec a, vec b) { return vec_choose(vec_less(a, b), a, b); }
VEC_FUNCTION int vec_any(bits mask) { return (LANE(mask, 0) | LANE(mask, LANES - 1)) != 0; }
VEC_FUNCTION double vec_total(vec v) { return LANE(v, 0) + (LANES == 2 ? LANE(v, 1) : 0); }
VEC_FUNCTION vec vec_last_lane(vec v) { return vec_splat(LANE(v, LANES - 1)); }
VEC_FUNCTION vec vec_half_before(vec v, vec fill) { return fill; }
#if LANES == 2
VEC_FUNCTION vec vec_reversed(vec v) { return (vec) {v[1], v[0]}; }
VEC_FUNCTION vec vec_pair_before(vec v, vec fill) { return (vec) {fill[0], v[0]}; }
#else
VEC_FUNCTION vec vec_reversed(vec v) { return v; }
VEC_FUNCTION vec vec_pair_before(vec v, vec fill) { return fill; }
#endif

#endif

#endif
