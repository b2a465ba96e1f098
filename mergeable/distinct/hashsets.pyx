"""A sorted set of hashes for each group. Both `HyperLogLog` and `KMV` start out as such a set."""

cimport cython
from libc.stdint cimport UINT64_MAX, int64_t, uint8_t, uint64_t
from libc.string cimport memset

from mergeable.core.machine cimport AHEAD, copy_bytes, multiply_high, prefetch
from mergeable.core.memory cimport allocate, release
from mergeable.engine.pergroup cimport Numbers
from mergeable.engine.states cimport Counted
from mergeable.hashing.murmur cimport murmur3
from mergeable.hashing.splitmix cimport random_bits
from mergeable.values.keyview cimport FLOAT, TEXT, Key

import numpy as np


cdef enum:
    MOST_GATHERED = 65536  # A merge inserts what it has gathered once there are so many hashes.
    SMALL_SET = 16  # Sets that have no more hashes than this on average start in one array.


cdef class HashSets(States):
    """A group's struct starts with its `Hashes`, which are distinct and ascending.

    A subclass adds its own fields, and defines:

    - `insert_into`, which takes hashes in any order, repeats included, into a group;
    - `merge_the_rest`, which merges in everything of another's group except its hashes;
    - `is_in_range`, which says whether a group's loaded hashes are possible ones;
    - `hash_plain`, which hashes a plain value, and says whether that could change group 0.
    """

    def __cinit__(self, _size, uint64_t seed, str hash):
        self.seed = seed
        self.is_foreign = hash != "xxh3"
        self.is_utf16 = hash == "datasketches-utf16"

    def __dealloc__(self):
        clear(&self.waiting)

    # Updating and merging

    def insert(
        self, const int64_t[::1] groups, const int64_t[::1] bounds, const uint64_t[::1] hashes
    ):
        """Give each of the groups the hashes that lie between two of the bounds."""
        cdef Collector collector = Collector()
        cdef Py_ssize_t last = groups.shape[0] - 1
        cdef Py_ssize_t run, count
        with nogil:
            for run in range(last + 1):
                prefetch(self.address_of(groups[min(run + 2 * AHEAD, last)]))
                prefetch(self.hashes_of(groups[min(run + AHEAD, last)]).items)
                count = bounds[run + 1] - bounds[run]
                if count:
                    self.insert_into(
                        self.address_of(groups[run]), &hashes[bounds[run]], count, collector
                    )

    def merge(
        self,
        const int64_t[::1] groups,
        const int64_t[::1] bounds,
        HashSets other not None,
        const int64_t[::1] sources,
    ):
        """Give each of the groups the other's `sources` that lie between two of the bounds."""
        cdef Collector collector = Collector()
        cdef Py_ssize_t last = groups.shape[0] - 1
        cdef Py_ssize_t run, count
        other.catch_up()
        with nogil:
            for run in range(last + 1):
                prefetch(self.hashes_of(groups[min(run + AHEAD, last)]).items)
                count = bounds[run + 1] - bounds[run]
                self.merge_run(groups[run], other, &sources[bounds[run]], count, collector)

    cdef int merge_run(
        self, Py_ssize_t group, HashSets other, const int64_t* sources, Py_ssize_t count,
        Collector collector,
    ) except -1 nogil:
        """Each insertion rewrites the group's set, so the sources' hashes go in together."""
        cdef void* state = self.address_of(group)
        cdef Hashes* gathered = &collector.gathered
        cdef Py_ssize_t i
        for i in range(count):
            self.merge_the_rest(state, other, other.address_of(sources[i]))
            append(gathered, other.hashes_of(sources[i]))
            if i == count - 1 or gathered.count >= MOST_GATHERED:
                self.insert_into(state, gathered.items, gathered.count, collector)
                gathered.count = 0
        return 0

    # The short ways into a lone sketch

    cdef bint fold_plain(self, Counted owner, const Plain* values) except -1:
        """The hashes wait until there are enough to be worth rewriting the set."""
        cdef uint64_t* place
        cdef Py_ssize_t i
        if self.waiting.count + values.count > self.waiting.capacity:
            self.catch_up()
            make_room(&self.waiting, max(values.count, 128 + self.hashes_of(0).count // 4))
        for i in range(values.count):
            if self.is_foreign and values.kind == TEXT and not values.values[i].text.length:
                continue  # DataSketches does not count an empty string.
            place = self.waiting.items + self.waiting.count
            self.waiting.count += self.hash_plain(values, i, place)
        return True

    cdef int catch_up(self) except -1:
        """Insert the waiting hashes. Whatever needs the exact state of group 0 calls this first."""
        if self.waiting.count:
            self.insert_into(self.structs, self.waiting.items, self.waiting.count, Collector())
            clear(&self.waiting)
        return 0

    cdef Murmur murmur_of(self, const Plain* values, Py_ssize_t i) except *:
        """DataSketches hashes a number's own eight bytes, but takes -0.0 for 0.0."""
        cdef Key text = values.values[i].text
        cdef double real
        cdef bytes wide
        if values.kind == FLOAT:
            real = values.values[i].real + 0.0
            return murmur3(<uint8_t*>&real, 8, self.seed)
        if values.kind != TEXT:
            return murmur3(<uint8_t*>&values.values[i].integer, 8, self.seed)
        if not self.is_utf16:
            return murmur3(text.payload, text.length, self.seed)
        wide = text.payload[: text.length].decode().encode("utf-16")  # It has a byte order mark.
        return murmur3(<const uint8_t*>wide + 2, len(wide) - 2, self.seed)

    cdef bint merge_lone(self, Counted owner, Counted other) except -1:
        cdef HashSets theirs = <HashSets>other.states
        cdef int64_t source = 0
        if theirs.parameters != self.parameters or (<Numbers?>other.uncounted).integer(0):
            return False
        theirs.catch_up()
        self.merge_run(0, theirs, &source, 1, Collector())
        return True

    # Reading and loading

    def sizes(self):
        """How many hashes each group holds."""
        sizes = np.empty(self.count, np.int64)
        cdef int64_t[::1] each = sizes
        cdef Py_ssize_t group
        self.catch_up()
        for group in range(self.count):
            each[group] = self.hashes_of(group).count
        return sizes

    def hashes(self):
        """The hashes of all groups, end to end."""
        cdef Py_ssize_t end = 0
        cdef Py_ssize_t group
        self.catch_up()
        for group in range(self.count):
            end += self.hashes_of(group).count
        hashes = np.empty(end, np.uint64)
        cdef uint64_t[::1] every = hashes
        cdef uint64_t* place = &every[0] if end else NULL
        with nogil:
            for group in range(self.count if end else 0):
                prefetch(self.hashes_of(min(group + AHEAD, self.count - 1)).items)
                copy_hashes(place, self.hashes_of(group))
                place += self.hashes_of(group).count
        return hashes

    def load_hashes(self, fields, Numbers n not None, const int64_t[::1] sizes, hashes):
        """Fill empty groups, which have seen `n` values, with what `sizes` and `hashes` gave.

        It returns whether all are in range. Small sets point into the array, since allocating
        memory for each would be much of the work of rolling up a table.
        """
        cdef const uint64_t[::1] every = hashes
        cdef bint is_kept = every.shape[0] <= SMALL_SET * self.count
        cdef bint are_few = True
        cdef bint are_ascending = True
        cdef bint are_in_range = True
        cdef Py_ssize_t start = 0
        cdef Py_ssize_t group, size
        cdef Hashes stored
        self.shared = hashes if is_kept else None
        with nogil:
            for group in range(self.count):
                size = sizes[group]
                if not 0 <= size <= min(self.most_hashes, n.integer(group), every.shape[0] - start):
                    are_few = False
                elif size:
                    stored = Hashes(<uint64_t*>&every[start], size, 0)
                    start += size
                    if is_kept:
                        self.hashes_of(group)[0] = stored
                    else:
                        append(self.hashes_of(group), &stored)
                    are_ascending &= is_ascending(stored.items, size)
                    are_in_range &= self.is_in_range(self.address_of(group))
        fields.require(are_few, "too many hashes")
        fields.require(are_ascending, "the hashes are not ascending")
        return are_in_range

    # Memory

    def read_in_place(self, groups, reader):
        self.catch_up()
        return States.read_in_place(self, groups, reader)

    def take(self, groups):
        """Small sets are copied into one array, as when they are loaded."""
        cdef const int64_t[::1] chosen = np.ascontiguousarray(groups, np.int64)
        cdef Py_ssize_t count = chosen.shape[0]
        cdef Py_ssize_t total = 0
        cdef Py_ssize_t i
        self.catch_up()
        for i in range(count):
            if not 0 <= chosen[i] < self.count:
                raise IndexError("no such group")
            total += self.hashes_of(chosen[i]).count
        if count <= 1 or not 0 < total <= SMALL_SET * count:
            return States.take(self, groups)

        cdef HashSets twin = type(self)(*self.parameters)
        twin.resize(count)
        twin.shared = np.empty(total, np.uint64)
        cdef uint64_t[::1] shared = twin.shared
        cdef uint64_t* place = &shared[0]
        cdef Hashes* source
        with nogil:
            for i in range(count):
                prefetch(self.address_of(chosen[min(i + 2 * AHEAD, count - 1)]))
                prefetch(self.hashes_of(chosen[min(i + AHEAD, count - 1)]).items)
                source = self.hashes_of(chosen[i])
                twin.merge_the_rest(twin.address_of(i), self, source)
                twin.hashes_of(i)[0] = Hashes(place, source.count, 0)
                copy_hashes(place, source)
                place += source.count
        return twin

    @property
    def nbytes(self):
        self.catch_up()
        return super().nbytes + (0 if self.shared is None else self.shared.nbytes)

    cdef int copy_state(self, void* target, const void* source) except -1 nogil:
        self.merge_the_rest(target, self, source)
        return append(<Hashes*>target, <const Hashes*>source)

    cdef Py_ssize_t owned_bytes(self, const void* state) noexcept nogil:
        return 8 * <Py_ssize_t>(<const Hashes*>state).capacity

    # What a subclass defines

    cdef int insert_into(
        self, void* state, const uint64_t* hashes, Py_ssize_t count, Collector collector
    ) except -1 nogil:
        raise NotImplementedError

    cdef int merge_the_rest(self, void* state, HashSets other, const void* source) except -1 nogil:
        raise NotImplementedError

    cdef bint is_in_range(self, const void* state) noexcept nogil:
        return False

    cdef bint hash_plain(self, const Plain* values, Py_ssize_t i, uint64_t* hash) except -1:
        raise NotImplementedError


@cython.final
@cython.no_gc
cdef class Collector:
    """Adds hashes to sorted sets in two steps, and keeps its scratch memory from set to set."""

    def __cinit__(self):
        self.sorter = Sorter()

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
        if is_ascending(hashes, count):
            self.found = Hashes(<uint64_t*>hashes, count, 0)
            while self.found.count and hashes[self.found.count - 1] >= limit:
                self.found.count -= 1
            return count

        cdef Py_ssize_t read = self.fill_table(hashes, count, limit, min(most, count))
        while read < 0:
            self.failures += 1
            read = self.fill_table(hashes, count, limit, min(most, count))

        cdef uint64_t* slots = self.table.items
        cdef Py_ssize_t found = 0
        cdef Py_ssize_t i
        for i in range(self.table.count):
            slots[found] = slots[i]
            found += slots[i] != UINT64_MAX
        if self.failures:
            self.sorter.sort_unsigned(slots, NULL, found)
        self.found = Hashes(slots, found, 0)
        return read

    cdef Py_ssize_t fill_table(
        self, const uint64_t* hashes, Py_ssize_t count, uint64_t limit, Py_ssize_t most
    ) except -2 nogil:
        """Put up to `most` distinct hashes in the table. It returns how many it read, or else -1.

        A hash's place in the table is in proportion to its size, and where places collide, the
        larger hash moves on. So the table drops the repeats and sorts the rest, both at once. That
        fails if the hashes are bunched, as coupons are. From then on the places are scrambled.
        """
        cdef uint64_t scale = UINT64_MAX // limit
        if self.failures:
            scale = random_bits(0, self.failures) | 1
        cdef Py_ssize_t places = 3 * most
        cdef Py_ssize_t size = places + min(most + 1, 64)  # The last slot must stay free.
        self.table.count = 0
        cdef uint64_t* slots = make_room(&self.table, size)
        memset(slots, 0xFF, 8 * size)  # No hash is this high, so it marks a free slot.
        self.table.count = size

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

    cdef int add_found(self, Hashes* held, Py_ssize_t most) except -1 nogil:
        """Add the hashes that were found to a set, and keep the smallest `most` of them all."""
        cdef Hashes ours = held[0]
        cdef Hashes new = self.found
        if not (ours.count and new.count):
            new.count = min(new.count, most)
            return append(held, &new)

        most = min(most, <Py_ssize_t>ours.count + new.count)
        cdef uint64_t* united = make_room(&self.united, most)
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
        if count > ours.count:
            copy_bytes(<uint8_t*>make_room(held, count), <uint8_t*>united, 8 * count)
            held.count = count
        return 0


cdef inline bint is_ascending(const uint64_t* hashes, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(1, count):
        if hashes[i] <= hashes[i - 1]:
            return False
    return True


cdef uint64_t* make_room(Hashes* hashes, Py_ssize_t count) except? NULL nogil:
    """The array's own memory, with room for so many hashes. It keeps those that it has."""
    if count <= hashes.capacity:
        return hashes.items
    cdef Py_ssize_t capacity = count + count // 8  # Little is left to spare, since sets are many.
    cdef Hashes moved = Hashes(<uint64_t*>allocate(8 * capacity), hashes.count, capacity)
    copy_hashes(moved.items, hashes)
    clear(hashes)
    hashes[0] = moved
    return moved.items


cdef inline int append(Hashes* hashes, const Hashes* more) except -1 nogil:
    if more.count:
        copy_hashes(make_room(hashes, hashes.count + more.count) + hashes.count, more)
        hashes.count += more.count
    return 0


cdef inline void copy_hashes(uint64_t* target, const Hashes* source) noexcept nogil:
    copy_bytes(<uint8_t*>target, <uint8_t*>source.items, 8 * <Py_ssize_t>source.count)


cdef void clear(Hashes* hashes) noexcept nogil:
    if hashes.capacity:
        release(hashes.items)
    hashes[0] = Hashes(NULL, 0, 0)
