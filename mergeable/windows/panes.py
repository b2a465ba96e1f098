"""How a sliding window is cut into panes."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from mergeable.core.arrays import Array
from mergeable.core.errors import BadValueError
from mergeable.engine.runs import Runs
from mergeable.ingest.batches import Batch
from mergeable.values.kinds import Kind
from mergeable.windows.clock import Clock, as_times
from mergeable.windows.spans import Length, Span


class Division(NamedTuple):
    clock: Clock  # This is the clock after the batch.
    batch: Batch  # This is the batch without its times.
    panes: list[tuple[int, Array]]  # Each pane has its start and its rows.
    untimed: Array  # These rows have a null time.


@dataclass(frozen=True, slots=True)
class Grid:
    """A pane is known by its start, which is a number of steps.

    If the clock counts arrivals, the start is a number of rows instead, since a merge shifts the
    other sketch's panes by any number of rows.
    """

    window: Span
    step: Span

    @classmethod
    def of(cls, window: Length, step: Length) -> "Grid":
        grid = cls(Span.of("window", window), Span.of("step", step))
        if grid.window.is_duration != grid.step.is_duration:
            raise BadValueError("window and step must both be durations, or both be numbers")
        if not 1 <= grid.window.amount / grid.step.amount <= 10**6:
            raise BadValueError("a window must be from one step to a million steps long")
        return grid

    def divide(self, batch: Batch, clock: Clock, last_start: int = 0) -> Division:
        """The rows of each pane. Rows that are already too old share one, which nobody keeps.

        Counted rows go on from the pane that starts at `last_start`.
        """
        sides = dict(batch.sides)
        rows = np.arange(len(batch))
        untimed = np.zeros(0, np.int64)
        column = sides.pop("at").quantities() if "at" in sides else None
        if column is not None and (missing := column.missing()) is not None:
            rows = np.flatnonzero(~missing)
            untimed = np.flatnonzero(missing)
            column = column.take(rows)
        if not len(rows):
            return Division(clock, Batch(batch.values, sides), [], untimed)
        at = None if column is None else as_times(column)
        clock = clock.after(at, len(rows), self.window)
        starts = self._starts(clock, clock.times(at, len(rows)), last_start)
        starts = np.maximum(starts, max(self.oldest(clock) - 1, -(2**63)))
        offsets = starts - (first := starts.min())
        runs = Runs.of(offsets, int(offsets.max()) + 1)
        parts = np.split(runs.arrange(rows), runs.bounds[1:-1])
        panes = list(zip((runs.groups + first).tolist(), parts, strict=True))
        return Division(clock, Batch(batch.values, sides), panes, untimed)

    def oldest(self, clock: Clock) -> int:
        """Where the first pane that is wholly inside the window may start."""
        return math.ceil((clock.exact() - self.window.on(clock.scale)) / self._unit(clock))

    def holds(self, clock: Clock, starts: list[int]) -> bool:
        """Whether stored panes are distinct and inside the window."""
        if not starts or not clock.started:
            return not starts
        end = clock.exact() / self._unit(clock) + 1
        inside = self.oldest(clock) <= min(starts) and max(starts) < end
        return inside and len(set(starts)) == len(starts)

    def _unit(self, clock: Clock) -> Fraction:
        return Fraction(1) if clock.counts else self.step.on(clock.scale)

    def _starts(self, clock: Clock, times: Array, last_start: int) -> Array:
        step = self.step.on(clock.scale)
        if clock.counts:
            if step.denominator != 1:
                raise BadValueError("without at=, step is a whole number of rows")
            return last_start + (times - 1 - last_start) // int(step) * int(step)
        if clock.scale.kind is not Kind.FLOAT and step.denominator == 1:
            return (times - 1) // int(step)
        numbers = clock.scale.decode(times) if clock.scale.kind is Kind.FLOAT else times
        ends = np.ceil(numbers / float(step))
        # Rounding in the division can put a time on a pane's very end into the next pane.
        ends -= (ends - 1) * step.numerator / step.denominator >= numbers
        if np.abs(ends).max() >= 2**53:
            raise BadValueError(f"a step of {self.step.parameter} is too fine for times this large")
        return ends.astype(np.int64) - 1

    def __deepcopy__(self, memo: object) -> "Grid":
        return self
