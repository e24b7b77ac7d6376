# A function that returns `cloned` is compiled twice where the loader can choose, once with AVX2.
# That target excludes fused multiply-add, so both give identical results.

cdef extern from *:
    """
    #if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__) \
        && !defined(__SANITIZE_ADDRESS__)
    #define CLONED __attribute__((target_clones("avx2", "default"))) void
    #else
    #define CLONED void
    #endif
    """
    ctypedef void cloned "CLONED"
