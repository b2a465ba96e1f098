"""The protobuf message `ExponentialHistogramDataPoint`, to and from `Points`."""

from libc.math cimport NAN, isnan
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memset

from mergeable.codec.cursors cimport Buffer, Cursor
from mergeable.codec.varints cimport read_varint, unzigzag, varint_length, zigzag
from mergeable.core.machine cimport bits_of, load64, trailing_zeros

import numpy as np

from mergeable.interop.otlp.points import NO_RECORDED_VALUE, ONE_POINT, Points


cdef enum:  # These wire types say how a field's value is written.
    VARINT = 0
    WORD = 1
    SIZED = 2
    HALF_WORD = 5

cdef enum:  # These are the numbers of a point's fields.
    ATTRIBUTES = 1
    START_TIME, TIME, COUNT, SUM, SCALE, ZERO_COUNT, POSITIVE, NEGATIVE, FLAGS, EXEMPLARS
    MIN, MAX, ZERO_THRESHOLD
    FIELD_LIMIT

cdef enum:  # These are the fields of the message `Buckets`, which holds those of one sign.
    OFFSET = 1
    BUCKET_COUNTS = 2


cdef struct Field:
    uint64_t number
    int wire
    uint64_t value
    Cursor content  # A sized field has this in place of a value.


# The buckets of one sign may come in several messages, whose counts follow one another.
cdef struct Side:
    int64_t point
    int64_t sign
    int64_t offset  # This is the index of the first bucket.
    int64_t seen  # So many counts have come.


cdef struct Listed:  # This is a bucket that is not empty.
    int64_t point
    int64_t sign
    int64_t index  # Until its point has been read to the end, this lacks its side's offset.
    uint64_t count


cdef bint next_field(Cursor* message, Field* field) noexcept nogil:
    """Read a field, and return whether it is well formed."""
    cdef uint64_t tag
    cdef const uint8_t* at = read_varint(message.at, message.stop, &tag)
    if at == NULL:
        return False
    field.number = tag >> 3
    field.wire = tag & 7
    field.value = 0
    if field.wire in (VARINT, SIZED):
        at = read_varint(at, message.stop, &field.value)
    elif field.wire not in (WORD, HALF_WORD):
        return False
    cdef uint64_t length = 8 if field.wire == WORD else 4 if field.wire == HALF_WORD else 0
    if field.wire == SIZED:
        length = field.value
    if at == NULL or not field.number or length > <uint64_t>(message.stop - at):
        return False
    if field.wire == WORD:
        field.value = load64(at)
    field.content = Cursor(at, at + length)
    message.at = at + length
    return True


cdef inline int wire_of(uint64_t number) noexcept nogil:
    if number in (ATTRIBUTES, POSITIVE, NEGATIVE, EXEMPLARS):
        return SIZED
    return VARINT if number in (SCALE, FLAGS) else WORD


def from_protobuf(blobs):
    cdef const uint8_t[::1] data = blobs.data
    cdef const int64_t[:] firsts = blobs.firsts
    cdef const int64_t[:] sizes = blobs.sizes
    # A point's row has the value of each field by its number.
    fields = np.zeros((len(blobs), FIELD_LIMIT), np.uint64)
    cdef uint64_t[:, ::1] rows = fields
    cdef Buffer buckets = Buffer()
    cdef Py_ssize_t point
    cdef Cursor message
    cdef bint is_sound = True
    with nogil:
        for point in range(rows.shape[0]):
            rows[point, <int>MIN] = rows[point, <int>MAX] = bits_of(NAN)
            if is_sound and sizes[point]:
                message.at = &data[firsts[point]]
                message.stop = message.at + sizes[point]
                is_sound = read_point(message, point, &rows[point, 0], buckets)
    blobs.require(is_sound, "the bytes are no ExponentialHistogramDataPoint in protobuf")
    # Any message that is a list of others, as a whole export is, looks like a point's attributes.
    blobs.require((fields[:, 0] > 0) | (blobs.sizes == 0), ONE_POINT)

    numbers = fields.view(np.int64).T
    reals = fields.view(np.float64).T
    recorded = numbers[FLAGS] & NO_RECORDED_VALUE == 0
    listed = buckets.as_array(np.int64).reshape(-1, 4)
    if not recorded.all():
        listed = listed[recorded[listed[:, 0]]]
    owners, signs, indices, weights = listed.T
    return Points(
        counts=numbers[COUNT] * recorded,
        scales=numbers[SCALE],
        zero_counts=numbers[ZERO_COUNT] * recorded,
        zero_thresholds=reals[ZERO_THRESHOLD],
        lows=reals[MIN],
        highs=reals[MAX],
        owners=owners,
        signs=signs,
        indices=indices,
        weights=weights,
    )


