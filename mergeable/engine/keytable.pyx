"""An exact, growing dictionary from values to the numbers 0, 1, 2, ... in order of arrival."""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

from mergeable.core.lanes cimport FAR_AHEAD
from mergeable.core.machine cimport AHEAD, load64, prefetch
from mergeable.engine.keyindex cimport CACHED, MOST_KEYS, KeyIndex, too_many
from mergeable.values.keylist cimport KeyList
from mergeable.values.keyview cimport INT, Key

import numpy as np

from mergeable.engine import shortkeys
from mergeable.engine.stored import load_keys
from mergeable.values.keylist import concatenated
from mergeable.values.keys import Keys


cdef enum:
    MANY = 256  # A batch of more keys than this may be worth some preparation.
    SPARSEST = 8  # An integer range is at most so many times as long as there are keys and rows.

cdef object NO_ENTRIES = np.zeros(0, np.int32)


@cython.final
cdef class KeyTable:
    """Values are found by hash and then compared in full, so two never share a number.

    Integers that lie close together are found by their place in a range instead. Neither the index
    nor the range learns of the keys that came by the other until it is next used. So the index of
    a table of such integers may stay empty.
    """

    cdef KeyList values  # `values.at(number)` is the key with that number.
    cdef public frozenset styles
    cdef KeyIndex index

    # The range is an int32 array with an entry for each integer from `lowest` on. An entry is the
    # key's number plus one, or zero.
    cdef object range_entries
    cdef int64_t lowest
    cdef Py_ssize_t ranged  # The range has its keys with numbers below this.
    cdef bint has_outliers  # Some of the keys with those numbers are integers outside the range.

    def __cinit__(self, KeyList values=None):
        self.values = KeyList() if values is None else values
        self.styles = frozenset()
        self.index = KeyIndex(self.values)
        self.range_entries = NO_ENTRIES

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
        cdef KeyTable twin = KeyTable(concatenated([self.keys()]))
        twin.styles = self.styles
        twin.index.rebuild(self.index, self.index.indexed, NULL)
        twin.range_entries = self.range_entries.copy()
        twin.lowest = self.lowest
        twin.ranged = self.ranged
        twin.has_outliers = self.has_outliers
        return twin

    def __len__(self):
        return self.values.size

    @property
    def nbytes(self):
        return self.values.nbytes + self.slot_array.nbytes + self.range_entries.nbytes

    @property
    def slot_array(self):
        return self.index.slot_array

    def keys(self, Py_ssize_t first=0):
        """The values in the order of their numbers, from the number `first` on."""
        return Keys.of_list(self.values, self.styles, first).without_offsets()

    def find(self, keys):
        """The number of each value, or -1 for one that is not here."""
        cdef KeyIndex index = self.index
        index.catch_up()
        if keys.size > 64 * index.slot_count:  # Many misses are cheaper in a nearly empty index.
            index = KeyIndex(self.values)
            index.rebuild(self.index, 16 * self.index.capacity, NULL)
        return index.number(keys, False)

    def find_integer(self, int64_t integer):
        """As `find`, for one integer."""
        cdef uint64_t place = <uint64_t>integer - <uint64_t>self.lowest
        cdef bint is_inside = place < <uint64_t>len(self.range_entries)
        if len(self.range_entries) and self.ranged == self.values.size:
            if is_inside or not self.has_outliers:
                return self.range_entries.item(place) - 1 if is_inside else -1
        return self.index.number_of_integer(integer)

    def intern(self, keys):
        """The number of each value, after adding those that are new."""
        self.styles |= keys.styles
        if len(keys.picks) and keys.entries <= keys.size // 2:
            return self.number_by_code(keys)
        numbers = self.number_by_range(keys)
        if numbers is not None:
            return numbers
        if (encoded := shortkeys.encode(keys, self.values.size)) is None:
            return self.index.number(keys, True)
        codes, first_rows = encoded
        return renumber(codes, self.index.number(keys.take(first_rows), True))

    def retain(self, numbers):
        """Keep only the values with these ascending numbers, and number them anew."""
        self.index.catch_up()
        new_entries = np.zeros(self.values.size + 1, np.int32)
        new_entries[numbers + 1] = np.arange(1, len(numbers) + 1)
        cdef const int32_t[::1] renumbering = new_entries
        cdef KeyList kept = concatenated([self.keys().take(numbers)])
        self.index.rebuild(self.index, self.index.capacity, &renumbering[0])
        self.index.values = kept
        self.values = kept
        self.range_entries = NO_ENTRIES

    def shrink(self):
        """Give memory back, if much of it is not in use."""
        cdef KeyList values = self.values
        if values.room > values.used * 5 // 4 + 256:
            values.reserve(values.capacity, values.used)
        if values.capacity > values.size * 5 // 4 + 16:
            values.reserve(values.size, values.room)
        if self.index.capacity > values.size * 5 // 4 + 16:
            self.index.rebuild(self.index, values.size, NULL)
        if len(self.range_entries) > 4 * values.size + 4096:  # An index would be smaller.
            self.range_entries = NO_ENTRIES

    # Numbering by a dictionary's codes

    cdef object number_by_code(self, keys):
        """Only the first row with each code is looked up."""
        rows = first_with_each_code(keys.picks, keys.entries)
        numbers = np.zeros(keys.entries, np.int32)
        numbers[keys.picks[rows]] = self.index.number(keys.take(rows), True)
        return numbers.take(keys.picks, mode="clip")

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
        self.has_outliers = False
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
                else:
                    row += number_known(
                        &integers[row], last - row, lowest, &entries[0], length, &numbers[row]
                    )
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
        if self.values.size == MOST_KEYS:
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
            elif key.kind == INT:
                self.has_outliers = True
        self.ranged = self.values.size


