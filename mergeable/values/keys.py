"""The identities of a block of values, laid out for kernels."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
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
    load32,
    same_bytes,
    store8,
    store32,
)
from mergeable.values import identity
from mergeable.values.kinds import Kind
from mergeable.values.styles import NONE, Styles, restyle, style, within

Buffers = tuple[Array, Array, Array, Array]

_ABSENT = frozen([], np.int64)
_ONE_KIND = [frozen([kind], np.uint8) for kind in Kind]


@dataclass(slots=True)
class Keys:
    """The kind and payload of each of `size` values, usually pointing into the caller's data.

    Entry j has the kind `kinds[j]` and the payload `data[offsets[j]:offsets[j + 1]]`. One kind
    stands for all entries, and without offsets every payload is a word of eight bytes. Value i
    is entry i, or entry `picks[i]` if there are picks: that makes `take` free of copying, and
    lets a dictionary-encoded column be hashed once per distinct value. A null's payload is
    ignored.
    """

    size: int
    kinds: Array
    offsets: Array
    data: Array
    picks: Array = field(default_factory=lambda: _ABSENT)
    styles: Styles = NONE

    @staticmethod
    def of_words(kinds: Kind | Array, words: Array, met: Styles = NONE) -> "Keys":
        data = frozen(words).view(np.uint8)
        return Keys(len(words), _kinds(kinds), _ABSENT, data, _ABSENT, met)

    @staticmethod
    def of_bytes(kinds: Kind | Array, offsets: Array, data: Array, met: Styles = NONE) -> "Keys":
        offsets = frozen(offsets)
        return Keys(len(offsets) - 1, _kinds(kinds), offsets, frozen(data), _ABSENT, met)

    @staticmethod
    def of_nulls(size: int) -> "Keys":
        return Keys.of_words(Kind.NULL, np.zeros(size, np.int64))

    @staticmethod
    def of_pairs(pairs: Sequence[tuple[Kind, bytes]], met: Styles = NONE) -> "Keys":
        """Keys from the results of `identity.encode`."""
        kinds, payloads = zip(*pairs, strict=True) if pairs else ((), ())
        offsets = starts(np.fromiter(map(len, payloads), np.int64, len(payloads)))
        data = np.frombuffer(b"".join(payloads), np.uint8)
        return Keys.of_bytes(np.array(kinds, np.uint8), offsets, data, met)

    @staticmethod
    def of_tuples(size: int, fields: Sequence["Keys"], kind: Kind = Kind.TUPLE) -> "Keys":
        """One composite key for each row of the given columns."""
        offsets = np.zeros(size + 1, np.int64)
        for part in fields:
            _add_fields(part.buffers, offsets)
        data, cursors = np.empty(offsets[-1], np.uint8), offsets[:-1].copy()
        met = NONE
        for position, part in enumerate(fields):
            _write_payloads(part.buffers, cursors, True, data)
            met |= within(position, part.styles)
        return Keys.of_bytes(kind, offsets, data, met)

    @staticmethod
    def of_lists(bounds: Array, items: "Keys") -> "Keys":
        """One key for each run of the items, from one of the `bounds` to the next."""
        offsets = starts(items.lengths() + 5)
        data = np.empty(offsets[-1], np.uint8)
        _write_payloads(items.buffers, offsets[:-1].copy(), True, data)
        return Keys.of_bytes(Kind.LIST, offsets[bounds], data, within(0, items.styles))

    @staticmethod
    def scatter(size: int, parts: Sequence[tuple[Array, "Keys"]]) -> "Keys":
        """Keys assembled from parts, each with the rows it fills. A later part wins."""
        picks, first = np.empty(size, np.int64), 0
        for rows, part in parts:
            picks[rows] = np.arange(first, first + part.size)
            first += part.size
        return Keys.concatenate([part for _, part in parts]).take(picks)

    @staticmethod
    def concatenate(parts: Sequence["Keys"]) -> "Keys":
        """A copy of the parts' values, end to end, with offsets and without picks."""
        offsets = starts(np.concatenate([part.lengths() for part in parts]))
        data, first = np.empty(offsets[-1], np.uint8), 0
        for part in parts:
            _write_payloads(part.buffers, offsets[first : first + part.size].copy(), False, data)
            first += part.size
        kinds = np.concatenate([part.all_kinds() for part in parts])
        return Keys.of_bytes(kinds, offsets, data, NONE.union(*(p.styles for p in parts)))

    def __len__(self) -> int:
        return self.size

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in (self.kinds, self.offsets, self.data, self.picks))

    @property
    def buffers(self) -> Buffers:
        """What a kernel passes to `locate`."""
        return self.kinds, self._wide_offsets(), self.data, self.picks

    @property
    def entries(self) -> int:
        return len(self.offsets) - 1 if len(self.offsets) else len(self.data) // 8

    def plain_kind(self) -> int:
        """The kind of all values, if they have one and no picks; otherwise zero."""
        return self.kinds.item() if len(self.kinds) == 1 and not len(self.picks) else 0

    def take(self, rows: Array) -> "Keys":
        picks = frozen(self.picks[rows] if len(self.picks) else rows, np.int64)
        return Keys(len(rows), self.kinds, self._wide_offsets(), self.data, picks, self.styles)

    def compact(self) -> "Keys":
        """A copy that holds these values and no others."""
        if self.size and (integers := self.integers()) is not None:
            return Keys.of_words(Kind.INT, integers.copy(), self.styles)
        return Keys.concatenate([self])

    def with_nulls(self, missing: Array | None) -> "Keys":
        """These keys, null wherever `missing` is true."""
        if missing is None:
            return self
        if missing.all():
            return Keys.of_nulls(self.size)
        if len(self.picks):
            rows = np.flatnonzero(missing)
            parts = [(np.arange(self.size), self), (rows, Keys.of_nulls(len(rows)))]
            return Keys.scatter(self.size, parts)
        return replace(self, kinds=frozen(np.where(missing, np.uint8(Kind.NULL), self.kinds)))

    def missing(self) -> Array | None:
        """Which values are null; None if none is."""
        if self.kinds[0] if len(self.kinds) == 1 else self.kinds.all():
            return None
        missing: Array = self.all_kinds() == 0
        return missing if missing.any() else None

    def all_kinds(self) -> Array:
        """The kind of each value."""
        if len(self.kinds) == 1:
            return np.full(self.size, self.kinds[0])
        return self._picked(self.kinds)

    def lengths(self) -> Array:
        """The length of each value's payload."""
        lengths = np.empty(self.size, np.int64)
        _measure(self.buffers, lengths)
        return lengths

    def integers(self) -> Array | None:
        """The values as int64, if they are plain words that all hold such integers."""
        if len(self.offsets) or len(self.kinds) != 1 or self.kinds.item() != Kind.INT:
            return None
        return self._picked(self.data.view(np.int64))

    def are_integers(self) -> bool:
        """Whether every value fits int64."""
        return bool((self.all_kinds() == int(Kind.INT)).all())

    def fields(self) -> list["Keys"] | None:
        """The inverse of `of_tuples`, if all values are tuples of one length."""
        if not self.size or (self.all_kinds() != int(Kind.TUPLE)).any():
            return None
        flat, fields = Keys.concatenate([self]), list[Keys]()
        cursors, ends = flat.offsets[:-1].copy(), flat.offsets[1:]
        while (cursors < ends).all():
            kinds, offsets = flat.data[cursors], np.empty(2 * self.size + 1, np.int64)
            _next_fields(flat.data, cursors, offsets)
            met = {(path[1:], label) for path, label in self.styles if path[:1] == (len(fields),)}
            entries = Keys.of_bytes(np.repeat(kinds, 2), offsets, flat.data, frozenset(met))
            fields.append(entries.take(np.arange(0, 2 * self.size, 2)))
        return fields if (cursors == ends).all() else None

    def pairs(self) -> list[tuple[int, bytes]]:
        """The kind and payload of each value."""
        flat = Keys.concatenate([self])
        data, ends = flat.data.tobytes(), flat.offsets.tolist()
        payloads = map(data.__getitem__, map(slice, ends, ends[1:]))
        return list(zip(flat.all_kinds().tolist(), payloads, strict=True))

    def to_arrow(self, kind: pa.DataType) -> pa.Array:
        """The payloads as a large string or large binary array, unchecked."""
        flat = Keys.concatenate([self])
        buffers = [None, pa.py_buffer(flat.offsets), pa.py_buffer(flat.data)]
        return pa.Array.from_buffers(kind, flat.size, buffers)

    def to_list(self) -> list[Any]:
        """The values, as the user gave them."""
        if self.styles == style("int") and self.are_integers():
            return list(Keys.concatenate([self]).data.view(np.int64).tolist())
        if self.size > 32 and (self.all_kinds() == int(Kind.TEXT)).all():
            with suppress(UnicodeError):
                return list(self.to_arrow(pa.large_string()).to_pylist())
        return restyle([identity.decode(*pair) for pair in self.pairs()], self.styles)

    def _wide_offsets(self) -> Array:
        """Arrow's 32-bit offsets are widened once, and only if more than hashing is asked for."""
        if self.offsets.itemsize != 8:
            self.offsets = frozen(self.offsets, np.int64)
        return self.offsets

    def _picked(self, entries: Array) -> Array:
        return entries[self.picks] if len(self.picks) else entries[: self.size]


