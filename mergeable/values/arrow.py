"""Chooses the layout of a flat Arrow array, as `inplace.py` does for NumPy's.

Importing this module imports pyarrow, so only code that has an Arrow array in hand does it.
"""

import numpy as np
import pyarrow as pa

from mergeable.core.arrays import Array
from mergeable.values import inplace, layouts, ranges, times
from mergeable.values.inplace import NO_NULLS, InPlace, keys_of, valid_bits
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind
from mergeable.values.numbers import fit_one_word
from mergeable.values.scalars import unsupported
from mergeable.values.strings import Strings, Views
from mergeable.values.styles import NONE, Styles, style

_MOST_PLACES = 27  # The layout of decimals takes at most so many places.
_STRING_KINDS = {
    pa.string().id: Kind.TEXT,
    pa.large_string().id: Kind.TEXT,
    pa.binary().id: Kind.BYTES,
    pa.large_binary().id: Kind.BYTES,
}
_VIEW_KINDS = {pa.string_view().id: Kind.TEXT, pa.binary_view().id: Kind.BYTES}


def of_arrow(array: pa.Array) -> InPlace | None:
    """The layout of an array that has a value and is not of plain numbers.

    There is none for lists, intervals, decimals of many places, and long ones of 256 bits.
    """
    if array.null_count == len(array):
        return None
    dtype = array.type
    valid = arrow_valid(array)
    if dtype.id in _STRING_KINDS:
        return Strings(*string_buffers(array), valid, _STRING_KINDS[dtype.id])
    if dtype.id in _VIEW_KINDS:
        return Views(_views(array), valid, _VIEW_KINDS[dtype.id], array.buffers()[2:])
    if pa.types.is_temporal(dtype) and not pa.types.is_interval(dtype):
        return inplace.of_ticks(*arrow_ticks(array), valid)
    if pa.types.is_decimal(dtype):
        limbs = decimal_limbs(array)
        fits = 0 <= dtype.scale <= _MOST_PLACES and (limbs.shape[1] <= 2 or fit_one_word(limbs))
        return layouts.Decimals(limbs, valid, dtype.scale) if fits else None
    if pa.types.is_fixed_size_binary(dtype):
        return _of_byte_rows(Kind.BYTES, _byte_rows(array), valid)
    if extension_name(dtype) == "arrow.uuid":
        return _of_byte_rows(Kind.UUID, _byte_rows(array.storage), valid)
    if extension_name(dtype) == "pandas.period":
        payloads = ranges.period_payloads(dtype.freq, arrow_numbers(array.storage))
        return _of_byte_rows(Kind.PERIOD, payloads, valid)
    return None


def arrow_keys(array: pa.Array) -> Keys:
    """The identity of each value in an array that is not nested."""
    dtype = array.type
    if array.null_count == len(array):
        return Keys.of_nulls(len(array))
    if is_number(dtype):
        return inplace.numpy_keys(arrow_numbers(array), arrow_missing(array))
    if pa.types.is_decimal(dtype):
        return _decimal_keys(array)
    if extension_name(dtype) == "pandas.interval":
        closed = Keys.of_objects([dtype.closed]).take(np.zeros(len(array), np.int64))
        fields = [*map(arrow_keys, array.storage.flatten()), closed]
        return Keys.of_tuples(len(array), fields, Kind.INTERVAL).with_nulls(arrow_missing(array))
    if (values := of_arrow(without_views(array) if is_view(dtype) else array)) is None:
        raise unsupported(f"{dtype} (Arrow)")
    return keys_of(values, arrow_styles(dtype))


def arrow_styles(dtype: pa.DataType) -> Styles:
    """The styles of the values of a type that `of_arrow` takes."""
    label = "decimal" if pa.types.is_decimal(dtype) else getattr(dtype, "tz", None)
    return style(label) if label else NONE


def _decimal_keys(array: pa.Array) -> Keys:
    if (values := of_arrow(array)) is not None:
        return keys_of(values, style("decimal"))
    limbs = decimal_limbs(array)
    places = array.type.scale
    # Nulls and wide coefficients go through Python's objects.
    is_left = (limbs[:, 1:] != limbs[:, :1] >> 63).any(axis=1) | (not 0 <= places <= _MOST_PLACES)
    if (missing := arrow_missing(array)) is not None:
        is_left |= missing
    if is_left.all():
        return Keys.of_objects(array.to_pylist())
    narrow = keys_of(layouts.Decimals(limbs, valid_bits(is_left), places), style("decimal"))
    rows = np.flatnonzero(is_left)
    return narrow.replaced(rows, Keys.of_objects(array.take(rows).to_pylist()))


def _of_byte_rows(kind: Kind, rows: Array, valid: Array) -> InPlace:
    offsets = np.arange(len(rows) + 1) * rows.shape[1]
    return Strings(offsets, rows.ravel(), valid, kind)


