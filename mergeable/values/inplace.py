"""Arrays of the common types, described so that they can be hashed without being copied.

Each function gives None for an array that only `encoders` can convert.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from mergeable.core.arrays import Array, frozen
from mergeable.core.jit import address, copy_bytes, inline, kernel, u64
from mergeable.core.lanes import (
    TILE,
)
from mergeable.values import encoders, layouts, times
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind
from mergeable.values.layouts import Layout, locate_view

_NO_NULLS = frozen([], u64)
_NAT = -(2**63)


@dataclass(slots=True)
class InPlace:
    """`valid` has a bit for each value, set unless it is null. It is empty if none is."""

    layout: Layout
    size: int
    valid: Array = field(default_factory=lambda: _NO_NULLS)
    owner: Any = None  # of any memory that the layout has only the address of

    def count_nulls(self) -> int:
        return self.size - int(np.bitwise_count(self.valid).sum()) if len(self.valid) else 0


def of_keys(keys: Keys) -> InPlace:
    """A null is hashed here as any other key is."""
    if not (kind := keys.plain_kind()):
        return InPlace(layouts.Mixed(keys.buffers), keys.size)
    if len(keys.offsets):
        return InPlace(layouts.Strings(keys.offsets, keys.data, kind), keys.size)
    return InPlace(layouts.Words(keys.data.view(np.int64), kind), keys.size)


def of_numbers(array: Array, valid: Array = _NO_NULLS) -> InPlace | None:
    """A NumPy array in native byte order."""
    layout: Layout | None
    match array.dtype.kind, array.itemsize:
        case "u", 8:
            layout = layouts.Unsigned(frozen(array))
        case "i" | "u", _:
            layout = layouts.Words(frozen(array), int(Kind.INT))
        case "f", 4 | 8:
            layout = layouts.Floats(values := frozen(array))
            valid = _both(valid, _not_nan(values))
        case "M" | "m", _ if np.datetime_data(array.dtype)[0] in times.NANOSECONDS:
            if np.datetime_data(array.dtype)[0] == "W":  # which NumPy must convert
                return None
            kind, counts, scale = times.numpy_ticks(frozen(array))
            valid = _both(valid, _not_nat(counts := frozen(counts)))
            layout = _times(kind, counts, scale)
        case _:
            return None
    return layout and InPlace(layout, len(array), valid)


def of_arrow(array: pa.Array) -> InPlace | None:
    """An Arrow array of strings, bytes, times or decimals."""
    if array.null_count == len(array):
        return None
    layout = _arrow_layout(array)
    return layout and InPlace(layout, len(array), arrow_valid(array), array)


def valid_bits(missing: Array | None) -> Array:
    """A mask of nulls in the form of `InPlace.valid`."""
    if missing is None:
        return _NO_NULLS
    return _as_words(~np.packbits(missing, bitorder="little"), 0, len(missing))


def arrow_valid(array: pa.Array) -> Array:
    if not array.null_count:
        return _NO_NULLS
    return _as_words(np.frombuffer(array.buffers()[0], np.uint8), array.offset, len(array))


def zoned_arrow(stamps: Array, zone: Any) -> pa.Array:
    """NumPy timestamps in UTC as Arrow's with a zone. `pa.array` would test them one by one."""
    counts = frozen(stamps).view(np.int64)
    valid = pa.py_buffer(bits) if len(bits := _not_nat(counts)) else None
    kind = pa.timestamp(np.datetime_data(stamps.dtype)[0], zone)
    return pa.Array.from_buffers(kind, len(counts), [valid, pa.py_buffer(counts)])


