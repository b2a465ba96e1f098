"""Rows that are divided among numbered groups, seen as one run of rows for each group."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mergeable.core.arrays import Array, starts
from mergeable.engine.dealing import are_in_order, count_rows, deal, take_and_count

FIRST = np.zeros(1, np.int64)  # A lone sketch has only this group.
_SPARSEST = 8  # With more groups than this for each row, counting would cost more than sorting.


class _Dealing(NamedTuple):
    """How rows that are out of order are sorted into runs."""

    numbers: Array  # Each row has one.
    firsts: Array  # Each number's run starts here.
    names: Array | None  # Each number stands for this group, or else for the group of that number.


class Runs:
    """Run r is the rows of the group `groups[r]`, in their order. No run is empty.

    Once `arrange` has put a column in this order, the run lies from `bounds[r]` to `bounds[r + 1]`.
    """

    def __init__(self, groups: Array, sizes: Array, dealing: _Dealing | None = None) -> None:
        self.groups = groups
        self.sizes = sizes
        self._dealing = dealing  # This is None if the rows are in order.

    @staticmethod
    def of(numbers: Array, count: int) -> "Runs":
        """The runs of rows with these group numbers, which are below `count`."""
        names = None
        if count > _SPARSEST * len(numbers):
            names, numbers = np.unique(numbers, return_inverse=True)
            names = names.astype(np.int64)
            count = len(names)
        numbers = np.ascontiguousarray(numbers, np.int32)
        return Runs.counted(numbers, count_rows(numbers, count), names)

    @staticmethod
    def counted(numbers: Array, sizes: Array, names: Array | None = None) -> "Runs":
        """The runs of rows with these int32 numbers, given how many rows have each number."""
        used = np.flatnonzero(sizes)
        dealing = None if are_in_order(numbers) else _Dealing(numbers, starts(sizes), names)
        return Runs(used if names is None else names[used], sizes[used], dealing)

    @staticmethod
    def one(size: int) -> "Runs":
        """So many rows, all of group 0."""
        if not size:
            return Runs(FIRST[:0], FIRST[:0])
        bounds = np.array((0, size), np.int64)
        runs = Runs(FIRST, bounds[1:])
        runs.bounds = bounds
        return runs

    def __len__(self) -> int:
        return len(self.groups)

    @property
    def in_order(self) -> bool:
        """Whether `arrange` has nothing to do."""
        return self._dealing is None

    @cached_property
    def bounds(self) -> Array:
        return starts(self.sizes)

    @cached_property
    def rows(self) -> Array:
        """The rows, run by run."""
        return self.arrange(np.arange(self.bounds[-1]))

    @cached_property
    def numbers(self) -> Array:
        """Each row's group."""
        if self._dealing is None:
            return np.repeat(self.groups.astype(np.int32), self.sizes)
        numbers, _, names = self._dealing
        return numbers if names is None else names[numbers].astype(np.int32)

    def arrange(self, column: Array) -> Array:
        """A column of numbers, run by run. It may be the column itself, so do not change it."""
        if self._dealing is None:
            return np.ascontiguousarray(column)
        if column.itemsize != 8:
            return column[self.rows]
        arranged = np.empty(len(column), np.int64)
        deal(*self.cursors(), np.ascontiguousarray(column).view(np.int64), arranged)
        return arranged.view(column.dtype)

    def cursors(self) -> tuple[Array, Array]:
        """For a kernel that arranges rows itself: each row's cursor, and where each one starts."""
        assert self._dealing is not None
        return self._dealing.numbers, self._dealing.firsts.copy()

    def reduce(self, operation: np.ufunc, column: Array) -> Array:
        """The sum, least or greatest of a column within each run."""
        arranged = self.arrange(column)
        return (
            arranged if len(self) == len(column) else operation.reduceat(arranged, self.bounds[:-1])
        )

    def keep(self, rows: Array) -> "Runs":
        """The runs of some of the rows, given by ascending position."""
        if self._dealing is None:
            sizes = np.diff(np.searchsorted(rows, self.bounds))
            return Runs(self.groups[sizes > 0], sizes[sizes > 0])
        numbers, firsts, names = self._dealing
        return Runs.counted(*take_and_count(numbers, rows, len(firsts) - 1), names)

    def between(self, start: int, stop: int) -> "Runs":
        """The runs of the rows from `start` to `stop`, once they are arranged."""
        if self.in_order and start <= 0 and stop >= self.bounds[-1]:
            return self
        sizes = np.diff(np.clip(self.bounds, start, stop))
        return Runs(self.groups[sizes > 0], sizes[sizes > 0])

    def pieces(self, most: int) -> Iterator[tuple["Runs", Array]]:
        """So many runs at a time, each time with their rows, which are then in order."""
        for first in range(0, len(self), most):
            piece = Runs(self.groups[first : first + most], self.sizes[first : first + most])
            yield piece, self.rows[self.bounds[first] :][: piece.bounds[-1]]

    def spread(self, sizes: Array) -> Array:
        """Where each run starts, if each row stands for so many entries."""
        return starts(self.reduce(np.add, sizes))


def alike(codes: Array) -> list[tuple[int, Array]]:
    """Each of some integers, none negative, with its ascending places."""
    if not len(codes) or codes.min() == codes.max():
        return [(int(codes[0]), np.arange(len(codes)))] if len(codes) else []
    runs = Runs.of(codes, int(codes.max()) + 1)
    return list(zip(runs.groups.tolist(), np.split(runs.rows, runs.bounds[1:-1]), strict=True))
