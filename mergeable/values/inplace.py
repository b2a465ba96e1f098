"""Chooses the layout in which an array of a common type is hashed without being copied.

Each `of_` function gives None for an array that only `encoders` can convert. `valid` is always a
bitmap as `InPlace` takes it: a bit for each row, set unless it is null, or empty without nulls.
"""

from __future__ import annotations

from datetime import tzinfo
from typing import TYPE_CHECKING, Any

import numpy as np

from mergeable.core.arrays import Array, frozen
from mergeable.core.jit import inline, u64
from mergeable.values import encoders, layouts, numba_layouts, times
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind
from mergeable.values.layouts import InPlace as InPlace

if TYPE_CHECKING:
    import pyarrow as pa

_NO_NULLS = frozen([], np.uint64)
_NAT = -(2**63)


def of_keys(keys: Keys) -> InPlace:
    """A null is hashed here as any other key is."""
    if not (kind := keys.plain_kind()):
        return _old(layouts.Mixed(keys, _NO_NULLS), numba_layouts.Mixed(keys.buffers))
    if len(keys.offsets):
        return _strings(keys.offsets[: keys.size + 1], keys.data, _NO_NULLS, kind)
    words = keys.data.view(np.int64)[: keys.size]
    return _old(layouts.Integers(words, _NO_NULLS, kind), numba_layouts.Words(words))


def of_numbers(array: Array, valid: Array = _NO_NULLS) -> InPlace | None:
    """A NumPy array in native byte order."""
    array = frozen(array)
    old = numba_layouts.Words(array)
    match array.dtype.kind, array.itemsize:
        case "u", 8:
            return _old(layouts.Unsigned(array, valid), old)
        case "i" | "u", _:
            return _old(layouts.Integers(array, valid, Kind.INT), old)
        case "f", 4 | 8:
            return _old(layouts.Floats(array, _both(valid, _not_nan(array))), old)
        case "M" | "m", _:
            unit = np.datetime_data(array.dtype)[0]
            if unit in times.NANOSECONDS and unit != "W":  # NumPy must convert weeks.
                kind, counts, scale = times.numpy_ticks(array)
                return _of_times(kind, counts, scale, _both(valid, _not_nat(counts)))
    return None


def of_arrow(array: pa.Array) -> InPlace | None:
    """An Arrow array of strings, bytes, times or decimals."""
    import pyarrow as pa

    if array.null_count == len(array):
        return None
    dtype = array.type
    valid = arrow_valid(array)
    if dtype in (pa.string(), pa.large_string()):
        return _strings(*encoders.string_buffers(array), valid, Kind.TEXT)
    if dtype in (pa.binary(), pa.large_binary()):
        return _strings(*encoders.string_buffers(array), valid, Kind.BYTES)
    if dtype in (pa.string_view(), pa.binary_view()):
        kind = Kind.TEXT if dtype == pa.string_view() else Kind.BYTES
        buffers = array.buffers()[2:]
        addresses = frozen([each.address if each else 0 for each in buffers] or [0], np.int64)
        old = numba_layouts.Views(frozen(_views(array).ravel()), addresses, int(kind))
        return _old(layouts.Views(_views(array), valid, kind, buffers), old)
    if dtype == pa.date32():
        return _of_times(Kind.DATE, encoders.fixed_width(array, "i"), 1, valid)
    if pa.types.is_timestamp(dtype) or pa.types.is_duration(dtype):
        return _of_times(*encoders.arrow_ticks(array), valid)
    if pa.types.is_decimal(dtype):
        words, are_narrow = encoders.decimal_limbs(array)
        if are_narrow:
            decimals = layouts.Decimals(words, valid, dtype.scale)
            return _old(decimals, numba_layouts.Decimals(words, dtype.scale))
    return None


def valid_bits(missing: Array | None) -> Array:
    """The bitmap for a mask of nulls."""
    if missing is None:
        return _NO_NULLS
    return _as_words(~np.packbits(missing, bitorder="little"), 0, len(missing))