def without_views(array: pa.Array, rows: Array | None = None) -> pa.Array:
    """String or binary views, or some, as a large string or binary array. Arrow casts them slowly,
    and cannot take from them.
    """
    layout, valid = _view_layout(array), arrow_valid(array)
    if rows is not None:
        layout = layout._replace(views=frozen(layout.views.reshape(-1, 2).take(rows, 0).ravel()))
        missing = encoders.arrow_missing(array)
        valid = valid_bits(None if missing is None else missing[rows])
    offsets = np.empty(len(layout.views) // 2 + 1, np.int64)
    _measure_views(layout, valid, offsets)
    data = np.empty(offsets[-1], np.uint8)
    _copy_views(layout, offsets, data)
    kind = pa.large_string() if layout.kind == Kind.TEXT else pa.large_binary()
    buffers = [pa.py_buffer(valid) if len(valid) else None, *map(pa.py_buffer, (offsets, data))]
    return pa.Array.from_buffers(kind, len(offsets) - 1, buffers)


def _arrow_layout(array: pa.Array) -> Layout | None:
    kind, types = array.type, pa.types
    if types.is_string(kind) or types.is_large_string(kind):
        return layouts.Strings(*encoders.string_buffers(array), int(Kind.TEXT))
    if types.is_binary(kind) or types.is_large_binary(kind):
        return layouts.Strings(*encoders.string_buffers(array), int(Kind.BYTES))
    if types.is_string_view(kind) or types.is_binary_view(kind):
        return _view_layout(array)
    if kind == pa.date32():
        return layouts.Words(frozen(encoders.fixed_width(array, "i")), int(Kind.DATE))
    if types.is_timestamp(kind) or types.is_duration(kind):
        return _times(*encoders.arrow_ticks(array))
    if types.is_decimal(kind):
        limbs, narrow = encoders.decimal_limbs(array)
        return layouts.Decimals(limbs, kind.scale) if narrow else None
    return None


def _times(kind: Kind, counts: Array, scale: int) -> Layout | None:
    if scale == 1:
        return layouts.Words(counts, int(kind))
    near = 1 << 63 - scale.bit_length() if scale < 2**32 else 0
    return layouts.Ticks(counts, scale, near, int(kind)) if scale < 2**62 else None


def _view_layout(array: pa.Array) -> layouts.Views:
    _, views, *buffers = array.buffers()
    addresses = frozen([buffer.address if buffer else 0 for buffer in buffers] or [0], np.int64)
    kind = Kind.TEXT if pa.types.is_string_view(array.type) else Kind.BYTES
    own = np.frombuffer(views or b"", u64, 2 * len(array), 16 * array.offset)
    return layouts.Views(frozen(own), addresses, int(kind))


def _as_words(bits: Array, skipped: int, size: int) -> Array:
    """`size` bits after the skipped ones, from the start of a word and padded with zeros."""
    first, shift = divmod(skipped, 8)
    words = np.zeros(-(-size // TILE) + 1, u64)
    used = bits[first : first + (shift + size + 7) // 8]
    words.view(np.uint8)[: len(used)] = used
    words = words[:-1] >> u64(shift) | words[1:] << u64(TILE - shift) if shift else words[:-1]
    if size % TILE:
        words[-1] &= u64(2 ** (size % TILE) - 1)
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


@inline
def valid_bit(valid: Array, i: int) -> Any:
    """For kernels: 1 if value i is not null, and otherwise 0."""
    return valid[u64(i) >> u64(6)] >> (u64(i) & u64(63)) & u64(1) if len(valid) else u64(1)


@kernel
def _measure_views(layout: layouts.Views, valid: Array, offsets: Array) -> None:
    offsets[0] = end = 0
    for i in range(len(offsets) - 1):
        present = valid_bit(valid, i)
        end += locate_view(layout, i, present)[1]
        offsets[u64(i + 1)] = end


@kernel
def _copy_views(layout: layouts.Views, offsets: Array, data: Array) -> None:
    for i in range(len(offsets) - 1):
        start, length = locate_view(layout, i, offsets[u64(i + 1)] > offsets[i])
        copy_bytes(start, address(data) + offsets[i], length)
