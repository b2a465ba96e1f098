"""All that is used of dask beyond its public interface. tests/dask/test_private.py pins it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from dask._collections import new_collection
from dask._task_spec import convert_legacy_graph
from dask.dataframe.dask_expr import _expr as expressions
from dask.dataframe.dask_expr.io.parquet import ReadParquet
from dask.task_spec import Alias, DataNode, Task

__all__ = ["expressions"]  # `pushdown.py` takes part in the optimiser through these classes.


def frame_of_expression(expression: Any) -> Any:
    return new_collection(expression)


def literal_values(expression: Any) -> list[Any] | None:
    """The values that `isin` was given, if an expression stands for such and they are at hand."""
    if not isinstance(expression, expressions._DelayedExpr):
        return None
    tasks = list(as_tasks(expression.obj.dask).values())
    is_data = len(tasks) == 1 and isinstance(tasks[0], DataNode)
    return list(tasks[0].value) if is_data and isinstance(tasks[0].value, np.ndarray) else None


def as_tasks(graph: Mapping[Any, Any]) -> dict[Any, Any]:
    """A graph with its tuples turned into `Task`s. Futures are left out."""
    return dict(convert_legacy_graph(dict(graph)))


def is_repeatable(task: Any) -> bool:
    """Whether a task can run again under another key: data and the steps of a shuffle cannot."""
    if not isinstance(task, Task | Alias) or task.key in task.dependencies or task.block_fusion:
        return False
    return not any("barrier-" in str(key) for key in task.dependencies)


def renamed(task: Any, key: Any, inputs: dict[Any, Any]) -> Any:
    """A task under another key, with some of its inputs under other keys too."""
    return task.substitute(inputs | {task.key: key}, key=key)


def empty_like(frame: Any) -> Any:
    """A pandas object with the columns and dtypes of a dask one. Its categories may be made up."""
    return frame._meta


def parquet_sources(frame: Any) -> list[tuple[list[Any], dict[str, Any]]]:
    """The paths and the storage options of each `read_parquet` that a dask DataFrame comes from."""
    return [
        (
            list(read.path) if isinstance(read.path, list) else [read.path],
            read.storage_options or {},
        )
        for read in frame.expr.find_operations(ReadParquet)
        if read.operand("filesystem") in (None, "fsspec", "arrow", "pyarrow")
    ]
