"""The steps that make a sketch table, from rows or from the cells of another."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa

from mergeable.compose.combinator import merge_kind
from mergeable.compose.composite import unbound
from mergeable.compose.groups.keyed import key_hashes
from mergeable.core.errors import SketchError, naming
from mergeable.files.notes import Notes
from mergeable.files.reader import Request
from mergeable.ingest.batches import Reader
from mergeable.ingest.columns import Column, joined
from mergeable.jobs.describing import Schema, describe
from mergeable.jobs.graph import Ref, TaskGraph
from mergeable.jobs.inputs import Input, Partitions, origin, request_for
from mergeable.jobs.parcels import Census, Parcel, divided_rows
from mergeable.jobs.sketching import common_absences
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
from mergeable.tables.writing import to_table
from mergeable.values.keys import Keys

FAN_IN = 4  # So many neighbouring partitions are merged at a time, unless the user says otherwise.
_BLOCK_ROWS = 2**20
_WORTH_A_SKETCH = 8  # With fewer rows than this for each key, the rows themselves are sent.


@dataclass(frozen=True)
class Rollup:
    schema: Schema
    formats: Formats = field(default_factory=dict, kw_only=True)
    wants_all: bool = field(default=False, kw_only=True)  # The user named no columns.

    def merges(self) -> bool:
        return True

    def read(self, batch: Any, index: int, count: int) -> tuple[Sheet, list[Parcel]]:
        """A partition's sketches, and a parcel of all else that it has for each target."""
        names = self.schema.columns
        reader = SheetReader(self.schema.by, names, self.formats, index, selects=False)
        sheet = reader.rolled_up(batch)
        if self.wants_all and reader.left_out:
            Notes().say(
                f"column {reader.left_out[0]!r} is left out, since the first partitions have no "
                "cells in it; name all the columns of cells with columns="
            )
        parcels = [Parcel(Sheet.empty(names)) for _ in range(count)]
        parcels[0].absent = None if self.wants_all else reader.absent  # One target hears from all.
        return sheet, parcels

    def blanks(self) -> dict[Any, Keys]:
        """The cells that stand for no rows at all, where those are not null."""
        return {}

    def nothing(self) -> Parcel:
        return Parcel(Sheet.empty(self.schema.columns))

    def join(self, parcels: Sequence[Parcel], target: int = 0) -> Parcel:
        lacks = [parcel.absent for parcel in parcels if parcel.absent is not None]
        absent = common_absences(lacks) if lacks else None
        return Parcel(roll_together(parcel.sheet for parcel in parcels), absent=absent)

    def whole(self, batch: Any, index: int) -> Parcel:
        sheet, (parcel,) = self.read(batch, index, 1)
        return replace(parcel, sheet=sheet)

    def merged(self, *parcels: Parcel) -> Parcel:
        return self.join(parcels)

    def joins_neighbours(self) -> bool:
        """Whether sketches may meet in another order than that of their partitions."""
        return False

    def add_tree(self, graph: TaskGraph[Ref], fan_in: int) -> list[Ref]:
        """Add the tasks whose parcels make up the whole result, as one partition."""
        parts = graph.each("sketch", self.whole, graph.partitions)
        return graph.tree(self.merged, parts, fan_in) if self.merges() else parts

    def table(self, parcels: Sequence[Parcel], target: int = 0, sort: bool = True) -> pa.Table:
        """One partition of the result, from all its parcels."""
        total = self.join([self.nothing(), *parcels], target)
        if total.absent:
            raise next(iter(total.absent.values()))
        sheet = total.sheet if self.schema.by.names else total.sheet.or_one_row(self.blanks())
        return to_table(sheet, self.schema.by.names, self.schema.key_types, sort)


