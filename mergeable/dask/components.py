"""Connected components of an edge table."""

from typing import Any

import dask.dataframe as dd
import pandas as pd

from mergeable.core.errors import BadTypeError
from mergeable.dask.reduction import sketch_graph
from mergeable.graphs.forest import SpanningForest


def connected_components(ddf: Any, source: Any, target: Any, split_every: int = 8) -> Any:
    """A lazy dask DataFrame of each `vertex` and its `component`, from a DataFrame of edges.

    A component's label is its smallest vertex. The edges are read once, with no shuffle; the
    vertices must fit in one worker's memory, and the result has one partition.

    >>> edges = dd.from_dict({"a": [1, 2, 7], "b": [2, 3, 8]}, npartitions=2)
    >>> connected_components(edges, "a", "b").compute()["component"].tolist()
    [1, 1, 1, 7, 7]
    """
    if not isinstance(ddf, dd.DataFrame):
        raise BadTypeError(f"expected a dask DataFrame of edges, not {type(ddf).__name__}")
    graph, forest = sketch_graph(ddf, SpanningForest().on(source, target), split_every)
    meta = _frame(pd.Series(dtype=_vertex_dtype(ddf.dtypes[source], ddf.dtypes[target])), [])
    lazy = graph.result(graph.add(graph.name("label"), _labels, forest, meta["vertex"].dtype))
    return dd.from_delayed([lazy], meta, verify_meta=False)


def _vertex_dtype(*dtypes: Any) -> Any:
    """A dtype that holds the vertices of both columns without rounding any."""
    a, b = (getattr(getattr(dtype, "categories", None), "dtype", dtype) for dtype in dtypes)
    if a == b:
        return a
    common = pd.concat([pd.Series(dtype=a), pd.Series(dtype=b)]).dtype
    return object if common.kind == "f" and {a.kind, b.kind} & set("iu") else common


def _labels(forest: SpanningForest, dtype: Any) -> Any:
    order, leaders = forest._leaders()
    return _frame(pd.Series(forest._vertices.keys().take(order).to_list(), dtype=dtype), leaders)


def _frame(vertices: Any, leaders: Any) -> Any:
    labels = vertices.take(leaders).reset_index(drop=True)
    return pd.DataFrame({"vertex": vertices, "component": labels})
