"""Dividing rows and sketches among the partitions of a result, by their keys."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mergeable.compose.groups.keyed import key_hashes
from mergeable.core.arrays import Array
from mergeable.core.errors import MissingError
from mergeable.engine.runs import Runs
from mergeable.ingest.columns import Column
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


def rows_by_target(hashes: Array, count: int) -> list[Array]:
    """For each of `count` partitions, the rows whose hashes belong there."""
    targets = (hashes % np.uint64(count)).astype(np.int32)
    rows = Runs.of(targets, count).rows if len(targets) else np.zeros(0, np.int64)
    return np.split(rows, np.cumsum(np.bincount(targets, minlength=count))[:-1])