def arrow_valid(array: pa.Array) -> Array:
    """The bitmap for an Arrow array."""
    if not array.null_count:
        return _NO_NULLS
    return _as_words(np.frombuffer(array.buffers()[0], np.uint8), array.offset, len(array))


def zoned_arrow(stamps: Array, zone: tzinfo | str) -> pa.Array:
    """NumPy timestamps in UTC as Arrow's with a zone. `pa.array` would test them one by one."""
    import pyarrow as pa

    counts = frozen(stamps).view(np.int64)
    dtype = pa.timestamp(np.datetime_data(stamps.dtype)[0], zone)
    return _arrow_array(dtype, len(counts), _not_nat(counts), counts)


def without_views(array: pa.Array, rows: Array | None = None) -> pa.Array:
    """String or binary views, or some, as a large string or binary array. Arrow casts them slowly,
    and cannot take from them.
    """
    import pyarrow as pa

    if rows is None:
        views = _views(array)
        valid = arrow_valid(array)
    else:
        views = _views(array).take(rows, axis=0)
        missing = encoders.arrow_missing(array)
        valid = valid_bits(None if missing is None else missing[rows])
    offsets, data = layouts.Views(views, valid, Kind.BYTES, array.buffers()[2:]).end_to_end()
    dtype = pa.large_string() if array.type == pa.string_view() else pa.large_binary()
    return _arrow_array(dtype, len(views), valid, offsets, data)


def _of_times(kind: Kind, counts: Array, scale: int, valid: Array) -> InPlace | None:
    old = numba_layouts.Words(frozen(counts))
    if scale == 1:
        return _old(layouts.Integers(counts, valid, kind), old)
    return _old(layouts.Ticks(counts, valid, kind, scale), old) if scale < 2**62 else None


def _views(array: pa.Array) -> Array:
    """The views of an Arrow array, as a row of two words each."""
    words = np.frombuffer(array.buffers()[1] or b"", np.uint64, 2 * len(array), 16 * array.offset)
    return words.reshape(-1, 2)


def _arrow_array(dtype: pa.DataType, size: int, valid: Array, *parts: Array) -> pa.Array:
    import pyarrow as pa

    bitmap = pa.py_buffer(valid) if len(valid) else None
    return pa.Array.from_buffers(dtype, size, [bitmap, *map(pa.py_buffer, parts)])


def _as_words(bits: Array, skipped: int, size: int) -> Array:
    """`size` bits after the skipped ones, from the start of a word and padded with zeros."""
    first, shift = divmod(skipped, 8)
    words = np.zeros((size + 63) // 64 + 1, np.uint64)
    used = bits[first : first + (shift + size + 7) // 8]
    words.view(np.uint8)[: len(used)] = used
    words = words[:-1] >> shift | words[1:] << 64 - shift if shift else words[:-1]
    if size % 64:
        words[-1] &= 2 ** (size % 64) - 1
    return frozen(words)


def _both(a: Array, b: Array) -> Array:
    if len(a) and len(b):
        return frozen(a & b)
    return a if len(a) else b


def _not_nan(values: Array) -> Array:
    missing = np.isnan(values)
    return valid_bits(missing if missing.any() else None)


def _not_nat(counts: Array) -> Array:
    return valid_bits(counts == _NAT if counts.min(initial=0) == _NAT else None)


def _strings(offsets: Array, data: Array, valid: Array, kind: int) -> InPlace:
    old = numba_layouts.Strings(offsets, data, int(kind))
    return _old(layouts.Strings(offsets, data, valid, kind), old)


def _old(values: InPlace, layout: object) -> InPlace:
    values.layout = layout
    return values


@inline
def valid_bit(valid: Array, i: int) -> Any:
    """For kernels: 1 if value i is not null, and otherwise 0."""
    return valid[u64(i) >> u64(6)] >> (u64(i) & u64(63)) & u64(1) if len(valid) else u64(1)
