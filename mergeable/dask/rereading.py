"""Partitions that more than one task reads: side by side, or in a later pass.

The tasks that are added here keep the name and the annotations of the user's own, so that they
run on the same workers, with the same retries and resources.
"""

import inspect
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import pyarrow as pa
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task, TaskRef
from dask.tokenize import tokenize

from mergeable.dask import private

_FEW_INPUTS = 4


def reusable(batch: Any) -> Any:
    """A partition that can be read twice, even if it was an iterator."""
    if not isinstance(batch, Iterator):
        return batch
    return pa.table(batch) if hasattr(batch, "__arrow_c_stream__") else list(batch)


def held(batch: Delayed) -> Delayed:
    """`reusable` of a batch, under a key that every sketch of that batch shares."""
    source = batch.dask
    if isinstance(source, HighLevelGraph):
        source = source.layers[batch.__dask_layers__()[0]]
    key = _renamed(batch.key, tokenize("held"))
    task = source.get(batch.key)
    # A generator cannot move between workers, so it is made in the task that reads it, if known.
    lazy = isinstance(task, Task) and inspect.isgeneratorfunction(task.func)
    tasks = {key: Task(key, reusable, task if lazy else TaskRef(batch.key))}
    name = f"held-{tokenize(batch.key)}"
    new = _layer_like(source, tasks, {key: batch.key})
    return Delayed(key, HighLevelGraph.from_collections(name, new, [batch]), layer=name)  # type: ignore[list-item]


def read_again(batches: Sequence[Delayed], after: Delayed, token: str) -> list[Delayed]:
    """The same batches from tasks of their own, none of which starts until `after` is done."""
    graph = HighLevelGraph.from_collections(f"again-{token}", {}, batches)  # type: ignore[arg-type]
    tasks = private.as_tasks(graph)
    new_keys = {key: _renamed(key, token) for key in _repeated(tasks, [b.key for b in batches])}

    def copied(key: Any) -> Any:
        inputs = {name: new_keys[name] for name in tasks[key].dependencies if name in new_keys}
        task = private.renamed(tasks[key], new_keys[key], inputs)
        return task if inputs else Task(task.key, _first, task, TaskRef(after.key))

    layers, needs = dict(after.dask.layers), dict(after.dask.dependencies)
    for name, layer in graph.layers.items():
        keys = [key for key in layer if key in new_keys]
        copies = {new_keys[key]: copied(key) for key in keys}
        layers[f"{name}-{token}"] = _layer_like(layer, copies, {new_keys[k]: k for k in keys})
        earlier = {f"{need}-{token}" for need in graph.dependencies[name]}
        needs[f"{name}-{token}"] = earlier | set(after.__dask_layers__())
    both = HighLevelGraph(layers, needs)
    top = f"again-{token}-{token}"
    return [Delayed(new_keys.get(batch.key, batch.key), both, layer=top) for batch in batches]


def _repeated(tasks: dict[Any, Any], keys: list[Any]) -> set[Any]:
    """The tasks that make each partition from a few inputs.

    What lies before those is shared between passes: data in the graph, futures, and shuffles,
    which would cost more to repeat than to keep.
    """
    found = set()
    pending = list(keys)
    while pending:
        key = pending.pop()
        if key not in found and private.is_repeatable(task := tasks.get(key)):
            found.add(key)
            inputs = task.dependencies  # type: ignore[union-attr]
            pending.extend(inputs if len(inputs) <= _FEW_INPUTS else ())
    return found


def _layer_like(model: Any, tasks: dict[Any, Any], old_keys: dict[Any, Any]) -> MaterializedLayer:
    """A layer with another's annotations. One that is a function of the key gets the old key."""
    annotations = {
        name: partial(_of_old_key, value, old_keys) if callable(value) else value
        for name, value in (getattr(model, "annotations", None) or {}).items()
    }
    return MaterializedLayer(tasks, annotations or None)


def _of_old_key(annotation: Callable[[Any], Any], old_keys: dict[Any, Any], key: Any) -> Any:
    return annotation(old_keys[key])


def _first(result: Any, awaited: Any) -> Any:
    return result


def _renamed(key: Any, token: str) -> Any:
    return (f"{key[0]}-{token}", *key[1:]) if isinstance(key, tuple) else f"{key}-{token}"
