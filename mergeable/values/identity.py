"""The identity of one value: a kind and a payload of bytes, equal exactly when values are.

This is the definition, which docs/format.md repeats for other languages. The modules that
encode whole columns are tested against it.
"""

import math
import struct
import sys
from collections.abc import Iterable, Iterator, Mapping
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np

from mergeable.core.errors import BadTypeError, BadValueError
from mergeable.values import ranges, times
from mergeable.values.kinds import Kind

_MAX_NESTING = 32
_FIELD = struct.Struct("<BI")  # a tuple's field starts with its kind and its length


def encode(value: Any, depth: int = 0) -> tuple[Kind, bytes]:
    """The kind and payload of a value."""
    if isinstance(value, str):
        return Kind.TEXT, value.encode("utf-8", "surrogatepass")
    if is_null_type(type(value)):
        return Kind.NULL, b""
    if isinstance(value, datetime | date | timedelta | time | np.datetime64 | np.timedelta64):
        kind, ticks = times.to_ticks(value)
        return kind, b"" if kind is Kind.NULL else signed(ticks)
    if isinstance(value, int | np.integer | np.bool_):
        return _encode_integer(int(value))
    if isinstance(value, float | np.float32 | np.float16):
        return _encode_float(float(value))
    if isinstance(value, Decimal):
        return _encode_decimal(value)
    if isinstance(value, bytes | bytearray):
        return Kind.BYTES, bytes(value)
    if isinstance(value, UUID):
        return Kind.UUID, value.bytes
    if ranges.is_period(value):
        return Kind.PERIOD, ranges.period_payloads(
            value.freqstr, np.array([value.ordinal])
        ).tobytes()
    if isinstance(value, np.ndarray) and not value.ndim:
        return encode(value[()], depth)
    kind, parts = split(value)
    if kind is Kind.NULL:
        raise unsupported(type(value).__name__)
    check_nesting(depth)
    fields = (encode(part, depth + 1) for part in parts)
    return kind, b"".join(_FIELD.pack(kind, len(data)) + data for kind, data in fields)


def split(value: Any) -> tuple[Kind, Iterable[Any]]:
    """The kind of a value that is made of others, and those; the kind NULL for any other value."""
    if isinstance(value, tuple):
        return Kind.TUPLE, value
    if isinstance(value, Mapping):  # as pandas holds a struct
        return Kind.TUPLE, value.values()
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim):
        return Kind.LIST, value
    if ranges.is_interval(value):
        return Kind.INTERVAL, (value.left, value.right, value.closed)
    return Kind.NULL, ()


def assemble(kind: Kind, parts: Iterable[Any]) -> Any:
    """The inverse of `split`."""
    if kind is Kind.INTERVAL:
        return ranges.to_interval(*parts)
    return ListValue(parts) if kind is Kind.LIST else tuple(parts)


class ListValue(list[Any]):
    """A list that has come back from a sketch. It can be a dict's key, as other items can."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self))


def decode(kind: int, payload: bytes, depth: int = 0) -> Any:
    """The plainest value with this identity: an int before a float before a Decimal."""
    match kind:
        case Kind.NULL:
            return None
        case Kind.TEXT:
            return payload.decode("utf-8", "surrogatepass")
        case Kind.INT | Kind.UINT:
            return int.from_bytes(payload, "little", signed=kind == Kind.INT)
        case Kind.FLOAT:
            return struct.unpack("<d", payload)[0]
        case Kind.DECIMAL:
            sign, digits, _ = Decimal(from_signed(payload[8:])).as_tuple()
            return Decimal((sign, digits, from_signed(payload[:8])))
        case Kind.BYTES:
            return payload
        case Kind.UUID:
            return UUID(bytes=payload)
        case Kind.PERIOD:
            return ranges.to_period(payload)
        case Kind.TUPLE | Kind.LIST | Kind.INTERVAL:
            check_nesting(depth)
            return assemble(Kind(kind), [decode(*field, depth + 1) for field in _fields(payload)])
    return times.from_ticks(Kind(kind), from_signed(payload))


def is_encoding(kind: int, payload: bytes) -> bool:
    """Whether `encode` could have produced this pair."""
    try:
        return encode(decode(kind, payload)) == (kind, payload)
    except (ValueError, TypeError, ArithmeticError, struct.error):
        return False


def is_null_type(cls: type) -> bool:
    """Whether `cls` is the type of None, `pd.NA`, `pd.NaT` or `np.ma.masked`."""
    if cls is type(None) or cls.__name__ == "MaskedConstant":
        return True
    pandas = sys.modules.get("pandas")
    return pandas is not None and cls.__name__ in ("NAType", "NaTType")


def signed(number: int) -> bytes:
    """Little-endian two's complement, in eight bytes or as few more as it takes."""
    size = (number if number >= 0 else ~number).bit_length() // 8 + 1
    return number.to_bytes(max(size, 8), "little", signed=True)


def unsupported(type_name: str) -> BadTypeError:
    return BadTypeError(
        f"unsupported type {type_name}: a value is a number, str, bytes, timestamp, date, time, "
        "duration, period, interval, UUID, null, or a tuple, list or struct of those; convert "
        "others first, as with astype(str)"
    )


def check_nesting(depth: int) -> None:
    if depth >= _MAX_NESTING:
        raise BadValueError(f"a value is nested more than {_MAX_NESTING} deep")


def from_signed(payload: bytes) -> int:
    return int.from_bytes(payload, "little", signed=True)


def _encode_integer(number: int) -> tuple[Kind, bytes]:
    if -(2**63) <= number < 2**63:
        return Kind.INT, signed(number)
    if 0 <= number < 2**64:
        return Kind.UINT, number.to_bytes(8, "little")
    return _encode_decimal(Decimal(number))


def _encode_float(number: float) -> tuple[Kind, bytes]:
    if math.isnan(number):
        return Kind.NULL, b""
    if number.is_integer() and -(2**63) <= number < 2**64:
        return _encode_integer(int(number))
    return Kind.FLOAT, struct.pack("<d", number)


def _encode_decimal(number: Decimal) -> tuple[Kind, bytes]:
    if number.is_nan():
        return Kind.NULL, b""
    if -(2**63) <= number < 2**64 and number == int(number):
        return _encode_integer(int(number))
    if number == Decimal.from_float(float(number)):
        return _encode_float(float(number))
    sign, digits, exponent = number.as_tuple()
    kept = len(bytes(digits).rstrip(b"\0"))
    coefficient = int(Decimal((sign, digits[:kept], 0)))
    return Kind.DECIMAL, signed(int(exponent) + len(digits) - kept) + signed(coefficient)


def _fields(payload: bytes) -> Iterator[tuple[int, bytes]]:
    end = 0
    while end < len(payload):
        kind, length = _FIELD.unpack_from(payload, end)
        start = end + _FIELD.size
        end = start + length
        yield kind, payload[start:end]
