"""Windowed: any commutative sketch over a sliding window."""

import math
from fractions import Fraction
from typing import Any, Self

import numpy as np

from mergeable.compose.composite import unbound
from mergeable.compose.wrapper import Wrapper
from mergeable.core import checks
from mergeable.core.arrays import Array
from mergeable.core.errors import BadValueError
from mergeable.core.fields import Fields
from mergeable.core.sorting import bucket
from mergeable.core.turns import in_turn
from mergeable.ingest.batches import Batch
from mergeable.ingest.clock import Clock, as_times
from mergeable.ingest.kinds import Kind
from mergeable.ingest.spans import Span
from mergeable.protocol.sketch import Commit, Sketch, one_weight, require_sketch
from mergeable.protocol.timed import Timed


class Windowed(Wrapper, Timed):
    """Keeps a commutative sketch of a sliding window, as one sketch for each pane of `step`.

    Panes are (0, step], (step, 2 step] and so on, from 1970 for timestamps. `current` merges the
    panes that lie wholly inside (now - window, now], so it never holds an expired row. It covers
    the whole window when that starts on a pane's edge, and up to one step less otherwise.
    Without `at`, every row is an arrival, null or not.

    Args:
        sketch: An empty sketch, which every pane starts from.
        window: A number of rows or of the times' own units, or a duration such as "1h".
        step: The length of a pane; a tenth of the window or less is usual.

    >>> from mergeable import HyperLogLog
    >>> users = Windowed(HyperLogLog(), "1h", "5min")
    >>> at = np.array(["2024-01-01T09:00", "2024-01-01T09:30", "2024-01-01T10:00"], "M8[m]")
    >>> users.update(["ann", "bo", "cy"], at=at).current().estimate()
    2.0
    """

    def __init__(self, sketch: Sketch, window: Any, step: Any) -> None:
        self._inner = require_sketch(sketch)._template().empty()
        if sketch.merge_kind != "commutative":
            raise BadValueError(
                f"a window needs a commutative sketch, and this one is {sketch.merge_kind}"
            )
        self._window, self._step = Span.of("window", window), Span.of("step", step)
        self.window, self.step = self._window.parameter, self._step.parameter
        if self._window.is_duration != self._step.is_duration:
            raise BadValueError("window and step must both be durations, or both be numbers")
        if not 1 <= self._window.amount / self._step.amount <= 10**6:
            raise BadValueError("a window must be from one step to a million steps long")
        self._panes: dict[int, Sketch] = {}  # by where they start, in `_unit`s

    def update(self, values: Any, weights: Any = None, *, at: Any = None, by: Any = None) -> Self:
        """Fold each value into the pane of its time in `at`. `by` is for a Grouped inside."""
        return self._feed(values, weights=weights, at=at, by=by)

    def add(self, value: Any, weight: Any = 1, *, at: Any = None, by: Any = ...) -> Self:
        """Fold one value into the pane of its time."""
        return self.update(
            [value],
            one_weight(weight),
            at=None if at is None else [at],
            by=None if by is ... else [by],
        )

    def _stage(self, batch: Batch) -> Commit:
        sides, size = dict(batch.sides), len(batch)
        checks.fits("the number of values", self._n + size, self._nulls + size)
        column = sides.pop("at").quantities() if "at" in sides else None
        batch = Batch(batch.values, sides)
        if column is not None and (missing := column.missing()) is not None:
            batch, column = (
                batch.take(np.flatnonzero(~missing)),
                column.take(np.flatnonzero(~missing)),
            )
        clock, steps = self._clock, []
        if len(batch):
            at = None if column is None else as_times(column)
            clock = clock.after(at, len(batch), self._window)
            # Rows that are already too old go to a pane of their own, which is checked, counted
            # and dropped.
            expired = self._oldest(clock) - 1
            starts = np.maximum(
                self._starts(clock, clock.times(at, len(batch))), max(expired, -(2**63))
            )
            for start, rows in _by_value(starts):
                pane = self._panes.get(start) if start > expired else None
                pane = self._inner._child(start % 2**64) if pane is None else pane
                steps.append((start, pane, pane._stage(batch.take(rows))))

        if steps and self._panes:  # panes meet in `current`, so what suits one must suit the others
            next(iter(self._panes.values()))._stage(batch.take(np.arange(min(len(batch), 64))))

        def commit() -> None:
            self._nulls += size - len(batch)
            for start, pane, step in steps:
                n, nulls = pane.n, pane.nulls
                step()
                self._n, self._nulls = self._n + pane.n - n, self._nulls + pane.nulls - nulls
                self._panes[start] = pane
            self._advance(clock)

        return commit

    def _settle(self) -> None:
        for pane in self._panes.values():
            pane._settle()

    def _check_other(self, other: Self) -> None:
        self._check_templates(other)
        self._clock.join(other._clock)
        for start, pane in self._shifted(other).items():
            if start in self._panes:
                self._panes[start]._check_merge(pane)
        for ours, theirs in zip(self._panes.values(), other._panes.values(), strict=False):
            ours._check_merge(theirs)  # they may meet in `current`

    def _merge(self, other: Self) -> None:
        self._inner = self._either_template(other)
        if self._clock.counts and other._clock.counts:
            # Panes shift, so a later one could start where one of the other's did: new streams.
            self._inner = self._inner._child(2**63 + self._clock.latest + other._clock.latest)
        for start, pane in self._shifted(other).items():
            if start in self._panes:
                self._panes[start]._absorb(pane)
            else:
                self._panes[start] = pane.copy()
        self._advance(self._clock.join(other._clock))

    @in_turn
    def current(self, now: Any = None) -> Any:
        """A new sketch of the window that ends at `now`, by default the latest time seen."""
        clock = self._clock.at(now)
        live = [pane for start, pane in sorted(self._panes.items()) if start >= self._oldest(clock)]
        return unbound(self._inner.copy().merge(*live))

    def _unit(self, clock: Clock) -> Fraction:
        # A merge shifts counted panes by any number of rows, so those start at a row's number.
        return Fraction(1) if clock.counts else self._step.on(clock.scale)

    def _starts(self, clock: Clock, times: Array) -> Array:
        """Where the pane of each time starts."""
        step = self._step.on(clock.scale)
        if clock.scale.kind is not Kind.FLOAT and step.denominator == 1:
            return (times - 1) // int(step) * (int(step) if clock.counts else 1)
        if clock.counts:
            raise BadValueError("without at=, step is a whole number of rows")
        numbers = clock.scale.decode(times) if clock.scale.kind is Kind.FLOAT else times
        ends = np.ceil(numbers / float(step))
        ends -= (ends - 1) * step.numerator / step.denominator >= numbers  # as for 0.3 / 0.1
        if np.abs(ends).max() >= 2**53:
            raise BadValueError(f"a step of {self.step} is too fine for times this large")
        return ends.astype(np.int64) - 1

    def _oldest(self, clock: Clock) -> int:
        """Where the first pane that is wholly inside the window may start."""
        return math.ceil((clock.exact() - self._window.on(clock.scale)) / self._unit(clock))

    def _shifted(self, other: Self) -> dict[int, Sketch]:
        shift = self._clock.latest if self._clock.counts else 0
        return {start + shift: pane for start, pane in other._panes.items()}

    def _advance(self, clock: Clock) -> None:
        self._clock, oldest = clock, self._oldest(clock)
        self._panes = {start: pane for start, pane in self._panes.items() if start >= oldest}

    @property
    @in_turn
    def nbytes(self) -> int:
        return sum(pane.nbytes for pane in self._panes.values()) + self._inner.nbytes

    def _agrees(self, other: Self) -> bool:
        shifted = self._clock.counts and self._panes.keys() != other._panes.keys()
        if shifted and self._clock.latest > self.window:  # type: ignore[operator]
            return self.now == other.now
        return self.now == other.now and self.current()._agrees(other.current())

    def _headline(self) -> str:
        return self.current()._headline()

    def _summary(self) -> dict[str, Any]:
        current = self.current()
        return {"now": self.now, "in the window": current.n, **current._summary()}

    def _dump(self) -> dict[str, Any]:
        starts = sorted(self._panes)
        return {
            "template": self._inner._document(),
            "clock": self._clock.dump(),
            "starts": np.array(starts, np.int64),
            "panes": [self._panes[start]._state() for start in starts],
        }

    def _load(self, state: Fields) -> None:
        super()._load(state)
        self._clock = clock = Clock.load(state.child("clock"), self._window)
        stored = state.get("panes", list)
        starts = state.array("starts", np.int64, len(stored)).tolist()
        self._panes = {
            start: self._inner._with_state(state.nested("panes", pane))
            for start, pane in zip(starts, stored, strict=True)
        }
        state.require(
            len(self._panes) == len(starts) and (clock.started or not starts), "bad panes"
        )
        inside = all(
            self._oldest(clock) <= s < clock.exact() / self._unit(clock) + 1 for s in starts
        )
        state.require(inside, "a pane is outside the window")
        state.require(sum(pane.n for pane in self._panes.values()) <= self._n, "too many values")


def _by_value(starts: Array) -> list[tuple[int, Array]]:
    """Each distinct value, with the rows that have it."""
    if (starts[1:] >= starts[:-1]).all():
        rows, firsts = np.arange(len(starts)), np.flatnonzero(starts[1:] != starts[:-1]) + 1
    else:
        offsets = (starts - starts.min()).view(np.uint64)
        _, rows, bounds = bucket(offsets.astype(np.int64), int(offsets.max()) + 1)
        firsts = bounds[1:-1]
    return [(int(starts[part[0]]), part) for part in np.split(rows, firsts)]