def _kinds(kinds: Kind | Array) -> Array:
    if isinstance(kinds, Kind):
        return _ONE_KIND[kinds]
    if len(kinds) and kinds.min() == kinds.max():
        return _ONE_KIND[int(kinds[0])]
    return frozen(kinds, np.uint8)


@inline
def locate(keys: Buffers, i: int) -> tuple[Any, int, int]:
    """The kind of value i, and the address and length of its payload."""
    kinds, offsets, data, picks = keys
    j = np.uint64(picks[np.uint64(i)] if len(picks) else i)
    kind = kinds[j] if len(kinds) > 1 else kinds[0]
    if len(offsets):
        start, length = offsets[j], offsets[j + np.uint64(1)] - offsets[j]
    else:
        start, length = 8 * i64(j), 8
    return kind, address(data) + start, length if kind else 0


@inline
def same_keys(a: Buffers, i: int, b: Buffers, j: int) -> bool:
    """Whether value i of some keys is value j of others."""
    (kind, start, length), other = locate(a, i), locate(b, j)
    return bool(kind == other[0] and length == other[2] and same_bytes(start, other[1], length))


@kernel
def _next_fields(data: Array, cursors: Array, offsets: Array) -> None:
    """Note where the payload of the field at each cursor starts and ends, and move past it."""
    for i in range(len(cursors)):
        offsets[2 * i] = cursors[i] + 5
        cursors[i] += 5 + i64(load32(address(data) + cursors[i] + 1))
        offsets[2 * i + 1] = offsets[2 * i + 2] = cursors[i]


@kernel
def _measure(keys: Buffers, lengths: Array) -> None:
    for i in range(len(lengths)):
        lengths[i] = locate(keys, i)[2]


@kernel
def _add_fields(keys: Buffers, offsets: Array) -> None:
    """Move the ends of tuples on by one more field each."""
    end = 0
    for i in range(len(offsets) - 1):
        end += 5 + locate(keys, i)[2]
        offsets[np.uint64(i + 1)] += end


@kernel
def _write_payloads(keys: Buffers, cursors: Array, as_fields: bool, data: Array) -> None:
    """Write each payload at its cursor and move that on; a tuple's fields get their headers."""
    for i in range(len(cursors)):
        (kind, start, length), at = locate(keys, i), address(data) + cursors[i]
        if as_fields:
            store8(at, kind)
            store32(at + 1, np.uint32(length))
            at += 5
        copy_bytes(start, at, length)
        cursors[i] = at + length - address(data)
