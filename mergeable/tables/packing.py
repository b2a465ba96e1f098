"""From sketches to a column of cells."""

from collections.abc import Iterable, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa

from mergeable.core.arrays import Array
from mergeable.core.turns import in_turn
from mergeable.engine.cells import CellWriter
from mergeable.engine.flat import Flat
from mergeable.protocol.groupable import OneGroup, flat_of
from mergeable.tables.pieces import MOST_BYTES, MOST_CELLS
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind


def is_flat(sketch: Any) -> bool:
    return isinstance(sketch, OneGroup) and sketch._built_in


def flat_cells(template: OneGroup, flat: Flat) -> Keys:
    """A compact cell for each group of a `Flat`."""
    step = max(min(MOST_CELLS, MOST_BYTES * len(flat) // max(flat.nbytes, 1)), 1)
    writer = CellWriter(template._cell_header())
    for first in range(0, len(flat), step):
        groups = np.arange(first, min(first + step, len(flat)))
        columns = flat.dump() if len(groups) == len(flat) else flat.dump_of(groups)
        writer.write(flat.cell_fields(), columns, len(groups))
    return Keys.of_bytes(Kind.BYTES, *writer.finish()) if len(flat) else Keys.of_nulls(0)


def end_to_end(pieces: Iterable[Keys], expected_bytes: int) -> Keys:
    """One column of cells from pieces. Each is let go at once, so the next reuses its memory."""
    pieces = iter(pieces)
    if len(leading := list(islice(pieces, 2))) < 2:
        return leading[0] if leading else Keys.of_nulls(0)
    data = np.empty(expected_bytes, np.uint8)
    end = 0
    kinds = []
    offsets = [np.zeros(1, np.int64)]
    for piece in map(_packed, chain(leading, pieces)):
        start = end
        end = end + len(piece.data)
        if end > len(data):
            data.resize(end + end // 4, refcheck=False)
        data[start:end] = piece.data
        kinds.append(piece.all_kinds())
        offsets.append(start + piece.offsets[1:])
    data.resize(end, refcheck=False)
    return Keys.of_bytes(np.concatenate(kinds), np.concatenate(offsets), data)


def _packed(cells: Keys) -> Keys:
    return Keys.concatenate([cells]) if len(cells.picks) or not len(cells.offsets) else cells


def sketch_cells(sketches: Sequence[Any]) -> Keys:
    """A cell for each sketch, and a null for each None."""
    return Keys.of_pairs([_cell(sketch) for sketch in sketches])


@in_turn
def _cell(sketch: Any) -> tuple[Kind, bytes]:
    if sketch is None:
        return Kind.NULL, b""
    if is_flat(sketch):
        return Kind.BYTES, flat_cells(sketch, flat_of(sketch)).data.tobytes()
    return Kind.BYTES, sketch.serialize()


def placed(size: int, parts: list[tuple[Array, Keys]]) -> Keys:
    """A column of cells from parts that each fill some ascending rows. The rest are null."""
    if len(parts) == 1 and len(parts[0][0]) == size:
        return parts[0][1]
    return Keys.scatter(size, [(np.arange(size), Keys.of_nulls(size)), *parts])


def cells_to_arrow(cells: Keys) -> pa.Array:
    cells = _packed(cells)
    missing = cells.missing()
    valid = None if missing is None else pa.py_buffer(np.packbits(~missing, bitorder="little"))
    small = cells.offsets[-1] < 2**31
    offsets = cells.offsets.astype(np.int32 if small else np.int64)
    buffers = [valid, pa.py_buffer(offsets), pa.py_buffer(cells.data)]
    return pa.Array.from_buffers(pa.binary() if small else pa.large_binary(), cells.size, buffers)
