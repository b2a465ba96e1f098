"""Rows in the form that `rows` defines, packed and checked many at a time by kernels.

Whatever the kernels do not know goes through `rows`, with the same result.
"""

from typing import Any

import numpy as np
import pyarrow as pa

from mergeable.codec.fields import Fields
from mergeable.core.arrays import Array, starts
from mergeable.core.jit import address, copy_bytes, i64, inline, kernel, load8, load64, store8, u64
from mergeable.engine.stored import is_plain_value
from mergeable.ingest.buffers import ArrowColumn, NumpyColumn
from mergeable.ingest.columns import Column, Table, either
from mergeable.sampling.rows import are_readable, pack_cells, pack_rows
from mergeable.values.keys import Buffers, Keys, locate
from mergeable.values.kinds import Kind

_FEW = 64
_INT, _UINT, _FLOAT, _, _TEXT, _BYTES, _, _INSTANT = map(int, list(Kind)[1:9])
_UUID, _TUPLE = int(Kind.UUID), int(Kind.TUPLE)
_NIL, _FALSE, _FLOAT64 = 0xC0, 0xC2, 0xCB  # msgpack's markers


def pack_column(column: Column, rows: Array) -> Keys:
    """The values at the given positions, each packed as a payload of bytes."""
    if len(rows) <= _FEW or not isinstance(column, Table):
        return _pack_field(column, rows)
    fields = [_pack_field(field, rows, cell=True) for field in column.fields]
    lengths = sum((field.lengths() for field in fields), np.zeros(len(rows), np.int64))
    data = np.empty(int(lengths.sum()) + 11 * len(rows), np.uint8)
    cursors = np.empty(len(rows), np.int64)
    offsets = np.zeros(len(rows) + 1, np.int64)
    _start_tuples(lengths, len(fields), data, offsets, cursors)
    for field in fields:
        _append(field.buffers, cursors, data)
    return Keys.of_bytes(Kind.BYTES, offsets, data)


def as_payloads(packed: list[bytes]) -> Keys:
    offsets = starts(np.fromiter(map(len, packed), np.int64, len(packed)))
    return Keys.of_bytes(Kind.BYTES, offsets, np.frombuffer(b"".join(packed), np.uint8))


def as_bytes(packed: Keys) -> list[bytes]:
    return list(packed.to_arrow(pa.large_binary()).to_pylist())


def load_packed(fields: Fields, count: int, *, allow_null: bool = False) -> Keys:
    """The `count` rows that `dump_packed` stored, each checked to be readable."""
    offsets, data = starts(fields.array("lengths", np.uint32, count)), fields.get("data", bytes)
    fields.require(offsets[-1] == len(data), "the rows do not fill their data")
    fields.reserve(len(data) + 48 * count)
    packed = Keys.of_bytes(Kind.BYTES, offsets, np.frombuffer(data, np.uint8))
    plain = np.empty(count, bool)
    _mark_plain(packed.buffers, plain)
    others = [] if plain.all() else as_bytes(packed.take(np.flatnonzero(~plain)))
    fields.require(are_readable(others, allow_null), "a row is malformed")
    return packed


def dump_packed(packed: Keys) -> dict[str, Any]:
    flat = Keys.concatenate([packed])
    return {"lengths": np.diff(flat.offsets), "data": flat.data.tobytes()}


def _pack_field(column: Column, rows: Array, *, cell: bool = False) -> Keys:
    base, places, mask = column.resolve(rows)
    keys = _plain_keys(base, places) if len(rows) > _FEW else None
    if keys is None:
        return as_payloads(pack_cells(column, rows) if cell else pack_rows(column, rows))
    missing = base.missing()
    keys = keys.with_nulls(either(mask, None if missing is None else missing[places]))
    labels = [label for _, label in keys.styles]
    zone = np.frombuffer("".join(labels).encode() + b"\0", np.uint8)
    data = np.empty(int(keys.lengths().sum()) + (6 + len(zone)) * len(rows), np.uint8)
    offsets = np.zeros(len(rows) + 1, np.int64)
    _pack_values(keys.buffers, labels == ["bool"], zone, data, offsets)
    return Keys.of_bytes(Kind.BYTES, offsets, data)


def _plain_keys(column: Column, rows: Array) -> Keys | None:
    """The keys of a typed column, if the kernel can pack them, with floats left as floats."""
    if type(column) not in (NumpyColumn, ArrowColumn) or column.is_nested():
        return None
    numbers = column.native()
    if numbers is None:
        keys = column.keys()
        exact = keys.kinds.max(initial=0) <= _UUID and ((), "decimal") not in keys.styles
        return keys.take(rows) if exact else None
    if numbers.dtype.kind == "f":
        return Keys.of_words(Kind.FLOAT, numbers[rows].astype(np.float64))
    return NumpyColumn(numbers[rows]).keys()


@inline
def _write(at: int, marker: int, number: Any, size: int) -> int:
    """Write a marker and a big-endian number. Returns the address after them."""
    store8(at, np.uint8(marker))
    for i in range(size):
        store8(at + size - i, np.uint8(u64(number) >> u64(8 * i)))
    return at + 1 + size


@inline
def _write_length(at: int, marker: int, length: int) -> int:
    """Write a length in one, two or four bytes, under the first of three markers or a later one."""
    step = i64(length >= 2**8) + (length >= 2**16)
    return _write(at, marker + step, length, 1 << step)


@inline
def _write_extension(at: int, kind: int, length: int) -> int:
    for step in range(5):
        if length == 1 << step:
            return _write(at, 0xD4 + step, kind, 1)
    return _write(_write_length(at, 0xC7, length), kind, 0, 0)


