"""A sketch table as series, which is what a question across rows is asked of.

A series is the rows that have equal keys in `by`. Within it, the key `on` tells the rows apart.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa

from mergeable.core.arrays import Array
from mergeable.core.errors import BadTypeError, BadValueError, naming
from mergeable.engine.dealing import first_rows
from mergeable.engine.keytable import KeyTable
from mergeable.ingest.arrow import from_arrow
from mergeable.ingest.columns import Column
from mergeable.ingest.names import find_columns
from mergeable.ingest.table import Table
from mergeable.tables.arrow import from_integers, to_array
from mergeable.tables.cells import Cells
from mergeable.tables.keys import KeyColumns
from mergeable.tables.reading import SheetReader, key_types
from mergeable.tables.sheet import Sheet, column_names, require_distinct
from mergeable.tables.writing import key_arrays, key_order
from mergeable.values.arrow import arrow_numbers
from mergeable.values.keys import Keys

Name = str | int  # This names a column.
Names = Name | Sequence[Name] | None
# A question's result starts with the keys, and each of its rows comes from one series.
Question = Callable[["SeriesTable"], pa.Table]
# This changes values of `on` before any cells are merged, such as each day to its Monday.
Rekey = Callable[[pa.Array], pa.Array]


@dataclass(frozen=True)
class SeriesTable:
    """A table with one row for each key. It may be one partition, but it has whole series."""

    keys: dict[str, pa.Array]  # These are the columns of `by`, and then that of `on`.
    sheet: Sheet
    series: Array  # Each row has the number of its series. Those follow the order of `by`.
    every_on: pa.Array  # These are the distinct values of `on` in all partitions, null included.

    @staticmethod
    def read(
        table: object, on: Name, by: Names, columns: Names, rekey: Rekey | None = None
    ) -> "SeriesTable":
        """Any table, rolled up to `by` and `on`. A dask DataFrame is computed."""
        names = series_key_names(on, by)
        keys = SeriesKeys(tuple(names), rekey=rekey)
        sheet, types = read_rolled_up(table, keys, column_names("columns", columns))
        return SeriesTable.of(sheet, names, types)

    @staticmethod
    def of(
        sheet: Sheet, names: Sequence[Name], types: Sequence[Any], every_on: Keys | None = None
    ) -> "SeriesTable":
        """From a sheet with one row for each key, whose last name is `on`."""
        keys = key_arrays(sheet, names, types)
        *by, on = keys
        own_series, own_on = split_keys(sheet, len(names))
        table = KeyTable()
        numbers = table.intern(own_series).astype(np.int64)
        firsts = from_integers(first_rows(numbers.astype(np.int32), len(table)))
        order = key_order({name: keys[name].take(firsts) for name in by})
        series = numbers if order is None else np.argsort(arrow_numbers(order))[numbers]
        values = distinct(own_on if every_on is None else every_on)
        return SeriesTable(keys, sheet, series, to_array(values, keys[on].type, f"the key {on!r}"))

    def __len__(self) -> int:
        return len(self.series)

    @property
    def on(self) -> str:
        return list(self.keys)[-1]

    def take(self, rows: Array) -> "SeriesTable":
        sheet = self.sheet.take(rows)
        return replace(self, keys=self.keys_at(rows), sheet=sheet, series=self.series[rows])

    def keys_at(self, rows: Array) -> dict[str, pa.Array]:
        return {name: values.take(from_integers(rows)) for name, values in self.keys.items()}

    def cells(self, column: Name) -> Cells:
        return Cells(self.sheet.cells[column], partial(self.sheet.place, column))


@dataclass(frozen=True)
class SeriesKeys(KeyColumns):
    """The columns of `by`, and then `on`."""

    is_interim: ClassVar[bool] = True
    rekey: Rekey | None = None
    on_type: pa.DataType | None = None  # Without it, each block says what type `on` has.

    def of(self, table: Column) -> Keys:
        if self.rekey is None:
            return super().of(table)
        on = self.names[-1]
        with naming("by"):
            chosen = table.select(self.names)
        values = KeyColumns((on,), self.as_text).of(table)
        kind = self.on_type or key_types(table, [on])[0]
        changed = from_arrow(self.rekey(to_array(values, kind, f"the key {on!r}")))
        return super().of(Table(len(table), [*chosen.fields[:-1], changed], self.names))


def series_key_names(on: Name, by: Names) -> list[Name]:
    """The names of the keys, from a user's arguments."""
    if not isinstance(on, Name):
        raise BadTypeError(f"on takes the name of one column, not {on!r}")
    names = column_names("by", by)
    if on in names:
        raise BadValueError(f"{on!r} is in both on and by")
    return [*names, on]


def read_rolled_up(table: Any, keys: KeyColumns, columns: list[Name]) -> tuple[Sheet, list[Any]]:
    """A table with one row for each key, and the types of the keys. `columns` may be empty."""
    require_distinct(keys.names, columns)
    if hasattr(table, "__dask_graph__"):
        if not hasattr(table, "columns"):
            raise BadTypeError("for this collection, use the same function of mergeable.dask")
        wanted = [*keys.names, *columns]
        find_columns(wanted, list(table.columns))
        table = (table[wanted] if columns else table).compute()
    reader = SheetReader(keys, columns, {})
    sheet = reader.rolled_up(table)
    if reader.absent:
        raise next(iter(reader.absent.values()))
    return sheet, reader.key_types


def split_keys(sheet: Sheet, count: int) -> tuple[Keys, Keys]:
    """For each row of a sheet with so many keys: those of its series, and its value of `on`."""
    *by, on = sheet.key_fields(count)
    return Keys.of_tuples(len(sheet), by) if by and len(sheet) else Keys.of_nulls(len(sheet)), on


def distinct(values: Keys) -> Keys:
    table = KeyTable()
    table.intern(values)
    return table.keys()
