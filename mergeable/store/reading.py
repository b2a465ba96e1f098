"""The cells of stored tables as a lazy sketch table, with one row for each key."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import pandas as pd
import pyarrow as pa
from dask.tokenize import tokenize

from mergeable.dask.frames import as_frame
from mergeable.dask.graph import Graph
from mergeable.dask.pushdown import Condition, with_pushdown
from mergeable.dask.schema import empty_frame, to_frame
from mergeable.dask.tables import rollup
from mergeable.engine.keytable import KeyTable
from mergeable.ingest.containers import open_source
from mergeable.store import layout
from mergeable.store.definition import Definition
from mergeable.store.filters import may_meet, on_stored_keys, row_filter
from mergeable.store.folder import Folder
from mergeable.store.keytypes import KeyTypes
from mergeable.store.layout import Share
from mergeable.store.parts import Parts, read_parts
from mergeable.store.snapshot import Snapshot, table_schema
from mergeable.tables.functions import rollup as rollup_in_memory
from mergeable.tables.keys import KeyColumns
from mergeable.tables.writing import key_order


def lazy_table(snapshot: Snapshot) -> Any:
    reader = Reader(snapshot.folder, snapshot.definition, snapshot.key_types)
    return with_pushdown(Selection(reader, tuple(each.parts for each in snapshot.holdings)))


@dataclass(frozen=True)
class Reader:
    """What a task needs to read a share of a store."""

    folder: Folder
    definition: Definition
    types: KeyTypes
    left_out: frozenset[str] = frozenset()  # These columns of cells are not wanted.
    conditions: tuple[Condition, ...] = ()

    @property
    def columns(self) -> list[str]:
        return [name for name in self.definition.columns if name not in self.left_out]

    @property
    def schema(self) -> pa.Schema:
        return table_schema(self.definition, self.types, self.columns)

    @property
    def dtypes(self) -> dict[str, Any]:
        return {field.name: pd.ArrowDtype(field.type) for field in self.schema}

    def read(self, share: Share, index: int) -> pd.DataFrame:
        """One row for each key of a share, in the order of the keys."""
        rows = row_filter(share, self.conditions, self.types)
        table = read_parts(self.folder, share.parts, self.schema, rows)
        keys = self.definition.keys
        # Rolling up also moves windows and decays on to one time, and gives no keys their one row.
        if self.definition.has_clocks or not keys or _has_repeated_keys(table, keys):
            table = rollup_in_memory(table, keys, self.columns)
        return self.sorted(table)

    def sorted(self, rows: pa.Table | pd.DataFrame) -> pd.DataFrame:
        table = rows if isinstance(rows, pa.Table) else pa.Table.from_pandas(rows, self.schema)
        order = key_order({key: table[key].combine_chunks() for key in self.definition.keys})
        return to_frame(table if order is None else table.take(order), self.dtypes)


def _has_repeated_keys(table: pa.Table, keys: list[str]) -> bool:
    if len(table) < 2:
        return False
    distinct = KeyTable()
    distinct.intern(
        KeyColumns(tuple(keys)).of(
            open_source(table.select(keys).combine_chunks()).read(len(table))
        )
    )
    return len(distinct) < len(table)


@dataclass(frozen=True)
class Selection:
    """Some rows and columns of stored tables. dask narrows it down before it asks for the frame."""

    reader: Reader
    tables: tuple[Parts, ...]

    def __repr__(self) -> str:
        return repr(self.reader.folder.name)

    def __dask_tokenize__(self) -> str:
        return self._token

    @cached_property
    def _token(self) -> str:
        """A part is never changed, so its path stands for its content."""
        reader = self.reader
        paths = [part.path for parts in self.tables for part in parts]
        return tokenize(reader.folder.location, str(reader.schema), reader.conditions, paths)

    def meta(self) -> pd.DataFrame:
        return empty_frame(self.reader.dtypes)

    def where(self, condition: Condition) -> Self:
        """Rows that are left out would take their times with them, so clocks need all rows."""
        condition = on_stored_keys(condition, self.reader.types)
        is_of_use = all(condition) and condition not in self.reader.conditions
        if not is_of_use or self.reader.definition.has_clocks:
            return self
        tables = (tuple(p for p in parts if may_meet(p, condition)) for parts in self.tables)
        reader = replace(self.reader, conditions=(*self.reader.conditions, condition))
        return type(self)(reader, tuple(filter(None, tables)))

    def only(self, columns: Collection[Any]) -> Self:
        """The keys always stay, and so does one column of cells."""
        kept = [name for name in self.reader.columns if name in columns] or self.reader.columns[:1]
        left_out = frozenset(self.reader.definition.columns).difference(kept)
        if left_out == self.reader.left_out:
            return self
        return replace(self, reader=replace(self.reader, left_out=left_out))

    def count_partitions(self) -> int:
        if self._shares is not None:
            return len(self._shares)
        size = sum(part.size for parts in self.tables for part in parts)
        return math.ceil(size / layout.PARTITION_BYTES) if self.reader.definition.keys else 1

    def frame(self) -> Any:
        if self._shares is not None:
            return self._frame_of(self._shares)
        shares = list(map(Share, layout.neighbours(layout.filled_parts(self.tables))))
        keys = self.reader.definition.keys
        count = self.count_partitions()
        merged = rollup(self._frame_of(shares), keys, self.reader.columns, split_out=count)
        return merged.map_partitions(self.reader.sorted, meta=self.meta(), enforce_metadata=False)

    @cached_property
    def _shares(self) -> list[Share] | None:
        """Only a shuffle tells every partition of the latest time that a clock has seen."""
        definition = self.reader.definition
        return layout.divide(self.tables, [] if definition.has_clocks else definition.keys)

    def _frame_of(self, shares: list[Share]) -> Any:
        graph = Graph([], "store", self._token)
        reads = graph.each("read", self.reader.read, shares)  # type: ignore[arg-type]
        return as_frame(graph.results(reads), self.meta())
