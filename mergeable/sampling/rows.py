"""Sampled values as bytes that bring back the same value, in the same type and zone.

A row is msgpack. What msgpack lacks is an extension whose code is the value's kind.
"""

import io
from collections.abc import Mapping
from datetime import datetime
from decimal import Decimal
from functools import partial
from typing import Any

import msgpack
import numpy as np

from mergeable.values import identity, times
from mergeable.values.kinds import Kind
from mergeable.values.ranges import interval_fields, is_interval
from mergeable.values.scalars import signed

_LENIENT = {"strict_map_key": False, "unicode_errors": "surrogatepass"}


def pack_each(values: list[Any]) -> list[bytes]:
    """Values of a column whose `check_storable` has passed."""
    return list(map(_packer().pack, values))


def unpack_rows(data: bytes) -> list[Any]:
    """The rows that lie end to end in a buffer."""
    hook = partial(_unpack_other, depth=0)
    return list(msgpack.Unpacker(io.BytesIO(data), ext_hook=hook, max_buffer_size=0, **_LENIENT))


def unpack_row(row: bytes, depth: int = 0) -> Any:
    return msgpack.unpackb(row, ext_hook=partial(_unpack_other, depth=depth), **_LENIENT)


def are_readable(rows: list[bytes], allow_null: bool) -> bool:
    try:
        return all(unpack_row(row) is not None or allow_null for row in rows)
    except (ValueError, TypeError, ArithmeticError, msgpack.UnpackException):
        return False


def _packer() -> Any:
    options = {"strict_types": True, "unicode_errors": "surrogatepass", "buf_size": 256}
    return msgpack.Packer(default=_pack_other, **options)


def _pack_other(value: Any) -> Any:
    """For a value that msgpack does not know, one that it does."""
    if isinstance(value, tuple):
        fields = [None if isinstance(field, float) and field != field else field for field in value]
        return msgpack.ExtType(Kind.TUPLE, _packer().pack(fields))
    if isinstance(value, list | np.ndarray):
        return list(np.atleast_1d(value) if isinstance(value, np.ndarray) else value)
    if isinstance(value, Mapping):
        return dict(value)
    if is_interval(value):
        return msgpack.ExtType(Kind.INTERVAL, _packer().pack(list(interval_fields(value))))
    kind, payload = identity.encode(value)
    if kind is Kind.NULL:
        return None
    if isinstance(value, np.bool_ | np.floating):
        return value.item()
    if isinstance(value, str | float | bytes):  # Only a subclass of these comes here.
        return float(value) if isinstance(value, float) else identity.decode(kind, payload)
    if isinstance(value, Decimal):
        return msgpack.ExtType(Kind.DECIMAL, str(value).encode())
    if kind in (Kind.INT, Kind.UINT):
        return int(value)
    if isinstance(value, int):
        return msgpack.ExtType(Kind.INT, signed(value))
    if isinstance(value, datetime) and value.tzinfo and kind is Kind.INSTANT:
        payload = times.zone_name(value.tzinfo).encode() + b"\0" + payload
    return msgpack.ExtType(kind, payload)


def _unpack_other(code: int, payload: bytes, depth: int) -> Any:
    if code in (Kind.TUPLE, Kind.INTERVAL):
        identity.check_nesting(depth)
        return identity.assemble(Kind(code), unpack_row(payload, depth + 1))
    if code == Kind.DECIMAL:
        return Decimal(payload.decode())
    if code == Kind.INSTANT:
        zone, _, payload = payload.partition(b"\0")
        return times.in_zone(identity.decode(code, payload), zone.decode())
    if code not in (Kind.INT, Kind.PERIOD) and not Kind.TIMESTAMP <= code <= Kind.UUID:
        raise ValueError(f"unknown extension {code}")
    return identity.decode(code, payload)
