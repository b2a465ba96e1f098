"""The Misra-Gries algorithm: `Tally` runs it on one summary, and `Summaries` on many.

Each item adds its weight to its counter, and gets a new counter if it has none. To trim a summary
to k counters, the (k + 1)-th largest count is subtracted from all, and those that are spent go.
"""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memmove, memset

from mergeable.core.lanes cimport TILE
from mergeable.core.machine cimport (
    bit_length,
    bits_of,
    copy_bytes,
    float_of,
    multiply_high,
    prefetch,
    store64,
)
from mergeable.core.memory cimport allocate, duplicate, reallocate, release
from mergeable.engine.pergroup cimport Numbers
from mergeable.engine.states cimport Counted, States
from mergeable.engine.tags cimport Tags
from mergeable.frequency.misragries.summary cimport LONG, Counter, Item, Summary, item_of, key_of
from mergeable.frequency.weight cimport Weight, as_weight, first_of, has_room, increase, minus, plus
from mergeable.hashing.splitmix cimport random_bits
from mergeable.values.key cimport INT, TEXT, Key, KeyView, same_key
from mergeable.values.keylist cimport KeyList
from mergeable.values.layouts cimport InPlace
from mergeable.values.plain cimport Plain, plain_key

import os

import numpy as np

from mergeable.values.keys import Keys
from mergeable.values.styles import style


# No result depends on this seed. It is secret, so that no data can be made to collide in an index.
cdef uint64_t SEED = int.from_bytes(os.urandom(8), "little")
cdef frozenset INT_STYLE = style("int")
cdef frozenset FLOAT_STYLE = style("float")


