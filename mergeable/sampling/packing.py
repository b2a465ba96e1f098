"""Many packed rows at a time. Kernels take the common types, and `rows.py` the others."""

from typing import Any, NamedTuple, Self

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core.arrays import Array, starts
from mergeable.ingest.columns import Column, either
from mergeable.ingest.numpy import NumpyColumn
from mergeable.ingest.table import Table, cells_of
from mergeable.sampling.messagepack import doubtful_rows, pack_tuples, pack_values
from mergeable.sampling.rows import are_readable, pack_each
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind

_FEW = 64  # Up to so many rows are quicker to pack one by one.


class PackedRows(NamedTuple):
    lengths: Array  # These are uint32.
    data: bytes  # This holds the rows end to end.

    @classmethod
    def of(cls, rows: list[bytes]) -> Self:
        return cls(np.fromiter(map(len, rows), np.uint32, len(rows)), b"".join(rows))

    def split(self, chosen: Array | slice = slice(None)) -> list[bytes]:
        """The bytes of each row, or of each chosen one."""
        offsets = starts(self.lengths)
        spans = map(slice, offsets[:-1][chosen].tolist(), offsets[1:][chosen].tolist())
        return list(map(self.data.__getitem__, spans))

    def dump(self) -> dict[str, Any]:
        return {"lengths": self.lengths.astype(np.int64), "data": self.data}

    @classmethod
    def load(cls, fields: Fields, count: int, *, allow_null: bool = False) -> Self:
        """So many stored rows, each checked to be readable."""
        rows = cls(fields.array("lengths", np.uint32, count), fields.get("data", bytes))
        fields.require(rows.lengths.sum() == len(rows.data), "the rows do not fill their data")
        fields.reserve(len(rows.data) + 48 * count)
        if len(doubtful := doubtful_rows(*rows)):
            fields.require(are_readable(rows.split(doubtful), allow_null), "a row is malformed")
        return rows


def pack_column(column: Column, rows: Array) -> PackedRows:
    """The values at the given positions, once `check_storable` has passed."""
    if len(rows) > _FEW and isinstance(column, Table):
        fields = [
            _pack_typed(field, rows) or PackedRows.of(pack_each(cells_of(field, rows)))
            for field in column.fields
        ]
        return PackedRows(*pack_tuples(fields, len(rows)))
    packed = _pack_typed(column, rows) if len(rows) > _FEW else None
    return packed or PackedRows.of(pack_each(column.values_at(rows)))


def _pack_typed(column: Column, rows: Array) -> PackedRows | None:
    """The values at the given positions, if they have a type that the kernel packs."""
    base, places, mask = column.resolve(rows)
    if not base.is_flat_array():
        return None
    if (numbers := base.native()) is None:
        keys = base.keys().take(places)
        if keys.kinds.max(initial=0) > Kind.UUID or ((), "decimal") in keys.styles:
            return None
    elif numbers.dtype.kind == "f":  # As a key, a whole float would become an integer.
        keys = Keys.of_words(Kind.FLOAT, numbers[places].astype(np.float64))
    else:
        keys = NumpyColumn(numbers[places]).keys()
    missing = base.missing()
    keys = keys.with_nulls(either(mask, None if missing is None else missing[places]))
    labels = [label for _, label in keys.styles]  # An instant's label is the name of its zone.
    return PackedRows(*pack_values(keys, labels == ["bool"], "".join(labels).encode() + b"\0"))
