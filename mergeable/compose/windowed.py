"""Windowed: any commutative sketch over a sliding window."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, Generic, Self, cast

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.compose.combinator import blank_like, require_alike, with_state
from mergeable.compose.composite import unbound
from mergeable.compose.wrapper import Wrapper
from mergeable.core import checks
from mergeable.core.errors import BadValueError, SketchError
from mergeable.core.turns import in_turn
from mergeable.ingest.batches import Batch
from mergeable.protocol.arguments import Values
from mergeable.protocol.documents import document_of, state_of
from mergeable.protocol.parts import walk
from mergeable.protocol.sizes import Models, Path, filled_leaves, resize
from mergeable.protocol.sketch import S, Sketch
from mergeable.protocol.steps import Commit, Staged, in_sequence
from mergeable.protocol.updating import add_counts, block_rows, one_row, update
from mergeable.windows.clock import Clock, Time
from mergeable.windows.panes import Grid
from mergeable.windows.timed import Timed, Timing


class Windowed(Wrapper, Timed, Generic[S]):
    """Keeps a commutative sketch of a sliding window, as one sketch for each pane of `step`.

    Panes are (0, step], (step, 2 step] and so on, from 1970 for timestamps. `current` merges the
    panes that lie wholly inside (now - window, now], so it never holds an expired row. It covers
    the whole window when that starts on a pane's edge, and up to one step less otherwise.
    Without `at`, every row is an arrival, null or not.

    Args:
        sketch: An empty sketch, which every pane starts from.
        window: A number of rows or of the times' own units, or a duration such as "1h".
        step: The length of a pane; a tenth of the window or less is usual.
        max_leap: How far one step may move the clock. A row further ahead is skipped.

    >>> from mergeable import HyperLogLog
    >>> users = Windowed(HyperLogLog(), "1h", "5min")
    >>> at = np.array(["2024-01-01T09:00", "2024-01-01T09:30", "2024-01-01T10:00"], "M8[m]")
    >>> users.update(["ann", "bo", "cy"], at=at).current().estimate()
    2.0
    """

    _nulls_arrive = True

    def __init__(self, sketch: S, window: Any, step: Any, *, max_leap: Any = None) -> None:
        self._inner = blank_like(sketch)
        if sketch.merge_kind != "commutative":
            raise BadValueError(
                f"a window needs a commutative sketch, and this one is {sketch.merge_kind}"
            )
        self._grid = Grid.of(window, step)
        self.window = self._grid.window.parameter
        self.step = self._grid.step.parameter
        self._watch(self._grid.window, self._grid.window, max_leap)
        self._panes: dict[int, Sketch] = {}  # Each is under the time at which it starts.

    def update(
        self,
        values: Values,
        weights: Values | None = None,
        *,
        at: Values | None = None,
        by: Values | None = None,
    ) -> Self:
        """Fold each value into the pane of its time in `at`. `by` is for a Grouped inside."""
        return update(self, values, weights=weights, at=at, by=by)

    def add(
        self, value: object, weight: float | None = 1, *, at: object = None, by: object = ...
    ) -> Self:
        """Fold one value into the pane of its time."""
        return update(self, [value], **one_row(weight, at, by))

    def _child(self, index: int) -> Self:
        child = self.copy()  # This is quicker than parsing the window and the step again.
        child._inner = self._inner._child(index)
        return child

    def _stage_rows(self, batch: Batch) -> Staged:
        checks.fits("the number of values", self._n + len(batch), self._nulls + len(batch))
        clock, batch, divided, untimed = self._grid.divide(
            batch, self._clock, max(self._panes, default=0)
        )
        # Panes meet in `current`, so what suits one must suit the others.
        for pane in self._witnesses() if divided else ():
            pane._stage(batch.take(divided[-1][1][:64]))
        panes = {}
        steps = []
        for start, rows in divided:
            held = start in self._panes and start >= self._grid.oldest(clock)
            panes[start] = self._panes[start] if held else self._inner._child(start % 2**64)
            steps.append(panes[start]._stage(batch.take(rows)))
        n = sum(step.n for step in steps)
        nulls = sum(step.nulls for step in steps) + len(untimed)

        def commit() -> None:
            for step in steps:
                step.commit()
            self._panes |= panes
            add_counts(self, n, nulls)
            self._advance(clock)

        return Staged(n, nulls, commit)

    def _witnesses(self) -> Iterator[Sketch]:
        """As few panes as have met every type that any has. As a rule, the first will do."""
        unseen: set[int] | None = None
        for pane in self._panes.values():
            lacking = {place for place, part in enumerate(walk(pane)) if part._awaits_type()}
            if unseen is None or unseen - lacking:
                yield pane
            if not (unseen := lacking if unseen is None else unseen & lacking):
                return

    def _timing(self, timing: Timing) -> Timing:
        return "arrivals"

    def _block_rows(self) -> int:
        return max([block_rows(self._inner), *(block_rows(pane) for pane in self._panes.values())])

    def _settle(self) -> None:
        for pane in self._panes.values():
            pane._settle()

    def _plan_states(self, other: Self) -> Commit:
        require_alike(self._inner, other._inner)
        self._clock.join(other._clock)
        for ours, theirs in zip(self._panes.values(), other._panes.values(), strict=False):
            ours._plan_merge(theirs)  # This checks that `current` could merge them.
            ours._settle()
        shared = [
            (self._panes[s], pane) for s, pane in self._shifted(other).items() if s in self._panes
        ]
        steps = [ours._plan_merge(theirs) for ours, theirs in shared]
        return in_sequence([*steps, lambda: self._merge(other)])

    def _merge(self, other: Self) -> None:
        """What is left to do once the panes that both have are merged."""
        self._inner = self._either_template(other)
        if self._clock.counts and other._clock.counts:
            # Panes shift, so a later one could start where one of the other's did: new streams.
            self._inner = self._inner._child(2**63 + self._clock.latest + other._clock.latest)
        for start, pane in self._shifted(other).items():
            if start not in self._panes:
                self._panes[start] = pane.copy()
        self._advance(self._clock.join(other._clock))
        if self._clock.counts:
            self._join_short_panes()

    def _filled_leaves(self) -> set[Path]:
        panes = self._panes.values()
        if self._n > sum(pane.n for pane in panes):
            # Values that have expired count too, or the order of merges would decide the sizes.
            return set(self._leaves_by_path())
        return {path for pane in panes for path in filled_leaves(pane)}

    def _resize(self, models: Models) -> None:
        super()._resize(models)
        for pane in self._panes.values():
            resize(pane, models)

    def _join_short_panes(self) -> None:
        """Each counted part brings a last pane that is not full. Neighbours that fit in one step
        are joined, so that there are at most twice as many panes as in one stream.
        """
        edges = [*sorted(self._panes), self._clock.latest]
        first = None
        for start, end in pairwise(edges):
            if (
                first is None
                or end - first > self._grid.step.amount
                or not self._join_panes(first, start)
            ):
                first = start

    def _join_panes(self, first: int, second: int) -> bool:
        try:
            self._panes[first].merge(self._panes[second])
        except SketchError:  # `current` will report the error.
            return False
        del self._panes[second]
        return True

    @in_turn
    def current(self, now: Time | None = None) -> S:
        """A new sketch of the window that ends at `now`, by default the latest time seen."""
        oldest = self._grid.oldest(self._clock.at(now))
        return cast(S, unbound(self._between(oldest, math.inf)))

    def _shifted(self, other: Self) -> dict[int, Sketch]:
        shift = self._clock.latest if self._clock.counts else 0
        return {start + shift: pane for start, pane in other._panes.items()}

    def _advance(self, clock: Clock) -> None:
        self._clock = clock
        oldest = self._grid.oldest(clock)
        self._panes = {start: pane for start, pane in self._panes.items() if start >= oldest}

    @property
    @in_turn
    def nbytes(self) -> int:
        return sum(pane.nbytes for pane in self._panes.values()) + self._inner.nbytes

    def _agrees(self, other: Self) -> bool:
        """A merge by arrivals shifts the panes, so two windows of the same rows may have different
        edges. They are compared from each edge that they share to the next.
        """
        if self.now != other.now:
            return False
        if self._clock.counts:
            complete = holds_its_arrivals(self) and holds_its_arrivals(other)
        else:
            complete = self._panes.keys() == other._panes.keys()
        edges = [*sorted(self._panes.keys() & other._panes.keys()), math.inf]
        return complete and all(
            self._between(start, end)._agrees(other._between(start, end))
            for start, end in pairwise(edges)
        )

    def _between(self, start: float, end: float) -> Sketch:
        """A new sketch of the panes that start at or after `start`, and before `end`."""
        panes = [pane for edge, pane in sorted(self._panes.items()) if start <= edge < end]
        return self._inner.copy().merge(*panes)

    def _headline(self) -> str:
        return self.current()._headline()

    def _summary(self) -> dict[str, Any]:
        current = self.current()
        return {"now": self.now, "in the window": current.n, **current._summary()}

    def _dump(self) -> dict[str, Any]:
        starts = sorted(self._panes)
        return {
            "template": document_of(self._inner),
            "clock": self._clock.dump(),
            "starts": np.array(starts, np.int64),
            "panes": [state_of(self._panes[start]) for start in starts],
        }

    def _load(self, state: Fields) -> None:
        super()._load(state)
        self._clock = clock = Clock.load(state.child("clock"), self._grid.window)
        stored = state.get("panes", list)
        starts = state.array("starts", np.int64, len(stored)).tolist()
        self._panes = {
            start: with_state(self._inner, state.nested("panes", pane))
            for start, pane in zip(starts, stored, strict=True)
        }
        state.require(self._grid.holds(clock, starts), "a pane is outside the window")
        state.require(sum(pane.n for pane in self._panes.values()) <= self._n, "too many values")


def holds_its_arrivals(window: Windowed[Any]) -> bool:
    """Whether the panes reach back far enough, and each has counted the rows that it spans."""
    edges = [*sorted(window._panes), window._clock.latest]
    oldest = window._grid.oldest(window._clock)
    lacks_a_pane = edges[0] > 0 and edges[0] - window._grid.step.amount >= oldest
    return not lacks_a_pane and all(
        window._panes[start].n + window._panes[start].nulls == end - start
        for start, end in pairwise(edges)
    )
