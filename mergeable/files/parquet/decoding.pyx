"""Decodes the plain and dictionary pages of a flat column.

Every size and code is checked. The errors are those of pages.pyx.
"""

cimport cython
from libc.stdint cimport INT32_MAX, uint8_t, uint32_t, uint64_t
from libc.string cimport memchr, memcpy

from mergeable.core.lanes cimport FAR_AHEAD, TILE
from mergeable.core.machine cimport bit_length, load32, prefetch
from mergeable.files.copying cimport copy_tiles
from mergeable.files.parquet.cursor cimport Cursor, bytes_left, take, take_number
from mergeable.files.parquet.pages cimport PLAIN, PLAIN_DICTIONARY, RLE_DICTIONARY, Page, Pages
from mergeable.files.parquet.runs cimport Runs, read_bits, read_codes, runs_in

import numpy as np

cdef enum:
    MOST_GUESSED = 1 << 28  # At most so many bytes are reserved on the word of a footer.
    STRETCH = 1 << 12  # After so many codes, `which_named` looks whether it may stop.
    STEP = 16  # A loop takes so many codes at a time, which the compiler unrolls.

ctypedef fused Word:
    uint32_t
    uint64_t


@cython.final
cdef class Decoder:
    """One column of some row groups, as a list of their `Pages`. `width` is as for `Values`."""

    cdef readonly Values entries  # These are the dictionaries so far, end to end.
    cdef list later_chunks  # The next one is the last in this list.
    cdef double bytes_a_row

    # These describe the current chunk.
    cdef Pages pages
    cdef Py_ssize_t first_entry  # Its dictionary starts here among the `entries`,
    cdef Py_ssize_t entry_count  # and has so many.
    cdef Py_ssize_t later_rows  # So many are in its later pages.

    # These are what is left of the current page, which has either codes or plain values.
    cdef Py_ssize_t rows_left
    cdef Runs levels
    cdef bint has_codes
    cdef Runs codes
    cdef Cursor plain

    def __cinit__(self, chunks, int width):
        cdef Pages pages
        cdef double total_size = 0
        self.entries = Values(width)
        self.later_chunks = list(reversed(chunks))
        for pages in chunks:
            if pages is None or pages.rows <= 0:
                raise ValueError("a column has no rows")
            total_size += pages.full_size
            self.bytes_a_row = max(self.bytes_a_row, <double>pages.full_size / pages.rows)
        if len(chunks) > 1:  # These are small, and their dictionaries are best not moved.
            self.entries.reserve(0, <Py_ssize_t>min(max(total_size, 0.0), MOST_GUESSED))

    def read(self, Py_ssize_t rows):
        """The next so many rows: a bitmap of those that are not null, and the values of those.

        If the pages mostly have codes, the values come as an array of codes, and otherwise as
        `Values`. The bitmap may be clear if no row is null.
        """
        bitmap = np.zeros(rows // 8 + 8, np.uint8)
        all_codes = np.empty(rows, np.uint32)
        cdef uint8_t[::1] valid = bitmap
        cdef uint32_t[::1] codes = all_codes
        cdef Values values = None
        cdef Py_ssize_t waiting = 0  # So many codes have not been looked up.
        cdef Py_ssize_t done = 0
        cdef Py_ssize_t step, count
        while done < rows:
            while not self.rows_left:
                self.turn_page()
            step = min(self.rows_left, rows - done)
            count = self.read_runs(step, &valid[0], done, &codes[waiting])
            if self.has_codes:
                waiting += count
            elif waiting > rows // 2:  # Most of the block is codes, so these values get codes too.
                self.add_as_entries(&codes[waiting], count)
                waiting += count
            else:
                values = self.looked_up(values, rows, &codes[0], waiting)
                waiting = 0
                values.add_plain(&self.plain, count)
            self.rows_left -= step
            done += step
        if values is None:
            return bitmap, all_codes[:waiting]
        return bitmap, self.looked_up(values, rows, &codes[0], waiting)

    def look_up(self, const uint32_t[::1] codes, Py_ssize_t rows):
        """The `Values` of some codes, with room for so many rows."""
        return self.looked_up(None, rows, checked(codes, self.entries.count), codes.shape[0])

    cdef Values looked_up(
        self, Values values, Py_ssize_t rows, const uint32_t* codes, Py_ssize_t count
    ):
        """A block's values so far, if it has any, and then the entries that some codes name."""
        if values is None:
            values = Values(self.entries.width)
            values.reserve(rows, <Py_ssize_t>min(1.1 * rows * self.bytes_a_row, MOST_GUESSED))
        values.add_named(self.entries, codes, count)
        return values

    cdef int add_as_entries(self, uint32_t* codes, Py_ssize_t count) except -1:
        cdef Py_ssize_t first = self.add_entries(&self.plain, count)
        cdef Py_ssize_t i
        for i in range(count):
            codes[i] = first + i
        return 0

    cdef Py_ssize_t add_entries(self, Cursor* plain, Py_ssize_t count) except -1:
        """Returns the code of the first."""
        if count > min(bytes_left(plain) // 4, INT32_MAX - self.entries.count):
            raise ValueError("a page has too many values")
        self.entries.add_plain(plain, count)
        return self.entries.count - count

    cdef Py_ssize_t read_runs(
        self, Py_ssize_t rows, uint8_t* valid, Py_ssize_t first_row, uint32_t* codes
    ) except -1:
        """Read the levels of some rows of the page, and any codes. Returns how many have values."""
        cdef Py_ssize_t count = rows
        with nogil:
            if self.pages.is_optional:
                count = read_bits(&self.levels, valid, first_row, rows)
            if self.has_codes:
                read_codes(&self.codes, codes, count, self.first_entry, self.entry_count)
        return count

    cdef int turn_page(self) except -1:
        if not self.later_rows:
            if not self.later_chunks:
                raise EOFError("a column has too few rows")
            self.pages = self.later_chunks.pop()
            self.later_rows = self.pages.rows
            self.entry_count = 0
        cdef Page page = self.pages.next_page()
        cdef int width
        if page.is_dictionary:
            return self.add_dictionary(page)
        if page.size > self.later_rows:
            raise ValueError("a page has too many rows")
        self.has_codes = page.encoding in (RLE_DICTIONARY, PLAIN_DICTIONARY)
        if self.has_codes:  # The first byte is the width of a code. A page of nulls may lack it.
            width = take_number(&page.values, min(bytes_left(&page.values), 1))
            if width > 32:
                raise ValueError("a code has more than 32 bits")
            self.codes = runs_in(page.values, width)
        elif page.encoding != PLAIN:
            raise ValueError("a page has an unknown encoding")
        self.plain = page.values
        self.levels = runs_in(page.levels, 1)
        self.later_rows -= page.size
        self.rows_left = page.size
        return 0

    cdef int add_dictionary(self, Page page) except -1:
        if self.entry_count or page.encoding not in (PLAIN, PLAIN_DICTIONARY):
            raise ValueError("a dictionary is damaged")
        self.first_entry = self.add_entries(&page.values, page.size)
        self.entry_count = page.size
        return 0


@cython.final
cdef class Values:
    """Values end to end: numbers of 4 or 8 bytes, or for a width of 0, strings.

    `words` has the numbers, or else the offsets of the strings in `text`, as in Arrow. It has room
    for at least one more, and `text` has a tile to spare.
    """

    cdef readonly Py_ssize_t count
    cdef readonly object words
    cdef readonly object text
    cdef int width

    # These are the bytes of the two arrays.
    cdef uint8_t[::1] word_bytes
    cdef uint8_t[::1] text_bytes

    def __cinit__(self, int width):
        if width not in (0, 4, 8):
            raise ValueError("a value has 4 or 8 bytes, or is a string")
        self.width = width
        self.words = np.zeros(1, np.uint32 if width == 4 else np.uint64)
        self.word_bytes = self.words.view(np.uint8)
        self.text = np.empty(TILE, np.uint8)
        self.text_bytes = self.text

    cdef int reserve(self, Py_ssize_t count, Py_ssize_t text_size) except -1:
        """Make room for so many more values, and if they are strings, for so many more bytes."""
        cdef Py_ssize_t filled = 0 if self.width else (<uint64_t*>self.end())[0]
        if self.count + count >= len(self.words):
            self.words = enlarged(self.words, self.count + 1, count)
            self.word_bytes = self.words.view(np.uint8)
        if not self.width and filled + text_size + TILE > self.text_bytes.shape[0]:
            self.text = enlarged(self.text, filled, text_size + TILE)
            self.text_bytes = self.text
        return 0

    cdef int add_plain(self, Cursor* page, Py_ssize_t count) except -1:
        self.reserve(count, bytes_left(page))
        with nogil:
            if self.width:
                memcpy(self.end(), take(page, count * self.width), count * self.width)
            else:
                copy_strings(<uint64_t*>self.end(), &self.text_bytes[0], page, count)
        self.count += count
        return 0

    cdef int add_named(self, Values dictionary, const uint32_t* codes, Py_ssize_t count) except -1:
        """Add the entry that each code names."""
        cdef const void* entries = &dictionary.word_bytes[0]
        cdef Py_ssize_t size = 0
        if not count:
            return 0
        if not self.width:
            with nogil:
                size = total_length(<const uint64_t*>entries, codes, count)
        self.reserve(count, size)
        with nogil:
            if self.width == 4:
                gather(<uint32_t*>self.end(), <const uint32_t*>entries, codes, count)
            elif self.width == 8:
                gather(<uint64_t*>self.end(), <const uint64_t*>entries, codes, count)
            else:
                self.gather_strings(dictionary, codes, count)
        self.count += count
        return 0

    cdef inline void* end(self) noexcept nogil:
        """The word of the next value."""
        return &self.word_bytes[self.count * (self.width if self.width else 8)]

    cdef void gather_strings(
        self, Values dictionary, const uint32_t* codes, Py_ssize_t count
    ) noexcept nogil:
        cdef const uint64_t* entries = <const uint64_t*>&dictionary.word_bytes[0]
        cdef const uint8_t* source = &dictionary.text_bytes[0]
        cdef uint8_t* target = &self.text_bytes[0]
        cdef uint64_t* offsets = <uint64_t*>self.end()
        cdef uint64_t filled = offsets[0]
        cdef uint64_t start, length
        cdef Py_ssize_t i
        for i in range(count):
            start = entries[codes[i]]
            length = entries[codes[i] + 1] - start
            copy_tiles(target + filled, source + start, length)
            filled += length
            offsets[i + 1] = filled


cdef enlarged(array, Py_ssize_t kept, Py_ssize_t more):
    """A copy of an array's first items, with room for so many more, and as many again."""
    larger = np.empty(2 * kept + more, array.dtype)
    larger[:kept] = array[:kept]
    return larger


cdef inline int copy_strings(
    uint64_t* offsets, uint8_t* text, Cursor* page, Py_ssize_t count
) except -1 nogil:
    """In a page, each string has its length before it, in four bytes."""
    cdef Cursor cursor = page[0]  # A copy can stay in registers.
    cdef uint64_t filled = offsets[0]
    cdef uint64_t length
    cdef const uint8_t* start
    cdef Py_ssize_t i
    for i in range(count):
        length = load32(take(&cursor, 4))
        start = take(&cursor, length)
        prefetch(start + FAR_AHEAD)
        prefetch(text + filled + FAR_AHEAD)
        if bytes_left(&cursor) >= TILE:
            copy_tiles(text + filled, start, length)
        else:
            memcpy(text + filled, start, length)
        filled += length
        offsets[i + 1] = filled
    page[0] = cursor
    return 0


cdef inline void gather(
    Word* target, const Word* entries, const uint32_t* codes, Py_ssize_t count
) noexcept nogil:
    for i in range(count):
        target[i] = entries[codes[i]]


cdef inline uint64_t total_length(
    const uint64_t* offsets, const uint32_t* codes, Py_ssize_t count
) noexcept nogil:
    cdef uint64_t total = 0
    for i in range(count):
        total += offsets[codes[i] + 1] - offsets[codes[i]]
    return total


cdef const uint32_t* checked(const uint32_t[::1] codes, Py_ssize_t count) except? NULL:
    """The address of some codes, which must all name one of so many entries."""
    if not codes.shape[0]:
        return NULL
    if np.max(codes) >= count:
        raise ValueError("a code is outside its dictionary")
    return &codes[0]


def gathered(const uint64_t[::1] entries, const uint32_t[::1] codes):
    """The entry that each code names. NumPy's `take` would first widen the codes."""
    words = np.empty(codes.shape[0], np.uint64)
    cdef uint64_t[::1] target = words
    cdef const uint32_t* first_code = checked(codes, entries.shape[0])
    if first_code:
        with nogil:
            gather(&target[0], &entries[0], first_code, codes.shape[0])
    return words


def which_named(const uint32_t[::1] codes, Py_ssize_t count):
    """Which of so many entries have a code. This reads no further once all of them have."""
    cdef uint32_t mask = (1ULL << bit_length(count)) - 1  # This keeps any code within the flags.
    flags = np.zeros(<size_t>mask + 1, np.uint8)
    cdef uint8_t[::1] view = flags
    cdef uint8_t* named = &view[0]
    cdef uint8_t* unnamed = named  # This is the first entry that has had no code, or NULL.
    cdef const uint32_t* at = &codes[0] if codes.shape[0] else NULL
    cdef Py_ssize_t left = codes.shape[0]
    cdef Py_ssize_t _step, i
    with nogil:
        while unnamed and left >= STRETCH:
            for _step in range(STRETCH // STEP):
                prefetch(<const char*>at + FAR_AHEAD)
                for i in range(STEP):
                    named[at[i] & mask] = True
                at += STEP
            left -= STRETCH
            unnamed = <uint8_t*>memchr(unnamed, False, named + count - unnamed)
        for i in range(left if unnamed else 0):
            named[at[i] & mask] = True
    return flags[:count].view(bool)


def spread(words, const uint8_t[::1] valid, Py_ssize_t rows, Py_ssize_t count):
    """Move the first `count` words to the rows that a bitmap has, in place. Pages leave nulls out.

    A null gets the word of the next value, or else the one after them all. So the offsets of
    strings stay in order, and a code stays within its dictionary.
    """
    cdef uint8_t[::1] data = words.view(np.uint8)
    cdef int width = words.itemsize
    if width not in (4, 8) or not 0 <= count <= rows < min(len(words), 8 * valid.shape[0]):
        raise ValueError("the words do not fit the rows")
    with nogil:
        if width == 4:
            spread_words(<uint32_t*>&data[0], &valid[0], rows, count)
        else:
            spread_words(<uint64_t*>&data[0], &valid[0], rows, count)


cdef inline void spread_words(
    Word* words, const uint8_t* valid, size_t row, size_t source
) noexcept nogil:
    cdef size_t eight_rows
    cdef int i
    words[row] = words[source]
    while row:
        if row % 8 == 0 and source >= 8:
            row -= 8
            eight_rows = valid[row // 8]
            for i in range(7, -1, -1):
                source -= eight_rows >> i & 1
                words[row + i] = words[source]
        else:
            row -= 1
            source -= valid[row // 8] >> row % 8 & (source > 0)
            words[row] = words[source]
