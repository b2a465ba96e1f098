"""Sketches that are made of other sketches, and how to look inside one.

The combinators in `compose` derive from `HasParts`. Any other sketch is a leaf.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import TYPE_CHECKING, Any, Self

if TYPE_CHECKING:
    from mergeable.codec.fields import Fields
    from mergeable.ingest.sources import Names
    from mergeable.protocol.sizes import Models, Path
    from mergeable.protocol.sketch import Sketch
    from mergeable.protocol.steps import Commit


class HasParts:
    """What a combinator must say for itself, where the protocol has a plain rule for a leaf.

    Each method is called by the function of `protocol` that has the same name.
    """

    # This says whether each part is merged as a sketch of its own, and so sees to its own size.
    _parts_merge_alone = False

    @abstractmethod
    def _parts(self) -> list[Sketch]:
        """The sketches that it is made of. Where it makes many, the template stands in."""

    def _named_columns(self) -> list[Any]:
        """The columns of a table that it names, whether or not it reads whole rows too."""
        return list(dict.fromkeys(name for part in self._parts() for name in named_columns(part)))

    def _read_columns(self) -> Names:
        """The columns that it reads from a table, or None for all."""
        reads_whole_rows = any(read_columns(part) is None for part in self._parts())
        return None if reads_whole_rows else self._named_columns()

    @abstractmethod
    def _block_rows(self) -> int:
        """How many rows are best taken in at a time."""

    @abstractmethod
    def _leaves_by_path(self) -> dict[Path, Sketch]:
        """The sketches that finally get the values."""

    @abstractmethod
    def _filled_leaves(self) -> set[Path]:
        """The leaves that hold values, in some group or pane."""

    @abstractmethod
    def _resize(self, models: Models) -> None:
        """Give each leaf that has a model that model's sizes."""

    @abstractmethod
    def _plan_states(self, other: Self) -> Commit:
        """Check a merge of the two states, and return the step that makes it."""

    @abstractmethod
    def _become(self, copy: Self) -> None:
        """Take over the state of a copy that will not be used again."""

    @abstractmethod
    def _remade(self, **changes: Any) -> Self:
        """An empty combinator with these parameters, but for the changes."""

    @abstractmethod
    def _arguments(self) -> str:
        """Its arguments, as a user would write them."""

    @abstractmethod
    def _overview(self) -> dict[str, Any]:
        """What a notebook shows."""

    @classmethod
    @abstractmethod
    def _blank(cls, document: Fields) -> Self:
        """The combinator that a stored document describes, before its state is loaded."""


def parts(sketch: Sketch) -> list[Sketch]:
    return sketch._parts() if isinstance(sketch, HasParts) else []


def walk(sketch: Sketch) -> list[Any]:
    """A sketch, its parts, and theirs in turn."""
    return [sketch, *(each for part in parts(sketch) for each in walk(part))]


def leaves(sketch: Sketch) -> list[Sketch]:
    """The sketches that finally get the values."""
    return [part for part in walk(sketch) if not isinstance(part, HasParts)]


def named_columns(sketch: Sketch) -> list[Any]:
    return sketch._named_columns() if isinstance(sketch, HasParts) else []


def read_columns(sketch: Sketch) -> Names:
    return sketch._read_columns() if isinstance(sketch, HasParts) else None


def become(sketch: Sketch, copy: Sketch) -> None:
    """Take over the state of a copy that will not be used again."""
    if isinstance(sketch, HasParts):
        sketch._become(copy)  # type: ignore[arg-type]
    else:
        sketch.__dict__ = copy.__dict__
