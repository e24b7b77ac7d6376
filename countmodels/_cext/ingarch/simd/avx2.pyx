"""The SIMD kernels with four lanes. Import this only where `portable.cpu_has_avx2()`."""

include "kernels.pxi"
