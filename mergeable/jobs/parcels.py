"""Dividing rows and sketches among the partitions of a result, by their keys."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mergeable.compose.groups.keyed import key_hashes
from mergeable.core.arrays import Array
from mergeable.core.errors import MissingError
from mergeable.engine.dealing import remainders
from mergeable.engine.runs import Runs
from mergeable.ingest.columns import Column
from mergeable.ingest.numpy import NumpyColumn
from mergeable.ingest.table import Table
from mergeable.tables.sheet import Sheet


@dataclass
class Parcel:
    """What some partitions have for one partition of the result."""

    sheet: Sheet
    rows: list[tuple[str, Column]] = field(default_factory=list)  # Each comes with its origin.
    # All its records lack these fields, which is an error if all the data does. A parcel without
    # records has None.
    absent: dict[Any, MissingError] | None = None

    def __sizeof__(self) -> int:
        return self.sheet.__sizeof__()

    def is_empty(self) -> bool:
        return not (len(self.sheet) or self.sheet.clocks or self.rows or self.absent is not None)


class Census:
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


def divided(sheet: Sheet, count: int) -> list[Sheet]:
    if count == 1:
        return [sheet]
    parts = rows_by_target(key_hashes(sheet.keys), count)
    return [Sheet.concatenate([sheet.take(rows)]) for rows in parts]


def divided_rows(block: Column, hashes: Array, count: int) -> list[Column]:
    """For each of `count` partitions, the rows whose hashes belong there."""
    runs, edges = _runs_by_target(hashes, count)
    if not isinstance(block, Table) or block.mask is not None:
        return [block.extract(rows) for rows in np.split(runs.rows, edges)]
    fields = [_divided_field(field, runs, edges) for field in block.fields]
    sizes = np.diff(edges, prepend=0, append=len(block)).tolist()
    return [
        Table(size, [parts[target] for parts in fields], block.names, block.dtypes)
        for target, size in enumerate(sizes)
    ]


def _divided_field(field: Column, runs: Runs, edges: Array) -> list[Column]:
    """Plain numbers are dealt in one pass, where `extract` takes a pass for each target."""
    numbers = field.native() if type(field) is NumpyColumn and field.missing() is None else None
    if numbers is None or runs.in_order:
        return [field.extract(rows) for rows in np.split(runs.rows, edges)]
    return list(map(NumpyColumn, np.split(runs.arrange(numbers), edges)))


def rows_by_target(hashes: Array, count: int) -> list[Array]:
    """For each of `count` partitions, the rows whose hashes belong there."""
    runs, edges = _runs_by_target(hashes, count)
    return np.split(runs.rows, edges)


def _runs_by_target(hashes: Array, count: int) -> tuple[Runs, Array]:
    """The runs, and where each target's but the first starts. A target may have no rows."""
    runs = Runs.of(remainders(hashes, count), count)
    return runs, runs.bounds[np.searchsorted(runs.groups, np.arange(1, count))]
