"""Adds hashes, in any order and with repeats, to a sorted set of them.

This module is compiled for each instruction set.
"""

cimport cython
from libc.stdint cimport INT32_MAX, UINT64_MAX, int32_t, uint64_t
from libc.string cimport memset

from mergeable.core.machine cimport bit_length, multiply_high
from mergeable.hashing.splitmix cimport random_bits


cdef enum:
    HANDFUL = 8  # Up to so many hashes are sorted by a fixed series of swaps.
    FEW = 128  # Up to so many hashes are sorted by comparing each with all.
    LANES = 32  # So many of those are compared at a time.
    MOST_POOLED = 64  # A set of more hashes has its own memory.


@cython.final
@cython.no_gc
cdef class Collector:
    """It works in two steps, `collect` and `add_found`, and keeps its scratch from set to set."""

    def __cinit__(self):
        self.sorter = Sorter.__new__(Sorter)

    def __dealloc__(self):
        clear(&self.table)
        clear(&self.united)
        clear(&self.gathered)

    cdef Py_ssize_t collect(
        self, const uint64_t* hashes, Py_ssize_t count, uint64_t limit, Py_ssize_t most
    ) except -1 nogil:
        """Find the distinct hashes that are below the limit, and return how many hashes it read.

        It may stop early, but only where there are more than `most` to find.
        """
        self.table.count = 0
        cdef bint is_known = count < 2 or hashes == self.known_ascending
        if not is_known and count <= HANDFUL:
            self.found = sort_handful(hashes, count, limit, make_room(&self.table, FEW))
            return count
        if is_known or is_ascending(hashes, count):
            self.found = Hashes(<uint64_t*>hashes, count_below(hashes, count, limit), 0)
            return count

        cdef Py_ssize_t read = count
        cdef bint is_sorted = count <= FEW and place_by_rank(&self.table, hashes, count)
        if not is_sorted:
            read = fill_table(self, hashes, count, limit, min(most, count))
            while read < 0:
                self.failures += 1
                read = fill_table(self, hashes, count, limit, min(most, count))
            is_sorted = not self.failures

        cdef uint64_t* slots = self.table.items
        cdef Py_ssize_t found = 0
        cdef Py_ssize_t i
        cdef uint64_t hash
        for i in range(self.table.count):
            hash = slots[i]
            slots[found] = hash
            found += hash < limit
        if not is_sorted:
            self.sorter.sort_unsigned(slots, NULL, found)
        self.found = Hashes(slots, found, 0)
        return read

    cdef int add_found(self, Hashes* held, Py_ssize_t most) except -1 nogil:
        """Add the hashes that were found to a set, and keep the smallest `most` of them all."""
        cdef Hashes new = self.found
        if not new.count:
            return 0
        if not held.count:
            return self.store(held, Hashes(new.items, min(new.count, most), 0))

        most = min(most, <Py_ssize_t>held.count + new.count)
        cdef uint64_t* united = make_room(&self.united, most)
        cdef Py_ssize_t count
        if 8 * <Py_ssize_t>new.count < held.count:
            count = unite_with_few(held[0], new, united, most)
        else:
            count = unite(held[0], new, united, most)
        return self.store(held, Hashes(united, count, 0)) if count > held.count else 0

    cdef int store(self, Hashes* held, Hashes content) except -1 nogil:
        """Replace a set's hashes with a copy of others, which are not in memory that it owns."""
        cdef Hashes moved = Hashes(NULL, 0, 0)
        if not held.capacity and content.count <= min(self.pool_left, <Py_ssize_t>MOST_POOLED):
            held.items = self.pool
            self.pool += content.count
            self.pool_left -= content.count
        elif content.count > held.capacity:
            make_room(&moved, content.count)
            clear(held)
            held[0] = moved
        copy_hashes(held.items, &content)
        held.count = content.count
        return 0


