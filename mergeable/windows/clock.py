"""The clock that every window and decay shares.

It either counts arrivals, from 1, or follows the times given as `at=`. Times are held as
ordinal codes, so nothing is rounded.
"""

import math
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from fractions import Fraction
from typing import Any

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.core import checks
from mergeable.core.arrays import INT64_MAX, Array
from mergeable.core.errors import BadTypeError, BadValueError, IncompatibleError
from mergeable.ingest.columns import Column
from mergeable.ingest.objects import ObjectColumn
from mergeable.ingest.ordinals import Ordinals, Scale, as_ordinals, float_codes
from mergeable.values.kinds import Kind
from mergeable.windows.spans import Span

# A user gives a time as one of these. Text is in ISO 8601.
Time = float | str | date | time | timedelta | np.datetime64 | np.timedelta64

_ROWS = Scale(Kind.INT)


@dataclass(frozen=True, slots=True)
class Clock:
    scale: Scale = Scale()  # noqa: RUF009 (immutable)
    latest: int = 0  # This is the code, on that scale, of the latest time.
    counts: bool = False  # This is true if it counts arrivals.

    @property
    def started(self) -> bool:
        return bool(self.scale.kind)

    def after(self, at: Ordinals | None, size: int, span: Span) -> "Clock":
        """The clock once `size` more rows have come, at these times. Raises if they do not fit."""
        if self.started and self.counts != (at is None):
            had = "counts arrivals, so it takes no" if self.counts else "follows times, so it needs"
            raise BadValueError(f"this sketch's clock {had} at=")
        if at is None:
            if span.is_duration:
                raise BadValueError(f"a length of {span.parameter} needs times: pass at=")
            checks.fits("the number of rows", self.latest + size)
            return Clock(_ROWS, self.latest + size, True)
        if not _are_usable(at):
            raise BadValueError("at= must be finite, and must fit int64 if it is whole")
        if at.codes.min() <= -INT64_MAX:
            raise BadValueError("at= holds a time too far in the past")
        span.on(at.scale)
        return self._latest_of(Clock(at.scale, int(at.codes.max())))

    def times(self, at: Ordinals | None, size: int) -> Array:
        """The times of the rows that `after` has just taken in."""
        if at is None:
            return np.arange(self.latest - size + 1, self.latest + 1)
        return at.on(self.scale)

    def join(self, other: "Clock") -> "Clock":
        """The clock of two merged sketches. If they count, the other's rows came afterwards."""
        if not (self.started and other.started):
            return self if self.started else other
        if self.counts != other.counts:
            raise IncompatibleError("the clocks differ: one counts arrivals and one was given at=")
        if self.counts:
            checks.fits("the number of rows", self.latest + other.latest)
            return replace(self, latest=self.latest + other.latest)
        try:
            return self._latest_of(other)
        except BadTypeError as error:
            raise IncompatibleError(f"the clocks differ: {error}") from None

    def at(self, now: Time | None) -> "Clock":
        """The clock moved on to `now`, which is None for its latest time."""
        if now is None or not self.started:
            return self
        if isinstance(now, str):
            now = _from_text(now).date() if self.scale.kind is Kind.DATE else _from_text(now)
        column = ObjectColumn([now])
        if column.missing() is not None or not _are_usable(given := as_times(column)):
            raise BadValueError(f"now must be a time, not {now!r}")
        moved = self._latest_of(Clock(given.scale, int(given.codes[0])))
        if moved.latest != given.on(moved.scale)[0]:
            raise BadValueError(
                f"now={now} is before the latest time seen, {self.scale.value(self.latest)}; "
                "what had expired by then is gone"
            )
        return replace(moved, counts=self.counts)

    def exact(self) -> Fraction:
        """The latest time in the scale's own units; a float counts as the decimal it prints as."""
        is_float = self.scale.kind is Kind.FLOAT
        return Fraction(repr(self.scale.value(self.latest)) if is_float else self.latest)

    def cutoff(self, window: Span) -> int:
        """The window holds the times whose codes are above this."""
        if not self.started:
            return self.latest
        edge = self.exact() - window.on(self.scale)
        if self.scale.kind is Kind.FLOAT:
            return min(int(float_codes(np.array([float(edge)]))[0]), self.latest - 1)
        return max(math.floor(edge), -INT64_MAX - 1)

    def on(self, wider: Scale) -> int:
        """The latest time's code on a wider scale."""
        return int(self._as_ordinals().on(wider)[0])

    def ages(self, times: Array, span: Span) -> Array:
        """How many spans before the latest time each time is."""
        return self.spans_between(times, np.array([self.latest]), span)

    def spans_between(self, earlier: Array, later: Array, span: Span) -> Array:
        if self.scale.kind is Kind.FLOAT:
            gaps = self.scale.decode(later) - self.scale.decode(earlier)
        else:
            gaps = (later - earlier).view(np.uint64)
        return gaps / float(span.on(self.scale))

    def dump(self) -> dict[str, Any]:
        return {"scale": self.scale.dump(), "latest": self.latest, "counts": self.counts}

    @classmethod
    def load(cls, fields: Fields, span: Span) -> "Clock":
        scale = Scale.load(fields.child("scale"))
        latest = fields.integer("latest", -INT64_MAX - 1)
        clock = cls(scale, latest, fields.get("counts", bool))
        if clock.counts:
            fields.require(scale == _ROWS and latest > 0 and not span.is_duration, "a wrong count")
        elif clock.started:
            fits = (span.is_duration or scale.kind <= Kind.FLOAT) and scale.holds(latest, latest)
            fields.require(fits and _are_usable(clock._as_ordinals()), "a time outside its scale")
        fields.require(clock.started or clock == cls(), "a time without a scale")
        return clock

    def _as_ordinals(self) -> Ordinals:
        return Ordinals(np.array([self.latest]), self.scale)

    def _latest_of(self, other: "Clock") -> "Clock":
        scale = self.scale.join(other.scale)
        clocks = (clock for clock in (self, other) if clock.started)
        return Clock(scale, max(clock.on(scale) for clock in clocks))

    def __deepcopy__(self, memo: object) -> "Clock":
        return self


def as_times(column: Column) -> Ordinals:
    return as_ordinals(column, "times")


def _are_usable(times: Ordinals) -> bool:
    """Whether times are finite, and fit int64 if they are whole."""
    if times.scale.kind is not Kind.FLOAT:
        return times.scale.kind is not Kind.UINT
    ends = np.array([times.codes.min(), times.codes.max()])
    return bool(np.isfinite(times.scale.decode(ends)).all())


def _from_text(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise BadValueError(f"now={text!r} is not an ISO 8601 time") from None
