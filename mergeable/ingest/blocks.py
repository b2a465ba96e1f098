"""What a sketch's `_fold` receives: rows with the nulls gone and everything checked."""

from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np

from mergeable.core.arrays import Array, exact_sum, frozen
from mergeable.core.errors import BadTypeError, BadValueError
from mergeable.ingest.batches import Batch
from mergeable.ingest.columns import Column, Present, either
from mergeable.ingest.ordinals import Ordinals, as_ordinals
from mergeable.ingest.table import Table, lone_field
from mergeable.ingest.weights import Weights, as_numbers, as_weights
from mergeable.values import inplace
from mergeable.values.inplace import InPlace
from mergeable.values.keys import Keys


class Takes(Enum):
    """What a sketch's values are."""

    ITEMS = "items"  # An item is anything with an identity. A row is a composite key.
    ROWS = "rows"  # A row is anything that can be stored, lists and dicts included.
    ORDINALS = "ordinals"  # These are numbers, or times of one kind.
    VECTORS = "vectors"  # These are numbers, or rows of them. A row with a null is skipped.
    PAIRS = "pairs"  # These are rows of two items, such as edges. A row with a null is skipped.


@dataclass(slots=True)
class Block:
    """At least one value, none of them null."""

    values: Column
    weights: Array | None = None  # None means that every weight is 1.
    heaviest: float = 1.0  # No weight is further from zero than this.
    at: Ordinals | None = None  # These are the rows' times.
    _kept: Array | None = None
    _numbers: list[Array] | None = None
    _ordinals: Ordinals | None = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def kept(self) -> Array | None:
        """Which rows of the batch these are, if not all."""
        return self.values.positions() if isinstance(self.values, Present) else self._kept

    def hashes(self, seed: int) -> Array:
        """The 64-bit hash of each value, as uint64."""
        return self.values.hashes(seed)

    def each_at_least_once(self) -> InPlace:
        """For a sketch that ignores repeats: the values, or the dictionary's entries that occur."""
        column = self.values.occurring() or self.values
        return column.in_place() or inplace.of_keys(column.keys())

    def lowest_hashes(self, seed: int, highest: int) -> tuple[Array, Array]:
        """The hashes that are at most `highest`, and the rows that have them."""
        if (values := self.values.in_place()) is not None:
            return values.lowest(seed, highest)
        hashes = self.hashes(seed)
        rows = np.flatnonzero(hashes <= highest)
        return hashes[rows], rows

    def tallied(self, dtype: Any = np.int64) -> "Block":
        """For codes into a small dictionary: each entry once, weighed by its count."""
        if self.weights is not None or (tally := self.values.tally()) is None:
            return self
        return Block(tally[0], tally[1].astype(dtype, copy=False), float(len(self)))

    def to_list(self) -> list[object]:
        """The values as Python objects."""
        return self.values.to_list()

    def total(self) -> int | float:
        """The sum of the weights."""
        return len(self) if self.weights is None else exact_sum(self.weights)

    def reach(self) -> float:
        """At least the sum of the weights' sizes, found without reading them."""
        return len(self) * self.heaviest

    def ordinals(self) -> Ordinals:
        """The values as codes that sort as they do."""
        if self._ordinals is None:
            self._ordinals = as_ordinals(self.values)
        return self._ordinals

    def numbers(self) -> list[Array]:
        """Each field of the rows, or the values themselves, as integers or floats."""
        if self._numbers is None:
            fields = self.values.fields if isinstance(self.values, Table) else [self.values]
            self._numbers = [as_numbers(field, "values") for field in fields]
        return self._numbers

    def vectors(self) -> list[Array]:
        """As `numbers`, in float64."""
        return [field.astype(np.float64, copy=False) for field in self.numbers()]

    def pairs(self) -> tuple[Keys, Keys]:
        """The first and second items of pairs."""
        first, second = _pair_table(self.values).fields
        return first.keys(), second.keys()

    def take(self, rows: Array) -> "Block":
        weights = None if self.weights is None else frozen(self.weights[rows])
        return Block(self.values.take(rows), weights, self.heaviest)

    def present(self) -> "Block":
        """The rows whose weight is not zero, which may be none."""
        if self.weights is None or self.weights.all():
            return self
        return self.take(np.flatnonzero(self.weights))


def make_block(batch: Batch, takes: Takes, rule: Weights, timed: bool, owner: str) -> Block | None:
    """The usable rows of a batch, or None if all are null. Raises on anything unacceptable."""
    for name in batch.sides:
        if not (timed if name == "at" else name == "weights" and rule is not Weights.NONE):
            raise BadValueError(f"{owner} takes no {name if name == 'weights' else name + '='}")
    if not len(batch):
        return None
    is_simple = takes is Takes.ITEMS and not batch.sides
    if is_simple and (nulls := batch.values.count_nulls()) is not None:
        size = len(batch) - nulls
        return Block(batch.values.without_nulls(size) if nulls else batch.values) if size else None

    values, missing = _checked(batch.values, takes)
    batch = Batch(values, {name: side.quantities() for name, side in batch.sides.items()})
    for side in batch.sides.values():
        missing = either(missing, side.missing())
    kept = None if missing is None else np.flatnonzero(~missing)
    if kept is not None:
        batch = batch.take(kept)
    if not len(batch):
        return None

    block = Block(batch.values, _kept=kept)
    if "weights" in batch.sides:
        block.weights, block.heaviest = as_weights(batch.sides["weights"], rule)
    if "at" in batch.sides:
        block.at = as_ordinals(batch.sides["at"], "times")
    if takes is Takes.ORDINALS:
        block.ordinals()  # This raises now, if they have no order.
    elif takes is Takes.VECTORS and not block.numbers():
        raise BadValueError("a row needs at least one number")
    return block


def _checked(values: Column, takes: Takes) -> tuple[Column, Array | None]:
    """The values, converted so that nothing can fail later, and which of them are null."""
    if takes is Takes.ITEMS:
        values.keys()
    elif takes is Takes.ROWS:
        values.check_storable()
    elif takes is Takes.ORDINALS:
        values = lone_field(values).quantities()
    elif takes is Takes.VECTORS:
        values = (values.table() or values).quantities()
    missing = values.missing()
    if takes is Takes.VECTORS and isinstance(values, Table):
        for field in values.fields:
            missing = either(missing, field.missing())
    if takes is Takes.PAIRS and (missing is None or not missing.all()):
        values = _pair_table(values)
        for end in values.fields:
            missing = either(missing, end.keys().missing())
    return values, missing


def _pair_table(values: Column) -> Table:
    table = values.table()
    if table is None:
        rows = (row for row in values.to_list() if row is not None)
        culprit = next(row for row in rows if not isinstance(row, tuple | list) or len(row) != 2)
        raise BadTypeError(
            f"expected pairs (a table or array of two columns, or tuples), not {culprit!r:.60}"
        )
    if len(table.fields) != 2:
        raise BadValueError(
            f"expected pairs, but the rows have {len(table.fields)} fields; choose two with on()"
        )
    return table
