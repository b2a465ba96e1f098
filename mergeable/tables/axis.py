"""The time axis of a question: a key of dates, times or integers, as exact ticks.

A tick is one unit of the key's type. Ticks are uint64 and keep the key's order, so the distance
between any two fits their type.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from mergeable.core.arrays import Array
from mergeable.core.errors import BadTypeError, BadValueError
from mergeable.tables import calendars
from mergeable.tables.arrow import from_integers, is_text
from mergeable.tables.calendars import DAY_SECONDS
from mergeable.tables.lengths import Length
from mergeable.values.arrow import arrow_numbers
from mergeable.values.times import DAY, NANOSECONDS

_SECOND = NANOSECONDS["s"]
_FURTHEST_SECONDS = 2**60  # Within this of 1970, the calendar's arithmetic cannot overflow.
# Steps are counted from the start of 2001, which was a Monday.
_ORIGIN = np.array(["2001-01-01"], "M8[s]").view(np.int64)


@dataclass(frozen=True)
class Axis:
    name: str
    type: pa.DataType

    def __post_init__(self) -> None:
        kind = self.type
        if is_text(kind):
            raise BadTypeError(
                f"on={self.name!r} holds text, and not dates, times or integers; make it a date "
                f"with pd.to_datetime(table[{self.name!r}]), or when files are read, with "
                f"types={{{self.name!r}: 'date'}} or --type {self.name}=date"
            )
        # pandas turns integers into floats if one is null, and some databases have only decimals.
        families = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
        is_number = any(is_member(kind) for is_member in families)
        if not (is_number or self._tick or pa.types.is_null(kind)):
            raise BadTypeError(f"on={self.name!r} must hold dates, times or integers, not {kind}")

    def ticks(self, values: pa.Array) -> Array:
        """The tick of each value. That of a null means nothing."""
        try:
            whole = values.view(self._integers) if self._tick else values.cast(self._integers)
        except pa.ArrowInvalid as error:
            raise BadValueError(
                f"on={self.name!r} must hold dates, times or integers of 64 bits ({error})"
            ) from None
        ticks: Array = arrow_numbers(whole).astype(np.int64).view(np.uint64) ^ self._zero
        return ticks

    def window_starts(self, ticks: Array, window: Length) -> Array:
        """For each tick t, the least tick in (t - window, t]."""
        self._check(window)
        if not self._tick:
            return ticks - np.minimum(ticks, max(window.number - 1, 0))
        if window.months or (window.days and self._zone):
            instants, places = np.unique(self._seconds(ticks), return_inverse=True)
            local = calendars.local_times(instants, self._zone)
            local = calendars.months_earlier(local, window.months) - window.days * DAY_SECONDS
            seconds = instants - calendars.instants_of(local, self._zone, latest=True)
            lengths = seconds.astype(np.uint64)[places] * _SECOND + window.nanoseconds
        else:
            lengths = np.full(1, window.days * DAY + window.nanoseconds, np.uint64)
        starts: Array = ticks - np.minimum(ticks, (np.maximum(lengths, 1) - 1) // self._tick)
        return starts

    def steps(self, ticks: Array, step: Length | None) -> tuple[Array, pa.Array]:
        """The number of the step in which each tick lies, and the value at which that step starts.

        The numbers are uint64, and only their differences have a meaning. Weeks start on Mondays,
        and steps of integers at multiples of the step. By default, a step is a day, or 1.
        """
        step = step or Length.of("step", "1d" if self._tick else 1)
        self._check(step)
        if pa.types.is_null(self.type):
            return ticks, pa.nulls(len(ticks))
        if sum(map(bool, (step.months, step.days, step.nanoseconds))) > 1:
            raise BadValueError(f"{step.said} mixes months, days and elapsed time; use only one")
        if step.months or (step.days and self._zone):
            numbers, passed = self._calendar_steps(ticks, step)
        else:
            numbers, passed = self._even_steps(ticks, step)
        if (passed <= ticks).all():
            with suppress(pa.ArrowInvalid):
                return numbers, self._values(ticks - passed)
        raise BadValueError(f"with {step.said}, a step starts below the range of {self.type}")

    def _even_steps(self, ticks: Array, step: Length) -> tuple[Array, Array]:
        """Each tick's step, and how many ticks of that have passed."""
        size = step.number
        origin = self._zero
        if self._tick:
            size, rest = divmod(step.days * DAY + step.nanoseconds, self._tick)
            if rest:
                raise BadValueError(f"{step.said} is no whole number of the units of {self.type}")
        if self._has_calendar:
            midnight = calendars.instants_of(_ORIGIN, self._zone, latest=False).item()
            origin += midnight * _SECOND // self._tick
        numbers, passed = np.divmod(ticks, size)
        lead = -origin % size
        return numbers + (passed + lead) // size, (passed + lead) % size

    def _calendar_steps(self, ticks: Array, step: Length) -> tuple[Array, Array]:
        """As `_even_steps`, for steps that differ in length."""
        instants, places = np.unique(self._seconds(ticks), return_inverse=True)
        local = calendars.local_times(instants, self._zone)
        if step.months:
            origin = calendars.months_of(_ORIGIN)
            numbers = (calendars.months_of(local) - origin) // step.months
            starts = calendars.month_starts(origin + numbers * step.months)
        else:
            numbers = (local - _ORIGIN) // (step.days * DAY_SECONDS)
            starts = _ORIGIN + numbers * step.days * DAY_SECONDS
        seconds = instants - calendars.instants_of(starts, self._zone, latest=False)
        fractions = self._signed(ticks) % max(_SECOND // self._tick, 1)
        passed = seconds.astype(np.uint64)[places] * _SECOND // self._tick
        return numbers[places].view(np.uint64) ^ 2**63, passed + fractions.astype(np.uint64)

    def _check(self, length: Length) -> None:
        holds = f"on={self.name!r} holds {self.type}"
        if self._tick and length.number:
            raise BadTypeError(f"{holds}, so {length.said} needs a unit, as in '{length.number}d'")
        if not (self._tick or length.number or pa.types.is_null(self.type)):
            raise BadTypeError(f"{holds}, so {length.said} must be an integer too")
        if self._tick and length.months and not self._has_calendar:
            raise BadTypeError(f"{holds}, which has no months for {length.said}")

    def _values(self, ticks: Array) -> pa.Array:
        whole = from_integers(self._signed(ticks))
        if self._tick:
            return whole.cast(self._integers).view(self.type)
        if pa.types.is_decimal(self.type):  # Arrow casts integers only to a type with room for all.
            whole = whole.cast(pa.decimal128(19))
        return whole.view(self.type) if self.type == pa.uint64() else whole.cast(self.type)

    def _signed(self, ticks: Array) -> Array:
        return (ticks ^ self._zero).view(np.int64)

    def _seconds(self, ticks: Array) -> Array:
        if self._tick > _SECOND:
            return self._signed(ticks) * (self._tick // _SECOND)
        seconds = self._signed(ticks) // (_SECOND // self._tick)
        if ((seconds < -_FURTHEST_SECONDS) | (seconds > _FURTHEST_SECONDS)).any():
            raise BadValueError(f"on={self.name!r} holds a time that is beyond the calendar")
        return seconds

    @property
    def _tick(self) -> int:
        """A tick's nanoseconds, or zero on an axis of plain numbers."""
        if pa.types.is_date(self.type):
            return DAY if self.type == pa.date32() else NANOSECONDS["ms"]
        return NANOSECONDS.get(getattr(self.type, "unit", ""), 0)

    @property
    def _zero(self) -> int:
        """The tick of the value 0."""
        return 0 if self.type == pa.uint64() else 2**63

    @property
    def _integers(self) -> pa.DataType:
        if self._tick and self.type.bit_width == 32:
            return pa.int32()
        return pa.int64() if self._zero else pa.uint64()

    @property
    def _zone(self) -> str | None:
        return getattr(self.type, "tz", None)

    @property
    def _has_calendar(self) -> bool:
        return bool(pa.types.is_date(self.type) or pa.types.is_timestamp(self.type))
