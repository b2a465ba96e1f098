"""An exact, growing dictionary from values to the numbers 0, 1, 2, ... in order of arrival."""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t

from mergeable.core.machine cimport AHEAD, load64, prefetch
from mergeable.values.keylist cimport KeyList, is_plain
from mergeable.values.keyview cimport INT, Key, KeyView, hash_key, same_key

import numpy as np

from mergeable.core.errors import CounterOverflowError
from mergeable.engine.stored import load_keys
from mergeable.values.hashing import hash_keys
from mergeable.values.keylist import concatenated
from mergeable.values.keys import Keys


cdef enum:
    MOST = 0x7FFFFFFE  # A table holds at most so many keys.
    TILE = 128  # A loop in two stages takes so many keys at a time.
    CACHED = 1 << 16  # An index of so many slots stays in the processor's cache.
    MANY = 256  # A batch of more keys than this may be worth some preparation.
    SPARSEST = 8  # An integer range is at most so many times as long as there are keys and rows.

# No sampler chooses values by this seed, or they would all crowd into the first slots.
cdef object SEED = 0x6B6579207461626C
cdef object NO_ENTRIES = np.zeros(0, np.int32)


cdef struct Slot:
    # This is the upper half of the key's hash. It also chooses the slot, so that an index can be
    # rebuilt without hashing again.
    uint32_t hash
    uint32_t entry  # This is the key's number plus one, or zero in an empty slot.


