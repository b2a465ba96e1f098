"""Any container as a source of columns, read one bounded block at a time."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from mergeable.core.arrays import INT64_MAX, Array
from mergeable.core.errors import BadTypeError, BadValueError, LengthError
from mergeable.ingest.buffers import NumpyColumn, from_arrow, from_codes
from mergeable.ingest.categories import polars_to_arrow
from mergeable.ingest.columns import Column, Table, find_columns
from mergeable.ingest.objects import ObjectColumn
from mergeable.ingest.uuids import duckdb_rows, has_duckdb_uuids, warn_of_lost_uuids
from mergeable.values.inplace import zoned_arrow

Names = Sequence[Any] | None

_WORTH_A_BLOCK = 4096  # a shorter Arrow chunk is joined to the next


class Source(ABC):
    """Values to be read in order."""

    length: int | None = None  # if it is known before reading
    one_shot = False  # whether reading uses the values up

    @abstractmethod
    def read(self, count: int, *, exact: bool = True) -> Column:
        """The next `count` values, or all that are left: none at the end.

        Without `exact`, the read may stop sooner where that saves a copy.
        """


class Readable(ABC):
    """Something that becomes a source each time it is opened, such as a piece of a file."""

    @property
    @abstractmethod
    def origin(self) -> str:
        """How an error message refers to it."""

    @abstractmethod
    def open(self) -> Source: ...


def open_source(data: Any, names: Names = None) -> Source:
    """A source for any batch. If `names` are given, a table's other columns are not touched."""
    if isinstance(data, Source):
        return data
    if isinstance(data, Readable):
        return data.open()
    if type(data) is list:
        return _Slices(len(data), lambda a, b: ObjectColumn(data[a:b]))
    if isinstance(data, np.ndarray):
        return _from_numpy(data, names)
    if isinstance(data, str | bytes | bytearray) or not _is_container(data):
        remedy = "collect() it first" if hasattr(data, "collect") else "use add() for one"
        raise BadTypeError(
            f"expected a batch of values, not a single {type(data).__name__}; {remedy}"
        )
    if hasattr(data, "__dask_graph__"):
        raise BadTypeError("a dask collection is sketched with mergeable.dask.sketch(data, sketch)")
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(data, pandas.DataFrame | pandas.Series | pandas.Index):
        return _from_pandas(data, names)
    if pandas and isinstance(data, pandas.api.extensions.ExtensionArray):
        return _from_pandas(pandas.Series(data, copy=False), names)
    polars = sys.modules.get("polars")
    if polars and isinstance(data, polars.DataFrame | polars.Series):
        return _from_polars(data, names)
    if hasattr(data, "__arrow_c_stream__") or hasattr(data, "__arrow_c_array__"):
        return _from_arrow(data, names)
    if isinstance(data, Mapping):
        return _from_mapping(data, names)
    if isinstance(data, range) and max(map(abs, (data.start, data.stop))) < INT64_MAX // 2:
        return _Slices(len(data), lambda a, b: NumpyColumn(_numbers_in(data[a:b])))
    if hasattr(data, "__array__") and not isinstance(data, Iterator):
        return _from_numpy(np.asarray(data), names)
    return _Iteration(data)


def is_batch(query: Any) -> bool:
    """Whether a query's argument is many items. A tuple is one item, a composite key."""
    return _is_container(query) and not isinstance(query, str | bytes | bytearray | tuple)


def _is_container(data: Any) -> bool:
    if isinstance(data, Iterable):
        return getattr(data, "ndim", 1) != 0
    return hasattr(data, "__arrow_c_stream__") or hasattr(data, "__arrow_c_array__")


class _Slices(Source):
    """A container that can be cut anywhere."""

    length: int

    def __init__(self, length: int, cut: Callable[[int, int], Column]) -> None:
        self.length, self._cut, self._position = length, cut, 0

    def read(self, count: int, *, exact: bool = True) -> Column:
        start, self._position = self._position, min(self._position + count, self.length)
        return self._cut(start, self._position) if start < self._position else ObjectColumn([])


