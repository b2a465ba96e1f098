"""The groups of a sketch that has a `Flat` state."""

from functools import partial
from typing import Any, Self

import numpy as np

from mergeable.codec.fields import Fields
from mergeable.compose.groups.base import Groups
from mergeable.core.arrays import Array
from mergeable.engine.flat import Flat
from mergeable.engine.runs import Runs
from mergeable.engine.tags import Tags
from mergeable.ingest.batches import Batch
from mergeable.protocol.groupable import OneGroup, flat_of, with_flat
from mergeable.protocol.sizes import ITSELF, Models, Path, resized
from mergeable.protocol.steps import Commit, Staged
from mergeable.protocol.updating import block_for

_PIECE = 2**16  # So many groups merge at a time, so that the work stays in the cache.


class FlatGroups(Groups):
    def __init__(self, template: OneGroup) -> None:
        self.template = template
        self.flat: Flat = flat_of(template).without_groups()

    def __len__(self) -> int:
        return len(self.flat)

    @property
    def nbytes(self) -> int:
        return self.flat.nbytes

    def grow(self, identities: Array) -> None:
        new = np.arange(len(self), len(self) + len(identities))
        self.flat.resize(len(self) + len(new))
        self.flat.start(new, flat_of(self.template), identities)

    def truncate(self, count: int) -> None:
        self.flat.resize(count)

    def stage(self, runs: Runs, batch: Batch) -> Staged:
        block = block_for(self.template, batch)
        flat = self.flat
        used = Runs.one(0)
        if block is not None:
            used = runs if block.kept is None else runs.keep(block.kept)
            flat.check(used, block)

        def commit() -> None:
            if block is not None:
                flat.fold(used, block)
                flat.n.add(used.groups, used.sizes)
            if used is not runs:
                flat.nulls.add(runs.groups, runs.sizes)
                flat.nulls.add(used.groups, -used.sizes)
                flat.skip(runs.groups, batch.values)

        n = 0 if block is None else len(block)
        return Staged(n, len(batch) - n, commit)

    def settle(self) -> None:
        self.flat.settle()

    def plan_merge(self, runs: Runs, other: Self) -> Commit:
        return self.plan_flat(runs, other.flat)

    def plan_flat(self, runs: Runs, other: Flat) -> Commit:
        self.flat.check_other(runs, other)

        def commit() -> None:
            if len(runs) <= _PIECE:
                return self._merge(runs, other)
            for piece, sources in runs.pieces(_PIECE):
                other.read_in_place(sources, partial(self._merge, piece))

        return commit

    def _merge(self, runs: Runs, other: Flat) -> None:
        self.flat.merge(runs, other)
        self.flat.n.merge(runs, other.n)
        self.flat.nulls.merge(runs, other.nulls)

    def filled_leaves(self) -> set[Path]:
        return {ITSELF} if self.flat.filled().any() else set()

    def shrink_to(self, models: Models) -> None:
        if models:
            self.template = resized(self.template, models)
            self.flat.shrink_to(flat_of(self.template))

    def tags(self) -> list[Tags[Any]]:
        return [part for part in vars(self.flat).values() if isinstance(part, Tags)]

    def counts(self) -> tuple[Array, Array]:
        return self.flat.n[self.flat.everyone()], self.flat.nulls[self.flat.everyone()]

    def answer(self, name: str, *arguments: Any) -> Any:
        return answer(self.flat, name, arguments)

    def sketch(self, group: int) -> Any:
        return with_flat(self.template, self.flat.take(np.array([group])))

    def put(self, group: int, sketch: Any) -> None:
        self._merge(Runs(np.array([group]), np.ones(1, np.int64)), flat_of(sketch))

    def dump(self, order: Array) -> dict[str, Any]:
        in_order = np.array_equal(order, self.flat.everyone())
        return self.flat.dump() if in_order else self.flat.dump_of(order)

    def load(self, state: Fields) -> None:
        self.flat.load(state)


def answer(flat: Flat, name: str, arguments: tuple[Any, ...]) -> Any:
    """A query's answer for all groups at once, or None if only each sketch can give it."""
    if name in ("n", "nulls") and not arguments:
        return getattr(flat, name)[flat.everyone()]
    return getattr(flat, name)(*arguments) if name in flat.queries else None
