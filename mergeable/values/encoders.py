"""Whole NumPy and Arrow arrays as `Keys`, the same as `identity.encode` gives for each item."""

from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from mergeable.core.arrays import INT64_MAX, Array, frozen
from mergeable.core.jit import i64, kernel
from mergeable.values import identity, ranges, times
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind
from mergeable.values.styles import NONE, Styles, style


def numpy_keys(array: Array) -> Keys:
    """The keys of an array of numbers, timestamps or durations in native byte order."""
    match array.dtype.kind:
        case "b":
            return Keys.of_words(Kind.INT, array.astype(np.int64), style("bool"))
        case "u" if array.itemsize == 8 and array.max(initial=0) > INT64_MAX:
            return Keys.of_words(
                np.where(array > INT64_MAX, Kind.UINT, Kind.INT), array, style("int")
            )
        case "i" | "u":
            return Keys.of_words(Kind.INT, frozen(array, np.int64), style("int"))
        case "f" if array.itemsize <= 8:
            kinds, words = np.empty(len(array), np.uint8), np.empty(len(array), np.int64)
            floats = frozen(array, np.float64)
            _classify_floats(floats, floats.view(np.int64), kinds, words)
            return Keys.of_words(kinds, words, style("float") if kinds.any() else NONE)
        case "M" | "m":
            missing = np.isnat(array)
            if missing.all():
                return Keys.of_nulls(len(array))
            return _tick_keys(*times.numpy_ticks(array), missing if missing.any() else None)
    raise identity.unsupported(str(array.dtype))


def arrow_keys(array: pa.Array, missing: Array | None) -> Keys:
    """The keys of a flat Arrow array, given where its nulls are."""
    kind, types = array.type, pa.types
    if array.null_count == len(array):
        return Keys.of_nulls(len(array))
    if types.is_string(kind) or types.is_large_string(kind):
        return _string_keys(Kind.TEXT, array).with_nulls(missing)
    if types.is_binary(kind) or types.is_large_binary(kind):
        return _string_keys(Kind.BYTES, array).with_nulls(missing)
    if types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind):
        return numpy_keys(arrow_numbers(array)).with_nulls(missing)
    if types.is_temporal(kind) and not types.is_interval(kind):
        zone = getattr(kind, "tz", None)
        return _tick_keys(*arrow_ticks(array), missing, style(zone) if zone else NONE)
    if types.is_decimal(kind):
        return _decimal_keys(array, missing)
    if types.is_fixed_size_binary(kind):
        return _fixed_size_keys(Kind.BYTES, array).with_nulls(missing)
    if kind == pa.uuid():
        return _fixed_size_keys(Kind.UUID, array.storage).with_nulls(missing)
    if getattr(kind, "extension_name", None) == "pandas.period":
        payloads = ranges.period_payloads(kind.freq, arrow_numbers(array.storage))
        offsets = np.arange(len(array) + 1) * payloads.shape[1]
        return Keys.of_bytes(Kind.PERIOD, offsets, payloads.ravel()).with_nulls(missing)
    if getattr(kind, "extension_name", None) == "pandas.interval":
        ends = [arrow_keys(end, arrow_missing(end)) for end in array.storage.flatten()]
        closed = Keys.of_pairs([identity.encode(kind.closed)]).take(np.zeros(len(array), np.int64))
        return Keys.of_tuples(len(array), [*ends, closed], Kind.INTERVAL).with_nulls(missing)
    raise identity.unsupported(f"{kind} (Arrow)")


def arrow_missing(array: pa.Array) -> Array | None:
    """Which slots of a flat Arrow array are null; None if none is."""
    if not array.null_count:
        return None
    if array.null_count == len(array):
        return np.ones(len(array), bool)
    return ~_bits(array, 0)


def arrow_numbers(array: pa.Array) -> Array:
    """The numbers in an Arrow array of integers, floats or booleans; arbitrary where null."""
    if pa.types.is_boolean(array.type):
        return _bits(array, 1)
    if pa.types.is_floating(array.type):
        return _fixed_width(array, "f")
    return _fixed_width(array, "u" if pa.types.is_unsigned_integer(array.type) else "i")


def arrow_ticks(array: pa.Array) -> tuple[Kind, Array, int]:
    """A temporal Arrow array as its kind, int64 counts, and the ticks in one count."""
    kind, counts = array.type, frozen(_fixed_width(array, "i"), np.int64)
    if pa.types.is_date(kind):
        return Kind.DATE, counts if kind == pa.date32() else counts // 86_400_000, 1
    scale = times.NANOSECONDS[kind.unit]
    if pa.types.is_timestamp(kind):
        return Kind.INSTANT if kind.tz else Kind.TIMESTAMP, counts, scale
    if pa.types.is_duration(kind):
        return Kind.DURATION, counts, scale
    return Kind.TIME, counts, scale


def _fixed_width(array: pa.Array, code: str) -> Array:
    dtype = np.dtype(f"{code}{array.type.byte_width}")
    return np.frombuffer(
        array.buffers()[1] or b"", dtype, len(array), array.offset * dtype.itemsize
    )