@cython.final
cdef class Tally:
    """Works on one summary at a time, which has room to spare from `open` until `close`."""

    cdef Py_ssize_t k
    cdef Py_ssize_t limit  # Counters pile up to so many before `add` trims them.
    cdef bint is_real
    cdef Summary* summary
    cdef Py_ssize_t capacity  # The summary has room for so many counters,
    cdef Py_ssize_t long_capacity  # and for so many bytes of long payloads.
    cdef Weight error  # Trimming has subtracted so much from every counter.
    cdef uint32_t* slots  # This is the index. A slot is 0, or 1 more than a counter's position.
    cdef uint64_t mask  # The index has one more slot than this.
    cdef Py_ssize_t slots_capacity

    def __cinit__(self, Py_ssize_t k, Py_ssize_t limit, bint is_real):
        self.k = k
        self.limit = limit
        self.is_real = is_real

    def __dealloc__(self):
        release(self.slots)

    cdef void open(self, Summary* summary) noexcept nogil:
        self.summary = summary
        self.capacity = summary.size
        self.long_capacity = summary.long_bytes
        self.error = 0

    cdef Weight close(self) except? -1 nogil:
        """Give the spare room back, and return the error."""
        cdef Summary* summary = self.summary
        summary.counters = <Counter*>fitted(summary.counters, summary.size * sizeof(Counter))
        summary.long_payloads = <uint8_t*>fitted(summary.long_payloads, summary.long_bytes)
        return self.error

    cdef int expect(self, Py_ssize_t more) except -1 nogil:
        """Get ready to `add` so many items."""
        cdef Summary* summary = self.summary
        cdef Py_ssize_t capacity = min(summary.size + more, self.limit)
        if capacity > self.capacity:
            summary.counters = <Counter*>reallocate(summary.counters, capacity * sizeof(Counter))
            self.capacity = capacity
        cdef Py_ssize_t slots = 4LL << bit_length(max(self.capacity - 1, 0))
        if slots > self.slots_capacity:
            self.slots = <uint32_t*>reallocate(self.slots, slots * sizeof(uint32_t))
            self.slots_capacity = slots
        self.mask = slots - 1
        self.index()
        return 0

    cdef void index(self) noexcept nogil:
        cdef uint64_t slot
        cdef Py_ssize_t i
        memset(self.slots, 0, (self.mask + 1) * sizeof(uint32_t))
        for i in range(self.summary.size):
            slot = self.summary.counters[i].item.hash & self.mask
            while self.slots[slot]:
                slot = (slot + 1) & self.mask
            self.slots[slot] = i + 1

    cdef inline uint32_t* find(self, const Item* item, const Key* key) noexcept nogil:
        """The slot of an item's counter, or else the free slot where that belongs."""
        cdef uint64_t slot = item.hash & self.mask
        cdef const Item* held
        while self.slots[slot]:
            held = &self.summary.counters[self.slots[slot] - 1].item
            if held.hash == item.hash and held.kind == item.kind and held.length == item.length:
                if item.length != LONG:
                    if held.word == item.word:
                        break
                elif same_key(key_of(self.summary, held), key[0]):
                    break
            slot = (slot + 1) & self.mask
        return &self.slots[slot]

    cdef inline int add(self, const Item* item, const Key* key, Weight weight) except -1 nogil:
        cdef Summary* summary = self.summary
        cdef uint32_t* slot = self.find(item, key)
        cdef Counter* counter
        if slot[0]:
            counter = &summary.counters[slot[0] - 1]
            counter.count = plus(counter.count, weight, self.is_real)
            return 0
        counter = &summary.counters[summary.size]
        counter.item = item[0]
        counter.count = weight
        if item.length == LONG:
            counter.item.word = self.keep_payload(key)
        summary.size += 1
        slot[0] = summary.size
        if summary.size == self.limit:
            self.trim()
            self.index()
        return 0

    cdef inline Py_ssize_t keep_payload(self, const Key* key) except -1 nogil:
        """Copy a long payload into the summary, and return its place."""
        cdef Summary* summary = self.summary
        cdef Py_ssize_t place = summary.long_bytes
        cdef Py_ssize_t end = place + 8 + key.length
        if end > self.long_capacity:
            summary.long_payloads = <uint8_t*>reallocate(summary.long_payloads, 2 * end)
            self.long_capacity = 2 * end
        store64(summary.long_payloads + place, key.length)
        copy_bytes(summary.long_payloads + place + 8, key.payload, key.length)
        summary.long_bytes = end
        return place

    cdef int add_rows(
        self,
        InPlace values,
        const int64_t* rows,
        const Weight* weights,
        Py_ssize_t start,
        Py_ssize_t stop,
    ) except -1 nogil:
        """Add the values of `rows[start:stop]`. Without `rows` they are all rows, in order, and
        without `weights` each weighs 1.
        """
        cdef Weight one = as_weight(1, self.is_real)
        cdef uint64_t[TILE][2] rooms
        cdef Key[TILE] keys
        cdef Item[TILE] items
        cdef Py_ssize_t size, i
        while start < stop:
            # A tile is hashed before any of it is counted, so that counting never waits for a hash.
            size = min(stop - start, <Py_ssize_t>TILE)
            for i in range(size):
                keys[i] = values.at(rows[start + i] if rows else start + i, rooms[i])
                items[i] = item_of(keys[i], SEED)
                prefetch(&self.slots[items[i].hash & self.mask])
            for i in range(size):
                self.add(&items[i], &keys[i], weights[start + i] if weights else one)
            start += size
        return 0

    cdef int add_summary(self, const Summary* other) except -1 nogil:
        """Another summary's counters go in as a stream of weighted items."""
        cdef Key key
        cdef Py_ssize_t i
        for i in range(other.size):
            key = key_of(other, &other.counters[i].item)
            self.add(&other.counters[i].item, &key, other.counters[i].count)
        return 0

    cdef int trim(self) except -1 nogil:
        """Bring a summary that has more than k counters down to k. This spoils the index."""
        cdef Summary* summary = self.summary
        cdef Weight* counts = <Weight*>allocate(summary.size * sizeof(Weight))
        cdef Py_ssize_t i
        for i in range(summary.size):
            counts[i] = summary.counters[i].count
        cdef Weight cut = nth_largest(counts, summary.size, self.k)
        release(counts)
        self.subtract(cut)
        return 0

    cdef void subtract(self, Weight cut) noexcept nogil:
        """Lower every counter, and drop those that are spent."""
        cdef Summary* summary = self.summary
        cdef Counter* kept = summary.counters
        cdef Py_ssize_t long_bytes = 0
        cdef Py_ssize_t length, i
        for i in range(summary.size):
            if summary.counters[i].count <= cut:
                continue
            kept[0] = summary.counters[i]
            kept.count = minus(kept.count, cut, self.is_real)
            if kept.item.length == LONG:
                length = 8 + key_of(summary, &kept.item).length
                memmove(
                    summary.long_payloads + long_bytes,
                    summary.long_payloads + kept.item.word,
                    length,
                )
                kept.item.word = long_bytes
                long_bytes += length
            kept += 1
        summary.size = kept - summary.counters
        summary.long_bytes = long_bytes
        self.error = plus(self.error, cut, self.is_real)


