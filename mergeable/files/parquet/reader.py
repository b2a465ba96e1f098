"""Reads a Parquet file a row group at a time."""

from collections.abc import Iterator
from itertools import accumulate
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from mergeable.files.columnar import ColumnarReader, Path, at_path
from mergeable.files.parquet import accelerator
from mergeable.files.reader import Arrays
from mergeable.ingest.arrow import from_arrow
from mergeable.ingest.batches import BLOCK_ROWS
from mergeable.ingest.columns import KeyColumn
from mergeable.values.arrow import arrow_ticks
from mergeable.values.keys import Keys

if TYPE_CHECKING:
    from pyarrow.parquet import ColumnChunkMetaData, FileMetaData

_BLOCK_ROWS = 2 * BLOCK_ROWS
# The accelerator takes a row group whole, and reads the footer again for each.
_FEWEST_ROWS = 50_000
_MOST_BYTES = 2**28
_MOST_CHUNKS = 20_000


class ParquetReader(ColumnarReader):
    def _look(self, source: pa.NativeFile) -> pa.Schema:
        import pyarrow.parquet as pq

        parquet = pq.ParquetFile(source)
        schema = parquet.schema_arrow
        groups = list(map(parquet.metadata.row_group, range(parquet.num_row_groups)))
        self._sizes = [group.total_byte_size for group in groups]
        self._first_rows = [0, *accumulate(group.num_rows for group in groups)]
        self._int96 = {column.path for column in parquet.schema if column.physical_type == "INT96"}
        self._plain = {
            field.name: field
            for field in schema
            if accelerator.is_plain(field) and field.name not in self._int96
        }
        # Arrow's schema lacks the entries that a writer added to the footer after the first row.
        footer = dict(parquet.metadata.metadata or {})
        footer.pop(b"ARROW:schema", None)
        return schema.with_metadata(footer | (schema.metadata or {}))

    def _blocks(self, source: pa.NativeFile, span: range, paths: list[Path]) -> Iterator[Arrays]:
        import pyarrow.parquet as pq

        metadata = pq.read_metadata(source)
        flat = {path[0] for path in paths if len(path) == 1}
        for group in span:
            all_chunks = map(metadata.row_group(group).column, range(metadata.num_columns))
            chunks = {c.path_in_schema: c for c in all_chunks if c.path_in_schema in flat}
            coded = [name for name, chunk in chunks.items() if _is_coded(chunk)]
            plain = {n: c for n, c in chunks.items() if n in self._plain and n not in coded}
            ready = self._through_accelerator(metadata, group, plain)
            others = [path for path in paths if path not in ready]
            done = 0
            for size, arrays in self._through_arrow(source, metadata, group, others, coded):
                yield size, dict(arrays) | {p: _part(a, done, size) for p, a in ready.items()}
                done += size

    def _through_accelerator(
        self, metadata: "FileMetaData", group: int, chunks: dict[str, "ColumnChunkMetaData"]
    ) -> dict[Path, pa.ChunkedArray]:
        rows = self._rows_in(group)
        size = sum(chunk.total_uncompressed_size for chunk in chunks.values())
        is_suited = (
            self.file.filesystem is None
            and not self._compressed
            and len(rows) >= _FEWEST_ROWS
            and 0 < size + 16 * len(rows) * len(chunks) <= _MOST_BYTES
            and metadata.num_row_groups * metadata.num_columns <= _MOST_CHUNKS
            and metadata.num_rows == self._first_rows[-1]  # It finds rows by their numbers.
        )
        if not (is_suited and accelerator.pays(size, metadata.num_row_groups - group - 1)):
            return {}
        columns = {self.names.index(name): self._plain[name] for name in chunks}
        arrays = accelerator.decode(self.file.path, columns, rows)
        return {(name,): array for name, array in arrays.items()}

    def _through_arrow(
        self,
        source: pa.NativeFile,
        metadata: "FileMetaData",
        group: int,
        paths: list[Path],
        coded: list[str],
    ) -> Iterator[Arrays]:
        import pyarrow.parquet as pq

        if not paths:
            rows = self._rows_in(group)
            yield from ((min(_BLOCK_ROWS, rows.stop - at), {}) for at in rows[::_BLOCK_ROWS])
            return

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
            return parquet.iter_batches(_BLOCK_ROWS, [group], list(map(".".join, outermost)), False)

        int96 = [path for path in paths if ".".join(path) in self._int96]
        in_nanoseconds = batches(int96, "ns") if int96 else iter(())
        for batch in batches(paths, "us"):
            arrays = {path: at_path(batch, path) for path in paths}
            finer = next(in_nanoseconds, None)
            arrays |= {path: _finest(arrays[path], at_path(finer, path)) for path in int96}
            yield len(batch), arrays

    def _rows_in(self, group: int) -> range:
        return range(self._first_rows[group], self._first_rows[group + 1])


def _is_coded(chunk: "ColumnChunkMetaData") -> bool:
    """Whether strings take so little room that they must be codes throughout. Those are best left
    as codes, and each distinct string is then hashed once a block.
    """
    small = chunk.total_uncompressed_size < 3 * chunk.num_values
    return bool(chunk.physical_type == "BYTE_ARRAY" and chunk.has_dictionary_page and small)


def _part(array: pa.ChunkedArray, start: int, size: int) -> pa.Array:
    part = array.slice(start, size)
    return part.chunk(0) if part.num_chunks == 1 else part.combine_chunks()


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
