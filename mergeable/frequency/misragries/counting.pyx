"""The Misra-Gries algorithm, on one summary at a time.

Each item adds its weight to its counter, and gets a new counter if it has none. To trim a summary
to k counters, the (k + 1)-th largest count is subtracted from all, and those that are spent go.
The others note what they lost, so each knows the exact weight of its item since that entered.

`Editor.add` and `Editor.trim` are that algorithm. `Editor.add_rows` adds a whole column quickly.
"""

cimport cython
from libc.stdint cimport INT32_MIN, int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memmove, memset

from mergeable.core.machine cimport bit_length, copy_bytes, multiply_high, prefetch, store64
from mergeable.core.memory cimport allocate, reallocate, release
from mergeable.frequency.misragries.summary cimport Counter, Summary, long_key
from mergeable.frequency.misragries.tokens cimport PIECE, Tokens
from mergeable.frequency.weight cimport Weight, as_weight, minus, plus
from mergeable.hashing.splitmix cimport random_bits
from mergeable.values.keyview cimport Key, same_key
from mergeable.values.layouts cimport ROOM
from mergeable.values.tokens cimport NO_ROW, Token, hash_token, is_long, long_token, token_of


cdef enum:
    RARE = 10  # A branch is cheap if it goes the unusual way only once in so many times.


cdef struct Probe:
    # A search of the index for one item.
    uint64_t slot
    int32_t mark  # This has the sign bit set, then some bits of the hash, and zeros for a place.


cdef struct Repeat:
    # A row of a piece met the counter at a place.
    int32_t row
    int32_t place


@cython.final
cdef class Editor:
    """Works on one summary at a time, which has room to spare from `open` until `close`."""

    def __cinit__(self, Py_ssize_t k, Py_ssize_t limit, bint is_real):
        self.k = k
        self.limit = limit
        self.is_real = is_real
        for i in range(PIECE):
            self.ones[i] = as_weight(1, is_real)

    def __dealloc__(self):
        release(self.index.slots)

    cdef void open(self, Summary* summary) noexcept nogil:
        self.summary = summary
        self.owned = summary.size
        self.capacity = summary.size
        self.long_capacity = summary.long_bytes
        self.error = 0

    cdef Weight close(self) except? -1 nogil:
        """Give the spare room back, and return the error."""
        cdef Summary* summary = self.summary
        copy_items(self)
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
            self.index.slots = <int32_t*>reallocate(self.index.slots, slots * sizeof(int32_t))
            self.slots_capacity = slots
        self.index.size = slots
        self.index.places = self.capacity
        self.reindex()
        return 0

    cdef void reindex(self) noexcept nogil:
        cdef Index index = self.index
        cdef Probe probe
        cdef Py_ssize_t i
        memset(index.slots, 0, index.size * sizeof(int32_t))
        for i in range(self.summary.size):
            probe = probe_for(index, self.summary.counters[i].item)
            while index.slots[probe.slot]:
                move_on(index, &probe)
            index.slots[probe.slot] = probe.mark ^ i

    cdef const Counter* counter_of(self, Key key) noexcept nogil:
        """An item's counter, or NULL."""
        cdef Token item = token_of(key)
        cdef Probe probe = probe_for(self.index, item)
        return find(self, self.index, self.summary.counters, &probe, item, &key)

    cdef int add(self, Key key, Weight weight) except -1 nogil:
        """Count one item."""
        return add_counter(self, Counter(token_of(key), weight, 0), &key)

    cdef int add_summary(self, const Summary* other) except -1 nogil:
        """Another summary's counters go in as a stream of weighted items."""
        cdef Counter counter
        cdef Key key
        cdef Py_ssize_t i
        for i in range(other.size):
            counter = other.counters[i]
            if is_long(counter.item):
                key = long_key(other, &counter)
                counter.item = long_token(key.kind, counter.item.tail, NO_ROW)
            add_counter(self, counter, &key)
        return 0

    cdef int add_rows(self, Tokens rows, const Weight* weights, Py_ssize_t count) except -1 nogil:
        """Count the next rows of `values`, with the same result as if each were given to `add`.

        Without `weights`, each weighs 1.
        """
        cdef const Token* items
        cdef Py_ssize_t size, held
        while count:
            size = rows.take(min(count, self.limit - self.summary.size, <Py_ssize_t>PIECE), &items)
            held = self.summary.size
            if self.is_repeating:
                add_in_turn(self, items, weights if weights else self.ones, size)
            else:
                add_in_two_passes(self, items, weights if weights else self.ones, size)
            self.is_repeating = RARE * (self.summary.size - held) < size
            if self.summary.size == self.limit:
                self.trim()
                self.reindex()
            if self.summary.size <= self.k:  # These counters are likely to stay.
                copy_items(self)
            if weights:
                weights += size
            count -= size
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
            kept.trimmed = plus(kept.trimmed, cut, self.is_real)
            owned += place < self.owned
            if place < self.owned and is_long(kept.item):
                length = 8 + long_key(summary, kept).length
                memmove(payloads + long_bytes, payloads + kept.item.head, length)
                kept.item.head = long_bytes
                long_bytes += length
            kept += 1
        summary.size = kept - summary.counters
        summary.long_bytes = long_bytes
        self.owned = owned
        self.error = plus(self.error, cut, self.is_real)


