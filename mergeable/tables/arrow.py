"""Values as Arrow data, and Arrow's types."""

from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from mergeable.core.arrays import Array
from mergeable.core.errors import BadTypeError
from mergeable.ingest.arrow import from_arrow
from mergeable.ingest.columns import KeyColumn
from mergeable.ingest.ordinals import as_ordinals
from mergeable.tables.packing import cells_to_arrow
from mergeable.values.hashing import hash_keys
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind
from mergeable.values.styles import style

_TEXT = (pa.string().id, pa.large_string().id)
_BINARY = (pa.binary().id, pa.large_binary().id, pa.binary_view().id)


def to_array(values: Keys, kind: Any, what: str) -> pa.Array:
    """Values as an array of a type, or if that is None, of one that suits them."""
    wanted = "one type" if kind is None else f"the type {kind}"
    kinds = values.all_kinds()
    problem = f"{what} has values that do not fit {wanted}"
    remedy = "give it one type in all the data, for files as with --type COLUMN=text"
    if not kinds.any():
        return pa.nulls(values.size, kind)
    present = values if kinds.all() else values.take(np.flatnonzero(kinds))
    try:
        array = _inferred(present)
        array = array if kind in (None, array.type) else _converted(array, present, kind)
    except (pa.ArrowException, OverflowError) as error:
        raise BadTypeError(f"{problem} ({error}); {remedy}") from None
    before, after = (hash_keys(keys, 0) for keys in (present, from_arrow(array).keys()))
    if (before != after).any():
        raise BadTypeError(f"{problem}; {remedy}")
    return array if kinds.all() else array.take(from_integers(np.cumsum(kinds > 0) - 1, kinds > 0))


def from_integers(numbers: Array, present: Array | None = None) -> pa.Array:
    """An array of int64. `pa.array` would import pandas."""
    valid = None if present is None else pa.py_buffer(np.packbits(present, bitorder="little"))
    data = pa.py_buffer(np.ascontiguousarray(numbers, np.int64))
    return pa.Array.from_buffers(pa.int64(), len(numbers), [valid, data])


def _converted(array: pa.Array, values: Keys, kind: pa.DataType) -> pa.Array:
    if pa.types.is_struct(kind):  # A struct comes back from its keys as tuples.
        return pa.array(values.to_list(), kind)
    return array.cast(kind)


def _inferred(values: Keys) -> pa.Array:
    kinds, missing = values.all_kinds(), values.missing()
    if values.size and values.styles == style("int") and values.are_integers():
        return from_integers(Keys.concatenate([values]).data.view(np.int64))
    if values.size and (kinds == Kind.TEXT).all():
        with suppress(pa.ArrowInvalid):  # Arrow refuses text with a lone surrogate.
            return cells_to_arrow(values).cast(pa.large_string())
    if np.isin(kinds, (Kind.NULL, Kind.BYTES)).all() and kinds.any():
        return cells_to_arrow(values)
    if values.size and (kinds == Kind.UUID).all():  # Older pyarrow cannot infer this type.
        return pa.ExtensionArray.from_storage(pa.uuid(), cells_to_arrow(values).cast(pa.binary(16)))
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
    from mergeable.compose.frames import key_series

    return whole(pa.array(key_series(values)))


def whole(array: Any) -> pa.Array:
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def arrow_type(dtype: Any) -> pa.DataType | None:
    """The type for the values of an Arrow, NumPy or pandas column; None if it does not say."""
    if dtype is None:
        return None
    if not isinstance(dtype, pa.DataType):
        import pandas as pd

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
    """Numbers and times in pandas' usual dtypes; cells, decimals, lists and structs in Arrow's."""
    import pandas as pd

    if pa.types.is_null(array.type):
        array = array.cast(pa.float64())
    if is_binary(array.type) or pa.types.is_nested(array.type) or pa.types.is_decimal(array.type):
        return pd.Series(pd.arrays.ArrowExtensionArray(array), index)
    if pa.types.is_integer(array.type) and array.null_count:
        nullable = pd.UInt64Dtype() if array.type == pa.uint64() else pd.Int64Dtype()
        return pd.Series(nullable.__from_arrow__(array), index)
    return array.to_pandas().set_axis(index)