@cython.final
cdef class KeyTable:
    """Values are found by hash and then compared in full, so two never share a number.

    Integers that lie close together are found by their place in a range instead. Neither the index
    nor the range learns of the keys that came by the other until it is next used. So a table of
    such integers may never need an index.
    """

    cdef KeyList values  # `values.at(number)` is the key with that number.
    cdef public frozenset styles

    # The index is a hash table with linear probing, which is at most half full.
    cdef Slot* slots
    cdef Py_ssize_t slot_count
    cdef readonly object slot_array  # NumPy owns the slots, and asks for huge pages behind many.
    cdef Py_ssize_t capacity  # The index is rebuilt when the table has so many keys.
    cdef Py_ssize_t indexed  # The index has the keys with numbers below this.

    # The range is an int32 array, with an entry as in `Slot` for each integer from `lowest` on.
    cdef object range_entries
    cdef int64_t lowest
    cdef Py_ssize_t ranged  # The range has its keys with numbers below this.

    def __cinit__(self):
        self.values = KeyList()
        self.styles = frozenset()
        self.range_entries = NO_ENTRIES
        self.reindex(self, 0, NULL)

    @staticmethod
    def load(fields, *, allow_null=False):
        """The table of keys stored by `dump_keys`, numbered in their stored order."""
        keys = load_keys(fields, allow_null=allow_null)
        fields.reserve(64 * keys.size)
        table = table_of(keys)
        fields.require(len(table) == keys.size, "a value is listed twice")
        return table

    def __reduce__(self):
        return table_of, (self.keys(),)

    def __deepcopy__(self, memo):
        cdef KeyTable twin = KeyTable()
        twin.styles = self.styles
        twin.values = concatenated([self.keys()])
        twin.reindex(self, self.indexed, NULL)
        twin.range_entries = self.range_entries.copy()
        twin.lowest = self.lowest
        twin.ranged = self.ranged
        return twin

    def __len__(self):
        return self.values.size

    @property
    def nbytes(self):
        return self.values.nbytes + self.slot_array.nbytes + self.range_entries.nbytes

    def keys(self, Py_ssize_t first=0):
        """The values in the order of their numbers, from the number `first` on."""
        return Keys.of_list(self.values, self.styles, first).without_offsets()

    def find(self, keys):
        """The number of each value, or -1 for one that is not here."""
        cdef KeyTable table = self
        self.complete_index()
        if keys.size > 64 * self.slot_count:  # Many misses are cheaper in a nearly empty index.
            table = KeyTable()
            table.values = self.values
            table.reindex(self, 16 * self.capacity, NULL)
        return table.number_by_hash(keys, False)

    def find_integer(self, int64_t integer):
        """As `find`, for one integer."""
        cdef uint64_t place = <uint64_t>integer - <uint64_t>self.lowest
        if place < <uint64_t>len(self.range_entries) and self.ranged == self.values.size:
            return self.range_entries.item(place) - 1
        self.complete_index()
        cdef Key key = Key(INT, <const uint8_t*>&integer, 8)
        return <int32_t>self.slot_for(key, hash_key(key, SEED) >> 32).entry - 1

    def intern(self, keys):
        """The number of each value, after adding those that are new."""
        self.styles |= keys.styles
        if len(keys.picks) and keys.entries <= keys.size // 2:
            return self.number_by_code(keys)
        numbers = self.number_by_range(keys)
        return self.number_by_hash(keys, True) if numbers is None else numbers

    def retain(self, numbers):
        """Keep only the values with these ascending numbers, and number them anew."""
        self.complete_index()
        new_entries = np.zeros(self.values.size + 1, np.int32)
        new_entries[numbers + 1] = np.arange(1, len(numbers) + 1)
        cdef const int32_t[::1] renumbering = new_entries
        cdef KeyList kept = concatenated([self.keys().take(numbers)])
        self.reindex(self, self.capacity, &renumbering[0])
        self.values = kept
        self.indexed = kept.size
        self.range_entries = NO_ENTRIES

    def shrink(self):
        """Give memory back, if much of it is not in use."""
        cdef KeyList values = self.values
        if values.room > values.used * 5 // 4 + 256:
            values.reserve(values.capacity, values.used)
        if values.capacity > values.size * 5 // 4 + 16:
            values.reserve(values.size, values.room)
        if self.capacity > values.size * 5 // 4 + 16:
            self.reindex(self, values.size, NULL)
        if len(self.range_entries) > 4 * values.size + 4096:  # An index would be smaller.
            self.range_entries = NO_ENTRIES

    # Numbering by a dictionary's codes

    cdef object number_by_code(self, keys):
        """Only the first row with each code is looked up."""
        entries = np.zeros(keys.entries, np.int32)
        numbers = np.empty(keys.size, np.int32)
        new_rows = np.empty(keys.entries, np.int64)
        new_rows = new_rows[: recall(entries, keys.picks, numbers, new_rows)]
        entries[keys.picks[new_rows]] = self.number_by_hash(keys.take(new_rows), True) + 1
        recall(entries, keys.picks, numbers, new_rows)
        return numbers

    # Numbering by range

    cdef object number_by_range(self, keys):
        """Intern keys, or return None unless they are integers that lie close together.

        Some may have been added even then, which does no harm: their order is that of the rows.
        """
        cdef bint may_widen = keys.size > MANY and SPARSEST * keys.size >= self.values.size
        if not (may_widen or len(self.range_entries)) or (integers := keys.integers()) is None:
            return None
        integers = np.ascontiguousarray(integers)
        numbers = np.empty(keys.size, np.int32)
        cdef Py_ssize_t done = self.look_up_range(integers, numbers, 0)
        if done < keys.size and may_widen and self.widen_range(integers[done:]):
            done = self.look_up_range(integers, numbers, done)
        return numbers if done == keys.size else None

    cdef bint widen_range(self, integers) except -1:
        """Make the range cover these integers too, unless that would take too much memory."""
        cdef Py_ssize_t longest = SPARSEST * (self.values.size + len(integers))
        for some in integers[:MANY], integers:  # The first few often show that it is too long.
            low = int(some.min())
            high = int(some.max())
            if len(self.range_entries):
                low = min(low, self.lowest)
                high = max(high, self.lowest + (len(self.range_entries) - 1))
            if high - low >= longest:
                return False
        self.range_entries = np.zeros(high - low + 1, np.int32)
        self.lowest = low
        self.ranged = 0
        return True

    cdef Py_ssize_t look_up_range(
        self, const int64_t[::1] integers, int32_t[::1] numbers, Py_ssize_t row
    ) except -1:
        """Intern the integers from a row on. It returns the first row that is out of range."""
        if not len(self.range_entries):
            return row
        cdef int32_t[::1] entries = self.range_entries
        cdef uint64_t length = entries.shape[0]
        cdef uint64_t lowest = self.lowest
        cdef Py_ssize_t last = integers.shape[0] - 1
        cdef uint64_t integer, place
        with nogil:
            self.complete_range(&entries[0], length)
            while row <= last:
                if length > CACHED:
                    place = integers[min(row + 2 * AHEAD, last)] - lowest
                    prefetch(&entries[min(place, length - 1)])
                integer = integers[row]
                place = integer - lowest
                if place >= length:
                    break
                if not entries[place]:
                    entries[place] = self.add_integer(integer, last - row)
                numbers[row] = entries[place] - 1
                row += 1
        return row

    cdef int32_t add_integer(self, uint64_t integer, Py_ssize_t rows_left) except -1 nogil:
        """Add a new key of the range, and return its entry."""
        if self.values.size == MOST:
            too_many()
        self.values.expected = self.values.size + 1 + rows_left
        self.values.append_bytes(INT, <const uint8_t*>&integer, 8)
        self.ranged = self.values.size
        return self.values.size

    cdef void complete_range(self, int32_t* entries, uint64_t length) noexcept nogil:
        cdef Py_ssize_t number
        cdef Key key
        for number in range(self.ranged, self.values.size):
            key = self.values.at(number)
            if key.kind == INT and load64(key.payload) - <uint64_t>self.lowest < length:
                entries[load64(key.payload) - <uint64_t>self.lowest] = number + 1
        self.ranged = self.values.size

    # Numbering by hash

    cdef int complete_index(self) except -1:
        cdef Py_ssize_t count = self.values.size - self.indexed
        if not count:
            return 0
        if self.values.size > self.capacity:
            self.reindex(self, max(self.values.size, self.capacity + self.capacity // 8), NULL)
        cdef const uint64_t[::1] hashes = hash_keys(self.keys(self.indexed), SEED)
        cdef Py_ssize_t i
        with nogil:
            for i in range(count):
                prefetch(self.home(hashes[min(i + AHEAD, count - 1)] >> 32))
                self.indexed += 1
                self.empty_slot(hashes[i] >> 32)[0] = Slot(hashes[i] >> 32, self.indexed)
        return 0

    cdef object number_by_hash(self, given, bint may_add):
        self.complete_index()
        cdef KeyView keys = KeyView(given)
        cdef const uint64_t[::1] hashes = hash_keys(given, SEED)
        result = np.empty(keys.size, np.int32)
        cdef int32_t[::1] numbers = result
        cdef Py_ssize_t[TILE] rows
        cdef Py_ssize_t first = 0
        cdef Py_ssize_t count, i
        with nogil:
            while first < keys.size:
                count = min(TILE, keys.size - first)
                if may_add:
                    self.values.expected = self.values.size + keys.size - first
                if self.slot_count <= CACHED and self.has_words_like(keys):
                    count = self.probe_words(keys, &hashes[0], first, may_add, &numbers[0], rows)
                else:
                    for i in range(count):
                        rows[i] = first + i
                self.search(keys, &hashes[0], rows, count, may_add, &numbers[0])
                first += TILE
        return result

    cdef int search(
        self,
        KeyView keys,
        const uint64_t* hashes,
        const Py_ssize_t* rows,
        Py_ssize_t count,
        bint may_add,
        int32_t* numbers,
    ) except -1 nogil:
        """Number the keys in some rows."""
        cdef Py_ssize_t i
        cdef uint32_t hash
        cdef Slot* slot
        cdef Key key
        for i in range(count):
            # A search reads a slot, an offset and a payload. Each is fetched for a nearer row.
            if self.slot_count > CACHED and rows[i] + AHEAD < keys.size:
                prefetch(self.home(hashes[rows[i] + AHEAD] >> 32))
                prefetch(self.candidate(hashes[rows[i] + AHEAD // 2], False))
                if not self.values.is_words:
                    prefetch(self.candidate(hashes[rows[i] + AHEAD // 4], True))
            key = keys.at(rows[i])
            hash = hashes[rows[i]] >> 32
            slot = self.slot_for(key, hash)
            if may_add and not slot.entry:
                if self.values.size == self.capacity:
                    self.grow()
                    slot = self.empty_slot(hash)
                self.values.append(key)
                self.indexed = self.values.size
                slot[0] = Slot(hash, self.indexed)
            numbers[rows[i]] = <int32_t>slot.entry - 1
        return 0

    cdef inline const void* candidate(self, uint64_t hash, bint payload) noexcept nogil:
        """Where the key with a hash probably has its offset, or else its payload."""
        cdef Slot* slot = self.likely_slot(hash >> 32)
        cdef Py_ssize_t number = (slot.entry - 1) * ((slot.entry != 0) & (slot.hash == hash >> 32))
        if self.values.is_words:
            return self.values.data + 8 * number
        if payload:
            return self.values.data + self.values.offsets[number]
        return self.values.offsets + number

    cdef inline bint has_words_like(self, KeyView keys) noexcept nogil:
        """Whether the table and the keys are both plain arrays of words, all of one kind."""
        if not (self.values.size and self.values.is_words and self.values.is_one_kind):
            return False
        cdef bint are_words = is_plain(keys) and not keys.offsets.shape[0]
        return are_words and keys.kinds[0] == self.values.kinds[0]

    cdef Py_ssize_t probe_words(
        self,
        KeyView keys,
        const uint64_t* hashes,
        Py_ssize_t first,
        bint may_add,
        int32_t* numbers,
        Py_ssize_t* undecided,
    ) noexcept nogil:
        """Number the words of a tile that their likely slot decides, with no branch to mispredict.

        It lists the other rows in `undecided`, and returns how many those are.
        """
        cdef const uint8_t* words = &keys.data[0]
        cdef const uint8_t* held = self.values.data
        cdef Py_ssize_t count = 0
        cdef Py_ssize_t row, candidate, is_found
        cdef Slot* slot
        for row in range(first, min(first + TILE, keys.size)):
            slot = self.likely_slot(hashes[row] >> 32)
            is_found = (slot.entry != 0) & (slot.hash == hashes[row] >> 32)
            candidate = (slot.entry - 1) * is_found
            is_found &= load64(held + 8 * candidate) == load64(words + 8 * row)
            numbers[row] = slot.entry * is_found - 1
            undecided[count] = row
            count += (may_add | (slot.entry != 0)) - is_found
        return count

    # The index

    cdef inline Slot* home(self, uint32_t hash) noexcept nogil:
        """The slot at which the search for a hash starts. It is never the last one."""
        return self.slots + (<uint64_t>hash * <uint64_t>(self.slot_count - 1) >> 32)

    cdef inline Slot* likely_slot(self, uint32_t hash) noexcept nogil:
        """The home slot, or the next if another hash has that one. Few searches go further."""
        cdef Slot* slot = self.home(hash)
        return slot + ((slot.entry != 0) & (slot.hash != hash))

    cdef inline Slot* next_slot(self, Slot* slot) noexcept nogil:
        return slot + 1 if slot + 1 < self.slots + self.slot_count else self.slots

    cdef inline Slot* slot_for(self, Key key, uint32_t hash) noexcept nogil:
        """The slot that has a key, or else the empty one where it belongs."""
        cdef Slot* slot = self.likely_slot(hash)
        while slot.entry:
            if slot.hash == hash and same_key(self.values.at(slot.entry - 1), key):
                break
            slot = self.next_slot(slot)
        return slot

    cdef inline Slot* empty_slot(self, uint32_t hash) noexcept nogil:
        cdef Slot* slot = self.home(hash)
        while slot.entry:
            slot = self.next_slot(slot)
        return slot

    cdef int grow(self) except -1 with gil:
        if self.capacity >= MOST:
            too_many()
        return self.reindex(self, min(self.capacity + self.values.growth(), MOST), NULL)

    cdef int reindex(
        self, KeyTable source, Py_ssize_t capacity, const int32_t* renumbering
    ) except -1:
        """Take a new index with room for so many keys, and fill it from a table's index.

        Unless `renumbering` is NULL, it has a new entry for each old one, or zero to leave it out.
        """
        cdef object _old_array = source.slot_array  # This keeps the old slots alive.
        cdef const Slot* old = source.slots
        cdef Py_ssize_t old_count = source.slot_count
        # A sparser index has fewer collisions, which pays for as long as it fits the cache.
        self.slot_array = np.zeros(capacity * (4 if 4 * capacity <= CACHED else 2) + 2, np.uint64)
        cdef uint64_t[::1] memory = self.slot_array
        self.slots = <Slot*>&memory[0]
        self.slot_count = memory.shape[0]
        self.capacity = capacity
        self.indexed = source.indexed
        with nogil:
            while old_count > 0:
                self.take_over(old, min(old_count, TILE), renumbering)
                old += min(old_count, TILE)
                old_count -= TILE
        return 0

    cdef void take_over(
        self, const Slot* old, Py_ssize_t count, const int32_t* renumbering
    ) noexcept nogil:
        """Place the keys of a tile of old slots. Those in use are first listed, with no branch."""
        cdef Slot[TILE] kept
        cdef Py_ssize_t kept_count = 0
        cdef Py_ssize_t i
        for i in range(count):
            kept[kept_count] = old[i]
            if renumbering:
                kept[kept_count].entry = renumbering[old[i].entry]
            kept_count += kept[kept_count].entry != 0
        for i in range(kept_count):
            self.empty_slot(kept[i].hash)[0] = kept[i]


def table_of(keys):
    """A table of some values, with no memory to spare if they are all different."""
    cdef KeyTable table = KeyTable()
    table.styles = keys.styles
    table.values = KeyList(keys.size, keys.lengths().sum())
    if table.number_by_range(keys) is None:
        table.reindex(table, keys.size, NULL)
        table.number_by_hash(keys, True)
    table.shrink()
    return table


cdef int too_many() except -1 with gil:
    raise CounterOverflowError(f"cannot hold more than {MOST:,} distinct values")


cdef Py_ssize_t recall(
    int32_t[::1] entries, const int64_t[::1] codes, int32_t[::1] numbers, int64_t[::1] new_rows
) noexcept:
    """Look the codes up, and list the first row of each new one. Returns how many those are.

    The codes may be the user's memory, which another thread could change, so each is kept in range.
    """
    cdef uint64_t last = entries.shape[0] - 1
    cdef Py_ssize_t count = 0
    cdef Py_ssize_t row
    cdef int32_t* entry
    with nogil:
        for row in range(codes.shape[0]):
            entry = &entries[min(<uint64_t>codes[row], last)]
            numbers[row] = entry[0] - 1
            if entry[0] == 0 and count < new_rows.shape[0]:
                entry[0] = -1  # This marks the code as listed.
                new_rows[count] = row
                count += 1
    return count
