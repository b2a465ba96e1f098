"""Lengths of time: a number of rows or of the clock's own units, or a duration."""

import re
from dataclasses import dataclass
from datetime import timedelta
from fractions import Fraction
from numbers import Integral

import numpy as np

from mergeable.core import checks
from mergeable.core.errors import BadTypeError, BadValueError
from mergeable.ingest.ordinals import Scale
from mergeable.values import times
from mergeable.values.kinds import Kind

# A user gives a span as one of these.
Length = float | str | timedelta | np.timedelta64

_SECOND = 10**9
_UNITS = {"d": times.DAY, "h": 3600 * _SECOND, "min": 60 * _SECOND, "s": _SECOND}
_UNITS |= {"ms": 10**6, "us": 10**3, "ns": 1}
_SYNONYMS = {"w": 7 * times.DAY, "week": 7 * times.DAY, "day": times.DAY, "hour": _UNITS["h"]}
_SYNONYMS |= {"m": _UNITS["min"], "minute": _UNITS["min"], "sec": _SECOND, "second": _SECOND}
_PART = r"\s*(\d{1,30}(?:\.\d{1,30})?)\s*([a-zA-Z]+)\s*"


@dataclass(frozen=True, slots=True)
class Span:
    amount: Fraction  # For a duration, this is in nanoseconds.
    is_duration: bool

    @classmethod
    def of(cls, name: str, given: Length) -> "Span":
        """A positive number, a timedelta, or text such as "90s" or "1h30min"."""
        if isinstance(given, str):
            amount = _parse(name, given)
        elif isinstance(given, timedelta | np.timedelta64):
            amount = times.to_ticks(given)[1]
        else:
            number = checks.positive(name, given)
            exact = Fraction(int(given)) if isinstance(given, Integral) else Fraction(repr(number))
            checks.integer(name, int(exact), 0, 2**62)
            return cls(exact, False)
        if not 0 < amount < 2**63:
            raise BadValueError(f"{name} must be from 1ns to 292 years, not {given!r}")
        return cls(Fraction(amount), True)

    @property
    def parameter(self) -> int | float | str:
        """The span as a sketch stores it. Equal spans are spelled alike."""
        if not self.is_duration:
            return int(self.amount) if self.amount.denominator == 1 else float(self.amount)
        unit = next(unit for unit, size in _UNITS.items() if self.amount % size == 0)
        return f"{self.amount // _UNITS[unit]}{unit}"

    def on(self, scale: Scale) -> Fraction:
        """The length in a scale's own units. Beside a duration, plain numbers are seconds."""
        if scale.kind <= Kind.FLOAT:
            return self.amount / _SECOND if self.is_duration else self.amount
        if not self.is_duration:
            raise BadTypeError(
                f"at= holds {scale.describe()}, so lengths of time must be durations such as "
                f"'1h', not the number {self.parameter}"
            )
        return self.amount / (times.DAY if scale.kind is Kind.DATE else scale.tick)

    def __deepcopy__(self, memo: object) -> "Span":
        return self


def _parse(name: str, text: str) -> int:
    def size(unit: str) -> int:
        known = _UNITS | _SYNONYMS
        unit = "month" if unit == "M" else unit.lower()
        return known.get(unit) or known.get(unit.removesuffix("s"), 0)

    parts = re.findall(_PART, text)
    if re.sub(_PART, "", text) or not parts or not all(size(unit) for _, unit in parts):
        raise BadValueError(
            f"{name}={text!r} is not a duration such as '90s', '5min', '1h' or '7d'"
        )
    return round(sum(Fraction(number) * size(unit) for number, unit in parts))
