"""OpenTelemetry's exponential histogram data points: as protobuf bytes, or as named fields."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from mergeable.codec.cursors import Writer
from mergeable.core.arrays import Array, run_sums, starts
from mergeable.core.errors import BadTypeError, FormatError
from mergeable.core.jit import address, i64, inline, kernel, load64, u64
from mergeable.core.varints import read_varint
from mergeable.interop.blobs import Blobs

WHAT = "exponential histogram"

# The fields' numbers in ExponentialHistogramDataPoint, and in its Buckets.
_COUNT, _SCALE, _ZERO_COUNT, _POSITIVE, _NEGATIVE, _FLAGS = 4, 6, 7, 8, 9, 10
_MIN, _MAX, _ZERO_THRESHOLD = 12, 13, 14
_OFFSET, _BUCKET_COUNTS = 1, 2
_VARINT, _WORD, _SIZED, _HALF_WORD = 0, 1, 2, 5  # how a field's value is written
_WIRE = np.array([-1, _SIZED, *[_WORD] * 4, _VARINT, _WORD, _SIZED, _SIZED, _VARINT, _SIZED])
_WIRE = np.append(_WIRE, [_WORD] * 3)
_NO_RECORDED_VALUE = 1
_ONE_POINT = "expected one of a metric's dataPoints (tables.read_otlp reads a whole request)"
_FIELDS = "attributes startTimeUnixNano timeUnixNano count sum scale zeroCount positive negative"
_FIELDS += " flags exemplars min max zeroThreshold"
_FIELDS_OF_OTHER_POINTS = "bucketCounts explicitBounds quantileValues asDouble asInt"


class Points(NamedTuple):
    """An entry for each point, and then for each bucket that is not empty."""

    counts: Array
    scales: Array
    zero_counts: Array
    zero_thresholds: Array
    lows: Array  # NaN where it is not given
    highs: Array
    owners: Array  # ascending
    signs: Array
    indices: Array
    weights: Array


def from_protobuf(blobs: Blobs) -> Points:
    words = np.zeros((len(_WIRE), len(blobs)), u64)
    words[[_MIN, _MAX]] = np.array(np.nan).view(u64)
    buckets, stops = np.empty((3, blobs.sizes.sum()), np.int64), blobs.firsts + blobs.sizes
    found = _parse(blobs.data, blobs.firsts, stops, words, buckets)
    blobs.require(found >= 0, "the bytes are no ExponentialHistogramDataPoint in protobuf")
    # Any message that is a list of others, as a whole export is, looks like a point's attributes.
    blobs.require(words[0].astype(bool) | (blobs.sizes == 0), _ONE_POINT)
    owners, places, weights = buckets[:, :found]
    negative, numbers, reals = places & 1, words.view(np.int64), words.view(np.float64)
    indices = _signed(words[_POSITIVE + negative, owners]) + (places >> 1)
    recorded = numbers[_FLAGS] & _NO_RECORDED_VALUE == 0
    listed = owners, 1 - 2 * negative, indices, weights
    return Points(
        numbers[_COUNT] * recorded,
        _signed(words[_SCALE]),
        numbers[_ZERO_COUNT] * recorded,
        *reals[[_ZERO_THRESHOLD, _MIN, _MAX]],
        *(listed if recorded.all() else (column[recorded[owners]] for column in listed)),
    )


def to_protobuf(points: Points) -> tuple[Array, Array]:
    """The bounds and the bytes of a message for each point. Its buckets must all differ."""
    writer, everyone = Writer(len(points.counts)), np.ones(len(points.counts), np.int64)
    writer.varints(everyone * (_SCALE << 3))
    writer.varints(_zigzag(points.scales))
    for number, sign in (_POSITIVE, 1), (_NEGATIVE, -1):
        _write_buckets(writer, number, points, np.flatnonzero(points.signs == sign))
    for number, values, given in [
        (_ZERO_COUNT, points.zero_counts, points.zero_counts > 0),
        (_ZERO_THRESHOLD, points.zero_thresholds, points.zero_thresholds > 0),
        (_MIN, points.lows, ~np.isnan(points.lows)),
        (_MAX, points.highs, ~np.isnan(points.highs)),
        (_COUNT, points.counts, everyone > 0),
    ]:
        writer.lists(np.full(given.sum(), number << 3 | _WORD, np.uint8), given)
        writer.lists(values[given], given)
    return writer.finish()


def from_fields(points: Sequence[Any]) -> Points:
    """Objects of the SDK, or dicts as in OTLP's JSON, where counts may be strings."""
    for point in points:
        _require_point(point)
    try:
        return _from_fields([point if is_recorded(point) else {} for point in points])
    except (TypeError, ValueError, OverflowError) as error:
        raise FormatError(f"not a valid {WHAT}: a field is malformed ({error})") from None


