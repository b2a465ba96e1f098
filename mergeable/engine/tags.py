"""For each group, one of a few values that the groups share."""

import copy
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, Generic, Self, TypeVar

import numpy as np

from mergeable.codec.fields import Fields, present
from mergeable.core.arrays import Array
from mergeable.core.errors import SketchError
from mergeable.engine.pergroup import Numbers, PerGroup
from mergeable.engine.runs import Runs, alike

Tag = TypeVar("Tag")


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
