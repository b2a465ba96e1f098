"""The cells of a column that are in other systems' formats."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mergeable.codec.envelope import MAGIC
from mergeable.core.arrays import Array
from mergeable.core.errors import naming
from mergeable.engine.runs import alike
from mergeable.interop.blobs import Blobs
from mergeable.interop.format import Doubt, Format
from mergeable.interop.formats import evident_format, format_name
from mergeable.tables.packing import placed
from mergeable.tables.pieces import Place, blaming
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind

_OURS = int.from_bytes(MAGIC[:3], "little")


class Foreign(NamedTuple):
    """Cells of one format, whose sketches have equal parameters."""

    rows: Array
    template: Any
    format: Format
    column: Blobs
    doubts: list[Doubt]  # These are about the rows that have been read so far.

    def read(self, rows: Array) -> Any:
        flat, doubt = self.format.read(self.template, self.column.take(rows))
        if doubt is not None:
            self.doubts.append(doubt._replace(rows=rows[doubt.rows]))
        return flat


def find_foreign(values: Keys, rows: Array, format: Format | None, place: Place) -> list[Foreign]:
    """Among the rows. Without a format, only DataSketches' are found, by their first bytes."""
    column = Blobs.of("cell", values)
    some = column.take(rows)
    starts = some.field("u4", 0, some.sizes >= 4) & 0xFFFFFF
    if format is not None:
        return list(_by_size(column, rows[starts != _OURS], format, place))
    found: list[Foreign] = []
    for start, places in alike(starts):
        if name := format_name(start.to_bytes(3, "little")):
            with naming(place(rows[places[0]])):
                format = evident_format(name, "to import_cells, in formats= or with --from")
            found += _by_size(column, rows[places], format, place)
    return found


def unwrapped(values: Keys) -> Keys:
    """A column of structs as one of their first fields, and any other as it is."""
    if not (values.all_kinds() == int(Kind.TUPLE)).any():
        return values
    rows = np.flatnonzero(values.all_kinds())
    fields = values.take(rows).fields()
    return placed(values.size, [(rows, fields[0])]) if fields else values


def _by_size(column: Blobs, rows: Array, format: Format, place: Place) -> Iterator[Foreign]:
    if len(rows):
        column = Blobs(format.what, column.data, column.firsts, column.sizes)
        sizes = blaming(rows, place, lambda some: format.sizes(column.take(some)))
        for size, places in alike(sizes):
            yield Foreign(rows[places], format.template(size), format, column, [])
