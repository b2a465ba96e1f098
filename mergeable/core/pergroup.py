"""Columns with an entry for each of many numbered groups."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from mergeable.core.arrays import Array
from mergeable.core.errors import SketchError
from mergeable.core.fields import Fields, present
from mergeable.core.runs import Runs, alike

Tag = TypeVar("Tag")


class PerGroup(ABC):
    """State for each group. That of a subclass is whichever of its attributes are `PerGroup` too;
    its other attributes are immutable, and hold for all groups.
    """

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for _, part in self._parts())

    @abstractmethod
    def __len__(self) -> int: ...

    def resize(self, count: int) -> None:
        """Add empty groups at the end, or take off some that are still empty."""
        for _, part in self._parts():
            part.resize(count)

    def take(self, groups: Array) -> Self:
        """A copy of some groups, numbered anew."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), **{name: part.take(groups) for name, part in self._parts()})
        return twin

    def trim(self) -> None:
        """Give memory back, if much of it is not in use."""
        for _, part in self._parts():
            part.trim()

    def everyone(self) -> Array:
        """The numbers of all groups."""
        return np.arange(len(self))

    def __deepcopy__(self, memo: object) -> Self:
        return self.take(self.everyone())

    def _parts(self) -> list[tuple[str, "PerGroup"]]:
        return [(name, part) for name, part in vars(self).items() if isinstance(part, PerGroup)]


class Numbers(PerGroup):
    """A number for each group. While all are the default, they take no memory."""

    def __init__(self, dtype: DTypeLike, default: Any = 0) -> None:
        self._default = np.dtype(dtype).type(default)
        self._values: Array | None = None
        self._count = 0

    def __len__(self) -> int:
        return self._count

    @property
    def nbytes(self) -> int:
        return 0 if self._values is None else self._values.nbytes

    @property
    def untouched(self) -> bool:
        """Whether all are known, without looking, to be the default."""
        return self._values is None

    def resize(self, count: int) -> None:
        self._count = count
        if self._values is not None:
            self._values = with_room(self._values, count, self._default)

    def trim(self) -> None:
        """Little is ever to spare."""

    def take(self, groups: Array) -> Self:
        twin = object.__new__(type(self))
        twin._default, twin._count = self._default, len(groups)
        twin._values = None if self._values is None else self._values[groups]
        return twin

    def __getitem__(self, groups: Array) -> Array:
        return np.full(len(groups), self._default) if self._values is None else self._values[groups]

    def __setitem__(self, groups: Array | list[int], values: Any) -> None:
        if self._values is None:
            if not np.count_nonzero(values != self._default):
                return
            self._values = np.full(self._count, self._default)
        self._values[groups] = values

    def at(self, group: int) -> Any:
        """One group's, as a Python number."""
        return self._default.item() if self._values is None else self._values.item(group)

    def add(self, groups: Array, more: Any) -> None:
        """Add to the numbers of distinct groups."""
        self[groups] = self[groups] + more

    def merge(self, runs: Runs, other: "Numbers", operation: np.ufunc = np.add) -> None:
        """Add, or otherwise combine, the numbers of another's groups into those of their runs."""
        if other._values is not None:
            theirs = runs.reduce(operation, other._values[: other._count])
            self[runs.groups] = operation(self[runs.groups], theirs)

    def dump(self) -> Array | None:
        """All of them for storing, or None if all are the default."""
        values = None if self._values is None else self._values[: self._count]
        return None if values is None or (values == self._default).all() else values

    def load(self, fields: Fields, name: str, low: Any = 0, high: Any = None) -> None:
        if fields.has(name):
            self._values = values = fields.array(name, self._default.dtype, self._count)
            high = np.finfo(np.float64).max if high is None else high
            fields.require(((values >= low) & (values <= high)).all(), f"{name} is out of range")