cdef inline Py_ssize_t count_below(
    const uint64_t* ascending, Py_ssize_t count, uint64_t limit
) noexcept nogil:
    if not count or ascending[count - 1] < limit:
        return count
    cdef Py_ssize_t first = 0
    while count > 1:  # The first that is not below is among `count` from `first` on.
        first += (count // 2) * (ascending[first + count // 2 - 1] < limit)
        count -= count // 2
    return first


cdef inline Hashes sort_handful(
    const uint64_t* hashes, Py_ssize_t count, uint64_t limit, uint64_t* room
) noexcept nogil:
    """The distinct hashes below the limit. Repeats pad them, so that no loop depends on `count`."""
    cdef uint64_t[HANDFUL] padded
    cdef Py_ssize_t i, j
    for i in range(HANDFUL):
        padded[i] = hashes[min(i, count - 1)]
    for i in range(1, HANDFUL):
        for j in range(i, 0, -1):
            padded[j - 1], padded[j] = min(padded[j - 1], padded[j]), max(padded[j - 1], padded[j])
    cdef Hashes found = Hashes(room, padded[0] < limit, 0)
    found.items[0] = padded[0]
    for i in range(1, HANDFUL):
        found.items[found.count] = padded[i]
        found.count += (padded[i] != padded[i - 1]) & (padded[i] < limit)
    return found


# Two ways to sort hashes into a table with gaps, where repeats fall on one another. No hash is as
# high as `UINT64_MAX`, so that marks a gap.


cdef bint place_by_rank(Hashes* table, const uint64_t* hashes, Py_ssize_t count) except -1 nogil:
    """Put each of a few hashes after as many slots as there are smaller hashes.

    That takes no branch which could be mispredicted. Only the first 31 bits are compared, since
    vectors hold more of those. It returns false if they did not tell two hashes apart.
    """
    cdef int32_t[FEW] heads
    cdef int32_t[FEW] ranks
    cdef uint64_t all_bits = 0
    cdef Py_ssize_t i, block
    cdef uint64_t* slots = make_room(table, FEW)
    table.count = count
    for i in range(count):
        all_bits |= hashes[i]
        slots[i] = UINT64_MAX
    cdef int shift = max(bit_length(all_bits) - 31, 0)
    for i in range(LANES):
        heads[(count - 1) // LANES * LANES + i] = INT32_MAX
    for i in range(count):
        heads[i] = hashes[i] >> shift
    for block in range((count + LANES - 1) // LANES):
        count_smaller(heads, count, heads + block * LANES, ranks + block * LANES)

    cdef uint64_t lost_bits = 0
    for i in range(count):
        slots[ranks[i]] = hashes[i]
    for i in range(count):
        lost_bits |= slots[ranks[i]] ^ hashes[i]
    return not lost_bits


cdef inline void count_smaller(
    const int32_t* numbers, Py_ssize_t count, const int32_t* limits, int32_t* answers
) noexcept nogil:
    """For each of `LANES` limits, how many of the numbers are below it."""
    cdef int32_t[LANES] below
    cdef Py_ssize_t i, lane
    for lane in range(LANES):
        below[lane] = 0
    for i in range(count):
        for lane in range(LANES):
            below[lane] += numbers[i] < limits[lane]
    for lane in range(LANES):
        answers[lane] = below[lane]


cdef Py_ssize_t fill_table(
    Collector collector, const uint64_t* hashes, Py_ssize_t count, uint64_t limit, Py_ssize_t most
) except -2 nogil:
    """Put up to `most` distinct hashes in the table. It returns how many it read, or else -1.

    A hash's place in the table is in proportion to its size, and where places collide, the larger
    hash moves on. So the table drops the repeats and sorts the rest, both at once. That fails if
    the hashes are bunched, as coupons are. From then on the places are scrambled.
    """
    cdef uint64_t scale = UINT64_MAX // limit
    if collector.failures:
        scale = random_bits(0, collector.failures) | 1
    cdef Py_ssize_t places = 3 * most
    cdef Py_ssize_t size = places + min(most + 1, 64)  # The last slot must stay free.
    collector.table.count = 0
    cdef uint64_t* slots = make_room(&collector.table, size)
    memset(slots, 0xFF, 8 * size)
    collector.table.count = size

    cdef Py_ssize_t steps = 0
    cdef Py_ssize_t i, place, slot
    cdef uint64_t hash
    for i in range(count):
        hash = hashes[i]
        if hash >= limit:
            continue
        slot = place = multiply_high(hash * scale, places)
        if slots[slot] == hash:  # This is only a short cut for most repeats.
            continue
        while slots[slot] < hash:
            slot += 1
        if slots[slot] != hash:
            if not most:
                return i
            most -= 1
            while hash != UINT64_MAX:
                slots[slot], hash = min(slots[slot], hash), max(slots[slot], hash)
                slot += 1
        steps += slot - place
        if slot == size or steps > 4 * i + 256:
            return -1
    return count


# Two ways to write the smallest `most` hashes of two sets. Each returns how many it wrote.


cdef inline Py_ssize_t unite(
    Hashes ours, Hashes new, uint64_t* united, Py_ssize_t most
) noexcept nogil:
    """Which set has the next hash cannot be predicted, so no branch depends on that."""
    cdef Py_ssize_t count = 0
    cdef Py_ssize_t i = 0
    cdef Py_ssize_t j = 0
    cdef uint64_t a, b
    while count < most and (i < ours.count or j < new.count):
        a = ours.items[i] if i < ours.count else UINT64_MAX
        b = new.items[j] if j < new.count else UINT64_MAX
        united[count] = min(a, b)
        count += 1
        i += a <= b
        j += b <= a
    return count


cdef inline Py_ssize_t unite_with_few(
    Hashes ours, Hashes new, uint64_t* united, Py_ssize_t most
) noexcept nogil:
    """Our hashes are copied in stretches, from one new hash to the next."""
    cdef Py_ssize_t count = 0
    cdef Py_ssize_t i = 0
    cdef Py_ssize_t j, stop
    cdef uint64_t hash
    for j in range(new.count + 1):
        hash = new.items[j] if j < new.count else UINT64_MAX
        stop = min(<Py_ssize_t>ours.count, i + most - count)
        while i < stop and ours.items[i] < hash:
            united[count] = ours.items[i]
            count += 1
            i += 1
        if count == most or j == new.count:
            break
        united[count] = hash
        count += 1
        i += i < ours.count and ours.items[i] == hash
    return count
