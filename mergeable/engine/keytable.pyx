"""An exact, growing dictionary from values to the numbers 0, 1, 2, ... in order of arrival."""

cimport cython
from libc.stdint cimport INT64_MAX, INT64_MIN, int32_t, int64_t, uint8_t, uint64_t

from mergeable.core.lanes cimport FAR_AHEAD
from mergeable.core.machine cimport AHEAD, load64, prefetch
from mergeable.engine.keyindex cimport CACHED, MOST_KEYS, KeyIndex, too_many
from mergeable.values.keylist cimport KeyList
from mergeable.values.keyview cimport INT, Key

import numpy as np

from mergeable.core.arrays import with_room
from mergeable.engine import shortkeys
from mergeable.engine.dealing import take_and_count
from mergeable.engine.runs import Runs
from mergeable.engine.stored import load_keys
from mergeable.values.keylist import concatenated
from mergeable.values.keys import Keys


cdef enum:
    MANY = 256  # A batch of more keys than this may be worth some preparation.
    SPARSEST = 8  # An integer range is at most so many times as long as there are keys and rows.
    SAMPLE = 8192  # So many rows often show that a range would be too long,
    SHORT_RANGE = 2048  # or both ends of one that is shorter than this.

cdef object NO_ENTRIES = np.zeros(0, np.int32)
cdef object NO_SIZES = np.zeros(0, np.int64)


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
        return self.number(keys)[0]

    def runs_of(self, keys):
        """As `intern`, but it gives the rows as one run for each number."""
        numbers, sizes = self.number(keys)
        return Runs.of(numbers, len(self)) if sizes is None else Runs.counted(numbers, sizes)

    cdef tuple number(self, keys):
        """Intern keys. With their numbers comes how many rows have each number, if that could be
        counted on the way, or else None.
        """
        self.styles |= keys.styles
        if len(keys.picks) and keys.entries <= keys.size // 2:
            first_rows = first_with_each_code(keys.picks, keys.entries)
            return self.number_by_code(keys, keys.picks, first_rows, keys.entries)
        if (numbered := self.number_by_range(keys)) is not None:
            return numbered
        if (encoded := shortkeys.encode(keys, self.values.size)) is None:
            return self.index.number(keys, True), None
        codes, first_rows = encoded
        if not self.values.size:  # Codes are in order of arrival, as numbers are.
            self.index.number(keys.take(first_rows), True)
            return codes, None
        return self.number_by_code(keys, codes, first_rows, len(first_rows))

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

    # Numbering by codes, which are a dictionary column's or those of `shortkeys`

    cdef tuple number_by_code(self, keys, codes, first_rows, Py_ssize_t code_count):
        """Only the first row with each code is looked up."""
        numbers = np.zeros(code_count, np.int32)
        numbers[codes[first_rows]] = self.index.number(keys.take(first_rows), True)
        if self.is_worth_counting(keys.size):
            return take_and_count(numbers, codes, self.values.size)
        return numbers.take(codes, mode="clip"), None

    cdef inline bint is_worth_counting(self, Py_ssize_t rows) noexcept:
        """Whether a count for every key is small beside so many rows."""
        return self.values.size < rows

    # Numbering by range

    cdef tuple number_by_range(self, keys):
        """As `number`, but it returns None unless the keys are integers that lie close together.

        Some may have been added even then, which does no harm: their order is that of the rows.
        """
        # A new range takes a pass over all keys, which a short batch is not worth.
        cdef bint is_long = SPARSEST * keys.size >= self.values.size
        cdef bint may_widen = keys.size > MANY and (is_long or len(self.range_entries) > 0)
        if not (may_widen or len(self.range_entries)) or (integers := keys.integers()) is None:
            return None
        integers = np.ascontiguousarray(integers)
        numbers = np.empty(keys.size, np.int32)
        sizes = self.room_to_count(NO_SIZES, keys.size)
        cdef Py_ssize_t done = self.look_up_range(integers, numbers, sizes, 0)
        for may_guess in True, False:
            if done == keys.size or not may_widen:
                break
            if not self.widen_range(integers[done:], may_guess):
                return None
            sizes = self.room_to_count(sizes, keys.size)
            done = self.look_up_range(integers, numbers, sizes, done)
        if done < keys.size:
            return None
        return numbers, None if sizes is None else sizes[: self.values.size]

    cdef object room_to_count(self, sizes, Py_ssize_t rows):
        """The sizes so far, with room for each key that the range could come to have. Once those
        are too many, it is None.
        """
        if sizes is None or len(self.range_entries) > min(rows, CACHED):
            return None
        if not self.is_worth_counting(rows):
            return None
        return with_room(sizes, self.values.size + len(self.range_entries))

    cdef bint widen_range(self, integers, bint may_guess) except -1:
        """Make the range cover these integers too, unless that would take too much memory.

        With `may_guess`, a short range is only made to cover the first of them. That spares a pass.
        """
        cdef Py_ssize_t longest = SPARSEST * (self.values.size + len(integers))
        for some in integers[:SAMPLE], integers:
            low = int(some.min())
            high = int(some.max())
            if len(self.range_entries):
                low = min(low, self.lowest)
                high = max(high, self.lowest + (len(self.range_entries) - 1))
            if high - low >= longest:
                return False
            if may_guess and high - low < SHORT_RANGE:
                break
        # Sorted keys would widen the range in every batch, so a long one gets room to spare.
        spare = len(self.range_entries) // 2 if len(self.range_entries) > CACHED else 0
        if low < self.lowest:
            low = max(min(low, <object>self.lowest - spare), INT64_MIN)
        else:
            high = min(max(high, low + len(self.range_entries) + spare - 1), INT64_MAX)
        self.range_entries = np.zeros(high - low + 1, np.int32)
        self.lowest = low
        self.ranged = 0
        self.has_outliers = False
        return True

    cdef Py_ssize_t look_up_range(
        self, const int64_t[::1] integers, int32_t[::1] numbers, int64_t[::1] sizes, Py_ssize_t row
    ) except -1:
        """Intern the integers from a row on, and count them in `sizes` unless that is None.

        It returns the first row that is out of range.
        """
        if not len(self.range_entries):
            return row
        cdef int32_t[::1] entries = self.range_entries
        cdef uint64_t length = entries.shape[0]
        cdef uint64_t lowest = self.lowest
        cdef int64_t* counts = NULL if sizes is None else &sizes[0]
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
                        &integers[row], last - row, lowest, entries, &numbers[row], counts
                    )
                integer = integers[row]
                place = integer - lowest
                if place >= length:
                    break
                if not entries[place]:
                    entries[place] = self.add_integer(integer, last - row)
                numbers[row] = entries[place] - 1
                if counts:
                    counts[numbers[row]] += 1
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


cdef inline Py_ssize_t number_known(
    const int64_t* integers,
    Py_ssize_t count,
    uint64_t lowest,
    const int32_t[::1] entries,
    int32_t* numbers,
    int64_t* counts,
) noexcept nogil:
    """Number integers up to the first that has no entry in a range, and return how many it did.

    It counts them too, unless `counts` is NULL.
    """
    cdef uint64_t place
    cdef Py_ssize_t number, i
    for i in range(count):
        prefetch(<const char*>(integers + i) + FAR_AHEAD)
        place = integers[i] - lowest
        if place >= <uint64_t>entries.shape[0] or not entries[place]:
            return i
        number = entries[place] - 1
        numbers[i] = number
        if counts:
            counts[number] += 1
    return count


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
