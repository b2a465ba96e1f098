"""The quick way through JSON Lines: find some fields of each record, and check all the rest.

It takes only records that are plainly right. Arrow's reader is slower than DuckDB's, and it and
Polars' would change a value to fit the type of its neighbours.
"""

import json
from typing import Any

import numpy as np
import pyarrow as pa

from mergeable.core.arrays import Array, frozen, starts
from mergeable.core.jit import (
    address,
    copy_bytes,
    i64,
    inline,
    kernel,
    load8,
    load32,
    same_bytes,
    store8,
    trailing_zeros,
    u64,
)
from mergeable.core.lanes import TILE, which_bytes
from mergeable.values.encoders import arrow_numbers

_NULL, _STRING, _ESCAPED, _INTEGER, _REAL, _TRUE, _FALSE, _OBJECT, _ARRAY = range(9)
_QUOTE, _SLASH, _COMMA, _COLON, _DOT, _MINUS, _PLUS, _ZERO, _NEWLINE = b'"\\,:.-+0\n'
_BRACE, _BRACKET, _E, _U = b"{[eu"  # each closing one is two more
_WORDS = tuple(int.from_bytes(word, "little") for word in (b"null", b"true", b"alse"))
_ESCAPES = np.array([chr(byte) in '"\\/bfnrt' for byte in range(256)])
_DEEPEST, _LONGEST_PATH = 60, 4096
IRREGULAR, STRANGER = -1, -2


class Fields:
    """Where each of some fields lies in each record. A name with dots reaches into objects.

    `size` is the number of records, or `IRREGULAR`. Down to the depth `watched`, a field that has
    none of the names makes it `STRANGER`; `line` is then where that record starts.
    """

    def __init__(self, data: Array, stop: int, names: list[str], watched: int) -> None:
        encoded = [name.encode("utf-8", "surrogatepass") for name in names]
        text = frozen(np.frombuffer(b"".join(encoded), np.uint8))
        wanted = starts(np.array(list(map(len, encoded)), np.int64)), text
        deepest = max([watched, *(name.count(".") + 1 for name in names)])
        self.lines, self.is_ascii = _survey(data, stop)
        self._data, self._found = data, np.zeros((len(names), self.lines, 3), np.int32)
        scratch = np.empty(_LONGEST_PATH, np.uint8), np.empty(_DEEPEST + 2, np.int64)
        self.size, self.line = _scan(data, stop, wanted, (deepest, watched), scratch, self._found)

    def column(self, place: int, exact_types: bool, flat: bool) -> Any:
        """An Arrow array if the values have one simple type, and otherwise a list."""
        found = self._found[place, : self.size]
        tags = found[:, 0] & 15
        met = set(np.flatnonzero(np.bincount(tags)).tolist()) - {_NULL}
        valid = pa.py_buffer(np.packbits(tags != _NULL, bitorder="little"))
        if met <= {_STRING}:
            return self._texts(found, 1, valid) if met else pa.nulls(self.size)
        if met <= {_TRUE, _FALSE}:
            return pa.array(tags == _TRUE, mask=tags == _NULL)
        texts = self._texts(found, 0, valid)
        if met == {_INTEGER} and (found[:, 2] - found[:, 1]).max() <= 18:
            return texts.cast(pa.int64())
        if met == {_REAL} or (met == {_INTEGER, _REAL} and not exact_types):
            floats = texts.cast(pa.float64())
            if not (np.abs(arrow_numbers(floats)[tags != _NULL]) >= 2**53).any():
                return floats
        values = json.loads(f"[{','.join(texts.fill_null('null').to_pylist())}]")
        return as_cells(values, flat)

    def _texts(self, found: Array, margin: int, valid: Any) -> pa.Array:
        lengths = np.maximum(found[:, 2] - found[:, 1] - 2 * margin, 0) * (
            found[:, 0] & 15 != _NULL
        )
        offsets = starts(lengths)
        cells = np.empty(offsets[-1], np.uint8)
        _gather(self._data, found, margin, offsets, cells)
        buffers = [valid, *map(pa.py_buffer, (offsets, cells))]
        return pa.Array.from_buffers(pa.large_string(), self.size, buffers)


