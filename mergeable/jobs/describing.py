"""Finding the `Schema` of a sketch table: from what its source states, or by a look at the data."""

from collections.abc import Container, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from mergeable.core.errors import BadTypeError, BadValueError, naming
from mergeable.files.fields.spelling import field_value
from mergeable.files.reader import FileReader
from mergeable.ingest.batches import Reader
from mergeable.ingest.columns import Column
from mergeable.jobs.inputs import Input, Numbered, Partitions, origin
from mergeable.tables.arrow import arrow_type, is_binary, is_text, to_array
from mergeable.tables.keys import KeyColumns
from mergeable.tables.measures import note_measures
from mergeable.tables.reading import cell_columns, column_dtypes

_PEEK_ROWS = 2**17
_WAVE_GROWTH = 8  # Each look takes in so many times the partitions of the one before.


@dataclass(frozen=True)
class Schema:
    by: KeyColumns
    key_types: tuple[pa.DataType | None, ...]  # None leaves a key's type to its values.
    columns: tuple[Any, ...]  # These hold the cells.


@dataclass
class _Findings:
    """What is known of some partitions that are alike."""

    # A type can be stated for a column without values, and is then often a writer's mere default.
    stated_types: dict[Any, pa.DataType] = field(default_factory=dict)
    seen_types: dict[Any, pa.DataType] = field(default_factory=dict)
    columns: list[Any] = field(default_factory=list)  # These hold cells.
    dtypes: dict[Any, Any] = field(default_factory=dict)  # These are those of all columns.
    has_rows: bool = False

    def extend(self, later: "_Findings") -> None:
        self.stated_types = later.stated_types | self.stated_types
        self.seen_types = later.seen_types | self.seen_types
        self.columns = list(dict.fromkeys([*self.columns, *later.columns]))
        self.dtypes = self.dtypes or later.dtypes
        self.has_rows |= later.has_rows


@dataclass(frozen=True)
class _Search:
    """A look for the types of some keys, and perhaps for the columns of cells."""

    by: Sequence[Any]
    untyped: Sequence[Any]
    needs_columns: bool
    foreign: Container[Any]

    def is_over(self, found: _Findings) -> bool:
        typed = found.stated_types | found.seen_types
        has_columns = bool(found.columns) or not self.needs_columns
        return found.has_rows and has_columns and all(name in typed for name in self.untyped)

    def in_partitions(self, data: Input, batches: Numbered, found: _Findings) -> _Findings:
        for wave in _waves(batches):
            for more in data.look_at(self.in_partition, wave):
                found.extend(more)
            if self.is_over(found):
                break
        return found

    def in_partition(self, batch: Any, index: int) -> _Findings:
        found = _Findings()
        with naming(origin(batch, index)):
            reader = Reader(batch, {}, None if self.needs_columns else self.by)
            for each in reader.batches(lambda: _PEEK_ROWS):
                found.extend(self._in_block(each.values))
                if self.is_over(found):
                    break
        return found

    def _in_block(self, block: Column) -> _Findings:
        found = _Findings(has_rows=bool(len(block)))
        if self.needs_columns:
            found.columns = cell_columns(block, self.by, self.foreign)
            found.dtypes = column_dtypes(block)
        keys = block.select(self.untyped)
        for name, column, dtype in zip(self.untyped, keys.fields, keys.dtypes, strict=True):
            stated = arrow_type(dtype)
            # A text file's fields are all text at first, and get their type from their spelling.
            if stated is not None and not (is_text(stated) and column.as_text() is not column):
                found.stated_types[name] = stated
            if len(block) and ((missing := column.missing()) is None or not missing.all()):
                found.seen_types[name] = found.stated_types.get(name) or _type_of_values(column)
        return found


