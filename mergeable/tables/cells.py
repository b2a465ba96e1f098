"""A column of cells, opened many at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mergeable.codec.fields import Budget
from mergeable.compose.composite import unbound
from mergeable.core.arrays import Array
from mergeable.core.errors import SketchError, naming
from mergeable.engine.cells import read_cells
from mergeable.engine.flat import Flat
from mergeable.engine.framing import Contents, Spans
from mergeable.engine.runs import alike
from mergeable.interop.format import Format
from mergeable.protocol.groupable import flat_of, with_flat
from mergeable.protocol.storing import MAX_BYTES, cell_template, deserialize
from mergeable.tables.exported import as_cells
from mergeable.tables.foreign import Foreign, find_foreign, unwrapped
from mergeable.tables.packing import flat_cells, is_flat, placed
from mergeable.tables.pieces import MOST_BYTES, MOST_CELLS, Place, blaming
from mergeable.values.keys import Keys
from mergeable.values.keyview import KeyView
from mergeable.values.kinds import Kind


class Cells:
    """`rows` are those that are not null. If `flat`, all those are compact cells or foreign ones,
    and `codes` gives the place in `templates` of each one's empty sketch. Otherwise they are opened
    one by one. Foreign cells are in the `format`, or in one that is evident.
    """

    def __init__(self, values: Keys, place: Place, format: Format | None = None) -> None:
        if format is not None and format.in_struct:
            values = unwrapped(values)
        self._contents = Contents(KeyView(values))
        are_compact = self._contents.count == values.size
        if not are_compact:  # Some are null, foreign, or written as text.
            decoded = as_cells(values, place)
            if decoded is not values:
                values = decoded
                self._contents = Contents(KeyView(values))
        self.are_compact = are_compact
        self.size = values.size
        self.place = place
        self.values = values
        self.rows = np.arange(self.size) if are_compact else np.flatnonzero(values.all_kinds())
        self.nbytes = len(values.data)
        self.templates: list[Any] = []
        self.codes = np.zeros(self.size, np.int32)
        self._foreign = dict[int, Foreign]()
        others = self.rows[:0] if are_compact else self.rows[self._ends()[span(self.rows)] == 0]
        foreign = find_foreign(values, others, format, place) if len(others) else []
        if foreign:
            others = others[~np.isin(others, np.concatenate([each.rows for each in foreign]))]
        self.flat = self._make_compact(others)
        self._sizes = self._ends() - self._contents.places[:, 0]
        if not self.flat:
            self.templates.append(None)  # Code 0 stands for our own cells.
        else:
            self._read_headers()
        for each in foreign:
            self._enter(each)
        self._largest = int(self._sizes.max(initial=0))

    def sketch(self, row: int) -> Any:
        """One cell's sketch; None if it is null."""
        ((kind, data),) = self.values.take(np.array([row])).pairs()
        if kind and self.is_foreign(row):
            return with_flat(self.template(row), self.open(np.array([row])))
        with naming(self.place(row)):
            return unbound(deserialize(data)) if kind else None

    def is_foreign(self, row: int) -> bool:
        return bool(self._foreign) and int(self.codes[row]) in self._foreign

    def spans(self, rows: Array) -> Spans:
        """Of compact cells."""
        return Spans(self.values.data, self._contents.places.take(rows, axis=0))

    def template(self, row: int) -> Any:
        return self.templates[self.codes[row]]

    def pieces(self, rows: Array) -> Iterator[Array]:
        """Some rows, in pieces that are small enough to open together."""
        while len(rows):
            yield (piece := self.first_piece(rows))
            rows = rows[len(piece) :]

    def first_piece(self, rows: Array) -> Array:
        piece = rows[:MOST_CELLS]
        if self._largest * len(piece) <= MOST_BYTES:
            return piece
        return piece[: max(np.searchsorted(np.cumsum(self._sizes[piece]), MOST_BYTES), 1)]

    def open(self, rows: Array) -> Any:
        """Cells that have one template, as a `Flat` with a group for each."""
        return blaming(rows, self.place, self._read)

    def imported(self) -> Keys:
        """The column with a compact cell for each foreign one."""
        parts = [
            (piece, flat_cells(each.template, self.open(piece)))
            for each in self._foreign.values()
            for piece in self.pieces(each.rows)
        ]
        self.warn_of_doubts()
        ours = self.rows[~np.isin(self.codes[self.rows], list(self._foreign))]
        return placed(self.size, [(ours, self.values.take(ours)), *parts] if len(ours) else parts)

    def warn_of_doubts(self) -> None:
        """Call this once the foreign cells have been opened."""
        for each in self._foreign.values():
            each.format.warn_of_rows(each.doubts, self.place)

    def written(self, format: Format) -> Keys:
        """The column in a foreign format."""
        if not self.flat:  # One of them is probably a sketch that the format does not take.
            return placed(self.size, [(self.rows, Keys.of_pairs(list(self._dumped(format))))])

        def write(rows: Array) -> Keys:
            blobs = format.write_checked(self.template(rows[0]), self._read(rows))
            return Keys.of_bytes(Kind.BYTES, *blobs)

        parts = [
            (piece, blaming(piece, self.place, write))
            for _, places in alike(self.codes[self.rows])
            for piece in self.pieces(self.rows[places])
        ]
        return placed(self.size, parts)

    def _ends(self) -> Array:
        """Where each row's fields end, or zero if it has no compact cell."""
        return self._contents.places[:, 1]

    def _dumped(self, format: Format) -> Iterator[tuple[Kind, bytes]]:
        for row in self.rows.tolist():
            sketch = self.sketch(row)
            with naming(self.place(row)):
                yield Kind.BYTES, format.dump(sketch)

    def _read(self, rows: Array) -> Flat:
        if self.is_foreign(rows[0]):
            return self._foreign[self.codes[rows[0]]].read(rows)
        flat: Flat = flat_of(self.template(rows[0])).without_groups()
        read_cells(flat, self.spans(rows), Budget(MAX_BYTES))
        return flat

    def _make_compact(self, rows: Array) -> bool:
        """Rewrite cells that came from `serialize`, unless some sketch has no compact form."""
        compact = []
        for row in rows.tolist():
            if not is_flat(sketch := self.sketch(row)):
                return False
            compact.append(flat_cells(sketch, flat_of(sketch)))
        if compact:
            parts = [(np.arange(self.size), self.values), (rows, Keys.concatenate(compact))]
            self.values = Keys.scatter(self.size, parts)
            self._contents = Contents(KeyView(self.values))
        return True

    def _enter(self, foreign: Foreign) -> None:
        self.codes[foreign.rows] = code = len(self.templates)
        self._sizes[foreign.rows] = foreign.column.sizes[foreign.rows]
        self._foreign[code] = foreign
        self.templates.append(foreign.template)

    def _read_headers(self) -> None:
        self.codes = self._contents.codes
        for code, header in enumerate(self._contents.headers):
            try:
                self.templates.append(cell_template(header))
            except SketchError:
                has_it = (self.codes == code) & (self._ends() > 0)
                with naming(self.place(int(has_it.argmax()))):
                    raise


def span(rows: Array) -> Any:
    """Ascending rows as an index, which is a slice if they have no gaps."""
    return slice(rows[0], rows[-1] + 1) if len(rows) and rows[-1] - rows[0] < len(rows) else rows