def is_recorded(point: Any) -> bool:
    """A point without a recorded value only marks that its series has ended."""
    return not whole(field(point, "flags")) & _NO_RECORDED_VALUE


def field(holder: Any, name: str, default: Any = 0) -> Any:
    """A field of an object or a dict. JSON has the name in camel case, and may have a null."""
    if isinstance(holder, Mapping):
        value = holder.get(name, holder.get(_camel_case(name)))
    else:
        value = getattr(holder, name, None)
    return default if value is None else value


def whole(number: Any) -> int:
    """An integer field. JSON may have it as text, and with an exponent."""
    if isinstance(number, str):
        try:
            return int(number)
        except ValueError:
            number = float(number)
    if number != int(number):
        raise ValueError(f"{number} is not whole")
    return int(number)


def _from_fields(points: Sequence[Any]) -> Points:
    def column(name: str, convert: Any, dtype: Any, default: Any = 0) -> Array:
        return np.array([convert(field(point, name, default)) for point in points], dtype)

    sides = [field(point, name, {}) for point in points for name in ("positive", "negative")]
    offsets = np.array([whole(field(side, "offset")) for side in sides], np.int32)
    lists = [field(side, "bucket_counts", []) for side in sides]
    if any(isinstance(counts, str | Mapping) for counts in lists):
        raise TypeError("bucketCounts is no list")
    counts = np.array(list(map(whole, chain.from_iterable(lists))), np.int64)
    bounds = starts(np.array(list(map(len, lists)), np.int64))
    used = np.flatnonzero(counts)
    side = np.searchsorted(bounds, used, "right") - 1
    return Points(
        counts=column("count", whole, np.int64),
        scales=column("scale", whole, np.int32).astype(np.int64),
        zero_counts=column("zero_count", whole, np.int64),
        zero_thresholds=column("zero_threshold", float, np.float64),
        lows=column("min", float, np.float64, math.nan),
        highs=column("max", float, np.float64, math.nan),
        owners=side // 2,
        signs=1 - 2 * (side % 2),
        indices=offsets[side] + (used - bounds[side]),
        weights=counts[used],
    )


def _require_point(point: Any) -> None:
    """The protocol has readers ignore unknown fields, and any field may be left out. So other
    things would pass for an empty point, unless they are told by the fields that they do have.
    """
    if not isinstance(point, Mapping):
        if not hasattr(point, "positive"):
            raise BadTypeError(f"expected one {WHAT} data point, not {type(point).__name__}")
        return
    names = [_camel_case(str(name)) for name in point]
    odd = [name for name in names if name in _FIELDS_OF_OTHER_POINTS.split()]
    if not odd and set(names).isdisjoint(_FIELDS.split()):
        odd = names
    if odd:
        raise FormatError(f"not a valid {WHAT}: it has {odd[0]!r:.60}; {_ONE_POINT}")


@lru_cache(256)
def _camel_case(name: str) -> str:
    first, *rest = name.split("_")
    return first + "".join(word.title() for word in rest)


def _signed(words: Array) -> Array:
    """Of sint32 fields."""
    low = (words & 0xFFFFFFFF).astype(np.int64)
    return low >> 1 ^ -(low & 1)


def _zigzag(numbers: Array) -> Array:
    return numbers << 1 ^ numbers >> 63


def _varint_sizes(numbers: Array) -> Array:
    return 1 + np.searchsorted(1 << np.arange(7, 63, 7), numbers, "right")


