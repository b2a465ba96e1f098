"""`aggregate` and `rollup`: sketch tables as dask DataFrames, in any number of partitions."""

import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import groupby
from operator import itemgetter
from typing import Any

import dask.dataframe as dd
import numpy as np

from mergeable.compose.combinator import merge_kind
from mergeable.compose.composite import unbound
from mergeable.compose.groups.keyed import key_hashes
from mergeable.core import checks
from mergeable.core.arrays import Array
from mergeable.core.errors import MissingError, SketchError, naming
from mergeable.dask import shuffling
from mergeable.dask.describing import describe
from mergeable.dask.files import request_for
from mergeable.dask.frames import as_frame
from mergeable.dask.graph import Graph
from mergeable.dask.leftovers import refuse_leftovers
from mergeable.dask.partitions import origin, partitions_of
from mergeable.dask.reduction import common_absences
from mergeable.dask.schema import Schema
from mergeable.dask.specimens import Specimens
from mergeable.files.notes import Notes
from mergeable.files.parquet.parts import stamp
from mergeable.files.reader import Request
from mergeable.ingest.batches import Reader
from mergeable.ingest.columns import Column, joined
from mergeable.protocol.parts import read_columns
from mergeable.protocol.sketch import Sketch
from mergeable.tables.building import Builder, as_plan, blank_cells, timed_members
from mergeable.tables.keys import KeyColumns
from mergeable.tables.reading import SheetReader
from mergeable.tables.sheet import (
    Formats,
    Sheet,
    column_formats,
    column_names,
    require_distinct,
    require_formatted,
    roll_together,
)
from mergeable.values.keys import Keys

_BLOCK_ROWS = 2**20
_WORTH_A_SKETCH = 8  # With fewer rows than this for each key, the rows themselves are sent.
_SMALL_SHEET = 2**24  # A sheet of so few bytes merges with its neighbours before the shuffle.


