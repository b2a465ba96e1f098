"""Rows that wait until their groups have enough to be worth a Python call each."""

from itertools import chain
from typing import Any

import numpy as np

from mergeable.core.arrays import Array
from mergeable.core.errors import SketchError
from mergeable.ingest.batches import Batch
from mergeable.ingest.blocks import Takes
from mergeable.ingest.columns import Column, KeyColumn
from mergeable.ingest.numpy import NumpyColumn
from mergeable.ingest.objects import ObjectColumn
from mergeable.ingest.table import Table
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind
from mergeable.values.styles import style

_MOST_BYTES = 2**26
_MOST_ROWS = 2**21
_HEAVIEST = 2**32  # Weights up to this cannot fill a counter, even all together.


class Backlog:
    """Copies of batches that have one shape, so that they can be joined into one."""

    def __init__(self) -> None:
        self._groups: list[Array] = []
        self._batches: list[Batch] = []
        self._shape: Any = None
        self._rows = self.nbytes = 0

    def __len__(self) -> int:
        return self._rows

    def __deepcopy__(self, memo: object) -> "Backlog":
        twin = Backlog()  # The batches never change, so the copy can share them.
        vars(twin).update(vars(self), _groups=self._groups.copy(), _batches=self._batches.copy())
        return twin

    @staticmethod
    def detach(batch: Batch, takes: Takes) -> tuple[Any, Batch] | None:
        """A batch's shape and a copy of it that shares no memory; None if it cannot wait."""
        if takes not in (Takes.ITEMS, Takes.ORDINALS, Takes.PAIRS) or batch.sides.keys() - {
            "weights"
        }:
            return None
        try:
            values = batch.values.quantities() if takes is Takes.ORDINALS else batch.values
            shape, values = _detach((values.table() or values) if takes is Takes.PAIRS else values)
            if not batch.sides:
                return (shape, None), Batch(values)
            weights = batch.sides["weights"].quantities()
            if (numbers := weights.native()) is None or np.nanmax(
                np.abs(numbers, dtype=float), initial=0
            ) > _HEAVIEST:
                return None
            weight_shape, weights = _detach(weights)
            return (shape, weight_shape), Batch(values, {"weights": weights})
        except (SketchError, _Unfit):
            return None

    def fits(self, shape: Any) -> bool:
        return not self._rows or shape == self._shape

    def is_full(self, rows: int) -> bool:
        return self._rows >= min(rows, _MOST_ROWS) or self.nbytes >= _MOST_BYTES

    def append(self, groups: Array, shape: Any, batch: Batch) -> None:
        self._groups.append(groups.astype(np.int32))
        self._batches.append(batch)
        self._shape = shape
        self._rows = self._rows + len(batch)
        self.nbytes += (
            4 * len(batch) + sum(map(_nbytes, [batch.values, *batch.sides.values()])) + 1000
        )

    def joined(self) -> tuple[Array, Batch]:
        sides = {
            name: _join([batch.sides[name] for batch in self._batches])
            for name in self._batches[0].sides
        }
        return np.concatenate(self._groups), Batch(
            _join([batch.values for batch in self._batches]), sides
        )


class _Unfit(Exception):
    """A column holds objects that their owner could change, or that keys would not give back."""


def _detach(column: Column) -> tuple[Any, Column]:
    if isinstance(column, Table):
        shapes, fields = (
            zip(*map(_detach, column.fields), strict=True) if column.fields else ((), ())
        )
        names = None if column.names is None else tuple(column.names)
        mask = None if column.mask is None else column.mask.copy()
        return (names, tuple(map(str, column.dtypes)), shapes), Table(
            len(column), fields, names, column.dtypes, mask
        )
    if type(column) is ObjectColumn:
        items = column.to_list()
        kinds = frozenset(map(type, items)) - {type(None)}
        try:
            hash(tuple(items))  # This fails on a list, dict or array, however deep it lies.
        except TypeError:
            raise _Unfit from None
        return kinds, ObjectColumn(items)
    if (numbers := column.native()) is not None:
        missing = column.missing()
        return numbers.dtype.str, NumpyColumn(
            numbers.copy(), None if missing is None else missing.copy()
        )
    keys = Keys.concatenate([column.keys()])
    if keys.kinds.max() >= Kind.TUPLE or style("decimal") <= keys.styles:
        raise _Unfit
    return ("keys", keys.styles, keys.kinds.max()), KeyColumn(keys)


def _join(columns: list[Any]) -> Column:
    first = columns[0]
    if isinstance(first, KeyColumn):
        return KeyColumn(Keys.concatenate([column.keys() for column in columns]))
    if isinstance(first, ObjectColumn):
        return ObjectColumn(list(chain.from_iterable(column.to_list() for column in columns)))
    masks = [np.zeros(len(c), bool) if c.missing() is None else c.missing() for c in columns]
    mask = np.concatenate(masks)
    if isinstance(first, NumpyColumn):
        return NumpyColumn(np.concatenate([column.native() for column in columns]), mask)
    fields = [
        _join(list(same)) for same in zip(*(column.fields for column in columns), strict=True)
    ]
    return Table(len(mask), fields, first.names, first.dtypes, mask if mask.any() else None)


def _nbytes(column: Column) -> int:
    if isinstance(column, Table):
        return sum(map(_nbytes, column.fields))
    if isinstance(column, NumpyColumn):
        return 8 * len(column)
    return int(column.keys().data.nbytes) + (9 if isinstance(column, KeyColumn) else 64) * len(
        column
    )
