"""The buckets of a DDSketch for each of many groups, and the loops over them.

Where a method takes `groups` and `bounds`, group `groups[r]` gets the entries from `bounds[r]` to
`bounds[r + 1]`.
"""

cimport cython
from libc.math cimport INFINITY, fabs
from libc.stdint cimport INT64_MAX, INT64_MIN, int32_t, int64_t, uint32_t

from mergeable.core.lanes cimport TILE
from mergeable.core.machine cimport AHEAD, prefetch
from mergeable.core.memory cimport allocate_zeros, duplicate, reallocate, release
from mergeable.core.rulers cimport Range, range_of
from mergeable.core.sorting cimport Sorter
from mergeable.engine.pergroup cimport Numbers
from mergeable.engine.states cimport Counted, States
from mergeable.engine.tags cimport Tags
from mergeable.quantiles.ddsketch.buckets cimport (
    Bucket,
    Buckets,
    coarsen,
    find,
    insert,
    set_capacity,
    settle,
    weight_up_to,
)
from mergeable.quantiles.ddsketch.keys cimport Grid, coarser, infinite_key, is_key, key_of
from mergeable.quantiles.ddsketch.tally cimport (
    MOST_SLOTS,
    Extremes,
    Slots,
    find_slots,
    key_of_slot,
    list_used,
    tally,
    tally_by_group,
    value_of,
)
from mergeable.quantiles.scales cimport encode_plain, share_scale
from mergeable.values.keyview cimport DURATION, FLOAT
from mergeable.values.plain cimport MOST_PLAIN, Plain

import numpy as np

from mergeable.quantiles.ddsketch import grid


cdef enum:
    HINTS = 4096
    LEAST_TALLIED = 4  # A run of so many values or more is tallied,
    SLOTS_PER_VALUE = 64  # unless that takes more slots than this for each.
    # A visit to all of a sketch's buckets pays if there is a value for every so many of them.
    BUCKETS_PER_VALUE = 16
    # Rows are tallied where they lie if there are so many for each group,
    LEAST_ROWS_IN_PLACE = 256
    MOST_SLOTS_IN_PLACE = 1 << 20  # and all groups together need at most so many slots.


cdef double LARGEST_TOTAL = 1e307  # The short ways leave anything nearer to overflow alone.


