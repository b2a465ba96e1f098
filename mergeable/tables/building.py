"""From raw rows to a sheet."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mergeable.compose.bundle import Bundle
from mergeable.compose.combinator import blank_like
from mergeable.compose.composite import unbound
from mergeable.compose.grouped import grouped_block_rows
from mergeable.compose.groups.base import Groups
from mergeable.compose.groups.choice import groups_of
from mergeable.compose.groups.flat import FlatGroups
from mergeable.compose.groups.keyed import Keyed
from mergeable.compose.groups.members import MemberGroups
from mergeable.ingest.batches import Batch, Reader
from mergeable.ingest.columns import Column
from mergeable.ingest.sources import Names
from mergeable.protocol.parts import named_columns, read_columns
from mergeable.protocol.sketch import Sketch
from mergeable.tables.clocks import Clocks, synchronise, timed_parts
from mergeable.tables.keys import KeyColumns
from mergeable.tables.packing import flat_cells, sketch_cells
from mergeable.tables.sheet import Sheet, origin_of, require_distinct
from mergeable.values.keys import Keys


def as_plan(plan: Sketch, by: Sequence[Any]) -> Any:
    """An empty bundle, or a binding of one, with a member for each column of cells."""
    plan = blank_like(plan)
    plan = plan if isinstance(unbound(plan), Bundle) else Bundle(sketch=plan)
    require_distinct(by, unbound(plan))
    return plan


def blank_cells(plan: Any) -> dict[Any, Keys]:
    """For each column of a plan, the cell of a sketch that has had no rows."""
    return {name: sketch_cells([sketch]) for name, sketch in unbound(plan).items()}


class Builder:
    """Gathers the sketches of each key."""

    def __init__(self, plan: Any, by: KeyColumns) -> None:
        self._by = by
        self._keyed = Keyed(groups_of(plan))
        self.fields = list(dict.fromkeys([*by.names, *named_columns(plan)]))
        self.columns: Names = None if read_columns(plan) is None else self.fields

    def blocks(self, reader: Reader) -> Iterator[Column]:
        return (
            batch.values for batch in reader.batches(lambda: grouped_block_rows(len(self._keyed)))
        )

    def add(self, table: Column, keys: Keys | None = None) -> None:
        if len(table):
            keys = self._by.of(table) if keys is None else keys
            self._keyed.stage(keys, Batch(table)).commit()

    def sheet(self, partition: int | None = None) -> Sheet:
        self._keyed.settle()
        members = _without_binding(self._keyed.groups).members
        cells = {}
        clocks: Clocks = {}
        for name, groups in zip(members, map(_without_binding, members.values()), strict=True):
            if isinstance(groups, FlatGroups):
                cells[name] = flat_cells(groups.template, groups.flat)
            else:
                sketches = [unbound(groups.sketch(group)) for group in range(len(groups))]
                clocks = synchronise(sketches, name, clocks)
                cells[name] = sketch_cells(sketches)
        origins = np.full(len(self._keyed), origin_of(partition, None))
        return Sheet(self._keyed.table.keys(), cells, origins, clocks)


def _without_binding(groups: Groups) -> Any:
    is_binding = isinstance(groups, MemberGroups) and groups.template._is_binding
    return groups.members["sketch"] if is_binding else groups  # type: ignore[attr-defined]


def timed_members(plan: Any) -> Any:
    """The part of a plan that has clocks, or None."""
    bundle = unbound(plan)
    members = {name: own for name, own in bundle._members.items() if any(timed_parts(own))}
    if not members:
        return None
    timed = bundle._with(members)
    return timed if plan is bundle else plan._with({"sketch": timed})
