"""The Misra-Gries algorithm: `Editor` runs it on one summary, and `Summaries` on many.

Each item adds its weight to its counter, and gets a new counter if it has none. To trim a summary
to k counters, the (k + 1)-th largest count is subtracted from all, and those that are spent go.

`Editor.add` and `Editor.trim` are that algorithm. `Editor.add_rows` adds a whole column quickly.
"""

cimport cython
from libc.stdint cimport INT32_MIN, int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memmove, memset

from mergeable.core.machine cimport (
    AHEAD,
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
from mergeable.frequency.misragries.summary cimport LONG, Counter, Summary, key_of, same_short_item
from mergeable.frequency.weight cimport (
    Weight,
    as_float,
    as_weight,
    has_room,
    increase,
    minus,
    plus,
    words_of,
)
from mergeable.hashing.splitmix cimport random_bits
from mergeable.values.keylist cimport KeyList
from mergeable.values.keyview cimport INT, TEXT, Key, KeyView, hash_key, same_key
from mergeable.values.layouts cimport InPlace
from mergeable.values.plain cimport Plain, plain_key

import numpy as np

from mergeable.values.keys import Keys
from mergeable.values.styles import style


cdef enum:
    PIECE = 256  # A column is counted so many rows at a time.


cdef frozenset INT_STYLE = style("int")
cdef frozenset FLOAT_STYLE = style("float")


cdef struct Rows:
    Py_ssize_t count  # So many values are to be counted. The arrays have an entry for each.
    const uint64_t* hashes
    const int64_t* numbers  # This is NULL if the values are all of a column's rows, in order.
    const Weight* weights  # This is NULL if each weighs `one`.
    Weight one


cdef inline int64_t row_at(Rows rows, Py_ssize_t i) noexcept nogil:
    return rows.numbers[i] if rows.numbers else i


cdef inline Weight weight_at(Rows rows, Py_ssize_t i) noexcept nogil:
    return rows.weights[i] if rows.weights else rows.one


cdef struct Matches:
    # The positions of a few hashes. The repeats met a counter, and the novel ones did not.
    Py_ssize_t novel_count
    uint32_t[PIECE] novel
    uint32_t[PIECE] repeats
    uint32_t[PIECE] places  # Each repeat met the counter at this place.


@cython.final
@cython.internal
cdef class Editor:
    """Works on one summary at a time, which has room to spare from `open` until `close`."""

    cdef Py_ssize_t k
    cdef Py_ssize_t limit  # Counters pile up to so many before they are trimmed.
    cdef bint is_real
    cdef Summary* summary
    cdef Py_ssize_t capacity  # The summary has room for so many counters,
    cdef Py_ssize_t long_capacity  # and for so many bytes of long payloads.
    cdef Weight error  # Trimming has subtracted so much from every counter.

    # The index is a hash table with linear probing. A free slot is zero. Any other has its sign bit
    # set, a counter's place in the bits of `place_mask`, and part of its hash in the bits between.
    cdef int32_t* slots
    cdef uint32_t mask  # The index has one more slot than this.
    cdef int32_t place_mask
    cdef Py_ssize_t slots_capacity

    # Most new counters are soon trimmed, so their items are not copied at once. Only the first
    # `owned` counters have theirs. The `word` of each later one is its item's row in `values`.
    cdef Py_ssize_t owned
    cdef InPlace values

    def __cinit__(self, Py_ssize_t k, Py_ssize_t limit, bint is_real):
        self.k = k
        self.limit = limit
        self.is_real = is_real

    def __dealloc__(self):
        release(self.slots)

    cdef void open(self, Summary* summary) noexcept nogil:
        self.summary = summary
        self.owned = summary.size
        self.capacity = summary.size
        self.long_capacity = summary.long_bytes
        self.error = 0

    cdef Weight close(self) except? -1 nogil:
        """Give the spare room back, and return the error."""
        cdef Summary* summary = self.summary
        self.copy_items()
        if summary.size < self.capacity:
            summary.counters = <Counter*>fitted(summary.counters, summary.size * sizeof(Counter))
        if summary.long_bytes < self.long_capacity:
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
            self.slots = <int32_t*>reallocate(self.slots, slots * sizeof(int32_t))
            self.slots_capacity = slots
        self.mask = slots - 1
        self.place_mask = slots // 4 - 1
        self.index()
        return 0

    cdef void index(self) noexcept nogil:
        cdef uint64_t slot
        cdef Py_ssize_t i
        memset(self.slots, 0, (<size_t>self.mask + 1) * sizeof(int32_t))
        for i in range(self.summary.size):
            slot = self.summary.counters[i].hash & self.mask
            while self.slots[slot]:
                slot = (slot + 1) & self.mask
            self.slots[slot] = entry_for(self.summary.counters[i].hash, self.place_mask) | i

    cdef inline Key item_at(self, Py_ssize_t place, uint64_t* room) noexcept nogil:
        if place < self.owned:
            return key_of(self.summary, &self.summary.counters[place])
        return self.values.at(self.summary.counters[place].word, room)

    cdef inline int32_t* find(self, const Key* key, uint32_t hash) noexcept nogil:
        """The slot of an item's counter, or else the free slot where that belongs."""
        cdef uint64_t[2] room
        cdef uint64_t slot = hash & self.mask
        while self.slots[slot]:
            if self.slots[slot] & ~self.place_mask == entry_for(hash, self.place_mask):
                if same_key(self.item_at(self.slots[slot] & self.place_mask, room), key[0]):
                    break
            slot = (slot + 1) & self.mask
        return &self.slots[slot]

    cdef inline Py_ssize_t counter_for(self, const Key* key, uint32_t hash) noexcept nogil:
        """The place of an item's counter. A new one has no count yet, and no item."""
        cdef int32_t* slot = self.find(key, hash)
        cdef Py_ssize_t size = self.summary.size
        if not slot[0]:
            slot[0] = entry_for(hash, self.place_mask) | size
            self.summary.counters[size] = Counter(0, 0, hash, 0, 0)
            self.summary.size += 1
        return slot[0] & self.place_mask

    cdef int add(self, const Key* key, uint32_t hash, Weight weight) except -1 nogil:
        """Count one item."""
        cdef Py_ssize_t place = self.counter_for(key, hash)
        cdef Counter* counter = &self.summary.counters[place]
        counter.count = plus(counter.count, weight, self.is_real)
        if place == self.owned:  # The counter is new.
            self.own(key)
            if self.summary.size == self.limit:
                self.trim()
                self.index()
        return 0

    cdef int add_summary(self, const Summary* other) except -1 nogil:
        """Another summary's counters go in as a stream of weighted items."""
        cdef const Counter* theirs
        cdef Counter* ours
        cdef Key key
        cdef int32_t slot
        cdef Py_ssize_t i
        for i in range(other.size):
            theirs = &other.counters[i]
            slot = self.slots[theirs.hash & self.mask]
            ours = &self.summary.counters[slot & self.place_mask]
            if slot and same_short_item(ours, theirs):  # This spares comparing bytes.
                ours.count = plus(ours.count, theirs.count, self.is_real)
            else:
                key = key_of(other, theirs)
                self.add(&key, theirs.hash, theirs.count)
        return 0

    cdef int add_rows(self, Rows rows, Py_ssize_t start, Py_ssize_t stop) except -1 nogil:
        """Count some rows of `values`. The result is the same as if each were given to `add`."""
        cdef Py_ssize_t size
        while start < stop:
            size = min(stop - start, self.limit - self.summary.size, <Py_ssize_t>PIECE)
            if rows.numbers:
                self.fetch(rows.numbers, start + AHEAD, min(start + size + AHEAD, rows.count))
            self.add_piece(rows, start, start + size)
            if self.summary.size == self.limit:
                self.trim()
                self.index()
            if self.summary.size <= self.k:  # These counters are likely to stay.
                self.copy_items()
            start += size
        return 0

    cdef void fetch(self, const int64_t* rows, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        """Prefetch rows, unless they are many and close enough for the processor to foresee."""
        cdef Py_ssize_t i
        if stop - start == PIECE and 0 < rows[stop - 1] - rows[start] < 16 * PIECE:
            return
        for i in range(start, stop):
            self.values.fetch(rows[i])

    cdef void add_piece(self, Rows rows, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        """Count a few rows. Only one whose hash meets a counter is read, to be compared in full."""
        cdef Counter* counters = self.summary.counters
        cdef Py_ssize_t held = self.summary.size
        cdef Matches matches
        cdef uint64_t[2] room, held_room
        cdef Key key
        cdef Py_ssize_t place, i, j
        self.match(rows.hashes + start, stop - start, &matches)
        for j in range(matches.novel_count):
            i = start + matches.novel[j]
            counters[held + j] = Counter(weight_at(rows, i), row_at(rows, i), rows.hashes[i], 0, 0)
        self.summary.size += matches.novel_count
        held = self.summary.size
        for j in range(stop - start - matches.novel_count):
            i = start + matches.repeats[j]
            place = matches.places[j]
            key = self.values.at(row_at(rows, i), room)
            if not same_key(key, self.item_at(place, held_room)):  # Two hashes collided.
                place = self.counter_for(&key, rows.hashes[i])
                if place >= held:
                    counters[place].word = row_at(rows, i)
            counters[place].count = plus(counters[place].count, weight_at(rows, i), self.is_real)

    cdef void match(self, const uint64_t* hashes, int count, Matches* matches) noexcept nogil:
        """Look hashes up in the index, and enter each novel one with the next place.

        Whether a hash is novel cannot be predicted, so this uses masks in place of that branch:
        `slot >> 31` has all its bits set if the slot is taken, and none if it is free.
        """
        cdef const Counter* counters = self.summary.counters
        cdef int32_t* slots = self.slots
        cdef uint32_t mask = self.mask
        cdef int32_t place_mask = self.place_mask
        cdef int32_t held = self.summary.size
        cdef Py_ssize_t novel_count = 0
        cdef int32_t entry, slot
        cdef uint32_t at
        cdef Py_ssize_t i
        for i in range(count):
            prefetch(&slots[hashes[min(i + AHEAD, count - 1)] & mask])
            entry = entry_for(hashes[i], place_mask)
            at = hashes[i] & mask
            slot = slots[at]
            while (slot ^ entry) & ~place_mask & slot >> 31:
                at = (at + 1) & mask
                slot = slots[at]
            slots[at] = slot | (entry | held + novel_count) & ~(slot >> 31)
            prefetch(&counters[slot & place_mask])
            matches.novel[novel_count] = i
            matches.repeats[i - novel_count] = i
            matches.places[i - novel_count] = slot & place_mask
            novel_count += 1 + (slot >> 31)
        matches.novel_count = novel_count

    cdef int copy_items(self) except -1 nogil:
        """Have every counter own its item."""
        cdef uint64_t[2] room
        cdef Key key
        while self.owned < self.summary.size:
            key = self.item_at(self.owned, room)
            self.own(&key)
        return 0

    cdef inline int own(self, const Key* key) except -1 nogil:
        """Give the first counter that does not own its item a copy of it."""
        cdef Summary* summary = self.summary
        cdef Counter* counter = &summary.counters[self.owned]
        cdef uint8_t* payload = <uint8_t*>&counter.word
        cdef Py_ssize_t end = summary.long_bytes + 8 + key.length
        counter.word = 0
        if key.length >= LONG:
            if end > self.long_capacity:
                summary.long_payloads = <uint8_t*>reallocate(summary.long_payloads, 2 * end)
                self.long_capacity = 2 * end
            counter.word = summary.long_bytes
            store64(summary.long_payloads + counter.word, key.length)
            payload = summary.long_payloads + counter.word + 8
            summary.long_bytes = end
        copy_bytes(payload, key.payload, key.length)
        counter.kind = key.kind
        counter.length = min(key.length, <Py_ssize_t>LONG)
        self.owned += 1
        return 0

    cdef int trim(self) except -1 nogil:
        """Bring a summary that has more than k counters down to k. This spoils the index."""
        cdef Counter* counters = self.summary.counters
        cdef Py_ssize_t size = self.summary.size
        cdef Weight* counts = <Weight*>allocate(size * (sizeof(Weight) + sizeof(uint32_t)))
        cdef uint32_t* places = <uint32_t*>(counts + size)  # These counters may stay.
        cdef Py_ssize_t i
        # In a long tail the newest count is usually the cut, and then no search is needed.
        cdef Weight cut = counters[size - 1].count
        cdef Py_ssize_t above = 0
        cdef Py_ssize_t equal = 0
        for i in range(size):
            places[above] = i
            equal += counters[i].count == cut
            above += counters[i].count > cut
        if above + equal <= self.k:  # The cut is lower, so any counter may stay.
            above = size
            for i in range(size):
                places[i] = i
        if above > self.k:
            for i in range(above):
                counts[i] = counters[places[i]].count
            cut = nth_largest(counts, above, self.k)
        self.subtract(cut, places, above)
        release(counts)
        return 0

    cdef void subtract(self, Weight cut, const uint32_t* places, Py_ssize_t count) noexcept nogil:
        """Lower the counters at some ascending places, or at all if that is NULL. Only those of
        them that are not spent are kept.
        """
        cdef Summary* summary = self.summary
        cdef Counter* kept = summary.counters
        cdef uint8_t* payloads = summary.long_payloads
        cdef Py_ssize_t long_bytes = 0
        cdef Py_ssize_t owned = 0
        cdef Py_ssize_t length, place, i
        for i in range(count):
            place = places[i] if places else i
            if summary.counters[place].count <= cut:
                continue
            kept[0] = summary.counters[place]
            kept.count = minus(kept.count, cut, self.is_real)
            owned += place < self.owned
            if place < self.owned and kept.length == LONG:
                length = 8 + key_of(summary, kept).length
                memmove(payloads + long_bytes, payloads + kept.word, length)
                kept.word = long_bytes
                long_bytes += length
            kept += 1
        summary.size = kept - summary.counters
        summary.long_bytes = long_bytes
        self.owned = owned
        self.error = plus(self.error, cut, self.is_real)


cdef inline int32_t entry_for(uint32_t hash, int32_t place_mask) noexcept nogil:
    """What a slot holds for a hash, but for its counter's place."""
    return (<int32_t>hash | INT32_MIN) & ~place_mask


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
        pivot = values[multiply_high(random_bits(0, count), count)]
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


cdef void release_summary(void* state) noexcept nogil:
    release((<Summary*>state).counters)
    release((<Summary*>state).long_payloads)


@cython.final
cdef class Summaries(States):
    """A `Summary` for each group. The `Flat` that owns them has their totals, errors and styles.

    A method that may trim returns what it subtracted from the counters of each of its groups.
    """

    cdef readonly Py_ssize_t k
    cdef str dtype
    cdef readonly Py_ssize_t limit  # Counters pile up within an update, so that trimming is rare.
    cdef bint is_real

    # The short ways keep these from one call to the next.
    cdef Editor lone  # It has group 0 open.
    cdef Numbers lone_totals  # These are the owner's, which are slow to look up.
    cdef uint8_t lone_kind  # The owner's styles have that of plain values of this kind.

    def __cinit__(self, Py_ssize_t k, str dtype):
        self.struct_size = sizeof(Summary)
        self.release_struct = release_summary
        self.k = k
        self.dtype = dtype
        self.limit = max(4 * k, 8192)
        self.is_real = dtype == "float64"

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

    cdef Py_ssize_t owned_bytes(self, const void* state) noexcept nogil:
        cdef const Summary* summary = <const Summary*>state
        if self.lone is None or summary != self.lone.summary:
            return summary.size * sizeof(Counter) + summary.long_bytes
        cdef Py_ssize_t index_bytes = self.lone.slots_capacity * sizeof(int32_t)
        return self.lone.capacity * sizeof(Counter) + self.lone.long_capacity + index_bytes

    def resize(self, Py_ssize_t count):
        self.lone = None
        States.resize(self, count)

    cdef Editor take_over(self):
        """An editor for changing summaries, after which the short ways must open group 0 anew."""
        self.lone = None
        return Editor(self.k, self.limit, self.is_real)

    def fold(self, runs, InPlace values not None, rows, hashes, weights):
        """Count runs of values, given the row, hash and weight of each. As in `Rows`, the rows and
        the weights may be None.
        """
        cdef const int64_t[::1] groups = runs.groups
        cdef const int64_t[::1] bounds = runs.bounds
        cdef const uint64_t* first_hash = <const uint64_t*>words_of(hashes)
        cdef Weight one = as_weight(1, self.is_real)
        cdef Rows given = Rows(len(hashes), first_hash, words_of(rows), words_of(weights), one)
        errors = np.empty(len(groups), self.dtype)
        cdef Weight[::1] cuts = errors.view(np.int64)
        cdef Editor editor = self.take_over()
        cdef Py_ssize_t r
        editor.values = values
        with nogil:
            for r in range(groups.shape[0]):
                editor.open(self.at(groups[r]))
                editor.expect(bounds[r + 1] - bounds[r])
                editor.add_rows(given, bounds[r], bounds[r + 1])
                cuts[r] = editor.close()
        return errors

    def merge(self, runs, Summaries other not None):
        cdef const int64_t[::1] groups = runs.groups
        cdef const int64_t[::1] bounds = runs.bounds
        cdef const int64_t[::1] sources = runs.rows
        errors = np.empty(len(groups), self.dtype)
        cdef Weight[::1] cuts = errors.view(np.int64)
        cdef Editor editor = self.take_over()
        cdef Py_ssize_t r, i, more
        with nogil:
            for r in range(groups.shape[0]):
                more = 0
                for i in range(bounds[r], bounds[r + 1]):
                    more += other.at(sources[i]).size
                editor.open(self.at(groups[r]))
                editor.expect(more)
                for i in range(bounds[r], bounds[r + 1]):
                    editor.add_summary(other.at(sources[i]))
                cuts[r] = editor.close()
        return errors

    def cut_back(self, const int64_t[::1] groups, Py_ssize_t k):
        """Trim groups to at most `k` counters."""
        errors = np.zeros(len(groups), self.dtype)
        cdef Weight[::1] cuts = errors.view(np.int64)
        cdef Editor editor = self.take_over()
        cdef Py_ssize_t r
        editor.k = k
        with nogil:
            for r in range(groups.shape[0]):
                if self.at(groups[r]).size > k:
                    editor.open(self.at(groups[r]))
                    editor.trim()
                    cuts[r] = editor.close()
        return errors

    def scale(self, Py_ssize_t group, double factor):
        """Multiply a group's real counts, and drop those that become zero."""
        cdef Summary* summary = self.at(group)
        cdef Editor editor = self.take_over()
        cdef Py_ssize_t i
        for i in range(summary.size):
            summary.counters[i].count = bits_of(float_of(summary.counters[i].count) * factor)
        editor.open(summary)
        editor.subtract(0, NULL, summary.size)
        editor.close()

    cdef bint fold_plain(self, Counted owner, const Plain* values) except -1:
        cdef Weight weight = as_weight(values.weight, self.is_real)
        cdef Weight total = as_weight(values.weight * values.count, self.is_real)
        cdef uint64_t room
        cdef Key key
        cdef Py_ssize_t i
        if self.lone_totals is None:
            self.lone_totals = owner.totals
        if not has_room(self.lone_totals, total, self.is_real) or not self.open_lone(values.count):
            return False
        if values.kind != TEXT and values.kind != self.lone_kind:
            join_styles(owner.styles, INT_STYLE if values.kind == INT else FLOAT_STYLE)
            self.lone_kind = values.kind
        for i in range(values.count):
            key = plain_key(values, i, &room)
            self.lone.add(&key, hash_key(key, 0), weight)
        increase(self.lone_totals, total, self.is_real)
        self.settle_lone(owner)
        return True

    cdef bint merge_lone(self, Counted owner, Counted other) except -1:
        cdef Summaries theirs = <Summaries>other.states
        cdef Numbers totals = owner.totals
        cdef Weight total = (<Numbers?>other.totals).integer(0)
        if theirs.parameters != self.parameters or not has_room(totals, total, self.is_real):
            return False
        if not self.open_lone(theirs.at(0).size):
            return False
        join_styles(owner.styles, (<Tags?>other.styles).first())
        self.lone.add_summary(theirs.at(0))
        increase(totals, total, self.is_real)
        increase(owner.errors, (<Numbers?>other.errors).integer(0), self.is_real)
        self.settle_lone(owner)
        return True

    cdef inline bint open_lone(self, Py_ssize_t more) except -1:
        """Have group 0 open in `lone`, with room for so many more counters, and return true. Or
        else return false, if either side is in the middle of an update.
        """
        cdef Py_ssize_t size = self.at(0).size
        cdef Editor editor = self.lone
        if size > self.k or size + more >= self.limit:
            return False
        if editor is None or size + more > editor.capacity:
            editor = self.take_over()
            editor.open(self.at(0))
            editor.expect(more + min(size, self.k - size))  # The room doubles until it reaches k.
            self.lone = editor
        return True

    cdef inline int settle_lone(self, Counted owner) except -1:
        if self.at(0).size > self.k:
            self.lone.error = 0
            self.lone.trim()
            self.lone.index()
            increase(owner.errors, self.lone.error, self.is_real)
        return 0

    def check_stored(self, Counted owner, const int64_t[::1] sizes, counts, state):
        """Raise unless each group's stored counts suit its `n`, total and error."""
        cdef Numbers totals = owner.totals
        cdef Numbers errors = owner.errors
        cdef const Weight* count = words_of(counts)
        cdef bint is_real = self.is_real
        cdef Weight total, error, rest
        cdef double rounding
        cdef Py_ssize_t group, _
        for group in range(self.count):
            total = totals.integer(group)
            error = errors.integer(group)
            rounding = 1e-6 * float_of(total) if is_real else 0
            rest = minus(total, error, is_real)
            if sizes[group] > min(owner.n.integer(group), self.k):
                state.require(False, "too many items")
            for _ in range(sizes[group]):
                if not as_float(count[0], is_real) > 0:
                    state.require(False, "a count is not positive")
                if as_float(rest, is_real) >= -rounding:  # Otherwise an integer could wrap.
                    rest = minus(rest, count[0], is_real)
                count += 1
            if total > 0 and not owner.n.integer(group):
                state.require(False, "weight without values")
            if as_float(rest, is_real) < -rounding:
                state.require(False, "counts and error exceed the total")
            if error <= 0 and as_float(rest, is_real) > rounding:
                state.require(False, "weight is unaccounted for")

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
        cdef Editor editor = Editor(self.k, self.limit, self.is_real)
        cdef Key key
        cdef int32_t slot
        cdef Py_ssize_t group, i
        with nogil:
            for group in range(self.count):
                editor.open(self.at(group))
                editor.expect(0)
                for i in range(wanted.size):
                    key = wanted.at(i)
                    slot = editor.find(&key, hash_key(key, 0))[0]
                    if slot:
                        counts[group, i] = editor.summary.counters[slot & editor.place_mask].count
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
                    items.append(key_of(summary, &summary.counters[i]))
        return bounds.base, counts.base.view(self.dtype), Keys.of_list(items)


cdef inline int join_styles(Tags styles, frozenset more) except -1:
    """Add to the styles of a lone sketch."""
    cdef frozenset met = styles.first()
    return 0 if more <= met else styles.set_first(met | more)
