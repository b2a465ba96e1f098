"""Many short records of one layout, written or read a field at a time for all of them."""

from typing import Any

import numpy as np

from mergeable.core.arrays import Array, frozen, starts
from mergeable.core.errors import FormatError
from mergeable.core.jit import (
    AHEAD,
    address,
    bit_length,
    copy_bytes,
    kernel,
    prefetch,
    u64,
)
from mergeable.core.varints import read_varint, write_varint


class Writer:
    """Gathers fields, and lays them out record by record."""

    def __init__(self, count: int) -> None:
        self._sizes = np.zeros(count, np.int64)
        self._fields: list[tuple[Any, Array, Array, Array]] = []

    def varints(self, words: Array, counts: Array | None = None) -> None:
        """Add one number to each record, or so many to each."""
        bounds = np.arange(len(self._sizes) + 1) if counts is None else starts(counts)
        field = frozen(bounds[:-1]), frozen(bounds[1:]), frozen(words.astype(u64, copy=False))
        _measure_varints(*field, self._sizes)
        self._fields.append((_write_varints, *field))

    def raw(self, data: Array, firsts: Array, lengths: Array) -> None:
        """Add to each record so many bytes of `data`, from a place of its own."""
        self._sizes += lengths
        ends = frozen(firsts + lengths)
        self._fields.append((_write_raw, frozen(firsts), ends, frozen(data).view(np.uint8)))

    def lists(self, values: Array, counts: Array) -> None:
        """Add the next so many values to each record, as they lie in memory."""
        lengths = counts.astype(np.int64) * values.itemsize
        self.raw(values, starts(lengths)[:-1], lengths)

    def finish(self, spare: int = 0) -> tuple[Array, Array]:
        """The records' bounds and bytes. Each ends in `spare` bytes, left unset.

        Writing a varint may touch the byte after it, so none can be the last of a record.
        """
        bounds = starts(self._sizes + spare)
        data = np.empty(bounds[-1], np.uint8)
        cursors = bounds[:-1].copy()
        for write, *field in self._fields:
            write(*field, cursors, data)
        return bounds, data


class Reader:
    """Reads records that lie between two places in `data`, and trusts nothing in them."""

    def __init__(self, data: Array, firsts: Array, ends: Array) -> None:
        self._data, self._cursors, self._ends = frozen(data), firsts.astype(np.int64), frozen(ends)

    def __len__(self) -> int:
        return len(self._cursors)

    def varints(self, counts: Array | None = None) -> Array:
        if counts is not None:
            self._require_room(counts := frozen(counts))
        words = np.empty(len(self) if counts is None else counts.sum(), u64)
        if not _read_varints(self._data, self._cursors, self._ends, counts, words):
            raise _cut_short()
        return words

    def sizes(self, counts: Array | None = None) -> Array:
        """Varints that each count something that follows in its record."""
        words = self.varints(counts)
        if words.max(initial=0) >= min(len(self._data), 2**31):
            raise _cut_short()
        return words.view(np.int64)

    def raw(self, lengths: Array) -> Array:
        self._require_room(lengths)
        data = np.empty(lengths.sum(), np.uint8)
        read_raw(self._data, self._cursors, frozen(lengths), data)
        return data

    def left(self) -> Array:
        """How many bytes of each record have not been read."""
        return self._ends - self._cursors

    def finish(self) -> None:
        if (self._cursors != self._ends).any():
            raise FormatError("the cell has bytes left over")

    def _require_room(self, lengths: Array) -> None:
        if (lengths > self.left()).any():
            raise _cut_short()


def _cut_short() -> FormatError:
    return FormatError("a field runs past the end of the cell")


@kernel
def _measure_varints(firsts: Array, ends: Array, words: Array, sizes: Array) -> None:
    for r in range(len(sizes)):
        for word in words[firsts[r] : ends[r]]:
            sizes[r] += (bit_length(word | u64(1)) + 6) // 7


@kernel
def _write_varints(firsts: Array, ends: Array, words: Array, cursors: Array, data: Array) -> None:
    for r in range(len(cursors)):
        at = address(data) + cursors[r]
        for word in words[firsts[r] : ends[r]]:
            at = write_varint(at, word)
        cursors[r] = at - address(data)


@kernel
def _write_raw(firsts: Array, ends: Array, source: Array, cursors: Array, data: Array) -> None:
    for r in range(len(cursors)):
        copy_bytes(address(source) + firsts[r], address(data) + cursors[r], ends[r] - firsts[r])
        cursors[r] += ends[r] - firsts[r]


@kernel
def _read_varints(data: Array, cursors: Array, ends: Array, counts: Any, words: Array) -> bool:
    done = 0
    for r in range(len(cursors)):
        ahead = address(data) + cursors[min(r + AHEAD, len(cursors) - 1)]
        prefetch(ahead)
        prefetch(ahead + 48)
        at, stop = address(data) + cursors[r], address(data) + ends[r]
        for _ in range(1 if counts is None else counts[r]):
            words[u64(done)], at = read_varint(at, stop)
            done += 1
        if at > stop:
            return False
        cursors[r] = at - address(data)
    return True


@kernel
def read_raw(data: Array, cursors: Array, lengths: Array, target: Array) -> None:
    """Copy so many bytes from each cursor, unchecked, and move it on."""
    at = address(target)
    for r in range(len(cursors)):
        copy_bytes(address(data) + cursors[r], at, lengths[r])
        cursors[r] += lengths[r]
        at += lengths[r]
