"""Reads a Parquet file a row group at a time: the usual columns here, and all others by Arrow."""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from mergeable.core.errors import BadValueError
from mergeable.files.columnar import ColumnarReader, Path, at_path
from mergeable.files.parquet.chunks import (
    ColumnReader,
    SimpleColumn,
    UnusualPageError,
    as_simple,
    is_coded,
    is_usual,
)
from mergeable.files.reader import Arrays
from mergeable.ingest.arrow import from_arrow
from mergeable.ingest.batches import BLOCK_ROWS
from mergeable.ingest.columns import KeyColumn
from mergeable.values.arrow import arrow_ticks
from mergeable.values.keys import Keys

if TYPE_CHECKING:
    from pyarrow.parquet import ColumnChunkMetaData, FileMetaData

# A column of a block has about so many bytes, within these bounds on its rows.
_BLOCK_BYTES = 2**23
_FEWEST_ROWS = BLOCK_ROWS
_MOST_ROWS = 8 * BLOCK_ROWS
_COLUMNS_AT_FULL_SIZE = 4  # More columns than this share the bytes of so many.
_MOST_GROUPS = 32  # So many small row groups may make one block.


class _Group(NamedTuple):
    """The wanted columns of a row group."""

    number: int
    rows: int
    chunks: dict[Path, "ColumnChunkMetaData"]  # The library reads these.
    size: int  # The largest of them takes about so many bytes in memory.
    others: list[Path]  # Arrow reads these.


