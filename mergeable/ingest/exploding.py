"""Columns of lists, with a row for each element. The rules are those of pandas' `explode`."""

from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mergeable.core.arrays import Array, starts
from mergeable.core.errors import LengthError
from mergeable.ingest.buffers import from_arrow
from mergeable.ingest.columns import Column, Table, Taken, either
from mergeable.ingest.objects import ObjectColumn

_LISTS = (list, tuple, set, frozenset, np.ndarray)


class _Lists(NamedTuple):
    """Row i holds `sizes[i]` of the elements, from `firsts[i]` on."""

    elements: Column
    firsts: Array
    sizes: Array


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
        field.take(rows) if own is None else _elements(own, rows, places)
        for field, own in zip(fields, lists, strict=True)
    ]
    if not isinstance(values, Table):
        return exploded[0], rows
    mask = None if values.mask is None else values.mask[rows]
    return Table(len(rows), exploded, values.names, mask=mask), rows


def _elements(lists: _Lists, rows: Array, places: Array) -> Column:
    if not len(lists.elements):
        return from_arrow(pa.nulls(len(rows)))
    is_empty = lists.sizes[rows] == 0
    positions = np.where(is_empty, 0, lists.firsts[rows] + places)
    return Taken(lists.elements, positions, either(is_empty, None))


def _as_lists(column: Column) -> _Lists | None:
    """None if the column holds no lists."""
    base, rows, missing = column.resolve(np.arange(len(column)))
    if isinstance(base, ObjectColumn):
        lists = _of_objects(base.items)
    else:
        lists = _of_arrow(base.to_arrow()) if base.is_nested() else None
    if lists is None:
        return None
    sizes = lists.sizes[rows] if missing is None else np.where(missing, 0, lists.sizes[rows])
    return _Lists(lists.elements, lists.firsts[rows], sizes)


def _of_arrow(array: pa.Array) -> _Lists | None:
    if pa.types.is_union(array.type):
        return None
    if pa.types.is_map(array.type):
        array = array.cast(pa.list_(array.values.type))
    sizes = array.value_lengths().fill_null(0).to_numpy().astype(np.int64)
    return _Lists(from_arrow(array.flatten()), starts(sizes)[:-1], sizes)


def _of_objects(items: list[object]) -> _Lists | None:
    types = list(map(type, items))
    is_list_type = {cls: issubclass(cls, _LISTS) for cls in set(types)}
    if not any(is_list_type.values()):
        return None
    lists = np.fromiter(items, object, len(items))
    # Each value that is no list becomes a list of one.
    lone = np.flatnonzero(~np.fromiter(map(is_list_type.__getitem__, types), bool, len(items)))
    lists[lone] = np.fromiter(zip(lists[lone]), object, len(lone))
    sizes = np.fromiter(map(len, lists), np.int64, len(lists))
    return _Lists(ObjectColumn(list(chain.from_iterable(lists))), starts(sizes)[:-1], sizes)
