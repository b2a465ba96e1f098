"""Values as Apache Iceberg's statistics see them, in its "single-value serialization".

A value's bytes depend on its column's type: 1 is four bytes as an int, and eight as a long. So a
sketch remembers the type that it has met, and refuses any other.
"""

import re
from typing import Any

import numpy as np
import pyarrow as pa

from mergeable.core.arrays import Array
from mergeable.core.errors import BadTypeError, BadValueError, IncompatibleError
from mergeable.distinct.dialects.dialect import Dialect, Encoded
from mergeable.ingest.arrow import from_arrow
from mergeable.ingest.columns import Column
from mergeable.ingest.objects import ObjectColumn
from mergeable.values.arrow import arrow_numbers, decimal_limbs, fixed_width
from mergeable.values.encoders import arrow_keys
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind

_NONE = np.zeros(0, np.int64)
UNSTATED = "unstated "  # and a digest of the sketch, which is sure to suit only itself

# Types whose values have the same bytes go by one name.
_SAME = {"binary": "string", "timestamptz": "timestamp", "timestamptz_ns": "timestamp_ns"}
_PLAIN = ["boolean", "int", "long", "float", "double", "date", "time", "string", "uuid"]
_PLAIN += ["timestamp", "timestamp_ns"]


def type_named(name: Any) -> str:
    """Our name for one of Iceberg's types."""
    text = str(name).lower().replace(" ", "")
    if decimal := re.fullmatch(r"decimal\(\d{1,2},(\d{1,2})\)", text):
        return f"decimal(38,{int(decimal[1])})"
    text = "string" if re.fullmatch(r"fixed\[\d+\]", text) else _SAME.get(text, text)
    if text not in _PLAIN:
        known = ", ".join([*_PLAIN, *_SAME, "decimal(P,S)", "fixed[L]"])
        raise BadValueError(f"{name!r:.60} is not one of Iceberg's types: {known}")
    return text


def join_types(a: str, b: str) -> str:
    """The type of a sketch of the values of both. It is "" until there are any."""
    if a == b or not (a and b):
        return a or b
    if a.startswith(UNSTATED) or b.startswith(UNSTATED):
        raise IncompatibleError(
            "hash may differ: Iceberg hashes a value by its column's type, which a Puffin file "
            "does not state; give read_puffin the types, or use --from puffin:FIELD=TYPE"
        )
    raise IncompatibleError(
        f"hash differs: Iceberg hashes the types {a} and {b} apart, so each value would count "
        "twice; cast the column to the type that it has in the Iceberg table"
    )


def _encode(column: Column) -> Encoded:
    try:
        array = column.to_arrow()
        if pa.types.is_temporal(array.type) and isinstance(column.resolve(_NONE)[0], ObjectColumn):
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
    kind, types = array.type, pa.types
    if types.is_boolean(kind):
        return Encoded(_end_to_end(arrow_numbers(array)), "boolean")
    if types.is_decimal(kind) and 0 <= kind.scale <= 38:
        keys = _shortest(array.cast(pa.decimal128(38, kind.scale)))
        return Encoded(keys, f"decimal(38,{kind.scale})")
    if kind == pa.uuid():
        return Encoded(arrow_keys(array, None), "uuid")
    if str(kind).removeprefix("large_").startswith(("string", "binary", "fixed_size_binary")):
        return Encoded(arrow_keys(array, None), "string")
    name, stored = _fixed_width_type(kind)
    return Encoded(_end_to_end(fixed_width(array.cast(stored), "i")), name)


def _fixed_width_type(kind: pa.DataType) -> tuple[str, pa.DataType]:
    if pa.types.is_integer(kind):
        return ("long", pa.int64()) if kind.bit_width > 32 else ("int", pa.int32())
    if pa.types.is_floating(kind):
        return ("double", pa.float64()) if kind.bit_width > 32 else ("float", pa.float32())
    if pa.types.is_date(kind):
        return "date", pa.date32()
    if pa.types.is_time(kind):
        return "time", pa.time64("us")
    if pa.types.is_timestamp(kind) and kind.unit == "ns":
        return "timestamp_ns", kind
    if pa.types.is_timestamp(kind):
        return "timestamp", pa.timestamp("us", kind.tz)
    raise pa.ArrowTypeError(f"it is {kind}")


def _end_to_end(numbers: Array) -> Keys:
    offsets = np.arange(len(numbers) + 1) * numbers.itemsize
    return Keys.of_bytes(Kind.BYTES, offsets, numbers.view(np.uint8))


def _shortest(decimals: pa.Array) -> Keys:
    """Each coefficient in two's complement, highest byte first, in as few bytes as hold it."""
    digits = decimal_limbs(decimals)[0].view(np.int8)[:, ::-1].copy()
    needed = np.ones(digits.shape, bool)
    needed[:, :-1] = digits[:, :-1] != digits[:, 1:] >> 7  # or it only repeats the next one's sign
    edges = np.repeat(16 * np.arange(len(digits) + 1), 2)[:-1]
    edges[1::2] += needed.argmax(axis=1)
    entries = Keys.of_bytes(Kind.BYTES, edges, digits.ravel().view(np.uint8))
    return entries.take(np.arange(1, len(edges), 2))


ICEBERG = Dialect("murmur3-128-iceberg", 9001, _encode)