cdef inline Py_ssize_t hint_of(int64_t key) noexcept nogil:
    """Which hint a key uses. Keys of the two signs are kept half the table apart."""
    return (key + (key < 0) * (HINTS // 2)) & (HINTS - 1)


@cython.final
cdef class Adder:
    """Adds weight to one sketch's buckets at a time, between `start` and `finish`.

    Making room for a bucket moves all those above it. So the weights of keys that have no bucket
    wait here, and their buckets are made together.
    """

    cdef int64_t* keys
    cdef double* weights
    cdef Py_ssize_t waiting
    cdef Py_ssize_t capacity
    cdef Sorter sorter
    cdef int32_t hints[HINTS]  # These are guesses at the places of buckets, to save a search.
    cdef bint has_all_hints
    cdef uint32_t* counts  # These are the slots for `tally`, once one has been needed.

    def __cinit__(self):
        self.sorter = Sorter()

    def __dealloc__(self):
        release(self.keys)
        release(self.weights)
        release(self.counts)

    cdef inline void start(self, const Buckets* buckets, Py_ssize_t count) noexcept nogil:
        """Get ready for so many keys. If they are many, it pays to set all hints first."""
        self.waiting = 0
        self.has_all_hints = BUCKETS_PER_VALUE * count > buckets.size
        self.renew_hints(buckets)

    cdef inline void renew_hints(self, const Buckets* buckets) noexcept nogil:
        cdef Py_ssize_t place
        for place in range(buckets.size if self.has_all_hints else 0):
            self.hints[hint_of(buckets.items[place].key)] = place

    cdef inline int add(self, Buckets* buckets, int64_t key, double weight) except -1 nogil:
        cdef Py_ssize_t place = self.hints[hint_of(key)]
        if place >= buckets.size or buckets.items[place].key != key:
            return self.add_without_hint(buckets, key, weight)
        buckets.items[place].weight += weight
        return 0

    cdef int add_values(
        self, Buckets* buckets, Grid table, Range codes, int kind, const double* weights
    ) except -1 nogil:
        """Add values as a tally, or else one by one. Then a tile's keys are found first, in a loop
        of their own.
        """
        cdef Py_ssize_t count = codes.count
        cdef int32_t[MOST_SLOTS] used
        cdef Slots slots
        cdef bint are_many = count >= LEAST_TALLIED and BUCKETS_PER_VALUE * count > buckets.size
        cdef bint may_tally = are_many and weights == NULL
        if may_tally and find_slots(table, codes, kind, SLOTS_PER_VALUE * count, &slots):
            if self.counts == NULL:
                self.counts = <uint32_t*>allocate_zeros(MOST_SLOTS * sizeof(uint32_t))
            count = tally(slots, codes, self.counts, used)
            return self.add_counts(buckets, slots, self.counts, used, count)

        self.start(buckets, count)
        cdef int64_t[TILE] keys
        cdef Py_ssize_t done = 0
        cdef Py_ssize_t size, i
        while done < count:
            size = min(TILE, count - done)
            for i in range(size):
                keys[i] = key_of(&table, value_of(codes.first[done + i], kind))
            for i in range(size if buckets.halvings else 0):
                keys[i] = coarser(keys[i], buckets.halvings)
            for i in range(size):
                self.add(buckets, keys[i], weights[done + i] if weights else 1)
            done += size
        return 0

    cdef int add_counts(
        self, Buckets* buckets, Slots slots, uint32_t* counts, const int32_t* used, Py_ssize_t size
    ) except -1 nogil:
        """Add the counts of so many slots in use, and leave those at zero. It needs no `start`."""
        cdef Py_ssize_t i, place = 0, new = 0
        cdef int64_t key
        cdef double weight
        self.reserve(size)
        for i in range(size):
            key = coarser(key_of_slot(slots, used[i]), buckets.halvings)
            weight = counts[used[i]]
            counts[used[i]] = 0
            while place < buckets.size and buckets.items[place].key < key:
                place += 1
            if place < buckets.size and buckets.items[place].key == key:
                buckets.items[place].weight += weight
            else:
                new = self.list_new(new, key, weight)
        return insert(buckets, self.keys, self.weights, new)

    cdef inline Py_ssize_t list_new(
        self, Py_ssize_t listed, int64_t key, double weight
    ) noexcept nogil:
        """Add weight to a list of so many new buckets, none above this key. Returns its length."""
        if listed and self.keys[listed - 1] == key:
            self.weights[listed - 1] += weight
            return listed
        self.keys[listed] = key
        self.weights[listed] = weight
        return listed + 1

    cdef inline int reserve(self, Py_ssize_t count) except -1 nogil:
        if count > self.capacity:
            self.keys = <int64_t*>reallocate(self.keys, count * sizeof(int64_t))
            self.weights = <double*>reallocate(self.weights, count * sizeof(double))
            self.capacity = count
        return 0

    cdef int add_without_hint(self, Buckets* buckets, int64_t key, double weight) except -1 nogil:
        """If all hints were set, the key can have a bucket only if another key took its hint."""
        cdef Py_ssize_t hint = hint_of(key)
        cdef Py_ssize_t place = self.hints[hint]
        cdef bint is_taken = place < buckets.size and hint_of(buckets.items[place].key) == hint
        place = find(buckets, key) if is_taken or not self.has_all_hints else -1
        if place < 0:
            return self.wait(buckets, key, weight)
        self.hints[hint] = place
        buckets.items[place].weight += weight
        return 0

    cdef int wait(self, Buckets* buckets, int64_t key, double weight) except -1 nogil:
        cdef Py_ssize_t most = max(buckets.size, 256)
        self.reserve(most)
        self.keys[self.waiting] = key
        self.weights[self.waiting] = weight
        self.waiting += 1
        if self.waiting == most:
            self.make_buckets(buckets)
            self.renew_hints(buckets)
        return 0

    cdef int make_buckets(self, Buckets* buckets) except -1 nogil:
        """The sort is stable, so each bucket's weights are added up in the order they came."""
        cdef Py_ssize_t i, waiting = self.waiting, count = 0
        self.waiting = 0
        self.sorter.sort(self.keys, <int64_t*>self.weights, waiting)
        for i in range(waiting):
            count = self.list_new(count, self.keys[i], self.weights[i])
        return insert(buckets, self.keys, self.weights, count)

    cdef inline int finish(self, Buckets* buckets, Py_ssize_t max_bins) except -1 nogil:
        if self.waiting:
            self.make_buckets(buckets)
        return settle(buckets, max_bins)


cdef Adder KEPT_ADDER = Adder()  # `fold_plain` keeps the GIL, so all its calls can share this.


cdef inline double real_of(Numbers numbers, Py_ssize_t group) noexcept nogil:
    """For float64 numbers whose default is zero: one group's."""
    return (<double*>numbers.memory)[group] if numbers.memory else 0


@cython.final
@cython.no_gc
cdef class Columns:
    """What a lone sketch's `DDSketchGroups` keeps beside its buckets, for the short ways."""

    cdef Tags scales
    cdef Numbers totals
    cdef Numbers lows
    cdef Numbers highs

    def __cinit__(self, owner):
        self.scales = owner.scales
        self.totals = owner.totals
        self.lows = owner.lows
        self.highs = owner.highs

    cdef inline double total(self) noexcept:
        return real_of(self.totals, 0)

    cdef inline int extend(self, int64_t low, int64_t high, double weight) except -1:
        if self.total():
            low = min(low, self.lows.integer(0))
            high = max(high, self.highs.integer(0))
        (<int64_t*>self.lows.writable())[0] = low
        (<int64_t*>self.highs.writable())[0] = high
        (<double*>self.totals.writable())[0] += weight
        return 0


cdef void release_state(void* state) noexcept nogil:
    release((<Buckets*>state).items)


@cython.final
cdef class DDSketchStates(States):
    cdef double relative_error
    cdef Py_ssize_t max_bins
    cdef Grid grid  # This has the scale of buckets that were never halved.
    cdef const int64_t[::1] corrections  # This owns the grid's table.
    cdef Columns lone_columns  # The short ways keep these, to save looking them up.

    def __cinit__(self, double relative_error, Py_ssize_t max_bins):
        self.struct_size = sizeof(Buckets)
        self.release_struct = release_state
        self.relative_error = relative_error
        self.max_bins = max_bins
        scale = grid.scale_for(relative_error)
        self.corrections = grid.corrections(scale)
        self.grid = Grid(scale, &self.corrections[0])

    cdef inline Buckets* at(self, Py_ssize_t group) noexcept nogil:
        return <Buckets*>self.structs + group

    cdef int copy_state(self, void* target, const void* source) except -1 nogil:
        cdef const Buckets* old = <const Buckets*>source
        cdef Bucket* items = <Bucket*>duplicate(old.items, old.size * sizeof(Bucket))
        (<Buckets*>target)[0] = Buckets(items, old.size, old.size, old.halvings)
        return 0

    cdef Py_ssize_t owned_bytes(self, const void* state) noexcept nogil:
        return (<const Buckets*>state).capacity * sizeof(Bucket)

    # Updating and merging

    def update(
        self,
        const int64_t[::1] groups,
        const int64_t[::1] bounds,
        const int64_t[::1] codes,
        int kind,
        const double[::1] weights,
    ):
        """Count values, whose weights may be None. Returns a row of each run's smallest code, and
        a row of each run's largest.
        """
        cdef int64_t[:, ::1] extremes = np.empty((2, len(groups)), np.int64)
        cdef Py_ssize_t r, last = groups.shape[0] - 1
        cdef const double* own_weights = NULL
        cdef Range run
        cdef Adder adder = Adder()
        cdef Buckets* buckets
        with nogil:
            for r in range(groups.shape[0]):
                prefetch(self.at(groups[min(r + AHEAD, last)]))
                prefetch(self.at(groups[min(r + AHEAD // 2, last)]).items)
                buckets = self.at(groups[r])
                if weights is not None:
                    own_weights = &weights[bounds[r]]
                run = range_of(&codes[bounds[r]], bounds[r + 1] - bounds[r])
                adder.add_values(buckets, self.grid, run, kind, own_weights)
                adder.finish(buckets, self.max_bins)
                extremes[0, r] = run.low
                extremes[1, r] = run.high
        return np.asarray(extremes)

    def update_in_place(self, runs, const int64_t[::1] codes, int kind):
        """As `update` without weights, for rows that have not been arranged. If the groups are too
        many for that, or the values too spread out, it changes nothing and returns None.
        """
        cdef Py_ssize_t most = min(codes.shape[0], MOST_SLOTS_IN_PLACE) // self.count
        if codes.shape[0] < LEAST_ROWS_IN_PLACE * self.count:
            return None
        cdef Range values
        cdef Slots slots
        cdef bint is_suited
        with nogil:
            values = range_of(&codes[0], codes.shape[0])
            is_suited = find_slots(self.grid, values, kind, most, &slots)
        if not is_suited:
            return None

        cdef const int32_t[::1] owners = runs.numbers
        cdef uint32_t[:, ::1] counts = np.zeros((self.count, slots.count), np.uint32)
        cdef int64_t[:, ::1] extremes = np.tile([INT64_MAX, INT64_MIN], (self.count, 1))
        cdef int32_t[MOST_SLOTS] used
        cdef Py_ssize_t group, size
        cdef Adder adder = Adder()
        with nogil:
            tally_by_group(slots, values, &owners[0], &counts[0, 0], <Extremes*>&extremes[0, 0])
            for group in range(self.count):
                size = list_used(&counts[group, 0], slots.count, used)
                adder.add_counts(self.at(group), slots, &counts[group, 0], used, size)
                adder.finish(self.at(group), self.max_bins)
        return np.asarray(extremes)[runs.groups].T

    def put_buckets(
        self,
        const int64_t[::1] groups,
        const int64_t[::1] bounds,
        const int64_t[::1] keys,
        const double[::1] weights,
        const int64_t[::1] scales,
    ):
        """Give empty groups buckets, in any order. Each run's keys are at its own scale, which is
        no finer than `scale`.
        """
        cdef Adder adder = Adder()
        cdef Py_ssize_t r, i
        with nogil:
            for r in range(groups.shape[0]):
                self.at(groups[r]).halvings = self.grid.scale - scales[r]
                adder.start(self.at(groups[r]), bounds[r + 1] - bounds[r])
                for i in range(bounds[r], bounds[r + 1]):
                    adder.add(self.at(groups[r]), keys[i], weights[i])
                adder.finish(self.at(groups[r]), self.max_bins)

    def lower_scales(self, const int64_t[::1] scales):
        """Join each group's buckets until they are at its new scale."""
        cdef Py_ssize_t group
        with nogil:
            for group in range(self.count):
                coarsen(self.at(group), self.grid.scale - scales[group])

    def merge(
        self,
        const int64_t[::1] groups,
        const int64_t[::1] bounds,
        DDSketchStates other not None,
        const int64_t[::1] sources,
    ):
        """Take in the other's groups that `sources` lists."""
        cdef Adder adder = Adder()
        cdef Py_ssize_t r
        with nogil:
            for r in range(groups.shape[0]):
                self.merge_group(
                    groups[r], other, &sources[bounds[r]], bounds[r + 1] - bounds[r], adder
                )

    cdef int merge_group(
        self,
        Py_ssize_t group,
        DDSketchStates other,
        const int64_t* sources,
        Py_ssize_t count,
        Adder adder,
    ) except -1 nogil:
        """All are brought to the coarsest scale among them, and then their weights add."""
        cdef Buckets* ours = self.at(group)
        cdef const Buckets* theirs
        cdef int scale = self.scale_of(group)
        cdef int halvings
        cdef Py_ssize_t i, j, incoming = 0
        for i in range(count):
            if other.at(sources[i]).size:
                scale = min(scale, other.scale_of(sources[i]))
                incoming += other.at(sources[i]).size
        coarsen(ours, self.grid.scale - scale)
        adder.start(ours, incoming)
        for i in range(count):
            theirs = other.at(sources[i])
            halvings = other.scale_of(sources[i]) - scale
            for j in range(theirs.size):
                adder.add(ours, coarser(theirs.items[j].key, halvings), theirs.items[j].weight)
        return adder.finish(ours, self.max_bins)

    cdef inline int scale_of(self, Py_ssize_t group) noexcept nogil:
        return self.grid.scale - self.at(group).halvings

    # The short ways into a lone sketch

    cdef bint fold_plain(self, Counted owner, const Plain* values) except -1:
        cdef int64_t[MOST_PLAIN] codes
        cdef Buckets* buckets = self.at(0)
        cdef Columns columns = self.columns_of(owner)
        if columns.total() >= LARGEST_TOTAL:
            return False
        cdef int kind = encode_plain(owner, columns.scales, values, codes)
        if not kind:
            return False
        cdef int64_t key, low = INT64_MAX, high = INT64_MIN
        cdef Py_ssize_t i
        KEPT_ADDER.start(buckets, values.count)
        for i in range(values.count):
            key = coarser(key_of(&self.grid, value_of(codes[i], kind)), buckets.halvings)
            KEPT_ADDER.add(buckets, key, values.weight)
            low = min(low, codes[i])
            high = max(high, codes[i])
        KEPT_ADDER.finish(buckets, self.max_bins)
        columns.extend(low, high, values.count * values.weight)
        return True

    cdef bint merge_lone(self, Counted owner, Counted other) except -1:
        cdef DDSketchStates states = <DDSketchStates>other.states
        if states.relative_error != self.relative_error or states.max_bins != self.max_bins:
            return False
        if not (other.rough.untouched and other.blurs.untouched):
            return False
        if not states.at(0).size:
            return True
        cdef Columns ours = self.columns_of(owner)
        cdef Columns theirs = states.columns_of(other)
        if ours.total() + theirs.total() >= LARGEST_TOTAL or not share_scale(owner, other):
            return False
        cdef int64_t source = 0
        self.merge_group(0, states, &source, 1, Adder())
        ours.extend(theirs.lows.integer(0), theirs.highs.integer(0), theirs.total())
        return True

    cdef inline Columns columns_of(self, Counted owner):
        if self.lone_columns is None:
            self.lone_columns = Columns(owner)
        return self.lone_columns

    # Queries

    @property
    def scale(self):
        """The scale of buckets that were never halved."""
        return self.grid.scale

    def scales(self, const int64_t[::1] groups):
        """The scale that each group's buckets have now."""
        cdef int64_t[::1] scales = np.empty(len(groups), np.int64)
        cdef Py_ssize_t r
        for r in range(groups.shape[0]):
            scales[r] = self.scale_of(groups[r])
        return np.asarray(scales)

    def keys_of(self, values, scales):
        """The key of each float, none of them NaN, at scales that broadcast with them."""
        cdef const double[::1] numbers = np.ravel(values)
        cdef int64_t[::1] keys = np.empty(len(numbers), np.int64)
        cdef Py_ssize_t i
        with nogil:
            for i in range(numbers.shape[0]):
                keys[i] = key_of(&self.grid, numbers[i])
        return grid.coarsened(np.reshape(keys, values.shape), self.grid.scale - scales)

    def outermost(self, const int64_t[::1] groups):
        """For groups that have buckets: a row of their first keys, and a row of their last."""
        cdef int64_t[:, ::1] keys = np.empty((2, len(groups)), np.int64)
        cdef Py_ssize_t r
        for r in range(groups.shape[0]):
            keys[0, r] = self.at(groups[r]).items[0].key
            keys[1, r] = self.at(groups[r]).items[self.at(groups[r]).size - 1].key
        return np.asarray(keys)

    def beyond(self, const int64_t[::1] groups, const double[:, :] ends, Numbers blurs not None):
        """For groups that have buckets: by how many buckets a row of values lies below their first
        buckets, and by how many another row lies above their last.
        """
        cdef int64_t[:, ::1] apart = np.empty((2, len(groups)), np.int64)
        cdef Py_ssize_t r
        for r in range(groups.shape[0]):
            apart[0, r] = self.buckets_beyond(groups[r], False, ends[0, r], blurs)
            apart[1, r] = self.buckets_beyond(groups[r], True, ends[1, r], blurs)
        return np.asarray(apart)

    cdef int64_t buckets_beyond(
        self, Py_ssize_t group, bint is_high, double value, Numbers blurs
    ) noexcept:
        # Among values that count as zero, and those as small, the order is not known.
        if real_of(blurs, group) and fabs(value) <= real_of(blurs, group):
            return 0
        cdef const Buckets* buckets = self.at(group)
        cdef int64_t key = coarser(key_of(&self.grid, value), buckets.halvings)
        if is_high:
            return key - buckets.items[buckets.size - 1].key
        return buckets.items[0].key - key

    def buckets(self):
        """The bounds of each group's buckets, their keys, and their weights."""
        cdef int64_t[::1] bounds = np.zeros(self.count + 1, np.int64)
        cdef Py_ssize_t group, i
        for group in range(self.count):
            bounds[group + 1] = bounds[group] + self.at(group).size
        cdef int64_t[::1] keys = np.empty(bounds[self.count], np.int64)
        cdef double[::1] weights = np.empty(bounds[self.count])
        with nogil:
            for group in range(self.count):
                for i in range(self.at(group).size):
                    keys[bounds[group] + i] = self.at(group).items[i].key
                    weights[bounds[group] + i] = self.at(group).items[i].weight
        return np.asarray(bounds), np.asarray(keys), np.asarray(weights)

    def keys_at(self, const double[::1] qs):
        """For each group and q, the key of the first bucket whose inclusive rank reaches q."""
        cdef int64_t[:, ::1] keys = np.zeros((self.count, len(qs)), np.int64)
        cdef const Py_ssize_t[::1] order = np.argsort(qs)
        cdef Py_ssize_t group, i, place
        cdef double total, weight
        cdef const Buckets* buckets
        with nogil:
            for group in range(self.count):
                buckets = self.at(group)
                total = weight_up_to(buckets, infinite_key())
                weight = 0
                place = 0
                for i in range(qs.shape[0] if buckets.size else 0):
                    while place < buckets.size and (not place or weight / total < qs[order[i]]):
                        weight += buckets.items[place].weight
                        place += 1
                    keys[group, order[i]] = buckets.items[place - 1].key
        return np.asarray(keys)

    def weights_up_to(self, const int64_t[:, ::1] limits):
        """For each group and each key in its row, the weight of the buckets up to that key."""
        cdef double[:, ::1] weights = np.empty((self.count, limits.shape[1]))
        cdef Py_ssize_t group, i
        with nogil:
            for group in range(self.count):
                for i in range(limits.shape[1]):
                    weights[group, i] = weight_up_to(self.at(group), limits[group, i])
        return np.asarray(weights)

    # Storing and loading

    def dump(self):
        """How many buckets each group has, each key's gap from the one before, the weights, and
        each group's halvings.
        """
        cdef Py_ssize_t group, i, place = 0
        cdef int64_t[::1] sizes = np.empty(self.count, np.int64)
        cdef Numbers halvings = Numbers(np.int64)
        halvings.resize(self.count)
        for group in range(self.count):
            sizes[group] = self.at(group).size
            place += sizes[group]
            halvings.increase(group, self.at(group).halvings)
        cdef int64_t[::1] gaps = np.empty(place, np.int64)
        cdef double[::1] weights = np.empty(place)
        cdef const Bucket* items
        place = 0
        with nogil:
            for group in range(self.count):
                items = self.at(group).items
                for i in range(sizes[group]):
                    gaps[place + i] = items[i].key - (items[i - 1].key if i else -infinite_key())
                    weights[place + i] = items[i].weight
                place += sizes[group]
        return sizes.base, gaps.base, weights.base, halvings

    def load(
        self,
        Counted owner not None,
        const int64_t[::1] sizes,
        const int64_t[::1] gaps,
        const double[::1] weights,
        Numbers halvings not None,
    ):
        """Fill empty groups from what `dump` gave. Returns what is wrong with them, or None."""
        cdef Numbers totals = owner.totals
        cdef Py_ssize_t group, i, first = 0
        cdef Buckets* buckets
        cdef int64_t key
        cdef double total
        for group in range(self.count):
            buckets = self.at(group)
            buckets.halvings = halvings.integer(group)
            if sizes[group] > min(self.max_bins, owner.n.integer(group)):
                return "too many bins"
            if sizes[group]:
                set_capacity(buckets, sizes[group])
            key = -infinite_key()
            total = 0
            for i in range(first, first + sizes[group]):
                key += gaps[i]
                is_rising = (0 if i == first else 1) <= gaps[i] <= 2 * infinite_key()
                if not (is_rising and is_key(key, self.scale_of(group))):
                    return "a key is out of range"
                if not 0 < weights[i] < INFINITY:
                    return "a weight is out of range"
                buckets.items[buckets.size] = Bucket(key, weights[i])
                buckets.size += 1
                total += weights[i]
            if fabs(total - real_of(totals, group)) > 1e-6 * real_of(totals, group):
                return "a wrong total"
            first += sizes[group]

    def flaw_in_extremes(self, Counted owner not None, const int64_t[::1] groups, int kind):
        """What is wrong with the extremes of loaded groups, or None. Their codes are known to stand
        for values of this kind, unless that is null.
        """
        cdef Numbers lows = owner.lows
        cdef Numbers highs = owner.highs
        cdef Numbers rough = owner.rough
        cdef Numbers blurs = owner.blurs
        cdef Py_ssize_t r, group
        cdef int64_t low, high, below, above
        for r in range(groups.shape[0]):
            group = groups[r]
            low = lows.integer(group)
            high = highs.integer(group)
            if low > high or (not kind and (low or high or self.at(group).halvings)):
                return "a value is outside its scale"
            if (self.at(group).size > 0) != (kind != 0):
                return "buckets and extremes do not agree"
            if rough.integer(group) and kind not in (FLOAT, DURATION):
                return "rough is set"
            if not kind:
                continue
            below = self.buckets_beyond(group, False, value_of(low, kind), blurs)
            above = self.buckets_beyond(group, True, value_of(high, kind), blurs)
            if min(below, above) < -1 or (max(below, above) > 1 and not rough.integer(group)):
                return "an extreme is not in its bucket"