def as_cells(values: list[Any], flat: bool) -> Any:
    """If `flat`, an object's fields are columns of their own, and an array counts as its text."""
    types = set(map(type, values)) - {type(None)}
    if flat and types & {dict, list}:
        spelled = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode
        return [None if type(v) is dict else spelled(v) if type(v) is list else v for v in values]
    return values


@kernel
def _survey(data: Array, stop: int) -> tuple[int, bool]:
    lines, highest = 0, np.uint8(0)
    for first in range(0, stop, 128):
        few = np.uint8(0)
        for i in range(u64(first), u64(min(first + 128, stop))):
            few, highest = np.uint8(few + (data[i] == _NEWLINE)), max(highest, data[i])
        lines += i64(few)
    return lines, bool(highest < 128)


@kernel
def _gather(data: Array, found: Array, margin: int, offsets: Array, cells: Array) -> None:
    for i in range(len(found)):
        source = address(data) + found[i, 1] + margin
        copy_bytes(source, address(cells) + offsets[i], offsets[i + 1] - offsets[i])


@kernel
def _scan(
    data: Array, stop: int, wanted: Any, depths: Any, scratch: Any, found: Array
) -> tuple[int, int]:
    """The text ends in a newline, at which every step below stops."""
    at, row = address(data), 0
    while at < address(data) + stop:
        start = _past_space(at)
        if load8(start) != _NEWLINE:
            if load8(start) != _BRACE:
                return IRREGULAR, 0
            end = _scan_record(start, address(data), wanted, depths, scratch, found, row)
            start = _past_space(max(end, start))
            if load8(start) != _NEWLINE:
                return STRANGER if end == STRANGER else IRREGULAR, at - address(data)
            row += 1
        at = start + 1
    return row, 0


@inline
def _scan_record(
    at: int, base: int, wanted: Any, depths: Any, scratch: Any, found: Array, row: int
) -> int:
    """Returns where the record ends. `arrays` has a bit for each open level that is an array."""
    (path, levels), (deepest, watched) = scratch, depths
    depth, arrays, place, guess, prefix = 0, u64(0), -1, 0, 0
    while True:
        # A value starts here. `place` is that of its field, if that is wanted.
        first, byte = at, i64(load8(at))
        if byte in (_BRACE, _BRACKET):
            if depth == _DEEPEST:
                return IRREGULAR
            if place >= 0 and _takes(found, place, row, depth):
                _note(found, place, row, depth, _OBJECT + (byte == _BRACKET), first - base, 0)
            else:
                place = -1
            depth, arrays = depth + 1, arrays | u64(byte == _BRACKET) << u64(depth)
            levels[depth], at = (place + 1) << 32 | prefix, _past_space(at + 1)
            more = i64(load8(at)) != byte + 2
        else:
            tag, at = _scalar(at, byte)
            if at < 0:
                return IRREGULAR
            if place >= 0 and _takes(found, place, row, depth):
                _note(found, place, row, depth, tag, first - base, at - base)
            more, at = _past_comma(at)
        while not more:
            in_array = arrays >> u64(depth - 1) & u64(1)
            if load8(at) != (_BRACKET if in_array else _BRACE) + 2:
                return IRREGULAR
            if levels[depth] >> 32:
                found[(levels[depth] >> 32) - 1, row, 2] = at + 1 - base
            depth, arrays = depth - 1, arrays & ~(u64(1) << u64(depth - 1))
            if not depth:
                return at + 1
            more, at = _past_comma(at + 1)
        place = -1
        if arrays >> u64(depth - 1) & u64(1):
            continue
        if load8(at) != _QUOTE:
            return IRREGULAR
        key, (tag, at) = at + 1, _string(at)
        colon = _past_space(max(at, key))
        if at < 0 or load8(colon) != _COLON:
            return IRREGULAR
        length, before, at = at - 1 - key, levels[depth] & 0xFFFFFFFF, _past_space(colon + 1)
        if depth <= deepest and not arrays:
            if tag == _ESCAPED or before + length >= _LONGEST_PATH:
                return IRREGULAR
            if before or load8(at) == _BRACE:
                copy_bytes(key, address(path) + before, length)
                store8(address(path) + before + length, np.uint8(_DOT))
                key, prefix = address(path), before + length + 1
            place = _place_of(key, before + length, wanted, guess)
            guess = place + 1 if place >= 0 else guess
            leads_on = load8(at) == _BRACE and depth < watched
            if place < 0 and depth <= watched and not leads_on and load32(at) != _WORDS[0]:
                return STRANGER


