"""A sketch table as the library holds it: a key and some cells for each row."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from mergeable.compose.groups.keyed import key_hashes
from mergeable.core.arrays import Array
from mergeable.core.errors import BadTypeError, BadValueError, naming
from mergeable.engine.dealing import first_rows
from mergeable.engine.keytable import KeyTable
from mergeable.ingest.columns import Column
from mergeable.ingest.names import find_columns
from mergeable.interop.format import Format
from mergeable.interop.formats import cell_format
from mergeable.tables.cells import Cells
from mergeable.tables.clocks import Clocks, latest, synchronise
from mergeable.tables.keys import KeyColumns
from mergeable.tables.merging import merge_cells, merge_one_by_one
from mergeable.tables.packing import sketch_cells
from mergeable.values.keys import Keys

_ROW_BITS = 40

Formats = dict[Any, Format]  # Each column of foreign cells has its format here.


@dataclass
class Sheet:
    keys: Keys  # They are tuples if there are several key columns.
    cells: dict[Any, Keys]
    origins: Array  # For error messages, this says where each key was first read.
    # The cells have been moved on to these times. A sheet without rows can still know of them.
    clocks: Clocks = field(default_factory=dict)
    is_interim: bool = False  # See `KeyColumns.is_interim`.

    @staticmethod
    def read(table: Column, by: KeyColumns, columns: Sequence[Any], origin: int) -> "Sheet":
        cells = {}
        for name in columns:
            with naming(f"column {name!r}"):
                cells[name] = table.select([name]).fields[0].as_text().keys()
        return Sheet(by.of(table), cells, origin + np.arange(len(table)), {}, by.is_interim)

    @staticmethod
    def empty(columns: Iterable[Any]) -> "Sheet":
        nothing = Keys.of_nulls(0)
        return Sheet(nothing, dict.fromkeys(columns, nothing), np.zeros(0, np.int64))

    @staticmethod
    def concatenate(sheets: Sequence["Sheet"]) -> "Sheet":
        """A copy, which shares no memory with the sheets. It has the columns of them all."""
        names = _names(sheets)
        cells = {name: Keys.concatenate([s.column(name) for s in sheets]) for name in names}
        origins = np.concatenate([sheet.origins for sheet in sheets])
        keys = Keys.concatenate([sheet.keys for sheet in sheets])
        clocks = latest(sheet.clocks for sheet in sheets)
        return Sheet(keys, cells, origins, clocks, any(sheet.is_interim for sheet in sheets))

    def __len__(self) -> int:
        return self.keys.size

    def __sizeof__(self) -> int:
        return sum(map(sys.getsizeof, (self.keys, self.origins, *self.cells.values())))

    def column(self, name: Any) -> Keys:
        """The cells of a column, which are null if the sheet lacks it."""
        return self.cells[name] if name in self.cells else Keys.of_nulls(len(self))

    def or_one_row(self, blanks: Mapping[Any, Keys]) -> "Sheet":
        """A table without keys has one row even if it was made of none, as in SQL. That row has
        the cell from `blanks`, or a null.
        """
        if len(self):
            return self
        null = Keys.of_nulls(1)
        cells = {name: blanks.get(name, null) for name in self.cells}
        return Sheet(null, cells, np.zeros(1, np.int64))

    def take(self, rows: Array) -> "Sheet":
        cells = {name: column.take(rows) for name, column in self.cells.items()}
        return replace(self, keys=self.keys.take(rows), cells=cells, origins=self.origins[rows])

    def rolled_up(self, formats: Formats | None = None) -> "Sheet":
        """One row for each key, with cells of ours."""
        table = KeyTable()
        numbers = table.intern(self.keys)
        keys = table.keys()
        origins = self.origins[first_rows(numbers, len(table))]
        identities = key_hashes(keys)
        cells = {}
        clocks = self.clocks
        for name, column in self.cells.items():
            opened = Cells(column, partial(self.place, name), (formats or {}).get(name))
            if self.is_interim and opened.are_compact and len(table) == len(self):
                cells[name] = opened.values
            elif opened.flat:
                cells[name] = merge_cells(opened, numbers, identities)
            else:
                sketches = merge_one_by_one(opened, numbers, len(identities))
                clocks = synchronise(sketches, name, clocks)
                cells[name] = sketch_cells(sketches)
            opened.warn_of_doubts()
        return Sheet(keys, cells, origins, clocks, self.is_interim)

    def key_fields(self, count: int) -> list[Keys]:
        """The keys as so many columns."""
        if count == 1:
            return [self.keys]
        return self.keys.fields() or [Keys.of_nulls(0)] * count

    def place(self, name: Any, row: int) -> str:
        """How an error message refers to a cell."""
        partition, number = divmod(int(self.origins[row]), 2**_ROW_BITS)
        inside = f"row {number}" if number < 2**_ROW_BITS - 1 else f"key {self._key(row)!r}"
        if partition:
            return f"column {name!r}, partition {partition - 1}, {inside}"
        return f"column {name!r}, {inside}"

    def _key(self, row: int) -> Any:
        return self.keys.take(np.array([row])).to_list()[0]


def origin_of(partition: int | None, row: int | None = 0) -> int:
    """Without a row, for a sketch that was built rather than read."""
    high = 0 if partition is None else partition + 1
    return high << _ROW_BITS | (2**_ROW_BITS - 1 if row is None else row)


def roll_together(sheets: Iterable[Sheet]) -> Sheet:
    """One row for each key of some sheets, which each have that already. Few are held at a time."""
    held: list[Sheet] = []
    for sheet in sheets:
        held.append(sheet)
        sizes = list(map(sys.getsizeof, held))
        if sum(sizes) > 4 * max(*sizes, 2**22):
            held = [Sheet.concatenate(held).rolled_up()]
    filled = [sheet for sheet in held if len(sheet)]
    clocks = latest(sheet.clocks for sheet in held)
    if len(filled) > 1 or (filled and filled[0].clocks != clocks):
        return Sheet.concatenate(held).rolled_up()
    only = filled[0] if filled else held[0]
    return replace(only, cells={name: only.column(name) for name in _names(held)}, clocks=clocks)


def _names(sheets: Sequence[Sheet]) -> list[Any]:
    return list(dict.fromkeys(name for sheet in sheets for name in sheet.cells))


def column_names(what: str, given: Any) -> list[Any]:
    """An argument that is a column's name, a list of them, or None."""
    if given is None:
        return []
    names = list(given) if isinstance(given, list | tuple) else [given]
    if odd := [name for name in names if not isinstance(name, str | int)]:
        raise BadTypeError(f"{what} takes the names of columns, not a {type(odd[0]).__name__}")
    if len(set(names)) < len(names):
        raise BadValueError(f"{what} names a column twice: {names}")
    return names


def column_formats(given: Any) -> Formats:
    """An argument that names the format of some of the columns, or is None."""
    if not isinstance(given, Mapping | None):
        raise BadTypeError("formats is a dict, such as {'latency': 'kll:float64'}")
    return {name: cell_format(text) for name, text in (given or {}).items()}


def require_formatted(formats: Formats, columns: Sequence[Any]) -> None:
    with naming("formats"):
        find_columns(list(formats), columns)


def require_distinct(by: Sequence[Any], columns: Iterable[Any]) -> None:
    if shared := [name for name in columns if name in by]:
        raise BadValueError(f"{shared[0]!r} names both a key and a column of sketches")
