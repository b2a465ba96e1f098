# Parquet's hybrid of run lengths and bit packing, in which a page has its codes and its levels.

from libc.stdint cimport UINT32_MAX, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from mergeable.core.lanes cimport FAR_AHEAD
from mergeable.core.machine cimport count_bits, load64, prefetch, store64
from mergeable.files.parquet.cursor cimport Cursor, bytes_left, take, take_number, take_varint


cdef enum:
    WHOLE_BITS = 56  # A word has room for so many bits, wherever in its first byte they start.


cdef struct Runs:
    # Each run either repeats one number, or has some multiple of eight, packed from the lowest bit.
    Cursor cursor  # This is after the current run.
    int width  # A number has so many bits, which are at most 32.
    Py_ssize_t left  # The current run has so many more numbers.
    uint32_t repeated
    const uint8_t* packed  # This is the start of a packed run, and NULL for a repeating one.
    size_t bit  # The next packed number starts at this bit.


cdef inline Runs runs_in(Cursor cursor, int width) noexcept nogil:
    return Runs(cursor, width, 0, 0, NULL, 0)


cdef inline Py_ssize_t read_bits(
    Runs* runs, uint8_t* bitmap, size_t place, Py_ssize_t wanted
) except -1 nogil:
    """Read so many numbers of one bit into a bitmap, from a place on. Returns how many are 1.

    The bitmap must be clear from that place, and have eight bytes to spare.
    """
    cdef uint64_t pending = bitmap[place // 8]  # These are the bits of the byte that is not full.
    cdef uint64_t bits
    cdef Py_ssize_t ones = 0
    cdef Py_ssize_t count
    while wanted:
        count = next_part(runs, min(wanted, <Py_ssize_t>WHOLE_BITS))
        bits = (<uint64_t>1 << count) - 1
        if runs.packed:
            bits &= packed_bits(runs, runs.bit)
            runs.bit += count
            ones += count_bits(bits)
        else:
            bits *= runs.repeated
            ones += count * runs.repeated
        pending |= bits << place % 8
        store64(bitmap + place // 8, pending)
        pending >>= (place % 8 + count) // 8 * 8
        place += count
        wanted -= count
    return ones


cdef inline int read_codes(
    Runs* runs, uint32_t* codes, Py_ssize_t wanted, uint32_t first, uint32_t limit
) except -1 nogil:
    """Read so many numbers, which must be below a limit, and add `first` to each."""
    cdef Py_ssize_t count, i
    cdef uint32_t outside = 0
    cdef uint32_t code
    while wanted:
        count = next_part(runs, wanted)
        if runs.packed:
            unpack_codes(runs, codes, count)
            for i in range(count):
                outside |= codes[i] >= limit
                codes[i] += first
        else:
            outside |= runs.repeated >= limit
            code = first + runs.repeated
            for i in range(count):
                codes[i] = code
        codes += count
        wanted -= count
    if outside:
        with gil:
            raise ValueError("a code is outside its dictionary")
    return 0


cdef inline Py_ssize_t next_part(Runs* runs, Py_ssize_t wanted) except -1 nogil:
    """Take up to so many numbers from one run, and return how many those are."""
    while not runs.left:
        open_run(runs)
    wanted = min(wanted, runs.left)
    runs.left -= wanted
    return wanted


cdef inline int open_run(Runs* runs) except -1 nogil:
    """A run's header has its length, or its number of eights, and then a bit if it is packed."""
    cdef uint64_t header = take_varint(&runs.cursor)
    cdef uint64_t size = (header >> 1) * runs.width
    runs.packed = NULL
    runs.left = (header >> 1) * (8 if header & 1 else 1)
    if header & 1 and runs.width:
        if size > <uint64_t>bytes_left(&runs.cursor):  # Some writers do not pad the last run.
            size = bytes_left(&runs.cursor)
            runs.left = 8 * size // runs.width
        runs.packed = take(&runs.cursor, size)
        runs.bit = 0
    else:
        runs.repeated = take_number(&runs.cursor, (runs.width + 7) // 8)
    if header > UINT32_MAX or <uint64_t>runs.repeated >> runs.width:
        with gil:
            raise ValueError("a run is damaged")
    return 0


cdef inline uint64_t packed_bits(const Runs* runs, size_t bit) noexcept nogil:
    """At least `WHOLE_BITS` of a packed run, from a bit on. Any beyond the page are 0."""
    cdef const uint8_t* start = runs.packed + bit // 8
    cdef uint64_t word = 0
    if runs.cursor.stop - start >= 8:
        return load64(start) >> bit % 8
    memcpy(&word, start, runs.cursor.stop - start)
    return word >> bit % 8


cdef inline void unpack_codes(Runs* runs, uint32_t* codes, Py_ssize_t count) noexcept nogil:
    cdef const uint8_t* packed = runs.packed
    cdef size_t size = runs.cursor.stop - packed
    cdef int width = runs.width
    cdef size_t bit = runs.bit
    cdef Py_ssize_t done, i
    runs.bit += count * width
    if width == 8:
        for i in range(count):
            codes[i] = packed[bit // 8 + i]
        return
    # Near the end of the page, a whole word could not be loaded.
    cdef Py_ssize_t safe = count if runs.bit // 8 + 8 <= size else max(count - 64, 0)
    # A word is shifted by up to 7 bits. From the start of a byte, four codes shift it by 4 at most.
    if width <= 14 or (width <= 16 and bit % 8 == 0):
        done = unpack_words(codes, safe, packed, bit, width, 4)
    elif width <= 19:
        done = unpack_words(codes, safe, packed, bit, width, 3)
    else:
        done = unpack_words(codes, safe, packed, bit, width, 1)
    for i in range(done, count):
        codes[i] = packed_bits(runs, bit + i * width) & (<uint64_t>1 << width) - 1


cdef inline Py_ssize_t unpack_words(
    uint32_t* codes, Py_ssize_t count, const uint8_t* packed, size_t bit, int width, int in_a_word
) noexcept nogil:
    """Take several codes from each word that is loaded, and return how many were taken in all."""
    cdef uint64_t mask = (<uint64_t>1 << width) - 1
    cdef uint64_t word
    cdef Py_ssize_t done = 0
    cdef int i
    while done + in_a_word <= count:
        prefetch(<const char*>(codes + done) + FAR_AHEAD)
        word = load64(packed + bit // 8) >> bit % 8
        for i in range(in_a_word):
            codes[done + i] = word & mask
            word >>= width
        done += in_a_word
        bit += in_a_word * width
    return done
