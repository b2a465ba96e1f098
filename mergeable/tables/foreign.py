"""Cells in other systems' formats, as ours."""

import numpy as np

from mergeable.core.arrays import Array
from mergeable.core.envelope import MAGIC
from mergeable.core.errors import naming
from mergeable.core.runs import alike
from mergeable.interop.blobs import Blobs
from mergeable.interop.format import Format
from mergeable.interop.formats import evident_format, format_name
from mergeable.tables.packing import flat_cells, placed
from mergeable.tables.pieces import Place, blaming, pieces
from mergeable.values.keys import Keys

_OURS = int.from_bytes(MAGIC[:3], "little")


def as_ours(
    values: Keys, rows: Array, format: Format | None, place: Place
) -> list[tuple[Array, Keys]]:
    """Compact cells for those of the rows that are foreign. Without a format, only DataSketches'
    are taken to be, by their first bytes.
    """
    blobs = Blobs.of("cell", values)
    some = blobs.take(rows)
    starts = some.field("u4", 0, some.sizes >= 4) & 0xFFFFFF
    if format is not None:
        return _converted(blobs, rows[starts != _OURS], format, place)
    parts = []
    for start, places in alike(starts):
        if name := format_name(start.to_bytes(3, "little")):
            with naming(place(rows[places[0]])):
                format = evident_format(name, "to import_cells, in formats= or with --from")
            parts += _converted(blobs, rows[places], format, place)
    return parts


def unwrapped(values: Keys) -> Keys:
    """A column of structs as one of their first fields, and any other as it is."""
    rows = np.flatnonzero(values.all_kinds())
    fields = values.take(rows).fields()
    return placed(values.size, [(rows, fields[0])]) if fields else values


def _converted(blobs: Blobs, rows: Array, format: Format, place: Place) -> list[tuple[Array, Keys]]:
    blobs = Blobs(format.what, blobs.data, blobs.firsts, blobs.sizes)
    return [
        (piece[part.rows], flat_cells(part.template, part.flat))
        for piece in pieces(rows, blobs.sizes)
        for part in blaming(piece, place, lambda some: list(format.read(blobs.take(some))))
    ]
