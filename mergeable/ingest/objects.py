"""Python objects as a column.

Objects of one type are converted together, by NumPy or Arrow. Only types that neither can take
(Decimal, UUID, integers past 64 bits, times, periods and intervals) are encoded one at a time.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import chain, compress, repeat
from operator import attrgetter, contains, itemgetter, methodcaller
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa

from mergeable.core.arrays import Array, starts
from mergeable.core.errors import BadValueError, MissingError
from mergeable.ingest.buffers import NumpyColumn
from mergeable.ingest.columns import Column, Table, no_such_column, not_a_table, with_nones
from mergeable.ingest.uuids import Form
from mergeable.values import encoders, identity
from mergeable.values.keys import Keys
from mergeable.values.lists import convert_at_once
from mergeable.values.styles import NONE, styles_of

_CONTAINERS = (tuple, list, Mapping, np.ndarray)
_NESTING = (list, Mapping, np.ndarray)
_PLAIN_NUMBERS = {int: np.int64, float: np.float64, bool: np.bool_}
_FEW = 8  # up to this many values, encoding each is quicker than setting up a conversion


class ObjectColumn(Column):
    """A list of any Python objects."""

    def __init__(self, items: list[Any], depth: int = 0) -> None:
        self._items, self._depth = items, depth

    def __len__(self) -> int:
        return len(self._items)

    @property
    def items(self) -> list[Any]:
        """The objects as they were given."""
        return self._items

    def _find_missing(self) -> Array | None:
        if not self._holds(_CONTAINERS):
            return super()._find_missing()
        missing = np.zeros(len(self), bool)
        for rows, part in self._by_type():
            if not part._holds(_CONTAINERS) and (nulls := part.missing()) is not None:
                missing[rows] = nulls
        return missing if missing.any() else None

    def take(self, rows: Array) -> Column:
        if self._keys is not None:
            return super().take(rows)
        return ObjectColumn(self._at(rows), self._depth)

    def extract(self, rows: Array) -> Column:
        return ObjectColumn(self._at(rows))

    def values_at(self, rows: Array) -> list[Any]:
        items = self._at(rows)
        return with_nones(items, ObjectColumn(items).missing()) if items else items

    def plain_values(self) -> list[Any]:
        return self._items

    def uuid_form(self) -> Form | None:
        return "UUIDs" if self._items and isinstance(self._items[0], UUID) else None

    def native(self) -> Array | None:
        return self._numbers

    def table(self) -> Table | None:
        return self._table

    def select(self, names: Sequence[Any]) -> Table:
        if not self._holds(Mapping):
            if self.table() is None and self._all_null():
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

    def _check_storable(self) -> None:
        if not self._holds(_CONTAINERS):
            return super()._check_storable()
        identity.check_nesting(self._depth)
        for _, part in self._by_type():
            contents: Any = part._items
            if part._holds(np.ndarray):
                contents = map(np.atleast_1d, contents)
            elif part._holds(Mapping):
                ObjectColumn(list(chain.from_iterable(contents))).keys()
                contents = map(methodcaller("values"), contents)
            elif not part._holds((tuple, list)):
                contents = [contents]
            ObjectColumn(list(chain.from_iterable(contents)), self._depth + 1).check_storable()

    def _encode(self) -> Keys:
        if len(self) <= _FEW and not any(map(isinstance, self._items, repeat(_NESTING))):
            return self._encode_each()
        if isinstance(self._at_once, Keys):
            return self._at_once
        if len(self._types) > 1:
            return Keys.scatter(len(self), [(rows, part.keys()) for rows, part in self._by_type()])
        (cls,) = self._types
        if identity.is_null_type(cls):
            return Keys.of_nulls(len(self))
        if self._numbers is not None:
            return encoders.numpy_keys(self._numbers)
        if issubclass(cls, tuple) and self._table is not None:
            return self._table.keys()
        if issubclass(cls, Mapping):
            return self._struct_keys()
        if issubclass(cls, list) or (cls is np.ndarray and all(map(np.ndim, self._items))):
            return self._list_keys()
        if issubclass(cls, str | bytes):
            try:
                kind = pa.large_string() if issubclass(cls, str) else pa.large_binary()
                return encoders.arrow_keys(pa.array(self._items, kind), None)
            except UnicodeError:  # lone surrogates, as in file names that are not UTF-8
                pass
        return self._encode_each()

    def _struct_keys(self) -> Keys:
        """A struct is the tuple of its fields, as in Arrow, so the names must be the same."""
        first, *others = dict.fromkeys(map(tuple, self._items))
        if others:
            raise BadValueError(
                "dicts count as structs, so they need the same keys in the same order, not "
                f"{list(first)} and {list(others[0])}; use on() for a field of records, or "
                "tuple(sorted(d.items())) for free-form dicts"
            )
        rows = list(map(tuple, map(methodcaller("values"), self._items)))
        return ObjectColumn(rows, self._depth).keys()

    def _list_keys(self) -> Keys:
        identity.check_nesting(self._depth)
        bounds = starts(np.fromiter(map(len, self._items), np.int64, len(self)))
        if self._types == {np.ndarray}:
            shapes = set(map(attrgetter("dtype", "ndim"), self._items))
            if (
                len(shapes) == 1
                and self._items[0].ndim == 1
                and self._items[0].dtype.kind in "biufMm"
            ):
                return Keys.of_lists(bounds, NumpyColumn(np.concatenate(self._items)).keys())
        items = ObjectColumn(list(chain.from_iterable(self._items)), self._depth + 1)
        return Keys.of_lists(bounds, items.keys())

    def _encode_each(self) -> Keys:
        pairs = [identity.encode(item, self._depth) for item in self._items]
        return Keys.of_pairs(pairs, NONE.union(*map(styles_of, self._items)))

    @cached_property
    def _types(self) -> set[type]:
        return set(map(type, self._items if self._at_once is None else self._items[:1]))

    @cached_property
    def _at_once(self) -> Array | Keys | None:
        return convert_at_once(self._items) if len(self) > _FEW else None

    @cached_property
    def _numbers(self) -> Array | None:
        if isinstance(self._at_once, np.ndarray):
            return self._at_once
        if len(self._types) != 1:
            return None
        (cls,) = self._types
        dtype: Any = _PLAIN_NUMBERS.get(cls, cls)
        if not issubclass(dtype, np.generic) or np.dtype(dtype).kind not in "biuf":
            return None
        try:
            numbers = np.fromiter(self._items, dtype, len(self))
        except OverflowError:
            return None
        return numbers if numbers.itemsize <= 8 else None

    @cached_property
    def _table(self) -> Table | None:
        first = next((item for item in self._items if isinstance(item, tuple | list)), None)
        if first is None:
            return None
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

    def _filled(self, filler: Any) -> list[Any]:
        """The items with `filler` for each null."""
        missing = self.missing() if len(self._types) > 1 else None
        if missing is None:
            return self._items
        objects = np.fromiter(self._items, object, len(self))
        objects[missing] = np.fromiter([filler], object, 1)
        return list(objects.tolist())

    def _all_null(self) -> bool:
        missing = self.missing()
        return missing is not None and bool(missing.all())

    def _holds(self, classes: Any) -> bool:
        return any(issubclass(cls, classes) for cls in self._types)

    def _at(self, rows: Array) -> list[Any]:
        return list(map(self._items.__getitem__, rows.tolist()))

    def _by_type(self) -> list[tuple[Array, "ObjectColumn"]]:
        """The positions and the values of each type."""
        if len(self._types) == 1:
            return [(np.arange(len(self)), self)]
        numbering = {cls: code for code, cls in enumerate(self._types)}
        codes = np.fromiter(map(numbering.__getitem__, map(type, self._items)), np.int32, len(self))
        groups = [np.flatnonzero(codes == code) for code in numbering.values()]
        return [(rows, ObjectColumn(self._at(rows), self._depth)) for rows in groups]
