"""The base of sketches that have a clock."""

from abc import abstractmethod
from typing import Any, Self

from mergeable.core.turns import in_turn
from mergeable.ingest.clock import Clock
from mergeable.protocol.sketch import MergeKind, Sketch, Timing, one_weight


class Timed(Sketch):
    """Rows come with times, in any order, and such sketches merge in any order. Without times the
    clock counts arrivals, and `a.merge(b)` means that b's rows came after a's.
    """

    _timed = True
    _clock = Clock()

    def update(self, values: Any, weights: Any = None, *, at: Any = None) -> Self:
        """Fold in a batch of values, each with its time in `at`, and return the sketch.

        A value whose time is null is skipped and counted in `nulls`.
        """
        return self._feed(values, weights=weights, at=at)

    def add(self, value: Any, weight: Any = 1, *, at: Any = None) -> Self:
        """Fold in one value at a time, and return the sketch."""
        return self._feed([value], weights=one_weight(weight), at=None if at is None else [at])

    @property
    @in_turn
    def now(self) -> Any:
        """The latest time seen, or the number of arrivals; None at first."""
        return self._clock.scale.value(self._clock.latest) if self._clock.started else None

    @abstractmethod
    def _advance(self, clock: Clock) -> None:
        """Let time pass, with no new rows."""

    def _merge_kind(self, timing: Timing) -> MergeKind:
        follows_times = timing == "given" or (self._clock.started and not self._clock.counts)
        return "commutative" if follows_times else "ordered"