@dataclass(frozen=True)
class Aggregation(Rollup):
    plan: Any
    sources: int

    def merges(self) -> bool:
        return merge_kind(self.plan, "arrivals") != "sequential"

    def blanks(self) -> dict[Any, Keys]:
        return blank_cells(self.plan)

    def joins_neighbours(self) -> bool:
        return bool(self.plan.merge_kind == "commutative")

    def read(self, batch: Any, index: int, count: int) -> tuple[Sheet, list[Parcel]]:
        """Where keys are nearly as many as rows, sketches would be larger, so the rows are sent."""
        builder = Builder(self.plan._child(index), self.schema.by)
        by = self.schema.by
        # Rows and sketches of one key would meet out of order, so some plans always send rows.
        in_order = self.plan.merge_kind != "commutative" and (count > 1 or not self.merges())
        rows: list[list[tuple[str, Column]]] = [[] for _ in range(count)]
        census = Census()
        has_rows = False
        place = origin(batch, index)
        # Every target must hear of the latest time, even that of rows which go to another.
        timed = timed_members(self.plan._child(index))
        timekeeper = None if timed is None else Builder(timed, KeyColumns(()))
        with naming(place):
            reader = Reader(batch, {}, builder.columns, builder.fields, patient=True)
            for block in filter(len, (each.values for each in reader.batches(lambda: _BLOCK_ROWS))):
                keys = by.of(block)
                has_rows = True
                hashes = key_hashes(keys) if in_order or count > 1 else None
                if hashes is None or not (in_order or census.rows_a_key(hashes) < _WORTH_A_SKETCH):
                    builder.add(block, keys)
                    continue
                if timekeeper is not None:
                    timekeeper.add(block)
                block = block if read_columns(self.plan) is None else block.select(builder.fields)
                for own, some in zip(rows, divided_rows(block, hashes, count), strict=True):
                    own.append((place, some))
        nothing = Sheet.empty(self.schema.columns)
        parcels = [Parcel(nothing, own) for own in rows]
        # Only the first target needs to hear of absent fields.
        parcels[0].absent = reader.absent if has_rows else None
        times = nothing
        if timekeeper is not None:
            times = replace(nothing, clocks=timekeeper.sheet().clocks)
        return roll_together([builder.sheet(index), times]), parcels

    def join(self, parcels: Sequence[Parcel], target: int = 0) -> Parcel:
        if not any(parcel.rows for parcel in parcels):
            return super().join(parcels)
        builder = Builder(self.plan._child(self.sources + target), self.schema.by)
        rows = [(place, block) for parcel in parcels for place, block in parcel.rows if len(block)]
        ends = np.cumsum([len(block) for _, block in rows]) // (2 * _BLOCK_ROWS)
        for _, some in groupby(zip(ends, rows, strict=True), itemgetter(0)):
            _add_together(builder, [each for _, each in some])
        return super().join([Parcel(builder.sheet()), *parcels])


def _add_together(builder: Builder, rows: list[tuple[str, Column]]) -> None:
    """Many keys are quicker to update once than often. An error is left to the block it is in."""
    if (block := joined([block for _, block in rows])) is not None:
        with suppress(SketchError):
            return builder.add(block)
    for place, block in rows:
        with naming(place):
            builder.add(block)


def request_for_table(plan: Any, by: Sequence[Any]) -> Request:
    return replace(request_for(plan), columns=Builder(plan, KeyColumns(tuple(by))).fields)


def plan_aggregation(data: Input, plan: Sketch, by: Any) -> tuple[Aggregation, Partitions]:
    by = column_names("by", by)
    plan = as_plan(plan, by)
    parts = data.partitions(request_for_table(plan, by))
    schema = describe(data, parts, by, list(unbound(plan)))
    return Aggregation(schema, plan, len(parts.batches)), parts


def plan_rollup(data: Input, by: Any, columns: Any, formats: Any) -> tuple[Rollup, Partitions]:
    by, names = column_names("by", by), column_names("columns", columns)
    require_distinct(by, names)
    parts = data.partitions(Request([*by, *names], whole_rows=not names))
    foreign = column_formats(formats)
    schema = describe(data, parts, by, names, tuple(foreign))
    require_formatted(foreign, schema.columns)
    if not names:  # Now that the columns are known, no other need be read.
        parts = data.partitions(Request([*by, *schema.columns]))
    return Rollup(schema, formats=foreign, wants_all=not names), parts