def _write_buckets(writer: Writer, number: int, points: Points, some: Array) -> None:
    """Those of one sign. The message lists every count from the first bucket to the last."""
    owners, indices = points.owners[some], points.indices[some]
    firsts = np.flatnonzero(np.diff(owners, prepend=-1))
    offsets, spans = np.zeros((2, len(points.counts)), np.int64)
    offsets[owners[firsts]] = lowest = np.minimum.reduceat(indices, firsts)
    spans[owners[firsts]] = np.maximum.reduceat(indices, firsts) - lowest + 1
    counts, bounds = np.zeros(spans.sum(), np.int64), starts(spans)
    counts[bounds[owners] + indices - offsets[owners]] = points.weights[some]
    packed = run_sums(_varint_sizes(counts), bounds)
    whole = 2 + _varint_sizes(_zigzag(offsets)) + _varint_sizes(packed) + packed
    tags = number << 3 | _SIZED, _OFFSET << 3, _BUCKET_COUNTS << 3 | _SIZED
    for tag, value in zip(tags, (whole, _zigzag(offsets), packed), strict=True):
        writer.varints(np.full(len(firsts), tag), spans > 0)
        writer.varints(value[spans > 0], spans > 0)
    writer.varints(counts, spans)


@inline
def _next_field(at: int, stop: int) -> tuple[int, int, Any, int]:
    """Its number, its wire type, its value or length, and the address after those.

    The address is past `stop` if the field is malformed.
    """
    tag, at = read_varint(at, stop)
    number, wire, value = i64(tag >> u64(3)), i64(tag & u64(7)), u64(0)
    if wire in (_VARINT, _SIZED):
        value, at = read_varint(at, stop)
    elif wire == _WORD and at + 8 <= stop:
        value, at = load64(at), at + 8
    else:
        at = at + 4 if wire == _HALF_WORD else stop + 1
    if not number or (wire == _SIZED and value > u64(stop - at)):
        at = stop + 1
    return number, wire, value, at


@kernel
def _parse(data: Array, firsts: Array, stops: Array, words: Array, buckets: Array) -> int:
    """Returns how many buckets it listed, or -1 for a malformed message.

    A row of `words` is for the field of that number; for `Buckets`, it is their offset. Row 0
    says whether there is any field but attributes. A bucket is its point, twice its place plus one
    if it is negative, and its count.
    """
    found = 0
    for r in range(len(firsts)):
        at, stop = address(data) + firsts[r], address(data) + stops[r]
        positive, negative = 0, 1  # the next places
        while at < stop:
            number, wire, value, at = _next_field(at, stop)
            if at > stop or (number < len(_WIRE) and wire != _WIRE[number]):
                return -1
            end = at + i64(value) if wire == _SIZED else at
            if number in (_POSITIVE, _NEGATIVE):
                place = positive if number == _POSITIVE else negative
                found, place = _parse_buckets(at, end, r, place, words[number], buckets, found)
                if found < 0:
                    return -1
                positive, negative = (positive, place) if place & 1 else (place, negative)
            elif number < len(_WIRE):
                words[number, r] = value
            words[0, r] |= u64(number > 1)
            at = end
    return found


@inline
def _parse_buckets(
    at: int, stop: int, point: int, place: int, offsets: Array, buckets: Array, found: int
) -> tuple[int, int]:
    packed_until = at
    while at < stop:
        if at + 8 <= packed_until and not load64(at):  # most buckets of a small point are empty
            at, place = at + 8, place + 16
            continue
        if at < packed_until:
            number, wire = _BUCKET_COUNTS, _VARINT
            value, at = read_varint(at, packed_until)
            at = at if at <= packed_until else stop + 1
        else:
            number, wire, value, at = _next_field(at, stop)
        if at > stop:
            return -1, place
        if wire == _SIZED and number == _BUCKET_COUNTS:
            packed_until = at + i64(value)
        elif wire == _SIZED:
            at += i64(value)
        elif number == _OFFSET:
            offsets[point] = value
        elif number == _BUCKET_COUNTS:
            buckets[0, found], buckets[1, found], buckets[2, found] = point, place, i64(value)
            found, place = found + (value > 0), place + 2
    return found, place