def aggregate(
    data: Any, plan: Sketch, by: Any, split_every: int = 4, *, split_out: int = 1, **options: Any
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
    by = column_names("by", by)
    plan = as_plan(plan, by)
    request = request_for(plan)
    request.columns = Builder(plan, KeyColumns(tuple(by))).fields
    parts = partitions_of(data, request, options)
    job = _Aggregation(describe(data, parts, by, list(unbound(plan))), plan, len(parts.batches))
    return _run(job, parts.batches, Specimens.of_plan(plan, data, parts), split_every, split_out)


def rollup(
    data: Any,
    by: Any = None,
    columns: Any = None,
    split_every: int = 4,
    *,
    split_out: int = 1,
    formats: Any = None,
    **options: Any,
) -> Any:
    """Lazily merge the cells of the rows that have equal keys, or without `by`, of all rows.

    `columns` names the cells; by default, every binary column. `formats` is for foreign cells, as
    in `mergeable.tables.rollup`. The rest is as in `aggregate`.
    """
    by, names = column_names("by", by), column_names("columns", columns)
    require_distinct(by, names)
    if isinstance(data, dd.DataFrame):
        refuse_leftovers(data)
    parts = partitions_of(data, Request([*by, *names], whole_rows=not names), options)
    foreign = column_formats(formats)
    schema = describe(data, parts, by, names, tuple(foreign))
    require_formatted(foreign, schema.columns)
    if not names:  # Now that the columns are known, no other need be read.
        parts = partitions_of(data, Request([*by, *schema.columns]), options)
    job = _Rollup(schema, formats=foreign, wants_all=not names)
    specimens = Specimens.of_table(data, parts, foreign)
    return _run(job, parts.batches, specimens, split_every, split_out)


@dataclass
class _Parcel:
    """What some partitions have for one partition of the result."""

    sheet: Sheet
    rows: list[tuple[str, Column]] = field(default_factory=list)  # Each comes with its origin.
    # The fields that all its records lack, which is an error if all the data does. None if empty.
    absent: dict[Any, MissingError] | None = None

    def __sizeof__(self) -> int:
        return self.sheet.__sizeof__()

    def is_empty(self) -> bool:
        return not (len(self.sheet) or self.sheet.clocks or self.rows or self.absent is not None)


def _addressed(parcels: list[_Parcel], source: int) -> Any:
    return shuffling.addressed([None if each.is_empty() else each for each in parcels], source)


@dataclass(frozen=True)
class _Rollup:
    schema: Schema
    formats: Formats = field(default_factory=dict, kw_only=True)
    wants_all: bool = field(default=False, kw_only=True)  # Whether the user named no columns.

    def merges(self) -> bool:
        return True

    def read(self, batch: Any, index: int, count: int) -> tuple[Sheet, list[_Parcel]]:
        """A partition's sketches, and a parcel of all else that it has for each target."""
        names = self.schema.columns
        reader = SheetReader(self.schema.by, names, self.formats, index, selects=False)
        sheet = reader.rolled_up(batch)
        if self.wants_all and reader.left_out:
            Notes().say(
                f"column {reader.left_out[0]!r} is left out, since the first partitions have no "
                "cells in it; name all the columns of cells with columns="
            )
        parcels = [_Parcel(Sheet.empty(names)) for _ in range(count)]
        parcels[0].absent = None if self.wants_all else reader.absent  # One target hears from all.
        return sheet, parcels

    def blanks(self) -> dict[Any, Keys]:
        """The cells that stand for no rows at all, where those are not null."""
        return {}

    def join(self, parcels: Sequence[_Parcel], target: int = 0) -> _Parcel:
        lacks = [parcel.absent for parcel in parcels if parcel.absent is not None]
        absent = common_absences(lacks) if lacks else None
        return _Parcel(roll_together(parcel.sheet for parcel in parcels), absent=absent)

    def whole(self, batch: Any, index: int) -> _Parcel:
        sheet, (parcel,) = self.read(batch, index, 1)
        return replace(parcel, sheet=sheet)

    def merged(self, *parcels: _Parcel) -> _Parcel:
        return self.join(parcels)

    def sent(self, batch: Any, index: int, count: int) -> tuple[Any, Sheet]:
        """What a partition sends by itself, and a small sheet for `sent_together`."""
        sheet, parcels = self.read(batch, index, count)
        if self.joins_neighbours() and sys.getsizeof(sheet) <= _SMALL_SHEET:
            return _addressed(parcels, index), sheet
        for parcel, part in zip(parcels, _divided(sheet, count), strict=True):
            parcel.sheet = part
        return _addressed(parcels, index), Sheet.empty(sheet.cells)

    def joins_neighbours(self) -> bool:
        """Whether sketches may meet in another order than that of their partitions."""
        return False

    def sent_together(self, source: int, count: int, *sheets: Sheet) -> Any:
        parts = _divided(roll_together(sheets), count)
        return _addressed(list(map(_Parcel, parts)), source)

    def received(self, partition: Any, run: str, partition_info: Any = None) -> Any:
        """One partition of the result, from the parcels that were sent to it."""
        target = partition_info["number"]
        return self._frame(shuffling.opened(partition), run, target, sort=False)

    def finished(self, run: str, *parcels: _Parcel) -> Any:
        """The whole result, from the last parcels of a tree."""
        return self._frame(parcels, run, 0, sort=True)

    def _frame(self, parcels: Sequence[_Parcel], run: str, target: int, sort: bool) -> Any:
        total = self.join([_Parcel(Sheet.empty(self.schema.columns)), *parcels], target)
        if total.absent:
            raise next(iter(total.absent.values()))
        sheet = total.sheet if self.schema.by.names else total.sheet.or_one_row(self.blanks())
        frame = self.schema.frame(sheet, sort)
        frame.attrs = stamp(run, target)
        return frame


@dataclass(frozen=True)
class _Aggregation(_Rollup):
    plan: Any
    sources: int

    def merges(self) -> bool:
        return merge_kind(self.plan, "arrivals") != "sequential"

    def blanks(self) -> dict[Any, Keys]:
        return blank_cells(self.plan)

    def joins_neighbours(self) -> bool:
        return bool(self.plan.merge_kind == "commutative")

    def read(self, batch: Any, index: int, count: int) -> tuple[Sheet, list[_Parcel]]:
        """Where keys are nearly as many as rows, sketches would be larger, so the rows are sent."""
        builder = Builder(self.plan._child(index), self.schema.by)
        by = self.schema.by
        # Rows and sketches of one key would meet out of order, so some plans always send rows.
        in_order = self.plan.merge_kind != "commutative" and (count > 1 or not self.merges())
        rows: list[list[tuple[str, Column]]] = [[] for _ in range(count)]
        census = _Census()
        place = origin(batch, index)
        # Every target must hear of the latest time, even that of rows which go to another.
        timed = timed_members(self.plan._child(index))
        timekeeper = None if timed is None else Builder(timed, KeyColumns(()))
        with naming(place):
            reader = Reader(batch, {}, builder.columns, builder.fields, patient=True)
            for block in filter(len, (each.values for each in reader.batches(lambda: _BLOCK_ROWS))):
                keys = by.of(block)
                hashes = key_hashes(keys)
                sparse = census.rows_a_key(hashes) < _WORTH_A_SKETCH
                if not (in_order or (sparse and count > 1)):
                    builder.add(block, keys)
                    continue
                if timekeeper is not None:
                    timekeeper.add(block)
                block = block if read_columns(self.plan) is None else block.select(builder.fields)
                for own, some in zip(rows, shuffling.rows_by_target(hashes, count), strict=True):
                    own.append((place, block.extract(some)))
        nothing = Sheet.empty(self.schema.columns)
        parcels = [_Parcel(nothing, own) for own in rows]
        # Only the first target needs to hear of absent fields.
        parcels[0].absent = reader.absent if census.rows else None
        times = (
            nothing if timekeeper is None else replace(nothing, clocks=timekeeper.sheet().clocks)
        )
        return roll_together([builder.sheet(index), times]), parcels

    def join(self, parcels: Sequence[_Parcel], target: int = 0) -> _Parcel:
        if not any(parcel.rows for parcel in parcels):
            return super().join(parcels)
        builder = Builder(self.plan._child(self.sources + target), self.schema.by)
        rows = [(place, block) for parcel in parcels for place, block in parcel.rows if len(block)]
        ends = np.cumsum([len(block) for _, block in rows]) // (2 * _BLOCK_ROWS)
        for _, some in groupby(zip(ends, rows, strict=True), itemgetter(0)):
            _add_together(builder, [each for _, each in some])
        return super().join([_Parcel(builder.sheet()), *parcels])


def _add_together(builder: Builder, rows: list[tuple[str, Column]]) -> None:
    """Many keys are quicker to update once than often. An error is left to the block it is in."""
    if (block := joined([block for _, block in rows])) is not None:
        with suppress(SketchError):
            return builder.add(block)
    for place, block in rows:
        with naming(place):
            builder.add(block)


class _Census:
    """Counts keys roughly, by those whose hashes are low."""

    def __init__(self) -> None:
        self.rows = 0
        self._low = np.zeros(0, np.uint64)
        self._shift = 0

    def rows_a_key(self, hashes: Array) -> float:
        self.rows += len(hashes)
        self._shift = max(self._shift, (self.rows >> 14).bit_length())
        limit = np.uint64(2**64 - 1 >> self._shift)
        self._low = np.union1d(self._low[self._low <= limit], hashes[hashes <= limit])
        return self.rows / max(len(self._low) << self._shift, 1)


def _divided(sheet: Sheet, count: int) -> list[Sheet]:
    if count == 1:
        return [sheet]
    parts = shuffling.rows_by_target(key_hashes(sheet.keys), count)
    return [Sheet.concatenate([sheet.take(rows)]) for rows in parts]


def _first(pair: tuple[Any, Any], index: int) -> Any:
    return pair[0]


def _second(pair: tuple[Any, Any], index: int) -> Any:
    return pair[1]


def _run(
    job: _Rollup, batches: list[Any], specimens: Specimens, split_every: int, split_out: int
) -> Any:
    split_every = checks.integer("split_every", split_every, 2)
    split_out = checks.integer("split_out", split_out, 1)
    meta = specimens.attached_to(job.schema.meta())
    if split_out > 1 and not job.schema.by.names:  # The result is one row.
        return _run(job, batches, specimens, split_every, 1).repartition(npartitions=split_out)
    graph = Graph(batches, "table", job, split_out)
    run = graph.name("run").rpartition("-")[2]
    if not batches or (split_out == 1 and job.merges()):
        parts = graph.each("sketch", job.whole, graph.partitions)
        level = graph.tree(job.merged, parts, split_every)
        table = graph.result(graph.add(graph.name("finish"), job.finished, run, *level))
        return as_frame([table], meta)
    parts = graph.each("sketch", job.sent, graph.partitions, split_out)
    sources = graph.each("send", _first, parts)
    if job.joins_neighbours():
        sheets = graph.each("keep", _second, parts)
        name = graph.name("merge", split_every)
        for start in range(0, len(sheets), split_every):
            some = sheets[start : start + split_every]
            source = len(sources)
            sources.append(graph.add((name, source), job.sent_together, source, split_out, *some))
    received = shuffling.shuffled(graph.results(sources), split_out)
    return received.map_partitions(
        job.received, run, meta=meta, enforce_metadata=False
    ).clear_divisions()
