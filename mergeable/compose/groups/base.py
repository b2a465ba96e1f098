"""`Groups`: what `Grouped` and sketch tables need of the sketches of many groups."""

from abc import ABC, abstractmethod
from typing import Any, Self

from mergeable.codec.fields import Fields
from mergeable.core.arrays import Array
from mergeable.engine.runs import Runs
from mergeable.engine.tags import Tags
from mergeable.ingest.batches import Batch
from mergeable.protocol.sizes import Models, Path
from mergeable.protocol.steps import Commit, Staged


class Groups(ABC):
    """The caller keeps the keys and numbers the groups. In a merge, the rows of `runs` are the
    other's groups, each with the number of the group here that it goes into.
    """

    template: Any  # Every group starts as this empty sketch.

    @abstractmethod
    def __len__(self) -> int: ...

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @abstractmethod
    def grow(self, identities: Array) -> None:
        """Add empty groups. A group's random stream follows from its identity, its key's hash."""

    @abstractmethod
    def truncate(self, count: int) -> None:
        """Take off the last groups, which must still be empty."""

    @abstractmethod
    def stage(self, runs: Runs, batch: Batch) -> Staged: ...

    @abstractmethod
    def settle(self) -> None:
        """Tidy up after the last batch of an update, or after a merge."""

    @abstractmethod
    def plan_merge(self, runs: Runs, other: Self) -> Commit:
        """Check a merge, and return the step that makes it, which cannot fail."""

    @abstractmethod
    def filled_leaves(self) -> set[Path]:
        """The leaves of the template that hold values in some group."""

    @abstractmethod
    def shrink_to(self, models: Models) -> None:
        """Give the template and all groups the models' sizes. This is done to a private copy."""

    def tags(self) -> list[Tags[Any]]:
        """What may keep two groups from merging, such as the types of their values."""
        return []

    def late_rows(self, other: Self) -> int:
        """How many of another's rows are all too old for the clock here."""
        return 0

    @abstractmethod
    def counts(self) -> tuple[Array, Array]:
        """Each group's `n` and `nulls`."""

    def answer(self, name: str, *arguments: Any) -> Any:
        """A query's answer for all groups at once, or None if only each sketch can give it."""
        return self.counts()[name == "nulls"] if name in ("n", "nulls") and not arguments else None

    @abstractmethod
    def sketch(self, group: int) -> Any:
        """A copy of one group's sketch."""

    @abstractmethod
    def put(self, group: int, sketch: Any) -> None:
        """Fill an empty group from a sketch that is not used again."""

    @abstractmethod
    def dump(self, order: Array) -> dict[str, Any]:
        """All groups in the given order, for storing."""

    @abstractmethod
    def load(self, state: Fields) -> None:
        """Fill all groups, which are empty, from what `dump` gave."""
