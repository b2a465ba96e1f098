"""Columns of lists, with a row for each element. The rules are those of pandas' `explode`."""

from typing import NamedTuple

import numpy as np

from mergeable.core.arrays import Array, starts
from mergeable.core.errors import LengthError
from mergeable.ingest.columns import Column, from_codes
from mergeable.ingest.table import Table


class _Lists(NamedTuple):
    """Row i holds `sizes[i]` of the elements, from `firsts[i]` on."""

    elements: Column
    firsts: Array
    sizes: Array

    def at(self, rows: Array, places: Array) -> Column:
        """The element at a place in each of some rows. An empty list gives a null."""
        return from_codes(self.elements, self.firsts[rows] + places, self.sizes[rows] == 0)


def explode(values: Column) -> tuple[Column, Array]:
    """The elements of each row, and the row that each is from.

    A null or empty list gives one null, and a value that is no list stays. The lists of a table's
    row go side by side, so they must be equally long.
    """
    fields = values.fields if isinstance(values, Table) else [values]
    lists = [_as_lists(field) for field in fields]
    lengths = [np.maximum(each.sizes, 1) for each in lists if each is not None]
    if not lengths:
        return values, np.arange(len(values))
    if any((other != lengths[0]).any() for other in lengths[1:]):
        raise LengthError("explode=True needs the lists of each row to be equally long")
    rows = np.repeat(np.arange(len(values)), lengths[0])
    places = np.arange(len(rows)) - starts(lengths[0])[rows]
    exploded = [
        field.take(rows) if own is None else own.at(rows, places)
        for field, own in zip(fields, lists, strict=True)
    ]
    if not isinstance(values, Table):
        return exploded[0], rows
    mask = None if values.mask is None else values.mask[rows]
    return Table(len(rows), exploded, values.names, mask=mask), rows


def _as_lists(column: Column) -> _Lists | None:
    """None if the column holds no lists."""
    base, rows, missing = column.resolve(np.arange(len(column)))
    if (opened := base.elements()) is None:
        return None
    elements, sizes = opened
    firsts = starts(sizes)[rows]
    return _Lists(elements, firsts, sizes[rows] if missing is None else sizes[rows] * ~missing)
