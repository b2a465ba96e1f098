"""The identities of a block of values, laid out for kernels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mergeable.core.arrays import Array, frozen, starts
from mergeable.values import identity, keylist
from mergeable.values.keylist import KeyList
from mergeable.values.kinds import Kind
from mergeable.values.styles import NONE, Styles, within

if TYPE_CHECKING:
    import pyarrow as pa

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
        data = np.ascontiguousarray(words).view(np.uint8)
        return Keys(len(words), _kinds(kinds), _ABSENT, data, _ABSENT, met)

    @staticmethod
    def of_bytes(kinds: Kind | Array, offsets: Array, data: Array, met: Styles = NONE) -> "Keys":
        offsets = np.ascontiguousarray(offsets)
        data = np.ascontiguousarray(data)
        return Keys(len(offsets) - 1, _kinds(kinds), offsets, data, _ABSENT, met)

    @staticmethod
    def of_nulls(size: int) -> "Keys":
        return Keys.of_words(Kind.NULL, np.zeros(size, np.int64))

    @staticmethod
    def of_pairs(pairs: Sequence[tuple[Kind, bytes]]) -> "Keys":
        """Keys from the results of `identity.encode`."""
        kinds, payloads = zip(*pairs, strict=True) if pairs else ((), ())
        offsets = starts(np.fromiter(map(len, payloads), np.int64, len(payloads)))
        data = np.frombuffer(b"".join(payloads), np.uint8)
        return Keys.of_bytes(np.array(kinds, np.uint8), offsets, data)

    @staticmethod
    def of_list(values: KeyList, met: Styles = NONE, first: int = 0) -> "Keys":
        """A view of a list's keys from `first` on."""
        kinds, offsets, data = values.arrays(first)
        return Keys(values.size - first, kinds, offsets, data, _ABSENT, met)

    @staticmethod
    def of_objects(items: list[Any], depth: int = 0) -> "Keys":
        """The keys of Python objects, which lie `depth` deep inside the user's values."""
        return Keys.of_list(*identity.encode_all(items, depth))

    @staticmethod
    def of_tuples(size: int, fields: Sequence["Keys"], kind: Kind = Kind.TUPLE) -> "Keys":
        """One composite key for each row of the given columns."""
        met = NONE.union(*(within(place, part.styles) for place, part in enumerate(fields)))
        return Keys.of_list(keylist.zipped(size, fields, kind), met)

    @staticmethod
    def of_lists(bounds: Array, items: "Keys") -> "Keys":
        """One key for each run of the items, from one of the `bounds` to the next."""
        singles = Keys.of_tuples(items.size, [items])  # A list's payload is theirs, end to end.
        return Keys.of_bytes(Kind.LIST, singles.offsets[bounds], singles.data, singles.styles)

    @staticmethod
    def scatter(size: int, parts: Sequence[tuple[Array, "Keys"]]) -> "Keys":
        """Keys assembled from parts, each with the rows it fills. A later part wins."""
        picks = np.empty(size, np.int64)
        first = 0
        for rows, part in parts:
            picks[rows] = np.arange(first, first + part.size)
            first += part.size
        return Keys.concatenate([part for _, part in parts]).take(picks)

    @staticmethod
    def concatenate(parts: Sequence["Keys"]) -> "Keys":
        """A copy of the parts' values, end to end, with offsets and without picks."""
        met = NONE.union(*(part.styles for part in parts))
        return Keys.of_list(keylist.concatenated(parts), met)

    def __len__(self) -> int:
        return self.size

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in (self.kinds, self.offsets, self.data, self.picks))

    @property
    def buffers(self) -> tuple[Array, Array, Array, Array]:
        """What a `KeyView` reads."""
        return self.kinds, self._wide_offsets(), self.data, self.picks

    @property
    def entries(self) -> int:
        """How many entries there are to pick from."""
        return len(self.offsets) - 1 if len(self.offsets) else len(self.data) // 8

    def plain_kind(self) -> int:
        """The kind of all values, if they have one and no picks; otherwise zero."""
        return self.kinds.item() if len(self.kinds) == 1 and not len(self.picks) else 0

    def take(self, rows: Array) -> "Keys":
        picks = np.ascontiguousarray(self.picks[rows] if len(self.picks) else rows, np.int64)
        return Keys(len(rows), self.kinds, self._wide_offsets(), self.data, picks, self.styles)

    def compact(self) -> "Keys":
        """A copy that holds these values and no others."""
        if self.size and (integers := self.integers()) is not None:
            return Keys.of_words(Kind.INT, integers.copy(), self.styles)
        return Keys.concatenate([self])

    def without_offsets(self) -> "Keys":
        """The same keys, as words if they are integers. Every later step is quicker with those."""
        if self.plain_kind() != Kind.INT or not len(self.offsets):
            return self
        words = self.data[self.offsets[0] : self.offsets[-1]]
        return Keys(self.size, self.kinds, _ABSENT, words, _ABSENT, self.styles)

    def replaced(self, rows: Array, others: "Keys") -> "Keys":
        """These keys, with the others in some of the rows."""
        return Keys.scatter(self.size, [(np.arange(self.size), self), (rows, others)])

    def with_nulls(self, missing: Array | None) -> "Keys":
        """These keys, null wherever `missing` is true."""
        if missing is None:
            return self
        if missing.all():
            return Keys.of_nulls(self.size)
        if not len(self.picks):
            return replace(self, kinds=np.where(missing, np.uint8(Kind.NULL), self.kinds))
        if self.entries >= self.size:
            return self.compact().with_nulls(missing)
        dictionary = replace(self, size=self.entries, picks=_ABSENT)
        picks = np.where(missing, self.entries, self.picks)
        return Keys.concatenate([dictionary, Keys.of_nulls(1)]).take(picks)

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

    def distinct_kinds(self) -> set[int]:
        if len(self.kinds) == 1:
            return {self.kinds.item()}
        return set(np.flatnonzero(np.bincount(self.all_kinds())).tolist())

    def words(self) -> Array:
        """The payloads as int64, for values that all have eight bytes."""
        if len(self.offsets):
            return Keys.concatenate([self]).data.view(np.int64)
        return self._picked(self.data.view(np.int64))

    def lengths(self) -> Array:
        """The length of each value's payload."""
        return keylist.payload_lengths(self)

    def integers(self) -> Array | None:
        """The values as int64, if they are plain words that all hold such integers."""
        if len(self.offsets) or len(self.kinds) != 1 or self.kinds.item() != Kind.INT:
            return None
        return self.words()

    def are_integers(self) -> bool:
        """Whether every value fits int64."""
        return not self.size or self.distinct_kinds() == {Kind.INT}

    def fields(self) -> list["Keys"] | None:
        """The inverse of `of_tuples`, if all values are tuples of one length."""
        if not self.size or self.distinct_kinds() != {Kind.TUPLE}:
            return None
        fields: list[Keys] = []
        while (values := keylist.field_at(self, len(fields))).size == self.size:
            met = {(path[1:], label) for path, label in self.styles if path[:1] == (len(fields),)}
            fields.append(Keys.of_list(values, frozenset(met)))
        return None if values.size else fields

    def pairs(self) -> list[tuple[int, bytes]]:
        """The kind and payload of each value."""
        return keylist.pairs(self)

    def to_arrow(self, kind: "pa.DataType") -> "pa.Array":
        """The payloads as a large string or large binary array, unchecked."""
        import pyarrow as pa

        flat = Keys.concatenate([self])
        buffers = [None, pa.py_buffer(flat.offsets), pa.py_buffer(flat.data)]
        return pa.Array.from_buffers(kind, flat.size, buffers)

    def to_list(self) -> list[Any]:
        """The values, as the user gave them."""
        return identity.decode_all(self)

    def _wide_offsets(self) -> Array:
        """Arrow's 32-bit offsets are widened once, and only if more than hashing is asked for."""
        if self.offsets.itemsize != 8:
            self.offsets = self.offsets.astype(np.int64)
        return self.offsets

    def _picked(self, entries: Array) -> Array:
        return entries[self.picks] if len(self.picks) else entries[: self.size]


def _kinds(kinds: Kind | Array) -> Array:
    """The `kinds` of a `Keys`, in which one stands for all if they are the same."""
    if isinstance(kinds, Kind):
        return _ONE_KIND[kinds]
    if len(kinds) and not np.count_nonzero(kinds != kinds[0]):
        return _ONE_KIND[kinds[0]]
    return np.ascontiguousarray(kinds, np.uint8)
