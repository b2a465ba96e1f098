"""The groups of a `Windowed`: one set of panes, each with the groups that have rows in it."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields, present
from mergeable.compose.groups.base import Groups
from mergeable.compose.groups.keyed import Keyed
from mergeable.compose.groups.timed import TimedGroups, joined_clock
from mergeable.core.arrays import INT64_MAX, Array, is_increasing
from mergeable.core.errors import SketchError
from mergeable.engine.keytable import KeyTable
from mergeable.engine.runs import Runs
from mergeable.ingest.batches import Batch
from mergeable.ingest.objects import ObjectColumn
from mergeable.protocol.sizes import Models, Path, leaves_by_path
from mergeable.protocol.steps import Commit, Staged, in_sequence
from mergeable.protocol.updating import add_counts
from mergeable.values.keys import Keys
from mergeable.values.kinds import Kind
from mergeable.windows.clock import Clock

_TRIED = 4096  # So many rows of a typed column are tried, to learn their type.


class WindowedGroups(TimedGroups):
    """A pane's keys are the numbers of groups. When it expires, it goes for all of them at once,
    and only its counts stay behind.

    Groups that do not share a clock, or a type of value, are held one by one instead.
    """

    def __init__(self, template: Any, groups_of: Callable[[Any], Groups]) -> None:
        self._groups_of = groups_of
        self._panes: dict[int, Keyed] | None = {}
        super().__init__(template)

    @property
    def template(self) -> Any:
        return self._template

    @template.setter
    def template(self, template: Any) -> None:
        self._template = template
        for start, pane in (self._panes or {}).items():
            pane.groups.template = template._inner._child(start % 2**64)

    @property
    def nbytes(self) -> int:
        return super().nbytes + sum(pane.nbytes for pane in (self._panes or {}).values())

    def _stage_screened(self, runs: Runs, batch: Batch, clock: Clock | None) -> Staged:
        if self._panes is None:
            return super()._stage_screened(runs, batch, clock)
        if clock is None or "at" not in batch.sides or not self._suits_every_pane(batch):
            apart = self._apart()
            return apart._stage_screened(runs, batch, clock).then(lambda: self._become(apart))
        assert self._clock is not None
        clock, batch, divided, untimed = self.template._grid.divide(batch, self._clock)

        def stage(pane: Keyed, rows: Array) -> Staged:
            return pane.stage(_as_keys(runs.numbers[rows]), batch.take(rows), self._identify)

        # Panes meet in `current`, so what suits one must suit the others.
        if divided and self._panes:
            stage(next(iter(self._panes.values())), divided[-1][1][:64])
        panes = {start: self._pane(start) for start, _ in divided}
        steps = [stage(panes[start], rows) for start, rows in divided]

        def finish() -> None:
            idle = runs.keep(untimed)
            self._nulls.add(idle.groups, idle.sizes)
            self._advance(panes, clock)

        n = sum(step.n for step in steps)
        nulls = sum(step.nulls for step in steps) + len(untimed)
        return Staged(n, nulls, in_sequence([*(step.commit for step in steps), finish]))

    def _suits_every_pane(self, batch: Batch) -> bool:
        trial = self._blank_groups(0)
        if not trial.tags():
            return True
        # A typed column is of one type throughout, so its first values stand for all.
        missing = batch.values.missing()
        rows = np.arange(len(batch)) if missing is None else np.flatnonzero(~missing)
        rows = rows if isinstance(batch.values, ObjectColumn) else rows[:_TRIED]
        if not len(rows):
            return True
        sides = {name: side for name, side in batch.sides.items() if name not in ("at", "weights")}
        trial.grow(np.zeros(1, np.uint64))
        try:
            trial.stage(Runs.one(len(rows)), Batch(batch.values, sides).take(rows)).commit()
        except SketchError:
            return False
        return _all_join([trial, *self._held_panes()])

    def _held_panes(self) -> list[Groups]:
        return [pane.groups for pane in (self._panes or {}).values()]

    def settle(self) -> None:
        for pane in (self._panes or {}).values():
            pane.settle()
        super().settle()

    def plan_merge(self, runs: Runs, other: Self) -> Commit:
        clock = joined_clock(self._clock, other._clock)
        if self._panes is None:
            return super().plan_merge(runs, other._apart())
        if (
            other._panes is None
            or clock is None
            or not _all_join(self._held_panes() + other._held_panes())
        ):
            apart = self._apart()
            return in_sequence([apart.plan_merge(runs, other), lambda: self._become(apart)])

        def plan(ours: Keyed, theirs: Keyed) -> Commit:
            return ours.plan_merge(
                _as_keys(runs.numbers[_members(theirs)]), theirs.groups, self._identify
            )

        for ours, theirs in zip(self._panes.values(), other._panes.values(), strict=False):
            plan(ours, theirs)  # This checks that `current` could merge them.
            ours.settle()
        panes = {start: self._pane(start) for start in other._panes}
        steps = [plan(panes[start], theirs) for start, theirs in other._panes.items()]

        def finish() -> None:
            self._n.merge(runs, other._n)
            self._nulls.merge(runs, other._nulls)
            self._advance(panes, clock)

        return in_sequence([*steps, finish])

    def filled_leaves(self) -> set[Path]:
        if self._panes is None:
            return super().filled_leaves()
        if self._n[self._n.everyone()].any():  # Expired values count, as in a lone `Windowed`.
            return set(leaves_by_path(self.template))
        return {path for groups in self._held_panes() for path in groups.filled_leaves()}

    def shrink_to(self, models: Models) -> None:
        for groups in self._held_panes():
            groups.shrink_to(models)
        super().shrink_to(models)

    def counts(self) -> tuple[Array, Array]:
        n, nulls = super().counts()
        for pane in (self._panes or {}).values():
            more_n, more_nulls = pane.groups.counts()
            n[_members(pane)] += more_n
            nulls[_members(pane)] += more_nulls
        return n, nulls

    def answer(self, name: str, *arguments: Any) -> Any:
        step, _, query = name.partition(".")
        if step != "current" or not query or self._panes is None:
            return super().answer(name, *arguments)
        current = self._groups_of(self.template._inner)
        current.grow(self._identities[self._identities.everyone()])
        for _, pane in sorted(self._panes.items()):
            current.plan_merge(Runs.of(_members(pane), len(self)), pane.groups)()
            current.settle()
        return current.answer(query, *arguments)

    def sketch(self, group: int) -> Any:
        if self._panes is None:
            return super().sketch(group)
        sketch = self.template._child(self._identities.at(group))
        n = self._n.at(group)
        nulls = self._nulls.at(group)
        for start in sorted(self._panes):
            pane = self._panes[start]
            if (place := pane.table.find_integer(group)) >= 0:
                sketch._panes[start] = part = pane.groups.sketch(place)
                n += part._n
                nulls += part._nulls
        add_counts(sketch, n, nulls)
        sketch._clock = self._clock
        return sketch

    def put(self, group: int, sketch: Any) -> None:
        clock = None if sketch._clock.counts else joined_clock(self._clock, sketch._clock)
        if self._panes is not None and clock is None:
            self._become(self._apart())
        if self._panes is None or clock is None:
            return super().put(group, sketch)
        parts = sketch._panes.values()
        self._n[[group]] = sketch.n - sum(part.n for part in parts)
        self._nulls[[group]] = max(sketch.nulls - sum(part.nulls for part in parts), 0)
        panes = {start: self._pane(start) for start in sketch._panes}
        for start, part in sketch._panes.items():
            panes[start].put(_as_keys(np.array([group])), part, self._identify)
        self._advance(panes, clock)

    def dump(self, order: Array) -> dict[str, Any]:
        if self._panes is None or self._clock is None:
            return super().dump(order)
        places = np.empty_like(order)
        panes = []
        places[order] = np.arange(len(order))
        for start, pane in sorted(self._panes.items()):
            members = places[_members(pane)]
            ascending = np.argsort(members)
            panes.append(
                {
                    "start": start,
                    "members": members[ascending],
                    "columns": pane.groups.dump(ascending),
                }
            )
        counts = present(n=self._n.take(order).dump(), nulls=self._nulls.take(order).dump())
        return counts | {"clock": self._clock.dump(), "panes": panes}

    def load(self, state: Fields) -> None:
        if state.has("states"):
            return super().load(state)
        self._n.load(state, "n", 0, INT64_MAX)
        self._nulls.load(state, "nulls", 0, INT64_MAX)
        grid = self.template._grid
        self._clock = clock = Clock.load(state.child("clock"), grid.window)
        stored = [state.nested("panes", pane) for pane in state.get("panes", list)]
        starts = [pane.integer("start", -INT64_MAX) for pane in stored]
        state.require(
            grid.holds(clock, starts) and not clock.counts, "a pane is outside the window"
        )
        self._panes = {}
        for start, pane in zip(starts, stored, strict=True):
            members = pane.array("members", np.int64)
            table = KeyTable()
            inside = len(members) and members[0] >= 0 and members[-1] < len(self)
            pane.require(inside and is_increasing(members), "an unknown group")
            table.intern(_as_keys(members))
            self._panes[start] = Keyed(self._blank_groups(start), table, self._identify)
            self._panes[start].groups.load(pane.child("columns"))

    def _pane(self, start: int) -> Keyed:
        assert self._panes is not None
        return self._panes[start] if start in self._panes else Keyed(self._blank_groups(start))

    def _blank_groups(self, start: int) -> Groups:
        return self._groups_of(self.template._inner._child(start % 2**64))

    def _identify(self, members: Keys) -> Array:
        return self._identities[Keys.concatenate([members]).data.view(np.int64)]

    def _advance(self, new: dict[int, Keyed], clock: Clock) -> None:
        assert self._panes is not None
        self._panes |= new
        self._clock = clock
        oldest = self.template._grid.oldest(clock)
        for start in [start for start in self._panes if start < oldest]:
            pane = self._panes.pop(start)
            pane.settle()
            for counts, more in zip((self._n, self._nulls), pane.groups.counts(), strict=True):
                counts.add(_members(pane), more)

    def _apart(self) -> Self:
        """These groups, or a copy of them, held one by one."""
        if self._panes is None:
            return self
        twin = copy.copy(self)
        twin._panes = None
        TimedGroups.__init__(twin, self.template)
        twin.grow(self._identities[self._identities.everyone()])
        for group in np.flatnonzero(sum(self.counts())).tolist():
            twin.put(group, self.sketch(group))
        return twin

    def _become(self, other: Self) -> None:
        vars(self).update(vars(other))


def _all_join(panes: list[Groups]) -> bool:
    """Whether no two groups of these panes could clash when they meet in `current`."""
    alike = zip(*(groups.tags() for groups in panes), strict=True)
    return all(first.all_join(*rest) for first, *rest in alike)


def _as_keys(numbers: Array) -> Keys:
    return Keys.of_words(Kind.INT, numbers.astype(np.int64, copy=False))


def _members(pane: Keyed) -> Array:
    return Keys.concatenate([pane.table.keys()]).data.view(np.int64)
