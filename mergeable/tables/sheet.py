"""A sketch table as the library holds it: a key and some cells for each row."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mergeable.compose.groups.keyed import key_hashes
from mergeable.core.arrays import Array, frozen
from mergeable.core.errors import BadTypeError, BadValueError, naming
from mergeable.core.jit import kernel
from mergeable.ingest.columns import Column, find_columns
from mergeable.interop.format import Format
from mergeable.interop.formats import cell_format
from mergeable.tables.cells import Cells
from mergeable.tables.merging import merge_cells
from mergeable.values.keys import Keys
from mergeable.values.keytable import KeyTable

_ROW_BITS = 40

Formats = dict[Any, Format]  # of the columns that have foreign cells


@dataclass
class Sheet:
    keys: Keys  # tuples, if there are several key columns
    cells: dict[Any, Keys]
    origins: Array  # for error messages: where each row, or the first of its kind, was read

    @staticmethod
    def read(table: Column, by: Sequence[Any], columns: Sequence[Any], origin: int) -> "Sheet":
        cells = {}
        for name in columns:
            with naming(f"column {name!r}"):
                cells[name] = table.select([name]).fields[0].keys()
        return Sheet(row_keys(table, by), cells, origin + np.arange(len(table)))

    @staticmethod
    def empty(columns: Iterable[Any]) -> "Sheet":
        nothing = Keys.of_nulls(0)
        return Sheet(nothing, dict.fromkeys(columns, nothing), np.zeros(0, np.int64))

    @staticmethod
    def concatenate(sheets: Sequence["Sheet"]) -> "Sheet":
        """A copy, which shares no memory with the sheets."""
        cells = {
            name: Keys.concatenate([s.cells[name] for s in sheets]) for name in sheets[0].cells
        }
        origins = np.concatenate([sheet.origins for sheet in sheets])
        return Sheet(Keys.concatenate([sheet.keys for sheet in sheets]), cells, origins)

    def __len__(self) -> int:
        return self.keys.size

    def __sizeof__(self) -> int:
        return sum(map(sys.getsizeof, (self.keys, self.origins, *self.cells.values())))

    def take(self, rows: Array) -> "Sheet":
        cells = {name: column.take(rows) for name, column in self.cells.items()}
        return Sheet(self.keys.take(rows), cells, self.origins[rows])

    def rolled_up(self, formats: Formats | None = None) -> "Sheet":
        """One row for each key, with cells of ours."""
        numbers = (table := KeyTable()).intern(self.keys)
        keys, origins = table.keys(), np.empty(len(table), np.int64)
        _note_firsts(frozen(numbers), frozen(self.origins), origins)
        identities = key_hashes(keys)
        cells = {}
        for name, column in self.cells.items():
            opened = Cells(column, partial(self._place, name), (formats or {}).get(name))
            cells[name] = merge_cells(opened, numbers, identities)
            opened.warn_of_doubts()
        return Sheet(keys, cells, origins)

    def _place(self, name: Any, row: int) -> str:
        partition, number = divmod(int(self.origins[row]), 2**_ROW_BITS)
        inside = f"row {number}" if number < 2**_ROW_BITS - 1 else f"key {self._key(row)!r}"
        if partition:
            return f"column {name!r}, partition {partition - 1}, {inside}"
        return f"column {name!r}, {inside}"

    def _key(self, row: int) -> Any:
        return self.keys.take(np.array([row])).to_list()[0]


@kernel
def _note_firsts(numbers: Array, origins: Array, firsts: Array) -> None:
    """The origin of each number's first row. Numbers first turn up in ascending order."""
    seen = 0
    for row in range(len(numbers)):
        if numbers[row] == seen:
            firsts[seen] = origins[row]
            seen += 1


def origin_of(partition: int | None, row: int | None = 0) -> int:
    """Without a row, for a sketch that was built rather than read."""
    high = 0 if partition is None else partition + 1
    return high << _ROW_BITS | (2**_ROW_BITS - 1 if row is None else row)


def roll_together(sheets: Iterable[Sheet]) -> Sheet:
    """One row for each key of some sheets, which each have that already. Few are held at a time."""
    held: list[Sheet] = []
    for sheet in sheets:
        held.append(sheet)
        if sum(map(sys.getsizeof, held)) > 4 * max(sys.getsizeof(held[0]), 2**22):
            held = [Sheet.concatenate(held).rolled_up()]
    filled = [sheet for sheet in held if len(sheet)] or held[:1]
    return filled[0] if len(filled) == 1 else Sheet.concatenate(filled).rolled_up()


def row_keys(table: Column, by: Sequence[Any]) -> Keys:
    """Each row's key. Without key columns, all rows have the same."""
    if not by:
        return Keys.of_nulls(len(table))
    with naming("by"):
        chosen = table.select(by)
        return (chosen.fields[0] if len(by) == 1 else chosen).keys()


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