class Tags(PerGroup, Generic[Tag]):
    """For each group, one of a few immutable values, such as the columns that its rows had."""

    def __init__(self, default: Tag, join: Callable[[Tag, Tag], Tag]) -> None:
        self._known: tuple[Tag, ...] = (default,)
        self._join = join
        self._codes = Numbers(np.int32)

    def __len__(self) -> int:
        return len(self._codes)

    def at(self, group: int) -> Tag:
        return self._known[self._codes.at(group)]

    def classes(self, groups: Array) -> Iterator[tuple[Tag, Array]]:
        """Each value that some of the groups have, with their places among the groups."""
        codes = self._codes[groups]
        if len(codes) == 1:
            yield self._known[codes[0]], np.arange(1)
        else:
            yield from ((self._known[code], places) for code, places in alike(codes))

    def set(self, groups: Array, value: Tag) -> None:
        if value not in self._known:
            self._known = (*self._known, value)
        self._codes[groups] = self._known.index(value)

    def check(self, groups: Array, value: Tag) -> None:
        """Raise if `join` would."""
        for own, _ in self.classes(groups):
            self._join(own, value)

    def join(self, groups: Array, value: Tag) -> None:
        """Give each of the groups the value that stands for both its own and this one."""
        for own, places in list(self.classes(groups)):
            if own != value:
                self.set(groups[places], self._join(own, value))

    def check_merge(self, runs: Runs, other: Self) -> None:
        """Raise if `merge` would."""
        if not self.all_join(other):  # but the two that do not need not meet
            copy.deepcopy(self).merge(runs, other)

    def all_join(self, *others: Self) -> bool:
        """Whether any values that these have had could be joined."""
        try:
            reduce(self._join, (value for tags in (self, *others) for value in tags._known))
        except SketchError:
            return False
        return True

    def merge(self, runs: Runs, other: Self) -> None:
        for value, places in other.classes(other.everyone()):
            self.join(runs.groups if len(places) == len(other) else runs.keep(places).groups, value)

    def dump(self, write: Callable[[Tag], dict[str, Any]]) -> dict[str, Any]:
        """The values in use, in the order of their first groups, and each group's place in that."""
        classes = sorted(self.classes(self.everyone()), key=lambda each: each[1][0])
        codes = np.zeros(len(self), np.int64)
        for code, (_, places) in enumerate(classes):
            codes[places] = code
        values = [write(value) for value, _ in classes]
        return {"tags": values} | present(codes=codes if len(values) > 1 else None)

    def load(self, fields: Fields, read: Callable[[Fields], Tag]) -> None:
        values = [read(fields.nested("tags", stored)) for stored in fields.get("tags", list)]
        fields.require(values or not len(self), "there are no tags")
        self._codes.load(fields, "codes", 0, len(values) - 1)
        self._known = tuple(dict.fromkeys([self._known[0], *values]))
        numbering = {value: code for code, value in enumerate(self._known)}
        codes = np.array([numbering[value] for value in values], np.int32)
        self._codes[self.everyone()] = codes[self._codes[self.everyone()]]


def dump_lists(sizes: Array, values: Any) -> dict[str, Any] | None:
    """A list for each group, for storing; None if all are empty."""
    return {"sizes": sizes, "values": values} if sizes.any() else None


def load_sizes(fields: Fields, name: str, count: int) -> Array:
    """How long each group's list is."""
    if not fields.has(name):
        return np.zeros(count, np.int64)
    return fields.child(name).array("sizes", np.uint32, count).astype(np.int64)


def load_lists(fields: Fields, name: str, dtype: DTypeLike, count: int) -> tuple[Array, Array]:
    """The sizes of the lists of numbers that `dump_lists` stored, and the numbers end to end."""
    sizes = load_sizes(fields, name, count)
    if not fields.has(name):
        return sizes, np.zeros(0, dtype)
    return sizes, fields.child(name).array("values", dtype, int(sizes.sum()))


def one_list(values: Array) -> dict[str, Any]:
    """What `dump_lists` gives for a single group."""
    return {"sizes": np.array([len(values)]), "values": values}


def with_room(array: Array, count: int, default: Any = 0) -> Array:
    """`array` if it has `count` entries, else a longer copy. Little is spare: groups are many."""
    if len(array) >= count:
        return array
    larger = np.full(max(count, len(array) + len(array) // 8), default, array.dtype)
    larger[: len(array)] = array
    return larger
