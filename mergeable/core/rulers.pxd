# Divides 64-bit integers among buckets, in order and about evenly, for sorting and selecting.

from libc.stdint cimport int64_t, uint64_t

from mergeable.core.machine cimport bit_length, bits_of


cdef enum:
    MOST_BITS = 12
    MOST_BUCKETS = 1 << MOST_BITS


cdef struct Range:
    const int64_t* first
    Py_ssize_t count
    int64_t low  # No value is below this,
    int64_t high  # and none is above this.


# A ruler gives each value a position, so that the order is kept and the values lie about evenly.
cdef struct Ruler:
    int64_t gap  # Values first move this far towards zero, and stop there.
    uint64_t low  # Their distance is then measured from here.
    double bias  # If this is not zero, it is added, and the position is a logarithm of the sum.


cdef inline Range range_of(const int64_t* first, Py_ssize_t count) noexcept nogil:
    """The range of one or more values. Taking them in pairs halves the wait for each comparison."""
    cdef Range values = Range(first, count, first[count - 1], first[count - 1])
    cdef Py_ssize_t i
    for i in range(count // 2):
        values.low = min(values.low, min(first[2 * i], first[2 * i + 1]))
        values.high = max(values.high, max(first[2 * i], first[2 * i + 1]))
    return values


cdef inline int shift_for(uint64_t span, Py_ssize_t buckets) noexcept nogil:
    """The shift that divides positions up to `span` into about so many buckets, or two."""
    return max(bit_length(span) - max(min(bit_length(buckets), MOST_BITS), 1), 0)


cdef inline Ruler ruler_of(Range values) noexcept nogil:
    """A ruler that is judged by three of the values. Any ruler gives a true sort."""
    cdef int64_t low = values.low
    cdef int64_t high = values.high
    cdef int64_t a = values.first[0]
    cdef int64_t b = values.first[values.count // 2]
    cdef int64_t c = values.first[values.count - 1]
    cdef uint64_t doubling = 1ULL << 52  # A float's code grows by this when the float doubles.
    cdef uint64_t nearest = min(size_of(a) - 1, size_of(b) - 1, size_of(c) - 1)  # Zeros wrap.
    cdef uint64_t farthest = max(size_of(low), size_of(high))
    if low <= 0 <= high and 512 * doubling < nearest < farthest < nearest + 64 * doubling:
        # These look like the codes of floats, of which few but zero itself are near zero.
        gap = <int64_t>(nearest - 8 * doubling)
        return Ruler(gap, position(Ruler(gap, 0, 0), low), 0)

    cdef uint64_t span = <uint64_t>high - <uint64_t>low
    cdef uint64_t typical = <uint64_t>max(min(a, b), min(max(a, b), c)) - <uint64_t>low
    cdef bint has_long_tail = typical < span // 16 and span >> MOST_BITS and not span >> 63
    return Ruler(0, low, typical // 4 + 1 if has_long_tail else 0)


cdef inline uint64_t size_of(int64_t value) noexcept nogil:
    return value if value > 0 else -value


cdef inline uint64_t position(Ruler ruler, int64_t value) noexcept nogil:
    if ruler.gap:
        value -= max(-ruler.gap, min(value, ruler.gap))
    cdef int64_t distance = <uint64_t>value - ruler.low
    if ruler.bias:  # The bits of a float grow about as its logarithm does.
        return bits_of(distance + ruler.bias) - bits_of(ruler.bias)
    return distance
