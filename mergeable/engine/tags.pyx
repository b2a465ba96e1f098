"""For each group, one of a few values that the groups share."""

cimport cython

from functools import reduce
from types import GenericAlias

import numpy as np

from mergeable.core.errors import SketchError
from mergeable.engine.runs import alike


cdef object INT32 = np.dtype(np.int32)


@cython.final
cdef class Tags(PerGroup):
    """For each group, one of a few immutable values, such as the columns that its rows had."""

    def __cinit__(self, default, join):
        self.known = (default,)
        self.codes = Numbers.__new__(Numbers, INT32)
        self.joined = join

    @classmethod
    def __class_getitem__(cls, tag_type):
        return GenericAlias(cls, tag_type)

    def __reduce__(self):
        return Tags, (self.known[0], self.joined), (self.known, self.codes)

    def __setstate__(self, state):
        self.known, self.codes = state

    def __len__(self):
        return self.codes.count

    cpdef dict parts(self):
        return {"codes": self.codes}

    def resize(self, count):
        self.codes.resize(count)  # This is quicker than making `parts`.

    def take(self, groups):
        cdef Tags twin = Tags.__new__(Tags, None, self.joined)
        twin.known = self.known
        twin.codes = self.codes.take(groups)
        return twin

    def at(self, group):
        return self.known[self.codes.at(group)]

    def classes(self, groups):
        """Each value that some of the groups have, with their places among the groups."""
        if len(groups) == 1:
            return [(self.at(groups[0]), np.arange(1))]
        return [(self.known[code], places) for code, places in alike(self.codes[groups])]

    def set(self, groups, value):
        if value not in self.known:
            self.known += (value,)
        self.codes[groups] = self.known.index(value)

    def check(self, groups, value):
        """Raise if `join` would."""
        for own, _ in self.classes(groups):
            self.joined(own, value)

    def join(self, groups, value):
        """Give each of the groups the value that stands for both its own and this one."""
        for own, places in self.classes(groups):
            if own != value:
                self.set(groups[places], self.joined(own, value))

    def check_merge(self, runs, other):
        """Raise if `merge` would. Two values that cannot be joined need not meet in it."""
        if not self.all_join(other):
            self.take(self.everyone()).merge(runs, other)

    def all_join(self, *others):
        """Whether any values that these have had could be joined."""
        cdef tuple values = self.known
        cdef Tags other
        for other in others:
            values += other.known
        try:
            reduce(self.joined, values)
        except SketchError:
            return False
        return True

    def merge(self, runs, other):
        for value, places in other.classes(other.everyone()):
            self.join(runs.groups if len(places) == len(other) else runs.keep(places).groups, value)

    def dump(self, write):
        """The values in use, in the order of their first groups, and each group's place in that."""
        if len(self) == 1:
            return {"tags": [write(self.first())]}
        classes = sorted(self.classes(self.everyone()), key=first_place)
        codes = np.zeros(len(self), np.int64)
        for code, (_, places) in enumerate(classes):
            codes[places] = code
        stored = {"tags": [write(value) for value, _ in classes]}
        return stored | {"codes": codes} if len(classes) > 1 else stored

    def load(self, fields, read):
        values = [read(fields.nested("tags", stored)) for stored in fields.get("tags", list)]
        fields.require(values or not len(self), "there are no tags")
        self.codes.load(fields, "codes", 0, len(values) - 1)
        self.known = tuple(dict.fromkeys([self.known[0], *values]))
        numbering = {value: code for code, value in enumerate(self.known)}
        codes = [numbering[value] for value in values]
        if len(self) == len(codes) == 1:
            self.set_first(self.known[codes[0]])
        else:
            self.codes[self.everyone()] = np.array(codes, np.int32)[self.codes[self.everyone()]]


def first_place(value_and_places):
    return value_and_places[1][0]
