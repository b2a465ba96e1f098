"""KLL sketches as other systems have them: bare levels, the lowest first, and a stated error."""

from libc.float cimport DBL_MIN, FLT_MIN
from libc.math cimport pow
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from mergeable.core.machine cimport bit_length, float_of, load32, load64
from mergeable.core.sorting cimport Sorter
from mergeable.quantiles.kll cimport algorithm
from mergeable.quantiles.kll.algorithm cimport History, Kll, Sampler, writable_history
from mergeable.quantiles.kll.levels cimport Levels, lay_out, level_size, level_start, push
from mergeable.quantiles.kll.queries cimport hoeffding_factor
from mergeable.quantiles.kll.states cimport KllStates
from mergeable.quantiles.kll.stored cimport HEIGHT
from mergeable.values.rules cimport float_code

import numpy as np


# These are the flaws that items may have. Each is a bit.
cdef enum:
    OUTSIDE = 1  # An item is NaN, or outside its sketch's extremes.
    SUBNORMAL = 2  # Of one sketch's items that are not zero, most are subnormal floats.


cdef struct ItemType:
    Py_ssize_t width  # An item has 4 bytes or 8, the lowest first.
    bint is_float


def put_levels(
    KllStates states not None,
    const int64_t[::1] groups,
    const int32_t[:, ::1] sizes,
    const uint8_t[::1] data,
    const int64_t[::1] firsts,
    dtype,
    const int64_t[:, ::1] extremes,
    const double[::1] errors,
):
    """Fill empty groups with items of a dtype, and check them.

    Each group has a row of `sizes`, a column of `extremes`, and a rank error at 99% confidence. Its
    items start at one of `firsts`. They are known to be at least one, and to end within `data`.

    Returns whether any group has the flaw `OUTSIDE`, and whether any has `SUBNORMAL`.
    """
    cdef ItemType item_type = ItemType(dtype.itemsize, dtype.kind == "f")
    cdef const uint8_t* source
    cdef Sorter sorter = Sorter()
    cdef Py_ssize_t r, level
    cdef int64_t* items
    cdef History* history
    cdef Kll* kll
    cdef int flaws = 0
    with nogil:
        for r in range(groups.shape[0]):
            kll = states.seeded_state(groups[r])
            kll.min = extremes[0, r]
            kll.max = extremes[1, r]
            lay_out(&kll.levels, &sizes[r, 0], sizes.shape[1])
            source = &data[firsts[r]]
            for level in range(kll.levels.top + 1):
                items = kll.levels.items + level_start(&kll.levels, level)
                encode(source, item_type, items, sizes[r, level])
                source += item_type.width * sizes[r, level]
                kll.total += <int64_t>sizes[r, level] << level
            flaws |= flaws_of(kll, item_type)
            if errors[r]:
                history = writable_history(kll)
                history.variance = pow(errors[r] * kll.total, 2) / hoeffding_factor(0.99)
                history.origin = algorithm.origin_from(
                    algorithm.digest(kll.levels.items, kll.levels.size)
                )
            algorithm.settle(kll, states.max_items, sorter)
    return flaws & OUTSIDE != 0, flaws & SUBNORMAL != 0


cdef inline void encode(
    const uint8_t* source, ItemType item_type, int64_t* codes, Py_ssize_t count
) noexcept nogil:
    cdef uint32_t bits
    cdef float single
    cdef Py_ssize_t i
    for i in range(count if item_type.width == 8 else 0):
        codes[i] = load64(source + 8 * i)
        if item_type.is_float:
            codes[i] = float_code(float_of(codes[i]))
    for i in range(count if item_type.width == 4 else 0):
        bits = load32(source + 4 * i)
        memcpy(&single, &bits, 4)
        codes[i] = float_code(single) if item_type.is_float else <int32_t>bits


cdef inline int flaws_of(const Kll* kll, ItemType item_type) noexcept nogil:
    """The code of a NaN lies beyond those of the infinities."""
    cdef const int64_t* items = kll.levels.items
    cdef uint64_t span = <uint64_t>kll.max - <uint64_t>kll.min
    cdef Py_ssize_t i
    for i in range(kll.levels.size):
        if <uint64_t>items[i] - <uint64_t>kll.min > span:
            return OUTSIDE

    cdef int64_t least_normal = float_code(FLT_MIN if item_type.width == 4 else DBL_MIN)
    if not item_type.is_float or kll.min >= least_normal:
        return 0
    cdef Py_ssize_t zeros = 0
    cdef Py_ssize_t tiny = 0  # The zeros count here too.
    for i in range(kll.levels.size):
        zeros += items[i] == 0
        tiny += (items[i] ^ items[i] >> 63) < least_normal
    return SUBNORMAL if 2 * (tiny - zeros) > kll.levels.size - zeros else 0


def take_levels(KllStates states not None, const int64_t[::1] capacities):
    """Each group's row of level sizes, the items of all, and each group's rank error at 99%.

    The levels are sorted. If h is a group's highest, it has at most `capacities[h]` items.
    """
    cdef KllStates fitted = states.take(states.everyone())
    cdef Sorter sorter = Sorter()
    cdef Py_ssize_t group, level, count, place = 0
    with nogil:
        for group in range(fitted.count):
            if fitted.at(group).total:
                fit(fitted.at(group), &capacities[0], sorter)
                place += fitted.at(group).levels.size

    cdef int32_t[:, ::1] sizes = np.zeros((fitted.count, HEIGHT), np.int32)
    cdef int64_t[::1] items = np.empty(place, np.int64)
    cdef const Levels* levels
    place = 0
    with nogil:
        for group in range(fitted.count):
            levels = &fitted.at(group).levels
            for level in range(levels.top + 1):
                count = level_size(levels, level)
                if count:
                    memcpy(&items[place], levels.items + level_start(levels, level), 8 * count)
                    algorithm.sort_level(&items[place], count, sorter)
                    sizes[group, level] = count
                    place += count
    return np.asarray(sizes), np.asarray(items), fitted.rank_errors(0.99)


cdef int fit(Kll* kll, const int64_t* capacities, Sorter sorter) except -1 nogil:
    """Leave nothing but levels within their capacity, with some items on level 0."""
    cdef Sampler window = algorithm.read_history(kll).sampler
    cdef Levels* levels = &kll.levels
    cdef int level
    for level in range(bit_length(window.filled)):
        if window.filled >> level & 1:
            push(levels, window.candidate, level)
    if window.filled:
        kll.history.slack += window.filled
        kll.history.sampler = Sampler(window.level, 0, 0, 0)
    while levels.size + lowest_level(levels) > capacities[levels.top]:
        algorithm.compact(kll, levels.size - 1, sorter)

    # DataSketches' iterator gives wrong weights if level 0 is empty. So the largest item of the
    # lowest level is split into halves, and one half again, down to level 0.
    cdef int lowest = lowest_level(levels)
    if not lowest:
        return 0
    algorithm.sort_level(
        levels.items + level_start(levels, lowest), level_size(levels, lowest), sorter
    )
    levels.size -= 1
    cdef int64_t item = levels.items[levels.size]
    for level in range(lowest):
        levels.starts[level] = levels.size
    for level in range(lowest):
        push(levels, item, level)
    return push(levels, item, 0)


cdef int lowest_level(const Levels* levels) noexcept nogil:
    """The lowest level that has items."""
    cdef int level = 0
    while not level_size(levels, level):
        level += 1
    return level
