"""The base of sketches that have a clock."""

from abc import abstractmethod
from typing import Any, ClassVar, Literal, Self

from mergeable.core.errors import BadValueError
from mergeable.core.turns import in_turn
from mergeable.ingest.batches import Batch
from mergeable.protocol.arguments import Values
from mergeable.protocol.parameters import parameter_names
from mergeable.protocol.sketch import MergeKind, Sketch
from mergeable.protocol.steps import Commit, Staged, in_sequence
from mergeable.protocol.updating import one_row, update
from mergeable.windows.clock import Clock, Time
from mergeable.windows.guard import Guard, warn_of_late_part
from mergeable.windows.spans import Length, Span

# A clock counts "arrivals", or counts on from partitions' "offsets", or is "given" times.
Timing = Literal["arrivals", "offsets", "given"]


class Timed(Sketch):
    """Rows come with times, in any order, and such sketches merge in any order. Without times the
    clock counts arrivals, and `a.merge(b)` means that b's rows came after a's.
    """

    _timed = True
    _may_differ: ClassVar[tuple[str, ...]] = ("max_leap",)
    _optional: ClassVar[dict[str, Any]] = {"max_leap": None}
    _nulls_arrive: ClassVar[bool] = False
    _clock = Clock()
    _guard: Guard | None  # This is None inside a Grouped, which guards one clock for all groups.

    def _watch(self, span: Span, horizon: Span, max_leap: Length | None) -> None:
        """Set up the guard. A subclass calls this from its constructor."""
        leap = None if max_leap is None else Span.of("max_leap", max_leap)
        if leap is not None and leap.is_duration != span.is_duration:
            kind = "duration" if span.is_duration else "number"
            raise BadValueError(f"max_leap must be a {kind}, as {span.parameter} is")
        self._guard = Guard(span, horizon, leap, self._nulls_arrive)
        if "max_leap" in parameter_names(type(self)):
            self.max_leap = None if leap is None else leap.parameter

    @property
    def merge_kind(self) -> MergeKind:
        """How the sketch merges: in any order, in stream order only, or not at all."""
        return self._merge_kind("arrivals")

    def update(
        self, values: Values, weights: Values | None = None, *, at: Values | None = None
    ) -> Self:
        """Fold in a batch of values, each with its time in `at`, and return the sketch.

        A value whose time is null is skipped and counted in `nulls`.
        """
        return update(self, values, weights=weights, at=at)

    def add(self, value: object, weight: float | None = 1, *, at: Time | None = None) -> Self:
        """Fold in one value at a time, and return the sketch."""
        return update(self, [value], **one_row(weight, at))

    @property
    @in_turn
    def now(self) -> Any:
        """The latest time seen, or the number of arrivals; None at first."""
        return self._clock.scale.value(self._clock.latest) if self._clock.started else None

    @property
    @in_turn
    def dropped(self) -> int:
        """How many rows came too late to play a part, or were further ahead than `max_leap`.

        It depends on the order of arrival, so it is not saved, and a loaded sketch starts at zero.
        """
        return self._dropped

    def _stage(self, batch: Batch) -> Staged:
        if self._guard is None:
            return self._stage_rows(batch)
        screened = self._guard.screen(self._clock, batch)
        staged = self._stage_rows(screened.batch)
        screened.warn()
        return staged.then(lambda: self._drop(screened.dropped))

    def _stage_rows(self, batch: Batch) -> Staged:
        return super()._stage(batch)

    def _plan_merge(self, other: Self) -> Commit:
        commit = super()._plan_merge(other)
        dropped = other._dropped
        if self._guard is not None and self._guard.leaves_behind(self._clock, other._clock):
            warn_of_late_part()
            dropped = max(dropped, other._n)
        return in_sequence([commit, lambda: self._drop(dropped)])

    def _drop(self, rows: int) -> None:
        self._dropped += rows

    @abstractmethod
    def _advance(self, clock: Clock) -> None:
        """Let time pass, with no new rows."""

    def _merge_kind(self, timing: Timing) -> MergeKind:
        follows_times = timing == "given" or (self._clock.started and not self._clock.counts)
        return "commutative" if follows_times else "ordered"
