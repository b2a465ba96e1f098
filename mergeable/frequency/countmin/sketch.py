"""The sketch that users see. Its state is a `CountMinGroups` of one group."""

import math
from typing import Any, Self, overload

import numpy as np
from numpy.typing import DTypeLike

from mergeable.core import checks
from mergeable.core.arrays import Array
from mergeable.core.interval import Interval
from mergeable.core.turns import in_turn
from mergeable.engine.flat import FIRST, first_answer
from mergeable.frequency.countmin.groups import CountMinGroups, overcount
from mergeable.frequency.rows import add_column
from mergeable.ingest.batches import Batch
from mergeable.ingest.blocks import Block
from mergeable.protocol.arguments import Values
from mergeable.protocol.groupable import OneGroup
from mergeable.protocol.linear import CounterTable
from mergeable.protocol.merging import require_mergeable
from mergeable.protocol.overflow import SAFE, exact
from mergeable.protocol.sizes import at_one_size


def _in_flat(name: str) -> Any:
    """An attribute that is kept in one of the `Numbers` of a sketch's `_flat`."""

    def read(sketch: "CountMin") -> Any:
        return getattr(sketch._flat, name).at(0)

    def write(sketch: "CountMin", number: float) -> None:
        getattr(sketch._flat, name)[FIRST] = number

    return property(read, write)


class CountMin(CounterTable, OneGroup):
    """Estimates the total weight of any item.

    With N the total weight and f an item's true weight, f <= estimate <= f + eN / width with
    probability 1 - e^-depth. Negative weights delete; the bound holds for as long as no item's
    true weight is negative.

    Sketches of unequal size combine at the smaller depth and width, if one width is a multiple of
    the other.

    Args:
        width: Counters in each row. More make the error smaller.
        depth: Rows, each hashed independently. More make a large error rarer.
        dtype: "int64" for whole weights, which merge exactly, or "float64" for real ones.
        seed: The hash's seed. Only sketches with the same seed combine.

    >>> miles = CountMin().update(["N1", "N2", "N1"], weights=[300, 80, 200])
    >>> miles.estimate("N1"), miles.estimate(["N2", "N3"]).tolist(), miles.total
    (500, [80, 0], 580)

    Cormode and Muthukrishnan, "An improved data stream summary: the count-min sketch and its
    applications", 2005.
    """

    _flat: CountMinGroups

    def __init__(
        self, width: int = 2719, depth: int = 5, dtype: DTypeLike = "int64", *, seed: int = 0
    ) -> None:
        super().__init__(width, depth, dtype, seed)

    @classmethod
    def from_error(
        cls, epsilon: float, delta: float = 0.01, *, dtype: DTypeLike = "int64", seed: int = 0
    ) -> Self:
        """A sketch that overestimates by at most `epsilon` * N with probability 1 - `delta`."""
        width = math.ceil(math.e / checks.fraction("epsilon", epsilon))
        return cls(width, math.ceil(-math.log(checks.fraction("delta", delta))), dtype, seed=seed)

    # `CounterTable` updates, merges and stores a lone sketch, through these views of its `_flat`.

    _total = _in_flat("totals")
    _removed = _in_flat("removed")
    _reach = _in_flat("reaches")

    @property
    def _table(self) -> Array:
        if self._flat.states.is_whole(0):
            return self._writable()
        return self._flat.states.table(0) if self._n else np.zeros((0, 0), self.dtype)

    @_table.setter
    def _table(self, table: Array) -> None:
        if table.size:
            self._writable()[:] = table

    def _writable(self) -> Array:
        counters: Any = self._flat.states  # Its buffer is the table of its one group.
        return np.frombuffer(counters, self.dtype).reshape(self._shape())

    def _start(self) -> None:
        self._hold(CountMinGroups(self.width, self.depth, self.dtype, self.seed))

    def _apply(self, table: Array, block: Block, weights: Array | None) -> None:
        if weights is None and (values := block.values.in_place()) is not None:
            return add_column(table, values, self.seed)
        if weights is None:
            block = block.tallied(self.dtype)
            weights = block.weights
        self._flat.apply(table, block, weights)

    def _takes_long_blocks(self, batch: Batch) -> bool:
        return not batch.sides and batch.values.is_light()

    def _shrink_to(self, model: Self) -> None:
        OneGroup._shrink_to(self, model)

    @overload
    def estimate(self, item: str | bytes | tuple[object, ...]) -> float: ...  # type: ignore[overload-overlap]
    @overload
    def estimate(self, item: Values) -> Array: ...  # type: ignore[overload-overlap]
    @overload
    def estimate(self, item: object) -> float: ...
    @in_turn
    def estimate(self, item: object) -> float | Array:
        """An item's weight, never too low; for a batch of items, an array. A null has none."""
        return first_answer(self._flat.estimate(item))

    @in_turn
    def bounds(self, item: object, confidence: float = 0.95) -> Interval:
        """Bounds that hold an item's weight with probability `confidence`."""
        return Interval(*map(first_answer, self._flat.bounds(item, confidence)))

    @in_turn
    def inner(self, other: Self) -> float:
        """The sum over items of their weight here times their weight there: a join's size.

        Never too low, and over by at most e / width times the product of the totals with
        probability 1 - e^-depth.
        """
        require_mergeable(self, other)
        ours, theirs = at_one_size(self, other)
        a, b = ours._full(), theirs._full()
        if not ours._reach * theirs._reach * ours.width < SAFE[self.dtype]:
            a, b = exact(a), exact(b)
        return min((a * b).sum(axis=1).tolist())

    def _summary(self) -> dict[str, Any]:
        excess = overcount(self.width, self.depth, 0.95, self._total)
        return {"total": self._total, "overcount at most": excess.item()}


def distances(a: CountMin, b: CountMin) -> tuple[float, float]:
    """Between two sketches' weights: a lower bound on the L1 distance, and an estimate of L2."""
    require_mergeable(a, b)
    a, b = at_one_size(a, b)
    change = b._full().astype(float) - a._full()
    # Colliding changes can cancel but not grow, so each row's sum bounds the L1 distance below.
    # A row's squares overstate the squared L2 distance by (net change^2 - L2^2) / width on average.
    net = float(b.total - a.total)
    squares = ((change**2).sum(axis=1) * a.width - net**2) / max(a.width - 1, 1)
    return float(np.abs(change).sum(axis=1).max()), math.sqrt(max(np.median(squares), 0))
