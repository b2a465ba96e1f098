"""Timestamps, dates, durations and times as ticks: days for dates, otherwise nanoseconds."""

import re
from datetime import MAXYEAR, MINYEAR, UTC, date, datetime, timedelta, timezone, tzinfo
from typing import Any

import numpy as np

from mergeable.core.arrays import Array
from mergeable.core.errors import BadTypeError
from mergeable.values.kinds import Kind

DAY = 86_400 * 10**9
NANOSECONDS = {
    "W": 7 * DAY,
    "D": DAY,
    "h": 3600 * 10**9,
    "m": 60 * 10**9,
    "s": 10**9,
    "ms": 10**6,
    "us": 10**3,
    "ns": 1,
}

_EPOCH = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)


def to_ticks(value: Any) -> tuple[Kind, int]:
    """The kind of a temporal value, and its ticks since 1970 (or since midnight, or zero)."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        if np.isnat(value):
            return Kind.NULL, 0
        kind, counts, scale = numpy_ticks(np.array([value]))
        return kind, int(counts[0]) * scale
    if hasattr(value, "asm8"):  # This is one of pandas' subclasses, which can hold nanoseconds.
        kind, ticks = to_ticks(value.asm8)
        return Kind.INSTANT if getattr(value, "tzinfo", None) else kind, ticks
    if isinstance(value, datetime):
        if value.utcoffset() is None:
            return Kind.TIMESTAMP, _nanoseconds(value - _EPOCH)
        return Kind.INSTANT, _nanoseconds(value - _EPOCH.replace(tzinfo=UTC))
    if isinstance(value, date):
        return Kind.DATE, value.toordinal() - _EPOCH.toordinal()
    if isinstance(value, timedelta):
        return Kind.DURATION, _nanoseconds(value)
    if value.tzinfo is not None:
        raise BadTypeError("unsupported type: a time of day with a time zone")
    return Kind.TIME, _nanoseconds(datetime.combine(_EPOCH, value) - _EPOCH)


def numpy_ticks(array: Array) -> tuple[Kind, Array, int]:
    """A datetime64 or timedelta64 array as its kind, int64 counts, and the ticks in one count."""
    unit, step = np.datetime_data(array.dtype)
    if array.dtype.kind == "M" and unit in ("Y", "M", "W", "D", "generic"):
        return Kind.DATE, array.astype("M8[D]").view(np.int64), 1
    if unit not in NANOSECONDS:
        raise BadTypeError(f"unsupported type {array.dtype}: use a unit from weeks to nanoseconds")
    kind = Kind.TIMESTAMP if array.dtype.kind == "M" else Kind.DURATION
    return kind, array.view(np.int64), NANOSECONDS[unit] * step


def from_ticks(kind: Kind, ticks: int) -> Any:
    """The standard library's value if it can hold the ticks, else pandas' or NumPy's."""
    try:
        if kind is Kind.DATE:
            return _EPOCH.date() + timedelta(days=ticks)
        if kind is Kind.TIME and 0 <= ticks < DAY:
            return (_EPOCH + ticks // 1000 * _MICROSECOND).time()
        if ticks % 1000 == 0:
            span = ticks // 1000 * _MICROSECOND
            if kind is Kind.DURATION:
                return span
            return _EPOCH.replace(tzinfo=UTC if kind is Kind.INSTANT else None) + span
    except OverflowError:
        if kind is Kind.DATE:
            return np.datetime64(ticks, "D")
    import pandas as pd

    unit: Any = next(unit for unit in ("s", "ms", "us", "ns") if ticks % NANOSECONDS[unit] == 0)
    count = ticks // NANOSECONDS[unit]
    if kind is Kind.DURATION:
        return pd.Timedelta(np.timedelta64(count, unit))
    stamp = pd.Timestamp(np.datetime64(count, unit))
    return stamp.tz_localize(UTC) if kind is Kind.INSTANT else stamp


def zone_name(zone: tzinfo) -> str:
    """A zone's IANA name or fixed offset; "UTC" for a zone that has neither."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    minutes = (zone.utcoffset(None) or timedelta()) // timedelta(minutes=1)
    if not minutes:
        return "UTC"
    return "{}{:02}:{:02}".format("-" if minutes < 0 else "+", *divmod(abs(minutes), 60))


def in_zone(instant: datetime, name: str) -> datetime:
    """The same instant in a named zone; unchanged where this machine cannot express that."""
    from zoneinfo import ZoneInfo  # That module is slow to load.

    if not MINYEAR <= instant.year <= MAXYEAR:  # pandas would convert it, but fail to show it.
        return instant
    try:
        if match := re.fullmatch(r"([+-])(\d\d):?(\d\d)", name):
            offset = timedelta(hours=int(match[2]), minutes=int(match[3]))
            return instant.astimezone(timezone(-offset if match[1] == "-" else offset))
        return instant if name == "UTC" else instant.astimezone(ZoneInfo(name))
    except (KeyError, ValueError, OverflowError, OSError, NotImplementedError):
        return instant


def _nanoseconds(span: timedelta) -> int:
    return span // _MICROSECOND * 1000
