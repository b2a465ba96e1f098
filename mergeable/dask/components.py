"""Connected components of an edge table."""

from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd

from mergeable.compose.frames import key_series
from mergeable.core import checks
from mergeable.core.errors import BadTypeError
from mergeable.dask.accessor.labels import in_dtype
from mergeable.dask.contraction import label_vertices
from mergeable.dask.partitions import partitions
from mergeable.dask.reduction import sketch_graph
from mergeable.dask.shuffling import later
from mergeable.graphs.forest import SpanningForest
from mergeable.ingest.columns import find_columns
from mergeable.values.keys import Keys


def connected_components(
    ddf: Any, source: Any, target: Any, split_every: int = 8, *, split_out: int = 1
) -> Any:
    """A lazy dask DataFrame of each `vertex` and its `component`, from a DataFrame of edges.

    A component's label is its smallest vertex. The edges are read once. With `split_out=1` there
    is no shuffle, and the vertices must fit in one worker's memory. With more, the result has so
    many partitions and no worker holds all vertices; that takes rounds of shuffles, whose number
    depends on the data, so they are computed at once.

    >>> edges = dd.from_dict({"a": [1, 2, 7], "b": [2, 3, 8]}, npartitions=2)
    >>> connected_components(edges, "a", "b").compute()["component"].tolist()
    [1, 1, 1, 7, 7]
    """
    if not isinstance(ddf, dd.DataFrame):
        raise BadTypeError(f"expected a dask DataFrame of edges, not {type(ddf).__name__}")
    template = SpanningForest().on(source, target)
    find_columns([source, target], list(ddf.columns))
    dtype = _vertex_dtype(ddf.dtypes[source], ddf.dtypes[target])
    if checks.integer("split_out", split_out, 1) > 1:
        labelled = label_vertices(partitions(ddf, template, {}).batches, template, split_out)
        parts = [later(_frame, part, dtype) for part in labelled]
    else:
        graph, forest = sketch_graph(ddf, template, split_every)
        parts = [graph.result(graph.add(graph.name("label"), _labels, forest, dtype))]
    nothing = Keys.of_nulls(0)
    return dd.from_delayed(parts, _frame((nothing, nothing), dtype), verify_meta=False)


def _vertex_dtype(*dtypes: Any) -> Any:
    """A dtype that holds the vertices of both columns without rounding any."""
    a, b = (getattr(getattr(dtype, "categories", None), "dtype", dtype) for dtype in dtypes)
    if a == b:
        return a
    common = pd.concat([pd.Series(dtype=a), pd.Series(dtype=b)]).dtype
    return np.dtype(object) if common.kind == "f" and {a.kind, b.kind} & set("iu") else common


def _labels(forest: SpanningForest, dtype: Any) -> Any:
    order, leaders = forest._leaders()
    vertices = forest._vertices.keys().take(order)
    return _frame((vertices, vertices.take(leaders)), dtype)


def _frame(labelled: tuple[Keys, Keys], dtype: Any) -> Any:
    vertices, labels = (in_dtype(key_series(keys), dtype) for keys in labelled)
    return pd.DataFrame({"vertex": vertices, "component": labels})
