"""Counts of the sample's rows that lie below a point in every series, 64 rows at a time."""

from libc.stdint cimport uint64_t

import numpy as np


cdef inline Py_ssize_t popcount(uint64_t word) noexcept nogil:
    """Count set bits by SWAR sums, since portable wheels cannot assume a POPCNT instruction."""
    word -= (word >> 1) & 0x5555555555555555ULL
    word = (word & 0x3333333333333333ULL) + ((word >> 2) & 0x3333333333333333ULL)
    word = (word + (word >> 4)) & 0x0f0f0f0f0f0f0f0fULL
    return <Py_ssize_t> ((word * 0x0101010101010101ULL) >> 56)


def count_below(const Py_ssize_t[:, ::1] order, const Py_ssize_t[:, ::1] ranks):
    """`order[j]` sorts the sample by series j. Its first `ranks[j, i]` rows are below point i."""
    cdef Py_ssize_t word_count = (order.shape[1] + 63) // 64, point_count = ranks.shape[1]
    cdef Py_ssize_t series, i, point, word, prefix_length, row
    cdef const Py_ssize_t[:, ::1] point_order = np.ascontiguousarray(np.argsort(ranks, axis=1))
    cdef uint64_t[:, ::1] below = np.full((point_count, word_count), np.iinfo(np.uint64).max,
                                          np.uint64)
    cdef uint64_t[::1] prefix_bits = np.empty(word_count, np.uint64)
    cdef Py_ssize_t[::1] counts = np.zeros(point_count, np.intp)
    with nogil:
        for series in range(order.shape[0]):
            prefix_bits[:] = 0
            prefix_length = 0
            for i in range(point_count):
                point = point_order[series, i]
                while prefix_length < ranks[series, point]:
                    row = order[series, prefix_length]
                    prefix_bits[row >> 6] |= (<uint64_t> 1) << (row & 63)
                    prefix_length += 1
                for word in range(word_count):
                    below[point, word] &= prefix_bits[word]
        for point in range(point_count):
            for word in range(word_count):
                counts[point] += popcount(below[point, word])
    return counts.base
