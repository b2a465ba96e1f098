"""Decodes what a Parquet page holds: its header, its runs of small numbers, and its plain values.

Every size and code is checked. A page that ends too soon raises `EOFError`, and any other fault
raises `ValueError`.
"""

cimport cython
from libc.stdint cimport UINT32_MAX, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from mergeable.core.machine cimport load32, load64, store64
from mergeable.files.parquet.cursor cimport Cursor, cursor_over, take, take_number, take_varint
from mergeable.files.parquet.thrift cimport take_struct

import numpy as np

cdef enum:
    SLACK = 64  # A string is copied in steps of so many bytes, which may go past its end.

ctypedef fused Word:
    uint32_t
    uint64_t


def read_header(const uint8_t[::1] data):
    """The Thrift struct at the start of some bytes, and how many of them it takes."""
    cdef Cursor cursor = cursor_over(data)
    fields = take_struct(&cursor, 0)
    return fields, data.shape[0] - (cursor.stop - cursor.at)


@cython.final
cdef class Runs:
    """Numbers of `width` bits, in Parquet's hybrid of run lengths and bit packing.

    Each run either repeats one number, or has some multiple of eight, packed from the lowest bit.
    """

    cdef const uint8_t[::1] data
    cdef Cursor cursor  # This is after the current run.
    cdef int width
    cdef Py_ssize_t left  # The current run has so many more numbers.
    cdef uint32_t repeated
    cdef const uint8_t* packed  # This is the start of a packed run, and NULL for a repeating one.
    cdef size_t bit  # The next packed number starts at this bit.

    def __cinit__(self, const uint8_t[::1] data, int width):
        if not 0 <= width <= 32:
            raise ValueError("a code has more than 32 bits")
        self.data = data
        self.cursor = cursor_over(data)
        self.width = width

    def read_flags(self, uint8_t[::1] flags):
        """Fill an array from runs of one bit, and return how many of the flags are set."""
        cdef Py_ssize_t done = 0
        cdef Py_ssize_t ones = 0
        cdef Py_ssize_t count
        if self.width != 1:
            raise ValueError("a flag has one bit")
        with nogil:
            while done < flags.shape[0]:
                count = self.next_part(flags.shape[0] - done)
                if self.packed:
                    ones += unpack_flags(&flags[done], count, self.packed, self.bit)
                    self.bit += count
                else:
                    memset(&flags[done], self.repeated, count)
                    ones += self.repeated * count
                done += count
        return ones

    def read_codes(self, uint32_t[::1] codes, uint32_t limit):
        """Fill an array with numbers, which must be below a limit."""
        cdef Py_ssize_t done = 0
        cdef Py_ssize_t count
        with nogil:
            while done < codes.shape[0]:
                count = self.next_part(codes.shape[0] - done)
                if self.packed:
                    self.unpack(&codes[done], count)
                else:
                    fill(&codes[done], count, self.repeated)
                require_below(&codes[done], count if self.packed else 1, limit)
                done += count

    cdef inline Py_ssize_t next_part(self, Py_ssize_t wanted) except -1 nogil:
        """Take up to so many numbers from one run, and return how many those are."""
        while not self.left:
            self.open_run()
        wanted = min(wanted, self.left)
        self.left -= wanted
        return wanted

    cdef inline int open_run(self) except -1 nogil:
        cdef uint64_t header = take_varint(&self.cursor)
        cdef uint64_t size
        if header > UINT32_MAX:
            raise ValueError("a run is too long")
        self.packed = NULL
        self.left = (header >> 1) * (8 if header & 1 else 1)
        if header & 1 and self.width:
            # Some writers leave out the padding at the end of the last run.
            size = min((header >> 1) * self.width, <uint64_t>(self.cursor.stop - self.cursor.at))
            if self.cursor.at + size == self.cursor.stop:
                self.left = 8 * size // self.width
            self.packed = take(&self.cursor, size)
            self.bit = 0
            return 0
        self.repeated = take_number(&self.cursor, (self.width + 7) // 8)
        if <uint64_t>self.repeated >> self.width:
            raise ValueError("a run repeats a number that is too large")
        return 0

    cdef inline void unpack(self, uint32_t* codes, Py_ssize_t count) noexcept nogil:
        cdef const uint8_t* packed = self.packed
        cdef size_t size = self.cursor.stop - packed
        cdef size_t width = self.width
        cdef uint64_t mask = (<uint64_t>1 << width) - 1
        cdef size_t bit = self.bit
        cdef Py_ssize_t quick  # So many can be loaded as whole words that end within the page.
        cdef uint8_t[8] last = [0, 0, 0, 0, 0, 0, 0, 0]
        cdef Py_ssize_t i
        self.bit += count * width
        if width == 8:
            for i in range(count):
                codes[i] = packed[bit // 8 + i]
            return
        quick = count if self.bit // 8 + 8 <= size else max(count - 64, 0)
        if width <= 14:  # After a shift of up to 7 bits, a word has 57 left.
            quick = unpack_words(codes, quick, packed, bit, width, 4)
        elif width <= 19:
            quick = unpack_words(codes, quick, packed, bit, width, 3)
        else:
            quick = unpack_words(codes, quick, packed, bit, width, 1)
        bit += quick * width
        for i in range(quick, count):
            if bit // 8 + 8 <= size:
                memcpy(last, packed + bit // 8, 8)
            else:
                memcpy(last, packed + bit // 8, size - bit // 8)
            codes[i] = load64(last) >> bit % 8 & mask
            bit += width


cdef inline Py_ssize_t unpack_words(
    uint32_t* codes, Py_ssize_t count, const uint8_t* packed, size_t bit, int width, int in_a_word
) noexcept nogil:
    """Take several codes from each word that is loaded, and return how many were taken in all."""
    cdef uint64_t mask = (<uint64_t>1 << width) - 1
    cdef uint64_t word
    cdef Py_ssize_t done = 0
    cdef int i
    while done + in_a_word <= count:
        word = load64(packed + bit // 8) >> bit % 8
        for i in range(in_a_word):
            codes[done + i] = word & mask
            word >>= width
        done += in_a_word
        bit += in_a_word * width
    return done


cdef inline Py_ssize_t unpack_flags(
    uint8_t* flags, Py_ssize_t count, const uint8_t* packed, size_t bit
) noexcept nogil:
    """Write a byte for each of so many bits, and return how many are set."""
    cdef uint64_t ones = 0x0101010101010101
    cdef uint64_t eight
    cdef Py_ssize_t total = 0
    cdef size_t stop = bit + count
    while bit < stop:
        if bit % 8 == 0 and bit + 8 <= stop:
            # Byte i of the word keeps bit i, which the addition carries to the byte's top.
            eight = packed[bit // 8] * ones & <uint64_t>0x8040201008040201
            eight = (eight + 0x7F * ones) >> 7 & ones
            store64(flags, eight)
            total += eight * ones >> 56
            flags += 8
            bit += 8
        else:
            flags[0] = packed[bit // 8] >> bit % 8 & 1
            total += flags[0]
            flags += 1
            bit += 1
    return total


cdef inline void fill(uint32_t* codes, Py_ssize_t count, uint32_t code) noexcept nogil:
    for i in range(count):
        codes[i] = code


cdef inline int require_below(
    const uint32_t* codes, Py_ssize_t count, uint32_t limit
) except -1 nogil:
    cdef uint32_t outside = 0
    for i in range(count):
        outside |= codes[i] >= limit
    if outside:
        raise ValueError("a code is outside its dictionary")
    return 0


@cython.final
cdef class Values:
    """Up to `capacity` values end to end: numbers of 4 or 8 bytes, or for a width of 0, strings.

    `words` has the numbers, or else the offsets of the strings in `text`, as in Arrow. `text_size`
    is a guess at how long that will be.
    """

    cdef readonly Py_ssize_t count
    cdef readonly object words  # This has one more than `capacity`.
    cdef readonly object text
    cdef int width
    cdef Py_ssize_t capacity

    # These are the bytes of the two arrays.
    cdef uint8_t[::1] word_bytes
    cdef uint8_t[::1] text_bytes

    def __cinit__(self, int width, Py_ssize_t capacity, Py_ssize_t text_size=0):
        if width not in (0, 4, 8) or capacity < 0 or text_size < 0:
            raise ValueError("no such values")
        self.width = width
        self.capacity = capacity
        self.words = np.empty(capacity + 1, np.uint32 if width == 4 else np.uint64)
        self.words[0] = 0
        self.word_bytes = self.words.view(np.uint8)
        self.text = np.empty(SLACK + (0 if width else text_size), np.uint8)
        self.text_bytes = self.text

    def add_plain(self, const uint8_t[::1] data, Py_ssize_t count):
        """Add so many values in the plain encoding, and return how many bytes they took."""
        cdef Cursor cursor = cursor_over(data)
        self.require_room(count)
        if self.width:
            memcpy(self.end(), take(&cursor, count * self.width), count * self.width)
        else:
            self.reserve_text(data.shape[0])
            with nogil:
                copy_strings(<uint64_t*>self.end(), &self.text_bytes[0], &cursor, count)
        self.count += count
        return data.shape[0] - (cursor.stop - cursor.at)

    def add_entries(self, Values dictionary not None, const uint32_t[::1] codes):
        """Add the entry that each code names."""
        cdef Py_ssize_t count = codes.shape[0]
        cdef const void* entries = &dictionary.word_bytes[0]
        cdef Py_ssize_t size = 0
        if dictionary.width != self.width or dictionary is self:
            raise ValueError("the dictionary is of another type")
        self.require_room(count)
        if not count:
            return
        with nogil:
            require_below(&codes[0], count, dictionary.count)
            if self.width == 4:
                gather(<uint32_t*>self.end(), <const uint32_t*>entries, &codes[0], count)
            elif self.width == 8:
                gather(<uint64_t*>self.end(), <const uint64_t*>entries, &codes[0], count)
            else:
                size = total_length(<const uint64_t*>entries, &codes[0], count)
        if not self.width:
            self.reserve_text(size)
            with nogil:
                self.gather_strings(dictionary, &codes[0], count)
        self.count += count

    cdef inline void* end(self) noexcept nogil:
        """The word of the next value."""
        return &self.word_bytes[self.count * (self.width if self.width else 8)]

    cdef int require_room(self, Py_ssize_t count) except -1:
        if not 0 <= count <= self.capacity - self.count:
            raise ValueError("a page has too many values")
        return 0

    cdef int reserve_text(self, Py_ssize_t more) except -1:
        cdef Py_ssize_t filled = (<uint64_t*>self.end())[0]
        if filled + more + SLACK > self.text_bytes.shape[0]:
            larger = np.empty(2 * filled + more + SLACK, np.uint8)
            larger[:filled] = self.text[:filled]
            self.text = larger
            self.text_bytes = larger
        return 0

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
            copy_in_steps(target + filled, source + start, length)
            filled += length
            offsets[i + 1] = filled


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
        if cursor.stop - cursor.at >= SLACK:
            copy_in_steps(text + filled, start, length)
        else:
            memcpy(text + filled, start, length)
        filled += length
        offsets[i + 1] = filled
    page[0] = cursor
    return 0


cdef inline void copy_in_steps(
    uint8_t* target, const uint8_t* source, uint64_t length
) noexcept nogil:
    cdef uint64_t done = SLACK
    memcpy(target, source, SLACK)
    while done < length:
        memcpy(target + done, source + done, SLACK)
        done += SLACK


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


def spread(words, const uint8_t[::1] present, Py_ssize_t count):
    """Move the first `count` words to the rows that are present, in place. Pages leave nulls out.

    A null gets the word of the next value, or else the one after them all. So the offsets of
    strings stay in order, and a code stays within its dictionary.
    """
    cdef uint8_t[::1] data = words.view(np.uint8)
    cdef Py_ssize_t rows = present.shape[0]
    cdef int width = words.itemsize
    if width not in (4, 8) or len(words) <= rows or not 0 <= count <= rows:
        raise ValueError("the words do not fit the rows")
    with nogil:
        if rows and width == 4:
            spread_words(<uint32_t*>&data[0], &present[0], rows, count)
        elif rows:
            spread_words(<uint64_t*>&data[0], &present[0], rows, count)


cdef inline void spread_words(
    Word* words, const uint8_t* present, Py_ssize_t row, Py_ssize_t source
) noexcept nogil:
    words[row] = words[source]
    while row > 0 and source > 0:
        row -= 1
        source -= present[row] != 0
        words[row] = words[source]
    while row > 0:
        row -= 1
        words[row] = words[0]
