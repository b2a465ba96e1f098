"""Iceberg's "single-value serialization" of a column, by the type that Arrow gives to it."""

import numpy as np
import pyarrow as pa

from mergeable.core.arrays import Array
from mergeable.core.errors import BadTypeError
from mergeable.distinct.dialects.dialect import Encoded
from mergeable.ingest.arrow import from_arrow
from mergeable.ingest.columns import Column
from mergeable.ingest.objects import ObjectColumn
from mergeable.values.arrow import arrow_keys, arrow_numbers, decimal_limbs, fixed_width
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind

_NO_ROWS = np.zeros(0, np.int64)


def encode(column: Column) -> Encoded:
    try:
        array = column.to_arrow()
        if pa.types.is_temporal(array.type) and isinstance(
            column.resolve(_NO_ROWS)[0], ObjectColumn
        ):
            _require_same(column, array)
        return _from_arrow(array)
    except (pa.ArrowException, OverflowError, UnicodeError) as error:
        raise BadTypeError(
            f"hash='iceberg' takes a column of one of Iceberg's types, and this is none ({error}); "
            "cast it, for files as with --type"
        ) from None


def _require_same(column: Column, array: pa.Array) -> None:
    """Arrow cuts Python's times down to the type that it infers from the first."""
    if (column.hashes(0) != from_arrow(array).hashes(0)).any():
        raise pa.ArrowInvalid(f"some values do not fit {array.type}")


def _from_arrow(array: pa.Array) -> Encoded:
    dtype = array.type
    if pa.types.is_boolean(dtype):
        return Encoded(_end_to_end(arrow_numbers(array)), "boolean")
    if pa.types.is_decimal(dtype) and 0 <= dtype.scale <= 38:
        keys = _shortest(array.cast(pa.decimal128(38, dtype.scale)))
        return Encoded(keys, f"decimal(38,{dtype.scale})")
    if dtype == pa.uuid():
        return Encoded(arrow_keys(array), "uuid")
    if str(dtype).removeprefix("large_").startswith(("string", "binary", "fixed_size_binary")):
        return Encoded(arrow_keys(array), "string")
    name, stored = _fixed_width_type(dtype)
    return Encoded(_end_to_end(fixed_width(array.cast(stored), "i")), name)


def _fixed_width_type(dtype: pa.DataType) -> tuple[str, pa.DataType]:
    """The name of Iceberg's type for such values, and the Arrow type that has the same bytes."""
    if pa.types.is_integer(dtype):
        return ("long", pa.int64()) if dtype.bit_width > 32 else ("int", pa.int32())
    if pa.types.is_floating(dtype):
        return ("double", pa.float64()) if dtype.bit_width > 32 else ("float", pa.float32())
    if pa.types.is_date(dtype):
        return "date", pa.date32()
    if pa.types.is_time(dtype):
        return "time", pa.time64("us")
    if pa.types.is_timestamp(dtype) and dtype.unit == "ns":
        return "timestamp_ns", dtype
    if pa.types.is_timestamp(dtype):
        return "timestamp", pa.timestamp("us", dtype.tz)
    raise pa.ArrowTypeError(f"it is {dtype}")


def _end_to_end(numbers: Array) -> Keys:
    offsets = np.arange(len(numbers) + 1) * numbers.itemsize
    return Keys.of_bytes(Kind.BYTES, offsets, numbers.view(np.uint8))


def _shortest(decimals: pa.Array) -> Keys:
    """Each coefficient in two's complement, highest byte first, in as few bytes as hold it."""
    digits = decimal_limbs(decimals).view(np.int8)[:, ::-1].copy()
    needed = np.ones(digits.shape, bool)
    # A leading byte is not needed if it only repeats the sign of the next.
    needed[:, :-1] = digits[:, :-1] != digits[:, 1:] >> 7
    # Each coefficient makes two entries: the bytes that are dropped, and those that are kept.
    edges = np.repeat(16 * np.arange(len(digits) + 1), 2)[:-1]
    edges[1::2] += needed.argmax(axis=1)
    entries = Keys.of_bytes(Kind.BYTES, edges, digits.ravel().view(np.uint8))
    return entries.take(np.arange(1, len(edges), 2))
