"""Reads a Parquet file a row group at a time: the usual columns here, and all others by Arrow."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from mergeable.core.errors import BadValueError
from mergeable.files.columnar import ColumnarReader, Path, at_path
from mergeable.files.parquet.chunks import Chunk, UnusualPageError, is_usual, leaf_of
from mergeable.files.parquet.pages import pages_of
from mergeable.files.reader import Arrays
from mergeable.ingest.arrow import from_arrow
from mergeable.ingest.batches import BLOCK_ROWS
from mergeable.ingest.columns import KeyColumn
from mergeable.values.arrow import arrow_ticks
from mergeable.values.keys import Keys

if TYPE_CHECKING:
    from pyarrow.parquet import ColumnChunkMetaData, FileMetaData

# A block has about so many bytes, within these bounds on its rows.
_BLOCK_BYTES = 2**23
_FEWEST_ROWS = BLOCK_ROWS
_MOST_ROWS = 8 * BLOCK_ROWS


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
        self._leaves = {
            (column.name,): leaf
            for number, column in enumerate(parquet.schema)
            if column.path == column.name and column.name in types
            if (leaf := leaf_of(number, column, types[column.name])) is not None
        }
        # Arrow's schema lacks the entries that a writer added to the footer after the first row.
        footer = dict(parquet.metadata.metadata or {})
        footer.pop(b"ARROW:schema", None)
        return schema.with_metadata(footer | (schema.metadata or {}))

    def _blocks(self, source: pa.NativeFile, span: range, paths: list[Path]) -> Iterator[Arrays]:
        import pyarrow.parquet as pq

        metadata = pq.read_metadata(source)
        for group in span:
            rows = metadata.row_group(group).num_rows
            stored = self._usual_chunks(metadata, group, paths)
            others = [path for path in paths if path not in stored]
            block_rows = _block_rows(rows, list(stored.values()), bool(others))
            chunks = {path: self._chunk(source, path, chunk) for path, chunk in stored.items()}
            done = 0
            try:
                for size, arrays in self._through_arrow(
                    source, metadata, group, others, block_rows
                ):
                    yield size, dict(arrays) | {path: c.read(size) for path, c in chunks.items()}
                    done += size
            except UnusualPageError as error:
                # Arrow goes on from the same row, or else says what is wrong.
                blocks = self._through_arrow(source, metadata, group, paths, block_rows)
                yield from _rest_of(blocks, done, rows, str(error))

    def _usual_chunks(
        self, metadata: "FileMetaData", group: int, paths: list[Path]
    ) -> dict[Path, "ColumnChunkMetaData"]:
        row_group = metadata.row_group(group)
        leaves = {path: self._leaves[path] for path in paths if path in self._leaves}
        chunks = {path: row_group.column(leaf.number) for path, leaf in leaves.items()}
        return {
            path: chunk
            for path, chunk in chunks.items()
            if is_usual(chunk) and chunk.num_values == row_group.num_rows > 0
        }

    def _chunk(self, source: pa.NativeFile, path: Path, chunk: "ColumnChunkMetaData") -> Chunk:
        leaf = self._leaves[path]
        if _is_coded(chunk):
            leaf = leaf._replace(type=pa.dictionary(pa.int32(), pa.string()))
        pages = pages_of(source, chunk, leaf.is_optional, self.file.filesystem is not None)
        return Chunk(pages, leaf, chunk.total_uncompressed_size / chunk.num_values)

    def _through_arrow(
        self,
        source: pa.NativeFile,
        metadata: "FileMetaData",
        group: int,
        paths: list[Path],
        block_rows: int,
    ) -> Iterator[Arrays]:
        import pyarrow.parquet as pq

        row_group = metadata.row_group(group)
        if not paths:
            rows = row_group.num_rows
            yield from ((min(block_rows, rows - at), {}) for at in range(0, rows, block_rows))
            return
        chunks = map(row_group.column, range(metadata.num_columns))
        coded = [c.path_in_schema for c in chunks if (c.path_in_schema,) in paths and _is_coded(c)]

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


def _block_rows(rows: int, chunks: list["ColumnChunkMetaData"], has_others: bool) -> int:
    """The rows of a row group's blocks, which are all about as long."""
    if has_others:
        longest = 2 * BLOCK_ROWS
    else:  # A row takes four bytes at least, as a code.
        bytes_a_row = sum(max(chunk.total_uncompressed_size // rows, 4) for chunk in chunks)
        longest = min(max(_BLOCK_BYTES // max(bytes_a_row, 1), _FEWEST_ROWS), _MOST_ROWS)
    return max(math.ceil(rows / max(math.ceil(rows / longest), 1)), 1)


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


def _is_coded(chunk: "ColumnChunkMetaData") -> bool:
    """Whether strings take so little room that they must be codes throughout. Those are best left
    as codes, and each distinct string is then hashed once a block.
    """
    small = chunk.total_uncompressed_size < 3 * chunk.num_values
    return bool(chunk.physical_type == "BYTE_ARRAY" and chunk.has_dictionary_page and small)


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
