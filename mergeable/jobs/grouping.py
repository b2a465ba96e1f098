"""The steps of `grouping_sets`. Each partition makes all sets, and those merge as in a roll-up."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from mergeable.jobs.describing import Schema
from mergeable.jobs.inputs import Input, Partitions
from mergeable.jobs.parcels import Parcel
from mergeable.jobs.tables import Rollup, plan_rollup
from mergeable.tables.grouping import GroupingSets
from mergeable.tables.keys import KeyColumns
from mergeable.tables.series import Names
from mergeable.tables.sheet import Sheet


@dataclass(frozen=True)
class Grouping(Rollup):
    finest: Rollup  # This reads a partition, by the keys of all sets.
    sets: GroupingSets

    def read(self, batch: Any, index: int, count: int) -> tuple[Sheet, list[Parcel]]:
        sheet, parcels = self.finest.read(batch, index, count)
        return self.sets.stacked(sheet), parcels

    def table(self, parcels: Sequence[Parcel], target: int = 0, sort: bool = True) -> pa.Table:
        if not parcels and sort:  # There were no partitions, so none has made the total's row.
            parcels = [replace(self.nothing(), sheet=self.sets.stacked(self.nothing().sheet))]
        return super().table(parcels, target, sort)


def plan_grouping(
    data: Input, sets: Iterable[Names], columns: Names
) -> tuple[Grouping, Partitions]:
    wanted = GroupingSets.of(sets)
    finest, parts = plan_rollup(data, list(wanted.keys), columns, None)
    names = finest.schema.columns
    keys = KeyColumns(wanted.result_keys(names))
    schema = Schema(keys, (*finest.schema.key_types, pa.int64()), names)
    return Grouping(schema, finest, wanted), parts