class _Iteration(Source):
    """Any other iterable."""

    def __init__(self, items: Iterable[Any]) -> None:
        self._items = iter(items)
        self._failure: Exception | None = None
        self.length = len(items) if isinstance(items, Sized) else None
        self.one_shot = self.length is None

    def read(self, count: int, *, exact: bool = True) -> Column:
        if self._failure is not None:
            raise self._failure
        block: list[Any] = []
        try:
            block.extend(islice(self._items, count))
        except Exception as error:
            if exact or not block:
                raise
            self._failure = error  # first hand over what it did yield, or that would be lost
        return ObjectColumn(block)


class _Chunks(Source):
    """A sequence of Arrow arrays. If they are rows, `schema` describes them even if none comes."""

    def __init__(
        self, chunks: Iterable[pa.Array], length: int | None, schema: pa.Schema | None = None
    ) -> None:
        self._chunks, self._schema = filter(len, chunks), schema
        self._rest: pa.Array | None = None
        self.length, self.one_shot = length, length is None

    def read(self, count: int, *, exact: bool = True) -> Column:
        pieces, size = [], 0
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
    # Dictionaries that do not unify, or 2 GB of text.
    except (
        pa.ArrowInvalid,
        pa.ArrowNotImplementedError,
    ):
        return pa.concat_arrays(list(map(_decoded, pieces)))


def _decoded(array: pa.Array) -> pa.Array:
    if pa.types.is_struct(array.type):
        fields, names = list(map(_decoded, array.flatten())), [field.name for field in array.type]
        return pa.StructArray.from_arrays(fields, names, mask=array.is_null())
    array = array.dictionary_decode() if pa.types.is_dictionary(array.type) else array
    larger = {pa.string(): pa.large_string(), pa.binary(): pa.large_binary()}
    return array.cast(larger[array.type]) if array.type in larger else array


class _Fields(Source):
    """A table, as one source for each field."""

    def __init__(self, length: int, fields: list[Source], names: Names, dtypes: Names) -> None:
        self.length, self._left = length, length
        self._fields, self._names, self._dtypes = fields, names, dtypes

    def read(self, count: int, *, exact: bool = True) -> Column:
        columns: list[Column] = []
        for field in self._fields:
            columns.append(field.read(count, exact=exact))
            count, exact = len(columns[0]), True
        count = min(count, self._left)
        self._left -= count
        return Table(count, columns, self._names, self._dtypes)


def _table(
    length: int, available: Sequence[Any], names: Names, field: Callable[[int], tuple[Any, Any]]
) -> Source:
    """A table's source, given the data and the dtype of the field at each position."""
    places = range(len(available)) if names is None else find_columns(names, available)
    fields = [field(place) for place in places]
    sources = [open_source(data) for data, _ in fields]
    return _Fields(length, sources, [available[p] for p in places], [dtype for _, dtype in fields])


def _from_numpy(array: Array, names: Names) -> Source:
    if array.ndim not in (1, 2):
        raise BadValueError(
            f"a batch has one or two dimensions, not {array.ndim}; use add() for a single value"
        )
    if isinstance(array, np.matrix):
        array = np.asarray(array)
    if array.ndim == 2:
        fields = [_from_numpy(field, None) for field in array.T]
        return _Fields(len(array), fields, None, [array.dtype] * len(fields))
    if (labels := array.dtype.names) is not None:
        return _table(len(array), labels, names, lambda p: (array[labels[p]], array.dtype[p]))
    return _Slices(len(array), lambda a, b: _numpy_column(array[a:b]))


def _numpy_column(array: Array) -> Column:
    if array.dtype.kind in "OUST":
        return ObjectColumn(array.tolist())  # which has None for masked items
    if type(array) is not np.ndarray and isinstance(array, np.ma.MaskedArray):
        return NumpyColumn(array.data, np.ma.getmaskarray(array))
    return NumpyColumn(np.asarray(array))


def _numbers_in(span: range) -> Array:
    return np.arange(len(span)) * (span.step if len(span) > 1 else 0) + span.start


