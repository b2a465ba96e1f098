"""A column of cells, opened many at a time, and made from the sketches of many groups."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from mergeable.compose.composite import unbound
from mergeable.core.arrays import Array
from mergeable.core.errors import BadTypeError, SketchError, naming
from mergeable.core.fields import Budget
from mergeable.core.state import MAX_BYTES, cell_template, deserialize
from mergeable.protocol.cells import Spans, find_parts, read_cells, write_cells
from mergeable.protocol.flat import FIRST, Flat, Groupable
from mergeable.values.keys import Keys
from mergeable.values.keytable import KeyTable
from mergeable.values.kinds import Kind

T = TypeVar("T")
Place = Callable[[int], str]  # how an error message refers to a row

_MOST_CELLS, _MOST_BYTES = 2**15, 2**25  # that are open at a time


class Cells:
    """`rows` are those that are not null. If `flat`, all those are compact cells, and `codes` gives
    the place in `templates` of each one's empty sketch. Otherwise they are opened one by one.
    """

    def __init__(self, values: Keys, place: Place) -> None:
        self.size, self.place, self._values = values.size, place, values
        kinds = values.all_kinds()
        self.rows = np.flatnonzero(kinds)
        if len(wrong := np.flatnonzero((kinds > 0) & (kinds != int(Kind.BYTES)))):
            found = type(values.take(wrong[:1]).to_list()[0]).__name__
            raise BadTypeError(f"{place(wrong[0])}: a cell is bytes, not {found}")
        self._parts, self.nbytes = find_parts(values), len(values.data)
        self.flat = self._make_compact(np.flatnonzero((self._parts.end == 0) & (kinds > 0)))
        self._largest = int((self._parts.end - self._parts.fields).max(initial=0))
        self.templates: list[Any] = []
        self.codes = np.zeros(self.size, np.int32)
        if self.flat and len(self.rows):
            self._read_headers()

    def sketch(self, row: int) -> Any:
        """One cell's sketch; None if it is null."""
        ((kind, data),) = self._values.take(np.array([row])).pairs()
        with naming(self.place(row)):
            return unbound(deserialize(data)) if kind else None

    def spans(self, rows: Array) -> Spans:
        return Spans(self._values.data, self._parts.fields[rows], self._parts.end[rows])

    def template(self, row: int) -> Any:
        return self.templates[self.codes[row]]

    def pieces(self, rows: Array) -> Iterator[Array]:
        """Some rows, in pieces that are small enough to open together."""
        first = 0
        while first < len(rows):
            yield (piece := self.first_piece(rows[first:]))
            first += len(piece)

    def first_piece(self, rows: Array) -> Array:
        piece = rows[:_MOST_CELLS]
        if self._largest * len(piece) <= _MOST_BYTES:
            return piece
        sizes = np.cumsum(self._parts.end[piece] - self._parts.fields[piece])
        return piece[: max(np.searchsorted(sizes, _MOST_BYTES), 1)]

    def open(self, rows: Array) -> Any:
        """Cells that have one template, as a `Flat` with a group for each."""
        return self.blaming(rows, lambda count: self._read(rows[:count]))

    def blaming(self, rows: Array, attempt: Callable[[int], T]) -> T:
        """Try something on all the rows. If it fails, name the first with which it does."""
        try:
            return attempt(len(rows))
        except SketchError as error:
            good, bad, failure = 0, len(rows), error
        while bad - good > 1:
            try:
                attempt(middle := (good + bad) // 2)
                good = middle
            except SketchError as error:
                bad, failure = middle, error
        with naming(self.place(rows[bad - 1])):
            raise failure

    def _read(self, rows: Array) -> Flat:
        flat: Flat = self.template(rows[0])._as_group().take(FIRST[:0])
        read_cells(flat, self.spans(rows), Budget(MAX_BYTES))
        return flat

    def _make_compact(self, rows: Array) -> bool:
        """Rewrite cells that came from `serialize`, unless some sketch has no compact form."""
        compact = []
        for row in rows.tolist():
            if not is_flat(sketch := self.sketch(row)):
                return False
            compact.append(flat_cells(sketch, sketch._as_group()))
        if compact:
            parts = [(np.arange(self.size), self._values), (rows, Keys.concatenate(compact))]
            self._values = Keys.scatter(self.size, parts)
            self._parts = find_parts(self._values)
        return True

    def _read_headers(self) -> None:
        rows, table = np.flatnonzero(self._parts.novel), KeyTable()
        edges = np.column_stack([self._parts.header[rows], self._parts.fields[rows]]).ravel()
        spans = Keys.of_bytes(Kind.BYTES, edges, self._values.data)
        codes = table.intern(Keys.concatenate([spans.take(np.arange(0, len(edges), 2))]))
        if len(table) > 1:
            self.codes = codes[np.cumsum(self._parts.novel) - 1]
        for code, (_, header) in enumerate(table.keys().pairs()):
            try:
                self.templates.append(cell_template(header))
            except SketchError:
                with naming(self.place(rows[np.argmax(codes == code)])):
                    raise


def span(rows: Array) -> Any:
    """Ascending rows as an index, which is a slice if they have no gaps."""
    return slice(rows[0], rows[-1] + 1) if len(rows) and rows[-1] - rows[0] < len(rows) else rows


def is_flat(sketch: Any) -> bool:
    return isinstance(sketch, Groupable) and sketch._built_in


def flat_cells(template: Groupable, flat: Flat, groups: Array | None = None) -> Keys:
    """A compact cell for each group of a `Flat`, or for some."""
    step = max(min(_MOST_CELLS, _MOST_BYTES * len(flat) // max(flat.nbytes, 1)), 1)
    parts: Iterable[Flat] = [flat]
    if groups is not None or len(flat) > step:
        groups = flat.everyone() if groups is None else groups
        parts = (flat.take(groups[first : first + step]) for first in range(0, len(groups), step))
    header = template._cell_header()
    written = (write_cells(header, part) for part in parts if len(part))
    return end_to_end((Keys.of_bytes(Kind.BYTES, *cells) for cells in written), flat.nbytes)


def end_to_end(pieces: Iterable[Keys], expected_bytes: int) -> Keys:
    """One column of cells from pieces. Each is let go at once, so the next reuses its memory."""
    pieces = iter(pieces)
    if len(leading := list(islice(pieces, 2))) < 2:
        return leading[0] if leading else Keys.of_nulls(0)
    data, end = np.empty(expected_bytes, np.uint8), 0
    kinds, offsets = [], [np.zeros(1, np.int64)]
    for piece in map(_packed, chain(leading, pieces)):
        start, end = end, end + len(piece.data)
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


def _cell(sketch: Any) -> tuple[Kind, bytes]:
    if sketch is None:
        return Kind.NULL, b""
    if is_flat(sketch):
        return Kind.BYTES, flat_cells(sketch, sketch._as_group()).data.tobytes()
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
