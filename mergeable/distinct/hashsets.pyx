"""A sorted set of hashes for each group. Both `HyperLogLog` and `KMV` start out as such a set."""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy

from mergeable.core.machine cimport AHEAD, prefetch
from mergeable.distinct.collector cimport append, clear, copy_hashes, is_ascending, make_room
from mergeable.engine.dealing cimport find_places
from mergeable.engine.pergroup cimport Numbers
from mergeable.engine.states cimport Counted
from mergeable.hashing.murmur cimport murmur3
from mergeable.values.keyview cimport FLOAT, TEXT, Key
from mergeable.values.layouts cimport start_tile

import numpy as np


cdef enum:
    MOST_GATHERED = 65536  # A merge inserts what it has gathered once there are so many hashes.
    SMALL_SET = 32  # Sets that have no more hashes than this on average share one array, a pool.
    MANY_RUNS = 256  # An update of fewer groups is not worth a pool.


# Each thing that can be wrong with stored hashes has a bit.
cdef enum:
    TOO_MANY = 1
    NOT_ASCENDING = 2
    OUT_OF_RANGE = 4


cdef class HashSets(States):
    """A group's struct starts with its `Hashes`, which are distinct and ascending.

    A subclass adds its own fields, and defines:

    - `insert_into`, which takes hashes in any order, repeats included, into a group;
    - `merge_the_rest`, which merges in everything of another's group except its hashes;
    - `is_in_range`, which says whether a group's loaded hashes are possible ones;
    - `hash_plain`, which hashes a plain value, and says whether that could change group 0.
    """

    def __cinit__(self, _size, uint64_t seed, str hash, *_others):
        self.pools = []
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
        cdef Collector collector = Collector.__new__(Collector)
        cdef Py_ssize_t last = groups.shape[0] - 1
        cdef Py_ssize_t run, count
        cdef bint is_pooling = start_pooling(self, collector, last + 1, hashes.shape[0])
        with nogil:
            for run in range(last + 1):
                prefetch(self.address_of(groups[min(run + 2 * AHEAD, last)]))
                prefetch(self.hashes_of(groups[min(run + AHEAD, last)]).items)
                count = bounds[run + 1] - bounds[run]
                if count:
                    self.insert_into(
                        self.address_of(groups[run]), &hashes[bounds[run]], count, collector
                    )
        if is_pooling:
            finish_pooling(self, collector)

    def merge(
        self,
        const int64_t[::1] groups,
        const int64_t[::1] bounds,
        HashSets other not None,
        const int64_t[::1] sources,
    ):
        """Give each of the groups the other's `sources` that lie between two of the bounds."""
        cdef Collector collector = Collector.__new__(Collector)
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
        """Each insertion rewrites the group's set, so the sources' hashes go in together.

        Those of loaded groups often lie end to end already. Only the others are gathered.
        """
        cdef void* state = self.address_of(group)
        cdef Hashes* gathered = &collector.gathered
        cdef Hashes stretch = Hashes(NULL, 0, 0)
        cdef Hashes* source
        cdef bint follows
        cdef Py_ssize_t i
        for i in range(count):
            source = other.hashes_of(sources[i])
            self.merge_the_rest(state, other, source)
            follows = stretch.count and source.items == stretch.items + stretch.count
            if source.count and not follows:
                append(gathered, &stretch)
                stretch = Hashes(source.items, 0, 0)
            stretch.count += source.count
            if i == count - 1 or <Py_ssize_t>gathered.count + stretch.count >= MOST_GATHERED:
                if gathered.count:
                    append(gathered, &stretch)
                    stretch = gathered[0]
                collector.known_ascending = source.items if count == 1 else NULL
                self.insert_into(state, stretch.items, stretch.count, collector)
                gathered.count = 0
                stretch.count = 0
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
        cdef Collector collector
        if self.waiting.count:
            collector = Collector.__new__(Collector)
            self.insert_into(self.structs, self.waiting.items, self.waiting.count, collector)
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
        self.merge_run(0, theirs, &source, 1, Collector.__new__(Collector))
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
        cdef int faults = 0
        cdef Py_ssize_t start = 0
        cdef Py_ssize_t group
        cdef Hashes stored
        self.pools = [hashes] if is_kept else []
        with nogil:
            for group in range(self.count):
                if not 0 <= sizes[group] <= min(every.shape[0] - start, self.most_hashes):
                    faults |= TOO_MANY
                elif sizes[group]:
                    stored = Hashes(<uint64_t*>&every[start], sizes[group], 0)
                    faults |= load_group(self, group, stored, n.integer(group), is_kept)
                    start += sizes[group]
        return refuse(fields, faults)

    def load_lone_hashes(self, fields, int64_t n, const uint64_t[::1] hashes):
        """As `load_hashes`, for group 0 alone."""
        if not 0 < hashes.shape[0] <= self.most_hashes:
            return refuse(fields, TOO_MANY if hashes.shape[0] else 0)
        cdef Hashes stored = Hashes(<uint64_t*>&hashes[0], hashes.shape[0], 0)
        return refuse(fields, load_group(self, 0, stored, n, False))

    # Memory

    def read_in_place(self, groups, reader):
        self.catch_up()
        return States.read_in_place(self, groups, reader)

    def take(self, groups):
        """Small sets are copied into one array, as when they are loaded."""
        self.catch_up()
        if len(groups) <= 1:
            return States.take(self, groups)
        cdef const int64_t[::1] chosen = np.ascontiguousarray(groups, np.int64)
        cdef Py_ssize_t count = chosen.shape[0]
        cdef Py_ssize_t total = 0
        cdef Py_ssize_t i
        for i in range(count):
            if not 0 <= chosen[i] < self.count:
                raise IndexError("no such group")
            total += self.hashes_of(chosen[i]).count
        if not 0 < total <= SMALL_SET * count:
            return States.take(self, groups)

        cdef HashSets twin = type(self)(*self.parameters)
        twin.resize(count)
        cdef uint64_t* place = new_pool(twin, total)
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
        return super().nbytes + sum([pool.nbytes for pool in self.pools])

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