cdef bint read_point(
    Cursor message, Py_ssize_t point, uint64_t* row, Buffer buckets
) except -1 nogil:
    """Fill a point's row. No field has the number 0, so that entry says whether the point has any
    field but attributes. Returns whether the message is well formed.
    """
    cdef Side positive = Side(point, 1, 0, 0)
    cdef Side negative = Side(point, -1, 0, 0)
    cdef Py_ssize_t i, first = buckets.length // sizeof(Listed)
    cdef Field field
    while message.at < message.stop:
        if not next_field(&message, &field):
            return False
        row[0] |= field.number != ATTRIBUTES
        if field.number >= FIELD_LIMIT:
            continue
        if field.wire != wire_of(field.number):
            return False
        row[field.number] = field.value
        if field.number in (POSITIVE, NEGATIVE):
            side = &positive if field.number == POSITIVE else &negative
            if not read_buckets(field.content, side, buckets):
                return False
    row[<int>SCALE] = unzigzag(<uint32_t>row[<int>SCALE])
    cdef Listed* listed = <Listed*>buckets.memory
    for i in range(first, buckets.length // sizeof(Listed)):
        listed[i].index += positive.offset if listed[i].sign > 0 else negative.offset
    return True


cdef bint read_buckets(Cursor message, Side* side, Buffer buckets) except -1 nogil:
    cdef Field field
    while message.at < message.stop:
        if not next_field(&message, &field):
            return False
        if field.number == OFFSET and field.wire != SIZED:
            side.offset = unzigzag(<uint32_t>field.value)
        elif field.number == BUCKET_COUNTS and field.wire != SIZED:
            note_count(side, field.value, buckets)
        elif field.number == BUCKET_COUNTS and not read_packed(field.content, side, buckets):
            return False
    return True


cdef bint read_packed(Cursor counts, Side* side, Buffer buckets) except -1 nogil:
    """Read counts that lie end to end. Each zero is a zero byte, and most counts may be zero."""
    cdef const uint8_t* at = counts.at
    cdef const uint8_t* first
    cdef uint64_t count
    while at < counts.stop:
        if not at[0]:
            first = at
            at = past_zeros(at, counts.stop)
            side.seen += at - first
            continue
        at = read_varint(at, counts.stop, &count)
        if at == NULL:
            return False
        note_count(side, count, buckets)
    return True


cdef inline const uint8_t* past_zeros(const uint8_t* at, const uint8_t* stop) noexcept nogil:
    while stop - at >= 8:
        if load64(at):
            return at + trailing_zeros(load64(at)) // 8
        at += 8
    while at < stop and not at[0]:
        at += 1
    return at


cdef inline int note_count(Side* side, uint64_t count, Buffer buckets) except -1 nogil:
    if count:
        (<Listed*>buckets.room(sizeof(Listed)))[0] = Listed(side.point, side.sign, side.seen, count)
        buckets.length += sizeof(Listed)
    side.seen += 1
    return 0


def to_protobuf(points):
    """The bounds and the bytes of a message for each point, whose buckets ascend by value."""
    cdef const int64_t[:] counts = points.counts
    cdef const int64_t[:] scales = points.scales
    cdef const int64_t[:] zero_counts = points.zero_counts
    cdef const double[:] zero_thresholds = points.zero_thresholds
    cdef const double[:] lows = points.lows
    cdef const double[:] highs = points.highs
    cdef const int64_t[:] indices = points.indices
    cdef const int64_t[:] weights = points.weights
    # Point p has negative buckets from `cuts[2p]`, and positive ones from `cuts[2p + 1]`.
    cdef const Py_ssize_t[:] cuts = np.searchsorted(
        2 * points.owners + (points.signs > 0), np.arange(2 * len(counts) + 1)
    )
    cdef int64_t[::1] bounds = np.zeros(len(counts) + 1, np.int64)
    cdef Buffer out = Buffer()
    cdef Py_ssize_t p
    with nogil:
        for p in range(counts.shape[0]):
            put_head(out, SCALE, VARINT, zigzag(scales[p]))
            put_buckets(out, POSITIVE, indices, weights, cuts[2 * p + 1], cuts[2 * p + 2])
            put_buckets(out, NEGATIVE, indices, weights, cuts[2 * p + 1] - 1, cuts[2 * p] - 1)
            if zero_counts[p]:
                put_word(out, ZERO_COUNT, zero_counts[p])
            if zero_thresholds[p]:
                put_word(out, ZERO_THRESHOLD, bits_of(zero_thresholds[p]))
            if not isnan(lows[p]):
                put_word(out, MIN, bits_of(lows[p]))
            if not isnan(highs[p]):
                put_word(out, MAX, bits_of(highs[p]))
            put_word(out, COUNT, counts[p])
            bounds[p + 1] = out.length
    return np.asarray(bounds), out.as_array(np.uint8)


cdef int put_buckets(
    Buffer out,
    int number,
    const int64_t[:] indices,
    const int64_t[:] weights,
    Py_ssize_t first,
    Py_ssize_t stop,
) except -1 nogil:
    """Write the buckets of one sign, going away from zero, with a zero for each empty one."""
    if first == stop:
        return 0
    cdef Py_ssize_t step = 1 if stop > first else -1
    cdef Py_ssize_t i, empty
    cdef uint64_t offset = zigzag(indices[first])
    cdef uint64_t packed = indices[stop - step] - indices[first] + 1
    for i in range(min(first, stop - step), max(first, stop - step) + 1):
        packed += varint_length(weights[i]) - 1
    put_head(out, number, SIZED, 2 + varint_length(offset) + varint_length(packed) + packed)
    put_head(out, OFFSET, VARINT, offset)
    put_head(out, BUCKET_COUNTS, SIZED, packed)
    i = first
    while i != stop:
        empty = indices[i] - indices[i - step] - 1 if i != first else 0
        memset(out.room(empty), 0, empty)
        out.length += empty
        out.put_varint(weights[i])
        i += step
    return 0


cdef inline int put_head(Buffer out, int number, int wire, uint64_t value) except -1 nogil:
    """Write a varint field, or the tag and the length of a sized one."""
    out.put_varint(number << 3 | wire)
    return out.put_varint(value)


cdef inline int put_word(Buffer out, int number, uint64_t word) except -1 nogil:
    out.put_varint(number << 3 | WORD)
    return out.put_word(word)
