"""Arrow's containers, and whatever exports itself to Arrow, as sources."""

from collections.abc import Iterable
from typing import Any

import pyarrow as pa

from mergeable.ingest.arrow import from_arrow
from mergeable.ingest.columns import Column
from mergeable.ingest.containers.duckdb import has_duckdb_uuids, rows_with_uuids
from mergeable.ingest.objects import ObjectColumn
from mergeable.ingest.sources import Names, Rows, Source
from mergeable.ingest.table import Table

_WORTH_A_BLOCK = 4096  # A shorter chunk is joined to the next.


def open_arrow(data: Any, names: Names = None) -> Source:
    if isinstance(data, pa.Table | pa.RecordBatch):
        return Rows(len(data), data.schema.names, names, lambda at: _field(data.column(at)))
    if isinstance(data, pa.Array):
        return _Chunks([data], len(data))
    if not hasattr(data, "__arrow_c_stream__"):
        return open_arrow(pa.array(data), names)
    if not isinstance(data, pa.ChunkedArray):
        try:
            return _open_stream(data)
        except pa.ArrowInvalid:  # The stream has plain values, and not rows.
            data = pa.chunked_array(data)
    if names is not None and pa.types.is_struct(data.type):
        return open_arrow(pa.Table.from_struct_array(data), names)
    return _Chunks(data.chunks, len(data))


def _field(column: pa.Array | pa.ChunkedArray) -> tuple[Source, object]:
    return open_arrow(column), column.type


def _open_stream(data: Any) -> Source:
    """Rows that are not in memory yet, such as a file's or a query's."""
    batches = pa.RecordBatchReader.from_stream(data)
    if has_duckdb_uuids(data):
        rows, schema = rows_with_uuids(data, batches)
        return _Chunks(rows, None, schema)
    return _Chunks((batch.to_struct_array() for batch in batches), None, batches.schema)


class _Chunks(Source):
    """A sequence of Arrow arrays. If they are rows, `schema` describes them even if none comes."""

    def __init__(
        self, chunks: Iterable[pa.Array], length: int | None, schema: pa.Schema | None = None
    ) -> None:
        self.length = length
        self.one_shot = length is None
        self._chunks = filter(len, chunks)
        self._schema = schema
        self._rest: pa.Array | None = None  # This part of the latest chunk has not been read.

    def read(self, count: int, *, exact: bool = True) -> Column:
        pieces = []
        size = 0
        while size < (count if exact else min(count, _WORTH_A_BLOCK)):
            chunk = self._rest if self._rest is not None else next(self._chunks, None)
            if chunk is None:
                break
            wanted = count - size
            self._rest = chunk.slice(wanted) if len(chunk) > wanted else None
            pieces.append(chunk.slice(0, wanted))
            size += len(pieces[-1])
        if pieces:
            return from_arrow(_joined(pieces))
        if self._schema is None:
            return ObjectColumn([])
        fields = [ObjectColumn([])] * len(self._schema)
        return Table(0, fields, self._schema.names, self._schema.types)


def _joined(pieces: list[pa.Array]) -> pa.Array:
    if len(pieces) == 1:
        return pieces[0]
    try:
        return pa.concat_arrays(pieces)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        # The dictionaries do not unify, or the text would pass 2 GB.
        return pa.concat_arrays(list(map(_decoded, pieces)))


def _decoded(array: pa.Array) -> pa.Array:
    """An array without dictionaries, and with 64-bit offsets."""
    if pa.types.is_struct(array.type):
        fields = list(map(_decoded, array.flatten()))
        return pa.StructArray.from_arrays(fields, array.type.names, mask=array.is_null())
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    larger = {pa.string(): pa.large_string(), pa.binary(): pa.large_binary()}
    return array.cast(larger[array.type]) if array.type in larger else array
