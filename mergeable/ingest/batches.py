"""Values together with what runs beside them: weights, times and group keys."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mergeable.core.arrays import Array
from mergeable.core.errors import BadTypeError, BadValueError, LengthError, MissingError
from mergeable.ingest.columns import Column
from mergeable.ingest.containers import is_batch, open_source
from mergeable.ingest.objects import ObjectColumn
from mergeable.ingest.sources import Names, Source
from mergeable.ingest.table import Table, lone_field
from mergeable.ingest.weights import as_numbers
from mergeable.values.keys import Keys

# A block has enough rows to hide Python's cost for each block, and few enough to fit the cache.
BLOCK_ROWS = 2**17
_LONGER = 32  # A long block has so many times those rows.

# glibc returns freed memory to the system, to be faulted in again for the next block, until it
# has seen a larger allocation freed. This one is never touched, and can halve an update's time.
np.empty(2**24, np.uint8)


@dataclass(slots=True)
class Batch:
    """One block of an update as it was given: nulls included, nothing checked."""

    values: Column
    sides: dict[str, Column] = field(default_factory=dict)  # These are "weights", "at" or "by".

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Array) -> "Batch":
        sides = {name: column.take(rows) for name, column in self.sides.items()}
        return Batch(self.values.take(rows), sides)


class Reader:
    """The arguments of one `update`, read in step.

    Only `columns` are read from a table. Dict records may each lack some of the `fields`; the
    ones that all of them lack are an error or, if `patient`, are gathered in `absent`.
    """

    def __init__(
        self,
        values: Any,
        sides: dict[str, Any],
        columns: Names = None,
        fields: Sequence[Any] = (),
        *,
        patient: bool = False,
    ) -> None:
        self.columns = columns
        self.absent: dict[Any, MissingError] = {}
        self._unseen = fields  # No record has had these fields so far.
        self._patient = patient
        self._values = open_source(values, columns)
        self._sides = {name: _open_side(name, side) for name, side in sides.items()}
        self.has_sides = bool(sides)
        self.length = self._values.length
        self.one_shot = self._values.one_shot
        self.runs_code = self.one_shot  # Reading may run the user's code, such as a generator.
        for name, side in self._sides.items():
            self.runs_code |= side.one_shot
            if self.length is not None and side.length not in (None, self.length):
                raise LengthError(
                    f"values and {name} differ in length: {self.length} and {side.length}"
                )

    def batches(
        self,
        wanted: Callable[[], int] = lambda: BLOCK_ROWS,
        longer: Callable[[Batch], bool] | None = None,
    ) -> Iterator[Batch]:
        """Batches of at most `wanted()` rows each, none empty unless that is all of a table.

        After one of which `longer` is true, the next may be longer, if that takes no copy.
        """
        done = 0
        may_be_long = False
        while True:
            values = self._read_values(wanted(), may_be_long)
            size = len(values)
            done += size
            is_last = not size or done == self.length
            batch = Batch(values, self._read_sides(size, is_last))
            if self._unseen:
                self._note_absent(values)
            if size or (not done and isinstance(values, Table)):
                yield batch
            if is_last:
                return
            may_be_long = longer is not None and longer(batch)

    def _read_values(self, rows: int, may_be_long: bool) -> Column:
        if self.length is None:  # Only what is in memory already is read in very large blocks.
            return self._values.read(min(rows, 2 * BLOCK_ROWS), exact=False)
        if rows > BLOCK_ROWS:
            return self._values.read(rows)
        return self._values.read(rows * _LONGER if may_be_long else rows, exact=False)

    def _read_sides(self, size: int, is_last: bool) -> dict[str, Column]:
        columns = {}
        for name, side in self._sides.items():
            column = side.read(size)
            if len(column) < size:
                raise LengthError(f"values and {name} differ in length: {name} is shorter")
            if is_last and len(side.read(1)):
                raise LengthError(f"values and {name} differ in length: {name} is longer")
            columns[name] = column if name == "by" else lone_field(column)
        return columns

    def _note_absent(self, values: Column) -> None:
        if (lacking := values.lacks(self._unseen)) is not None:
            self.absent = lacking
            self._unseen = list(lacking)
            if lacking and not self._patient:
                raise next(iter(lacking.values()))


def query_column(query: Any) -> tuple[Column, bool]:
    """A query's argument as one column, and whether it was a batch rather than one item."""
    if isinstance(query, Column):
        return query, True
    if not is_batch(query):
        return ObjectColumn([query[()] if getattr(query, "shape", 1) == () else query]), False
    return lone_field(open_source(query).read(2**62)), True


def query_keys(query: Any) -> tuple[Keys, bool]:
    """As `query_column`, for queries that need identities only."""
    column, many = query_column(query)
    return column.keys(), many


def query_fractions(name: str, query: Any) -> tuple[Array, bool]:
    """As `query_column`, for numbers from 0 to 1. Here a tuple is a batch."""
    column, many = query_column(list(query) if isinstance(query, tuple) else query)
    if column.missing() is not None:
        raise BadValueError(f"{name} must be between 0 and 1, not null")
    numbers = as_numbers(column, name).astype(np.float64)
    if len(outside := numbers[(numbers < 0) | (numbers > 1)]):
        raise BadValueError(f"{name} must be between 0 and 1, not {outside[0]}")
    return numbers, many


def answer(results: Array, many: bool) -> Any:
    """An array for a batch of queries, a plain Python value for one."""
    return results if many else results.tolist()[0]


def _open_side(name: str, side: Any) -> Source:
    if not isinstance(side, tuple | Source) and not is_batch(side):
        raise BadTypeError(
            f"{name} must have one entry for each value, not be a single {type(side).__name__}; "
            f"to name a column, use on(..., {name}=...)"
        )
    return open_source(side)
