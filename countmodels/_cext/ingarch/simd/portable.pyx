"""The SIMD kernels for any processor: two lanes under GCC and Clang, and otherwise one."""

include "kernels.pxi"

from countmodels._cext.ingarch.simd.vec cimport CPU_HAS_AVX2


def cpu_has_avx2():
    return CPU_HAS_AVX2
