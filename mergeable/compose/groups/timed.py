"""The groups of a sketch that has a clock. They share one: the latest time that any has seen."""

from typing import Any, Self

import numpy as np

from mergeable.codec import envelope
from mergeable.codec.fields import Fields
from mergeable.compose.groups.adapter import Adapter
from mergeable.core.arrays import Array
from mergeable.core.errors import IncompatibleError
from mergeable.engine.pergroup import Numbers
from mergeable.engine.runs import Runs
from mergeable.ingest.batches import Batch
from mergeable.protocol.documents import state_of
from mergeable.protocol.steps import Commit, Staged, in_sequence
from mergeable.windows.clock import Clock
from mergeable.windows.sampler import WindowSampler


class TimedGroups(Adapter):
    """A group is moved on to the shared clock when it is looked at. Those that count arrivals each
    keep their own clock, and so do all groups once they have had times that cannot be compared.
    """

    def __init__(self, template: Any) -> None:
        super().__init__(template)
        self._clock: Clock | None = Clock()
        # For samplers: a time, counted in windows, by which all of a group's rows have expired.
        self._due = Numbers(np.float64, np.inf)

    def truncate(self, count: int) -> None:
        super().truncate(count)
        self._due.resize(count)

    def stage(self, runs: Runs, batch: Batch) -> Staged:
        if self._clock is None:
            return super().stage(runs, batch)
        screened = self.template._guard.screen(self._clock, batch)
        staged = self._stage_screened(runs, screened.batch, screened.clock)
        screened.warn()
        return staged._replace(dropped=screened.dropped)

    def _stage_screened(self, runs: Runs, batch: Batch, clock: Clock | None) -> Staged:
        return super().stage(runs, batch).then(lambda: self._move(clock, runs.groups))

    def plan_merge(self, runs: Runs, other: Self) -> Commit:
        clock = joined_clock(self._clock, other._clock)
        return in_sequence(
            [super().plan_merge(runs, other), lambda: self._move(clock, runs.groups)]
        )

    def late_rows(self, other: Self) -> int:
        if (
            self._clock is None
            or other._clock is None
            or joined_clock(self._clock, other._clock) is None
        ):
            return 0
        behind = self.template._guard.leaves_behind(self._clock, other._clock)
        return int(other.counts()[0].sum()) if behind else 0

    def _move(self, clock: Clock | None, touched: Array) -> None:
        """Move the shared clock, and free the rows of samplers that it has left behind."""
        self._clock = clock
        if clock is None or not clock.started or not isinstance(self.template, WindowSampler):
            return
        window = self.template._window
        now = float(clock.exact() / window.on(clock.scale))
        self._due[touched] = now + 1
        expired = np.flatnonzero(self._due[self._due.everyone()] <= now)
        self._due[expired] = np.inf
        for group in expired.tolist():
            self._held[group] = envelope.pack(state_of(self._current(group)))

    def sketch(self, group: int) -> Any:
        sketch = self._current(group)
        sketch._guard = self.template._guard
        return sketch

    def _current(self, group: int) -> Any:
        sketch = super().sketch(group)
        if self._clock is not None and sketch._clock.started and not sketch._clock.counts:
            sketch._advance(self._clock.join(sketch._clock))
        return sketch

    def put(self, group: int, sketch: Any) -> None:
        sketch._guard = None
        super().put(group, sketch)
        if not sketch._clock.counts:
            self._clock = joined_clock(self._clock, sketch._clock)

    def load(self, state: Fields) -> None:
        super().load(state)
        self._move(self._clock, self._due.everyone())

    def _packed(self, group: int) -> bytes:
        # The bytes must not depend on whether expired rows have been freed yet.
        if isinstance(self.template, WindowSampler):
            return envelope.pack(state_of(self._current(group)))
        return super()._packed(group)

    def _open(self, group: int) -> Any:
        sketch = super()._open(group)
        sketch._guard = None
        return sketch


def joined_clock(ours: Clock | None, theirs: Clock | None) -> Clock | None:
    try:
        return None if ours is None or theirs is None else ours.join(theirs)
    except IncompatibleError:
        return None
