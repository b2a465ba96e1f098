"""KLL sketches as other systems have them: bare levels, the lowest first, and a stated error."""

from libc.math cimport pow
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy

from mergeable.core.machine cimport bit_length
from mergeable.core.sorting cimport Sorter
from mergeable.quantiles.kll cimport algorithm
from mergeable.quantiles.kll.algorithm cimport History, Kll, Sampler, writable_history
from mergeable.quantiles.kll.levels cimport Levels, lay_out, level_size, level_start, push
from mergeable.quantiles.kll.queries cimport hoeffding_factor
from mergeable.quantiles.kll.states cimport KllStates
from mergeable.quantiles.kll.stored cimport HEIGHT

import numpy as np


def put_levels(
    KllStates states not None,
    const int64_t[::1] groups,
    const int32_t[:, ::1] sizes,
    const int64_t[::1] items,
    const int64_t[:, ::1] extremes,
    const double[::1] errors,
):
    """Fill empty groups from levels that are known to be consistent, and not empty.

    Each group has a row of `sizes`, a column of `extremes`, and a rank error at 99% confidence.
    """
    cdef const int64_t* source = &items[0]
    cdef Sorter sorter = Sorter()
    cdef Py_ssize_t r, level
    cdef History* history
    cdef Kll* kll
    with nogil:
        for r in range(groups.shape[0]):
            kll = states.seeded_state(groups[r])
            kll.min = extremes[0, r]
            kll.max = extremes[1, r]
            lay_out(&kll.levels, &sizes[r, 0], sizes.shape[1])
            for level in range(kll.levels.top + 1):
                memcpy(
                    kll.levels.items + level_start(&kll.levels, level), source, 8 * sizes[r, level]
                )
                source += sizes[r, level]
                kll.total += <int64_t>sizes[r, level] << level
            if errors[r]:
                history = writable_history(kll)
                history.variance = pow(errors[r] * kll.total, 2) / hoeffding_factor(0.99)
                history.origin = algorithm.origin_from(
                    algorithm.digest(kll.levels.items, kll.levels.size)
                )
            algorithm.settle(kll, states.max_items, sorter)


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