cdef inline void* fitted(void* memory, size_t size) except? NULL nogil:
    """A block of memory, cut down to a size. With no size it is NULL."""
    if size:
        return reallocate(memory, size)
    release(memory)
    return NULL


cdef Weight nth_largest(Weight* values, Py_ssize_t count, Py_ssize_t n) noexcept nogil:
    """The value at position n in descending order, by quickselect. The values are overwritten."""
    cdef Weight pivot
    cdef Py_ssize_t above, below, kept, i
    while True:
        pivot = values[multiply_high(random_bits(SEED, count), count)]
        above = below = kept = 0
        for i in range(count):
            above += values[i] > pivot
            below += values[i] < pivot
        if n < above:
            for i in range(count):
                values[kept] = values[i]
                kept += values[i] > pivot
        elif n >= count - below:
            n -= count - below
            for i in range(count):
                values[kept] = values[i]
                kept += values[i] < pivot
        else:
            return pivot
        count = kept


@cython.final
cdef class Summaries(States):
    """A `Summary` for each group. The `Flat` that owns them has their totals, errors and styles.

    A method that may trim returns what it subtracted from the counters of each of its groups.
    """

    cdef readonly Py_ssize_t k
    cdef str dtype
    cdef readonly Py_ssize_t limit  # Counters pile up within an update, so that trimming is rare.
    cdef bint is_real
    cdef Tally lone  # The short ways keep group 0 open in this, from one call to the next.

    def __cinit__(self, Py_ssize_t k, str dtype):
        self.struct_size = sizeof(Summary)
        self.k = k
        self.dtype = dtype
        self.limit = max(4 * k, 8192)
        self.is_real = dtype == "float64"

    def __dealloc__(self):
        cdef Py_ssize_t group
        for group in range(self.count):
            self.release_state(self.at(group))

    cdef inline Summary* at(self, Py_ssize_t group) noexcept nogil:
        return <Summary*>self.address_of(group)

    cdef int copy_state(self, void* target, const void* source) except -1 nogil:
        cdef Summary* twin = <Summary*>target
        cdef const Summary* summary = <const Summary*>source
        twin.counters = <Counter*>duplicate(summary.counters, summary.size * sizeof(Counter))
        twin.long_payloads = <uint8_t*>duplicate(summary.long_payloads, summary.long_bytes)
        twin.size = summary.size
        twin.long_bytes = summary.long_bytes
        return 0

    cdef void release_state(self, void* state) noexcept nogil:
        release((<Summary*>state).counters)
        release((<Summary*>state).long_payloads)

    cdef Py_ssize_t owned_bytes(self, const void* state) noexcept nogil:
        cdef const Summary* summary = <const Summary*>state
        if self.lone is None or summary != self.lone.summary:
            return summary.size * sizeof(Counter) + summary.long_bytes
        cdef Py_ssize_t index_bytes = self.lone.slots_capacity * sizeof(uint32_t)
        return self.lone.capacity * sizeof(Counter) + self.lone.long_capacity + index_bytes

    def resize(self, Py_ssize_t count):
        self.lone = None
        States.resize(self, count)

    cdef Tally take_over(self):
        """A tally for changing summaries, after which the short ways must open group 0 anew."""
        self.lone = None
        return Tally(self.k, self.limit, self.is_real)

    def fold(self, runs, InPlace values not None, const int64_t[::1] rows, weights):
        """Count each run of the `rows` of some values. `rows` and `weights` may be None."""
        cdef const int64_t[::1] groups = runs.groups
        cdef const int64_t[::1] bounds = runs.bounds
        cdef const Weight[::1] amounts = None if weights is None else weights.view(np.int64)
        errors = np.empty(len(groups), self.dtype)
        cdef Weight[::1] cuts = errors.view(np.int64)
        cdef Tally tally = self.take_over()
        cdef Py_ssize_t r
        with nogil:
            for r in range(groups.shape[0]):
                tally.open(self.at(groups[r]))
                tally.expect(bounds[r + 1] - bounds[r])
                tally.add_rows(values, first_of(rows), first_of(amounts), bounds[r], bounds[r + 1])
                cuts[r] = tally.close()
        return errors

    def merge(self, runs, Summaries other not None):
        cdef const int64_t[::1] groups = runs.groups
        cdef const int64_t[::1] bounds = runs.bounds
        cdef const int64_t[::1] sources = runs.rows
        errors = np.empty(len(groups), self.dtype)
        cdef Weight[::1] cuts = errors.view(np.int64)
        cdef Tally tally = self.take_over()
        cdef Py_ssize_t r, i, more
        with nogil:
            for r in range(groups.shape[0]):
                more = 0
                for i in range(bounds[r], bounds[r + 1]):
                    more += other.at(sources[i]).size
                tally.open(self.at(groups[r]))
                tally.expect(more)
                for i in range(bounds[r], bounds[r + 1]):
                    tally.add_summary(other.at(sources[i]))
                cuts[r] = tally.close()
        return errors

    def cut_back(self, const int64_t[::1] groups, Py_ssize_t k):
        """Trim groups to at most `k` counters."""
        errors = np.zeros(len(groups), self.dtype)
        cdef Weight[::1] cuts = errors.view(np.int64)
        cdef Tally tally = self.take_over()
        cdef Py_ssize_t r
        tally.k = k
        with nogil:
            for r in range(groups.shape[0]):
                if self.at(groups[r]).size > k:
                    tally.open(self.at(groups[r]))
                    tally.trim()
                    cuts[r] = tally.close()
        return errors

    def scale(self, Py_ssize_t group, double factor):
        """Multiply a group's real counts, and drop those that become zero."""
        cdef Summary* summary = self.at(group)
        cdef Tally tally = self.take_over()
        cdef Py_ssize_t i
        for i in range(summary.size):
            summary.counters[i].count = bits_of(float_of(summary.counters[i].count) * factor)
        tally.open(summary)
        tally.subtract(0)
        tally.close()

    cdef bint fold_plain(self, Counted owner, const Plain* values) except -1:
        cdef Numbers totals = owner.totals
        cdef Weight weight = as_weight(values.weight, self.is_real)
        cdef Weight total = as_weight(values.weight * values.count, self.is_real)
        cdef uint64_t room
        cdef Key key
        cdef Item item
        cdef Py_ssize_t i
        if not has_room(totals, total, self.is_real):
            return False
        if values.kind != TEXT:
            join_styles(owner.styles, INT_STYLE if values.kind == INT else FLOAT_STYLE)
        self.open_lone(values.count)
        for i in range(values.count):
            key = plain_key(values, i, &room)
            item = item_of(key, SEED)
            self.lone.add(&item, &key, weight)
        increase(totals, total, self.is_real)
        self.settle_lone(owner)
        return True

    cdef bint merge_lone(self, Counted owner, Counted other) except -1:
        cdef Summaries theirs = <Summaries>other.states
        cdef Numbers totals = owner.totals
        cdef Weight total = (<Numbers?>other.totals).integer(0)
        if theirs.parameters != self.parameters or not has_room(totals, total, self.is_real):
            return False
        join_styles(owner.styles, (<Tags?>other.styles).first())
        self.open_lone(theirs.at(0).size)
        self.lone.add_summary(theirs.at(0))
        increase(totals, total, self.is_real)
        increase(owner.errors, (<Numbers?>other.errors).integer(0), self.is_real)
        self.settle_lone(owner)
        return True

    cdef inline int open_lone(self, Py_ssize_t more) except -1:
        """Have group 0 open in `lone`, with room for so many more counters."""
        cdef Py_ssize_t size = self.at(0).size
        cdef Tally tally = self.lone
        if tally is None or size + more > tally.capacity:
            tally = self.take_over()
            tally.open(self.at(0))
            tally.expect(more + min(size, self.k - size))  # The room doubles until it reaches k.
            self.lone = tally
        return 0

    cdef inline int settle_lone(self, Counted owner) except -1:
        if self.at(0).size > self.k:
            self.lone.error = 0
            self.lone.trim()
            self.lone.index()
            increase(owner.errors, self.lone.error, self.is_real)
        return 0

    def sizes(self, const int64_t[::1] groups):
        """How many counters each of the groups has."""
        answers = np.empty(len(groups), np.int64)
        cdef int64_t[::1] sizes = answers
        cdef Py_ssize_t r
        for r in range(groups.shape[0]):
            sizes[r] = self.at(groups[r]).size
        return answers

    def counts_of(self, KeyView wanted not None):
        """A table with a row for each group, and in it the count of each wanted item, or zero."""
        answers = np.zeros((self.count, wanted.size), self.dtype)
        cdef Weight[:, ::1] counts = answers.view(np.int64)
        cdef Tally tally = Tally(self.k, self.limit, self.is_real)
        cdef Key key
        cdef Item item
        cdef uint32_t slot
        cdef Py_ssize_t group, i
        with nogil:
            for group in range(self.count):
                tally.open(self.at(group))
                tally.expect(0)
                for i in range(wanted.size):
                    key = wanted.at(i)
                    item = item_of(key, SEED)
                    slot = tally.find(&item, &key)[0]
                    if slot:
                        counts[group, i] = tally.summary.counters[slot - 1].count
        return answers

    def read(self):
        """Where each group's counters start, and the counts and the items of all, end to end."""
        cdef int64_t[::1] bounds = np.zeros(self.count + 1, np.int64)
        cdef Py_ssize_t long_bytes = 0
        cdef Py_ssize_t group, i
        for group in range(self.count):
            bounds[group + 1] = bounds[group] + self.at(group).size
            long_bytes += self.at(group).long_bytes
        cdef Py_ssize_t size = bounds[self.count]
        cdef Weight[::1] counts = np.empty(size, np.int64)
        cdef KeyList items = KeyList(size, 8 * size + long_bytes)
        cdef const Summary* summary
        with nogil:
            for group in range(self.count):
                summary = self.at(group)
                for i in range(summary.size):
                    counts[items.size] = summary.counters[i].count
                    items.append(key_of(summary, &summary.counters[i].item))
        return bounds.base, counts.base.view(self.dtype), Keys.of_list(items)


cdef inline int join_styles(Tags styles, frozenset more) except -1:
    """Add to the styles of a lone sketch."""
    cdef frozenset met = styles.first()
    return 0 if more is met or more <= met else styles.set_first(met | more if met else more)
