"""The payloads that take Python's arithmetic or the methods of a value's own class."""

import sys
from datetime import date, time, timedelta
from decimal import Decimal
from typing import TYPE_CHECKING, TypeGuard

import numpy as np

from mergeable.core.errors import BadTypeError
from mergeable.values import ranges, times
from mergeable.values.kinds import Kind

if TYPE_CHECKING:
    from uuid import UUID

_TIME_TYPES = (date, timedelta, time, np.datetime64, np.timedelta64)


def encode(value: object) -> tuple[Kind, bytes] | None:
    """The kind and payload of a time, UUID, period, bytearray or null. None for other values."""
    if _is_null_type(type(value)):
        return Kind.NULL, b""
    if isinstance(value, _TIME_TYPES):
        kind, ticks = times.to_ticks(value)
        return kind, b"" if kind is Kind.NULL else signed(ticks)
    if is_uuid(value):
        return Kind.UUID, value.bytes
    if isinstance(value, bytearray):
        return Kind.BYTES, bytes(value)
    if ranges.is_period(value):
        return Kind.PERIOD, ranges.period_payload(value)
    return None


def decode(kind: int, payload: bytes) -> object:
    """A time, UUID, period, decimal or integer of any size."""
    match kind:
        case Kind.INT:
            return from_signed(payload)
        case Kind.UINT | Kind.FLOAT:
            raise ValueError("a number has the wrong length")
        case Kind.DECIMAL:
            sign, digits, _ = Decimal(from_signed(payload[8:])).as_tuple()
            return Decimal((sign, digits, from_signed(payload[:8])))
        case Kind.UUID:
            from uuid import UUID

            return UUID(bytes=payload)
        case Kind.PERIOD:
            return ranges.to_period(payload)
    return times.from_ticks(Kind(kind), from_signed(payload))


def is_uuid(value: object) -> "TypeGuard[UUID]":
    """The module `uuid` is slow to load, and whoever has a UUID has loaded it."""
    return isinstance(value, getattr(sys.modules.get("uuid"), "UUID", ()))


def simplest_number(number: Decimal) -> int | float | Decimal:
    """An equal integer of 64 bits if there is one, or else an equal float if there is one."""
    if -(2**63) <= number < 2**64 and number == int(number):
        return int(number)
    return float(number) if number == Decimal.from_float(float(number)) else number


def decimal_payload(number: Decimal) -> bytes:
    """The exponent, and then the coefficient without its trailing zeros."""
    sign, digits, exponent = number.as_tuple()
    kept = len(bytes(digits).rstrip(b"\0"))
    coefficient = int(Decimal((sign, digits[:kept], 0)))
    return signed(int(exponent) + len(digits) - kept) + signed(coefficient)


def signed(number: int) -> bytes:
    """Little-endian two's complement, in eight bytes or as few more as it takes."""
    size = (number if number >= 0 else ~number).bit_length() // 8 + 1
    return number.to_bytes(max(size, 8), "little", signed=True)


def from_signed(payload: bytes) -> int:
    return int.from_bytes(payload, "little", signed=True)


def unsupported(type_name: str) -> BadTypeError:
    return BadTypeError(
        f"unsupported type {type_name}: a value is a number, str, bytes, timestamp, date, time, "
        "duration, period, interval, UUID, null, or a tuple, list or struct of those; convert "
        "others first, as with astype(str)"
    )


def _is_null_type(cls: type) -> bool:
    """Whether `cls` is the type of `pd.NA`, `pd.NaT` or `np.ma.masked`."""
    if cls.__name__ in ("NAType", "NaTType"):
        return "pandas" in sys.modules
    return cls.__name__ == "MaskedConstant"
