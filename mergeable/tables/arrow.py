"""Sheets and values as Arrow data."""

import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mergeable.compose.frames import key_series
from mergeable.core.arrays import is_increasing
from mergeable.core.errors import BadTypeError
from mergeable.ingest.buffers import from_arrow
from mergeable.ingest.columns import Column, KeyColumn
from mergeable.ingest.ordinals import as_ordinals
from mergeable.tables.merging import split
from mergeable.tables.packing import cells_to_arrow
from mergeable.tables.sheet import Sheet
from mergeable.values.hashing import hash_keys
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind

CELL = pd.ArrowDtype(pa.binary())
_TEXT = (pa.string().id, pa.large_string().id)
_BINARY = (pa.binary().id, pa.large_binary().id, pa.binary_view().id)


def to_table(sheet: Sheet, by: Sequence[Any], types: Sequence[Any], sort: bool = True) -> pa.Table:
    """A table whose keys have the given types, where those are not None."""
    fields = [sheet.keys] if len(by) == 1 else sheet.keys.fields() or [Keys.of_nulls(0)] * len(by)
    arrays = {
        str(name): to_array(field, kind, f"the key {name!r}")
        for name, field, kind in zip(by, fields, types, strict=True)
    }
    with suppress(pa.ArrowNotImplementedError, pa.ArrowTypeError):  # of a type that has no order
        if by and sort:
            plain = {name: getattr(array, "storage", array) for name, array in arrays.items()}
            order = pc.sort_indices(pa.table(plain), [(name, "ascending") for name in arrays])
            if not is_increasing(rows := order.to_numpy().astype(np.int64)):
                arrays = {name: array.take(order) for name, array in arrays.items()}
                sheet = sheet.take(rows)
    return with_cells(arrays, sheet.cells)


def with_cells(keys: dict[str, pa.Array], columns: dict[Any, Keys]) -> pa.Table:
    """A sketch table of these key columns and these columns of cells."""
    cells = {str(name): cells_to_arrow(column) for name, column in columns.items()}
    return pa.table(keys | cells, metadata={"pandas": _pandas_metadata(cells)})


def _pandas_metadata(cells: dict[str, pa.Array]) -> str:
    """Keeps cells from becoming objects in pandas, which dask would try to turn into strings."""
    columns = [
        {
            "name": name,
            "field_name": name,
            "pandas_type": "bytes",
            "numpy_type": f"{array.type}[pyarrow]",
            "metadata": None,
        }
        for name, array in cells.items()
    ]
    return json.dumps({"index_columns": [], "column_indexes": [], "columns": columns})


def to_array(values: Keys, kind: Any, what: str) -> pa.Array:
    """Values as an array of a type, or if that is None, of one that suits them."""
    wanted, kinds = "one type" if kind is None else f"the type {kind}", values.all_kinds()
    problem = f"{what} has values that do not fit {wanted}"
    remedy = "give it one type in all the data, for files as with --type COLUMN=text"
    if not kinds.any():
        return pa.nulls(values.size, kind)
    present = values if kinds.all() else values.take(np.flatnonzero(kinds))
    as_text = is_text(kind) and not np.isin(kinds, (Kind.NULL, Kind.TEXT)).all()
    try:
        array = _spelled(present, kind) if as_text else _inferred(present)
        array = array if kind in (None, array.type) else _converted(array, present, kind)
    except (pa.ArrowException, OverflowError) as error:
        raise BadTypeError(f"{problem} ({error}); {remedy}") from None
    before, after = (hash_keys(keys, 0) for keys in (present, from_arrow(array).keys()))
    if len(np.unique(before)) > len(np.unique(after)) if as_text else (before != after).any():
        raise BadTypeError(f"{problem}; {remedy}")
    return array if kinds.all() else array.take(pa.array(np.cumsum(kinds > 0) - 1, mask=kinds == 0))


def _spelled(values: Keys, kind: pa.DataType) -> pa.Array:
    """A file's column of text, in which some cells were read as numbers."""
    parts = split(np.arange(values.size), values.all_kinds())
    texts = [_inferred(values.take(rows)).cast(kind) for rows in parts]
    return pa.concat_arrays(texts).take(np.argsort(np.concatenate(parts)))


def _converted(array: pa.Array, values: Keys, kind: pa.DataType) -> pa.Array:
    if pa.types.is_struct(kind):  # which comes back as tuples
        return pa.array(values.to_list(), kind)
    return array.cast(kind)


def _inferred(values: Keys) -> pa.Array:
    kinds, missing = values.all_kinds(), values.missing()
    if np.isin(kinds, (Kind.NULL, Kind.BYTES)).all() and kinds.any():
        return cells_to_arrow(values)
    if np.isin(kinds, (Kind.NULL, Kind.DATE)).all() and kinds.any():
        days = np.zeros(values.size, np.int32)
        days[kinds > 0] = Keys.concatenate([values]).data.view(np.int64)
        return pa.array(days, pa.date32(), mask=missing)
    if np.isin(kinds, (Kind.TIMESTAMP, Kind.INSTANT)).all() and (values.lengths() > 8).any():
        # Some lie outside the years 1677 to 2262, and pandas may turn those into other times.
        microseconds, scale = as_ordinals(KeyColumn(values))
        return pa.array(microseconds, pa.timestamp("us", scale.zone or None))
    if (fields := values.fields()) is not None:
        return pa.StructArray.from_arrays(
            list(map(_inferred, fields)), map(str, range(len(fields)))
        )
    return whole(pa.array(key_series(values)))


def whole(array: Any) -> pa.Array:
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def arrow_type(dtype: Any) -> pa.DataType | None:
    """The type for the values of an Arrow, NumPy or pandas column; None if it does not say."""
    if dtype is None:
        return None
    if not isinstance(dtype, pa.DataType):
        dtype = getattr(getattr(dtype, "categories", None), "dtype", dtype)
        return arrow_type(pa.array(pd.Series([], dtype=dtype)).type)
    if pa.types.is_dictionary(dtype):
        return arrow_type(dtype.value_type)
    plainer = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.binary(), pa.null(): None}
    return dtype if isinstance(dtype, pa.BaseExtensionType) else plainer.get(dtype, dtype)


def is_binary(kind: Any) -> bool:
    return isinstance(kind, pa.DataType) and kind.id in _BINARY


def is_text(kind: Any) -> bool:
    return isinstance(kind, pa.DataType) and kind.id in _TEXT


def to_series(array: pa.Array, index: Any) -> Any:
    """Numbers and times in pandas' usual dtypes; cells, lists and structs in Arrow's."""
    if pa.types.is_null(array.type):
        array = array.cast(pa.float64())
    if is_binary(array.type) or pa.types.is_nested(array.type):
        return pd.Series(pd.arrays.ArrowExtensionArray(array), index)
    if pa.types.is_integer(array.type) and array.null_count:
        nullable = pd.UInt64Dtype() if array.type == pa.uint64() else pd.Int64Dtype()
        return pd.Series(nullable.__from_arrow__(array), index)
    return array.to_pandas().set_axis(index)


def holds_cells(column: Column, dtype: Any) -> bool:
    """Whether a column is binary, by its type or else by its first value."""
    if (kind := arrow_type(dtype)) is not None:
        return is_binary(kind)
    missing = column.missing()
    first = np.arange(len(column))[:1] if missing is None else np.flatnonzero(~missing)[:1]
    return any(isinstance(v, bytes | bytearray | memoryview) for v in column.values_at(first))