# A block of many groups is hashed a tile at a time, and each hash goes straight to where it is
# needed. That spares writing all the hashes to memory and reading them back.


@cython.final
cdef class Hashed(InPlace):
    """Stands in for a column that has no layout of its own, given its hashes."""

    cdef const uint64_t[::1] given

    def __init__(self, hashes):
        InPlace.__init__(self, len(hashes), hashes[:0])
        self.given = hashes

    cdef void hash_tile(self, Tile* tile) noexcept nogil:
        cdef Py_ssize_t count = min(TILE, self.size - tile.first)
        memcpy(tile.hashes, &self.given[tile.first], 8 * count)
        tile.present = self.present_rows(tile.first)


def arranged_hashes(runs, InPlace values not None, uint64_t seed):
    """As `runs.arrange(values.hashes(seed))`, for runs that are not in order.

    If the runs have fewer rows than there are values, the later values are left out.
    """
    cdef const int32_t[::1] numbers
    cdef int64_t[::1] cursors
    numbers, cursors = runs.cursors()
    cdef uint64_t[::1] arranged = np.empty(numbers.shape[0], np.uint64)
    cdef int64_t[TILE] places
    cdef Py_ssize_t row = 0
    cdef Py_ssize_t count, i
    cdef Tile tile
    start_tile(&tile, seed)
    with nogil:
        while row < numbers.shape[0] and tile.first < values.size:
            count = min(hash_next_tile(values, &tile), numbers.shape[0] - row)
            find_places(&numbers[row], count, &cursors[0], &arranged[0], 8, places)
            for i in range(count):
                arranged[places[i]] = tile.hashes[i]
            row += count
    return arranged.base


# An update that reaches most of many small sets writes them all anew, end to end in one array. That
# is far quicker than allocating and freeing memory for each.


cdef bint start_pooling(
    HashSets sets, Collector collector, Py_ssize_t run_count, Py_ssize_t hash_count
) except -1:
    """Give the collector a pool, if that pays for so many runs with so many hashes in all."""
    if run_count < max(MANY_RUNS, sets.count // 4):
        return False
    cdef Py_ssize_t size = hash_count + sum([len(pool) for pool in sets.pools])
    if not 0 < size <= SMALL_SET * sets.count:
        return False
    collector.pool = new_pool(sets, size)
    collector.pool_left = size
    return True


cdef int finish_pooling(HashSets sets, Collector collector) except -1:
    """Leave one pool, with little to spare."""
    if len(sets.pools) > 1:
        move_into_pool(sets, collector)
    cdef Py_ssize_t used = len(sets.pools[0]) - collector.pool_left
    if collector.pool_left > used // 16:
        collector.pool = new_pool(sets, used + 1)
        collector.pool_left = used + 1
        move_into_pool(sets, collector)
    return 0


cdef int move_into_pool(HashSets sets, Collector collector) except -1:
    """Copy the sets that point into older pools, and drop those."""
    cdef uint64_t[::1] pool = sets.pools[len(sets.pools) - 1]
    cdef size_t start = <size_t>&pool[0]
    cdef size_t length = 8 * pool.shape[0]
    cdef Py_ssize_t group
    cdef Hashes* held
    with nogil:
        for group in range(sets.count):
            held = sets.hashes_of(group)
            if held.count and not held.capacity and <size_t>held.items - start >= length:
                collector.store(held, held[0])
    sets.pools = [pool.base]
    return 0


cdef uint64_t* new_pool(HashSets sets, Py_ssize_t size) except NULL:
    cdef uint64_t[::1] pool = np.empty(size, np.uint64)
    sets.pools.append(pool.base)
    return &pool[0]


cdef inline int load_group(
    HashSets sets, Py_ssize_t group, Hashes stored, int64_t n, bint may_point
) except -1 nogil:
    """Give an empty group one hash or more, and return their faults."""
    if may_point:
        sets.hashes_of(group)[0] = stored
    else:
        append(sets.hashes_of(group), &stored)
    return (
        TOO_MANY * (stored.count > n)
        | NOT_ASCENDING * (not is_ascending(stored.items, stored.count))
        | OUT_OF_RANGE * (not sets.is_in_range(sets.address_of(group)))
    )


cdef bint refuse(object fields, int faults) except -1:
    """Raise for any fault but `OUT_OF_RANGE`, and return whether that is absent too."""
    if faults:
        fields.require(not faults & TOO_MANY, "too many hashes")
        fields.require(not faults & NOT_ASCENDING, "the hashes are not ascending")
    return not faults
