# Decompresses Snappy, which most Parquet files use. pyarrow's build takes twice as long.
#
# After its size, the data is a series of elements. Each starts with a tag, whose lowest two bits
# are its kind. A literal has its bytes after it. A copy repeats bytes from some distance back in
# the output, and has that distance in the next 1, 2 or 4 bytes.

from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from mergeable.core.machine cimport load32, load64, store64
from mergeable.files.parquet.cursor cimport Cursor, bytes_left, take, take_number, take_varint


cdef enum:
    LITERAL = 0
    NEAR_COPY = 1  # Its tag also has three bits of the distance.
    FAR_COPY = 3
    LONGEST_SHORT = 60  # The tag of a longer literal says how many more bytes have its length.
    MARGIN = 128  # A literal and a copy touch fewer bytes than this, however much they move.
    MOST_GROWTH = 22  # Three bytes stand for 64 at most.


cdef struct Tags:
    # For each tag, these have its length, the part of the distance that is in it, and a mask for
    # the part that follows it. A literal and a far copy have no mask.
    uint8_t[256] lengths
    uint32_t[256] distances
    uint32_t[256] masks


cdef struct Output:
    uint8_t* start
    uint8_t* at
    uint8_t* stop


cdef inline bytes decompress_snappy(Cursor source, Py_ssize_t size):
    """The `size` bytes that some data stands for. Raises `ValueError` or `EOFError` if damaged."""
    if take_varint(&source) != size or not 0 < size <= MOST_GROWTH * bytes_left(&source):
        raise ValueError("a page does not have the size that its header says")
    cdef bytes result = PyBytes_FromStringAndSize(NULL, size)
    cdef uint8_t* start = result
    cdef Output output = Output(start, start, start + size)
    cdef Tags tags
    cdef int tag
    with nogil:
        for tag in range(256):
            tags.lengths[tag] = (tag >> 2 & 7) + 4 if tag & 3 == NEAR_COPY else (tag >> 2) + 1
            tags.distances[tag] = tag >> 5 << 8 if tag & 3 == NEAR_COPY else 0
            tags.masks[tag] = 0 if tag & 3 == FAR_COPY else (1 << 8 * (tag & 3)) - 1
        while output.at < output.stop:
            expand_usual(&source, &output, &tags)
            if output.at < output.stop:
                expand_one(&source, &output, &tags)
    if source.at < source.stop:
        raise ValueError("a page has too many bytes")
    return result


cdef inline void expand_usual(Cursor* source, Output* output, const Tags* tags) noexcept nogil:
    """Expand short literals and copies that do not overlap, while there is room to move more.

    Each round takes a copy, and any literal before it. A far copy or a second literal gets the
    distance 0, and so is left to `expand_one`.
    """
    if bytes_left(source) < MARGIN or output.stop - output.at < MARGIN:
        return
    cdef const uint8_t* at = source.at
    cdef const uint8_t* last_tag = source.stop - MARGIN
    cdef uint8_t* target = output.at
    cdef uint8_t* first_target = output.start
    cdef uint8_t* last_target = output.stop - MARGIN
    cdef uint64_t tag = at[0]
    cdef uint64_t length, distance
    cdef uint32_t following  # These are the four bytes after a copy's tag.
    while at <= last_tag and target <= last_target:
        if tag & 3 == LITERAL:
            length = (tag >> 2) + 1
            if length > LONGEST_SHORT:
                break
            move_at_least(target, at + 1, length)
            tag = at[1 + length]
            at += 1 + length
            target += length
        following = load32(at + 1)
        length = tags.lengths[tag]
        distance = tags.distances[tag] + (following & tags.masks[tag])
        if not length <= distance <= <uint64_t>(target - first_target):
            break
        if length <= 8:  # A wider load would more often have to wait for a recent store.
            store64(target, load64(target - distance))
        else:
            move_at_least(target, target - distance, length)
        at += 1 + (tag & 3)
        target += length
        tag = <uint8_t>(following >> 8 * (tag & 3))  # This comes sooner than a load would.
    source.at = at
    output.at = target


cdef inline void move_at_least(
    uint8_t* target, const uint8_t* origin, uint64_t length
) noexcept nogil:
    """Move 16 or 64 bytes. Those after the first `length` may overlap the target."""
    move_16(target, origin)
    if length > 16:
        move_16(target + 16, origin + 16)
        move_16(target + 32, origin + 32)
        move_16(target + 48, origin + 48)


cdef inline void move_16(uint8_t* target, const uint8_t* origin) noexcept nogil:
    cdef uint8_t[16] moved
    memcpy(moved, origin, 16)
    memcpy(target, moved, 16)


cdef inline int expand_one(Cursor* source, Output* output, const Tags* tags) except -1 nogil:
    """Expand an element of any kind, and touch no byte outside it."""
    cdef uint8_t tag = take(source, 1)[0]
    cdef int kind = tag & 3
    cdef uint64_t length = tags.lengths[tag]
    cdef uint64_t distance
    if kind == LITERAL and length > LONGEST_SHORT:
        length = take_number(source, length - LONGEST_SHORT) + 1
    if length > <uint64_t>(output.stop - output.at):
        raise ValueError("a page has too many bytes")
    if kind == LITERAL:
        memcpy(output.at, take(source, length), length)
    else:
        distance = tags.distances[tag] + take_number(source, 4 if kind == FAR_COPY else kind)
        if not 0 < distance <= <uint64_t>(output.at - output.start):
            raise ValueError("a page copies bytes from before its start")
        repeat(output.at, distance, length)
    output.at += length
    return 0


cdef inline void repeat(uint8_t* target, uint64_t distance, uint64_t length) noexcept nogil:
    """Copy forwards, so that a distance below the length repeats a pattern."""
    cdef uint8_t* stop = target + length
    cdef uint8_t* ahead
    if distance < 8 and length > 16:  # A pattern also repeats at any multiple of its length.
        ahead = target + 8
        while target < ahead:
            target[0] = (target - distance)[0]
            target += 1
        distance *= (7 + distance) // distance
    while distance >= 8 and stop - target >= 8:
        store64(target, load64(target - distance))
        target += 8
    while target < stop:
        target[0] = (target - distance)[0]
        target += 1
