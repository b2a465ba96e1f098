"""Python objects as a column."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import chain, compress, repeat
from operator import contains, itemgetter, methodcaller
from typing import Any

import numpy as np

from mergeable.core.arrays import Array, objects
from mergeable.core.errors import MissingError
from mergeable.ingest.columns import Column, with_nones
from mergeable.ingest.names import no_such_column, not_a_table
from mergeable.ingest.numpy import NumpyColumn
from mergeable.ingest.table import Table
from mergeable.ingest.uuids import Form
from mergeable.values import identity
from mergeable.values.keys import Keys
from mergeable.values.numbers import list_as_array
from mergeable.values.scalars import is_uuid

_CONTAINERS = (tuple, list, Mapping, np.ndarray)
_LISTS = (list, tuple, set, frozenset, np.ndarray)  # `explode` opens these.


class ObjectColumn(Column):
    """A list of any Python objects, which lie `depth` deep inside the user's values."""

    def __init__(self, items: list[Any], depth: int = 0) -> None:
        self._items = items
        self._depth = depth

    def __len__(self) -> int:
        return len(self._items)

    def take(self, rows: Array) -> Column:
        if self._keys is not None or self._numbers is not None:
            return super().take(rows)
        return ObjectColumn(self._at(rows), self._depth)

    def extract(self, rows: Array) -> Column:
        return ObjectColumn(self._at(rows))

    def values_at(self, rows: Array) -> list[Any]:
        items = self._at(rows)
        return with_nones(items, ObjectColumn(items).missing())

    def uuid_form(self) -> Form | None:
        return "UUIDs" if self._items and is_uuid(self._items[0]) else None

    def native(self) -> Array | None:
        return self._numbers

    def table(self) -> Table | None:
        return self._table

    def select(self, names: Sequence[Any]) -> Table:
        if not self._holds(Mapping):
            if self.table() is None and (missing := self.missing()) is not None and missing.all():
                return Table(len(self), [self] * len(names), names)
            return super().select(names)
        records = self._filled({})
        if not all(issubclass(cls, Mapping) for cls in set(map(type, records))):
            raise not_a_table(names)
        fields = [ObjectColumn(list(map(methodcaller("get", name), records))) for name in names]
        return Table(len(self), fields, names)

    def lacks(self, names: Sequence[Any]) -> dict[Any, MissingError] | None:
        if not self._holds(Mapping):
            return None
        records = self._items
        if len(self._types) > 1:
            records = list(compress(records, map(isinstance, records, repeat(Mapping))))
        absent = (name for name in names if not any(map(contains, records, repeat(name))))
        return {name: no_such_column(name, records[0]) for name in absent}

    def elements(self) -> tuple[Column, Array] | None:
        if not self._holds(_LISTS):
            return None
        lists = objects(self._items)
        # Each value that is no list becomes a list of one.
        is_list = np.fromiter(map(isinstance, self._items, repeat(_LISTS)), bool, len(self))
        lists[~is_list] = objects(list(zip(lists[~is_list])))
        sizes = np.fromiter(map(len, lists), np.int64, len(lists))
        return ObjectColumn(list(chain.from_iterable(lists))), sizes

    def _find_missing(self) -> Array | None:
        if self._numbers is not None:
            return NumpyColumn(self._numbers).missing()
        if self._keys is not None or not self._holds(_CONTAINERS):
            return self.keys().missing()
        # A record may hold anything in the fields that are not read, so it is not encoded.
        return Keys.of_objects(identity.without_containers(self._items)).missing()

    def _check_storable(self) -> None:
        if self._holds(_CONTAINERS):
            identity.encode_all(self._items, self._depth, is_for_sample=True)
        elif self._numbers is None:
            self.keys()

    def _encode(self) -> Keys:
        if self._numbers is not None:
            return NumpyColumn(self._numbers).keys()
        are_named = len(self) > identity.FEW_ROWS and hasattr(self._items[0], "_fields")
        if are_named and len(self._types) == 1 and self._table is not None:
            return self._table.keys()  # Then an error can name its column.
        return Keys.of_objects(self._items, self._depth)

    @cached_property
    def _types(self) -> set[type]:
        return set(map(type, self._items))

    @cached_property
    def _numbers(self) -> Array | None:
        """The items as an array, if they are numbers of one type."""
        if not self._items or not isinstance(self._items[0], bool | np.generic):
            return list_as_array(self._items)
        dtype = np.dtype(type(self._items[0]))
        if dtype.kind not in "biuf" or dtype.itemsize > 8 or len(self._types) > 1:
            return None
        return np.fromiter(self._items, dtype, len(self))

    @cached_property
    def _table(self) -> Table | None:
        """The items as rows, if all that are not null are tuples or lists of one length."""
        if not self._holds((tuple, list)):
            return None
        first = next(item for item in self._items if isinstance(item, tuple | list))
        rows = self._filled((None,) * len(first))
        if not all(issubclass(cls, tuple | list) for cls in set(map(type, rows))):
            return None
        if len(set(map(len, rows))) > 1:
            return None
        identity.check_nesting(self._depth)
        fields = [
            ObjectColumn(list(map(itemgetter(position), rows)), self._depth + 1)
            for position in range(len(first))
        ]
        names = getattr(first, "_fields", None)
        return Table(len(self), fields, names, mask=None if rows is self._items else self.missing())

    def _filled(self, filler: object) -> list[Any]:
        """The items, of which one is a container, with `filler` for each null."""
        return with_nones(self._items, self.missing() if len(self._types) > 1 else None, filler)

    def _holds(self, classes: type | tuple[type, ...]) -> bool:
        return any(issubclass(cls, classes) for cls in self._types)

    def _at(self, rows: Array) -> list[Any]:
        return list(map(self._items.__getitem__, rows.tolist()))