def table_of(keys):
    """A table of some values, with no memory to spare if they are all different."""
    cdef KeyTable table = KeyTable(KeyList(keys.size, keys.lengths().sum()))
    table.styles = keys.styles
    if table.number_by_range(keys) is None:
        table.index.rebuild(table.index, keys.size, NULL)
        table.index.number(keys, True)
    table.shrink()
    return table


cdef Py_ssize_t number_known(
    const int64_t* integers,
    Py_ssize_t count,
    uint64_t lowest,
    const int32_t* entries,
    uint64_t length,
    int32_t* numbers,
) noexcept nogil:
    """Number integers up to the first that has no entry in a range, and return how many it did."""
    cdef uint64_t place
    cdef Py_ssize_t i
    for i in range(count):
        prefetch(<const char*>(integers + i) + FAR_AHEAD)
        place = integers[i] - lowest
        if place >= length or not entries[place]:
            return i
        numbers[i] = entries[place] - 1
    return count


cdef object renumber(int32_t[::1] codes, const int32_t[::1] numbers):
    """Replace each code with its number, and return their array."""
    cdef Py_ssize_t row
    with nogil:
        for row in range(codes.shape[0]):
            codes[row] = numbers[codes[row]]
    return codes.base


cdef object first_with_each_code(const int64_t[::1] codes, Py_ssize_t code_count):
    """The rows, ascending, whose code has not come before.

    The codes may be the user's memory, which another thread could change, so each is kept in range.
    """
    rows = np.empty(code_count, np.int64)
    cdef int64_t[::1] listed = rows
    cdef uint8_t[::1] was_met = np.zeros(code_count, np.uint8)
    cdef Py_ssize_t count = 0
    cdef Py_ssize_t row = 0
    cdef uint64_t code
    with nogil:
        while row < codes.shape[0] and count < code_count:
            code = min(<uint64_t>codes[row], <uint64_t>code_count - 1)
            listed[count] = row
            count += not was_met[code]
            was_met[code] = True
            row += 1
    return rows[:count]
