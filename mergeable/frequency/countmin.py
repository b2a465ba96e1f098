"""Count-Min: the weight of any item, overestimated by a bounded amount."""

import math
from typing import Any, Self

import numpy as np

from mergeable.core import checks
from mergeable.core.arrays import Array, frozen
from mergeable.core.interval import Interval, with_rounding
from mergeable.core.turns import in_turn
from mergeable.frequency.countmins import CountMins, add, columns_room, smallest_counters
from mergeable.ingest.batches import answer, query_keys
from mergeable.ingest.blocks import Block
from mergeable.protocol.groupable import Groupable
from mergeable.protocol.linear import CounterTable, rounding
from mergeable.protocol.lookups import in_both_forms
from mergeable.values.hashing import hash_keys


class CountMin(CounterTable, Groupable):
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

    def __init__(self, width: int = 2719, depth: int = 5, dtype: Any = "int64", *, seed: int = 0):
        super().__init__(width, depth, dtype, seed)

    @classmethod
    def from_error(
        cls, epsilon: float, delta: float = 0.01, *, dtype: Any = "int64", seed: int = 0
    ) -> Self:
        """A sketch that overestimates by at most `epsilon` * N with probability 1 - `delta`."""
        width = math.ceil(math.e / checks.fraction("epsilon", epsilon))
        return cls(width, math.ceil(-math.log(checks.fraction("delta", delta))), dtype, seed=seed)

    def _apply(self, table: Array, block: Block, weights: Array | None) -> None:
        if weights is None:
            weights = (block := block.tallied(self.dtype)).weights
        add(table.reshape(-1), self.width, frozen(block.hashes(self.seed)), weights, columns_room())

    @in_turn
    @in_both_forms
    def estimate(self, item: Any) -> Any:
        """An item's weight, never too low; for a batch of items, an array. A null has none."""
        keys, many = query_keys(item)
        estimates = np.zeros(keys.size, self.dtype)
        if self._table.size:
            smallest_counters(
                self._table.reshape(-1), self.width, hash_keys(keys, self.seed), estimates
            )
        if (missing := keys.missing()) is not None:
            estimates[missing] = 0
        return answer(estimates, many)

    @in_turn
    @in_both_forms
    def bounds(self, item: Any, confidence: float = 0.95) -> Interval:
        """Bounds that hold an item's weight with probability `confidence`."""
        estimate = self.estimate(item)
        ends = self._around(estimate, confidence, self._n, self._total, self._removed)
        return ends if np.ndim(estimate) else Interval(*(np.asarray(end).item() for end in ends))

    def _around(self, estimates: Any, confidence: float, n: Any, total: Any, removed: Any) -> Any:
        """The bounds for estimates from tables of this shape, given each table's own counts."""
        lower = upper = estimates
        cancelled: Any = 0
        if self.dtype == "float64":
            lower, upper = with_rounding(Interval(lower, upper), n)
            cancelled = rounding(total, removed, n)
        lower = lower - np.clip(lower, 0, self._overcount(confidence, total=total))
        return Interval(lower - cancelled, upper + cancelled)

    @in_turn
    def inner(self, other: Self) -> Any:
        """The sum over items of their weight here times their weight there: a join's size.

        Never too low, and over by at most e / width times the product of the totals with
        probability 1 - e^-depth.
        """
        self._check_mergeable(other)
        ours, theirs = self._at_one_size(other)
        small = ours._reach * theirs._reach * ours.width < self._safe()
        dtype = self.dtype if small else self._exact_type()
        products = ours._full().astype(dtype) * theirs._full().astype(dtype)
        return min(products.sum(axis=1).tolist())

    def _summary(self) -> dict[str, Any]:
        return {"total": self._total, "overcount at most": self._overcount(0.95).item()}

    def _as_group(self) -> CountMins:
        flat = CountMins(self.empty())
        flat.hold(self)
        return flat

    def _of_group(self, flat: CountMins) -> Self:
        return flat.sketch(0)