class ParquetReader(ColumnarReader):
    def _look(self, source: pa.NativeFile) -> pa.Schema:
        import pyarrow.parquet as pq

        parquet = pq.ParquetFile(source)
        schema = parquet.schema_arrow
        groups = list(map(parquet.metadata.row_group, range(parquet.num_row_groups)))
        self._sizes = [group.total_byte_size for group in groups]
        self._int96 = {column.path for column in parquet.schema if column.physical_type == "INT96"}
        counts = Counter(schema.names)
        types = {field.name: field.type for field in schema if counts[field.name] == 1}
        self._simple: dict[Path, SimpleColumn] = {
            (column.name,): simple
            for number, column in enumerate(parquet.schema)
            if column.path == column.name and column.name in types
            if (simple := as_simple(number, column, types[column.name])) is not None
        }
        # Arrow's schema lacks the entries that a writer added to the footer after the first row.
        footer = dict(parquet.metadata.metadata or {})
        footer.pop(b"ARROW:schema", None)
        return schema.with_metadata(footer | (schema.metadata or {}))

    def _blocks(self, source: pa.NativeFile, span: range, paths: list[Path]) -> Iterator[Arrays]:
        import pyarrow.parquet as pq

        metadata = pq.read_metadata(source)
        waiting: list[_Group] = []  # These small row groups will make one block together.
        for number in span:
            group = self._group(metadata, number, paths)
            if waiting and not _fit_one_block([*waiting, group]):
                yield from self._read(source, metadata, waiting, paths)
                waiting = []
            waiting.append(group)
        if waiting:
            yield from self._read(source, metadata, waiting, paths)

    def _group(self, metadata: "FileMetaData", number: int, paths: list[Path]) -> _Group:
        row_group = metadata.row_group(number)
        rows = row_group.num_rows
        simple = {path: self._simple[path] for path in paths if path in self._simple}
        stored = {path: row_group.column(column.number) for path, column in simple.items()}
        chunks = {p: c for p, c in stored.items() if is_usual(c) and c.num_values == rows > 0}
        others = [path for path in paths if path not in chunks]
        # A row takes four bytes at least, as a code.
        sizes = [max(chunk.total_uncompressed_size, 4 * rows) for chunk in chunks.values()]
        size = max([*sizes, sum(sizes) // _COLUMNS_AT_FULL_SIZE])
        return _Group(number, rows, chunks, size, others)

    def _read(
        self,
        source: pa.NativeFile,
        metadata: "FileMetaData",
        groups: list[_Group],
        paths: list[Path],
    ) -> Iterator[Arrays]:
        """The blocks of one row group, or the one block of several."""
        first = groups[0]
        rows = sum(group.rows for group in groups)
        block_rows = _block_rows(first) if len(groups) == 1 else rows
        is_remote = self.file.filesystem is not None
        if first.others:
            blocks = self._through_arrow(source, metadata, first.number, first.others, block_rows)
        else:
            blocks = ((min(block_rows, rows - at), {}) for at in range(0, rows, block_rows))
        done = 0
        try:
            columns = {
                path: ColumnReader(
                    source, self._simple[path], [group.chunks[path] for group in groups], is_remote
                )
                for path in first.chunks
            }
            for size, arrays in blocks:
                yield size, dict(arrays) | {path: c.read(size) for path, c in columns.items()}
                done += size
        except UnusualPageError as error:  # Arrow goes on from the same row, or says what is wrong.
            blocks = chain.from_iterable(
                self._through_arrow(source, metadata, group.number, paths, block_rows)
                for group in groups
            )
            yield from _rest_of(blocks, done, rows, str(error))

    def _through_arrow(
        self,
        source: pa.NativeFile,
        metadata: "FileMetaData",
        group: int,
        paths: list[Path],
        block_rows: int,
    ) -> Iterator[Arrays]:
        import pyarrow.parquet as pq

        # pyarrow aborts when asked for a chunk that it cannot describe, such as an encrypted one.
        wanted = [n for n, column in enumerate(metadata.schema) if (column.path,) in paths]
        chunks = map(metadata.row_group(group).column, wanted)
        coded = [chunk.path_in_schema for chunk in chunks if is_coded(chunk)]

        def batches(paths: list[Path], unit: str) -> Iterator[pa.RecordBatch]:
            parquet = pq.ParquetFile(
                source,
                metadata=metadata,
                read_dictionary=coded,
                coerce_int96_timestamp_unit=unit,
                # A remote file costs a request for each read, so each column's bytes come at once.
                buffer_size=2**20 if self.file.filesystem is None else 0,
                pre_buffer=False,
            )
            outermost = {p for p in paths if not any(p[:n] in paths for n in range(1, len(p)))}
            return parquet.iter_batches(block_rows, [group], list(map(".".join, outermost)), False)

        int96 = [path for path in paths if ".".join(path) in self._int96]
        in_nanoseconds = batches(int96, "ns") if int96 else iter(())
        for batch in batches(paths, "us"):
            arrays = {path: at_path(batch, path) for path in paths}
            finer = next(in_nanoseconds, None)
            arrays |= {path: _finest(arrays[path], at_path(finer, path)) for path in int96}
            yield len(batch), arrays


def _fit_one_block(groups: list[_Group]) -> bool:
    return (
        len(groups) <= _MOST_GROUPS
        and all(group.rows > 0 and not group.others for group in groups)
        and sum(group.rows for group in groups) <= _MOST_ROWS
        and sum(group.size for group in groups) <= _BLOCK_BYTES // 2
    )


def _block_rows(group: _Group) -> int:
    """The rows of a row group's blocks, which are all about as long."""
    fitting = _BLOCK_BYTES * group.rows // max(group.size, 1)
    longest = 2 * BLOCK_ROWS if group.others else min(max(fitting, _FEWEST_ROWS), _MOST_ROWS)
    return max(math.ceil(group.rows / max(math.ceil(group.rows / longest), 1)), 1)


def _rest_of(blocks: Iterator[Arrays], done: int, rows: int, problem: str) -> Iterator[Arrays]:
    """The blocks after the first `done` of a row group's rows, in which a page had a problem."""
    position = 0
    for size, arrays in blocks:
        if position >= done:
            yield size, arrays
        elif position + size > done:
            break
        position += size
    if position != rows:
        raise BadValueError(f"cannot be read: {problem}")


def _finest(microseconds: pa.Array, nanoseconds: pa.Array) -> pa.Array | KeyColumn:
    """INT96 times from two readings: nanoseconds wrap around before 1677 and after 2262."""
    is_far = np.abs(arrow_ticks(microseconds)[1]) >= 2**63 // 1000
    if not is_far.any():
        return nanoseconds
    if not (arrow_ticks(nanoseconds)[1][~is_far] % 1000).any():
        return microseconds
    readings = (np.flatnonzero(~is_far), nanoseconds), (np.flatnonzero(is_far), microseconds)
    parts = [(rows, from_arrow(times.take(rows)).keys()) for rows, times in readings]
    return KeyColumn(Keys.scatter(len(is_far), parts))