cdef inline Probe probe_for(Index index, Token item) noexcept nogil:
    """The hash's top bits choose the first slot, and the others go into the mark."""
    cdef uint64_t shifted = hash_token(item) * index.size
    return Probe(shifted >> 32, <int32_t>shifted | INT32_MIN)


cdef inline void move_on(Index index, Probe* probe) noexcept nogil:
    probe.slot = (probe.slot + 1) & (index.size - 1)


cdef inline int32_t next_place(Index index, Probe* probe) noexcept nogil:
    """Pass over the slots with other marks. Returns a counter's place, which is negative at a free
    slot.
    """
    while index.slots[probe.slot] ^ probe.mark >= index.places:
        move_on(index, probe)
    return index.slots[probe.slot] ^ probe.mark


cdef inline Counter* find(
    Editor editor, Index index, Counter* counters, Probe* probe, Token item, const Key* key
) noexcept nogil:
    """An item's counter. If it has none, this returns NULL, with the probe at a free slot."""
    cdef int32_t place
    while True:
        place = next_place(index, probe)
        if place < 0:
            return NULL
        if has_item(editor, &counters[place], item, key):
            return &counters[place]
        move_on(index, probe)


cdef inline bint has_item(
    Editor editor, const Counter* counter, Token item, const Key* key
) noexcept nogil:
    """Whether a counter is an item's. A long item is in a row of `values`, or else is the `key`."""
    if counter.item.tail != item.tail:
        return False
    if counter.item.head == item.head:
        return True
    return is_long(item) and has_long_item(editor, counter, ~item.head, key)


cdef bint has_long_item(
    Editor editor, const Counter* counter, int64_t row, const Key* key
) noexcept nogil:
    cdef uint64_t[ROOM] room, held_room
    cdef Key wanted = key[0] if key else editor.values.at(row, room)
    if <int64_t>counter.item.head < 0:
        return same_key(wanted, editor.values.at(~counter.item.head, held_room))
    return same_key(wanted, long_key(editor.summary, counter))


cdef inline int add_counter(Editor editor, Counter more, const Key* key) except -1 nogil:
    """Add a counter to the summary's. The `key` is its item, if that is long."""
    cdef Summary* summary = editor.summary
    cdef Probe probe = probe_for(editor.index, more.item)
    cdef Counter* counter = find(editor, editor.index, summary.counters, &probe, more.item, key)
    if counter:
        counter.count = plus(counter.count, more.count, editor.is_real)
        counter.trimmed = plus(counter.trimmed, more.trimmed, editor.is_real)
        return 0
    if is_long(more.item):
        more.item.head = keep_payload(editor, key)
    editor.index.slots[probe.slot] = probe.mark ^ summary.size
    summary.counters[summary.size] = more
    summary.size += 1
    editor.owned += 1
    if summary.size == editor.limit:
        editor.trim()
        editor.reindex()
    return 0


