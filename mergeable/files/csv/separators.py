"""The quick way through delimited text, 64 bytes at a time. It takes only regular records.

Arrow's parser is half as fast, and neither it nor Polars' would notice a blank row or a repeated
header without another pass.
"""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from mergeable.core.arrays import Array, frozen
from mergeable.core.jit import (
    address,
    copy_bytes,
    count_bits,
    i64,
    inline,
    kernel,
    load8,
    same_bytes,
    trailing_zeros,
    u64,
)
from mergeable.core.lanes import TILE, which_bytes

_NEWLINE, _RETURN, _SPACE = 10, 13, 32


class Dialect(NamedTuple):
    delimiter: int
    quote: int  # -1 for none
    width: int
    header: Array  # a record like this is no data
    prefixes: tuple[Array, Array]  # nor is one that starts so; an empty one stands for none


class Records:
    """The regular records at the start of some text, which ends in a newline."""

    def __init__(self, data: Array, stop: int, dialect: Dialect) -> None:
        self._data, self._dialect, self._ends = data, dialect, np.empty(stop + TILE, np.uint32)
        marks = np.uint8(dialect.delimiter), dialect.quote
        found, self.lines, clean, self.is_ascii = _find_separators(data, stop, marks, self._ends)
        self.size, regular = _count_regular(data, self._ends[:found], tuple(dialect))
        self.used = int(self._ends[self.size * dialect.width - 1]) + 1 if self.size else 0
        self.are_all = clean and regular  # but for one whose quote is still open
        if self.used < stop:
            self.lines = int(np.count_nonzero(data[: self.used] == _NEWLINE))

    def column(self, place: int) -> tuple[pa.Array, bool]:
        """A column's cells, and whether any may have space around it."""
        offsets = np.empty(self.size + 1, np.int32)
        where = self._ends, self._dialect.width, place
        cells = np.empty(_total_length(where, self.size), np.uint8)
        padded = _copy_cells(self._data, where, self._dialect.quote, offsets, cells)
        return pa.StringArray.from_buffers(self.size, *map(pa.py_buffer, (offsets, cells))), padded


def as_bytes(text: str) -> Array:
    return frozen(np.frombuffer(text.encode(), np.uint8))


@inline
def _equal(at: int, byte: Any) -> Any:
    return which_bytes(at, np.uint8(byte), np.uint8(byte))


@kernel
def _find_separators(
    data: Array, stop: int, marks: Any, ends: Array
) -> tuple[int, int, bool, bool]:
    """List the delimiters and newlines outside quotes, until a quote or a return is out of place.

    Returns how many there are, the number of lines, whether it reached the end, and whether all
    the text was ASCII.
    """
    (delimiter, quote), count, lines, foreign = marks, 0, 0, u64(0)
    open_before, edge_before = u64(0), u64(1)
    for first in range(0, stop, TILE):
        at, valid = address(data) + first, ~u64(0) >> u64(max(first + TILE - stop, 0))
        newlines, returns = _equal(at, _NEWLINE) & valid, _equal(at, _RETURN) & valid
        separators = newlines | _equal(at, delimiter) & valid
        quotes = _equal(at, quote) & valid if quote >= 0 else u64(0)
        inside, wrong = open_before, u64(0)
        if quotes | returns:
            inside ^= _running_parity(quotes)
            edge_next = _equal(at + 1, delimiter) | _equal(at + 1, _RETURN) | _equal(at + 1, quote)
            newline_next = _equal(at + 1, _NEWLINE)
            wrong = quotes & inside & ~((separators | quotes) << u64(1) | edge_before)
            wrong |= ~inside & (quotes & ~(edge_next | newline_next) | returns & ~newline_next)
            open_before = u64(i64(inside) >> 63)
        edge_before = (separators | quotes) >> u64(63)
        foreign |= which_bytes(at, np.uint8(128), np.uint8(255)) & valid
        separators &= ~inside & ((wrong & -wrong) - u64(1))
        lines, total = lines + count_bits(newlines), count + count_bits(separators)
        while True:
            for _ in range(4):  # usually all, and then the loop's end is foreseen
                ends[u64(count)] = u64(first) + trailing_zeros(separators)
                count, separators = count + 1, separators & (separators - u64(1))
            if not separators:
                break
        count = total
        if wrong:
            return count, lines, False, foreign == 0
    return count, lines, True, foreign == 0


@inline
def _running_parity(bits: Any) -> Any:
    for shift in (1, 2, 4, 8, 16, 32):
        bits ^= bits << u64(shift)
    return bits


@kernel
def _count_regular(data: Array, ends: Array, dialect: Any) -> tuple[int, bool]:
    """How many records come before one that is blank, is no data or has another width, and
    whether there is no such record.
    """
    _, _, width, header, prefixes = dialect
    base, start, size = address(data), 0, len(ends) // width
    for row in range(size):
        early = False
        for j in range(row * width, (row + 1) * width - 1):
            early |= data[ends[u64(j)]] == _NEWLINE
        end = i64(ends[u64((row + 1) * width - 1)])
        length = end - start - (end > start and load8(base + end - 1) == _RETURN)
        odd = early or load8(base + end) != _NEWLINE or length < width
        odd |= length == len(header) and same_bytes(base + start, address(header), length)
        for prefix in prefixes:
            if 0 < len(prefix) <= length and load8(base + start) == prefix[0]:
                odd |= same_bytes(base + start, address(prefix), len(prefix))
        if odd:
            return row, False
        start = end + 1
    for j in range(size * width, len(ends)):
        if data[ends[j]] == _NEWLINE:
            return size, False
    return size, True


@inline
def _cell(where: Any, row: int) -> tuple[int, int]:
    ends, width, place = where
    j = row * width + place
    return i64(ends[u64(j - 1)]) + 1 if j else 0, i64(ends[u64(j)])


@kernel
def _total_length(where: Any, size: int) -> int:
    total = 0
    for row in range(size):
        start, end = _cell(where, row)
        total += end - start
    return total


@kernel
def _copy_cells(data: Array, where: Any, quote: int, offsets: Array, cells: Array) -> bool:
    base, done, padded = address(data), 0, False
    offsets[0] = 0
    for row in range(len(offsets) - 1):
        start, end = _cell(where, row)
        end -= end > start and load8(base + end - 1) == _RETURN
        if end > start and i64(load8(base + start)) == quote:
            length = _unquote(base + start + 1, end - start - 2, quote, address(cells) + done)
        else:
            length = end - start
            copy_bytes(base + start, address(cells) + done, length)
        if length:  # as signed bytes, all that is not ASCII is below the space too
            first, last = np.int8(cells[u64(done)]), np.int8(cells[u64(done + length - 1)])
            padded |= bool(min(first, last) <= _SPACE)
        done += length
        offsets[u64(row + 1)] = done
    return padded


@inline
def _unquote(start: int, length: int, quote: int, target: int) -> int:
    """Copy a quoted cell's content, with one quote for each two. Returns its length."""
    stop, done = start + length, 0
    while start < stop:
        quotes = _equal(start, quote)
        run = min(i64(trailing_zeros(quotes)) + (quotes != 0), stop - start)
        copy_bytes(start, target + done, run)
        start, done = start + run + (quotes != 0), done + run
    return done
