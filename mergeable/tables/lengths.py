"""Lengths along a time axis, such as the window of `rolling` and the step of `retention`."""

import re
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from mergeable.core import checks
from mergeable.core.arrays import INT64_MAX
from mergeable.core.errors import BadTypeError, BadValueError
from mergeable.values.times import DAY
from mergeable.windows.spans import Span

# A user gives a length as one of these.
LengthLike = int | str | timedelta | np.timedelta64

_MONTHS = {"mo": 1, "month": 1, "q": 3, "quarter": 3, "y": 12, "year": 12}
_DAYS = {"d": 1, "day": 1, "w": 7, "week": 7}
_CALENDAR_PART = rf"(?<![\d.])(\d{{1,30}})\s*({'|'.join(_MONTHS | _DAYS)})s?(?![a-z])"
_NUMPY_CALENDAR = {"Y": "y", "M": "mo", "W": "w", "D": "d"}
_MEAN_MONTH = 365_2425 * DAY // 120_000


@dataclass(frozen=True)
class Length:
    """A plain number, or else some months and days of the calendar and some elapsed time."""

    said: str  # This is how an error message names it, such as "window='28d'".
    number: int = 0
    months: int = 0
    days: int = 0
    nanoseconds: int = 0

    @staticmethod
    def of(name: str, given: LengthLike) -> "Length":
        """The argument `name`. A timedelta of whole days counts them by the calendar."""
        said = f"{name}={given!r}"
        if isinstance(given, np.timedelta64):
            unit, size = np.datetime_data(given.dtype)
            if unit in _NUMPY_CALENDAR:
                return _parsed(said, f"{int(given.astype(int)) * size}{_NUMPY_CALENDAR[unit]}")
            return Length(said, nanoseconds=int(Span.of(name, given).amount))
        if isinstance(given, timedelta):
            amount = int(Span.of(name, given).amount)
            if amount % DAY:
                return Length(said, nanoseconds=amount)
            return Length(said, days=amount // DAY)
        if isinstance(given, str) and not re.fullmatch(r"\d{1,30}", given):
            return _parsed(said, given)
        if not isinstance(given, str | int | np.integer):
            raise BadTypeError(
                f"{name} must be text such as '28d', a timedelta or an integer, not {given!r}"
            )
        number = int(given) if isinstance(given, str) else given
        return Length(said, number=checks.integer(name, number, 1, INT64_MAX))


def _parsed(said: str, text: str) -> Length:
    parts = re.findall(_CALENDAR_PART, text, re.IGNORECASE)
    months = sum(int(count) * _MONTHS.get(unit.lower(), 0) for count, unit in parts)
    days = sum(int(count) * _DAYS.get(unit.lower(), 0) for count, unit in parts)
    rest = re.sub(_CALENDAR_PART, " ", text, flags=re.IGNORECASE).strip()
    error = BadValueError(
        f"{said} is not a length from 1ns to 292 years, such as '90s', '6h', '28d', '1w' or '1mo'"
    )
    try:
        nanoseconds = int(Span.of(said, rest).amount) if rest else 0
    except BadValueError:
        raise error from None
    if not 0 < months * _MEAN_MONTH + days * DAY + nanoseconds <= INT64_MAX:
        raise error
    return Length(said, months=months, days=days, nanoseconds=nanoseconds)