def _from_pandas(data: Any, names: Names) -> Source:
    import pandas as pd

    if isinstance(data, pd.MultiIndex):
        data = data.to_frame(index=False, allow_duplicates=True)
    if isinstance(data, pd.DataFrame):
        dtypes = list(data.dtypes)
        return _table(len(data), list(data.columns), names, lambda p: (data.iloc[:, p], dtypes[p]))
    if isinstance(data, pd.RangeIndex):
        return open_source(range(data.start, data.stop, data.step))
    if isinstance(data.dtype, np.dtype):
        return _from_numpy(data.to_numpy(), names)
    array = data.array
    if isinstance(array, pd.arrays.ArrowExtensionArray):
        return _from_arrow(array.__arrow_array__(), names)
    if isinstance(array, pd.Categorical):
        codes = array.codes
        categories = open_source(array.categories).read(len(array.categories))
        return _Slices(len(codes), lambda a, b: from_codes(categories, codes[a:b], codes[a:b] < 0))
    if isinstance(data.dtype, pd.DatetimeTZDtype):
        stamps, zone = array.to_numpy(f"M8[{array.unit}]"), pa.array(array[:0]).type.tz
        return _Slices(len(stamps), lambda a, b: from_arrow(zoned_arrow(stamps[a:b], zone)))
    # pandas has no public way to a nullable array's numbers that does not copy them.
    masked = pd.arrays.IntegerArray | pd.arrays.FloatingArray | pd.arrays.BooleanArray
    if isinstance(array, masked) and isinstance(getattr(array, "_data", None), np.ndarray):
        return _Slices(len(array), lambda a, b: NumpyColumn(array._data[a:b], array[a:b].isna()))
    if hasattr(array, "__arrow_array__"):
        return _Slices(len(array), lambda a, b: from_arrow(pa.array(array[a:b])))
    return _Slices(len(array), lambda a, b: _numpy_column(np.asarray(array[a:b])))


def _from_polars(data: Any, names: Names) -> Source:
    def exported(series: Any) -> tuple[Any, Any]:
        # Arrow has neither 128-bit integers nor objects, which Polars exports as addresses.
        if str(series.dtype) in ("Object", "Int128", "UInt128"):
            return _Slices(len(series), lambda a, b: ObjectColumn(series[a:b].to_list())), None
        chunked = polars_to_arrow(series)
        if str(series.dtype) == "Binary":
            warn_of_lost_uuids(series.name, chunked)
        return chunked, chunked.type

    if hasattr(data, "columns"):
        return _table(len(data), data.columns, names, lambda p: exported(data.to_series(p)))
    return open_source(exported(data)[0], names)


def _from_arrow(data: Any, names: Names) -> Source:
    if isinstance(data, pa.Table | pa.RecordBatch):
        types = data.schema.types
        return _table(len(data), data.schema.names, names, lambda p: (data.column(p), types[p]))
    if isinstance(data, pa.Array):
        return _Chunks([data], len(data))
    if not hasattr(data, "__arrow_c_stream__"):
        return _from_arrow(pa.array(data), names)
    # What is not already in memory, such as a file or a query, is streamed.
    if not isinstance(data, pa.ChunkedArray):
        try:
            batches = pa.RecordBatchReader.from_stream(data)
            if has_duckdb_uuids(data):
                rows, schema = duckdb_rows(data, batches)
                return _Chunks(rows, None, schema)
            return _Chunks((batch.to_struct_array() for batch in batches), None, batches.schema)
        except pa.ArrowInvalid:  # a stream of plain values rather than rows
            pass
    chunked = data if isinstance(data, pa.ChunkedArray) else pa.chunked_array(data)
    if names is not None and pa.types.is_struct(chunked.type):
        return _from_arrow(pa.Table.from_struct_array(chunked), names)
    return _Chunks(chunked.chunks, len(chunked))


def _from_mapping(data: Mapping[Any, Any], names: Names) -> Source:
    labels = list(data)
    columns = [data[labels[place]] for place in find_columns(names or labels, labels)]
    if not all(
        _is_container(c) and isinstance(c, Sized) and not isinstance(c, str | bytes)
        for c in columns
    ):
        raise BadTypeError(
            f"a {type(data).__name__} is read as a table, so its values must be columns; for "
            "counts pass update(d.keys(), d.values()), and for one record use add()"
        )
    lengths = sorted(set(map(len, columns))) or [0]
    if len(lengths) > 1:
        raise LengthError(f"the columns differ in length: {lengths}")
    return _table(lengths[0], labels, names, lambda p: (data[labels[p]], None))
