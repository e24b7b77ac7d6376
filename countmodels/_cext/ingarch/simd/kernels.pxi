# The contents of each SIMD build. The included files share these imports.

cimport cython
from libc.math cimport INFINITY, NAN, exp, fmax, isfinite, isnan, log
from libc.string cimport memcpy, memmove, memset

from countmodels._cext.numerics.dense cimport dot
from countmodels._cext.families.family cimport MAX_SHAPES, Family, Derivatives
from countmodels._cext.ingarch.recursion cimport (
    BLOCK_SIZE, Dynamics, SeriesLikelihood, LagStructure,
)
from countmodels._cext.ingarch.simd.columns cimport (
    TILE_SIZE,
    Lag,
    Recursion,
    ScaledColumn,
    add_dot_products,
    add_multiple,
    add_product,
    combine_columns,
    fill_column,
    run_recursion,
    set_product,
)
from countmodels._cext.ingarch.simd.vec cimport (
    LANES,
    MAX_LANES,
    align_pointer,
    any_lane,
    clip_below,
    bits,
    choose,
    exponential,
    gather,
    keep,
    is_observed,
    larger,
    less,
    load,
    log_one_plus,
    log_ratio,
    empty_mask,
    pad_length,
    smaller,
    splat,
    store,
    total,
    vec,
)
from countmodels._cext.links.link cimport Link
from countmodels._cext.numerics.samplers cimport bitgen_t
from countmodels._cext.numerics.sampling cimport bit_generator, is_in_count_range
from countmodels._cext.numerics.special cimport is_overdispersed

import numpy as np

from countmodels._cext.ingarch import multiplicative
from countmodels._cext.families.negbin import NegativeBinomial
from countmodels._cext.families.poisson import Poisson
from countmodels._cext.links.identity import Identity
from countmodels._cext.links.log import Log


cdef enum Scale:
    # How the recursion gives the mean. OTHER leaves that to the link's scalar kernel.
    IDENTITY
    LOG
    MULTIPLICATIVE
    OTHER


cdef Scale get_scale(Dynamics dynamics):
    if isinstance(dynamics, multiplicative.Dynamics):
        return MULTIPLICATIVE
    return {Identity: IDENTITY, Log: LOG}.get(type(dynamics.link), OTHER)


cdef bint is_gamma_poisson(Family family):
    return type(family) in (Poisson, NegativeBinomial)


@cython.final
cdef class ColumnPool:
    """Allocates zeroed columns, which may be read `margin` rows beyond either end."""

    cdef double[::1] memory
    cdef double* next
    cdef Py_ssize_t stride

    def __cinit__(self, Py_ssize_t count, Py_ssize_t rows, Py_ssize_t margin):
        # An odd number of cache lines avoids cache conflicts between columns.
        self.stride = (pad_length(rows) + 2 * pad_length(margin)) // 16 * 16 + 24
        self.memory = np.zeros(count * self.stride + MAX_LANES)
        self.next = align_pointer(&self.memory[0]) + pad_length(margin)

    cdef double* allocate_columns(self, Py_ssize_t count=1) noexcept:
        self.next += count * self.stride
        return self.next - count * self.stride


def evaluate_exp_log1p(const double[::1] x):
    """exp(x) and log(1 + x), which tests compare with exact values."""
    cdef double[:, ::1] table = np.zeros((3, pad_length(x.shape[0])))
    cdef Py_ssize_t t
    table[0, :x.shape[0]] = x
    for t from 0 <= t < table.shape[1] by LANES:
        store(&table[1, t], exponential(load(&table[0, t])))
        store(&table[2, t], log_one_plus(load(&table[0, t])))
    return table.base[1:, :x.shape[0]]


include "terms.pxi"
include "likelihood.pxi"
include "paths.pxi"
