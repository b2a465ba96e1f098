"""One block of rows, which has a column for each field."""

import sys
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from operator import methodcaller
from typing import Any, Self

import numpy as np

from mergeable.core.arrays import Array
from mergeable.core.errors import naming
from mergeable.ingest.columns import Column, Taken, either, joined, with_nones
from mergeable.ingest.names import find_columns
from mergeable.values.keys import Keys


class Table(Column):
    """Rows made of fields. `mask` marks rows that are null as a whole.

    Fields without names, as in a 2-D array or a list of tuples, are named by position. `dtypes`
    describes each field for `to_pandas`, with None where nothing is known.
    """

    def __init__(
        self,
        size: int,
        fields: Sequence[Column],
        names: Sequence[Any] | None = None,
        dtypes: Sequence[Any] | None = None,
        mask: Array | None = None,
    ) -> None:
        self.size = size
        self.fields = fields
        self.names = names
        self.mask = mask
        self.dtypes = [None] * len(fields) if dtypes is None else dtypes

    def __len__(self) -> int:
        return self.size

    def _find_missing(self) -> Array | None:
        return self.mask

    def take(self, rows: Array) -> "Table":
        fields = [field.take(rows) for field in self.fields]
        mask = None if self.mask is None else either(self.mask[rows], None)
        return Table(len(rows), fields, self.names, self.dtypes, mask)

    def extract(self, rows: Array) -> "Table":
        table = self.take(rows)
        table.fields = [field.extract(rows) for field in self.fields]
        return table

    def followed_by(self, others: Sequence[Self]) -> Column | None:
        parts = [self, *others]
        if any(part.mask is not None or part._shape() != self._shape() for part in parts):
            return None
        fields = [joined(same) for same in zip(*(part.fields for part in parts), strict=True)]
        plain = [field for field in fields if field is not None]
        size = sum(map(len, parts))
        return Table(size, plain, self.names, self.dtypes) if len(plain) == len(fields) else None

    def masked(self, mask: Array | None) -> "Table":
        """This table with more rows null."""
        return Table(self.size, self.fields, self.names, self.dtypes, either(self.mask, mask))

    def values_at(self, rows: Array) -> list[Any]:
        fields = [cells_of(field, rows) for field in self.fields]
        tuples = list(zip(*fields, strict=True)) if fields else [()] * len(rows)
        return with_nones(tuples, None if self.mask is None else self.mask[rows])

    def quantities(self) -> "Table":
        fields = [field.quantities() for field in self.fields]
        return Table(self.size, fields, self.names, self.dtypes, self.mask)

    def table(self) -> "Table":
        return self

    @cached_property
    def _places(self) -> dict[Any, int]:
        """Of the names that occur once. A profile asks a wide table for each column in turn."""
        counts = Counter(self.names or ())
        return {name: place for place, name in enumerate(self.names or ()) if counts[name] == 1}

    def select(self, names: Sequence[Any]) -> "Table":
        try:
            places = [self._places[name] for name in names]
        except (KeyError, TypeError):
            labels = range(len(self.fields)) if self.names is None else self.names
            places = find_columns(names, labels)
        fields = [self.fields[place] for place in places]
        if self.mask is not None:
            fields = [Taken(field, np.arange(self.size), self.mask) for field in fields]
        return Table(self.size, fields, names, [self.dtypes[place] for place in places])

    def _shape(self) -> object:
        return self.names, list(map(str, self.dtypes))

    def _check_storable(self) -> None:
        self._each_field(methodcaller("check_storable"))

    def _encode(self) -> Keys:
        fields = self._each_field(methodcaller("keys"))
        return Keys.of_tuples(self.size, fields).with_nulls(self.mask)

    def _each_field(self, function: Callable[[Column], Any]) -> list[Any]:
        """A function's result for each field. An error says which of several columns it is in."""
        if self.names is None or len(self.names) == 1:
            return list(map(function, self.fields))
        results = []
        for name, field in zip(self.names, self.fields, strict=True):
            with naming(f"column {name!r}"):
                results.append(function(field))
        return results


def cells_of(field: Column, rows: Array) -> list[Any]:
    """A field's values; those of an Arrow struct are dicts, which keep their names."""
    values = field.values_at(rows)
    pa = sys.modules.get("pyarrow")
    if pa and isinstance(field, Table) and field.names and isinstance(field.dtypes[0], pa.DataType):
        return [value and dict(zip(field.names, value, strict=True)) for value in values]
    return values


def lone_field(column: Column) -> Column:
    """The values of a table that has one column. Any other column stays as it is."""
    if not isinstance(column, Table) or len(column.fields) != 1:
        return column
    (field,) = column.fields
    return field if column.mask is None else Taken(field, np.arange(len(column)), column.mask)
