"""Finds the int64 values that have some ranks, without sorting them all.

The values are counted in buckets, which shows the buckets that have those ranks. Only the values
in these are then gathered and sorted.
"""

from libc.stdint cimport int32_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from mergeable.core.lanes cimport TILE, pop_lowest
from mergeable.core.machine cimport prefetch
from mergeable.core.rulers cimport MOST_BUCKETS, Ruler, position, range_of, ruler_of, shift_for

import numpy as np


cdef enum:
    FEW = 48  # So many values or fewer are simply sorted.
    SAMPLE = 1024  # So many values show where the buckets of groups should lie.
    ROWS_PER_BUCKET = 16


ctypedef fused Size:  # A bucket's size is a count of values, or the sum of their weights.
    int32_t
    int64_t


cdef int select(
    Range values, int64_t* ranks, Py_ssize_t wanted, int64_t* scratch, Sorter sorter
) except -1 nogil:
    """Replace each of so many ranks, which count from 0, by the value that has it.

    The values stay as they are, and `scratch` must have room for them all.
    """
    cdef Py_ssize_t i, count = values.count
    if count > FEW:
        count = narrow(values, <int32_t*>NULL, ranks, wanted, scratch)
    else:
        memcpy(scratch, values.first, 8 * count)
    sorter.sort(scratch, NULL, count)
    for i in range(wanted):
        ranks[i] = scratch[ranks[i]]
    return 0


cdef int select_by_weight(
    Range values, int64_t* weights, int64_t* ranks, Py_ssize_t wanted, Sorter sorter
) except -1 nogil:
    """As `select`, for values that each stand for so many. It overwrites them and their weights."""
    cdef int64_t* kept = <int64_t*>values.first
    cdef Py_ssize_t i, count = values.count
    if count > FEW * wanted:
        count = narrow(values, weights, ranks, wanted, kept)
    sorter.sort(kept, weights, count)
    to_firsts(weights, count, weights)
    for i in range(wanted):
        ranks[i] = kept[holder_of_rank(weights, count, ranks[i])]
    return 0


