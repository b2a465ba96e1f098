# A listing is a table's counters that are not zero, in order, as an entry of two varints for each:
# how many places were skipped before it, and its bits, zigzag-encoded. A counter's place is its row
# times the width, plus its column.

from libc.math cimport INFINITY
from libc.stdint cimport INT64_MAX, uint8_t, uint64_t

from mergeable.codec.varints cimport LONGEST_VARINT, read_varint, unzigzag, write_varint, zigzag
from mergeable.core.machine cimport float_of
from mergeable.frequency.rows cimport Shape
from mergeable.frequency.weight cimport Weight, is_zero


cdef enum:
    LONGEST_ENTRY = 2 * LONGEST_VARINT
    PLACE_BITS = 40  # Every place fits in so many bits.


cdef struct Listing:
    uint8_t* entries
    Py_ssize_t length  # The entries take so many bytes, and so are at most half as many.


cdef struct Cursor:
    # A cursor moves through the counters of a listing.
    const uint8_t* at
    const uint8_t* stop
    Py_ssize_t place  # This is -1 before the first counter.
    Weight counter


cdef inline Cursor before(Listing listing) noexcept nogil:
    if not listing.length:
        return Cursor(NULL, NULL, -1, 0)
    return Cursor(listing.entries, listing.entries + listing.length, -1, 0)


cdef inline bint advance(Cursor* cursor) noexcept nogil:
    """Move to the next counter, and return whether there is one that is well formed."""
    cdef const uint8_t* at = cursor.at
    cdef uint64_t is_long, skipped, bits
    # Nearly every entry has a gap of one byte or two, and a counter of one.
    if cursor.stop - at >= 3:
        is_long = at[0] >> 7
        if at[is_long] | at[is_long + 1] < 0x80:
            cursor.place += (at[0] & 0x7F | at[is_long] << 7 * is_long) + 1
            cursor.counter = unzigzag(at[is_long + 1])
            cursor.at = at + is_long + 2
            return True
    at = read_varint(at, cursor.stop, &skipped)
    at = read_varint(at, cursor.stop, &bits) if at else NULL
    if at == NULL or skipped >> PLACE_BITS:
        return False
    cursor.place += skipped + 1
    cursor.counter = unzigzag(bits)
    cursor.at = at
    return True


cdef inline uint8_t* write_entry(uint8_t* at, Py_ssize_t skipped, Weight counter) noexcept nogil:
    cdef int is_long = skipped >= 0x80
    if skipped >= 0x4000:
        return write_varint(write_varint(at, skipped), zigzag(counter))
    # Whether a gap takes one byte or two cannot be predicted, so that case has no branch.
    at[0] = skipped & 0x7F | is_long << 7
    at[1] = skipped >> 7
    return write_varint(at + 1 + is_long, zigzag(counter))


cdef inline Py_ssize_t list_whole(uint8_t* start, const Weight* whole, Shape shape) noexcept nogil:
    """Write the entries of a whole table, and return the number of bytes."""
    cdef uint8_t* at = start
    cdef Py_ssize_t last = -1
    cdef Py_ssize_t place
    for place in range(shape.size):
        if not is_zero(whole[place], shape.is_real):
            at = write_entry(at, place - last - 1, whole[place])
            last = place
    return at - start


cdef inline double checked_reach(Listing listing, Shape shape, Weight total) noexcept nogil:
    """The size of a listing's largest counter. It is -1 unless the listing is well formed, with
    finite counters whose rows add up to the total.
    """
    cdef Cursor cursor = before(listing)
    cdef bint has_more = advance(&cursor)
    cdef uint64_t largest = 0  # The bits of floats without a sign compare as the floats do.
    cdef uint64_t size
    cdef Weight row_sum
    cdef Py_ssize_t row
    for row in range(shape.depth):
        row_sum = 0
        while has_more and cursor.place < (row + 1) * shape.width:
            size = max(cursor.counter, -cursor.counter)
            if shape.is_real:
                size = cursor.counter & INT64_MAX
            if not size:
                return -1
            largest = max(largest, size)
            row_sum += cursor.counter
            has_more = advance(&cursor)
        if row_sum != total and not shape.is_real:  # Real sums are rounded.
            return -1
    cdef double reach = float_of(largest) if shape.is_real else <double>largest
    return reach if reach < INFINITY and not has_more and cursor.at == cursor.stop else -1
