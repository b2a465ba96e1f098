"""Many sketches of another system, read a field at a time for all of them."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mergeable.codec.cursors import copy_spans, read_strings
from mergeable.core.arrays import Array, starts
from mergeable.core.errors import FormatError
from mergeable.values.keys import Keys


def require_valid(what: str, condition: Any, problem: str) -> None:
    if not np.all(condition):
        raise FormatError(f"not a valid {what}: {problem}")


class Blobs:
    """Each lies from one of `firsts` for one of `sizes`. Nothing in them is trusted."""

    def __init__(self, what: str, data: Array, firsts: Array, sizes: Array) -> None:
        self.what = what
        self.data = np.ascontiguousarray(data)
        self.firsts = firsts
        self.sizes = sizes

    @staticmethod
    def of(what: str, values: Keys) -> "Blobs":
        sizes = values.lengths()
        entries = values.picks if len(values.picks) else np.arange(values.size)
        firsts = values.offsets[entries] if len(values.offsets) else 8 * entries
        return Blobs(what, values.data, firsts.astype(np.int64), sizes)

    @staticmethod
    def one(what: str, data: bytes) -> "Blobs":
        size = np.array([len(data)])
        return Blobs(what, np.frombuffer(data, np.uint8), starts(size)[:1], size)

    def __len__(self) -> int:
        return len(self.sizes)

    def take(self, rows: Array) -> "Blobs":
        return Blobs(self.what, self.data, self.firsts[rows], self.sizes[rows])

    def require(self, condition: Any, problem: str) -> None:
        require_valid(self.what, condition, problem)

    def lists(self, dtype: DTypeLike, at: Any, counts: Array) -> Array:
        """So many values from so far into each, end to end."""
        lengths = counts.astype(np.int64) * np.dtype(dtype).itemsize
        self.require((lengths == 0) | (at + lengths <= self.sizes), "it is cut short")
        places = starts(lengths)
        values = np.empty(places[-1], np.uint8)
        copy_spans(self.data, self.firsts + at, values, places, lengths)
        return values.view(dtype)

    def strings(self, at: Array, counts: Array) -> tuple[Array, Array, Array]:
        """So many strings from so far into each, as `read_strings` gives them."""
        return read_strings(self.data, self.firsts, self.sizes, at, counts)

    def field(self, dtype: DTypeLike, at: Any = 0, where: Array | None = None) -> Array:
        """One value from each, or from some, with zeros for the others."""
        if where is None or where.all():
            return self.lists(dtype, at, np.ones(len(self), np.int64))
        values = np.zeros(len(self), dtype)
        if where.any():
            values[where] = self.lists(dtype, at, where)
        return values
