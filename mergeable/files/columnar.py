"""What the columnar formats share."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from mergeable.core.errors import BadValueError
from mergeable.files.file import File
from mergeable.files.options import Options
from mergeable.files.reader import Arrays, FileReader, Span
from mergeable.ingest.batches import BLOCK_ROWS

Path = tuple[str, ...]  # This has a column's name, and those of the fields that lead into it.


class ColumnarReader(FileReader):
    """A span is a range of the file's parts: its row groups, batches or stripes."""

    def __init__(self, file: File, options: Options, compressed: bool) -> None:
        super().__init__(file, options)
        self._compressed = compressed
        self._sizes: list[int] = []
        self._schema: pa.Schema | None = None
        schema = self.stated_schema()
        inside = _types_by_path(schema)
        self._paths = {".".join(path): path for path in inside if len(path) > 1}
        self.names = schema.names
        self.nested = list(self._paths)
        self.parents = {".".join(path) for path, kind in inside.items() if pa.types.is_struct(kind)}
        self._paths |= {name: (name,) for name in self.names}

    @abstractmethod
    def _look(self, source: Any) -> pa.Schema:
        """The schema. If the file can be divided, also note each part's size."""

    @abstractmethod
    def _blocks(self, source: Any, span: range, paths: list[Path]) -> Iterator[Arrays]:
        """Blocks of rows, with an array for each path."""

    def __getstate__(self) -> dict[str, Any]:
        """A schema's metadata can be large, so it does not travel with each partition."""
        return vars(self) | {"_schema": None}

    def stated_schema(self) -> pa.Schema:
        if self._schema is None:
            with self._open() as source:
                self._schema = self._look(source)
                if self._need_pandas(self._schema):
                    self._schema = self._look(source)
        return self._schema

    def stated_types(self) -> dict[Any, pa.DataType]:
        types = _types_by_path(self.stated_schema())
        own = set(self.needed())
        return {
            label: types[self._paths[self.name_at(place)]]
            for label, place in zip(self.labels, self._places, strict=True)
            if place in own
        }

    def spans(self) -> list[Span]:
        """Runs of parts, each of about `block_size` bytes."""
        if self._compressed or not self.file.seekable:
            return [None]
        # Few columns are so quick to read that a partition's own cost would show.
        share = max(len(self.needed()) / max(len(self.names), 1), 0.25)
        starts: list[int] = []
        filled = float(self.options.block_size)
        for part, size in enumerate(self._sizes):
            if filled >= self.options.block_size:
                starts.append(part)
                filled = 0
            filled += size * share
        return list(map(range, starts, [*starts[1:], len(self._sizes)]))

    def arrays(self, span: Span) -> Iterator[Arrays]:
        paths = {place: self._paths[self.name_at(place)] for place in self.needed()}
        if self._has_pandas_types:
            _register_pandas_types()
        with self._open() as source:
            span = range(len(self._sizes)) if span is None else span
            for size, arrays in self._blocks(source, span, list(paths.values())):
                yield size, {place: arrays[path] for place, path in paths.items()}

    @contextmanager
    def _open(self) -> Iterator[Any]:
        if self.file.pipe is not None:
            raise BadValueError("a columnar file cannot be read from a pipe; give the file's path")
        with self.file.open_anywhere(self._compressed) as source:
            yield source

    def _need_pandas(self, schema: pa.Schema) -> bool:
        """Periods and intervals are plain numbers to Arrow, until pandas has told it of them."""
        self._has_pandas_types = any(
            b"pandas." in (field.metadata or {}).get(b"ARROW:extension:name", b"")
            or getattr(field.type, "extension_name", "").startswith("pandas.")
            for field in schema
        )
        if self._has_pandas_types:
            _register_pandas_types()
        return self._has_pandas_types

    def _in_equal_parts(self, count: int) -> None:
        self._sizes = [math.ceil(self.file.version.size / max(count, 1))] * count


def _register_pandas_types() -> None:
    import pandas as pd

    pa.array(pd.array([], "period[D]"))


def _types_by_path(schema: pa.Schema) -> dict[Path, pa.DataType]:
    return {path: kind for field in schema for path, kind in _fields((field.name,), field.type)}


def _fields(path: Path, kind: pa.DataType) -> Iterator[tuple[Path, pa.DataType]]:
    yield path, kind
    for field in kind if pa.types.is_struct(kind) else ():
        yield from _fields((*path, field.name), field.type)


def at_path(batch: pa.RecordBatch, path: Path) -> pa.Array:
    """A field is null where the struct that holds it is."""
    if len(places := batch.schema.get_all_field_indices(path[0])) > 1:
        raise BadValueError(f"{len(places)} columns are named {path[0]!r}")
    array = batch.column(places[0])
    for name in path[1:]:
        array = array.flatten()[array.type.get_field_index(name)]
    return array


def in_blocks(batch: pa.RecordBatch, paths: list[Path]) -> Iterator[Arrays]:
    for start in range(0, len(batch), BLOCK_ROWS):
        block = batch.slice(start, BLOCK_ROWS)
        yield len(block), {path: at_path(block, path) for path in paths}


def columns_of(paths: list[Path], names: list[str]) -> list[str]:
    """Some column must be read, to count the rows."""
    return list(dict.fromkeys(path[0] for path in paths)) or names[:1]