# Types


def is_number(dtype: pa.DataType) -> bool:
    """Whether a type is of integers, floats or booleans."""
    types = pa.types
    return bool(types.is_integer(dtype) or types.is_floating(dtype) or types.is_boolean(dtype))


def is_view(dtype: pa.DataType) -> bool:
    return dtype.id in _VIEW_KINDS


def extension_name(dtype: pa.DataType) -> str | None:
    return getattr(dtype, "extension_name", None)


# Buffers


def arrow_valid(array: pa.Array) -> Array:
    """The bitmap of the rows that are not null, as `InPlace` takes it."""
    if not array.null_count:
        return NO_NULLS
    return inplace.aligned_bits(_bytes(array, 0), array.offset, len(array))


def arrow_missing(array: pa.Array) -> Array | None:
    """Which rows are null; None if none is."""
    if not array.null_count:
        return None
    return np.ones(len(array), bool) if array.null_count == len(array) else ~_bits(array, 0)


def arrow_numbers(array: pa.Array) -> Array:
    """The numbers in an array of integers, floats or booleans; arbitrary where null."""
    if pa.types.is_boolean(array.type):
        return _bits(array, 1)
    if pa.types.is_floating(array.type):
        return fixed_width(array, "f")
    return fixed_width(array, "u" if pa.types.is_unsigned_integer(array.type) else "i")


def arrow_ticks(array: pa.Array) -> tuple[Kind, Array, int]:
    """A temporal array as its kind, its counts, and the ticks in one count."""
    dtype = array.type
    counts = fixed_width(array, "i")
    if pa.types.is_date(dtype):
        return Kind.DATE, counts if dtype == pa.date32() else counts // 86_400_000, 1
    scale = times.NANOSECONDS[dtype.unit]
    if pa.types.is_timestamp(dtype):
        return Kind.INSTANT if dtype.tz else Kind.TIMESTAMP, counts, scale
    if pa.types.is_duration(dtype):
        return Kind.DURATION, counts, scale
    if dtype.unit == "ns":  # Python's times of day stop at microseconds.
        return Kind.TIME, counts // 1000, 1000
    return Kind.TIME, counts, scale


def fixed_width(array: pa.Array, code: str) -> Array:
    """The values as NumPy's numbers of their width, and of the sort that `code` names."""
    return _byte_rows(array).ravel().view(f"{code}{array.type.byte_width}")


def string_buffers(array: pa.Array) -> tuple[Array, Array]:
    """The offsets and the data of an array of strings or bytes."""
    width = 4 if array.type in (pa.string(), pa.binary()) else 8
    offsets = np.frombuffer(array.buffers()[1], f"i{width}", len(array) + 1, array.offset * width)
    return offsets, _bytes(array, 2)


def decimal_limbs(array: pa.Array) -> Array:
    """The coefficients of an array of decimals, as a row of words each."""
    if array.type.byte_width < 8:
        array = array.cast(pa.decimal128(18, array.type.scale))
    return _byte_rows(array).view(np.int64)


def without_views(array: pa.Array, rows: Array | None = None) -> pa.Array:
    """String or binary views, or some, as a large string or binary array. Arrow casts them slowly,
    and cannot take from them.
    """
    if rows is None:
        views = _views(array)
        valid = arrow_valid(array)
    else:
        views = _views(array).take(rows, axis=0)
        missing = arrow_missing(array)
        valid = valid_bits(None if missing is None else missing[rows])
    offsets, data = Views(views, valid, Kind.BYTES, array.buffers()[2:]).end_to_end()
    dtype = pa.large_string() if array.type == pa.string_view() else pa.large_binary()
    return array_of(dtype, len(views), valid, offsets, data)


def array_of(dtype: pa.DataType, size: int, valid: Array, *buffers: Array) -> pa.Array:
    """An Arrow array that shares the memory of NumPy's."""
    bitmap = pa.py_buffer(valid) if len(valid) else None
    return pa.Array.from_buffers(dtype, size, [bitmap, *map(pa.py_buffer, buffers)])


def _bytes(array: pa.Array, buffer: int) -> Array:
    return np.frombuffer(array.buffers()[buffer] or b"", np.uint8)


def _bits(array: pa.Array, buffer: int) -> Array:
    first, skipped = divmod(array.offset, 8)
    bits = np.unpackbits(_bytes(array, buffer)[first:], None, skipped + len(array), "little")
    return bits[skipped:].view(bool)


def _byte_rows(array: pa.Array, width: int | None = None) -> Array:
    """The bytes of each value in an array of fixed width, as a row."""
    width = width or array.type.byte_width
    start = array.offset * width
    return _bytes(array, 1)[start : start + len(array) * width].reshape(len(array), width)


def _views(array: pa.Array) -> Array:
    """The views of an array, as a row of two words each."""
    return _byte_rows(array, 16).view(np.uint64)
