"""Any dask collection as a list of delayed batches, holding only the columns that are needed."""

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import dask.array as da
import dask.bag as db
import dask.dataframe as dd
from dask.delayed import Delayed, delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from dask.tokenize import tokenize

from mergeable.core.errors import BadTypeError, BadValueError
from mergeable.dask.private import empty_like
from mergeable.dask.rereading import held, reusable
from mergeable.files.options import Options
from mergeable.files.paths import find_files
from mergeable.files.pieces import Files, Piece
from mergeable.files.reader import Request
from mergeable.ingest.names import find_columns, not_a_table
from mergeable.jobs.inputs import Partitions


def partitions_of(data: Any, request: Request, options: Mapping[str, Any]) -> Partitions:
    """The partitions of `data`. A missing column is an error here, before anything runs."""
    if isinstance(data, Partitions):
        return data
    parts = data if isinstance(data, list | tuple) else [data]
    if parts and all(isinstance(part, str | os.PathLike) for part in parts):
        reading = Options.of(options)
        data = Files(find_files(parts, reading.storage_options), reading)
    if isinstance(data, Files):
        return _of_files(data, request)
    if options:
        raise BadTypeError(f"unknown argument {next(iter(options))!r}; such options are for files")
    names = list(request.columns)
    if isinstance(data, dd.Series) and not names:
        return Partitions(_frames(data, request), data.name)
    if isinstance(data, dd.Series | dd.DataFrame):
        frame = data.to_frame() if isinstance(data, dd.Series) else data
        find_columns(names, list(frame.columns))
        # The columns are selected in one step, and before to_delayed(), which optimises at once.
        # Only then does the selection reach the Parquet reader.
        return Partitions(_frames(frame if request.whole_rows else frame[names], request))
    if isinstance(data, da.Array):
        return Partitions(_array_blocks(data, names))
    if isinstance(data, db.Bag):
        return Partitions(_delayed(data.map_partitions(reusable)))
    for part in parts:
        if not isinstance(part, Delayed) and type(part).__name__ != "Future":
            raise BadTypeError(
                "expected a dask Bag, Series, DataFrame or Array, Delayed batches or paths, "
                f"but got {type(part).__name__}; for data in memory, call the sketch's update()"
            )
    return Partitions([held(delayed(part)) for part in parts])


def _of_files(files: Files, request: Request) -> Partitions:
    """A partition for each piece of the files."""
    pieces = files.pieces(request)
    name = f"read-{tokenize(files.identity(), repr(request))}"
    tasks = {
        (name, index): Task((name, index), Piece, piece.reader, piece.span)
        for index, piece in enumerate(pieces)
    }
    graph = HighLevelGraph.from_collections(name, tasks)  # type: ignore[arg-type]
    batches = [Delayed(key, graph, layer=name) for key in tasks]
    return Partitions(batches, readers=[piece.reader for piece in pieces])


def _frames(data: Any, request: Request) -> list[Delayed]:
    if request.exact_types:
        dtypes = [data.dtype] if data.ndim == 1 else list(data.dtypes)
        meta = empty_like(data)
        data = data.map_partitions(_as_declared, dtypes, meta=meta, enforce_metadata=False)
    return list(data.to_delayed())


def _as_declared(part: Any, dtypes: list[Any]) -> Any:
    """A partition with a null has floats where dask says integers. Some hashes tell them apart."""
    if part.ndim == 2:
        part = part.copy(deep=False)
        for place, dtype in enumerate(dtypes):
            part.isetitem(place, _as_declared(part.iloc[:, place], [dtype]))
    elif dtypes[0].kind in "iu" and part.dtype.kind == "f":
        with suppress(TypeError, ValueError):  # The floats may not be whole.
            return part.astype(f"{'U' if dtypes[0].kind == 'u' else ''}Int{8 * dtypes[0].itemsize}")
    return part


def _array_blocks(array: Any, names: list[Any]) -> list[Delayed]:
    if array.ndim not in (1, 2):
        raise BadValueError(f"an array of values has one or two dimensions, not {array.ndim}")
    if array.ndim == 2:
        find_columns(names, range(array.shape[1]))
    elif array.dtype.names is not None:
        find_columns(names, array.dtype.names)
    elif names and array.dtype != object:
        raise not_a_table(names)
    if array.ndim == 2 and array.numblocks[1] > 1:
        array = array.rechunk({1: -1})  # A row must not be split between blocks.
    return _delayed(array)


def _delayed(collection: Any) -> list[Delayed]:
    """A Bag's or an Array's partitions. Optimising those loses annotations, and lets go of the
    futures of a persisted one, so that the cluster forgets the data.
    """
    graph = collection.dask
    annotated = any(layer.annotations for layer in graph.layers.values())
    parts = collection.to_delayed(optimize_graph=not annotated)
    parts = list(parts.ravel()) if isinstance(collection, da.Array) else parts
    futures = {
        key: value
        for layer in graph.layers.values()
        if layer.is_materialized()
        for key, value in layer.items()
        if isinstance(value, TaskRef) and value.key == key
    }
    if annotated or not futures:
        return list(parts)
    name = f"persisted-{collection.name}"
    kept = HighLevelGraph.from_collections(name, dict(parts[0].dask) | futures)
    return [Delayed(part.key, kept, layer=name) for part in parts]
