"""Delayed pandas frames as a dask DataFrame.

A dask DataFrame drops the annotations of the tasks that it is made from. So a task that was given
`retries` does its retrying itself, and the user hears of restrictions that cannot be kept.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import dask.dataframe as dd
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from mergeable.core.warning import warn
from mergeable.dask import private

_RESTRICTIONS = ("workers", "resources", "executor")


def as_frame(parts: Sequence[Delayed], meta: Any) -> Any:
    """A DataFrame with a partition for each part."""
    graphs = {id(part.dask): part.dask for part in parts}
    graph = HighLevelGraph.merge(*graphs.values())
    annotations = {name for layer in graph.layers.values() for name in layer.annotations or ()}
    if lost := [name for name in _RESTRICTIONS if name in annotations]:
        warn(
            f"a dask DataFrame cannot keep the annotation {lost[0]!r} of its input; to have it "
            "hold, persist the input first"
        )
    if "retries" in annotations:
        graph = _retrying(graph)
        parts = [Delayed(part.key, graph, layer=part.__dask_layers__()[0]) for part in parts]
    return dd.from_delayed(list(parts), meta, verify_meta=False)


def _retrying(graph: HighLevelGraph) -> HighLevelGraph:
    """The same graph, in which each task that has `retries` tries that many more times."""
    tasks = private.as_tasks(graph)
    layers: dict[str, Any] = dict(graph.layers)
    for name, layer in graph.layers.items():
        if retries := (layer.annotations or {}).get("retries"):
            layers[name] = dict(layer)
            for key in filter(lambda key: isinstance(tasks.get(key), Task), layer):
                attempts = _Attempts(tasks[key], retries(key) if callable(retries) else retries)
                layers[name][key] = Task(key, attempts, *map(TaskRef, attempts.inputs))
    return HighLevelGraph(layers, graph.dependencies)


class _Attempts:
    """Runs a task until it succeeds, or has no retries left."""

    def __init__(self, task: Any, retries: int) -> None:
        self.inputs = sorted(task.dependencies, key=str)
        self._task = task
        self._retries = retries

    def __call__(self, *values: Any) -> Any:
        inputs = dict(zip(self.inputs, values, strict=True))
        for _ in range(self._retries):
            with suppress(Exception):
                return self._task(inputs)
        return self._task(inputs)
