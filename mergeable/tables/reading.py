"""From a sketch table in any container to a sheet."""

from collections.abc import Container, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from mergeable.core.arrays import Array
from mergeable.core.errors import BadTypeError, BadValueError, MissingError, SketchError
from mergeable.ingest.batches import Reader
from mergeable.ingest.columns import Column
from mergeable.ingest.names import no_such_column
from mergeable.ingest.objects import ObjectColumn
from mergeable.ingest.table import Table
from mergeable.tables.arrow import arrow_type, is_binary, is_text
from mergeable.tables.exported import is_exported_cell
from mergeable.tables.keys import KeyColumns
from mergeable.tables.sheet import Formats, Sheet, origin_of, require_formatted, roll_together

_WHOLE = 2**40  # So many rows at a time make a table that is in memory one block.
_NUMBER_TYPES = {int: pa.int64(), float: pa.float64(), Decimal: pa.float64()}


class SheetReader:
    """Rolls up one table, or one partition. A column that some blocks lack is null in those.

    Args:
        columns: The names of the columns of cells. Without any, each block's own are found.
        selects: Whether to touch only the named columns, which must then all be there.
    """

    def __init__(
        self,
        by: KeyColumns,
        columns: Sequence[Any],
        formats: Formats,
        partition: int | None = None,
        selects: bool = True,
    ) -> None:
        self.formats = formats
        self._by = by
        self._columns = columns
        self._partition = partition
        self._selects = selects
        self.key_types: list[Any] = [None] * len(by.names)
        # These are the named columns that every block lacks. It is None until a block has come.
        self.absent: dict[Any, MissingError] | None = None
        self.left_out: list[Any] = []  # These columns hold bytes, but were not named.
        self.dtypes: dict[Any, Any] = {}  # Without `columns`, these are those of the first block.

    def rolled_up(self, table: Any) -> Sheet:
        """One row for each key."""
        return roll_together(self._sheets(table))

    def _sheets(self, table: Any) -> Iterator[Sheet]:
        keys = self._by.names
        selected = [*keys, *self._columns] if self._columns and self._selects else None
        yield Sheet.empty(self._columns)
        done = 0
        for batch in Reader(table, {}, selected, keys).batches(lambda: _WHOLE):
            block = batch.values
            self.key_types = key_types(block, keys)
            present = self._present_columns(block)
            if self._selects and isinstance(block, Table):  # A misspelt name is the likelier fault.
                require_formatted(self.formats, self._columns or present)
            if len(block):
                sheet = Sheet.read(block, self._by, present, origin_of(self._partition, done))
                yield sheet.rolled_up(self.formats)
            else:
                yield Sheet.empty(present)
            done += len(block)

    def _present_columns(self, block: Column) -> list[Any]:
        """The columns of cells that a block has."""
        if not self._columns:
            self.absent = {}
            self.dtypes = self.dtypes or column_dtypes(block)
            return required_cell_columns(block, self._by.names, self.formats)
        lacking = _lacking(block, self._columns)
        earlier = lacking if self.absent is None else self.absent
        self.absent = {name: error for name, error in earlier.items() if name in lacking}
        if not self._selects:
            found = cell_columns(block, self._by.names)
            self.left_out += [name for name in found if name not in self._columns]
        return [name for name in self._columns if name not in lacking]


def _lacking(block: Column, names: Sequence[Any]) -> dict[Any, MissingError]:
    if (lacking := block.lacks(names)) is not None:
        return lacking
    if not isinstance(block, Table) or block.names is None:
        return {}
    return {name: no_such_column(name, block.names) for name in names if name not in block.names}


def key_types(block: Column, by: Sequence[Any]) -> list[Any]:
    """The Arrow type of each key, or None where the container does not say."""
    return list(map(arrow_type, block.select(by).dtypes)) if by else []


def named_fields(block: Column) -> Table:
    if isinstance(block, ObjectColumn):  # Records need not all have every field.
        records = [record for record in block.to_list() if isinstance(record, dict)]
        return block.select(list(dict.fromkeys(name for record in records for name in record)))
    if (table := block.table()) is None or table.names is None:
        raise BadTypeError("expected a table with named columns")
    return table


def column_dtypes(block: Column) -> dict[Any, Any]:
    """Each column's dtype. One that states none, or is a file's text, goes by its first value."""
    table = named_fields(block)
    dtypes = dict(zip(table.names or (), table.dtypes, strict=True))
    for name, field in zip(table.names or (), table.fields, strict=True):
        if arrow_type(dtypes[name]) is None or field.as_text() is not field:
            dtypes[name] = None
            with suppress(SketchError, IndexError):  # It holds anything at all, or only nulls.
                first = field.as_written().values_at(_first_rows(field, 1))[0]
                dtypes[name] = _NUMBER_TYPES.get(type(first))
    return dtypes


def cell_columns(block: Column, by: Sequence[Any], foreign: Container[Any] = ()) -> list[Any]:
    """The columns that are binary and no keys, and those that are known to be foreign.

    In a table without binary columns, those that hold our cells as text take their place.
    """
    table = named_fields(block)
    described = zip(table.names or (), table.fields, table.dtypes, strict=True)
    others = {
        name: (field, arrow_type(dtype)) for name, field, dtype in described if name not in by
    }
    names = [name for name, column in others.items() if _holds_bytes(*column)]
    names = names or [name for name, column in others.items() if _holds_exported_cells(*column)]
    return [name for name in others if name in names or name in foreign]


def required_cell_columns(block: Column, by: Sequence[Any], foreign: Container[Any]) -> list[Any]:
    if not (names := cell_columns(block, by, foreign)):
        available = list(named_fields(block).names or ())
        raise BadValueError(f"no column of {available} holds sketches, as bytes")
    return names


def _holds_bytes(column: Column, kind: Any) -> bool:
    """By its type, or else by its first value."""
    if kind is not None:
        return is_binary(kind)
    return any(isinstance(value, bytes | bytearray | memoryview) for value in _first(column, 1))


def _holds_exported_cells(column: Column, kind: Any) -> bool:
    """An export may have written nulls as empty text, so the first value does not always tell."""
    return (kind is None or is_text(kind)) and any(map(is_exported_cell, _first(column, 4096)))


def _first(column: Column, count: int) -> list[Any]:
    """The first values that are not null."""
    rows = _first_rows(column, count)
    return column.as_text().values_at(rows) if len(rows) else []


def _first_rows(column: Column, count: int) -> Array:
    missing = column.missing()
    return (np.arange(len(column)) if missing is None else np.flatnonzero(~missing))[:count]
