"""A dask graph under construction: passes over partitions, trees, and steps after them.

Nothing is fused, and the result is a plain `Delayed`, so it shares its inputs with whatever is
computed beside it. dask runs a task where its largest input is, so partitions stay put.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast

from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from dask.tokenize import tokenize

from mergeable.dask.rereading import read_again
from mergeable.jobs.graph import Step, TaskGraph

T = TypeVar("T", covariant=True)

if TYPE_CHECKING:

    class Lazy(Delayed, Generic[T]):
        """A plain `Delayed`, of which a type checker knows what it computes to."""

        def compute(self, **options: Any) -> T: ...

        def persist(self, **options: Any) -> "Lazy[T]": ...


class Graph(TaskGraph[TaskRef]):
    """Tasks are named `<verb>-<label>-<token>`, which the dashboard groups by verb and label."""

    def __init__(self, batches: Sequence[Delayed], label: str, *identity: Any) -> None:
        super().__init__([TaskRef(batch.key) for batch in batches])
        self._token = tokenize([batch.key for batch in batches], *identity)
        self._batches = batches
        self._label = label
        self._inputs: list[Any] = list(batches)  # The tasks that are not yet in a layer read these.
        self._tasks: dict[Any, Any] = {}

    def name(self, verb: str, *identity: Any) -> str:
        self._token = tokenize(self._token, verb, *identity)
        return f"{verb}-{self._label}-{self._token}"

    def _add_task(self, key: Any, function: Step, *arguments: Any) -> TaskRef:
        self._tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def partitions_after(self, first_pass: TaskRef) -> list[TaskRef]:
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