@inline
def _takes(found: Array, place: int, row: int, depth: int) -> bool:
    """A name that has a dot itself comes before a field of an object."""
    earlier = found[u64(place), u64(row), 0] >> 4
    return bool(earlier == 0 or depth <= earlier)


@inline
def _note(found: Array, place: int, row: int, depth: int, tag: int, start: int, end: int) -> None:
    found[u64(place), u64(row), 0] = depth << 4 | tag
    found[u64(place), u64(row), 1], found[u64(place), u64(row), 2] = start, end


@inline
def _place_of(key: int, length: int, wanted: Any, guess: int) -> int:
    """Fields mostly come in the same order, so the search starts after the last one found."""
    bounds, text = wanted
    for step in range(len(bounds) - 1):
        place = guess + step - (len(bounds) - 1) * (guess + step >= len(bounds) - 1)
        first = bounds[u64(place)]
        if bounds[u64(place + 1)] - first == length and same_bytes(
            key, address(text) + first, length
        ):
            return place
    return -1


@inline
def _past_space(at: int) -> int:
    while load8(at) <= 32 and (load8(at) == 32 or load8(at) == 9 or load8(at) == 13):
        at += 1
    return at


@inline
def _past_comma(at: int) -> tuple[bool, int]:
    """Whether a comma follows, and where the next thing starts."""
    at = _past_space(at)
    return load8(at) == _COMMA, _past_space(at + (load8(at) == _COMMA))


@inline
def _scalar(at: int, byte: int) -> tuple[int, int]:
    """A value's tag and where it ends, which is negative if it is malformed."""
    if byte == _QUOTE:
        return _string(at)
    if byte <= _ZERO + 9:
        return _number(at)
    if load32(at) == _WORDS[0] or load32(at) == _WORDS[1]:
        return _NULL if load32(at) == _WORDS[0] else _TRUE, at + 4
    return _FALSE, at + 5 if byte == ord("f") and load32(at + 1) == _WORDS[2] else IRREGULAR


@inline
def _string(at: int) -> tuple[int, int]:
    tag, at = _STRING, at + 1
    while True:
        stops = _within(at, _QUOTE, _QUOTE) | _within(at, _SLASH, _SLASH) | _within(at, 0, 31)
        at += i64(trailing_zeros(stops))
        if not stops:
            continue
        if load8(at) != _SLASH:
            return tag, at + 1 if load8(at) == _QUOTE else IRREGULAR
        if load8(at + 1) == _U:
            digits = _within(at, _ZERO, _ZERO + 9) | _within(at, 65, 70) | _within(at, 97, 102)
            if digits & u64(0b111100) != 0b111100:
                return tag, IRREGULAR
        elif not _ESCAPES[load8(at + 1)]:
            return tag, IRREGULAR
        tag, at = _ESCAPED, at + 2


@inline
def _number(at: int) -> tuple[int, int]:
    at += load8(at) == _MINUS
    end, tag = _past_digits(at), _INTEGER
    if end < 0 or (load8(at) == _ZERO and end > at + 1):
        return tag, IRREGULAR
    if load8(end) == _DOT:
        end, tag = _past_digits(end + 1), _REAL
    if end > 0 and load8(end) | u64(32) == _E:
        signed = load8(end + 1) == _MINUS or load8(end + 1) == _PLUS
        end, tag = _past_digits(end + 1 + signed), _REAL
    return tag, end


@inline
def _past_digits(at: int) -> int:
    count = i64(trailing_zeros(~_within(at, _ZERO, _ZERO + 9)))
    return at + count if 0 < count < TILE else IRREGULAR


@inline
def _within(at: int, low: int, high: int) -> Any:
    return which_bytes(at, np.uint8(low), np.uint8(high))
