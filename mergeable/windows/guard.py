"""Keeps one wrong time from silently emptying a window."""

import time
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from mergeable.core import warning
from mergeable.core.arrays import Array
from mergeable.core.errors import ClockWarning, SketchError
from mergeable.ingest.batches import Batch
from mergeable.ingest.columns import Taken, either
from mergeable.ingest.ordinals import Ordinals
from mergeable.values.kinds import Kind
from mergeable.windows.clock import Clock, as_times
from mergeable.windows.spans import Span

# The messages hold no counts, so that Python shows each once and not for every batch.
_LATE = (
    "rows were dropped because they came after the clock had left their times behind{}; `dropped` "
    "counts them. That is harmless if the data is merely out of order. If a wrong time moved the "
    "clock, filter it out or set max_leap="
)
_AHEAD = "rows were dropped for being over max_leap={} ahead of the clock; `dropped` counts them"
_FUTURE = "the clock has moved to {}, in the future; if that is wrong, filter it or set max_leap="
_TWO_DAYS = 2 * 86_400


class Screened(NamedTuple):
    batch: Batch  # This has a null for each time that is too far ahead.
    clock: Clock | None = None  # This is the clock after the batch, or None if the times are bad.
    dropped: int = 0
    problems: tuple[str, ...] = ()

    def warn(self) -> None:
        """Call this before anything changes, since a warning may be turned into an error."""
        for problem in self.problems:
            warning.warn(problem, ClockWarning)


@dataclass(frozen=True, slots=True)
class Guard:
    span: Span  # This is the window or the half-life.
    horizon: Span  # A row that is this far behind the clock plays no part.
    max_leap: Span | None
    nulls_arrive: bool  # If this is true, a row moves the clock even if its value is null.

    def screen(self, clock: Clock, batch: Batch) -> Screened:
        """Look at the times of a batch. Errors in them are left for the sketch to report."""
        if "at" not in batch.sides or not len(batch):
            return Screened(batch, clock)
        try:
            return self._screen(clock, batch)
        except SketchError:
            return Screened(batch)

    def leaves_behind(self, ours: Clock, theirs: Clock) -> bool:
        """Whether another sketch's latest row is already too old for this clock."""
        if not (ours.started and theirs.started) or ours.counts:
            return False
        clock = ours.join(theirs)
        return bool(theirs.on(clock.scale) <= clock.cutoff(self.horizon))

    def _screen(self, clock: Clock, batch: Batch) -> Screened:
        column = batch.sides["at"].quantities()
        missing = either(column.missing(), None if self.nulls_arrive else batch.values.missing())
        if missing is not None and missing.all():
            return Screened(batch, clock)
        rows = None if missing is None else np.flatnonzero(~missing)
        at = as_times(column if rows is None else column.take(rows))
        after = clock.after(at, 0, self.span)
        times = at.on(after.scale)
        dropped = 0
        problems = []
        if self.max_leap is not None and (far := times > self._limit(clock, after, times)).any():
            dropped = int(np.count_nonzero(far))
            mask = np.zeros(len(batch), bool)
            mask[far if rows is None else rows[far]] = True
            masked = Taken(column, np.arange(len(batch)), mask)
            batch = Batch(batch.values, batch.sides | {"at": masked})
            times = times[~far]
            after = clock.after(Ordinals(times, after.scale), 0, self.span) if len(times) else clock
            problems.append(_AHEAD.format(self.max_leap.parameter))
        if late := self._count_late(clock, after, times):
            stuck = f", at {after.scale.value(after.latest)}" if late == len(times) else ""
            problems.append(_LATE.format(stuck))
        if self._is_future(after) and not self._is_future(clock):
            problems.append(_FUTURE.format(after.scale.value(after.latest)))
        return Screened(batch, after, dropped + late, tuple(problems))

    def _limit(self, before: Clock, after: Clock, times: Array) -> int:
        """The latest time that steps of at most `max_leap` lead to: from the clock, or from the
        middle of a first batch.
        """
        assert self.max_leap is not None
        middle = (len(times) - 1) // 2
        start = before.on(after.scale) if before.started else np.partition(times, middle)[middle]
        steps = np.append(start, np.sort(times[times > start]))
        leaps = np.flatnonzero(after.spans_between(steps[:-1], steps[1:], self.max_leap) > 1)
        return int(steps[leaps[0] if len(leaps) else -1])

    def _count_late(self, before: Clock, after: Clock, times: Array) -> int:
        """How many rows are past the horizon at the moment when they arrive."""
        if not len(times) or times.min() > after.cutoff(self.horizon):
            return 0
        reached = np.maximum.accumulate(times)
        if before.started:
            reached = np.maximum(reached, before.on(after.scale))
        return int(np.count_nonzero(after.spans_between(times, reached, self.horizon) >= 1))

    def _is_future(self, clock: Clock) -> bool:
        if clock.scale.kind in (Kind.NULL, Kind.DURATION, Kind.TIME) or not self.span.is_duration:
            return False  # Such times have no date.
        soon = Span(Fraction(int(time.time()) + _TWO_DAYS) * 10**9, True)
        return clock.exact() > soon.on(clock.scale)

    def __deepcopy__(self, memo: object) -> "Guard":
        return self


def warn_of_late_part() -> None:
    warning.warn(_LATE.format(""), ClockWarning)
