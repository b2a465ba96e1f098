"""Sketch tables as dask DataFrames, in any number of partitions."""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa

from mergeable.core import checks
from mergeable.dask import shuffling
from mergeable.dask.frames import as_frame
from mergeable.dask.graph import Graph
from mergeable.dask.leftovers import refuse_leftovers
from mergeable.dask.schema import DaskInput, Dtypes, empty_frame, to_frame
from mergeable.dask.specimens import Specimens
from mergeable.files.parquet.parts import stamp
from mergeable.jobs.grouping import plan_grouping
from mergeable.jobs.parcels import Parcel, divided
from mergeable.jobs.tables import FAN_IN, Rollup, plan_aggregation, plan_rollup
from mergeable.protocol.sketch import Sketch
from mergeable.tables.grouping import GROUPING
from mergeable.tables.series import Names
from mergeable.tables.sheet import Sheet, roll_together

_SMALL_SHEET = 2**24  # A sheet of so few bytes merges with its neighbours before the shuffle.


def aggregate(
    data: Any,
    plan: Sketch,
    by: Any,
    split_every: int = FAN_IN,
    *,
    split_out: int = 1,
    **options: Any,
) -> Any:
    """A lazy dask DataFrame with a row for each key, and a cell for each member of the plan.

    Args:
        data: What `sketch` takes: a DataFrame, a Bag of records, `Delayed` batches or paths.
        plan: An empty `Bundle` of bound sketches. A lone sketch gives one column, "sketch".
        by: The name of a key column, or a list of them. Null keys form a group.
        split_every: How many neighbouring partitions are merged at a time.
        split_out: The partitions of the result. Above 1, no worker holds all keys, and the rows
            are in no particular order.
        options: For files, how to read them; see docs/files.md.

    Where the keys' types are not known, as in a Bag, the first partition is read at once.

    >>> import mergeable as mg
    >>> visits = dd.from_dict({"page": ["/", "/help", "/"], "user": [1, 1, 2]}, npartitions=2)
    >>> cube = aggregate(visits, mg.Bundle(users=mg.KMV().on("user")), by="page")
    >>> cube["users"].sketch.query("estimate").compute().tolist()
    [2.0, 1.0]
    """
    source = DaskInput(data, options)
    job, parts = plan_aggregation(source, plan, by)
    frames = _Frames(job, source.dtypes(job.schema))
    specimens = Specimens.of_plan(job.plan, data, parts)
    return _run(frames, parts.batches, specimens, split_every, split_out)


def rollup(
    data: Any,
    by: Any = None,
    columns: Any = None,
    split_every: int = FAN_IN,
    *,
    split_out: int = 1,
    formats: Any = None,
    **options: Any,
) -> Any:
    """Lazily merge the cells of the rows that have equal keys, or without `by`, of all rows.

    `columns` names the cells; by default, every binary column. `formats` is for foreign cells, as
    in `mergeable.tables.rollup`. The rest is as in `aggregate`.
    """
    if isinstance(data, dd.DataFrame):
        refuse_leftovers(data)
    source = DaskInput(data, options)
    job, parts = plan_rollup(source, by, columns, formats)
    frames = _Frames(job, source.dtypes(job.schema))
    specimens = Specimens.of_table(data, parts, job.formats)
    return _run(frames, parts.batches, specimens, split_every, split_out)


def grouping_sets(
    data: object,
    sets: Iterable[Names],
    columns: Names = None,
    *,
    split_out: int = 1,
    **options: Any,
) -> dd.DataFrame:
    """Lazily, as `mergeable.tables.grouping_sets`. The other arguments are as in `aggregate`.

    Keys of NumPy's integers and booleans get Arrow's dtypes, which can be null.
    """
    if isinstance(data, dd.DataFrame):
        refuse_leftovers(data)
    source = DaskInput(data, options)
    job, parts = plan_grouping(source, sets, columns)
    finest = source.dtypes(job.finest.schema)
    keys = {name: _nullable(finest.pop(name)) for name in job.sets.keys}
    frames = _Frames(job, keys | {GROUPING: np.dtype(np.int64)} | finest)
    return _run(frames, parts.batches, Specimens.of_table(data, parts, {}), FAN_IN, split_out)