@inline
def _write_integer(at: int, word: Any, negative: bool) -> int:
    if (negative and word >= -32) or (not negative and u64(word) < 128):
        return _write(at, word & 0xFF, 0, 0)
    size = u64(~word) << u64(1) if negative else u64(word)
    step = i64(size >= 2**8) + (size >= 2**16) + (size >= 2**32)
    return _write(at, (0xD0 if negative else 0xCC) + step, word, 1 << step)


@kernel
def _pack_values(keys: Buffers, as_bools: bool, zone: Array, data: Array, offsets: Array) -> None:
    at = address(data)
    for i in range(len(offsets) - 1):
        kind, start, length = locate(keys, i)
        if kind <= _FLOAT:
            word: Any = i64(load64(start)) if kind else 0
            if not kind or as_bools:
                at = _write(at, _FALSE + word if kind else _NIL, 0, 0)
            elif kind == _FLOAT:
                at = _write(at, _FLOAT64, word, 8)
            else:
                at = _write_integer(at, word, kind == _INT and word < 0)
        else:
            if kind == _TEXT and length < 32:
                at = _write(at, 0xA0 + length, 0, 0)
            elif kind in (_TEXT, _BYTES):
                at = _write_length(at, 0xD9 if kind == _TEXT else 0xC4, length)
            else:
                prefix = len(zone) if kind == _INSTANT else 0
                at = _write_extension(at, kind, prefix + length)
                copy_bytes(address(zone), at, prefix)
                at += prefix
            copy_bytes(start, at, length)
            at += length
        offsets[i + 1] = at - address(data)


@kernel
def _start_tuples(lengths: Array, width: int, data: Array, offsets: Array, cursors: Array) -> None:
    marker, size = 0x90 + width, 0
    if width >= 16:
        marker, size = (0xDC, 2) if width < 2**16 else (0xDD, 4)
    for i in range(len(lengths)):
        at = _write_extension(address(data) + offsets[i], _TUPLE, 1 + size + lengths[i])
        cursors[i] = _write(at, marker, width, size) - address(data)
        offsets[i + 1] = cursors[i] + lengths[i]


@kernel
def _append(field: Buffers, cursors: Array, data: Array) -> None:
    for i in range(len(cursors)):
        _, start, length = locate(field, i)
        copy_bytes(start, address(data) + cursors[i], length)
        cursors[i] += length


@inline
def _read(at: int, size: int, stop: int) -> int:
    """A big-endian length; more than can fit if it is cut short itself."""
    if at + size > stop:
        return 2**40
    number = 0
    for i in range(size):
        number = number << 8 | i64(load8(at + i))
    return number


@inline
def _next_value(at: int, stop: int) -> tuple[int, int, int]:
    """The kind of the value at an address, where its payload starts, and where it ends.

    The kind is `_BYTES` for anything that needs no more checking, and 0 for what is not known here.
    """
    marker = i64(load8(at))
    if marker < 0x80 or marker >= 0xE0 or marker in (_NIL, _FALSE, _FALSE + 1):
        return _BYTES, at, at + 1
    if _FLOAT64 <= marker <= 0xD3:
        return _BYTES, at, at + 1 + (8 if marker == _FLOAT64 else 1 << (marker & 3))
    if 0xA0 <= marker < 0xC0:
        return _TEXT, at + 1, at + 1 + marker - 0xA0
    if 0xD9 <= marker <= 0xDB or 0xC4 <= marker <= 0xC6:
        size = 1 << (marker - (0xD9 if marker > 0xC6 else 0xC4))
        return (
            _TEXT if marker > 0xC6 else _BYTES,
            at + 1 + size,
            at + 1 + size + _read(at + 1, size, stop),
        )
    if 0xD4 <= marker <= 0xD8 or 0xC7 <= marker <= 0xC9:
        size = 0 if marker > 0xC9 else 1 << (marker - 0xC7)
        length = _read(at + 1, size, stop) if size else 1 << (marker - 0xD4)
        kind = _read(at + 1 + size, 1, stop)
        return kind if _BYTES < kind <= _TUPLE else 0, at + 2 + size, at + 2 + size + length
    return 0, at, at


@inline
def _is_plain(kind: int, start: int, end: int, stop: int) -> bool:
    if not kind or end > stop:
        return False
    if kind == _INSTANT:
        if end - start < 9 or load8(end - 9):
            return False
        for at in range(start, end - 9):
            if not 32 < load8(at) < 127:
                return False
        start = end - 8
    return is_plain_value(np.uint8(kind), start, end - start)


@kernel
def _mark_plain(rows: Buffers, plain: Array) -> None:
    """Mark the rows that are one well-formed plain value, or a tuple of some."""
    for i in range(len(plain)):
        _, at, length = locate(rows, i)
        plain[i], stop = False, at + length
        if not length or load8(at) == _NIL:
            continue
        kind, start, end = _next_value(at, stop)
        if kind != _TUPLE or end != stop or start == end:
            plain[i] = end == stop and _is_plain(kind, start, end, stop)
            continue
        marker = i64(load8(start))
        if not (0x90 <= marker < 0xA0 or marker == 0xDC):
            continue
        left, at = (
            (_read(start + 1, 2, stop), start + 3) if marker == 0xDC else (marker - 0x90, start + 1)
        )
        while left and at < stop:
            kind, start, end = _next_value(at, stop)
            if not _is_plain(kind, start, end, stop):
                break
            left, at = left - 1, end
        plain[i] = not left and at == stop
