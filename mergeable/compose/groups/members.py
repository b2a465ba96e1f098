"""The groups of a bundle or a binding: those of each member, side by side."""

from collections.abc import Callable
from typing import Any, Self

from mergeable.codec.fields import Fields, present
from mergeable.compose.composite import Composite
from mergeable.compose.groups.base import Groups
from mergeable.core.arrays import INT64_MAX, Array
from mergeable.core.errors import naming
from mergeable.engine.pergroup import Numbers
from mergeable.engine.runs import Runs
from mergeable.engine.tags import Tags
from mergeable.ingest.batches import Batch
from mergeable.protocol.sizes import Models, Path, models_of_member
from mergeable.protocol.steps import Commit, Staged, in_sequence
from mergeable.protocol.updating import add_counts


class MemberGroups(Groups):
    def __init__(self, template: Composite, groups_of: Callable[[Any], Groups]) -> None:
        self._shell = template
        self._rows = Numbers("int64")
        self.members = {name: groups_of(member) for name, member in template._members.items()}

    @property
    def template(self) -> Any:
        return self._shell._with({name: groups.template for name, groups in self.members.items()})

    @template.setter
    def template(self, template: Composite) -> None:
        for name, groups in self.members.items():
            groups.template = template._members[name]

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def nbytes(self) -> int:
        return self._rows.nbytes + sum(groups.nbytes for groups in self.members.values())

    def grow(self, identities: Array) -> None:
        self._rows.resize(len(self) + len(identities))
        for groups in self.members.values():
            groups.grow(identities)

    def truncate(self, count: int) -> None:
        self._rows.resize(count)
        for groups in self.members.values():
            groups.truncate(count)

    def stage(self, runs: Runs, batch: Batch) -> Staged:
        def stage_member(name: str, part: Batch, origins: Array | None) -> Staged:
            own = runs if origins is None else Runs.of(runs.numbers[origins], len(self))
            return self.members[name].stage(own, part)

        staged = self._shell._stage_each(batch, stage_member)
        if self._shell._is_binding:
            return staged
        return staged.then(lambda: self._rows.add(runs.groups, runs.sizes))

    def settle(self) -> None:
        for groups in self.members.values():
            groups.settle()

    def plan_merge(self, runs: Runs, other: Self) -> Commit:
        steps = [lambda: self._rows.merge(runs, other._rows)]
        for name, groups in self.members.items():
            with naming(self._shell._place(name)):
                steps.append(groups.plan_merge(runs, other.members[name]))
        return in_sequence(steps)

    def filled_leaves(self) -> set[Path]:
        members = self.members.items()
        return {(name, *path) for name, groups in members for path in groups.filled_leaves()}

    def shrink_to(self, models: Models) -> None:
        for name, groups in self.members.items():
            with naming(self._shell._place(name)):
                groups.shrink_to(models_of_member(models, name))

    def late_rows(self, other: Self) -> int:
        return sum(groups.late_rows(other.members[name]) for name, groups in self.members.items())

    def tags(self) -> list[Tags[Any]]:
        return [tags for groups in self.members.values() for tags in groups.tags()]

    def counts(self) -> tuple[Array, Array]:
        if self._shell._is_binding:
            return self.members["sketch"].counts()
        rows = self._rows[self._rows.everyone()]
        return rows, 0 * rows

    def answer(self, name: str, *arguments: Any) -> Any:
        member, _, query = ("sketch", "", name) if self._shell._is_binding else name.partition(".")
        if query and member in self.members:
            return self.members[member].answer(query, *arguments)
        return super().answer(name, *arguments)

    def sketch(self, group: int) -> Any:
        sketch = self._shell._with(
            {name: groups.sketch(group) for name, groups in self.members.items()}
        )
        add_counts(sketch, self._rows.at(group), 0)
        return sketch

    def put(self, group: int, sketch: Any) -> None:
        self._rows[[group]] = sketch._n
        for name, groups in self.members.items():
            groups.put(group, sketch._members[name])

    def dump(self, order: Array) -> dict[str, Any]:
        members = {name: groups.dump(order) for name, groups in self.members.items()}
        return present(rows=self._rows.take(order).dump(), members=members)

    def load(self, state: Fields) -> None:
        self._rows.load(state, "rows", 0, 0 if self._shell._is_binding else INT64_MAX)
        for name, groups in self.members.items():
            groups.load(state.child("members").child(name))
