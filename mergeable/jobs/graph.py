"""A graph of tasks under construction, whatever will run it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from mergeable.core.warning import FirstOnly, holding_warnings

Ref = TypeVar("Ref")  # As a task's argument, this stands for the result of another task.
Step = Callable[..., Any]


class TaskGraph(ABC, Generic[Ref]):
    def __init__(self, partitions: list[Ref]) -> None:
        self.partitions = partitions
        self._warnings = FirstOnly()

    @abstractmethod
    def name(self, verb: str, *identity: Any) -> str:
        """A name for new tasks. `identity` is what they depend on, beyond earlier ones."""

    @abstractmethod
    def partitions_after(self, first_pass: Ref) -> list[Ref]:
        """The partitions for another pass, made anew so that none stays in memory in between."""

    @abstractmethod
    def _add_task(self, key: Any, function: Step, *arguments: Any) -> Ref: ...

    def add(self, key: Any, function: Step, *arguments: Any) -> Ref:
        return self._add_task(key, _warning_once, self._warnings, function, *arguments)

    def each(self, verb: str, function: Step, parts: list[Ref], *shared: Any) -> list[Ref]:
        """`function(partition, index, *shared)` for each partition."""
        name = self.name(verb)
        return [self.add((name, i), function, part, i, *shared) for i, part in enumerate(parts)]

    def tree(self, function: Step, level: list[Ref], fan_in: int) -> list[Ref]:
        """Combine neighbours, keeping their order, until at most `fan_in` results are left."""
        name = self.name("merge", fan_in)
        height = 0
        while len(level) > fan_in:
            height += 1
            level = [
                self.add((name, height, i), function, *level[start : start + fan_in])
                for i, start in enumerate(range(0, len(level), fan_in))
            ]
        return level


def _warning_once(warnings: FirstOnly, function: Step, *arguments: Any) -> Any:
    """Run one task. What all the partitions of a job would warn of is said for one of them."""
    with holding_warnings(warnings.warn):
        return function(*arguments)
