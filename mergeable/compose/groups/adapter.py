"""The groups of any other sketch, a user's own included: a Python object for each."""

import copy
from typing import Any, Self

import numpy as np

from mergeable.codec import envelope
from mergeable.codec.fields import Budget, Fields
from mergeable.compose.combinator import with_state
from mergeable.compose.groups.backlog import Backlog
from mergeable.compose.groups.base import Groups
from mergeable.core.arrays import Array
from mergeable.core.warning import holding_warnings
from mergeable.engine.pergroup import Numbers
from mergeable.engine.runs import Runs
from mergeable.ingest.batches import Batch
from mergeable.protocol.documents import set_state, state_of
from mergeable.protocol.parts import walk
from mergeable.protocol.sizes import Models, Path, filled_leaves, leaves_by_path, resize, resized
from mergeable.protocol.steps import Commit, Staged

_FEW_GROUPS = 256
_OBJECT_BYTES = 1500  # Python spends so much on a sketch, beside its data.
_WORTH_A_CALL = 512  # A group with so many rows is worth a Python call.


class Adapter(Groups):
    """Python's price is paid rarely: short runs wait in a backlog, if the sketch lets them.

    Among many groups, one with few values is held as its packed state, which is sparse.
    """

    def __init__(self, template: Any) -> None:
        self.template = template
        # Each group has a sketch, a packed state, or None until it has rows.
        self._held: list[Any] = []
        self._identities = Numbers(np.uint64)
        self._n = Numbers(np.int64)
        self._nulls = Numbers(np.int64)
        self._backlog = Backlog()
        self._may_wait = template._may_wait()
        self._unsettled: set[int] = set()

    def __len__(self) -> int:
        return len(self._held)

    @property
    def nbytes(self) -> int:
        sizes = (
            len(s) + 33 if isinstance(s, bytes) else s.nbytes for s in self._held if s is not None
        )
        columns = self._identities, self._n, self._nulls, self._backlog
        return 8 * len(self) + sum(sizes) + sum(column.nbytes for column in columns)

    def grow(self, identities: Array) -> None:
        new = np.arange(len(self), len(self) + len(identities))
        self._held += [None] * len(new)
        self.truncate(len(self))
        self._identities[new] = identities

    def truncate(self, count: int) -> None:
        del self._held[count:]
        for column in (self._identities, self._n, self._nulls):
            column.resize(count)

    def stage(self, runs: Runs, batch: Batch) -> Staged:
        short = self._may_wait and len(batch) < _WORTH_A_CALL * len(runs)
        if short and (waiting := Backlog.detach(batch, self.template._takes)) is not None:
            return self._tried(batch)._replace(commit=lambda: self._wait(runs.numbers, *waiting))
        self._flush()
        return self._stage_now(runs, batch)

    def _tried(self, batch: Batch) -> Staged:
        """Rows that will wait must fail now if ever. A user's hooks may raise at any step."""
        trial = self.template.copy()
        staged = trial._stage(batch)
        if not trial._built_in:
            staged.commit()
            trial._settle()
            envelope.pack(state_of(trial))
        return staged

    def _wait(self, groups: Array, shape: Any, batch: Batch) -> None:
        if not self._backlog.fits(shape):
            self._flush()
        self._backlog.append(groups, shape, batch)
        if self._backlog.is_full(2 * _WORTH_A_CALL * len(self)):
            self._flush()

    def _flush(self) -> None:
        if len(self._backlog):
            with holding_warnings():
                groups, batch = self._backlog.joined()
                self._stage_now(Runs.of(groups, len(self)), batch).commit()
                self._backlog = Backlog()
                self.settle()

    def _stage_now(self, runs: Runs, batch: Batch) -> Staged:
        counts = np.zeros((2, len(runs)), np.int64)
        steps = []
        private = []
        for r, group in enumerate(runs.groups.tolist()):
            sketch = self._open(group)
            step = sketch._stage(batch.take(runs.rows[runs.bounds[r] : runs.bounds[r + 1]]))
            counts[:, r] = step.n, step.nulls
            if sketch is self._held[group]:
                steps.append((sketch, step.commit))
                self._unsettled.add(group)
            else:  # This sketch is a private copy, so it need not wait for the other checks.
                step.commit()
                sketch._settle()
                private.append((group, self._closed(sketch)))

        def commit() -> None:
            self._commit(steps, private)
            self._n.add(runs.groups, counts[0])
            self._nulls.add(runs.groups, counts[1])

        return Staged(int(counts[0].sum()), int(counts[1].sum()), commit)

    def _commit(self, steps: list[tuple[Any, Commit]], private: list[tuple[int, Any]]) -> None:
        for sketch, step in steps:
            step()
            self._may_wait &= sketch._may_wait()
        for group, held in private:
            self._held[group] = held

    def settle(self) -> None:
        while self._unsettled:
            if not isinstance(sketch := self._held[self._unsettled.pop()], bytes):
                sketch._settle()

    def plan_merge(self, runs: Runs, other: Self) -> Commit:
        self._flush()
        other._flush()
        steps, private = [], []
        for r, group in enumerate(runs.groups.tolist()):
            first, *rest = runs.rows[runs.bounds[r] : runs.bounds[r + 1]].tolist()
            if self._held[group] is None and not rest:
                private.append((group, copy.copy(other._held[first])))
                continue
            ours, theirs = self._open(group), other._open(first)
            if ours is self._held[group] and not rest:
                steps.append((ours, ours._plan_merge(theirs)))
                self._unsettled.add(group)
                continue
            ours = ours.copy() if ours is self._held[group] else ours
            ours = theirs.copy() if self._held[group] is None else ours.merge(theirs)
            for source in rest:
                ours.merge(other._open(source))
            private.append((group, self._closed(ours)))

        def commit() -> None:
            self._commit(steps, private)
            self._may_wait &= other._may_wait
            self._n.merge(runs, other._n)
            self._nulls.merge(runs, other._nulls)

        return commit

    def filled_leaves(self) -> set[Path]:
        every_leaf = set(leaves_by_path(self.template))
        filled: set[Path] = set()
        for group in self._used_groups():
            filled |= filled_leaves(self._open(group))
            if filled == every_leaf:
                break
        return filled

    def shrink_to(self, models: Models) -> None:
        if not models:
            return
        for group in self._used_groups():
            sketch = self._open(group)
            resize(sketch, models)
            self._held[group] = self._closed(sketch)
        # The template changes last, because packed states are opened through it.
        self.template = resized(self.template, models)

    def _used_groups(self) -> list[int]:
        """The groups that have a state, once the backlog has been taken in."""
        self._flush()
        return [group for group, held in enumerate(self._held) if held is not None]

    def counts(self) -> tuple[Array, Array]:
        self._flush()
        return self._n[self._n.everyone()], self._nulls[self._n.everyone()]

    def sketch(self, group: int) -> Any:
        self._flush()
        sketch = self._open(group)
        return sketch.copy() if sketch is self._held[group] else sketch

    def put(self, group: int, sketch: Any) -> None:
        self._n[[group]], self._nulls[[group]] = sketch.n, sketch.nulls
        self._held[group] = self._closed(sketch)

    def dump(self, order: Array) -> dict[str, Any]:
        self._flush()
        return {"states": list(map(self._packed, order.tolist()))}

    def load(self, state: Fields) -> None:
        put_stored(self, state)

    def _packed(self, group: int) -> bytes:
        held = self._held[group]
        return held if isinstance(held, bytes) else envelope.pack(state_of(self._open(group)))

    def _open(self, group: int) -> Any:
        """A group's sketch: the one that is held, or else a new object."""
        held = self._held[group]
        if held is None:
            return self.template._child(self._identities.at(group))
        if not isinstance(held, bytes):
            return held
        sketch = self.template.copy()
        classes = {part._type_name: type(part) for part in walk(self.template)}
        set_state(sketch, Fields(envelope.unpack(held), Budget(classes=classes)))
        return sketch

    def _closed(self, sketch: Any) -> Any:
        """A sketch as it is best held."""
        self._may_wait &= sketch._may_wait()
        small = sketch.n < 1000 and 100 * sketch.n < sketch.nbytes + _OBJECT_BYTES
        return envelope.pack(state_of(sketch)) if small and len(self) > _FEW_GROUPS else sketch


def put_stored(groups: Groups, state: Fields) -> None:
    """Fill groups from a list of packed states, one by one."""
    states = state.get("states", list)
    template = groups.template
    state.require(len(states) == len(groups), "a key without a state")
    for group, packed in enumerate(states):
        state.require(type(packed) is bytes, "a state is not bytes")
        with state.briefly():
            sketch = with_state(template, state.nested("states", envelope.unpack(packed)))
        state.reserve(
            min(sketch.nbytes, 16 * len(packed))
            if sketch.n < 100 and len(states) > _FEW_GROUPS
            else sketch.nbytes
        )
        groups.put(group, sketch)
    groups.settle()
