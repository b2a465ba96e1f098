"""`sketch`: the graph that builds a sketch for each partition and merges them in a tree."""

from typing import TYPE_CHECKING, Any

from dask.sizeof import sizeof
from dask.task_spec import TaskRef

from mergeable.compose.combinator import blank_like
from mergeable.compose.composite import unbound
from mergeable.dask.graph import Graph
from mergeable.dask.partitions import partitions_of
from mergeable.jobs.inputs import request_for
from mergeable.jobs.sketching import add_sketching
from mergeable.protocol.parts import become
from mergeable.protocol.sketch import S, Sketch

if TYPE_CHECKING:
    from mergeable.dask.graph import Lazy

sizeof.register(Sketch)(lambda sketch: sketch.nbytes)


def sketch(
    data: Any,
    template: S,
    split_every: int | None = None,
    *,
    sequential: bool = False,
    **options: Any,
) -> "Lazy[S]":
    """Sketch a dask collection, lazily. Returns a `Delayed` of the finished sketch.

    Args:
        data: A Bag, Series, DataFrame or Array, a list of `Delayed` batches, or file paths,
            folders, globs and fsspec URLs.
        template: An empty sketch, which is never changed. If it is bound to columns, only
            those are read, and the result is the sketch itself, without the binding.
        split_every: How many sketches each merge takes: by default 8, or 2 if there are groups.
        sequential: Pass one sketch through the partitions in order instead of merging. That
            gives up parallelism for the guarantee of a single stream.
        options: For files, how to read them; see docs/files.md.

    >>> import dask.bag, mergeable as mg
    >>> words = dask.bag.from_sequence(["a", "b", "a", "c"], npartitions=2)
    >>> sketch(words, mg.KMV()).compute().estimate()
    3.0
    """
    graph, last = sketch_graph(data, template, split_every, sequential=sequential, **options)
    return graph.result(last)


def sketch_graph(
    data: Any,
    template: Sketch,
    split_every: int | None = None,
    *,
    sequential: bool = False,
    start: Sketch | None = None,
    **options: Any,
) -> tuple[Graph, TaskRef]:
    """The graph of `sketch` and its last task, for algorithms that go on from there.

    With `start`, the sketch inside the template begins as a copy of that instead of empty.
    """
    root = blank_like(template)
    batches, column, _ = partitions_of(data, request_for(root), options)
    if start is not None:
        become(unbound(root), start.copy())
    graph = Graph(batches, type(unbound(root)).__name__.lower(), root, sequential)
    return graph, add_sketching(graph, root, split_every, sequential, column)
