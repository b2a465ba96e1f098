"""A task graph under construction: passes over partitions, trees, and steps after them.

Nothing is fused, and the result is a plain `Delayed`, so it shares its inputs with whatever is
computed beside it. dask runs a task where its largest input is, so partitions stay put.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast

from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from dask.tokenize import tokenize

from mergeable.core.warning import FirstOnly, holding_warnings
from mergeable.dask.rereading import read_again

T = TypeVar("T", covariant=True)

if TYPE_CHECKING:

    class Lazy(Delayed, Generic[T]):
        """A plain `Delayed`, of which a type checker knows what it computes to."""

        def compute(self, **options: Any) -> T: ...

        def persist(self, **options: Any) -> "Lazy[T]": ...


class Graph:
    """Tasks are named `<verb>-<label>-<token>`, which the dashboard groups by verb and label."""

    def __init__(self, batches: Sequence[Delayed], label: str, *identity: Any) -> None:
        self.partitions = [TaskRef(batch.key) for batch in batches]
        self._token = tokenize([batch.key for batch in batches], *identity)
        self._batches = batches
        self._label = label
        self._inputs: list[Any] = list(batches)  # The tasks that are not yet in a layer read these.
        self._tasks: dict[Any, Any] = {}
        self._warnings = FirstOnly()

    def name(self, verb: str, *identity: Any) -> str:
        """A name for new tasks. `identity` is what they depend on, beyond earlier ones."""
        self._token = tokenize(self._token, verb, *identity)
        return f"{verb}-{self._label}-{self._token}"

    def add(self, key: Any, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        self._tasks[key] = Task(key, _warning_once, self._warnings, function, *arguments)
        return TaskRef(key)

    def each(
        self, verb: str, function: Callable[..., Any], parts: list[TaskRef], *shared: Any
    ) -> list[TaskRef]:
        """`function(partition, index, *shared)` for each partition."""
        name = self.name(verb)
        return [self.add((name, i), function, part, i, *shared) for i, part in enumerate(parts)]

    def tree(
        self, function: Callable[..., Any], level: list[TaskRef], fan_in: int
    ) -> list[TaskRef]:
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

    def partitions_after(self, first_pass: TaskRef) -> list[TaskRef]:
        """The partitions for another pass, made anew so that none stays in memory in between."""
        before = self.result(first_pass)
        again = read_again(self._batches, before, self.name("again").rpartition("-")[2])
        self._inputs = [before, *again]
        self._tasks = {}
        return [TaskRef(batch.key) for batch in again]

    def results(self, parts: list[TaskRef]) -> list[Delayed]:
        name = self.name("parts")
        graph = HighLevelGraph.from_collections(name, self._tasks, self._inputs)
        return [Delayed(part.key, graph, layer=name) for part in parts]

    def result(self, last: TaskRef) -> "Lazy[Any]":
        graph = HighLevelGraph.from_collections(last.key, self._tasks, self._inputs)  # type: ignore[arg-type]
        return cast("Lazy[Any]", Delayed(last.key, graph))


def _warning_once(warnings: FirstOnly, function: Callable[..., Any], *arguments: Any) -> Any:
    """Run one task. What all the partitions of a job would warn of is said for one of them."""
    with holding_warnings(warnings.warn):
        return function(*arguments)
