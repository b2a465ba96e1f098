"""What combinators with a fixed set of members share: every step goes to each member."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, Self

from mergeable.core.errors import IncompatibleError, naming
from mergeable.core.fields import Fields
from mergeable.core.state import State, restore
from mergeable.core.turns import in_turn
from mergeable.ingest.blocks import Block
from mergeable.protocol.sketch import MergeKind, Sketch, Timing

_STRICTEST_FIRST: tuple[MergeKind, ...] = ("sequential", "ordered", "commutative")


class Composite(Sketch):
    """A sketch whose state is its named members."""

    _members: dict[str, Sketch]
    _is_binding = False

    @abstractmethod
    def _place(self, name: str) -> str:
        """How an error message refers to a member."""

    def _exposed(self) -> Iterable[Sketch]:
        return self._members.values()

    def _start_after(self, counts: Iterator[int]) -> None:
        for member in self._members.values():
            member._start_after(counts)

    def _merge_kind(self, timing: Timing) -> MergeKind:
        kinds = {member._merge_kind(timing) for member in self._members.values()}
        return next(kind for kind in _STRICTEST_FIRST if kind in kinds)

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
        vars(twin).update(vars(self), _members=members, _n=0, _nulls=0)
        return twin

    def _fields(self) -> list[Any]:
        return list(dict.fromkeys(name for m in self._members.values() for name in m._fields()))

    def _timers(self) -> list[Any]:
        return [timer for member in self._members.values() for timer in member._timers()]

    def _leaves(self) -> list[Sketch]:
        return [leaf for member in self._members.values() for leaf in member._leaves()]

    def _block_rows(self) -> int:
        return max(member._block_rows() for member in self._members.values())

    def _fold(self, block: Block) -> None:
        raise AssertionError("a combinator stages its members instead")

    def _settle(self) -> None:
        for member in self._members.values():
            member._settle()

    def _check_other(self, other: Self) -> None:
        if self._members.keys() != other._members.keys():
            ours, theirs = list(self._members), list(other._members)
            raise IncompatibleError(f"cannot combine bundles: names differ, {ours} and {theirs}")
        for name, member in self._members.items():
            with naming(self._place(name)):
                member._check_merge(other._members[name])

    def _merge(self, other: Self) -> None:
        for name, member in self._members.items():
            member._absorb(other._members[name])

    def _become(self, other: Self) -> None:
        for name, member in self._members.items():  # in place: the user may hold a member
            member._become(other._members[name])
        self._n, self._nulls = other._n, other._nulls

    def _agrees(self, other: Self) -> bool:
        return all(member._agrees(other._members[name]) for name, member in self._members.items())

    def _holds_data(self) -> bool:
        return any(member._holds_data() for member in self._members.values())

    def _classes(self) -> tuple[type[State], ...]:
        return type(self), *(cls for member in self._members.values() for cls in member._classes())

    def _dump(self) -> dict[str, Any]:
        return {"members": {name: member._document() for name, member in self._members.items()}}

    def _load(self, state: Fields) -> None:
        members, names = state.child("members"), state.get("members", dict)
        state.require(names and all(type(name) is str for name in names), "bad member names")
        self._members = {name: restore(members.child(name)) for name in names}


def unbound(sketch: Sketch) -> Any:
    """The sketch inside a binding, or any other sketch as it is."""
    return (
        sketch._members["sketch"]
        if isinstance(sketch, Composite) and sketch._is_binding
        else sketch
    )
