"""Count-Min's tables of counters, and the loops that update, merge and read them.

Most groups fill little of their table. So a table is only a listing of its counters that are not
zero, until those are a quarter of all. The listing has two varints for each: how many places were
skipped before it, and its bits, zigzag-encoded. That is also how groups are stored.
"""

cimport cython
from cpython.buffer cimport PyBuffer_FillInfo
from cpython.pyport cimport PY_SSIZE_T_MAX
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memset

from mergeable.codec.varints cimport LONGEST_VARINT, read_varint, unzigzag, write_varint, zigzag
from mergeable.core.machine cimport bits_of, copy_bytes, float_of
from mergeable.core.memory cimport allocate_zeros, duplicate, reallocate, release
from mergeable.core.sorting cimport Sorter
from mergeable.engine.pergroup cimport Numbers
from mergeable.engine.states cimport Counted, States
from mergeable.frequency.rows cimport Shape, add_counters, add_hashes, shape_of
from mergeable.frequency.weight cimport (
    Weight,
    as_float,
    as_weight,
    has_room,
    increase,
    is_less,
    is_zero,
    plus,
    safe_size,
    words_of,
)
from mergeable.hashing.multiplyshift cimport RowHash, column_of, row_hash
from mergeable.values.plain cimport MOST_PLAIN, Plain, plain_hash

import numpy as np


cdef enum:
    MOST_ROWS = 64
    LONGEST_ENTRY = 2 * LONGEST_VARINT


cdef struct Table:
    # A table has one of two forms. A counter's place is its row times the width, plus its column.
    Weight* whole  # These are all the counters, by place. This is NULL if the table is a listing.
    uint8_t* listing
    Py_ssize_t length  # The listing has so many bytes, and so at most half as many counters.


cdef struct ListingCursor:
    # A cursor moves through the counters of a listing.
    const uint8_t* at
    const uint8_t* stop
    Py_ssize_t place  # This is -1 before the first counter, and PY_SSIZE_T_MAX after the last.
    Weight counter


cdef inline ListingCursor before(const Table* table) noexcept nogil:
    if not table.length:
        return ListingCursor(NULL, NULL, -1, 0)
    return ListingCursor(table.listing, table.listing + table.length, -1, 0)


cdef inline bint advance(ListingCursor* cursor) noexcept nogil:
    """Move to the next counter, and return whether there is one. The listing must be sound."""
    cdef uint64_t skipped, bits
    if cursor.at == cursor.stop:
        cursor.place = PY_SSIZE_T_MAX
        return False
    cursor.at = read_varint(read_varint(cursor.at, cursor.stop, &skipped), cursor.stop, &bits)
    cursor.place += skipped + 1
    cursor.counter = unzigzag(bits)
    return True


cdef inline uint8_t* write_entry(uint8_t* at, Py_ssize_t skipped, Weight counter) noexcept nogil:
    cdef int is_long = skipped >= 0x80
    if skipped >= 0x4000:
        return write_varint(write_varint(at, skipped), zigzag(counter))
    # Whether a gap takes one byte or two cannot be predicted, so that case has no branch.
    at[0] = skipped & 0x7F | is_long << 7
    at[1] = skipped >> 7
    return write_varint(at + 1 + is_long, zigzag(counter))


cdef Py_ssize_t write_listing(uint8_t* start, const Table* table, Shape shape) noexcept nogil:
    """List a table of either form, and return the number of bytes."""
    cdef uint8_t* at = start
    cdef Py_ssize_t last = -1
    cdef Py_ssize_t place
    if not table.whole:
        copy_bytes(start, table.listing, table.length)
        return table.length
    for place in range(shape.size):
        if not is_zero(table.whole[place], shape.is_real):
            at = write_entry(at, place - last - 1, table.whole[place])
            last = place
    return at - start