def describe(
    data: Input, parts: Partitions, by: list[Any], names: list[Any], foreign: Container[Any] = ()
) -> Schema:
    """The schema of a table with the keys `by` and the columns `names`, or else those of `data`."""
    stated = data.stated_types(by)
    are_named = bool(names)
    dtypes = {} if are_named else data.stated_columns()
    names = names or _stated_cell_columns(dtypes, by, foreign)
    search = _Search(by, [name for name in by if name not in stated], not names, foreign)
    findings = []
    if search.untyped or search.needs_columns:
        findings = [search.in_partitions(data, *each) for each in _alike_partitions(parts, search)]
    names = names or list(dict.fromkeys(name for found in findings for name in found.columns))
    for found in findings:
        dtypes |= found.dtypes
    if not names:
        seen = list(dtypes)
        raise BadValueError(f"no column of {seen} holds sketches, as bytes; name one with columns=")
    if not are_named:  # The name of a folder gives a key, although it comes after the cells.
        folders = {name for reader in parts.readers for name in reader.folder_columns()}
        note_measures(dtypes, {*by, *folders}, names)
    types = {name: _key_type(name, findings) for name in search.untyped}
    as_text = [name for name, kind in types.items() if parts.readers and is_text(kind)]
    key_types = tuple(map((stated | types).get, by))
    return Schema(KeyColumns(tuple(by), tuple(as_text)), key_types, tuple(names))


def _stated_cell_columns(
    dtypes: dict[Any, Any], by: list[Any], foreign: Container[Any]
) -> list[Any]:
    """The columns of cells, if the dtypes alone tell them."""
    types = {name: arrow_type(dtype) for name, dtype in dtypes.items() if name not in by}
    if None in types.values() or not any(map(is_binary, types.values())):
        return []
    return [name for name, kind in types.items() if is_binary(kind) or name in foreign]


def _alike_partitions(parts: Partitions, search: _Search) -> list[tuple[Numbered, _Findings]]:
    """The partitions of each kind of file, with what such files state. Other data is one kind."""
    if not parts.readers:
        return [([(batch, index) for index, batch in enumerate(parts.batches)], _Findings())]
    kinds: dict[Any, tuple[Numbered, _Findings]] = {}
    for index, (batch, reader) in enumerate(zip(parts.batches, parts.readers, strict=True)):
        kind = _kind_of_file(reader)
        if kind not in kinds:
            kinds[kind] = [], _stated_by(reader, search)
        kinds[kind][0].append((batch, index))
    return list(kinds.values())


def _kind_of_file(reader: FileReader) -> Any:
    """Equal for files whose columns have the same types, as far as can be told without rows."""
    folders = reader.folder_columns().items()
    folder_types = tuple((name, type(field_value(value))) for name, value in folders)
    return tuple(reader.names), repr(reader.stated_types()), folder_types


def _stated_by(reader: FileReader, search: _Search) -> _Findings:
    stated = {name: arrow_type(kind) for name, kind in (reader.stated_types() or {}).items()}
    found = _Findings()
    for name, kind in stated.items():
        if name not in search.by:
            found.columns += [name] if is_binary(kind) or name in search.foreign else []
        elif kind is not None and name not in reader.options.types:
            found.stated_types[name] = kind
    return found


def _waves(batches: Numbered) -> Iterator[Numbered]:
    """The first partition usually tells all. If it does not, many may be as silent."""
    start = 0
    while start < len(batches):
        stop = max(_WAVE_GROWTH * start, 1)
        yield batches[start:stop]
        start = stop


def _type_of_values(column: Column) -> pa.DataType:
    with suppress(BadTypeError):
        return arrow_type(to_array(column.as_written().keys(), None, "a key").type)
    return pa.string()  # A file's column with both numbers and words is text.


def _key_type(name: Any, findings: list[_Findings]) -> pa.DataType:
    """Text if any file has text. Otherwise the first type, widened to hold others of its family."""
    filled = [found for found in findings if name in found.seen_types]
    types = [found.stated_types.get(name, found.seen_types[name]) for found in filled]
    types = types or [found.stated_types[name] for found in findings if name in found.stated_types]
    if not types or any(map(is_text, types)):
        return next(filter(is_text, types), pa.string())
    families = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_timestamp
    for is_member in families:
        if is_member(types[0]):
            return common_type(*filter(is_member, types)) or types[0]
    return types[0]


def common_type(*types: pa.DataType) -> pa.DataType | None:
    """A type that holds the values of all these, if Arrow knows one."""
    schemas = [pa.schema({"value": kind}) for kind in types]
    try:
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        return None
