"""Parquet files, a row group at a time. Polars decodes the plain columns, and Arrow the rest."""

import os
import sys
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa

from mergeable.files.columnar import ColumnarReader, Path, at_path
from mergeable.files.reader import Cells
from mergeable.ingest.batches import BLOCK_ROWS
from mergeable.ingest.buffers import from_arrow
from mergeable.ingest.columns import KeyColumn
from mergeable.values.encoders import arrow_ticks
from mergeable.values.keys import Keys

_BLOCK_ROWS = 2 * BLOCK_ROWS
# Polars is two to three times as fast, but takes a row group whole, and reads the footer each time.
_FEWEST_ROWS, _MOST_BYTES, _MOST_CHUNKS = 50_000, 2**28, 20_000
_TEXT = [pa.string(), pa.large_string(), pa.string_view()]
_PLAIN = [pa.string(), pa.large_string(), pa.float32(), pa.float64(), pa.date32()]
_PLAIN += [pa.timestamp(unit, zone) for unit in ("ms", "us", "ns") for zone in (None, "UTC")]

_forked_with_polars = False  # whose threads a child process would wait for in vain


def _note_fork() -> None:
    global _forked_with_polars
    _forked_with_polars = "polars" in sys.modules


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


class ParquetReader(ColumnarReader):
    def _look(self, source: Any) -> pa.Schema:
        import pyarrow.parquet as pq

        parquet = pq.ParquetFile(source)
        groups = list(map(parquet.metadata.row_group, range(parquet.num_row_groups)))
        self._sizes = [group.total_byte_size for group in groups]
        self._first_rows = [0, *accumulate(group.num_rows for group in groups)]
        self._int96 = {column.path for column in parquet.schema if column.physical_type == "INT96"}
        self._plain = {
            field.name: field.type
            for field in parquet.schema_arrow
            if (pa.types.is_integer(field.type) or field.type in _PLAIN)
            and field.name not in self._int96
            and b"ARROW:extension:name" not in (field.metadata or {})
        }
        # Arrow's schema lacks the entries that a writer added to the footer after the first row.
        footer = dict(parquet.metadata.metadata or {})
        footer.pop(b"ARROW:schema", None)
        schema = parquet.schema_arrow
        return schema.with_metadata(footer | (schema.metadata or {}))

    def _blocks(self, source: Any, span: Any, paths: list[Path]) -> Iterator[Cells]:
        import pyarrow.parquet as pq

        metadata = pq.read_metadata(source)
        small_footer = metadata.num_row_groups * metadata.num_columns <= _MOST_CHUNKS
        # Polars finds a row group by its rows' numbers, so the footer's total must be right.
        suits_polars = small_footer and metadata.num_rows == self._first_rows[-1]
        for group in span:
            chunks = _chunks(metadata.row_group(group), paths)
            coded = [name for name, chunk in chunks.items() if _is_coded(chunk)]
            plain = {n: c for n, c in chunks.items() if n in self._plain and n not in coded}
            ready = self._through_polars(group, plain) if suits_polars else {}
            others, done = [path for path in paths if path not in ready], 0
            for size, arrays in self._through_arrow(source, metadata, group, others, coded):
                yield size, dict(arrays) | {p: _part(a, done, size) for p, a in ready.items()}
                done += size

    def _through_polars(self, group: int, chunks: dict[str, Any]) -> dict[Path, pa.ChunkedArray]:
        """The columns that Polars reads just as Arrow would. The others are left to Arrow."""
        first, rows = self._first_rows[group], self._rows_in(group)
        size = sum(chunk.total_uncompressed_size + 16 * rows for chunk in chunks.values())
        local = self.file.filesystem is None and not self._compressed
        if not (local and 0 < size <= _MOST_BYTES and rows >= _FEWEST_ROWS) or _forked_with_polars:
            return {}
        import polars as pl

        try:
            scan = pl.scan_parquet(self.file.path, glob=False, hive_partitioning=False)
            frame = scan.select(pl.nth(*map(self.names.index, chunks))).slice(first, rows).collect()
            arrays = {series.name: pa.chunked_array(series) for series in frame}
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
            return {}  # Arrow reads it, or says why not
        return {
            (name,): array
            for name, array in arrays.items()
            if name in chunks
            and len(array) == rows
            and _is_same_type(array.type, self._plain[name])
        }

    def _through_arrow(
        self, source: Any, metadata: Any, group: int, paths: list[Path], coded: list[str]
    ) -> Iterator[Cells]:
        import pyarrow.parquet as pq

        if not paths:
            rows = self._rows_in(group)
            yield from ((min(_BLOCK_ROWS, rows - at), {}) for at in range(0, rows, _BLOCK_ROWS))
            return
        # A remote file costs a request for each read, so each column's bytes come at once.
        local = self.file.filesystem is None
        settings = {"buffer_size": 2**20 if local else 0, "pre_buffer": False}

        def batches(paths: list[Path], unit: str) -> Any:
            parquet = pq.ParquetFile(
                source,
                metadata=metadata,
                read_dictionary=coded,
                coerce_int96_timestamp_unit=unit,
                **settings,
            )
            outermost = {p for p in paths if not any(p[:n] in paths for n in range(1, len(p)))}
            return parquet.iter_batches(_BLOCK_ROWS, [group], list(map(".".join, outermost)), False)

        old = [path for path in paths if ".".join(path) in self._int96]
        exact = batches(old, "ns") if old else None
        for batch in batches(paths, "us"):
            arrays, nanoseconds = (
                {path: at_path(batch, path) for path in paths},
                exact and next(exact),
            )
            arrays |= {path: _finest(arrays[path], at_path(nanoseconds, path)) for path in old}
            yield len(batch), arrays

    def _rows_in(self, group: int) -> int:
        return self._first_rows[group + 1] - self._first_rows[group]


