"""What combinators with a fixed set of members share: every step goes to each member."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

from mergeable.codec.fields import Fields
from mergeable.compose.combinator import Combinator
from mergeable.core import checks
from mergeable.core.arrays import Array
from mergeable.core.errors import IncompatibleError, naming
from mergeable.core.turns import in_turn
from mergeable.ingest.batches import Batch
from mergeable.protocol.documents import document_of, restore
from mergeable.protocol.parts import become, parts
from mergeable.protocol.sizes import (
    Models,
    Path,
    filled_leaves,
    leaves_by_path,
    models_of_member,
    resize,
)
from mergeable.protocol.sketch import Sketch
from mergeable.protocol.steps import Commit, Staged, in_sequence
from mergeable.protocol.updating import add_counts, block_rows


class Composite(Combinator):
    """A sketch whose state is its named members."""

    _members: dict[str, Sketch]
    _parts_merge_alone = True
    _is_binding: ClassVar[bool] = False  # A binding has no counts of its own.

    @abstractmethod
    def _place(self, name: str) -> str:
        """How an error message refers to a member."""

    def _pass_on(self, batch: Batch) -> Batch:
        """What the members get of a batch."""
        return batch

    def _spread(self, batch: Batch) -> tuple[Batch, Array | None]:
        """That batch as the rows that the members get. If those differ, the origin of each too."""
        return batch, None

    @property
    @in_turn
    def nbytes(self) -> int:
        return sum(member.nbytes for member in self._members.values())

    @in_turn
    def empty(self) -> Self:
        return self._with({name: member.empty() for name, member in self._members.items()})

    def _child(self, index: int) -> Self:
        return self._with({name: member._child(index) for name, member in self._members.items()})

    def _with(self, members: dict[str, Sketch]) -> Self:
        """An empty combinator like this one, around other members."""
        twin = type(self).__new__(type(self))
        vars(twin).update(vars(self), _members=members, _n=0, _nulls=0, _uuid_forms=frozenset())
        return twin

    def _parts(self) -> list[Any]:
        return list(self._members.values())

    def _paired(self, other: Self) -> list[tuple[Any, Any]]:
        return [(member, other._members[name]) for name, member in self._members.items()]

    def _exposed(self) -> Iterable[Sketch]:
        return self._members.values()

    def _block_rows(self) -> int:
        return max(block_rows(member) for member in self._members.values())

    def _takes_long_blocks(self, batch: Batch) -> bool:
        batch = self._pass_on(batch)
        return all(member._takes_long_blocks(batch) for member in self._members.values())

    def _stage(self, batch: Batch) -> Staged:
        checks.fits("the number of rows", self._n + len(batch))
        staged = self._stage_each(batch, lambda name, part, _: self._members[name]._stage(part))
        return staged if self._is_binding else staged.then(lambda: add_counts(self, len(batch), 0))

    def _stage_each(
        self, batch: Batch, stage: Callable[[str, Batch, Array | None], Staged]
    ) -> Staged:
        """`stage` is given a member's name and the results of `_spread`."""
        batch, origins = self._spread(self._pass_on(batch))
        steps = []
        for name in self._members:
            with naming(self._place(name)):
                steps.append(stage(name, batch, origins))
        commit = in_sequence([step.commit for step in steps])
        dropped = sum(step.dropped for step in steps)
        return steps[0] if self._is_binding else Staged(len(batch), 0, commit, dropped)

    def _settle(self) -> None:
        for member in self._members.values():
            member._settle()

    def _check_compatible(self, other: Any, may_differ: tuple[str, ...] = ()) -> None:
        super()._check_compatible(other, may_differ)
        if self._members.keys() != other._members.keys():
            ours, theirs = list(self._members), list(other._members)
            raise IncompatibleError(f"cannot combine bundles: names differ, {ours} and {theirs}")

    def _plan_states(self, other: Self) -> Commit:
        steps = []
        for name, member in self._members.items():
            with naming(self._place(name)):
                steps.append(member._plan_merge(other._members[name]))
        return in_sequence(steps)

    def _remade(self, **changes: Any) -> Self:
        return self.empty()

    def _leaves_by_path(self) -> dict[Path, Sketch]:
        return {
            (name, *path): leaf
            for name, member in self._members.items()
            for path, leaf in leaves_by_path(member).items()
        }

    def _filled_leaves(self) -> set[Path]:
        members = self._members.items()
        return {(name, *path) for name, member in members for path in filled_leaves(member)}

    def _resize(self, models: Models) -> None:
        for name, member in self._members.items():
            resize(member, models_of_member(models, name))

    def _become(self, copy: Self) -> None:
        for ours, theirs in self._paired(copy):  # Each stays in place, since the user may hold it.
            become(ours, theirs)
        self._n = copy._n
        self._nulls = copy._nulls

    def _agrees(self, other: Self) -> bool:
        return all(ours._agrees(theirs) for ours, theirs in self._paired(other))

    def _holds_data(self) -> bool:
        return any(member._holds_data() for member in self._members.values())

    def _dump(self) -> dict[str, Any]:
        return {"members": {name: document_of(member) for name, member in self._members.items()}}

    def _load(self, state: Fields) -> None:
        members = state.child("members")
        names = state.get("members", dict)
        state.require(names and all(type(name) is str for name in names), "bad member names")
        self._members = {name: restore(members.child(name)) for name in names}


def unbound(sketch: Sketch) -> Any:
    """The sketch inside a binding, or any other sketch as it is."""
    is_binding = isinstance(sketch, Composite) and sketch._is_binding
    return parts(sketch)[0] if is_binding else sketch
