"""Connected components of an edge table."""

from functools import reduce
from typing import Any

import dask.config
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa

from mergeable.compose.frames import key_series
from mergeable.core import checks
from mergeable.core.errors import BadTypeError
from mergeable.dask.accessor.labels import common_dtype, in_dtype
from mergeable.dask.contraction import label_vertices
from mergeable.dask.frames import as_frame
from mergeable.dask.reduction import sketch_graph
from mergeable.dask.shuffling import later
from mergeable.graphs.forest import SpanningForest, labelled_vertices
from mergeable.ingest.batches import Reader
from mergeable.ingest.names import find_columns
from mergeable.jobs.inputs import Partitions
from mergeable.protocol.arguments import ColumnName, Values
from mergeable.tables.arrow import arrow_type, is_text
from mergeable.values.keys import Keys

_KEEP_OBJECTS = {"dataframe.convert-string": False}


def connected_components(
    ddf: dd.DataFrame,
    source: ColumnName,
    target: ColumnName,
    split_every: int = 8,
    *,
    split_out: int = 1,
    vertices: Values | None = None,
) -> dd.DataFrame:
    """A lazy dask DataFrame of each `vertex` and its `component`, from a DataFrame of edges.

    A component's label is its smallest vertex. `vertices` is a dask Series or a batch of further
    vertices; one that has no edge is a component by itself. If some of these columns are text, the
    values of the others are written as text too, so 2 and "2" are one vertex.

    The edges are read once. With `split_out=1` there is no shuffle, and the vertices must fit in
    one worker's memory. With more, the result has so many partitions and no worker holds all
    vertices; that takes rounds of shuffles, whose number depends on the data, so they are computed
    at once.

    >>> edges = dd.from_dict({"a": [1, 2, 7], "b": [2, 3, 8]}, npartitions=2)
    >>> connected_components(edges, "a", "b", vertices=[3, 9]).compute()["component"].tolist()
    [1, 1, 1, 7, 7, 9]
    """
    if not isinstance(ddf, dd.DataFrame):
        raise BadTypeError(f"expected a dask DataFrame of edges, not {type(ddf).__name__}")
    split_out = checks.integer("split_out", split_out, 1)
    find_columns([source, target], list(ddf.columns))
    tables = [(ddf[list(dict.fromkeys([source, target]))], source, target)]
    if vertices is not None:  # An edge from a vertex to itself makes it known, and joins nothing.
        tables.append((_as_series(vertices).to_frame("vertex"), "vertex", "vertex"))

    dtypes = [_value_dtype(frame[name]) for frame, *ends in tables for name in ends]
    text_dtypes = [dtype for dtype in dtypes if is_text(arrow_type(dtype))]
    dtype = text_dtypes[0] if text_dtypes else reduce(_common_dtype, dtypes)
    batches = [
        later(_edges, part, *ends, bool(text_dtypes))
        for frame, *ends in tables
        for part in frame.to_delayed()
    ]

    template = SpanningForest().on("source", "target")
    if split_out > 1:
        parts = [later(_frame, p, dtype) for p in label_vertices(batches, template, split_out)]
    else:
        graph, forest = sketch_graph(Partitions(batches), template, split_every)
        parts = [graph.result(graph.add(graph.name("label"), _labels, forest, dtype))]
    nothing = Keys.of_nulls(0)
    with dask.config.set(_KEEP_OBJECTS):
        return as_frame(parts, _frame((nothing, nothing), dtype))


def _as_series(vertices: Any) -> Any:
    if isinstance(vertices, dd.Index):
        return vertices.to_series()
    if isinstance(vertices, dd.Series):
        return vertices
    if isinstance(vertices, dd.DataFrame | pd.DataFrame):
        if len(vertices.columns) != 1:
            raise BadTypeError(f"vertices is one column, not {len(vertices.columns)}")
        return _as_series(vertices[vertices.columns[0]])
    if not isinstance(vertices, pd.Series):
        blocks = [batch.values.keys() for batch in Reader(vertices, {}).batches()]
        vertices = key_series(Keys.concatenate([Keys.of_nulls(0), *blocks]))
    with dask.config.set(_KEEP_OBJECTS):
        return dd.from_pandas(vertices.reset_index(drop=True), npartitions=1)


def _value_dtype(series: Any) -> Any:
    """The dtype of a column's values. dask calls unknown categories text, whatever they are."""
    if not isinstance(series.dtype, pd.CategoricalDtype):
        return series.dtype
    if series.cat.known:
        return series.dtype.categories.dtype
    for part in series.to_delayed():
        if len(categories := part.dtype.categories.compute()):
            break
    return categories.dtype


def _common_dtype(a: Any, b: Any) -> Any:
    """A dtype that holds the vertices of two columns without rounding any."""
    common = common_dtype(a, b)
    return np.dtype(object) if common.kind == "f" and {a.kind, b.kind} & set("iu") else common


def _edges(
    part: pd.DataFrame, source: ColumnName, target: ColumnName, as_text: bool
) -> dict[str, Any]:
    ends = {"source": part[source], "target": part[target]}
    return {role: _as_text(end) for role, end in ends.items()} if as_text else ends


def _as_text(vertices: Any) -> Any:
    if is_text(arrow_type(vertices.dtype)):
        return vertices
    try:
        return pa.array(vertices, from_pandas=True).cast(pa.large_string())
    except (pa.ArrowException, OverflowError) as error:
        raise BadTypeError(
            f"the vertices in {vertices.name!r} have the type {vertices.dtype}, and others are "
            f"text; give them one type ({error})"
        ) from None


def _labels(forest: SpanningForest, dtype: Any) -> pd.DataFrame:
    vertices, leaders = labelled_vertices(forest)
    return _frame((vertices, vertices.take(leaders)), dtype)


def _frame(labelled: tuple[Keys, Keys], dtype: Any) -> pd.DataFrame:
    vertices, labels = (in_dtype(key_series(keys), dtype) for keys in labelled)
    return pd.DataFrame({"vertex": vertices, "component": labels})
