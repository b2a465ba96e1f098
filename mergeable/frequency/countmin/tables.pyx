"""Count-Min's tables of counters, and the loops that update, merge and read them.

Most groups fill little of their table. So a table is only a listing of its counters that are not
zero, until those are a quarter of all. Groups are also stored as listings; see `listing.pxd`.
"""

cimport cython
from cpython.buffer cimport PyBuffer_FillInfo
from libc.stdint cimport INT64_MAX, int64_t, uint8_t, uint64_t

from mergeable.core.machine cimport AHEAD, bits_of, copy_bytes, float_of, prefetch
from mergeable.core.memory cimport allocate_zeros, duplicate, reallocate, release
from mergeable.core.sorting cimport Sorter
from mergeable.engine.pergroup cimport Numbers
from mergeable.engine.states cimport Counted, States
from mergeable.frequency.countmin.listing cimport (
    LONGEST_ENTRY,
    Cursor,
    Listing,
    advance,
    before,
    checked_reach,
    list_whole,
    write_entry,
)
from mergeable.frequency.rows cimport Shape, add_counters, add_hashes, shape_of
from mergeable.frequency.weight cimport (
    Weight,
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


cdef struct Table:
    # A table has one of two forms.
    Weight* whole  # These are all the counters, by place. This is NULL if the table is a listing.
    Listing listing
    bint is_borrowed  # If this is set, the listing lies in the `loaded` array of the `Tables`.


cdef inline int set_listing(Table* table, const uint8_t* entries, Py_ssize_t size) except -1 nogil:
    """Replace a table's counters with a copy of so many bytes of entries."""
    cdef Listing listing = Listing(<uint8_t*>duplicate(entries, size), size)
    release_table(table)
    table[0] = Table(NULL, listing, False)
    return 0


cdef void release_table(void* state) noexcept nogil:
    cdef Table* table = <Table*>state
    if table.whole:
        release(table.whole)
    elif table.listing.entries and not table.is_borrowed:
        release(table.listing.entries)


cdef void add_table(Weight* whole, const Table* table, Shape shape) noexcept nogil:
    """Add a table of either form to a whole one."""
    cdef Cursor cursor = before(table.listing)
    if table.whole:
        add_counters(whole, table.whole, shape)
    while advance(&cursor):
        whole[cursor.place] = plus(whole[cursor.place], cursor.counter, shape.is_real)


cdef Weight* make_whole(Table* table, Shape shape) except NULL nogil:
    cdef Weight* whole
    if not table.whole:
        whole = <Weight*>allocate_zeros(shape.size * sizeof(Weight))
        add_table(whole, table, shape)
        release_table(table)
        table[0] = Table(whole, Listing(NULL, 0), False)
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
    cdef uint8_t* entries  # A new listing is written here.
    cdef Py_ssize_t capacity  # Those three have room for so many counters.
    cdef Sorter sorter

    def __cinit__(self, Tables tables):
        self.shape = tables.shape
        self.sorter = Sorter()

    def __dealloc__(self):
        release(self.places)
        release(self.weights)
        release(self.entries)

    cdef int open(self, Table* table, Py_ssize_t changes) except -1 nogil:
        """Start on a table, to which `add` will make at most so many changes."""
        cdef Py_ssize_t most = table.listing.length // 2 + changes
        self.table = table
        self.was_whole = table.whole != NULL
        self.count = 0
        if most > self.shape.size // 4:
            make_whole(table, self.shape)
            most = self.shape.size // 4
        if most > self.capacity and not self.was_whole:
            self.places = <int64_t*>reallocate(self.places, (most + 2) * sizeof(int64_t))
            self.weights = <Weight*>reallocate(self.weights, (most + 2) * sizeof(Weight))
            self.entries = <uint8_t*>reallocate(self.entries, most * LONGEST_ENTRY)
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
        cdef Cursor cursor = before(table.listing)
        cdef Py_ssize_t factor = max(shape.width // self.shape.width, 1)
        cdef Py_ssize_t end = min(factor * self.shape.size, shape.size)
        cdef Py_ssize_t place
        for place in range(end if table.whole else 0):
            self.add(place // factor, table.whole[place])
        while advance(&cursor) and cursor.place < end:
            self.add(cursor.place if factor == 1 else cursor.place // factor, cursor.counter)

    cdef int close(self) except -1 nogil:
        cdef Table* table = self.table
        if self.count:
            set_listing(table, self.entries, self.list_changes())
        elif table.whole and not self.was_whole and self.is_nearly_empty():
            set_listing(table, self.entries, list_whole(self.entries, table.whole, self.shape))
        return 0

    cdef bint is_nearly_empty(self) noexcept nogil:
        cdef Py_ssize_t filled = 0
        cdef Py_ssize_t place
        for place in range(self.shape.size):
            filled += not is_zero(self.table.whole[place], self.shape.is_real)
        return filled <= self.shape.size // 4

    cdef Py_ssize_t list_changes(self) except -1 nogil:
        """List the table with its changes, and return the number of bytes."""
        cdef int64_t* places = self.places
        cdef Weight* weights = self.weights
        cdef Cursor cursor = before(self.table.listing)
        self.sorter.sort(places, weights, self.count)

        # The table's counters go after the changes, and each of the two lists gets an end mark.
        cdef Py_ssize_t end = self.count + 1
        while advance(&cursor):
            places[end] = cursor.place
            weights[end] = cursor.counter
            end += 1
        places[self.count] = INT64_MAX
        places[end] = INT64_MAX

        cdef uint8_t* at = self.entries
        cdef Py_ssize_t change = 0
        cdef Py_ssize_t held = self.count + 1
        cdef Py_ssize_t last = -1
        cdef Weight counter = 0
        cdef Py_ssize_t is_held, first
        for _ in range(end - 1):
            # Which list comes next cannot be predicted, so it is chosen without a branch.
            is_held = places[held] <= places[change]
            first = change + is_held * (held - change)
            held += is_held
            change += 1 - is_held
            counter = plus(counter, weights[first], self.shape.is_real)
            if places[change] != places[first]:
                if not is_zero(counter, self.shape.is_real):
                    at = write_entry(at, places[first] - last - 1, counter)
                    last = places[first]
                counter = 0
        return at - self.entries


@cython.final
cdef class Tables(States):
    """A `Table` for each group. The `Flat` that owns them has their totals, and checks overflow."""

    cdef Shape shape
    cdef str dtype
    cdef uint64_t seed
    cdef object loaded  # Loaded listings stay in this array, which spares an allocation for each.
    cdef Numbers lone_totals  # These two are the owner's, which are too slow to look up each time.
    cdef Numbers lone_reaches

    def __cinit__(self, Py_ssize_t width, Py_ssize_t depth, str dtype, uint64_t seed):
        self.struct_size = sizeof(Table)
        self.release_struct = release_table
        self.shape = shape_of(width, depth, dtype)
        self.dtype = dtype
        self.seed = seed

    cdef inline Table* at(self, Py_ssize_t group) noexcept nogil:
        return <Table*>self.address_of(group)

    cdef int copy_state(self, void* target, const void* source) except -1 nogil:
        cdef Table* twin = <Table*>target
        cdef const Table* table = <const Table*>source
        if table.whole:
            twin.whole = <Weight*>duplicate(table.whole, self.shape.size * sizeof(Weight))
            return 0
        return set_listing(twin, table.listing.entries, table.listing.length)

    cdef Py_ssize_t owned_bytes(self, const void* state) noexcept nogil:
        cdef const Table* table = <const Table*>state
        if table.whole:
            return self.shape.size * sizeof(Weight)
        return 0 if table.is_borrowed else table.listing.length

    @property
    def nbytes(self):
        return States.nbytes.__get__(self) + (0 if self.loaded is None else len(self.loaded))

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
        cdef Py_ssize_t last = sources.shape[0] - 1
        cdef const Table* source
        cdef Py_ssize_t r, i, changes
        with nogil:
            for r in range(groups.shape[0]):
                prefetch(self.at(groups[min(r + AHEAD, groups.shape[0] - 1)]).listing.entries)
                changes = 0
                for i in range(bounds[r], bounds[r + 1]):
                    prefetch(other.at(sources[min(i + AHEAD, last)]).listing.entries)
                    source = other.at(sources[i])
                    changes += other.shape.size if source.whole else source.listing.length // 2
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
        cdef Cursor cursor
        cdef Weight counter
        cdef Py_ssize_t group, row, i
        for group in range(self.count):
            if self.at(group).listing.length and spread is None:
                spread = np.zeros(shape.size, np.int64)
        with nogil:
            for group in range(self.count):
                whole = self.at(group).whole
                if self.at(group).listing.length:
                    add_table(&spread[0], self.at(group), shape)
                    whole = &spread[0]
                for row in range(shape.depth if whole else 0):
                    hashing = row_hash(row, shape.width)
                    for i in range(hashes.shape[0]):
                        counter = whole[row * shape.width + column_of(hashing, hashes[i])]
                        if row == 0 or is_less(counter, least[group, i], shape.is_real):
                            least[group, i] = counter
                cursor = before(self.at(group).listing)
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
        cdef const Table* table
        cdef Py_ssize_t group
        for group in range(self.count):
            room += longest if self.at(group).whole else self.at(group).listing.length
        cdef int64_t[::1] lengths = np.empty(self.count, np.int64)
        cdef uint8_t[::1] data = np.empty(room, np.uint8)
        with nogil:
            for group in range(self.count):
                prefetch(self.at(min(group + AHEAD, self.count - 1)).listing.entries)
                table = self.at(group)
                if table.whole:
                    lengths[group] = list_whole(&data[end], table.whole, self.shape)
                else:
                    lengths[group] = table.listing.length
                    copy_bytes(&data[end], table.listing.entries, lengths[group])
                end += lengths[group]
        return lengths.base, data.base[:end]

    def load(self, const int64_t[::1] lengths, uint8_t[::1] data, totals):
        """Fill empty groups from what `dump` gave. They keep `data`. Returns the size of each
        group's largest counter, which is -1 if its listing is unsound.
        """
        cdef const Weight[::1] sums = totals.view(np.int64)
        cdef double[::1] reaches = np.zeros(self.count)
        cdef Py_ssize_t start = 0
        cdef Py_ssize_t group
        self.loaded = data.base
        with nogil:
            for group in range(self.count):
                if lengths[group]:
                    self.at(group)[0] = Table(NULL, Listing(&data[start], lengths[group]), True)
                    start += lengths[group]
                reaches[group] = checked_reach(self.at(group).listing, self.shape, sums[group])
        return reaches.base