def _nullable(dtype: Any) -> Any:
    lacks_nulls = isinstance(dtype, np.dtype) and dtype.kind in "iub"
    return pd.ArrowDtype(pa.from_numpy_dtype(dtype)) if lacks_nulls else dtype


@dataclass(frozen=True)
class _Frames:
    """The steps of a job that take or give a pandas frame, as dask's shuffle and result need."""

    job: Rollup
    dtypes: Dtypes

    def sent(self, batch: Any, index: int, count: int) -> tuple[Any, Sheet]:
        """What a partition sends by itself, and a small sheet for `sent_together`."""
        sheet, parcels = self.job.read(batch, index, count)
        if self.job.joins_neighbours() and sys.getsizeof(sheet) <= _SMALL_SHEET:
            return _addressed(parcels, index), sheet
        for parcel, part in zip(parcels, divided(sheet, count), strict=True):
            parcel.sheet = part
        return _addressed(parcels, index), Sheet.empty(sheet.cells)

    def sent_together(self, source: int, count: int, *sheets: Sheet) -> Any:
        parts = divided(roll_together(sheets), count)
        return _addressed(list(map(Parcel, parts)), source)

    def received(self, partition: Any, run: str, partition_info: Any = None) -> Any:
        """One partition of the result, from the parcels that were sent to it."""
        target = partition_info["number"]
        return self._frame(shuffling.opened(partition), run, target, sort=False)

    def finished(self, run: str, *parcels: Parcel) -> Any:
        """The whole result, from the last parcels of a tree."""
        return self._frame(parcels, run, 0, sort=True)

    def _frame(self, parcels: Sequence[Parcel], run: str, target: int, sort: bool) -> pd.DataFrame:
        frame = to_frame(self.job.table(parcels, target, sort), self.dtypes)
        frame.attrs = stamp(run, target)
        return frame


def _addressed(parcels: list[Parcel], source: int) -> Any:
    return shuffling.addressed([None if each.is_empty() else each for each in parcels], source)


def _first(pair: tuple[Any, Any], index: int) -> Any:
    return pair[0]


def _second(pair: tuple[Any, Any], index: int) -> Any:
    return pair[1]


def _run(
    frames: _Frames, batches: list[Any], specimens: Specimens, split_every: int, split_out: int
) -> Any:
    split_every = checks.integer("split_every", split_every, 2)
    split_out = checks.integer("split_out", split_out, 1)
    job = frames.job
    meta = specimens.attached_to(empty_frame(frames.dtypes))
    if split_out > 1 and not job.schema.by.names:  # The result is one row.
        return _run(frames, batches, specimens, split_every, 1).repartition(npartitions=split_out)
    graph = Graph(batches, "table", frames, split_out)
    run = graph.name("run").rpartition("-")[2]
    if not batches or (split_out == 1 and job.merges()):
        level = job.add_tree(graph, split_every)
        table = graph.result(graph.add(graph.name("finish"), frames.finished, run, *level))
        return as_frame([table], meta)
    parts = graph.each("sketch", frames.sent, graph.partitions, split_out)
    sources = graph.each("send", _first, parts)
    if job.joins_neighbours():
        sheets = graph.each("keep", _second, parts)
        name = graph.name("merge", split_every)
        for start in range(0, len(sheets), split_every):
            some = sheets[start : start + split_every]
            source = len(sources)
            sources.append(
                graph.add((name, source), frames.sent_together, source, split_out, *some)
            )
    received = shuffling.shuffled(graph.results(sources), split_out)
    result = received.map_partitions(frames.received, run, meta=meta, enforce_metadata=False)
    return result.clear_divisions()