cdef void add_table(Weight* whole, const Table* table, Shape shape) noexcept nogil:
    """Add a table of either form to a whole one."""
    cdef ListingCursor cursor = before(table)
    if table.whole:
        add_counters(whole, table.whole, shape)
    while advance(&cursor):
        whole[cursor.place] = plus(whole[cursor.place], cursor.counter, shape.is_real)


cdef Weight* make_whole(Table* table, Shape shape) except NULL nogil:
    cdef Weight* whole
    if not table.whole:
        whole = <Weight*>allocate_zeros(shape.size * sizeof(Weight))
        add_table(whole, table, shape)
        release(table.listing)
        table[0] = Table(whole, NULL, 0)
    return table.whole


@cython.final
@cython.internal
cdef class Editor:
    """Adds to the counters of one table at a time, from `open` until `close`.

    A few changes to a listing are gathered, sorted and merged into it. For more, the table is made
    whole, and is listed again if it turns out to be nearly empty.
    """

    cdef Shape shape
    cdef Table* table
    cdef bint was_whole
    cdef int64_t* places  # These two are the changes that have been gathered.
    cdef Weight* weights
    cdef Py_ssize_t count
    cdef uint8_t* listing  # A new listing is written here.
    cdef Py_ssize_t capacity  # Those three have room for so many counters.
    cdef Sorter sorter

    def __cinit__(self, Tables tables):
        self.shape = tables.shape
        self.sorter = Sorter()

    def __dealloc__(self):
        release(self.places)
        release(self.weights)
        release(self.listing)

    cdef int open(self, Table* table, Py_ssize_t changes) except -1 nogil:
        """Start on a table, to which `add` will make at most so many changes."""
        cdef Py_ssize_t most = table.length // 2 + changes
        self.table = table
        self.was_whole = table.whole != NULL
        self.count = 0
        if most > self.shape.size // 4:
            make_whole(table, self.shape)
            most = self.shape.size // 4
        if most > self.capacity and not self.was_whole:
            self.places = <int64_t*>reallocate(self.places, (most + 1) * sizeof(int64_t))
            self.weights = <Weight*>reallocate(self.weights, most * sizeof(Weight))
            self.listing = <uint8_t*>reallocate(self.listing, most * LONGEST_ENTRY)
            self.capacity = most
        return 0

    cdef inline void add(self, Py_ssize_t place, Weight weight) noexcept nogil:
        if self.table.whole:
            self.table.whole[place] = plus(self.table.whole[place], weight, self.shape.is_real)
        else:
            self.places[self.count] = place
            self.weights[self.count] = weight
            self.count += 1

    cdef void add_narrowed(self, const Table* table, Shape shape) noexcept nogil:
        """Add a table that may be deeper, and a whole number of times as wide. Neighbours are then
        summed, and the rows that do not fit are left out.
        """
        cdef ListingCursor cursor = before(table)
        cdef Py_ssize_t factor = max(shape.width // self.shape.width, 1)
        cdef Py_ssize_t end = min(factor * self.shape.size, shape.size)
        cdef Py_ssize_t place
        for place in range(end if table.whole else 0):
            self.add(place // factor, table.whole[place])
        while advance(&cursor) and cursor.place < end:
            self.add(cursor.place if factor == 1 else cursor.place // factor, cursor.counter)

    cdef int close(self) except -1 nogil:
        cdef Py_ssize_t length
        if self.count:
            length = self.list_changes()
        elif self.table.whole and not self.was_whole and self.is_nearly_empty():
            length = write_listing(self.listing, self.table, self.shape)
        else:
            return 0
        cdef uint8_t* listing = <uint8_t*>duplicate(self.listing, length)
        release(self.table.whole)
        release(self.table.listing)
        self.table[0] = Table(NULL, listing, length)
        return 0

    cdef bint is_nearly_empty(self) noexcept nogil:
        cdef Py_ssize_t filled = 0
        cdef Py_ssize_t place
        for place in range(self.shape.size):
            filled += not is_zero(self.table.whole[place], self.shape.is_real)
        return filled <= self.shape.size // 4

    cdef Py_ssize_t list_changes(self) except -1 nogil:
        """List the table with its changes, and return the number of bytes."""
        cdef ListingCursor held = before(self.table)
        cdef uint8_t* at = self.listing
        cdef Py_ssize_t last = -1
        cdef Py_ssize_t i = 0
        cdef Py_ssize_t place
        cdef Weight counter
        self.sorter.sort(self.places, self.weights, self.count)
        self.places[self.count] = PY_SSIZE_T_MAX
        advance(&held)
        while True:
            place = min(self.places[i], held.place)
            if place == PY_SSIZE_T_MAX:
                break
            counter = 0
            if held.place == place:
                counter = held.counter
                advance(&held)
            while self.places[i] == place:
                counter = plus(counter, self.weights[i], self.shape.is_real)
                i += 1
            if not is_zero(counter, self.shape.is_real):
                at = write_entry(at, place - last - 1, counter)
                last = place
        return at - self.listing


@cython.final
cdef class Tables(States):
    """A `Table` for each group. The `Flat` that owns them has their totals, and checks overflow."""

    cdef Shape shape
    cdef str dtype
    cdef uint64_t seed
    cdef Numbers lone_totals  # These two are the owner's, which are too slow to look up each time.
    cdef Numbers lone_reaches

    def __cinit__(self, Py_ssize_t width, Py_ssize_t depth, str dtype, uint64_t seed):
        self.struct_size = sizeof(Table)
        self.shape = shape_of(width, depth, dtype)
        self.dtype = dtype
        self.seed = seed

    def __dealloc__(self):
        cdef Py_ssize_t group
        for group in range(self.count):
            self.release_state(self.at(group))

    cdef inline Table* at(self, Py_ssize_t group) noexcept nogil:
        return <Table*>self.address_of(group)

    cdef int copy_state(self, void* target, const void* source) except -1 nogil:
        cdef Table* twin = <Table*>target
        cdef const Table* table = <const Table*>source
        if table.whole:
            twin.whole = <Weight*>duplicate(table.whole, self.shape.size * sizeof(Weight))
        twin.listing = <uint8_t*>duplicate(table.listing, table.length)
        twin.length = table.length
        return 0

    cdef void release_state(self, void* state) noexcept nogil:
        release((<Table*>state).whole)
        release((<Table*>state).listing)

    cdef Py_ssize_t owned_bytes(self, const void* state) noexcept nogil:
        cdef const Table* table = <const Table*>state
        return self.shape.size * sizeof(Weight) if table.whole else table.length

    def fold(self, runs, const uint64_t[::1] hashes, weights):
        """Add each run of hashes to one counter in each row. Without `weights`, each weighs 1."""
        cdef const int64_t[::1] groups = runs.groups
        cdef const int64_t[::1] bounds = runs.bounds
        cdef const Weight* amounts = words_of(weights)
        cdef Shape shape = self.shape
        cdef Weight one = as_weight(1, shape.is_real)
        cdef Editor editor = Editor(self)
        cdef RowHash hashing
        cdef Py_ssize_t r, row, i, place
        with nogil:
            for r in range(groups.shape[0]):
                editor.open(self.at(groups[r]), (bounds[r + 1] - bounds[r]) * shape.depth)
                if editor.table.whole:
                    add_hashes(
                        editor.table.whole, shape, &hashes[0], amounts, bounds[r], bounds[r + 1]
                    )
                else:
                    for row in range(shape.depth):
                        hashing = row_hash(row, shape.width)
                        for i in range(bounds[r], bounds[r + 1]):
                            place = row * shape.width + column_of(hashing, hashes[i])
                            editor.add(place, amounts[i] if amounts else one)
                editor.close()

    def merge(self, runs, Tables other not None):
        """The other's tables may be larger; see `Editor.add_narrowed`."""
        cdef const int64_t[::1] groups = runs.groups
        cdef const int64_t[::1] bounds = runs.bounds
        cdef const int64_t[::1] sources = runs.rows
        cdef bint are_alike = other.parameters == self.parameters
        cdef Editor editor = Editor(self)
        cdef const Table* source
        cdef Py_ssize_t r, i, changes
        with nogil:
            for r in range(groups.shape[0]):
                changes = 0
                for i in range(bounds[r], bounds[r + 1]):
                    source = other.at(sources[i])
                    changes += other.shape.size if source.whole else source.length // 2
                editor.open(self.at(groups[r]), changes)
                for i in range(bounds[r], bounds[r + 1]):
                    if are_alike and editor.table.whole:
                        add_table(editor.table.whole, other.at(sources[i]), self.shape)
                    else:
                        editor.add_narrowed(other.at(sources[i]), other.shape)
                editor.close()

    cdef bint fold_plain(self, Counted owner, const Plain* values) except -1:
        cdef Shape shape = self.shape
        cdef Weight weight = as_weight(values.weight, shape.is_real)
        cdef int64_t total = values.weight * values.count
        if not self.begin_lone(owner, as_weight(total, shape.is_real), total):
            return False
        cdef Weight* counters = self.at(0).whole
        cdef uint64_t[MOST_PLAIN] hashes
        cdef RowHash hashing
        cdef Py_ssize_t row, column, i
        for i in range(values.count):
            hashes[i] = plain_hash(values, i, self.seed)
        for row in range(shape.depth):
            hashing = row_hash(row, shape.width)
            for i in range(values.count):
                column = column_of(hashing, hashes[i])
                counters[column] = plus(counters[column], weight, shape.is_real)
            counters += shape.width
        return True

    cdef bint merge_lone(self, Counted owner, Counted other) except -1:
        cdef Tables theirs = <Tables>other.states
        if theirs.parameters != self.parameters or not other.n.integer(0):
            return False
        cdef Weight total = (<Numbers?>other.totals).integer(0)
        cdef double reach = float_of((<Numbers?>other.reaches).integer(0))
        cdef Weight removed = (<Numbers?>other.removed).integer(0)
        if removed and not has_room(owner.removed, removed, True):
            return False
        if not self.begin_lone(owner, total, reach):
            return False
        add_table(self.at(0).whole, theirs.at(0), self.shape)
        if removed:
            increase(owner.removed, removed, True)
        return True

    cdef inline bint begin_lone(self, Counted owner, Weight total, double reach) except -1:
        """Make group 0's table whole, add to its total and reach, and return true. Or else, if
        something may overflow, return false.
        """
        cdef bint is_real = self.shape.is_real
        if self.lone_totals is None:
            self.lone_reaches = owner.reaches
            self.lone_totals = owner.totals
        if float_of(self.lone_reaches.integer(0)) + reach >= safe_size(is_real):
            return False
        if not has_room(self.lone_totals, total, is_real):
            return False
        make_whole(self.at(0), self.shape)
        increase(self.lone_totals, total, is_real)
        increase(self.lone_reaches, bits_of(reach), True)
        return True

    def least_counters(self, const uint64_t[::1] hashes):
        """A table with a row for each group, and in it the least counter of each hash."""
        answers = np.zeros((self.count, hashes.shape[0]), self.dtype)
        cdef Weight[:, ::1] least = answers.view(np.int64)
        cdef Shape shape = self.shape
        cdef Weight[::1] spread = None  # A listing is spread out here, and then cleared again.
        cdef const Weight* whole
        cdef RowHash hashing
        cdef ListingCursor cursor
        cdef Weight counter
        cdef Py_ssize_t group, row, i
        for group in range(self.count):
            if self.at(group).length and spread is None:
                spread = np.zeros(shape.size, np.int64)
        with nogil:
            for group in range(self.count):
                whole = self.at(group).whole
                if self.at(group).length:
                    add_table(&spread[0], self.at(group), shape)
                    whole = &spread[0]
                for row in range(shape.depth if whole else 0):
                    hashing = row_hash(row, shape.width)
                    for i in range(hashes.shape[0]):
                        counter = whole[row * shape.width + column_of(hashing, hashes[i])]
                        if row == 0 or is_less(counter, least[group, i], shape.is_real):
                            least[group, i] = counter
                cursor = before(self.at(group))
                while advance(&cursor):
                    spread[cursor.place] = 0
        return answers

    def is_whole(self, Py_ssize_t group):
        return self.at(group).whole != NULL

    def table(self, Py_ssize_t group):
        """A copy of a group's counters, row by row."""
        table = np.zeros((self.shape.depth, self.shape.width), self.dtype)
        cdef Weight[:, ::1] whole = table.view(np.int64)
        add_table(&whole[0, 0], self.at(group), self.shape)
        return table

    def __getbuffer__(self, Py_buffer* buffer, int flags):
        """The buffer is group 0's own counters, for a lone sketch. They are made whole if need be,
        and then they stay in their place.
        """
        if not self.count:
            raise BufferError("there are no groups")
        cdef Weight* whole = make_whole(self.at(0), self.shape)
        PyBuffer_FillInfo(buffer, self, whole, self.shape.size * sizeof(Weight), False, flags)

    def dump(self):
        """The length of each group's listing, and all the listings end to end."""
        cdef Py_ssize_t longest = LONGEST_ENTRY * self.shape.size
        cdef Py_ssize_t room = 1
        cdef Py_ssize_t end = 0
        cdef Py_ssize_t group
        for group in range(self.count):
            room += longest if self.at(group).whole else self.at(group).length
        cdef int64_t[::1] lengths = np.empty(self.count, np.int64)
        cdef uint8_t[::1] data = np.empty(room, np.uint8)
        with nogil:
            for group in range(self.count):
                lengths[group] = write_listing(&data[end], self.at(group), self.shape)
                end += lengths[group]
        return lengths.base, data.base[:end]

    def load(self, const int64_t[::1] lengths, const uint8_t[::1] data, totals):
        """Fill empty groups from what `dump` gave. Returns the size of each group's largest
        counter, or None if a listing is unsound.
        """
        cdef const Weight[::1] sums = totals.view(np.int64)
        cdef double[::1] reaches = np.zeros(self.count)
        cdef Py_ssize_t start = 0
        cdef Py_ssize_t group
        cdef bint is_sound = True
        with nogil:
            for group in range(self.count):
                if lengths[group]:
                    self.at(group).listing = <uint8_t*>duplicate(&data[start], lengths[group])
                    self.at(group).length = lengths[group]
                    start += lengths[group]
                is_sound &= self.check(self.at(group), sums[group], &reaches[group])
        return reaches.base if is_sound else None

    cdef bint check(self, const Table* table, Weight total, double* reach) noexcept nogil:
        """Whether a listing is well formed, with finite counters whose rows add up to the total."""
        cdef const uint8_t* at = table.listing
        cdef const uint8_t* stop = before(table).stop
        cdef Py_ssize_t place = -1
        cdef Shape shape = self.shape
        cdef Weight[MOST_ROWS] sums
        cdef uint64_t skipped, bits
        cdef Py_ssize_t row
        cdef double size
        memset(sums, 0, shape.depth * sizeof(Weight))
        while at != stop:
            at = read_varint(at, stop, &skipped)
            at = read_varint(at, stop, &bits) if at else NULL
            if at == NULL or skipped >= <uint64_t>(shape.size - place - 1):
                return False
            place += skipped + 1
            size = fabs(as_float(unzigzag(bits), shape.is_real))
            if not 0 < size < INFINITY:
                return False
            reach[0] = max(reach[0], size)
            sums[place // shape.width] += unzigzag(bits)
        for row in range(0 if shape.is_real else shape.depth):  # Real sums are rounded.
            if sums[row] != total:
                return False
        return True