def _bits(array: pa.Array, buffer: int) -> Array:
    first, skipped = divmod(array.offset, 8)
    packed = np.frombuffer(array.buffers()[buffer] or b"", np.uint8)[first:]
    return np.unpackbits(packed, count=skipped + len(array), bitorder="little")[skipped:].view(bool)


def _string_keys(kind: Kind, array: pa.Array) -> Keys:
    _, offsets, data = array.buffers()
    width = 4 if array.type in (pa.string(), pa.binary()) else 8
    offsets = np.frombuffer(offsets, f"i{width}", len(array) + 1, array.offset * width)
    return Keys.of_bytes(kind, offsets, np.frombuffer(data or b"", np.uint8))


def _fixed_size_keys(kind: Kind, array: pa.Array) -> Keys:
    offsets = np.arange(array.offset, array.offset + len(array) + 1) * array.type.byte_width
    return Keys.of_bytes(kind, offsets, np.frombuffer(array.buffers()[1] or b"", np.uint8))


def _tick_keys(
    kind: Kind, counts: Array, scale: int, missing: Array | None, met: Styles = NONE
) -> Keys:
    if kind is Kind.TIME and scale == 1:  # Python's times stop at microseconds
        counts, scale = counts // 1000, 1000
    keys = Keys.of_words(kind, counts if scale == 1 else counts * scale, met)
    limit = INT64_MAX // scale
    if scale > 1 and (counts.min() < -limit or counts.max() > limit):
        far = (counts < -limit) | (counts > limit)  # before 1677 or after 2262
        rows = np.flatnonzero(far if missing is None else far & ~missing)
        distinct, inverse = np.unique(counts[rows], return_inverse=True)
        wide = Keys.of_pairs(
            [(kind, identity.signed(count * scale)) for count in distinct.tolist()]
        )
        keys = Keys.scatter(
            len(counts), [(np.arange(len(counts)), keys), (rows, wide.take(inverse))]
        )
    return keys.with_nulls(missing)


def _decimal_keys(array: pa.Array, missing: Array | None) -> Keys:
    size, scale = len(array), array.type.scale
    if array.type.byte_width < 16:
        array = array.cast(pa.decimal128(18, scale))
    width = array.type.byte_width // 8
    limbs = np.frombuffer(array.buffers()[1], np.int64, size * width, 8 * width * array.offset)
    limbs = limbs.reshape(size, width)
    narrow = (limbs[:, 1:] == (limbs[:, :1] >> 63)).all(axis=1) & (0 <= scale <= 27)
    kinds, words = np.empty(size, np.uint8), np.empty((size, 2), np.int64)
    _classify_decimals(frozen(limbs[:, 0]), min(max(scale, 0), 27), kinds, words)

    used = np.ones((size, 2), bool)
    used[:, 0] = kinds == Kind.DECIMAL  # only these have an exponent before the coefficient
    offsets = 8 * np.concatenate([[0], np.cumsum(used.sum(axis=1))])
    keys = Keys.of_bytes(kinds, offsets, words[used].view(np.uint8), style("decimal"))
    rows = np.flatnonzero(~narrow if missing is None else ~narrow & ~missing)
    if len(rows):  # more than 18 digits, which take Python's arithmetic
        decimals: list[Decimal] = array.take(rows).to_pylist()
        wide = Keys.of_pairs(list(map(identity.encode, decimals)))
        keys = Keys.scatter(size, [(np.arange(size), keys), (rows, wide)])
    return keys.with_nulls(missing)


_NULL, _INT, _UINT, _FLOAT, _DECIMAL = map(int, list(Kind)[:5])


@kernel
def _classify_floats(floats: Array, bits: Array, kinds: Array, words: Array) -> None:
    for i in range(len(floats)):
        x = floats[i]
        if x != np.floor(x) or not -(2.0**63) <= x < 2.0**64:
            kinds[i], words[i] = _FLOAT if x == x else _NULL, bits[i]
        elif x < 2.0**63:
            kinds[i], words[i] = _INT, i64(x)
        else:
            kinds[i], words[i] = _UINT, i64(x - 2.0**64)


@kernel
def _classify_decimals(coefficients: Array, scale: int, kinds: Array, words: Array) -> None:
    for i in range(len(coefficients)):
        coefficient, places = coefficients[i], scale
        while places and coefficient % 10 == 0:
            coefficient, places = coefficient // 10, places - 1
        fives: Any = 1
        for _ in range(places):
            fives *= 5
        if not places:
            kinds[i], words[i, 1] = _INT, coefficient
        elif coefficient % fives == 0 and abs(coefficient // fives) < 2**53:
            exact = np.float64(coefficient // fives) / np.float64(1 << places)
            kinds[i], words[i, 1] = _FLOAT, np.float64(exact).view(np.int64)
        else:
            kinds[i], words[i, 0], words[i, 1] = _DECIMAL, -places, coefficient