cdef Py_ssize_t narrow(
    Range values, Size* weights, int64_t* ranks, Py_ssize_t wanted, int64_t* kept
) noexcept nogil:
    """Gather the values that may have the ranks, and return how many they are. The ranks are
    changed to count among them.

    Only 64-bit weights are heeded. Those of the gathered values then move to the front.
    """
    cdef Ruler ruler = ruler_of(values)
    cdef uint64_t span = position(ruler, values.high)
    cdef int shift = shift_for(span, values.count // 4)
    cdef Py_ssize_t buckets = (span >> shift) + 1
    cdef Size[MOST_BUCKETS] sizes
    cdef uint8_t[MOST_BUCKETS] is_kept
    cdef Py_ssize_t i, count = 0
    memset(sizes, 0, buckets * sizeof(Size))
    for i in range(values.count):
        sizes[position(ruler, values.first[i]) >> shift] += weights[i] if Size is int64_t else 1
    choose_buckets(&sizes[0], buckets, ranks, wanted, is_kept)
    for i in range(values.count):
        if is_kept[position(ruler, values.first[i]) >> shift]:
            kept[count] = values.first[i]
            if Size is int64_t:
                weights[count] = weights[i]
            count += 1
    return count


cdef struct Share:  # This is one group's part of the buckets of all groups.
    int32_t first
    int32_t shift


def quantiles_by_group(values, owners, const int64_t[::1] rows, const double[::1] qs):
    """Each group's size, and a row of its quantiles, which are zeros if it has no values.

    There are from 1 to 2^28 int64 values and groups, and `owners` has each value's group as int32.
    `rows` has at least each group's size, and adds up to no more than 2^28.
    """
    cdef Py_ssize_t groups = rows.shape[0]
    share_rows = np.zeros((groups + 1, 2), np.int32)
    cdef int32_t[:, ::1] share_view = share_rows
    cdef Share* shares = <Share*>&share_view[0, 0]
    cdef int32_t[::1] buckets, counts
    buckets, counts = buckets_by_group(values, owners, rows, shares)
    cdef Py_ssize_t i, group, first, count = buckets.shape[0]

    cdef int32_t[::1] sizes = np.add.reduceat(counts.base, share_rows[:groups, 0], dtype=np.int32)
    cdef int64_t[:, ::1] ranks = np.zeros((groups, qs.shape[0]), np.int64)
    cdef uint8_t[::1] is_kept = np.empty(counts.shape[0], np.uint8)
    cdef int64_t[::1] cursors = np.zeros(groups + 1, np.int64)
    with nogil:
        for group in range(groups):
            for i in range(qs.shape[0] if sizes[group] else 0):
                ranks[group, i] = rank_of(qs[i], sizes[group])
            first = shares[group].first
            cursors[group + 1] = cursors[group] + choose_buckets(
                &counts[first],
                shares[group + 1].first - first,
                &ranks[group, 0],
                ranks.shape[1],
                &is_kept[first],
            )

    cdef const int32_t[::1] numbers = owners
    cdef const int64_t[::1] codes = values
    cdef int64_t[::1] kept = np.empty(cursors[groups], np.int64)
    with nogil:
        for i in range((count + TILE - 1) // TILE):
            first = i * TILE
            gather_tile(
                &codes[first],
                &numbers[first],
                marked(&buckets[first], min(TILE, count - first), &is_kept[0]),
                &cursors[0],
                &kept[0],
            )
    select_in_runs(kept, cursors, ranks)
    return sizes.base, ranks.base


cdef buckets_by_group(values, owners, const int64_t[::1] rows, Share* shares):
    """Give each group its share of the buckets, and return each value's bucket and their sizes.

    A group gets about one bucket for every `ROWS_PER_BUCKET` rows. Its buckets span a sample of all
    values, and any value that lies outside goes to the first or the last.
    """
    cdef const int64_t[::1] sample = values[:: len(values) // SAMPLE + 1].copy()
    cdef Range spanned = range_of(&sample[0], sample.shape[0])
    cdef Ruler ruler = ruler_of(spanned)
    cdef uint64_t span = position(ruler, spanned.high)
    cdef const int32_t[::1] numbers = owners
    cdef Py_ssize_t i, groups = rows.shape[0]
    for i in range(groups):
        shares[i].shift = shift_for(span, min(rows[i] // ROWS_PER_BUCKET, SAMPLE - 1))
        shares[i + 1].first = shares[i].first + (span >> shares[i].shift) + 1

    cdef const int64_t[::1] codes = values
    cdef int32_t[::1] buckets = np.empty(codes.shape[0], np.int32)
    cdef int32_t[::1] sizes = np.zeros(shares[groups].first, np.int32)
    cdef int64_t value
    cdef Py_ssize_t bucket
    cdef Share share
    with nogil:
        for i in range(codes.shape[0]):
            value = max(spanned.low, min(codes[i], spanned.high))
            share = shares[numbers[i]]
            bucket = share.first + (position(ruler, value) >> share.shift)
            buckets[i] = bucket
            sizes[bucket] += 1
    return buckets, sizes


cdef inline uint64_t marked(
    const int32_t* buckets, Py_ssize_t count, const uint8_t* is_kept
) noexcept nogil:
    """A bit for each row of a tile, which says whether its bucket is kept."""
    cdef uint64_t bits = 0
    cdef Py_ssize_t i
    for i in range(count - 1, -1, -1):
        bits = 2 * bits + is_kept[buckets[i]]
    return bits


cdef inline void gather_tile(
    const int64_t* values, const int32_t* owners, uint64_t bits, int64_t* cursors, int64_t* kept
) noexcept nogil:
    """Put the marked values at their owners' cursors. Finding all places first is quicker."""
    cdef int64_t[TILE] places, chosen
    cdef Py_ssize_t i, count = 0
    while bits:
        i = pop_lowest(&bits)
        places[count] = cursors[owners[i]]
        chosen[count] = values[i]
        cursors[owners[i]] += 1
        prefetch(kept + places[count])
        count += 1
    for i in range(count):
        kept[places[i]] = chosen[i]


cdef int select_in_runs(int64_t[::1] values, int64_t[::1] ends, int64_t[:, ::1] ranks) except -1:
    """Select in each run of values, which stops at one of the `ends`."""
    cdef int64_t[::1] scratch = np.empty(values.shape[0], np.int64)
    cdef Sorter sorter = Sorter()
    cdef Py_ssize_t run, first = 0
    cdef Range own
    with nogil:
        for run in range(ranks.shape[0]):
            if ends[run] > first:
                own = range_of(&values[first], ends[run] - first)
                select(own, &ranks[run, 0], ranks.shape[1], &scratch[0], sorter)
            first = ends[run]
    return 0


cdef int64_t choose_buckets(
    Size* sizes, Py_ssize_t buckets, int64_t* ranks, Py_ssize_t wanted, uint8_t* is_kept
) noexcept nogil:
    """Mark the buckets that have any of the ranks, and return the sum of their sizes. The ranks
    are changed to count among those, and the sizes are overwritten.
    """
    cdef Size[MOST_BUCKETS] firsts
    cdef Size* skipped = sizes  # So many values below each bucket are not kept.
    cdef Size size, kept = 0
    cdef Py_ssize_t i, bucket
    to_firsts(sizes, buckets, &firsts[0])
    memset(is_kept, False, <uint32_t>buckets)
    for i in range(wanted):
        is_kept[holder_of_rank(&firsts[0], buckets, ranks[i])] = True
    for bucket in range(buckets):
        size = sizes[bucket]
        skipped[bucket] = firsts[bucket] - kept
        kept += is_kept[bucket] * size
    for i in range(wanted):
        ranks[i] -= skipped[holder_of_rank(&firsts[0], buckets, ranks[i])]
    return kept


cdef inline void to_firsts(Size* sizes, Py_ssize_t count, Size* firsts) noexcept nogil:
    """Write the first rank in each of some buckets or weighted values. It may work in place."""
    cdef Size size, total = 0
    cdef Py_ssize_t i
    for i in range(count):
        size = sizes[i]
        firsts[i] = total
        total += size


cdef inline Py_ssize_t holder_of_rank(Size* firsts, Py_ssize_t count, int64_t rank) noexcept nogil:
    """The last of the buckets or weighted values that start at or before a rank."""
    cdef Py_ssize_t place = 0
    while count > 1:
        place += (count >> 1) * (firsts[place + (count >> 1)] <= rank)
        count -= count >> 1
    return place
