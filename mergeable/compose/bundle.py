"""Bundle: several sketches fed from one pass."""

from collections.abc import Iterator
from typing import Any, Self

from mergeable.codec.fields import Fields
from mergeable.compose.combinator import blank_like
from mergeable.compose.composite import Composite, unbound
from mergeable.core.errors import BadValueError, MissingError, naming
from mergeable.core.turns import in_turn
from mergeable.protocol.showing import overview
from mergeable.protocol.sketch import Sketch


class Bundle(Composite):
    """Feeds several sketches from one pass over the data. `bundle[name]` is the sketch.

    Each member is an empty sketch, usually bound to columns with `on`; one that is not bound
    gets whole rows. If any member refuses a batch, none of them takes it. `n` counts rows.

    >>> from mergeable import KMV, MisraGries
    >>> plan = Bundle(users=KMV().on("user"), pages=MisraGries().on("page"))
    >>> plan = plan.update({"user": [1, 2, 1], "page": ["/", "/", "/help"]})
    >>> plan["users"].estimate(), plan["pages"].top(1)[0].item
    (2.0, '/')
    """

    def __init__(self, /, **members: Sketch) -> None:
        if not members:
            raise BadValueError("a Bundle needs at least one sketch, given as name=sketch")
        self._members = {}
        for name, member in members.items():
            with naming(self._place(name)):
                self._members[name] = blank_like(member)

    def __getitem__(self, name: str) -> Any:
        if name not in self._members:
            raise MissingError(f"no sketch named {name!r}; the bundle has {list(self._members)}")
        return unbound(self._members[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    def keys(self) -> list[str]:
        """The members' names."""
        return list(self._members)

    def values(self) -> list[Any]:
        """The sketches."""
        return [self[name] for name in self]

    def items(self) -> list[tuple[str, Any]]:
        """Each name with its sketch."""
        return [(name, self[name]) for name in self]

    @in_turn
    def __repr__(self) -> str:
        lines = (
            f"{name}={member!r},".replace("\n", "\n    ") for name, member in self._members.items()
        )
        return "Bundle(\n    " + "\n    ".join(lines) + "\n)"

    def _overview(self) -> dict[str, Any]:
        return {name: overview(member) for name, member in self._members.items()}

    def _arguments(self) -> str:
        return ""

    def _place(self, name: str) -> str:
        return f"sketch {name!r}"

    def _parameters(self) -> dict[str, Any]:
        return {}

    @classmethod
    def _blank(cls, document: Fields) -> Self:
        document.require(not document.get("parameters", dict), "a bundle has no parameters")
        return cls.__new__(cls)


def filled_bundle(members: dict[str, Any], rows: int) -> Bundle:
    """A bundle around sketches that have taken so many rows already."""
    bundle = Bundle.__new__(Bundle)
    bundle._members = members
    bundle._n = rows
    return bundle


def bound_members(bundle: Bundle) -> dict[str, Any]:
    """A bundle's own members, each with its binding."""
    return dict(bundle._members)