def _chunks(group: Any, paths: list[Path]) -> dict[str, Any]:
    """The description of each flat column that is wanted."""
    names = {path[0] for path in paths if len(path) == 1}
    chunks = map(group.column, range(group.num_columns))
    return {chunk.path_in_schema: chunk for chunk in chunks if chunk.path_in_schema in names}


def _is_same_type(from_polars: pa.DataType, from_arrow: pa.DataType) -> bool:
    """Polars makes a timestamp of a date64, for one, and drops the zone of a legacy timestamp."""
    return from_polars == from_arrow or (from_polars in _TEXT and from_arrow in _TEXT)


def _is_coded(chunk: Any) -> bool:
    """Whether strings take so little room that they must be codes throughout. Those are best left
    as codes, and each distinct string is then hashed once a block.
    """
    small = chunk.total_uncompressed_size < 3 * chunk.num_values
    return bool(chunk.physical_type == "BYTE_ARRAY" and chunk.has_dictionary_page and small)


def _part(array: pa.ChunkedArray, start: int, size: int) -> pa.Array:
    part = array.slice(start, size)
    return part.chunk(0) if part.num_chunks == 1 else part.combine_chunks()


def _finest(microseconds: pa.Array, nanoseconds: pa.Array) -> Any:
    """INT96 times from two readings: nanoseconds wrap around before 1677 and after 2262."""
    coarse, fine = arrow_ticks(microseconds)[1], arrow_ticks(nanoseconds)[1]
    far = np.abs(coarse) >= 2**63 // 1000
    if not far.any():
        return nanoseconds
    if not (fine[~far] % 1000).any():
        return microseconds
    near, rows = np.flatnonzero(~far), np.flatnonzero(far)
    parts = [
        (some, from_arrow(a.take(some)).keys())
        for some, a in ((near, nanoseconds), (rows, microseconds))
    ]
    return KeyColumn(Keys.scatter(len(far), parts))