cdef void add_in_turn(
    Editor editor, const Token* items, const Weight* weights, Py_ssize_t count
) noexcept nogil:
    """Count a few rows, for which the summary has room. This is quickest if few are novel."""
    cdef Index index = editor.index
    cdef Counter* counters = editor.summary.counters
    cdef Py_ssize_t size = editor.summary.size
    cdef bint is_real = editor.is_real
    cdef Counter* counter
    cdef Probe probe
    cdef Py_ssize_t i
    for i in range(count):
        probe = probe_for(index, items[i])
        counter = find(editor, index, counters, &probe, items[i], NULL)
        if counter:
            counter.count = plus(counter.count, weights[i], is_real)
        else:
            index.slots[probe.slot] = probe.mark ^ size
            counters[size] = Counter(items[i], weights[i], 0)
            size += 1
    editor.summary.size = size


cdef void add_in_two_passes(
    Editor editor, const Token* items, const Weight* weights, Py_ssize_t count
) noexcept nogil:
    """As `add_in_turn`, but with no branch on whether a row is novel, which is hard to predict.

    The first pass writes each row both as a new counter and as a repeat, and keeps one of the two.
    """
    cdef Index index = editor.index
    cdef Counter* counters = editor.summary.counters
    cdef Py_ssize_t size = editor.summary.size
    cdef bint is_real = editor.is_real
    cdef Probe[PIECE] probes
    cdef Repeat[PIECE] repeats
    cdef Repeat* repeat = repeats
    cdef Counter* counter
    cdef Probe probe
    cdef Py_ssize_t place, if_novel, i, j
    for i in range(count):
        probes[i] = probe_for(index, items[i])
        prefetch(&index.slots[probes[i].slot])
    for i in range(count):
        probe = probes[i]
        place = next_place(index, &probe)
        if_novel = place >> 63  # This has all its bits set, or none.
        index.slots[probe.slot] |= (probe.mark ^ size) & if_novel
        counters[size] = Counter(items[i], weights[i], 0)
        repeat[0] = Repeat(i, place)
        size -= if_novel
        repeat += 1 + if_novel
    editor.summary.size = size
    for j in range(repeat - repeats):
        i = repeats[j].row
        counter = &counters[repeats[j].place]
        if has_item(editor, counter, items[i], NULL):
            counter.count = plus(counter.count, weights[i], is_real)
        else:  # Two items have the same mark.
            add_in_turn(editor, items + i, weights + i, 1)


cdef int copy_items(Editor editor) except -1 nogil:
    """Have every counter own its item."""
    cdef uint64_t[ROOM] room
    cdef Token* item
    cdef Key key
    cdef Py_ssize_t place
    for place in range(editor.owned, editor.summary.size):
        item = &editor.summary.counters[place].item
        if is_long(item[0]):
            key = editor.values.at(~item.head, room)
            item.head = keep_payload(editor, &key)
    editor.owned = editor.summary.size
    return 0


cdef Py_ssize_t keep_payload(Editor editor, const Key* key) except -1 nogil:
    """Copy a long item to the end of the summary's payloads, and return where it lies."""
    cdef Summary* summary = editor.summary
    cdef Py_ssize_t start = summary.long_bytes
    cdef Py_ssize_t end = start + 8 + key.length
    if end > editor.long_capacity:
        summary.long_payloads = <uint8_t*>reallocate(summary.long_payloads, 2 * end)
        editor.long_capacity = 2 * end
    store64(summary.long_payloads + start, key.length)
    copy_bytes(summary.long_payloads + start + 8, key.payload, key.length)
    summary.long_bytes = end
    return start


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
